"""Libraries that depend on pile-up and jets, and from which a background is subtracted."""

import json
import pickle
import warnings
import zipfile
from dataclasses import replace
from functools import reduce
from operator import add

import awkward as ak
import numpy as np
import pile_up_toys as toys
import pytest
from experiment import COARSE, bosons, z_events
from pile_up_toys import KNOWN, z_records

from d0recoil import AnalysisWarning, InputError, RecoilLibrary
from d0recoil._random import fresh_keys
from d0recoil.detector import Detector
from d0recoil.kinematics import momenta
from d0recoil.recoil import Conditions, LibraryInput, LuminosityProfile, build_library, correct_z
from d0recoil.recoil.condition_fit import fit_trends
from d0recoil.recoil.keys import fold_keys
from d0recoil.recoil.model import conditions_in, draw_columns
from d0recoil.recoil.sampler import Sampler
from d0recoil.recoil.trends import Trends

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the Z events' range")


def binned(records, conditions=KNOWN, **options):
    return LibraryInput.from_events(records, COARSE, conditions=conditions, **options)


def plain_library(measured):
    with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
        return build_library(measured, None, unfolding="none")


def drawn(model, events, *names):
    given = {name: events[name] for name in names}
    u = model.sample(momenta(px=events["px"], py=events["py"]), conditions=given, rng=1)
    return np.asarray(u.px), np.asarray(u.py)


@pytest.fixture(scope="module")
def events():
    return toys.collisions(200_000, np.random.default_rng(5))


@pytest.fixture(scope="module")
def small():
    return plain_library(binned(z_records(5000)))


@pytest.mark.parametrize("names", [("npv", "njets"), ("npv",), ("njets",), ()])
def test_slices_follow_the_truth_and_what_is_left_out_is_averaged_over(events, names):
    truth, found = (
        toys.student(events, np.random.default_rng(6)),
        drawn(toys.library(), events, *names),
    )
    cuts = {
        "npv": [events["npv"] < 18, events["npv"] > 32],
        "njets": [events["njets"] == 0, events["njets"] == 1],
    }
    for cut in [np.isfinite(events["npv"]), *(cut for name in names for cut in cuts[name])]:
        # Three errors, of the Z events and both samples.
        error = 3 * np.sqrt((1 / 40_000 + 2 / 200_000) / cut.mean())
        expected, got = toys.moments(events, truth, cut), toys.moments(events, found, cut)
        np.testing.assert_allclose(got[:3], expected[:3], atol=18 * error)
        np.testing.assert_allclose(got[3:], expected[3:], rtol=1.1 * error)


def test_the_map_describes_the_draws_also_where_the_boson_is_badly_measured(events):
    library = toys.library(quiet=0.25)
    soft = np.hypot(events["px"], events["py"]) < 30
    from_map = toys.moments(events, drawn(Sampler(library.hist, None, 40_000), events), soft)
    found = toys.moments(events, drawn(library, events), soft)
    assert found[0] == pytest.approx(from_map[0], abs=0.06)
    np.testing.assert_allclose(found[3:], from_map[3:], rtol=0.015)
    truth = toys.moments(
        events, toys.quieter(toys.student, 0.25)(events, np.random.default_rng(1)), soft
    )
    np.testing.assert_allclose(found[1:3], truth[1:3], atol=0.08)


def test_a_badly_measured_boson_does_not_flatten_the_resolutions_rise_with_pile_up(events):
    soft = np.hypot(events["px"], events["py"]) < 30

    def rise(recoil):
        slices = events["npv"] < 20, events["npv"] > 30
        low, high = (toys.moments(events, recoil, soft & each)[3] for each in slices)
        return high / low

    truth = toys.quieter(toys.student, 0.25)(events, np.random.default_rng(1))
    found = drawn(toys.library(quiet=0.25), events, "npv", "njets")
    assert rise(found) == pytest.approx(rise(truth), rel=0.035)


def test_the_maps_are_those_of_a_library_without_conditions(small):
    assert small.hist == plain_library(binned(z_records(5000), None)).hist


@pytest.mark.parametrize("limit", [10_000, 700])
def test_any_chunks_in_any_order_give_the_same_library(limit):
    records = z_records(5000)
    parts = [binned(records[a:b], max_events=limit) for a, b in ((3000, 5000), (0, 0), (0, 3000))]
    whole, merged = binned(records, max_events=limit), reduce(add, parts)
    assert len(merged.kept) == min(limit, 5000)
    assert (merged.counts, merged.selected_weight) == (whole.counts, whole.selected_weight)
    first, second = (plain_library(x).sample(bosons(np.arange(50)), rng=1) for x in (whole, merged))
    assert ak.array_equal(first.px, second.px)


def test_what_is_dropped_or_borrowed_is_counted():
    records = z_records(1000)
    records = ak.with_field(records, np.where(np.arange(1000) < 7, np.nan, records.npv), "npv")
    with pytest.warns(AnalysisWarning) as caught:
        library = build_library(binned(records, max_events=900), None, unfolding="none")
    said = " ".join(str(each.message) for each in caught)
    for words in ("7 Z events lack", "900 of the 993", "categories have fewer than 100"):
        assert words in said
    with pytest.warns(AnalysisWarning, match="2 of 2 events lie in categories .* njets ≥ 2"):
        assert all(library.sample(bosons([9, 9]), conditions={"njets": 5}).borrowed)


def test_a_value_outside_the_range_is_taken_at_its_end_and_a_missing_one_is_averaged(small):
    def draw(**given):
        return small.sample(bosons(np.full(3, 10.0)), conditions=given, rng=1).px.tolist()

    with pytest.warns(AnalysisWarning, match="3 of 3 events have npv outside"):
        assert draw(npv=1000) == draw(npv=float(np.max(z_records(5000).npv))) != draw(npv=25)
    with pytest.warns(AnalysisWarning, match="1 of 3 events have no npv"):
        found = draw(npv=ak.Array([10, None, 10]))
    assert found[1:] == [draw()[1], draw(npv=10)[2]]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"nvp": 1}, "Did you mean 'npv'"),
        ({"npv": [1, 2, 3]}, "each of 2 events"),
        ({"njets": ak.Array([[1], [2, 3]])}, "count or sum it"),
        ({"npv": "many"}, "one number"),
        ([1, 2], "must map names"),
    ],
)
def test_bad_conditions_are_refused(small, given, message):
    with pytest.raises(InputError, match=message):
        small.sample(bosons([1, 2]), conditions=given)


def test_bad_settings_and_mismatches_are_refused(small):
    records = z_records(1000)
    for conditions, message in (
        (["rho"], "no such column"),
        ({"categories": {"njets": [1, 0]}}, "rising"),
        (["npv", "npv"], "twice"),
    ):
        with pytest.raises(InputError, match=message):
            binned(records, conditions)
    with pytest.raises(InputError, match="cannot merge"):
        small.measured + binned(records, None)
    with pytest.raises(InputError, match="no conditions"):
        plain_library(binned(records, None)).sample(bosons([1]), conditions={"npv": 1})


def test_two_categories_of_large_numbers_and_no_smooth_condition():
    records, era = z_records(5000), np.arange(5000) % 2
    shifted = momenta(px=np.asarray(records.recoil.px) + 30 * era, py=np.asarray(records.recoil.py))
    records = ak.with_field(ak.with_field(records, shifted, "recoil"), 2**30 + era, "run")
    library = plain_library(
        binned(records, {"categories": {"njets": [0, 1], "run": [0, 2**30 + 1]}})
    )
    first, second = (
        np.mean(library.sample(bosons(np.full(9000, 9.0)), conditions={"run": run}, rng=1).px)
        for run in (2**30, 2**30 + 1)
    )
    assert second - first == pytest.approx(30, abs=2.5)


def test_set_follows_the_given_pile_up():
    records = z_records(5000)
    records = ak.with_field(records, 100 + 20 * records.npv, "sum_et")
    u = plain_library(binned(records)).sample(bosons([5, 20]), conditions={"npv": [10, 40]}, rng=1)
    np.testing.assert_allclose(u.sum_et, [300, 900], rtol=1e-3)


def test_replicas_vary_the_offset_by_its_statistical_error(small):
    boson = bosons(np.full(20_000, 10.0), np.linspace(0, 2 * np.pi, 20_000))
    given = {"npv": 25, "njets": 0}
    means = [
        np.mean(x.sample(boson, conditions=given, rng=1).px) for x in small.replicas(15, rng=1)
    ]
    assert 0.5 < np.std(means) / (14 / np.sqrt(4000)) < 2.5


def test_variations_keep_the_offset_and_follow_the_conditions(small):
    boson, given = bosons(np.full(20_000, 10.0)), {"npv": 40, "njets": 0}
    varied = small.variations(resolution=0.5)["resolution_up"]
    old, new = (x.sample(boson, conditions=given, rng=1).py for x in (small, varied))
    assert np.std(new) == pytest.approx(1.5 * np.std(old))
    assert np.mean(new) == pytest.approx(np.mean(old), abs=0.3)


def test_the_w_events_pile_up_can_be_averaged_over(small, events):
    wanted = toys.collisions(200_000, np.random.default_rng(1), pile_up=30)
    matched = plain_library(small.measured.match("npv", LuminosityProfile.of(wanted["npv"])))
    everything = np.ones(200_000, bool)
    expected = toys.moments(wanted, drawn(small, wanted, "npv"), everything)
    found = toys.moments(events, drawn(matched, events), everything)
    assert found[1] == pytest.approx(expected[1], abs=0.4)
    assert (
        matched.profile([0, 500]).rms_perpendicular
        > 1.06 * small.profile([0, 500]).rms_perpendicular
    )
    with pytest.warns(AnalysisWarning, match="where 90 is wanted"):
        small.measured.match("npv", LuminosityProfile.of(np.full(9000, 90)))


def test_pile_up_is_matched_below_the_cut_on_the_recoil():
    """The cut prefers low pile-up, which must not pass for a difference of the samples."""
    records = z_records(5000)
    passed = np.asarray(records["recoil"].pt < 15)
    npv, profile = np.asarray(records["npv"]), LuminosityProfile.of(records["npv"][passed])
    assert profile.mean < npv.mean() - 1
    kept = binned(records).match("npv", profile, max_recoil=15).kept
    assert kept.weight == pytest.approx(1)


def test_records_that_carry_a_condition_pass_it_to_the_draw(small):
    given = conditions_in(small, ak.Array({"npv": [50] * 9000, "other": [1] * 9000}))
    u = draw_columns(small, np.zeros(9000), np.zeros(9000), fresh_keys(9000, 1), given)
    assert list(given) == ["npv"]
    assert u["px"].mean() == pytest.approx(17.5, abs=3)  # 7 over all pile-up


def test_a_saved_or_pickled_library_draws_the_same(small, tmp_path, monkeypatch):
    small.save(tmp_path / "library.zip")
    for fit in ("fit_trends", "smooth_prior"):  # which a later release may change
        monkeypatch.delattr(f"d0recoil.recoil.unfolded_events.{fit}")
    copies = RecoilLibrary.load(tmp_path / "library.zip"), pickle.loads(pickle.dumps(small.sampler))
    first, *others = (
        x.sample(bosons(np.arange(40)), conditions={"npv": 30}, rng=1).px for x in (small, *copies)
    )
    assert all(ak.array_equal(first, each) for each in others)
    plain_library(binned(z_records(1000), None)).save(tmp_path / "plain.zip")
    for name, version in (("library", 3), ("plain", 2)):
        with zipfile.ZipFile(tmp_path / f"{name}.zip") as file:
            assert json.loads(file.read("d0recoil.json"))["version"] == version


def test_the_fit_ignores_wild_events_and_cancels_negative_weights(events):
    rng, size = np.random.default_rng(1), 40_000
    px, py, npv = (events[name][:size] for name in ("px", "py", "npv"))
    weight = np.where(np.arange(size) % 10 == 0, -1.0, 1.0)
    # Every tenth event is shifted, and cancelled by one of negative weight.
    shift = 0.2 * npv + 15 * (np.arange(size) % 10 < 2)
    ux, uy = (np.sqrt(npv) * 3 * rng.normal(size=(2, size))) - 0.7 * np.array([px, py])
    ux += shift + 1e5 * (np.arange(size) % 4000 == 5)
    fitted = fit_trends(Conditions(conditions=("npv",)), (px, py), (ux, uy), npv[None], weight)
    fitted = Trends.from_state(json.loads(json.dumps(fitted.state())))
    found = fitted.at(np.full(2, 15.0), np.array([[16.0, 36.0]]))
    np.testing.assert_allclose(found, [[3.2, 7.2], [0, 0], [-10.5] * 2, *[[12, 18]] * 2], atol=0.7)


@pytest.mark.parametrize("conditions", [None, KNOWN])
def test_subtracting_a_background_restores_the_tail_and_spares_the_core(conditions, tmp_path):
    rng = np.random.default_rng(2)
    z = binned(z_records(40_000), conditions)
    top, simulated = (
        binned(toys.corrected(*toys.top_like(size, rng), rng, weight=np.full(size, w)), conditions)
        for size, w in ((816, 1.0), (8000, 37.0))
    )
    subtracted = (z + top).subtract(simulated, 0.02, name="top")
    assert subtracted.hist.sum() == pytest.approx(40_000, abs=1)

    def shares(measured):
        # For bosons as hard as the background's, where it matters most.
        pt = np.linspace(40, 80, 50_000)
        u = plain_library(measured).sample(bosons(pt), rng=1)
        return np.mean(np.hypot(u.px + 0.8 * pt, u.py) > 70)

    pt, psi, u = np.meshgrid(*(axis.centers for axis in z.hist.axes), indexing="ij")
    miss = np.hypot(u * np.cos(psi) + 0.8 * pt, u * np.sin(psi))
    clean, mixed, found = (
        np.histogram(miss, [0, 20, 60, 100, 2000], weights=x.hist.values())[0]
        for x in (z, z + top, subtracted)
    )
    assert mixed[3] > 5 * clean[3]
    np.testing.assert_array_less(np.abs(found - clean), 3 * np.sqrt(mixed - clean))
    assert abs(shares(subtracted) - shares(z)) < 0.4 * (shares(z + top) - shares(z))
    plain_library(subtracted).save(tmp_path / "library.zip")
    assert RecoilLibrary.load(tmp_path / "library.zip").measured.hist == subtracted.hist
    with pytest.raises(InputError, match="Add up all chunks first"):
        subtracted + z
    with pytest.raises(InputError, match=r"For 0\.5%, give 0\.005"):
        z.subtract(simulated, 5)


def test_a_fraction_counts_events_before_their_efficiency_weights():
    data = binned(correct_z(z_events(2000), Detector()), None)
    assert data.selected_weight == pytest.approx(2000)
    assert data.hist.sum() > 2100
    heavy = replace(data, recoils=data.recoils.scaled(2))  # as if half as efficient
    assert data.subtract(heavy, 0.1).hist.sum() == pytest.approx(0.8 * data.hist.sum())


@pytest.mark.parametrize("keys", [np.zeros(5000, int), np.arange(300_000) % 150_000])
def test_keys_that_repeat_are_reported(small, keys):
    with pytest.warns(AnalysisWarning, match="keys repeat"):
        small.sample(bosons(np.full(len(keys), 9.0)), keys=keys)


def test_several_columns_make_one_key_and_a_few_repeats_are_quiet(small):
    small.sample(bosons(np.full(99, 9.0)), keys=np.zeros(99, int))
    small.sample(bosons(np.full(1000, 9.0)), keys=np.arange(1000) % 992)
    run, event = np.divmod(np.arange(10_000), 100)
    folded = fold_keys((run, event))
    assert len(set(folded)) == 10_000
    np.testing.assert_array_equal(fold_keys(ak.zip({"run": run, "event": event})), folded)
    np.testing.assert_array_equal(fold_keys([event]), event)
    first, second = (small.sample(bosons(run), keys=x).px for x in ((run, event), folded))
    assert ak.array_equal(first, second)


@pytest.mark.parametrize(
    "boson",
    [
        bosons([5.0, -99.0]),
        bosons([5.0, 0.0], [0.0, -999.0]),
        momenta(px=[-99.0, -999.0], py=[1.0, -999.0]),
    ],
)
def test_a_placeholder_is_a_missing_boson(small, boson):
    with pytest.warns(AnalysisWarning, match="1 of 2 bosons are missing"):
        assert np.isnan(small.sample(boson, rng=1).px).tolist() == [False, True]
