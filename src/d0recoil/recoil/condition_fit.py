"""The fit of the recoil's offset, response and widths to events.

Means and variances are matched, with residuals counted up to five widths, so that the widths are
close to the RMS and a wild event has a bounded pull. Gaussian priors keep the functions smooth,
and hold each category near what all have in common, until its own events say otherwise.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from d0recoil._threads import single_threaded_blas
from d0recoil._typing import Booleans, Floats, Integers
from d0recoil.errors import InputError
from d0recoil.recoil.conditions import Conditions
from d0recoil.recoil.trends import (
    LINEAR,
    PT_SCALE,
    QUANTITIES,
    STEPS,
    Pair,
    Trends,
    evaluate,
    polar,
)

# The priors' widths, for the constant, the function of pT, the slope in a condition (for each
# standard deviation of it), its curvature, and its products with pT. The first row is for what the
# categories share, and the second for how they differ. Offsets are in units of the resolution.
_OFFSET = np.array([[1.0, 0.02, 0.3, 0.15, 0.02], [0.15, 0.02, 0.04, 0.03, 0.01]])
_RESPONSE = np.array([[1.0, 0.3, 0.05, 0.05, 0.05], [0.15, 0.25, 0.01, 0.02, 0.02]])
_WIDTH = np.array([[2.0, 0.5, 0.2, 0.2, 0.15], [0.15, 0.15, 0.03, 0.025, 0.025]])
_DIFFERENCES = (1.0, 0.3, 0.1)  # factors on the second rows, which the events choose among
_USUAL_RESPONSE = 0.8
_TAILS = 0.6  # an event tells this much less of a width than it would in a Gaussian
_ROUNDS, _TOLERANCE = 40, 0.05  # the latter is the χ² of a round's steps


def fit_trends(
    conditions: Conditions,
    boson: Pair,
    recoil: Pair,
    values: Floats,
    weight: Floats,
    *,
    like: Trends | None = None,
    clip: float = 5.0,
) -> Trends:
    """Fit the smooth functions to events, all of whose numbers must be finite.

    Parameters
    ----------
    boson, recoil
        The x and y components, in GeV.
    values
        (column, event), from `Conditions.of_events`.
    weight
        Of each event, of either sign and on any scale.
    like
        An earlier fit to start from, whose ranges and grid are kept. The coefficients of the two
        can then be compared or combined.
    clip
        Residuals count up to this many widths, and less far in a category below 10,000 events.
    """
    if not weight.sum() > 0:
        raise InputError(
            "The recoil's dependence on its conditions needs events of positive weight."
        )
    values = np.ascontiguousarray(values, dtype=float)
    weight = weight * (weight.sum() / np.sum(weight**2))  # so that they sum to the effective events
    size, cells = np.abs(weight), conditions.cells(values)
    (pt, cos, sin), (ux, uy) = polar(boson), recoil
    resolution = max(float(np.median(np.abs(uy * cos - ux * sin))) / 0.6745, 0.01)
    events = np.maximum(np.bincount(cells, weight, conditions.size), 0.0)
    frame = like or Trends(
        conditions, _ranges(values[: len(conditions.conditions)]), events, events
    )
    kinds = frame.basis[1]
    centre = np.zeros((QUANTITIES, conditions.size, len(kinds)))
    centre[2:, :, 0] = np.array([[_USUAL_RESPONSE], [np.log(resolution)], [np.log(resolution)]])
    current = centre.copy() if like is None else like.coefficients.copy()
    priors = (resolution * _OFFSET,) * 2 + (_RESPONSE, _WIDTH, _WIDTH)
    groups, fitted = _Groups(frame, pt, values, cells), np.empty((QUANTITIES, len(pt)))

    # Among few events one large residual weighs too much, above all if its weight is negative.
    limit = np.minimum(clip, clip * (0.2 + 0.2 * np.log10(events + 10)))[cells]

    def residuals() -> tuple[Floats, Floats, Floats, Floats]:
        evaluate(frame.tabulated(current), pt, values, cells, fitted)
        x, y, along, across = ux - fitted[0], uy - fitted[1], fitted[3], fitted[4]
        z_along, z_across = (x * cos + y * sin - fitted[2]) / along, (y * cos - x * sin) / across
        return z_along.clip(-limit, limit), z_across.clip(-limit, limit), along, across

    def step(q: int, score: Floats, curvature: Floats) -> float:
        gradient, hessian = groups.sums(weight * score, size * curvature)
        old = current[q] - centre[q]
        # Jets surely change the response and the widths, but perhaps not how conditions act.
        doubtful = (kinds >= LINEAR) | (q < 2)
        change = _averaged(gradient, hessian, old, priors[q][:, kinds], doubtful) - old
        current[q] += change
        return float(np.einsum("ki,kij,kj->", change, hessian, change))

    with single_threaded_blas():
        for _ in range(_ROUNDS):
            first, second, along, across = residuals()
            moved = step(2, -pt * first / along, (pt / along) ** 2)
            first, second, along, across = residuals()
            for q, z in ((3, first), (4, second)):
                # With 1 + z² for the curvature, no step changes a width by more than a factor e.
                moved += step(q, _TAILS * (z * z - 1), _TAILS * (z * z + 1))
            first, second, curvature = first / along, second / across, 1 / along**2 + 1 / across**2
            moved += step(0, first * cos - second * sin, 0.55 * curvature)
            moved += step(1, first * sin + second * cos, 0.55 * curvature)
            if moved < _TOLERANCE:
                break
    return replace(frame, coefficients=current, events=events)


def _ranges(values: Floats) -> Floats:
    """From the lowest value to the highest, but for a few that lie far from all others."""
    ranges = np.empty((len(values), 4))
    for out, row in zip(ranges, values, strict=True):
        first, median, last = np.quantile(row, [0.002, 0.5, 0.998], method="nearest")
        near = row[(row >= 2 * first - last) & (row <= 2 * last - first)]
        out[:] = near.min(), median, near.max(), near.std() * (near.max() > near.min())
    return ranges


class _Groups:
    """The events gathered at their nearest nodes, so that the algebra does not grow with them."""

    def __init__(self, frame: Trends, pt: Floats, values: Floats, cells: Integers) -> None:
        terms = len(frame.warps)
        stride = 1 if terms == 1 else 2 if terms == 2 else 4
        nodes = [cells, np.rint(STEPS * pt / (pt + PT_SCALE)).astype(int)]
        for term, (low, high, a, b) in enumerate(frame.warps):
            d = (values[term] if len(frame.ranges) else pt).clip(low, high) - low
            nodes.append(stride * np.rint(d / (a * d + b) / stride).astype(int))
        shape = frame.conditions.size, *[STEPS + 1] * (terms + 1)
        codes, self.group = np.unique(np.ravel_multi_index(nodes, shape), return_inverse=True)
        category, row, *columns = np.unravel_index(codes, shape)
        self.design = sum(frame.basis[0][term, row, each] for term, each in enumerate(columns))
        self.starts = np.searchsorted(category, np.arange(shape[0] + 1))

    def sums(self, score: Floats, curvature: Floats) -> tuple[Floats, Floats]:
        """The gradient and the Hessian in each category."""
        score, curvature = (np.bincount(self.group, x).astype(float) for x in (score, curvature))
        parts = [slice(*each) for each in zip(self.starts[:-1], self.starts[1:], strict=True)]
        design = np.asarray(self.design)
        return (
            np.array([score[part] @ design[part] for part in parts]),
            np.array([(design[part].T * curvature[part]) @ design[part] for part in parts]),
        )


def _averaged(
    gradient: Floats, hessian: Floats, old: Floats, prior: Floats, doubtful: Booleans
) -> Floats:
    """One Newton step, averaged over how far the categories differ in the ``doubtful`` terms."""
    target = gradient + np.einsum("kij,kj->ki", hessian, old)
    solutions, evidences = zip(
        *(_solve(target, hessian, prior[0], prior[1] * x**doubtful) for x in _DIFFERENCES),
        strict=True,
    )
    return np.tensordot(special.softmax(evidences), solutions, 1)


def _solve(
    target: Floats, hessian: Floats, shared_prior: Floats, own_prior: Floats
) -> tuple[Floats, float]:
    """Each category as a shared part plus its own, and the log evidence for these priors."""
    own = np.diag(own_prior**-2.0)
    inverse = np.linalg.inv(hessian + own)
    alone = np.einsum("kij,kj->ki", inverse, target)
    curvature = np.diag(shared_prior**-2.0) + (own @ inverse @ hessian).sum(axis=0)
    solution = alone + inverse @ (own @ np.linalg.solve(curvature, own @ alone.sum(axis=0)))
    volume = np.linalg.slogdet(inverse @ own)[1].sum() - np.linalg.slogdet(curvature)[1]
    return solution, float(np.sum(target * solution) + volume) / 2
