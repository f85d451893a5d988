import tracemalloc

import awkward as ak
import hist
import numpy as np
import pytest
from hist.axis import IntCategory, Integer, Regular
from numpy.testing import assert_allclose, assert_array_equal

from d0recoil.errors import AnalysisWarning, InputError
from d0recoil.unfolding import Response, unfold

MEASURED, TRUE = Regular(8, 0, 4, name="reco"), Regular(4, 0, 4, name="gen")


def simulate(seed, size, mean=2.0):
    rng = np.random.default_rng(seed)
    true = rng.normal(mean, 1.2, size)
    return true, np.where(rng.random(size) < 0.8, rng.normal(true, 0.3), np.nan)


def test_misses_set_the_efficiency():
    migration = hist.Hist.new.Reg(2, 0, 2).Reg(2, 0, 2).Double().fill([0, 1] * 50, [0, 1] * 50)
    response = Response.from_migration(migration, true=1, truth=[100, 100])
    assert_allclose(unfold([10, 10], response).hist.values(), 20)


def test_pairs_flow_bins_and_totals_give_one_response():
    true, measured = simulate(1, 5000)
    weights = np.random.default_rng(2).uniform(0.5, 2, 5000)

    def fill(*axes, **values):
        return hist.Hist(*axes, storage=hist.storage.Weight()).fill(**values, weight=weights)

    migration = fill(TRUE, MEASURED, gen=true, reco=measured)
    truth, observed = fill(TRUE, gen=true), fill(MEASURED, reco=measured)
    without_flow = migration.copy()
    without_flow.reset().view()[...] = migration.view()
    missing = ak.nan_to_none(ak.Array(measured))
    responses = [
        Response.from_pairs(true, measured, true=TRUE, measured=MEASURED, weights=weights),
        Response.from_pairs([true], missing, true=[TRUE], measured=MEASURED, weights=weights),
        Response.from_migration(migration, true="gen"),
        Response.from_migration(migration, true=[0], truth=truth),
        Response.from_migration(without_flow, true="gen", truth=truth, observed=observed),
    ]
    data = np.arange(10, 18)
    for response in responses:
        assert_allclose(response.probabilities, migration.values().T / truth.values())
        assert_allclose(response.purity.values(), migration.values().sum(0) / observed.values())
        assert_allclose(
            unfold(data, response).response_covariance(),
            unfold(data, responses[0]).response_covariance(),
        )


def test_the_simulation_unfolds_to_its_own_truth_despite_misses_and_fakes():
    true, measured = simulate(3, 20_000)
    response = Response.from_pairs(true, measured, true=TRUE, measured=MEASURED)
    truth, data = hist.Hist(TRUE).fill(true), np.histogram(measured, MEASURED.edges)[0]
    result = unfold(data, response, iterations=100)
    assert_allclose(result.hist.values(), truth.values(), rtol=1e-6)
    fake = (measured >= 0) & (measured < 4) & ((true < 0) | (true >= 4))
    assert result.fakes == pytest.approx(fake.sum())
    assert_allclose(result.refolded().values(), data, rtol=1e-6)


def test_pairs_in_several_dimensions_and_on_discrete_axes():
    rng = np.random.default_rng(4)
    true = [IntCategory([11, 13], name="id"), Integer(0, 3, name="n")]
    measured = [IntCategory([11, 13], name="reco_id"), Integer(-1, 3, name="reco_n")]
    columns = [rng.choice(values, 900) for values in ([11, 13, 15], np.arange(-2, 5)) * 2]
    pairs = Response.from_pairs(columns[:2], columns[2:], true=true, measured=measured)
    filled = Response.from_migration(hist.Hist(*true, *measured).fill(*columns), true=["id", "n"])
    assert_allclose(pairs.probabilities, filled.probabilities)
    assert_allclose(pairs.purity.values(), filled.purity.values())


def test_negative_weights_never_make_a_negative_probability():
    axis = Regular(2, 0, 2)
    with pytest.warns(AnalysisWarning, match="1 cells of the response sum below zero, to -2"):
        response = Response.from_pairs(
            [0, 0, 0, 0, 1], [0, 0, 0, 1, 1], true=axis, measured=axis, weights=[1, 1, -1, -2, 3]
        )
    assert response.negative_cells == 1
    assert_array_equal(response.probabilities, np.eye(2))


def test_values_on_bin_edges_go_where_filling_puts_them():
    axis = Regular(100, 0, 200)
    for value in (56.0, 58.0):
        response = Response.from_pairs([value], [value], true=axis, measured=axis)
        data = hist.Hist(axis).fill([value])
        with pytest.warns(AnalysisWarning, match="never sees"):
            result = unfold(data, response)
        assert_array_equal(result.hist.values(), data.values())
        assert_array_equal(result.posterior(hist.loc(value)).values(), data.values())


@pytest.mark.parametrize("angle", [np.pi, -np.pi, np.float32(np.pi), 7.0, -1e-17, 2 * np.pi])
@pytest.mark.parametrize("start", [0, -np.pi])
def test_angles_are_wrapped(angle, start):
    axis = Regular(8, start, start + 2 * np.pi, circular=True)
    response = Response.from_pairs([angle], [angle], true=axis, measured=axis)
    (centre,) = axis.centers[response.efficiency.values() == 1]
    assert np.cos(centre - angle) > np.cos(np.pi / 8) - 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probabilities": np.full((4, 8), 0.1)}, "shape"),
        ({"probabilities": np.full((8, 4), 0.2)}, "above 1"),
        ({"probabilities": np.full((8, 4), -0.1)}, "negative"),
        ({"purity": np.full(8, 1.5)}, "purity"),
        ({"circular": Regular(4, 0, 1)}, "circular"),
        ({"circular": hist.axis.Variable([0, 1, 3], circular=True)}, "equal bins"),
        ({"true": [0, 1, 2]}, "axis"),
        ({"true": [TRUE, TRUE]}, "different names"),
    ],
)
def test_bad_probabilities(options, message):
    good = {"probabilities": np.full((8, 4), 0.1), "true": TRUE, "measured": MEASURED}
    with pytest.raises(InputError, match=message):
        Response(**good | options)


def test_bad_simulations():
    migration = hist.Hist(MEASURED, TRUE).fill([1, 1], [1, 1])
    for true in ("truth", 2, [0, 1], [], TRUE):
        with pytest.raises(InputError, match="must pick"):
            Response.from_migration(migration, true=true)
    with pytest.raises(InputError, match="1 events in bin 1, fewer than the migration's 2"):
        Response.from_migration(migration, true="gen", truth=[9, 1, 9, 9])
    with pytest.raises(InputError, match="do not match"):
        Response.from_migration(migration, true="gen", truth=hist.Hist(MEASURED))
    for values, message in [([[1], [1, 2]], "one of each"), ([[], []], "empty")]:
        with pytest.raises(InputError, match=message):
            Response.from_pairs(*values, true=TRUE, measured=MEASURED)


def test_sizes_past_the_limit_are_refused_before_memory_is_taken():
    long, one = Regular(20_000, 0, 1, name="x"), Regular(1, 0, 1, name="x")
    response = Response(np.ones((1, 20_000)), true=long, measured=one)
    tracemalloc.start()
    try:
        for attempt in (
            lambda: Response.from_pairs([0.5], [0.5], true=long, measured=long),
            lambda: Response(np.broadcast_to(0.0, (20_000, 20_000)), true=long, measured=long),
            lambda: unfold(hist.Hist(one, Regular(20_000, 0, 1, name="y")), response),
            lambda: unfold([5], response, errors=True),
        ):
            with pytest.raises(InputError, match="the limit is"):
                attempt()
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


def test_a_large_banded_response_runs_in_modest_memory():
    axis = Regular(2000, 0, 1)
    matrix = sum(np.eye(2000, k=k) for k in range(-5, 6)) / 11
    truth = 100 + np.arange(2000.0)
    tracemalloc.start()
    try:
        result = unfold(matrix @ truth, Response(matrix, true=axis, measured=axis))
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
    assert_allclose(result.hist.values()[200:-200], truth[200:-200], rtol=1e-4)
