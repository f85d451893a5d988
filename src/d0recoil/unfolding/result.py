"""The outcome of an unfolding."""

from __future__ import annotations

import operator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from d0recoil._typing import Floats
from d0recoil.errors import InputError
from d0recoil.unfolding import _propagation
from d0recoil.unfolding._histograms import Histogram, filled, name_of
from d0recoil.unfolding._problem import Problem


@dataclass(frozen=True)
class Iteration:
    """The estimate after one iteration, in a few numbers.

    Attributes
    ----------
    number
        Counted from 1.
    total
        The estimated number of true events.
    change
        The fraction of the estimate that this iteration moved: ½ Σ abs(n - n_before) / Σ n,
        with n_before scaled to the same total in each spectator bin.
    deviance
        2 Σ d ln(d / f), between the explained data d and the folded estimate f. It is a χ² for
        large unweighted counts, and never rises from one iteration to the next.
    """

    number: int
    total: float
    change: float
    deviance: float


@dataclass(frozen=True, eq=False)
class Unfolded:
    """An estimate of the true distribution, and an account of every event of the data.

    The data's sum with flow bins is Σ efficiency × hist + unexplained + fakes + flow + negative.

    Attributes
    ----------
    hist
        The data's axes, with the true ones in place of the measured. Its variances are those
        from the data's statistics if errors were asked for, and otherwise None.
    unexplained
        Events in cells that the prior cannot reach through the response.
    fakes
        Events put down to fakes.
    flow
        Events in the data's flow bins, which are left out.
    negative, negative_cells
        The sum and the number of the data's cells below zero, which are taken as empty.
    history
        One record for each iteration.
    """

    hist: Histogram
    unexplained: float
    fakes: float
    flow: float
    negative: float
    negative_cells: int
    history: tuple[Iteration, ...] = field(repr=False)
    _problem: Problem = field(repr=False)

    def after(self, iterations: int) -> Histogram:
        """The estimate after fewer iterations, recomputed, without errors.

        Parameters
        ----------
        iterations
            From 1 to the number that were done.

        Returns
        -------
        hist.Hist
            The estimate, on the axes of ``hist``.
        """
        if not 1 <= iterations <= len(self.history):
            raise InputError(
                f"Choose an iteration from 1 to {len(self.history)}, not {iterations}."
            )
        _, step = next(islice(self._problem.steps(), iterations - 1, None))
        return filled(self._problem.true.axes, self._problem.true.from_core(step.unfolded))

    def refolded(self) -> Histogram:
        """The estimate after the response, with the fakes added back, to compare with the data."""
        problem = self._problem
        folded = problem.response.folding.fold(problem.true.to_core(self.hist.values()))
        folded += problem.data - problem.signal()
        return filled(problem.measured.axes, problem.measured.from_core(folded))

    def posterior(self, /, *bins: Any, **named_bins: Any) -> Histogram:
        """P(true bin | measured bin), with which the last iteration shared out that bin.

        Parameters
        ----------
        *bins, **named_bins
            One bin on each of the data's axes, by position or name: an index, or a value as
            ``hist.loc(2.5)`` or ``2.5j``.

        Returns
        -------
        hist.Hist
            On the result's axes without the spectators. It sums to 1, or is empty if no true
            bin can reach the measured one.
        """
        problem = self._problem
        j, m, u = problem.measured.core_index(_indices(problem.measured.axes, bins, named_bins))
        prior, _ = next(islice(problem.steps(slice(u, u + 1)), problem.iterations - 1, None))
        kernel = problem.response.folding.kernel
        joint = kernel[j - np.arange(len(kernel)), m] * prior[:, :, 0]
        true = problem.true.without_spectators()
        return filled(true.axes, true.from_core(joint / (joint.sum() or 1)))

    def covariance(self) -> Floats:
        """The covariance of ``hist.values().ravel()`` from the data's statistics.

        J V Jᵀ, where V holds the data's variances and J, the derivative of the result by the
        data, follows the prior through every iteration (arXiv:1105.1160).
        """
        return _propagation.data_covariance(self._problem)

    def response_covariance(self) -> Floats:
        """The covariance from the finite simulation behind the response; add it to `covariance`."""
        return _propagation.response_covariance(self._problem)


def _indices(axes: tuple[Any, ...], bins: tuple[Any, ...], named: dict[str, Any]) -> list[int]:
    rest = [name_of(axis) for axis in axes[len(bins) :]]
    if len(bins) > len(axes) or sorted(rest) != sorted(named):
        raise InputError(f"Give one bin on each axis of the data: {[name_of(a) for a in axes]}.")
    chosen = [*bins, *(named[name] for name in rest)]
    return [_index(axis, choice) for axis, choice in zip(axes, chosen, strict=True)]


def _index(axis: Any, choice: Any) -> int:
    try:
        if isinstance(choice, complex):
            index = axis.index(int(choice.imag) if axis.traits.discrete else choice.imag)
        elif isinstance(choice, str):
            index = axis.index(choice)
        elif callable(choice):
            index = choice(axis)
        else:
            index = range(len(axis))[operator.index(choice)]
    except (LookupError, TypeError, ValueError):
        index = -1
    if not 0 <= index < len(axis):
        raise InputError(
            f"{choice!r} is not a bin of {axis!r}. Give an index, or a value on the axis as "
            "hist.loc(value)."
        )
    return int(index)
