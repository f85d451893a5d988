from dataclasses import replace

import awkward as ak
import numpy as np
import pytest
import vector
from experiment import TRUTH, bosons, library, library_of, z_events
from hypothesis import given, settings
from hypothesis import strategies as st
from plain import PlainLibrary
from scipy import stats

from d0recoil import AnalysisWarning, InputError
from d0recoil.kinematics import opening_angle, u_parallel, u_perpendicular
from d0recoil.paper.testbed import Setup

quick = settings(max_examples=15, deadline=None, derandomize=True, database=None)
RNG = np.random.default_rng(0)
BOSONS = bosons(RNG.exponential(15, 3000), RNG.uniform(-3, 3, 3000))


def test_draws_follow_the_cells_of_the_map():
    boson = bosons(np.full(400_000, 6.5), 1.0)
    u = library().sample(boson, rng=1)
    row = library().hist[6.5j, :, :]
    drawn = row.copy().reset().fill(opening_angle(u, boson), u.pt).values()
    expected = row.values() * len(boson) / row.values().sum()
    used = expected > 5
    assert drawn[expected == 0].sum() == 0
    chi2 = np.sum((drawn - expected)[used] ** 2 / expected[used])
    assert stats.chi2.sf(chi2, used.sum()) > 1e-3


def test_draws_agree_with_the_plain_sampler():
    boson = bosons(np.tile([3.5, 18.5], 100_000), -2.0)
    ours, twin = (
        each.sample(boson, rng=np.random.default_rng(2))
        for each in (library(), PlainLibrary(library()))
    )
    for quantity in (lambda u: u.px, lambda u: u.py, lambda u: u.sum_et, lambda u: u.sum_et * u.pt):
        assert stats.ks_2samp(np.asarray(quantity(ours)), np.asarray(quantity(twin))).pvalue > 1e-3
    assert stats.spearmanr(ours.sum_et, ours.pt).statistic > 0.1


def test_set_keeps_its_link_to_the_scatter_across_the_boson():
    """At a fixed pT and |u|, a recoil at right angles to the boson needs a noisy event."""
    boson = bosons(np.random.default_rng(3).uniform(8, 20, 400_000))

    def link(model):
        u = model.sample(boson, rng=4)
        size, sum_et, angle = (np.asarray(x) for x in (u.pt, u.sum_et, abs(u.py) / u.pt))
        design = np.column_stack([angle**2, size, size**2, boson.pt, np.ones(len(size))])
        return np.linalg.lstsq(design, sum_et)[0][0]

    assert link(TRUTH) > 20
    assert link(library(100_000)) == pytest.approx(link(TRUTH), rel=0.2)
    assert link(replace(library(100_000), sum_et_angles=None)) < 0.3 * link(TRUTH)


def test_events_without_set_get_that_of_the_others():
    events = z_events(200)
    sum_et = np.where(np.asarray(events.boson.pt) < 8, 77.0, np.nan)
    with pytest.warns(AnalysisWarning, match="have no SET"):
        built = library_of(ak.with_field(events, sum_et, "sum_et"))
    assert np.asarray(built.sample(BOSONS, rng=1).sum_et) == pytest.approx(77.5, abs=2.5)


@quick
@given(st.integers(1, 1500), st.integers(0, 1000))
def test_keys_fix_the_recoil_whatever_the_order_and_the_chunks(chunk, seed):
    keys = np.arange(3000) * 7 - 50
    order = np.random.default_rng(seed).permutation(3000)[: 12 * chunk]
    parts = [order[i : i + chunk] for i in range(0, len(order), chunk)]
    chunked = ak.concatenate([library().sample(BOSONS[rows], keys=keys[rows]) for rows in parts])
    assert ak.array_equal(chunked, library().sample(BOSONS, keys=keys)[order])


@quick
@given(st.floats(-7, 7))
def test_the_recoil_turns_with_the_boson(angle):
    turned = library().sample(BOSONS.rotateZ(angle), rng=3)
    expected = library().sample(BOSONS, rng=3).rotateZ(angle)
    assert np.asarray(turned.px) == pytest.approx(np.asarray(expected.px), abs=1e-9)


def test_any_vector_array_will_do():
    pt, phi = np.float32([5, 30]), np.float32([1, -2])
    numpy_4d = vector.array({"pt": pt, "phi": phi, "eta": phi, "mass": pt})
    u = library().sample(numpy_4d, rng=4)
    assert ak.array_equal(u, library().sample(bosons(pt, phi), rng=4))
    assert isinstance(u, vector.backends.awkward.MomentumArray2D)
    assert (
        len(library().sample(BOSONS[:0], rng=4)) == len(library().sample(BOSONS[:0], keys=[])) == 0
    )


def test_a_boson_at_rest_gets_a_random_direction():
    u = library().sample(bosons(np.zeros(50_000)), rng=5)
    assert stats.kstest(np.asarray(u.phi), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-3


def test_a_boson_beyond_the_library_is_shifted_along_the_response_and_marked():
    boson = bosons(np.repeat([10.0, 10_000.0], 1000))
    with pytest.warns(AnalysisWarning, match="1,000 of 2,000 bosons lie beyond"):
        u = library().sample(boson, rng=6)
    assert np.asarray(u.borrowed).tolist() == [False] * 1000 + [True] * 1000
    assert 0.65 < np.mean(-u.px[1000:]) / 10_000 < 0.85


def test_a_library_of_200_events_has_the_right_response_at_every_pt():
    """With the usual noise, so few events could not even tell the sign at 3 GeV."""
    quiet = TRUTH.replace(sampling=0.1, soft_variance=0.001)
    small = library_of(Setup().z_sample(quiet, 200, 0))
    # Such libraries scatter by 0.03, 0.2 and 2.2 GeV.
    for q, mean, tolerance in ((3, -1.26, 0.12), (20, -10.68, 0.7), (60, -39.3, 7)):
        u = small.sample(bosons(np.full(20_000, q)), rng=7)
        assert np.mean(u.px) == pytest.approx(mean, abs=tolerance)
        assert np.all(np.isfinite(np.asarray(u.sum_et)))


def test_the_response_at_3_gev_shows_through_the_noise_of_20000_events():
    boson = bosons(np.full(50_000, 3.0))
    ours, true = (np.mean(each.sample(boson, rng=7).px) for each in (library(), TRUTH))
    assert ours == pytest.approx(true, abs=0.3)  # of -1.26 GeV, with an error of 0.1


def test_a_missing_boson_gets_nan_and_a_warning():
    with pytest.warns(AnalysisWarning, match="2 of 3 bosons"):
        u = library().sample(ak.mask(bosons([1, 2, np.inf]), [True, False, True]), rng=8)
    assert np.isnan(np.asarray(u.px)).tolist() == [False, True, True]


def test_without_set_the_field_is_nan():
    built = library_of(ak.without_field(z_events(200), "sum_et"))
    assert np.isnan(np.asarray(built.sample(BOSONS, rng=9).sum_et)).all()


@pytest.mark.parametrize(
    ("boson", "keys", "message"),
    [
        (BOSONS, np.arange(3), "one key for each"),
        (BOSONS, np.zeros(3000), "must be integers"),
        (ak.unflatten(BOSONS, 2), None, "one vector for each event"),
        (vector.array({"px": np.ones((2, 2)), "py": np.ones((2, 2))}), None, "one row for each"),
        (np.ones(3), None, "vector array"),
    ],
)
def test_bad_arguments_are_named(boson, keys, message):
    with pytest.raises(InputError, match=message):
        library().sample(boson, keys=keys)


def test_variations_scale_the_mean_or_the_scatter_alone():
    boson = bosons(np.full(200_000, 15.0), 0.5)
    models = {"nominal": library(), **library().variations(response=0.1, resolution=0.2)}
    drawn = {name: each.sample(boson, rng=10) for name, each in models.items()}
    mean = {name: u_parallel(u, boson).mean() for name, u in drawn.items()}
    rms = {name: u_perpendicular(u, boson).std() for name, u in drawn.items()}
    assert [each / mean["nominal"] for each in mean.values()] == pytest.approx(
        [1, 1.1, 0.9, 1, 1], abs=0.004
    )
    assert [each / rms["nominal"] for each in rms.values()] == pytest.approx([1, 1, 1, 1.2, 0.8])


def test_default_variations_are_the_scatter_of_independent_samples():
    events = z_events(20_000)
    u = -(events.met + events.l1.to_Vector2D() + events.l2.to_Vector2D())
    along, across = u_parallel(u, events.boson), u_perpendicular(u, events.boson)
    along_error = np.std(along - np.polyval(np.polyfit(events.boson.pt, along, 3), events.boson.pt))
    varied = library().variations()
    assert varied["response_up"].response - 1 == pytest.approx(
        along_error / 20_000**0.5 / -along.mean(), rel=0.1
    )
    scatter = np.std(across.reshape(200, -1).std(axis=1)) / across.std() / 200**0.5
    assert 1 - varied["resolution_down"].resolution == pytest.approx(scatter / 2**0.5, rel=0.2)
