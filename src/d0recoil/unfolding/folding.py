"""The response as an operator on arrays, and one step of Bayes' theorem.

Arrays have the shape (n_shift, n_bins, n_spectator). A response that only shifts the circular
index is diagonal in that index's harmonics, which leaves one banded matrix product for each.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from d0recoil._typing import Booleans, Floats, Integers
from d0recoil.errors import InputError
from d0recoil.unfolding import _loops
from d0recoil.unfolding._harmonics import Convolution, band_limits

MAX_SHIFTS = 2048
# Spectators are worked on in groups of about this many cells, which bounds the temporaries.
_GROUP_CELLS = 1_000_000


class Folding:
    """A response that acts alike on every spectator bin and at every place on a circle.

    Parameters
    ----------
    kernel
        Shape (n_shift, n_measured, n_true): the probability that an event in a true bin is seen
        in a measured bin with its circular index raised by s, modulo n_shift. Without a circular
        axis, n_shift is 1.

    Attributes
    ----------
    kernel
        A read-only copy.
    efficiency
        Shape (n_true,): the probability that an event is seen at all.
    """

    def __init__(self, kernel: ArrayLike) -> None:
        self.kernel: Floats = np.array(kernel, dtype=np.float64, order="C")
        if self.kernel.ndim != 3 or self.kernel.size == 0 or len(self.kernel) > MAX_SHIFTS:
            raise InputError(
                f"A kernel has the shape (shifts, measured bins, true bins), none of them 0 and "
                f"at most {MAX_SHIFTS} shifts, but this one has {self.kernel.shape}."
            )
        self.efficiency: Floats = self.kernel.sum(axis=(0, 1))
        if not (self.kernel.min() >= 0 and np.isfinite(self.efficiency).all()):
            raise InputError("The response's probabilities must be finite and not negative.")
        self.kernel.flags.writeable = self.efficiency.flags.writeable = False
        self._band = np.ascontiguousarray(band_limits(self.kernel).swapaxes(0, 1))
        self._forward = Convolution.of(self.kernel)
        self._backward = self._forward.transposed()

    def fold(self, true: ArrayLike) -> Floats:
        """measured[j, m, u] = Σ kernel[s, m, t] true[j - s, t, u], over s and t.

        Cells below the round-off, 4e-15 of the total around their circle, are exactly 0.
        """
        return self._apply(self._forward, true)

    def pull_back(self, measured: ArrayLike) -> Floats:
        """The transpose of `fold`: true[j, t, u] = Σ kernel[s, m, t] measured[j + s, m, u]."""
        return self._apply(self._backward, measured)

    def on_half_rings(self) -> tuple[Convolution, Convolution]:
        """`fold` and `pull_back` for the first halves of mirror-symmetric rings, unchecked."""
        if not self._forward.symmetric:
            raise InputError("Only a kernel that is even in the shift keeps rings symmetric.")
        return self._forward, self._backward

    def _apply(self, convolution: Convolution, values: ArrayLike) -> Floats:
        n_out, n_in = convolution.shape
        source = self._inspect(values, n_in, "array", signed=True)
        rows = self._rows(source.mirrored)
        result = np.zeros((len(self.kernel), n_out, len(source.filled)))
        for columns in self._groups(source.filled, rows):
            _loops.scatter(convolution(_take(source.cells, columns, rows)), columns, result)
        return result

    def _inspect(self, values: ArrayLike, n_bins: int, what: str, *, signed: bool) -> _Input:
        cells = np.ascontiguousarray(values, dtype=np.float64)
        if cells.ndim != 3 or cells.shape[:2] != (len(self.kernel), n_bins):
            raise InputError(
                f"The {what} must have the shape ({len(self.kernel)}, {n_bins}, spectator bins) "
                f"to match the response, but has {cells.shape}."
            )
        totals, negative, mirrored = _loops.survey(_read_only(cells))
        if not np.isfinite(totals).all():
            raise InputError(f"The {what} holds NaN or infinity. Every cell must be finite.")
        if negative and not signed:
            raise InputError(f"The {what} has cells below zero. Merge bins or set them to zero.")
        return _Input(cells, totals > 0, mirrored)

    def _rows(self, mirrored: bool) -> int:
        """How much of each ring to compute: half, if the result will be mirror symmetric."""
        return len(self.kernel) // 2 if mirrored and self._forward.symmetric else len(self.kernel)

    def _groups(self, wanted: Booleans, rows: int) -> Iterator[Integers]:
        columns = np.flatnonzero(wanted)
        width = 8 * max(2, _GROUP_CELLS // (8 * rows * max(self.kernel.shape[1:])))
        for start in range(0, len(columns), width):
            yield columns[start : start + width]


class Step(NamedTuple):
    """One D'Agostini iteration. Σ efficiency × unfolded + unexplained = Σ data."""

    unfolded: Floats
    """The estimate of the true cells, corrected for efficiency."""
    folded: Floats
    """The prior after the response, in the prior's own normalisation."""
    unexplained: float
    """The data in cells that the prior cannot reach through the response."""


def bayes_step(folding: Folding, data: ArrayLike, prior: ArrayLike) -> Step:
    """unfolded = prior × pull_back(data / fold(prior)) / efficiency.

    Parameters
    ----------
    folding
        The response. True bins that it never sees come out as 0.
    data, prior
        Shapes (n_shift, n_measured, n_spectator) and (n_shift, n_true, n_spectator), finite and
        not negative. The prior's normalisation in each spectator bin does not matter.

    Notes
    -----
    Data in cells where the folded prior is too faint for the transform are shared out term by
    term, so events are conserved whatever the prior's range. The step is about twice as fast
    if the kernel is even in the shift, and data and prior are equal at j and n_shift - 1 - j.
    """
    seen, belief, rows = _inspect_pair(folding, data, prior)
    unfolded, folded = np.zeros(belief.cells.shape), np.zeros(seen.cells.shape)
    unexplained = float(seen.cells[:, :, seen.filled & ~belief.filled].sum())
    for columns in folding._groups(belief.filled & ~seen.filled, rows):
        _loops.scatter(folding._forward(_take(belief.cells, columns, rows)), columns, folded)
    for columns in folding._groups(belief.filled & seen.filled, rows):
        assumed = _take(belief.cells, columns, rows)
        step = _step(folding, _take(seen.cells, columns, rows), assumed, folding._forward(assumed))
        _loops.scatter(step.unfolded, columns, unfolded)
        _loops.scatter(step.folded, columns, folded)
        unexplained += step.unexplained
    return Step(unfolded, folded, unexplained)


class Steps(NamedTuple):
    """The last of several D'Agostini iterations, and for each the figures of an `Iteration`."""

    unfolded: Floats
    unexplained: float
    totals: Floats
    changes: Floats
    deviances: Floats


def bayes_steps(
    folding: Folding, data: ArrayLike, prior: ArrayLike, iterations: int, *, figures: bool = True
) -> Steps:
    """Repeat `bayes_step`, each result being the next prior.

    Faster than a loop over it, since each group of spectator bins is copied in and out only once.
    Without ``figures``, those of each iteration stay 0, which saves the last folding.
    """
    seen, belief, rows = _inspect_pair(folding, data, prior)
    unfolded, unexplained = np.zeros(belief.cells.shape), 0.0
    totals, moved, deviances = np.zeros((3, iterations))
    for columns in folding._groups(seen.filled, rows):
        observed, estimate = _take(seen.cells, columns, rows), _take(belief.cells, columns, rows)
        occupied = np.flatnonzero(observed) if figures else None
        expected = folding._forward(estimate)
        for i in range(iterations):
            step = _step(folding, observed, estimate, expected)
            if figures or i + 1 < iterations:
                expected = folding._forward(step.unfolded)
            if occupied is not None:
                total, change = _loops.compare(estimate, step.unfolded)
                totals[i] += total
                moved[i] += change
                deviances[i] += _deviance(observed.take(occupied), expected.take(occupied))
            estimate = step.unfolded
        _loops.scatter(estimate, columns, unfolded)
        unexplained += step.unexplained
    copies = len(folding.kernel) // rows
    changes = moved / np.where(totals > 0, totals, 1)
    return Steps(unfolded, unexplained, copies * totals, changes, copies * deviances)


def _step(folding: Folding, observed: Floats, prior: Floats, expected: Floats) -> Step:
    """One step on a group of spectator bins, given the folded prior. Rings may be halves."""
    ratio = np.empty_like(observed)
    left_out = _loops.divide(observed, expected, ratio)
    shared = folding._backward(ratio)
    shared *= prior
    unexplained = 0.0
    if left_out:
        unexplained = _loops.share_directly(
            folding.kernel, folding._band, observed, ratio, prior, expected, shared
        )
    shared /= np.where(folding.efficiency > 0, folding.efficiency, 1.0)[:, np.newaxis]
    return Step(shared, expected, unexplained * (len(folding.kernel) // len(observed)))


def _deviance(observed: Floats, expected: Floats) -> float:
    observed, expected = observed[expected > 0], expected[expected > 0]
    return float(2 * observed @ (np.log(observed) - np.log(expected)))


def _inspect_pair(
    folding: Folding, data: ArrayLike, prior: ArrayLike
) -> tuple[_Input, _Input, int]:
    _, n_measured, n_true = folding.kernel.shape
    seen = folding._inspect(data, n_measured, "data", signed=False)
    belief = folding._inspect(prior, n_true, "prior", signed=False)
    if len(seen.filled) != len(belief.filled):
        raise InputError(
            f"The data have {len(seen.filled)} spectator bins and the prior {len(belief.filled)}."
        )
    return seen, belief, folding._rows(seen.mirrored and belief.mirrored)


class _Input(NamedTuple):
    cells: Floats
    filled: Booleans  # for each spectator bin
    mirrored: bool


def _take(cells: Floats, columns: Integers, rows: int) -> Floats:
    part = np.empty((rows, cells.shape[1], len(columns)))
    _loops.gather(_read_only(cells), columns, part)
    return part


def _read_only(cells: Floats) -> Floats:
    """A view that spares numba a second compilation for callers' read-only arrays."""
    view = cells.view()
    view.flags.writeable = False
    return view
