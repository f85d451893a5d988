"""How true bins turn into measured ones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from d0recoil._typing import Floats
from d0recoil.errors import InputError, warn
from d0recoil.unfolding._counts import Counts, count_migration, count_pairs, split_axes
from d0recoil.unfolding._histograms import (
    Axes,
    Histogram,
    as_axes,
    as_histogram,
    check_size,
    filled,
    name_of,
    shape_of,
    size_of,
)
from d0recoil.unfolding.folding import Folding


class Response:
    """P(measured bin | true bin), with misses and fakes.

    Parameters
    ----------
    probabilities
        Shape ``(*measured, *true)``, without flow bins. A true bin's sum is its efficiency.
        With `circular`, a leading dimension s gives the probability that the circular index is
        also raised by s, modulo its number of bins.
    true, measured
        A hist axis, or a list of them. Data are matched to the measured axes by name.
    circular
        A circular axis with equal bins, shared by truth and data, along which the response is
        the same everywhere.
    purity
        Shape ``(*measured)``: the fraction of each measured bin that is not fake. Default 1.

    Attributes
    ----------
    true, measured, circular
        The axes.
    folding
        The same response as an operator on arrays.
    negative_cells
        How many cells of the simulation summed below zero and were set to zero.
    """

    def __init__(
        self,
        probabilities: ArrayLike,
        *,
        true: Any,
        measured: Any,
        circular: Any = None,
        purity: ArrayLike | None = None,
    ) -> None:
        self.true: Axes = as_axes(true)
        self.measured: Axes = as_axes(measured)
        self.circular = None if circular is None else _checked_circle(circular)
        self._ring = ring = () if circular is None else (self.circular,)
        for axes in (ring + self.true, ring + self.measured):
            names = [name_of(axis) for axis in axes if name_of(axis)]
            if len(set(names)) < len(names):
                raise InputError(f"The axes {names} must have different names.")
        axes = ring + self.measured + self.true
        check_size(size_of(axes), "The response")
        if np.shape(probabilities) != shape_of(axes):
            raise InputError(
                f"The probabilities have the shape {np.shape(probabilities)}, where the axes need "
                f"{shape_of(axes)}: any shifts first, then measured bins, then true bins."
            )
        sizes = size_of(ring), size_of(self.measured), size_of(self.true)
        self.folding = Folding(np.reshape(probabilities, sizes))
        if (largest := self.folding.efficiency.max()) > 1 + 1e-6:
            raise InputError(
                f"The probabilities of true bin {self.folding.efficiency.argmax()} sum to "
                f"{largest:.7g}, above 1. Rows are measured bins and columns true ones; for "
                "numbers of events, use Response.from_migration."
            )
        shape = shape_of(self.measured)
        fractions = np.ones(shape) if purity is None else np.array(purity, dtype=np.float64)
        if fractions.shape != shape or not ((fractions >= 0) & (fractions <= 1)).all():
            raise InputError(f"The purity must have the shape {shape} and lie between 0 and 1.")
        self._purity: Floats = fractions.ravel()
        self._counts: Counts | None = None
        self.negative_cells = 0

    @classmethod
    def from_migration(
        cls,
        migration: Any,
        *,
        true: str | int | Sequence[str | int],
        truth: Any = None,
        observed: Any = None,
    ) -> Self:
        """The response of a histogram of simulated events, measured against true.

        Parameters
        ----------
        migration
            Any UHI histogram. Events in the flow bins of a measured axis are misses, and those
            in the flow bins of a true axis are fakes.
        true
            The names or positions of its true axes. The others are the measured ones.
        truth
            All simulated events on the true axes, seen or not. The excess over the migration's
            ordinary bins is then the misses.
        observed
            All simulated events on the measured axes. Their excess is then the fakes.

        Returns
        -------
        Response
            The response matrix, with its efficiency and purity.
        """
        migration = as_histogram(migration, "migration")
        rows, columns = split_axes(migration, true)
        return cls._of_counts(
            count_migration(migration, rows, columns, truth, observed),
            true=tuple(migration.axes[i] for i in columns),
            measured=tuple(migration.axes[i] for i in rows),
        )

    @classmethod
    def from_pairs(
        cls,
        true_values: Any,
        measured_values: Any,
        *,
        true: Any,
        measured: Any,
        weights: ArrayLike | None = None,
    ) -> Self:
        """The response of simulated events, each with a true and a measured value.

        Parameters
        ----------
        true_values, measured_values
            An array, or a list with one for each axis. A measured value that is NaN, masked or
            off its axis makes the event a miss; such a true value makes it a fake.
        true, measured
            A hist axis, or a list of them.
        weights
            One for each event; negative ones are allowed.

        Returns
        -------
        Response
            The response matrix, with its efficiency and purity.
        """
        true, measured = as_axes(true), as_axes(measured)
        counts = count_pairs(true_values, measured_values, true, measured, weights)
        return cls._of_counts(counts, true=true, measured=measured)

    @classmethod
    def _of_counts(cls, counts: Counts, *, true: Axes, measured: Axes) -> Self:
        sums = counts.sums
        negative = sums < 0
        deficit = sums[negative].sum()
        sums[negative] = 0
        paired = sums[:-1, :-1]
        if not paired.any():
            raise InputError(
                "The response is empty: no simulated event lies within both the true and the "
                "measured axes. Check their ranges and units."
            )
        generated, seen = sums[:, :-1].sum(axis=0), sums[:-1].sum(axis=1)
        probabilities = paired / np.where(generated > 0, generated, 1)
        purity = 1 - sums[:-1, -1] / np.where(seen > 0, seen, 1)
        response = cls(
            probabilities.reshape(shape_of(measured + true)),
            true=true,
            measured=measured,
            purity=purity.reshape(shape_of(measured)),
        )
        response._counts, response.negative_cells = counts, int(negative.sum())
        if response.negative_cells:
            warn(
                f"{response.negative_cells} cells of the response sum below zero, to {deficit:g} "
                "in all, and were set to zero. Wider bins or more events avoid this."
            )
        return response

    @property
    def probabilities(self) -> Floats:
        """P(measured bin | true bin), read-only, in the shape that the constructor takes."""
        return self.folding.kernel.reshape(shape_of(self._ring + self.measured + self.true))

    @property
    def efficiency(self) -> Histogram:
        """On the true axes: the probability that an event is seen."""
        return filled(self.true, self.folding.efficiency.reshape(shape_of(self.true)))

    @property
    def purity(self) -> Histogram:
        """On the measured axes: the fraction of events that are not fakes."""
        return filled(self.measured, self._purity.reshape(shape_of(self.measured)))

    def __repr__(self) -> str:
        circle = "" if self.circular is None else f", circular={self.circular!r}"
        return f"Response(true={self.true!r}, measured={self.measured!r}{circle})"


def _checked_circle(circular: Any) -> Any:
    axis, *others = as_axes(circular)
    if others or not axis.traits.circular or not np.allclose(axis.widths / axis.widths[0], 1):
        raise InputError(
            "circular must be one axis with equal bins, such as "
            "hist.axis.Regular(64, 0, 2 * np.pi, circular=True)."
        )
    return axis
