import pickle

import awkward as ak
import numpy as np
import pytest
from experiment import COARSE, library, library_of, response, z_events
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from d0recoil import AnalysisWarning, InputError, RecoilLibrary, storage
from d0recoil.events.records import record
from d0recoil.kinematics import momenta
from d0recoil.recoil import BosonResponse, LibraryBinning, LibraryInput, build_library, correct_z
from d0recoil.recoil.cells import cancel_negative

quick = settings(max_examples=10, deadline=None, derandomize=True, database=None)


def corrected(boson_x, ux, uy=0.0, **others):
    x, ux, uy = (np.array(each, float) for each in np.broadcast_arrays(boson_x, ux, uy))
    return record(measured_boson=momenta(px=x, py=0 * x), recoil=momenta(px=ux, py=uy), **others)


def test_the_papers_unfolding_equals_a_dense_one():
    binning = LibraryBinning(pt_width=5, angles=8, recoil_width=5)
    measured = LibraryInput.from_events(correct_z(z_events(2000)), binning)
    kernel = response(binning).hist.values()
    turns = (np.arange(8)[:, None] - np.arange(8)) % 8
    size = 8 * kernel.shape[1]
    matrix = kernel[turns].transpose(2, 0, 3, 1).reshape(size, size)
    data = measured.hist.values().reshape(size, -1)
    estimate = np.ones_like(data)
    for _ in range(10):
        folded = matrix @ estimate
        estimate *= matrix.T @ np.divide(data, folded, out=np.zeros_like(data), where=data > 0)
    ours = build_library(measured, response(binning), unfolding="paper").hist
    assert ours.values().reshape(size, -1) == pytest.approx(estimate, abs=1e-9)


def test_the_response_of_a_gaussian_error_is_a_rice_distribution():
    from scipy import stats

    rng = np.random.default_rng(1)
    pt, errors = rng.uniform(0, 10, 300_000), 2 * rng.normal(size=(2, 300_000))
    true, seen = momenta(px=pt, py=0 * pt), momenta(px=pt + errors[0], py=errors[1])
    kernel = BosonResponse.from_events(record(measured_boson=seen, recoil=true, boson=true)).hist
    edges = kernel.axes["pt"].edges
    assert edges[:201] == pytest.approx(0.25 * np.arange(201))
    for row in (1, 20):
        expected = stats.rice.cdf(edges[1:], (edges[row] + 0.125) / 2, scale=2)
        assert np.cumsum(kernel.values()[..., row].sum(axis=0)) == pytest.approx(
            expected, abs=0.008
        )


@pytest.mark.parametrize("unfolding", ["smooth", "paper", "none"])
def test_unfolding_keeps_every_event_and_makes_up_no_recoil(unfolding):
    built = library_of(z_events(200), unfolding=unfolding)
    measured = built.measured.hist.project("u").values()
    assert built.events == 200
    assert built.hist.values().min() >= 0
    assert built.hist.sum() == pytest.approx(measured.sum(), rel=1e-9)
    assert built.sum_et_hist.sum() == pytest.approx(measured.sum(), rel=1e-9)
    if unfolding == "paper":
        assert built.sum_et_angles is None
    else:
        assert built.sum_et_angles.sum() == pytest.approx(measured.sum(), rel=1e-9)
    assert np.array_equal(built.hist.project("u").values() > 0, measured > 0)


@quick
@given(st.integers(1, 150), st.integers(0, 1000))
def test_order_and_chunks_change_no_bit_of_the_input(chunk, seed):
    events = correct_z(z_events(200))
    shuffled = events[np.random.default_rng(seed).permutation(200)]
    parts = [
        LibraryInput.from_events(shuffled[i : i + chunk], COARSE) for i in range(0, 200, chunk)
    ]
    merged = pickle.loads(pickle.dumps(sum(parts, LibraryInput.from_events(events[:0], COARSE))))
    whole = LibraryInput.from_events(events, COARSE)
    assert merged.hist == whole.hist
    assert merged.counts == whole.counts
    assert np.array_equal(merged.sum_et.weight, whole.sum_et.weight)
    assert np.array_equal(merged.sum_et_angles.weight, whole.sum_et_angles.weight)


def test_shuffled_chunks_of_seven_give_the_same_library_and_recoils():
    events = correct_z(z_events(200))[np.random.default_rng(2).permutation(200)]
    first, *others = (LibraryInput.from_events(events[i : i + 7], COARSE) for i in range(0, 200, 7))
    chunked = build_library(sum(others, first), response())
    assert chunked.hist == library(200).hist
    drawn = (each.sample(events.boson, keys=np.arange(200)) for each in (chunked, library(200)))
    assert ak.array_equal(*drawn)


@quick
@given(st.floats(-7, 7))
def test_the_input_does_not_change_when_all_events_turn(angle):
    events = correct_z(z_events(200))
    turned = record(**{k: events[k].rotateZ(angle) for k in ("measured_boson", "recoil")})
    plain = events[["measured_boson", "recoil"]]
    first, second = (LibraryInput.from_events(each, COARSE).hist for each in (turned, plain))
    assert first == second


def test_angles_at_the_seams_and_values_on_edges_are_kept():
    events = corrected([56.0, 5, 5, 5, 0], [-3, -3, 3, 3, 0], [0.0, -0.0, 0.0, -1e-300, 0])
    binned = LibraryInput.from_events(events).hist
    assert binned.sum() == 5
    assert binned[56j, :, 3j].sum() == 1


def test_events_that_cannot_be_held_are_counted_and_reported():
    events = corrected([5, 5, 600, np.nan], -3.0, sum_et=np.array([50, 1e6, 50, 50]))
    with pytest.warns(AnalysisWarning) as caught:
        built = build_library(LibraryInput.from_events(events, COARSE), response())
    assert len(caught) == 3
    wanted = {"events": 2, "beyond_axes": 1, "unusable": 1, "sum_et_clamped": 1}
    assert {k: v for k, v in built.measured.counts.items() if v} == wanted


def test_negative_weights_cancel_in_their_own_cell_first_and_else_nearby():
    assert cancel_negative([np.array([0, 0, 0, 9])], np.array([1.0, 1, -1, 1])).tolist() == [
        0.5,
        0.5,
        0,
        1,
    ]
    assert cancel_negative([np.array([0, 1, 9])], np.array([2.0, -1, 1])).tolist() == [1, 0, 1]


def test_a_negative_sample_takes_its_own_shape_out_of_the_library():
    rng = np.random.default_rng(3)
    u = rng.normal(size=(2, 40_000)) * np.repeat([3.0, 6.0], [30_000, 10_000])
    weight = np.repeat([1.0, 1.0, -1.0], [30_000, 5000, 5000])
    events = corrected(rng.uniform(0, 10, 40_000), *u, weight=weight)
    built = build_library(LibraryInput.from_events(events, COARSE), None, unfolding="none")
    assert built.hist.values().min() >= 0
    assert built.hist.sum() == pytest.approx(30_000)
    # Leaving the negative weights out would give 3.6.
    assert built.profile([0, 10]).rms_perpendicular[0] == pytest.approx(3.0, abs=0.2)


@pytest.mark.parametrize("weights", [[], [1.0, -2.0]])
def test_an_empty_library_is_an_error(weights):
    events = corrected(np.full(len(weights), 5.0), -3.0, weight=np.array(weights))
    with pytest.raises(InputError, match="would be empty"):
        build_library(LibraryInput.from_events(events, COARSE), response())


def test_mistakes_in_the_stages_are_named():
    measured = LibraryInput.from_events(corrected([5], [-3]))
    with pytest.raises(InputError, match="correct_z"):
        LibraryInput.from_events(z_events(200))
    with pytest.raises(InputError, match="binned as"):
        build_library(measured, response())
    with pytest.raises(InputError, match="cannot merge"):
        measured + library(200).measured
    with pytest.raises(InputError, match="needs a response"):
        build_library(measured, None)
    with pytest.raises(InputError, match="true boson"):
        BosonResponse.from_events(corrected([5], [-3]))
    with pytest.raises(ValidationError, match="the limit is"):
        LibraryBinning(pt_width=0.1, angles=512)


@settings(quick, max_examples=6)
@given(st.sampled_from(["smooth", "paper", "none"]), st.booleans(), st.text(max_size=20))
def test_a_saved_library_is_the_same(tmp_path_factory, unfolding, has_sum_et, note):
    events = z_events(200) if has_sum_et else ak.without_field(z_events(200), "sum_et")
    built = library_of(events, unfolding=unfolding, provenance={"note": note})
    built.save(path := tmp_path_factory.mktemp("saved") / "library.zip")
    loaded = RecoilLibrary.load(path)
    assert (loaded.hist, loaded.sum_et_hist) == (built.hist, built.sum_et_hist)
    assert loaded.hist.axes["psi"].traits.circular
    assert (loaded.provenance, loaded.method) == (built.provenance, built.method)
    assert loaded.sum_et_angles == built.sum_et_angles
    ours, theirs = (next(each.replicas(1, rng=1)) for each in (built, loaded))
    assert (ours.hist, ours.sum_et_angles) == (theirs.hist, theirs.sum_et_angles)


def test_a_truncated_newer_or_damaged_file_is_refused(tmp_path):
    library(200).save(path := tmp_path / "library.zip")
    stored = storage.read_archive(path, kind="library", version=2)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match="truncated"):
        RecoilLibrary.load(path)
    content = {"kind": "library", "metadata": stored.metadata}
    storage.write_archive(path, version=99, histograms=stored.histograms, **content)
    with pytest.raises(InputError, match="newer"):
        RecoilLibrary.load(path)
    cut = {**stored.histograms, "recoil": stored.histograms["recoil"][:5, :, :]}
    storage.write_archive(path, version=2, histograms=cut, **content)
    with pytest.raises(InputError, match="damaged"):
        RecoilLibrary.load(path)


def test_a_library_of_one_event_has_replicas():
    built = build_library(LibraryInput.from_events(corrected([9], [-5]), COARSE), response())
    totals = [each.hist.sum() for each in built.replicas(8, rng=1)]
    assert totals == pytest.approx(np.maximum(np.round(totals), 1))
