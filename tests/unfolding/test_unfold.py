import dataclasses

import boost_histogram as bh
import hist
import numpy as np
import pytest
import uproot
from hist.axis import Regular, StrCategory, Variable
from numpy.testing import assert_allclose

from d0recoil import unfolding
from d0recoil.errors import AnalysisWarning, InputError
from d0recoil.unfolding import Response, unfold

MATRIX = np.array([[61, 21, 1], [21, 51, 11], [6, 16, 31], [1, 6, 41]]) / 100
MEASURED, TRUE = Regular(4, 0, 4, name="x"), Regular(3, 0, 3, name="x")
RESPONSE = Response(MATRIX, true=TRUE, measured=MEASURED)
DATA = [100, 80, 40, 30]
EXPECTED = [126.74660978, 94.56215185, 57.5084459]


def histogram(values, *axes):
    result = hist.Hist(*axes)
    result.view()[...] = values
    return result


def obvious(matrix, data, prior, iterations):
    for _ in range(iterations):
        joint = matrix * prior
        posterior = joint / joint.sum(axis=1, keepdims=True)
        prior = data @ posterior / matrix.sum(axis=0)
    return prior, posterior


def test_public_names():
    assert unfolding.__all__ == ["Iteration", "Response", "Unfolded", "unfold"]


def test_reference_values_and_errors():
    result = unfold(histogram(DATA, MEASURED), RESPONSE, iterations=4, errors=True)
    assert_allclose(result.hist.values(), EXPECTED, rtol=1e-9)
    assert_allclose(result.hist.variances() ** 0.5, [13.79166284, 11.37964721, 10.33978988])
    assert_allclose(result.covariance().diagonal(), result.hist.variances())
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.unexplained = 1


def test_no_errors_are_claimed_unless_asked_for():
    assert unfold(DATA, RESPONSE).hist.variances() is None


def test_history():
    result = unfold(DATA, RESPONSE, iterations=4)
    before = np.ones(3)
    for record in result.history:
        estimate, _ = obvious(MATRIX, DATA, np.ones(3), record.number)
        assert_allclose(result.after(record.number).values(), estimate)
        assert record.total == pytest.approx(estimate.sum())
        moved = abs(estimate / estimate.sum() - before / before.sum()).sum() / 2
        assert record.change == pytest.approx(moved)
        assert record.deviance == pytest.approx(
            2 * np.dot(DATA, np.log(DATA / (MATRIX @ estimate)))
        )
        before = estimate
    assert [record.number for record in result.history] == [1, 2, 3, 4]
    assert_allclose(result.refolded().values(), MATRIX @ estimate)
    with pytest.raises(InputError, match="from 1 to 4"):
        result.after(5)


@pytest.mark.parametrize("scale", [0.25, 1e-305, 1e305])
def test_the_normalisation_of_the_prior_does_not_matter(scale):
    circle = Regular(4, 0, 1, circular=True, name="a")
    response = Response([MATRIX / 4] * 4, true=TRUE, measured=MEASURED, circular=circle)
    data, prior = np.tile(DATA, (4, 1)), np.array([1, 3, 2])
    result = unfold(data, response, prior=scale * prior)
    assert_allclose(result.hist.values()[0], obvious(MATRIX, DATA, prior, 10)[0])


@pytest.mark.parametrize("prior", [[-1, 2, 1], [0, 0, 0], [1, np.nan, 1], [1, 2], "flat"])
def test_bad_priors(prior):
    with pytest.raises(InputError, match="prior"):
        unfold(DATA, RESPONSE, prior=prior)


def test_data_where_the_response_is_empty():
    response = Response(MATRIX * [[1], [1], [1], [0]], true=TRUE, measured=MEASURED)
    with pytest.warns(AnalysisWarning, match="30 events are unexplained"):
        result = unfold(DATA, response, errors=True)
    assert result.unexplained == 30
    assert result.hist.values() @ response.efficiency.values() == pytest.approx(220)
    assert not result.posterior(3).values().any()
    assert np.isfinite(result.covariance()).all()


def test_true_bins_that_are_never_seen():
    with pytest.warns(AnalysisWarning, match="never sees 1 of"):
        result = unfold(DATA, Response(MATRIX * [1, 1, 0], true=TRUE, measured=MEASURED))
    assert result.hist.values()[2] == 0


def test_all_zero_data():
    result = unfold(hist.Hist(MEASURED), RESPONSE, errors=True)
    assert result.hist.values().tolist() == result.hist.variances().tolist() == [0, 0, 0]
    assert dataclasses.astuple(result.history[-1]) == (10, 0, 0, 0)


def test_negative_weights_and_flow_bins_are_counted():
    data = hist.Hist(MEASURED, storage=hist.storage.Weight())
    data.fill([0, 0, 0, 1, 1, 2, -5, 9], weight=[1, 1, -1, 1, -3, 4, 2, 5])
    with pytest.warns(AnalysisWarning) as caught:
        result = unfold(data, RESPONSE)
    assert [str(w.message)[:7] for w in caught] == ["7 event", "1 cells"]
    assert (result.flow, result.negative, result.negative_cells) == (7, -2, 1)
    assert_allclose(result.hist.values(), obvious(MATRIX, [1, 0, 4, 0], np.ones(3), 10)[0])
    seen = result.hist.values() @ MATRIX.sum(axis=0)
    assert seen + result.flow + result.negative == pytest.approx(data.sum(flow=True).value)
    assert data.values()[1] == -2


def test_any_histogram_is_accepted(tmp_path):
    values = np.repeat([0.5, 1.5, 2.5, 3.5], DATA)
    ours = hist.Hist(MEASURED).fill(values)
    with uproot.recreate(tmp_path / "a.root") as file:
        file["h"] = ours
    with uproot.open(tmp_path / "a.root") as file:
        boost = bh.Histogram(bh.axis.Regular(4, 0, 4)).fill(values)
        for data in (file["h"], boost, np.histogram(values, 4, (0, 4)), ours._to_uhi_(), DATA):
            result = unfold(data, RESPONSE, iterations=4, errors=True)
            assert_allclose(result.hist.values(), EXPECTED)
            assert result.hist.variances()[0] == pytest.approx(13.79166284**2)


def test_circular_axis_and_spectators_in_the_order_of_the_data():
    rng = np.random.default_rng(1)
    pt, true_pt = Regular(4, 0, 4, name="pt"), Variable([0, 1, 3, np.inf], name="pt")
    psi, u = Regular(6, 0, 2 * np.pi, circular=True, name="psi"), Regular(2, 0, 2, name="u")
    kind = StrCategory(["e", "mu"], name="kind")
    kernel = rng.random((6, 4, 3)) / 24
    data, prior = rng.poisson(20, (2, 4, 6, 2)), rng.random((2, 3))
    result = unfold(
        histogram(data, kind, pt, psi, u),
        Response(kernel, true=true_pt, measured=pt, circular=psi),
        prior=histogram(prior, u, true_pt),
        iterations=3,
    )
    assert tuple(result.hist.axes) == (kind, true_pt, psi, u)

    matrix = np.zeros((4, 6, 3, 6))
    for shift, start in np.ndindex(6, 6):
        matrix[:, (start + shift) % 6, :, start] = kernel[shift]
    for k, i in np.ndindex(2, 2):
        estimate, posterior = obvious(
            matrix.reshape(24, 18), data[k, :, :, i].ravel(), np.repeat(prior[i], 6), 3
        )
        assert_allclose(result.hist.values()[k, :, :, i].ravel(), estimate)
        found = result.posterior(k, 2, u=i, psi=hist.loc(7.0 + np.pi / 3))
        assert found.axes.name == ("pt", "psi")
        assert_allclose(found.values().ravel(), posterior[2 * 6 + 1])
    assert result.posterior("mu", 2.5j, 1, -1) == found
    for bins in [(0, 0), (0, 4, 0, 0), (0, 2.5, 0, 0), ("tau", 0, 0, 0), (0, -1j, 0, 0)]:
        with pytest.raises(InputError, match="bin"):
            result.posterior(*bins)


@pytest.mark.parametrize("n_true_axes", [1, 2, 3])
def test_several_measured_and_true_axes(n_true_axes):
    rng = np.random.default_rng(2)
    x, y, z = (Regular(n, 0, 1, name=name) for n, name in zip((3, 4, 2), "xyz", strict=True))
    true = [Regular(2 + i, 0, 1, name=f"t{i}") for i in range(n_true_axes)]
    matrix = rng.random((3, 4, *map(len, true))) / 12
    data = rng.poisson(30, (4, 2, 3))
    result = unfold(histogram(data, y, z, x), Response(matrix, true=true, measured=[x, y]))
    order = {1: ("t0", "z"), 2: ("t1", "z", "t0"), 3: ("t0", "t1", "t2", "z")}
    assert result.hist.axes.name == order[n_true_axes]
    found = result.hist[{"z": 1}].project(*(axis.name for axis in true))
    estimate, _ = obvious(matrix.reshape(12, -1), data[:, 1].T.ravel(), 1, 10)
    assert_allclose(found.values().ravel(), estimate)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (hist.Hist(Regular(4, 0, 5, name="x")), {}, "bins of the response and the data"),
        (hist.Hist(Regular(4, 0, 4), Regular(4, 0, 4)), {}, "same name"),
        (hist.Hist(MEASURED, storage=hist.storage.Mean()), {}, "profile"),
        (hist.Hist(MEASURED).fill([1], weight=np.nan), {}, "NaN"),
        (hist.Hist(MEASURED).fill([1], weight=2), {"errors": True}, "variances are unknown"),
        ("data.root", {}, "must be a histogram"),
        (DATA, {"iterations": 0}, "iterations"),
        (DATA, {"iterations": 2.5}, "iterations"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(InputError, match=message):
        unfold(data, RESPONSE, **options)
