"""Iterative Bayesian unfolding of a histogram."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np

from d0recoil._typing import Floats
from d0recoil.errors import InputError, warn
from d0recoil.unfolding import _propagation
from d0recoil.unfolding._histograms import Histogram, as_histogram, filled
from d0recoil.unfolding._layout import read_prior, sides
from d0recoil.unfolding._problem import Problem
from d0recoil.unfolding.folding import bayes_steps
from d0recoil.unfolding.response import Response
from d0recoil.unfolding.result import Iteration, Unfolded


def unfold(
    data: Any,
    response: Response,
    *,
    prior: Any = None,
    iterations: int = 10,
    errors: bool = False,
) -> Unfolded:
    """Estimate the true distribution behind measured data, by iterating Bayes' theorem.

    n'(t) = n(t) / ε(t) × Σ_m P(m | t) purity(m) d(m) / Σ_s P(m | s) n(s)

    Parameters
    ----------
    data
        Any UHI histogram. Axes that the response does not name are spectators, and each of
        their bins is unfolded on its own. Flow bins are left out and cells below zero are taken
        as empty; both are counted, with a warning.
    response
        P(m | t), the efficiency ε and the purity.
    prior
        The first n(t), in any normalisation: a histogram on some or all of the result's axes, or
        an array in the shape of the result or of the true axes. Default: the same in each bin.
    iterations
        The number of D'Agostini iterations. With more, the result depends less on the prior and
        follows the data's fluctuations more.
    errors
        Whether to give the histogram the variances that follow from the data's.

    Returns
    -------
    Unfolded
        The estimate as ``hist``, with the history of the iterations.

    Examples
    --------
    Of 100 and 300 true events, a fifth migrate to the other bin.

    >>> import hist
    >>> from d0recoil.unfolding import Response
    >>> true, seen = (hist.axis.Regular(2, 0, 2, name=name) for name in ("true", "seen"))
    >>> response = Response([[0.8, 0.2], [0.2, 0.8]], true=true, measured=seen)
    >>> data = hist.Hist(seen, data=[140.0, 260.0])
    >>> unfold(data, response, iterations=50).hist.values().round()
    array([100., 300.])
    """
    if not isinstance(response, Response):
        raise InputError(
            f"The response must be a Response, not {type(response).__name__}. For a histogram "
            "of measured against true, use Response.from_migration."
        )
    if not isinstance(iterations, Integral) or iterations < 1:
        raise InputError(f"iterations must be a whole number from 1 up, not {iterations!r}.")
    data = as_histogram(data, "data", response._ring + response.measured)
    measured, true = sides(tuple(data.axes), response)
    cells, squares = measured.to_core(data.values()), data.variances()
    below_zero = cells[cells < 0]
    np.maximum(cells, 0, out=cells)
    known = None if squares is None else measured.to_core(squares)
    problem = Problem(response, measured, true, cells, known, read_prior(prior, true), iterations)

    variances = true.from_core(_propagation.variances(problem)) if errors else None
    steps = bayes_steps(response.folding, problem.signal(), problem.prior, iterations)
    figures = np.stack([steps.totals, steps.changes, steps.deviances], axis=1).tolist()
    flow = _flow_cells(data)
    result = Unfolded(
        hist=filled(true.axes, true.from_core(steps.unfolded), variances),
        unexplained=steps.unexplained,
        fakes=float(cells.sum(axis=(0, 2)) @ (1 - response._purity)),
        flow=float(flow.sum()),
        negative=float(below_zero.sum()),
        negative_cells=len(below_zero),
        history=tuple(Iteration(number, *row) for number, row in enumerate(figures, start=1)),
        _problem=problem,
    )
    if flow.any():
        warn(
            f"{result.flow:g} events in the data's flow bins were left out of the unfolding. "
            "To keep them, widen the axis or give it an infinite edge."
        )
    if result.negative_cells:
        warn(
            f"{result.negative_cells} cells of the data sum below zero, to {result.negative:g} "
            "in all, and were taken as empty. Wider bins avoid this."
        )
    if result.unexplained:
        warn(
            f"{result.unexplained:g} events are unexplained and were left out: they lie in cells "
            "that the prior cannot reach through the response."
        )
    if blind := np.count_nonzero(response.folding.efficiency == 0):
        warn(f"The response never sees {blind} of its true bins, so the result is 0 there.")
    return result


def _flow_cells(data: Histogram) -> Floats:
    """The contents of the flow bins themselves: a difference of two sums would leave round-off."""
    remaining, found = data.values(flow=True), []
    for i, axis in enumerate(data.axes):
        start = int(axis.traits.underflow)
        under, remaining, over = np.split(remaining, [start, start + len(axis)], axis=i)
        found += [under.ravel(), over.ravel()]
    return np.concatenate(found)
