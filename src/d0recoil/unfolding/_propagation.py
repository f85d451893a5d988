"""Statistical errors, by differentiating through every iteration (arXiv:1105.1160).

One step is n' = n Aᵀr / ε with r = d / An. Each prior n depends on the data d and the response A
through the steps before it. The chain rule runs backwards from the result, so that one pass gives
the derivatives by both and never holds a (true × measured × true) array.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from d0recoil._typing import Floats, Integers
from d0recoil.errors import InputError
from d0recoil.unfolding._histograms import check_size
from d0recoil.unfolding._problem import Problem

MAX_CELLS = 25_000_000


def _data_shifts(problem: Problem) -> Iterator[tuple[int, Floats]]:
    """For each spectator bin: how far the result moves for 1σ of each measured cell."""
    if problem.variances is None:
        raise InputError(
            "The data's variances are unknown, so no errors can be given. Fill a histogram with "
            "hist.storage.Weight(), or give plain counts as integers."
        )
    if not (np.isfinite(problem.variances) & (problem.variances >= 0)).all():
        raise InputError("The data's variances must be finite and not negative.")
    _check_derivatives(problem)
    matrix = _matrix(problem)
    for u in np.flatnonzero(problem.variances.any(axis=(0, 1))).tolist():
        errors = np.sqrt(problem.variances[:, :, u]) * problem.response._purity
        yield u, _derivatives(problem, matrix, u).by_signal * errors.reshape(-1, 1)


def variances(problem: Problem) -> Floats:
    """The diagonal of `data_covariance`, in the core's shape."""
    result = np.zeros(problem.true.sizes)
    for u, shifts in _data_shifts(problem):
        result[:, :, u] = np.einsum("ma,ma->a", shifts, shifts).reshape(result.shape[:2])
    return result


def data_covariance(problem: Problem) -> Floats:
    places = _places(problem)
    result = np.zeros((places.size, places.size))
    for u, shifts in _data_shifts(problem):
        result[np.ix_(places[:, u], places[:, u])] = shifts.T @ shifts
    return result


def response_covariance(problem: Problem) -> Floats:
    """From the independent fluctuation of each simulated cell: pairs, misses and fakes."""
    counts = problem.response._counts
    if counts is None or counts.variances is None:
        raise InputError(
            "This response has no known statistical error. Build it with from_pairs, or with "
            "from_migration from histograms that keep their variances."
        )
    _check_derivatives(problem)
    places, sums, errors = _places(problem), counts.sums, np.sqrt(counts.variances)
    rows, columns = np.nonzero(sums[:-1, :-1] + errors[:-1, :-1])
    n_sources = len(rows) + sum(problem.response.folding.kernel.shape[1:])
    check_size(n_sources * places.size, "The response's covariance", MAX_CELLS)

    matrix = _matrix(problem)
    per_generated = _divide(1.0, sums[:, :-1].sum(axis=0))[:, np.newaxis]
    per_seen = _divide(1.0, sums[:-1].sum(axis=1))[:, np.newaxis]
    purity = problem.response._purity[:, np.newaxis]
    probabilities = problem.response.folding.kernel[0, rows, columns]
    mean_over_column = scipy.sparse.csr_array(
        (probabilities, (columns, np.arange(len(rows)))), shape=(len(places), len(rows))
    )
    shifts = np.zeros((n_sources, places.size))
    for u in range(places.shape[1]):
        by_signal, by_probability = _derivatives(problem, matrix, u, (rows, columns))
        by_purity = by_signal * problem.data[0, :, u, np.newaxis] * per_seen
        # Any event in a true bin also raises the total by which its column is divided.
        by_miss = -(mean_over_column @ by_probability) * per_generated
        by_pair = by_probability * per_generated[columns] + by_miss[columns]
        by_pair += (by_purity * (1 - purity))[rows]
        shifts[:, places[:, u]] = np.concatenate([by_pair, by_miss, -by_purity * purity])
    sizes = np.concatenate([errors[rows, columns], errors[-1, :-1], errors[:-1, -1]])
    shifts *= sizes[:, np.newaxis]
    return shifts.T @ shifts


class _Derivatives(NamedTuple):
    """Each has a column for every cell of the result."""

    by_signal: Floats
    by_probability: Floats


def _derivatives(
    problem: Problem, matrix: Any, u: int, entries: tuple[Integers, Integers] | None = None
) -> _Derivatives:
    """In one spectator bin: by the fake-free data, and by the given entries of the response."""
    spectator = slice(u, u + 1)
    signal = problem.signal(spectator).reshape(-1, 1)
    history = [
        (prior.reshape(-1, 1), step.unfolded.reshape(-1, 1))
        for prior, step in problem.steps(spectator)
    ]
    n_measured, n_true = matrix.shape
    efficiency = np.tile(problem.response.folding.efficiency, problem.true.sizes[0])
    per_efficiency = _divide(1.0, efficiency)[:, np.newaxis]
    rows, columns = entries or (np.zeros(0, int), np.zeros(0, int))

    by_estimate = np.eye(n_true)
    by_signal, by_efficiency = np.zeros((n_measured, n_true)), np.zeros((n_true, n_true))
    by_probability = np.zeros((len(rows), n_true))
    for number, (prior, unfolded) in reversed(list(enumerate(history))):
        folded = matrix @ prior
        by_estimate *= per_efficiency
        direct = _divide(matrix @ (prior * by_estimate), folded)
        by_signal += direct
        if entries is not None:
            shared = signal[rows] * _divide(prior[columns], folded[rows])
            by_probability += shared * (by_estimate[columns] - direct[rows])
            by_efficiency -= unfolded * by_estimate
        if number:  # the first prior is given, and depends on nothing
            ratio = _divide(signal, folded)
            by_estimate *= matrix.T @ ratio
            by_estimate -= matrix.T @ (ratio * direct)
    return _Derivatives(by_signal, by_probability + by_efficiency[columns])


def _check_derivatives(problem: Problem) -> None:
    n_shift, n_measured, n_true = problem.response.folding.kernel.shape
    longest = max(n_shift * n_measured, n_shift * n_true, problem.iterations)
    check_size(longest * n_shift * n_true, "Error propagation", MAX_CELLS)


def _matrix(problem: Problem) -> Any:
    """The response with its circular shifts written out."""
    kernel = problem.response.folding.kernel
    ring = np.arange(len(kernel))
    blocks = kernel[ring[:, np.newaxis] - ring].swapaxes(1, 2)
    matrix = blocks.reshape(len(kernel) * kernel.shape[1], -1)
    banded = np.count_nonzero(kernel) < 0.05 * kernel.size
    return scipy.sparse.csr_array(matrix) if banded else matrix


def _places(problem: Problem) -> Integers:
    """For each (true cell, spectator bin), its place in the flattened result."""
    true = problem.true
    size = problem.prior.size
    check_size(size**2, "The covariance", MAX_CELLS)
    places = np.arange(size).reshape([len(axis) for axis in true.axes])
    return places.transpose(true.order).reshape(-1, true.sizes[2])


def _divide(top: Floats | float, bottom: Floats) -> Floats:
    """top / bottom, and 0 where the bottom is."""
    return top / np.where(bottom > 0, bottom, np.inf)
