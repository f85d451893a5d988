import awkward as ak
import numpy as np
import plain
import pytest
from experiment import TRUTH, library
from pydantic import ValidationError
from scipy import optimize, stats

from d0recoil._random import fresh_keys, normals
from d0recoil.detector import Detector
from d0recoil.errors import InputError
from d0recoil.events import Selection, recoil, select_w
from d0recoil.events.records import record
from d0recoil.fitting import LineShape, fill_templates, histogram_w
from d0recoil.kinematics import momenta
from d0recoil.recoil.model import NoRecoil
from d0recoil.simulation import Generator, simulate_w, simulate_z

SHAPE = LineShape(mass=80.419, width=2.039)
DETECTOR = Detector(
    efficiency={
        "pt": {"points": [20, 50], "values": [0.7, 0.95]},
        "eta": {"edges": [-2, -0.3, 0.5, 2], "values": [0.8, 1, 0.6]},
    }
)


def test_templates_equal_the_plain_version_given_the_same_random_numbers():
    generated = Generator().w(60_000, rng=1)
    ours = fill_templates(generated, DETECTOR, library(), line_shape=SHAPE, rng=2)
    rng = np.random.default_rng(2)
    rng.integers(256)
    keys = fresh_keys(len(generated), rng)
    drawn = library().draw(np.asarray(generated.boson.px), np.asarray(generated.boson.py), keys)
    errors = [normals(keys, stream) for stream in (16, 18, 19, 20)]
    twin = plain.fill_templates(generated, DETECTOR, momenta(**drawn), errors, Selection(), SHAPE)
    for name, expected in twin.items():
        assert expected.sum() > 10_000
        # The series that stand for exp and acosh move a few events across the edge of a bin.
        assert abs(ours.matrix(name) - expected.values(flow=True)).sum() < 10
        groups = ours.groups[name].values(flow=True)
        assert groups.sum(axis=1) == pytest.approx(ours.matrix(name).sum(axis=1))


def test_templates_equal_the_histograms_of_simulated_records():
    generated = Generator().w(40_000, rng=3)
    templates = fill_templates(generated, DETECTOR, TRUTH, line_shape=SHAPE, rng=4)
    rng = np.random.default_rng(4)
    rng.integers(256)
    events = simulate_w(generated, DETECTOR, TRUTH, rng=rng, weighted=True)
    for name, filled in histogram_w(select_w(events, radius=DETECTOR.radius).events).items():
        assert templates.matrix(name).sum(axis=1) == pytest.approx(filled.values(flow=True))


def leptons_at(eta, size=200_000, photon=None):
    lepton = {"px": 40.0, "py": 0.0, "pz": 40 * np.sinh(eta), "E": 40 * np.cosh(eta)}
    lepton = momenta(**{k: np.full(size, v) for k, v in lepton.items()})
    photons = ak.unflatten(lepton[:0], np.zeros(size, int))
    if photon is not None:
        photons = ak.unflatten(momenta(**photon), 1)
    return record(l1=lepton, l2=lepton, boson=lepton, photons=photons)


@pytest.mark.parametrize("eta", [0, 0.5, -1])
def test_the_preset_has_its_stated_scale_and_resolution(eta):
    lepton = simulate_w(leptons_at(eta), Detector(), NoRecoil(), rng=1).lepton
    energy = 40 * np.cosh(eta)
    sampling = 0.153 * np.exp(1.54 * (np.cosh(eta) - 1)) * energy**0.5 + 0.172 - 0.025 * abs(eta)
    assert np.std(lepton.E) == pytest.approx(
        np.linalg.norm([0.0206 * energy, sampling, 0.29]), rel=0.005
    )
    gain = (0.09 + 0.02 / 2.7 - 0.03) * np.cosh(eta)
    assert np.mean(lepton.E) == pytest.approx(1.0015 * energy - 0.087 + gain, abs=0.025)


def test_a_tracker_is_gaussian_in_curvature():
    detector = Detector(preset="ideal", resolution={"curvature": 0.002})
    inverse = 1 / simulate_w(leptons_at(0.3), detector, NoRecoil(), rng=1).lepton.pt
    assert (np.mean(inverse), np.std(inverse)) == pytest.approx((1 / 40, 0.002), rel=0.006)


@pytest.mark.parametrize(("lepton", "cone"), [("electron", 0.2), ("muon", 0.0)])
def test_photons_join_the_lepton_within_the_cone_and_else_the_recoil(lepton, cone):
    rng = np.random.default_rng(5)
    eta, phi = 0.7 + rng.uniform(-0.25, 0.25, 20_000), rng.uniform(-0.25, 0.25, 20_000)
    photon = {"px": np.cos(phi), "py": np.sin(phi), "pz": np.sinh(eta), "E": np.cosh(eta)}
    detector = Detector(preset="ideal", lepton=lepton)
    events = simulate_w(leptons_at(0.7, 20_000, photon), detector, NoRecoil(), rng=1)
    inside = np.hypot(eta - 0.7, phi) < cone
    assert np.asarray(events.lepton.px) == pytest.approx(40 + inside * np.cos(phi))
    assert np.asarray(recoil(events).px) == pytest.approx(~inside * np.cos(phi), abs=1e-9)


def test_an_ideal_detector_with_a_perfect_recoil_sees_the_neutrino():
    class Perfect:
        def sample(self, boson, **_):
            return -boson

    generated = Generator().w(5000, rng=6)
    events = simulate_w(generated, Detector(preset="ideal", photon_eta=20), Perfect(), rng=1)
    assert np.asarray(events.met.px) == pytest.approx(np.asarray(generated.l2.px), abs=1e-8)


def test_rejecting_events_agrees_with_weighting_them():
    generated = Generator().z(100_000, rng=7)
    weight = simulate_z(generated, DETECTOR, TRUTH, rng=8, weighted=True).weight
    kept = len(simulate_z(generated, DETECTOR, TRUTH, rng=8))
    assert kept == pytest.approx(np.sum(weight), abs=4 * np.sqrt(np.sum(weight * (1 - weight))))


def test_reuse_does_not_pass_for_new_events():
    generated, exact = Generator().w(50_000, rng=9), Detector(preset="ideal")
    once, often = (
        fill_templates([generated[:0], generated], exact, NoRecoil(), line_shape=SHAPE, uses=n).at(
            "pt"
        )
        for n in (1, 5)
    )
    assert often.variances().sum() / 25 == pytest.approx(once.variances().sum(), rel=1e-6)
    assert once.variances().sum() == pytest.approx(once.values().sum(), rel=0.1)


def test_events_may_be_picked_by_index_or_mask():
    generated, exact = Generator().w(2000, rng=10), Detector(preset="ideal")
    whole = simulate_w(generated, exact, NoRecoil(), rng=1).met
    for picked in (np.arange(2000)[::-3], np.arange(2000) % 3 == 0, slice(50, 900)):
        part = simulate_w(generated[picked], exact, NoRecoil(), rng=1).met
        assert np.asarray(part.px) == pytest.approx(np.asarray(whole[picked].px))


def test_the_windows_scatter_moves_energy_between_the_leptons_and_the_recoil():
    generated, ideal = Generator(fsr=False).z(50_000, rng=1), Detector(preset="ideal")
    steady, scattered = (
        simulate_z(generated, each, TRUTH, rng=2)
        for each in (ideal, ideal.replace(window={"scatter": 0.4}))
    )
    hard = np.asarray((steady.l1.pt > 5) & (steady.l2.pt > 5))
    gains = np.array([scattered[name].pt - steady[name].pt for name in ("l1", "l2")])[:, hard]
    assert np.cov(gains) == pytest.approx(0.16 * np.eye(2), abs=0.005)
    assert np.allclose(scattered.met.px, steady.met.px)
    assert np.allclose((recoil(scattered).py - recoil(steady).py)[hard], scattered.fsr.py[hard])


@pytest.mark.parametrize("skewness", [-0.5, 0.07, 6.0])
def test_skewed_errors_are_a_shifted_log_normal_of_the_stated_rms(skewness):
    width = optimize.brentq(lambda s: stats.lognorm(s).stats("s") - abs(skewness), 1e-3, 3)
    law = stats.lognorm(width)
    for settings in (
        {"resolution": {"noise": 0.4, "skewness": skewness}},
        {"window": {"scatter": 0.4, "skewness": skewness}},
    ):
        detector = Detector(preset="ideal", **settings)
        error = np.asarray(simulate_w(leptons_at(0), detector, NoRecoil(), rng=1).lepton.pt) - 40
        standard = law.mean() + law.std() * np.sign(skewness) * error / 0.4
        assert stats.kstest(standard, law.cdf).pvalue > 1e-3


def test_the_leakage_may_start_below_zero_but_not_stay_there():
    detector = Detector(preset="ideal", window={"leakage": -0.1, "leakage_fraction": 0.005})
    events = simulate_w(leptons_at(0, 3), detector, NoRecoil(), rng=1)
    assert np.asarray(recoil(events).px) == pytest.approx(0.1)
    with pytest.raises(ValidationError, match="negative at 40 GeV"):
        Detector(window={"leakage": -0.1})


def test_photons_around_the_lepton_spoil_its_isolation_and_are_seen_in_part():
    rng = np.random.default_rng(6)
    phi, et = rng.uniform(0, 0.6, 5000), rng.uniform(0.1, 8, 5000)
    photon = {"px": et * np.cos(phi), "py": et * np.sin(phi), "pz": 0 * et, "E": et}
    table = {"points": [0, 0.1], "values": [1, 0.2]}
    detector = Detector(preset="ideal", photon_loss=0.3, efficiency={"photons": table})
    events = simulate_w(leptons_at(0, 5000, photon), detector, NoRecoil(), rng=1, weighted=True)
    added = (np.hypot(40 + photon["px"], photon["py"]) / 40 - 1) * ((phi > 0.2) & (phi < 0.4))
    assert np.asarray(events.weight) == pytest.approx(np.interp(added, *table.values()))
    assert np.asarray(recoil(events).pt) == pytest.approx(
        (phi > 0.2) * et**2 / (et + 0.3), abs=1e-9
    )


def test_a_recoil_model_must_give_a_row_for_each_boson():
    class Short:
        def sample(self, boson, **_):
            return -boson[:-1]

    with pytest.raises(InputError, match="9 recoils for 10 bosons"):
        simulate_w(leptons_at(0, 10), Detector(), Short(), rng=1)
