import json
from functools import cache, reduce
from operator import add

import awkward as ak
import numpy as np
import pytest

from d0recoil import InputError
from d0recoil.analysis import codec
from d0recoil.checks import SampleChecks
from d0recoil.checks.edge import find_edge
from d0recoil.checks.spectrum import Grid, Spectrum
from d0recoil.detector import Detector
from d0recoil.events import Selection, dilepton, recoil, select_library_z, select_w
from d0recoil.kinematics import momenta, transverse_mass
from d0recoil.recoil import ParameterizedRecoil
from d0recoil.simulation import Generator, simulate_w, simulate_z

CUTS, DETECTOR = Selection(), Detector()
ROLES = ["Z data", "W data", "generator W", "Z simulation", "W simulation"]


@cache
def made(kind):
    if kind == "Z":
        return simulate_z(Generator().z(50_000, rng=1), DETECTOR, ParameterizedRecoil(), rng=1)
    if kind == "W":
        return simulate_w(made("g"), DETECTOR, ParameterizedRecoil(), rng=2)
    return Generator().w(60_000, rng=2)


def select(events, role, cuts=CUTS):
    function = {"Z": select_library_z, "W": select_w}.get(role[0])
    return function and function(events, cuts, radius=DETECTOR.radius).events


def checks(events, role, cuts=CUTS, **options):
    selected = select(events, role, cuts)
    return SampleChecks.of(events, selected, cuts, role=role, radius=DETECTOR.radius, **options)


def failed(events, role, detector=DETECTOR, **options):
    found = checks(events, role, **options).findings(detector)
    return {f"{each.check} {each.quantity}": each for each in found if not each.passed}


def nlo(events):
    rng, size = np.random.default_rng(3), len(events)
    weight = np.where(rng.random(size) < 0.2, -900, 900) * rng.lognormal(0, 0.5, size)
    return ak.with_field(events, weight, "weight")


def with_met(events, px, py):
    return ak.with_field(events, momenta(px=np.asarray(px), py=np.asarray(py)), "met")


@pytest.mark.parametrize("role", ROLES)
def test_sound_samples_pass_with_and_without_weights(role):
    events = made(role[0])
    for each in (events, nlo(events), nlo(events)[:1000], events[:0]):
        assert not failed(each, role)
    assert len(checks(events, role).findings(DETECTOR)) > 10


@pytest.mark.parametrize("role", ["Z data", "W data", "Z simulation", "W simulation"])
def test_a_looser_preselection_draws_no_word(role):
    loose = {"lepton_pt": 20, "lepton_eta": 1.1, "min_met": 20, "max_recoil": 30, "mt": (40, 1000)}
    assert not failed(select(made(role[0]), role, Selection(library_min_mass=70, **loose)), role)


@pytest.mark.parametrize(
    "cuts",
    [
        Selection(lepton_pt=35, min_met=35),
        Selection(lepton_pt=15, min_met=40, max_recoil=5),
        Selection(lepton_pt=0, min_met=0, mt=(0, 1e4), max_recoil=1e3, lepton_eta=50),
    ],
)
def test_the_ends_that_the_selection_itself_makes_are_no_edges(cuts):
    assert not failed(made("W"), "W data", cuts=cuts)


@pytest.mark.parametrize(
    ("role", "keep", "name", "value"),
    [
        ("W data", lambda e: e.lepton.pt > 27, "lower cut lepton pT", 27),
        ("W data", lambda e: abs(e.lepton.eta) < 0.8, "upper cut lepton |η|", 0.8),
        ("W data", lambda e: e.met.pt > 30, "lower cut MET", 30),
        ("W data", lambda e: transverse_mass(e.lepton, e.met) > 60, "lower cut MT", 60),
        ("W data", lambda e: recoil(e).pt < 12, "upper cut recoil", 12),
        ("Z data", lambda e: dilepton(e).pt < 15, "upper cut dilepton pT", 15),
        ("Z data", lambda e: dilepton(e).pt > 5, "lower cut dilepton pT", 5),
        ("Z data", lambda e: dilepton(e).mass < 100, "upper cut dilepton mass", 100),
        ("Z data", lambda e: np.maximum(e.l1.pt, e.l2.pt) > 40, "lower cut leading lepton pT", 40),
        ("generator W", lambda e: e.l1.pt > 25, "lower cut lepton pT", 25),
        ("generator W", lambda e: abs(e.l1.eta) < 1.05, "upper cut lepton |η|", 1.05),
        ("generator W", lambda e: e.l2.pt > 25, "lower cut neutrino pT", 25),
        ("generator W", lambda e: e.boson.pt > 1, "lower cut boson pT", 1),
        ("generator W", lambda e: e.boson.pt < 30, "upper cut boson pT", 30),
        ("generator W", lambda e: e.boson.mass < 95, "upper cut boson mass", 95),
        ("W simulation", lambda e: recoil(e).pt < 15, "upper cut recoil", 15),
        ("W simulation", lambda e: e.met.pt > 25, "lower cut MET", 25),
        ("Z simulation", lambda e: dilepton(e).mass > 85, "lower cut dilepton mass", 85),
        ("Z simulation", lambda e: recoil(e).pt < 15, "upper cut recoil", 15),
    ],
)
def test_an_edge_is_named_with_its_place(role, keep, name, value):
    events = made(role[0])
    found = failed(events[keep(events)], role)[name]
    assert found.value == pytest.approx(value, rel=0.005)
    assert "abruptly" in found.message
    assert "again" in found.message


def test_what_is_needed_depends_on_the_role_and_on_the_resolution():
    events = select(made("W"), "W")
    assert not failed(events, "W data")
    assert "lower cut lepton pT" in failed(events, "W simulation")
    assert "lower cut lepton pT" not in failed(events, "W simulation", counted=True)
    generated = made("g")[made("g").l1.pt > 23]
    assert failed(generated, "generator W")
    assert not failed(generated, "generator W", Detector(preset="ideal"))


def test_a_turn_on_is_named_unless_the_lepton_model_has_it():
    events, points = made("W"), {"points": [25, 28, 29], "values": [0.01, 0.05, 1]}
    passes = np.random.default_rng(1).random(len(events)) < np.interp(
        events.lepton.pt, *points.values()
    )
    assert "turn-on" in failed(events[passes], "W data")["lower cut lepton pT"].message
    assert not failed(events[passes], "W data", Detector(efficiency={"pt": points}))


def test_jet_requirements_show_in_the_spectrum_and_in_a_count():
    events = made("Z")
    jet = events.boson.pt * np.random.default_rng(1).normal(0.85, 0.2, len(events))
    assert "veto" in failed(events[jet < 25], "Z data")["upper cut dilepton pT"].message
    assert "lower cut dilepton pT" in failed(events[jet > 25], "Z data")
    counted = ak.with_field(events, 1 * (jet > 100), "njets")
    assert not failed(counted, "Z data")
    assert list(failed(counted[jet < 100], "Z data")) == ["jet requirement njets"]


def test_leptons_that_count_as_jets_show_although_some_events_have_none():
    events = made("Z")
    count = 1 * (events.l1.pt > 30) + 1 * (events.l2.pt > 30)
    assert ak.any(count == 0)
    found = failed(ak.with_field(events, count, "njets"), "Z data")
    assert "leptons count as jets" in found["jet requirement njets"].message
    soft_jets = np.random.default_rng(1).poisson(2.0, len(events))  # as from pile-up
    assert not failed(ak.with_field(events, soft_jets, "njets"), "Z data")


def test_the_p_value_of_an_edge_is_a_bound():
    """The sample is as steep as the test allows, safety factor included."""
    grid, rng = Grid(0.0, 1.0, 3), np.random.default_rng(1)
    tried, p_values = np.array([True, False, False]), []
    for _ in range(300):
        spectrum = Spectrum.of(grid, 0.5 + (rng.random(300) > 1 / 3), np.ones(300))
        p_values.append(find_edge(spectrum, np.ones(3), tried, upper=False)[0].p_value)
    assert np.mean(np.array(p_values) < 0.2) < 0.2
    empty = Spectrum.of(grid, np.full(40, 1.5), np.ones(40))
    edge, sharp = find_edge(empty, np.ones(3), tried, upper=False)
    assert sharp
    assert edge.p_value == pytest.approx(6 * (2 / 3) ** 40)


@pytest.mark.parametrize(("factor", "word"), [(1e-3, "TeV"), (0.0, "small"), (1e3, "MeV")])
@pytest.mark.parametrize("role", ["Z data", "W data"])
def test_met_in_another_unit(role, factor, word):
    events = made(role[0])[:3000]
    scaled = with_met(events, factor * events.met.px, factor * events.met.py)
    assert word in failed(scaled, role)["unit MET"].message


def test_an_offset_of_met_must_be_material_and_can_be_excused():
    events = made("Z")
    assert not failed(with_met(events, events.met.px + 0.4, events.met.py), "Z data")
    shifted = with_met(events, events.met.px + 0.6, events.met.py - 0.8)
    assert failed(shifted, "Z data")["offset MET"].value == pytest.approx(1, abs=0.15)
    assert all(f.passed for f in checks(shifted, "Z data").findings(DETECTOR, met_offset=False))


@pytest.mark.parametrize("factor", [5, 0.2])
def test_sum_et_counts_only_where_a_table_uses_it(factor):
    events = ak.with_field(made("Z"), factor * made("Z").sum_et, "sum_et")
    assert list(failed(events, "Z data")) == ["scale SET"]
    assert not failed(events, "Z data", Detector(efficiency={"sum_et": None}))


@pytest.mark.parametrize(
    ("mt", "count", "size", "words"),
    [(75, 1, 1000, "the sample"), (75, 1, -60, "part of"), (75, 30, 50, "30 events")],
)
def test_a_few_heavy_weights(mt, count, size, words):
    events = select(made("W"), "W")
    weight = np.ones(len(events))
    weight[np.flatnonzero(transverse_mass(events.lepton, events.met) > mt)[:count]] = size
    found = failed(ak.with_field(events, weight, "weight"), "W data")
    assert list(found) == ["dominant weights weight"]
    assert words in found["dominant weights weight"].message


def test_a_weight_that_dominates_only_a_tail():
    events = made("g")
    weight = np.ones(len(events))
    weight[np.flatnonzero(abs(events.boson.mass - 101) < 1)[0]] = 45
    found = failed(ak.with_field(events, weight, "weight"), "generator W")
    assert "boson mass near 101 GeV" in found["dominant weights weight"].message


def test_slices_with_unlike_weights_are_sound():
    events = made("g")
    hard = np.asarray(events.boson.pt > 20)
    kept = hard | (np.arange(len(events)) % 50 == 0)
    assert not failed(
        ak.with_field(events, np.where(hard, 1.0, 50.0), "weight")[kept], "generator W"
    )


def rounded(events, digits):
    """As a CSV file with these decimals of pT, η and φ gives them back."""
    for name in {"lepton", "l1", "l2", "met"} & set(events.fields):
        pt, phi = (np.round(np.asarray(x), digits) for x in (events[name].pt, events[name].phi))
        parts = {"px": pt * np.cos(phi), "py": pt * np.sin(phi)}
        if name != "met":
            eta = np.round(np.asarray(events[name].eta), digits)
            parts |= {"pz": pt * np.sinh(eta), "E": pt * np.cosh(eta)}
        events = ak.with_field(events, momenta(**parts), name)
    return events


@pytest.mark.parametrize("role", ["Z data", "W data", "generator W"])
@pytest.mark.parametrize(("digits", "share"), [(6, 1.0), (2, 1.0), (4, 0.1)])
def test_repeats_in_another_format_whole_or_in_part(role, digits, share):
    events = made(role[0])[:20_000]
    copy = rounded(events[: round(share * len(events))], digits)
    found = (checks(events, role) + checks(copy, role)).findings(DETECTOR)[-1]
    assert not found.passed
    assert found.value == pytest.approx(2 * share / (1 + share), rel=0.35)


def test_chance_coincidences_are_no_repeats():
    coarse = checks(rounded(made("W"), 0), "W data")
    assert len(np.unique(coarse.repeats.momenta, axis=0)) < 0.9 * len(coarse.repeats.momenta)
    assert coarse.repeats.finding().passed


def test_events_in_two_samples():
    events = made("Z")
    data = checks(events[:10_000], "Z data")
    assert data.shared_with(checks(events[10_000:], "Z simulation")).passed
    found = data.shared_with(checks(rounded(events[5000:], 4), "Z simulation"))
    assert not found.passed
    assert found.value == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("role", ROLES)
def test_chunks_their_order_and_saving_change_nothing(role, tmp_path):
    events = nlo(made(role[0]))
    events = events[np.arange(len(events) + 3000) % len(events)]
    borders = [0, 0, 7, 9000, 30_000, len(events)]
    parts = [checks(events[borders[i] : borders[i + 1]], role) for i in (3, 0, 4, 2, 1)]
    codec.save(tmp_path / "checks", reduce(add, parts))
    whole, merged = checks(events, role), codec.load(tmp_path / "checks")
    assert not whole.findings(DETECTOR)[-1].passed
    for one, other in zip(whole.findings(DETECTOR), merged.findings(DETECTOR), strict=True):
        assert json.loads(json.dumps(one.to_dict())) == pytest.approx(other.to_dict())


def test_wrong_arguments_are_refused():
    events = made("W")[:100]
    with pytest.raises(InputError, match="role must be"):
        checks(events, "W")
    with pytest.raises(InputError, match="Expected Z events"):
        SampleChecks.of(events, events, CUTS, role="Z data")
    with pytest.raises(InputError, match="selected events"):
        SampleChecks.of(events, None, CUTS, role="W data")
    with pytest.raises(InputError, match="cannot merge"):
        checks(events, "W data") + checks(events, "W simulation")


@pytest.mark.parametrize(("low", "high"), [(0.5, 0.65), (0.0, 0.3)])
def test_a_gap_in_eta_is_found_unless_the_lepton_model_has_it(low, high):
    events = ak.without_field(made("W"), "vertex_z")
    events = events[(abs(events.lepton.eta) < low) | (abs(events.lepton.eta) > high)]
    assert low < failed(events, "W data")["gap lepton |η|"].value < high
    table = {"edges": [0, low + 1e-6, high, 2], "values": [1, 0, 1]}
    assert not failed(events, "W data", Detector(efficiency={"eta": table}))


@pytest.mark.parametrize("factor", [1e-3, 0.0])
def test_a_part_of_the_sample_with_next_to_no_met(factor):
    events = made("Z")[:6000]
    scale = np.where(np.arange(6000) % 20, 1, factor)
    scaled = with_met(events, scale * events.met.px, scale * events.met.py)
    assert "5.0% of the events" in failed(scaled, "Z data")["unit MET"].message
