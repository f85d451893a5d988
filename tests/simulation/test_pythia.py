import sys

import awkward as ak
import numpy as np
import pytest
from scipy import stats

from d0recoil.errors import InputError
from d0recoil.simulation.decay import decay
from d0recoil.simulation.generator import Generator
from d0recoil.simulation.pythia import PythiaGenerator, batches, configure_pythia, generator_events

pytest.importorskip("pythia8mc")

QUICK = {"hadrons": False, "multiparton": False}


@pytest.fixture(
    scope="module",
    params=[("W", "tevatron", "electron"), ("Z", "lhc8", "electron"), ("W", "lhc13", "muon")],
    ids="-".join,
)
def sample(request):
    kind, collider, lepton = request.param
    settings = {"collider": collider, "lepton": lepton}
    generator = PythiaGenerator(multiparton=False, **settings)
    return kind, settings, getattr(generator, kind.lower())(6000, rng=1)


def assert_same_mean(observable, first, second):
    values = [ak.to_numpy(observable(events)).astype(float) for events in (first, second)]
    error = np.hypot(*map(stats.sem, values))
    assert values[0].mean() == pytest.approx(values[1].mean(), abs=4 * error)


def test_records_are_those_of_the_built_in_generator(sample):
    _, _, events = sample
    assert events.type == Generator().w(6000, rng=1).type
    for name in "px", "py", "pz", "E":
        total = events.l1[name] + events.l2[name] + ak.sum(events.photons[name], axis=1)
        np.testing.assert_allclose(total.to_numpy(), events.boson[name].to_numpy(), atol=1e-6)
    assert ak.mean(events.boson.pt) > 8  # the copy before the shower has none


def test_production_agrees(sample):
    kind, settings, events = sample
    ours = getattr(Generator(**settings), kind.lower())(100_000, rng=2)
    assert stats.ks_2samp(events.boson.mass.to_numpy(), ours.boson.mass.to_numpy()).pvalue > 1e-4
    for observable in (
        lambda e: e.charge > 0 if kind == "W" else e.l1.eta**2,
        lambda e: e.boson.rapidity * e.charge,
        lambda e: abs(e.boson.rapidity),
    ):
        assert_same_mean(observable, events, ours)


def test_decays_of_the_same_bosons_agree(sample):
    kind, settings, events = sample
    repeated = events[np.tile(np.arange(len(events)), 10)]
    ours = decay(repeated.boson, kind, charge=repeated.charge, rng=3, **settings)

    def wide(e):
        return ak.any((e.photons.pt > 0.4) & (e.photons.deltaR(e.l1) > 0.3), axis=1)

    for observable in (
        lambda e: ak.sum(e.photons.E, axis=1) / e.boson.E,
        wide,
        lambda e: e.charge * (e.l1.eta - e.l2.eta),
        lambda e: e.charge * (e.l1.eta - e.l2.eta) * np.sign(e.boson.pz) * (kind == "W"),
        lambda e: abs(e.l1.eta - e.l2.eta),
    ):
        assert_same_mean(observable, events, ours)


def test_mass_width_and_fsr_reach_pythia():
    events = PythiaGenerator(mass=75, width=0.5, fsr=False, multiparton=False).w(1500, rng=4)
    lower, median, upper = np.quantile(events.boson.mass.to_numpy(), [0.25, 0.5, 0.75])
    assert median == pytest.approx(75, abs=0.04)
    assert upper - lower == pytest.approx(0.5, abs=0.08)
    assert len(ak.flatten(events.photons)) == 0


def test_seeds_and_sizes():
    generator = PythiaGenerator(multiparton=False)
    assert generator.z(3, rng=5).tolist() == generator.z(3, rng=5).tolist()
    assert generator.z(3, rng=5).tolist() != generator.z(3, rng=6).tolist()
    assert generator.w(0).type == Generator().w(0).type


def test_photons_from_hadrons_are_not_fsr(capfd):
    (batch,) = batches(configure_pythia("Z", fsr=False), 20)
    assert ak.all(ak.any(batch.prt.id == 22, axis=1))
    assert len(ak.flatten(generator_events([batch], "Z").photons)) == 0
    assert capfd.readouterr() == ("", "")


def test_minimum_bias():
    # Pythia needs 5 s to prepare diffraction with partons. The shared pool is made with it.
    (batch,) = batches(
        configure_pythia("minimum_bias", commands=["Diffraction:mMinPert = 1e4"]), 20
    )
    final = batch.prt[batch.prt.status > 0]
    np.testing.assert_allclose(ak.sum(final.p.e, axis=1).to_numpy(), 1960, rtol=1e-5)
    assert ak.all(ak.num(final) > 2)


@pytest.mark.parametrize(
    ("process", "settings", "message"),
    [
        ("top", {}, "Unknown process"),
        ("W", {"seed": 0}, "seed"),
        ("W", {"commands": ["No:such = on"]}, "does not understand"),
        ("W", {"commands": ["24:doForceWidth = off"]}, "instead of"),
    ],
)
def test_bad_settings(process, settings, message):
    with pytest.raises(InputError, match=message):
        configure_pythia(process, **QUICK, **settings)


def test_a_missing_pythia_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pythia8mc", None)
    with pytest.raises(InputError, match=r"\[pythia\]"):
        PythiaGenerator().w(1)
