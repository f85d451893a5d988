import hist
import numpy as np
import pytest
from hist.axis import Regular
from numpy.testing import assert_allclose

from d0recoil.errors import InputError
from d0recoil.unfolding import Response, unfold

X, TRUE_X, SPECTATOR = (Regular(n, 0, 1, name=s) for n, s in [(4, "x"), (3, "gen"), (2, "s")])


def weighted(axes, values, variances, flow=False):
    histogram = hist.Hist(*axes, storage=hist.storage.Weight())
    histogram.view(flow=flow).value, histogram.view(flow=flow).variance = values, variances
    return histogram


def numerical_covariance(function, values, variances):
    shifts = []
    for index in zip(*np.nonzero(variances), strict=True):
        step = np.zeros(values.shape)
        step[index] = 1e-4
        slope = (function(values + step) - function(values - step)).ravel() / 2e-4
        shifts.append(slope * np.sqrt(variances[index]))
    return np.transpose(shifts) @ shifts


def circular_case(rng):
    circle = Regular(5, 0, 1, circular=True, name="angle")
    kernel, purity = rng.random((5, 4, 3)) ** 4 / 20, rng.uniform(0.5, 1, 4)
    response = Response(kernel, true=TRUE_X, measured=X, circular=circle, purity=purity)
    return response, (X, SPECTATOR, circle)


def banded_case(rng):
    axis = Regular(50, 0, 1)
    matrix = rng.uniform(0.1, 0.5, (50, 50)) * (np.eye(50) + np.eye(50, k=1))
    return Response(matrix, true=axis, measured=axis), (axis,)


@pytest.mark.parametrize("case", [circular_case, banded_case])
@pytest.mark.parametrize("iterations", [1, 6])
def test_data_covariance_equals_numerical_derivatives(case, iterations):
    rng = np.random.default_rng(1)
    response, axes = case(rng)
    values, variances = rng.uniform(5, 50, (2, *map(len, axes)))
    values.flat[3] = variances.flat[3] = 0
    prior = rng.uniform(0.1, 1, len(response.true[0]))

    def run(values, errors=False):
        data = weighted(axes, values, variances)
        return unfold(data, response, prior=prior, iterations=iterations, errors=errors)

    expected = numerical_covariance(lambda v: run(v).hist.values(), values, variances)
    assert_allclose(run(values).covariance(), expected, rtol=1e-5, atol=1e-6)
    assert_allclose(run(values, True).hist.variances().ravel(), expected.diagonal(), rtol=1e-6)


def test_response_covariance_equals_numerical_derivatives():
    rng = np.random.default_rng(2)
    values, variances = rng.uniform(5, 50, (2, 6, 5))  # the flow bins hold misses and fakes
    values[1, 3] = variances[1, 3] = 0
    data = weighted((SPECTATOR, X), *rng.uniform(50, 500, (2, 2, 4)))

    def run(values):
        migration = weighted((X, TRUE_X), values, variances, flow=True)
        return unfold(data, Response.from_migration(migration, true="gen"), iterations=5)

    expected = numerical_covariance(lambda v: run(v).hist.values(), values, variances)
    assert_allclose(run(values).response_covariance(), expected, rtol=1e-5)


def test_errors_match_the_spread_of_repeated_experiments():
    rng = np.random.default_rng(3)
    matrix = np.array([[6, 2, 0], [2, 5, 1], [1, 2, 3], [0, 0, 4]]) / 10
    response, mean = Response(matrix, true=TRUE_X, measured=X), matrix @ [3000, 2000, 1000]
    toys = rng.poisson(mean, (4000, 4))
    result = unfold(weighted((Regular(4000, 0, 1, name="toy"), X), toys, toys), response)
    predicted = unfold(weighted((X,), mean, mean), response).covariance()
    pulls = np.linalg.solve(np.linalg.cholesky(predicted), result.hist.values().T)
    assert_allclose(np.cov(pulls), np.eye(3), atol=4 * np.sqrt(2 / 4000))


def test_exact_probabilities_have_no_response_covariance():
    result = unfold([1, 2, 3, 4], Response(np.full((4, 3), 0.2), true=TRUE_X, measured=X))
    with pytest.raises(InputError, match="no known statistical error"):
        result.response_covariance()
