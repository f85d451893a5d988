"""A least-squares fit of tables that add and multiply, all at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from d0recoil._typing import Booleans, Floats, Integers
from d0recoil.detector import Table
from d0recoil.errors import InputError

MIN_ENTRIES = 200
_MAX_STEPS = 50
_TOLERANCE = 1e-6
_NO_SCATTER = 1e-5  # below this, the errors are those of the fit's own convergence


class Term(NamedTuple):
    """A table to fit: the variable for each entry, and the points that straight lines join.

    With ``times``, its value is multiplied by that for each entry. ``averaged`` picks the entries
    over which its average is fixed, if not all.
    """

    x: Floats
    points: Sequence[float]
    times: Floats | None = None
    averaged: Booleans | None = None


class Fitted(NamedTuple):
    tables: dict[str, Table]
    errors: dict[str, Floats]
    mean: float
    mean_error: float


def rms_and_skewness(errors: Floats, weight: Floats) -> tuple[float, float]:
    """Of errors about a fitted mean."""
    variance = float(np.average(errors**2, weights=weight))
    if variance < _NO_SCATTER**2:
        return 0.0, 0.0
    return variance**0.5, float(np.average(errors**3, weights=weight)) / variance**1.5


def _basis(x: Floats, points: Floats) -> sparse.csr_array:
    """The share of each point in the table's value at each x."""
    position = np.interp(x, points, np.arange(len(points), dtype=float))
    lower = position.astype(np.int32)
    columns = np.column_stack([lower, np.minimum(lower + 1, len(points) - 1)]).ravel()
    shares = np.column_stack([1 - (position - lower), position - lower]).ravel()
    starts = np.arange(0, len(shares) + 1, 2)
    return sparse.csr_array((shares, columns, starts), shape=(len(x), len(points)))


def _supported(term: Term) -> tuple[Floats, sparse.csr_array]:
    """Drop the points that too few entries lie near, the thinnest first."""
    points = np.array(term.points, dtype=float)
    while True:
        basis = _basis(term.x, points)
        support = basis.power(2).sum(axis=0)
        # An eigenvalue, since points that always appear in one mixture cannot be told apart.
        weakest = np.linalg.eigvalsh((basis.T @ basis).toarray())[0]
        if len(points) == 1 or weakest >= MIN_ENTRIES / 4:
            return points, basis
        points = np.delete(points, np.argmin(support))


def fit_tables(
    factors: Sequence[Mapping[str, Term]], y: Floats, weight: Floats, event: Integers, what: str
) -> Fitted:
    """Fit y = Π over factors of (Σ over that factor's tables).

    The first table sets the size. Over the entries, the first table of each later factor averages
    1, and any further table of a factor averages 0. The errors allow for weights, and for the
    correlation of entries that come from one event.
    """
    if len(y) < MIN_ENTRIES or weight.sum() <= 0:
        raise InputError(
            f"Only {len(y)} {what} can be used, with a total weight of {weight.sum():g}, and the "
            f"fit needs {MIN_ENTRIES}. Give more events, or check the selection."
        )
    weight = weight / weight.sum()
    mean = float(weight @ y)
    terms = {name: _supported(term) for factor in factors for name, term in factor.items()}
    ends = np.cumsum([len(points) for points, _ in terms.values()])
    spans = {
        name: slice(end - len(terms[name][0]), end) for name, end in zip(terms, ends, strict=True)
    }
    values, averages = np.zeros(ends[-1]), np.zeros((len(terms), ends[-1]))
    for index, factor in enumerate(factors):
        values[spans[next(iter(factor))]] = 1.0 if index else mean
    given = {name: term for factor in factors for name, term in factor.items()}
    for row, (name, term) in zip(averages, given.items(), strict=True):
        points, basis = terms[name]
        row[spans[name]] = (weight if term.averaged is None else weight * term.averaged) @ basis
        if term.times is not None:
            terms[name] = points, sparse.diags_array(term.times) @ basis
    # The steps stay in the space that leaves those averages as they are.
    free = (
        np.linalg.svd(averages[1:])[2][len(terms) - 1 :].T if len(terms) > 1 else np.eye(ends[-1])
    )

    for _ in range(_MAX_STEPS):
        parts = {name: basis @ values[spans[name]] for name, (_, basis) in terms.items()}
        sums = np.array([sum(parts[name] for name in factor) for factor in factors])
        blocks = []
        for index, factor in enumerate(factors):
            others = np.delete(sums, index, axis=0).prod(axis=0)
            blocks += [sparse.diags_array(others) @ terms[name][1] for name in factor]
        jacobian = sparse.hstack(blocks, format="csr")
        residual = weight * (y - np.prod(sums, axis=0))
        curvature = (jacobian.T @ (sparse.diags_array(weight) @ jacobian)).toarray()
        inverse = free @ np.linalg.pinv(free.T @ curvature @ free, hermitian=True) @ free.T
        step = inverse @ (residual @ jacobian)
        values += step
        if np.abs(step).max() < _TOLERANCE:
            break
    else:
        raise InputError(f"The fit to the {what} does not converge. Use fewer points.")

    by_event = sparse.csr_array((residual, (event, np.arange(len(y))))) @ jacobian
    errors = np.sqrt(np.abs(np.diag(inverse @ (by_event.T @ by_event).toarray() @ inverse)))
    tables = {
        name: Table(points=tuple(points), values=tuple(values[spans[name]]))
        for name, (points, _) in terms.items()
    }
    mean_error = float(np.linalg.norm(np.bincount(event, weight * (y - mean))))
    return Fitted(tables, {name: errors[span] for name, span in spans.items()}, mean, mean_error)
