"""A function of one variable, given by a histogram or by points."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from itertools import pairwise
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from d0recoil._jit import kernel
from d0recoil._settings import Settings
from d0recoil._typing import Floats
from d0recoil.kinematics import column

MAX_BINS = 1000
_ETA_STEP = 0.05
_Numbers = Annotated[tuple[float, ...], Field(min_length=1, max_length=MAX_BINS + 1)]


class Table(Settings):
    """A function of one variable. Beyond either end the nearest value holds.

    Wherever a table is expected, a one-dimensional UHI histogram works too; its flow bins are not
    used.

    Parameters
    ----------
    values
        One for each bin or point.
    edges, points
        Either the edges of bins, or points that straight lines join, in the variable's unit.
    """

    values: _Numbers
    edges: _Numbers | None = None
    points: _Numbers | None = None

    @model_validator(mode="wrap")
    @classmethod
    def _accept_histogram(cls, data: Any, handler: Any) -> Any:
        return handler(as_keys(data, ["edges"], "one axis"))

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if (self.edges is None) == (self.points is None):
            raise ValueError("give either edges or points beside the values")
        wanted = len(self._knots) - (self.edges is not None)
        if len(self.values) != wanted:
            raise ValueError(f"expected {wanted} values, but got {len(self.values)}")
        if any(low >= high for low, high in pairwise(self._knots)):
            raise ValueError("the edges or points must rise strictly")
        return self

    @property
    def _knots(self) -> tuple[float, ...]:
        return self.edges or self.points or ()

    def __call__(self, x: Any) -> Floats:
        """Look up the table.

        Parameters
        ----------
        x
            A number or an array, in the unit of the edges or points.

        Returns
        -------
        numpy.ndarray
            The values, in the shape of ``x``.
        """
        return evaluate(segments(self), column(x).ravel()).reshape(np.shape(x))

    def at_sinh_eta(self, sinh_eta: Floats) -> Floats:
        """The values of a table in η, which stands for abs(η) if it has no negative side."""
        return evaluate(segments(self, in_eta=True), column(sinh_eta))

    def with_values(self, values: Any) -> Table:
        """The same bins or points with other values.

        Parameters
        ----------
        values
            One number for each bin or point.

        Returns
        -------
        Table
            A copy with these values.
        """
        return self.replace(values=np.asarray(values).tolist())


def as_keys(data: Any, axes: list[str], in_words: str) -> Any:
    """A UHI histogram as its ``values`` and the edges of these axes. Anything else stays."""
    if isinstance(data, Mapping) or not hasattr(data, "axes"):
        return data
    if len(data.axes) != len(axes):
        raise ValueError(f"this table has {in_words}, but the histogram has {len(data.axes)}")
    edges = dict(zip(axes, map(_edges, data.axes), strict=True))
    return {**edges, "values": np.asarray(data.values()).tolist()}


def _edges(axis: Any) -> list[float]:
    bins = np.array([tuple(each) for each in axis], dtype=float)
    # The outer values hold without end in any case, so infinite outer edges add nothing.
    return list(np.nan_to_num([*bins[:, 0], bins[-1, 1]], posinf=1e30, neginf=-1e30).tolist())


class Segments(NamedTuple):
    """A table for the compiled loops."""

    rows: Floats  # (start, value there, slope); the first holds below the second's start
    is_even: bool


@lru_cache(maxsize=256)
def segments(table: Table | None, missing: float = 1.0, *, in_eta: bool = False) -> Segments:
    """A table that is None has the value ``missing``. One ``in_eta`` will take sinh η."""
    if table is None:
        return Segments(np.array([[0.0, missing, 0.0]]), False)
    return Segments(_rows(_in_sinh(table) if in_eta else table), in_eta and table._knots[0] >= 0)


def _in_sinh(table: Table) -> Table:
    """The table as a function of sinh η = pz/pT, which saves a logarithm for each event."""
    eta = np.clip(table._knots, -20, 20)
    if table.edges is not None:
        return Table.model_construct(edges=tuple(np.sinh(eta)), values=table.values)
    eta = np.union1d(eta, np.arange(eta[0], eta[-1], _ETA_STEP).round(9))
    return Table.model_construct(points=tuple(np.sinh(eta)), values=tuple(table(eta)))


def _rows(table: Table) -> Floats:
    values = np.array(table.values)
    if table.edges is not None:
        return np.column_stack([table.edges[:-1], values, np.zeros_like(values)])
    points = np.array(table.points)
    slopes = np.append(np.diff(values) / np.diff(points), 0.0)
    return np.vstack([[points[0], values[0], 0.0], np.column_stack([points, values, slopes])])


@kernel
def evaluate(table: Segments, x: Floats) -> Floats:
    # A pass for each segment vectorises, and beats a search for each event up to about 100 of them.
    rows, result, mirror = table.rows, np.empty(len(x)), -1.0 if table.is_even else 1.0
    for first in range(0, len(x), 1024):
        block, out = x[first : first + 1024], result[first : first + 1024]
        for i in range(len(block)):
            out[i] = rows[0, 1]
        for row in range(1, len(rows)):
            start, value, slope = rows[row, 0], rows[row, 1], rows[row, 2]
            for i in range(len(block)):
                at = max(block[i], mirror * block[i])
                out[i] = value + slope * (at - start) if at >= start else out[i]
    return result


@kernel
def multiply(product: Floats, table: Segments, x: Floats) -> None:
    """Multiply by the table's values, in place."""
    if len(table.rows) > 1 or table.rows[0, 1] != 1:
        values = evaluate(table, x)
        for i in range(len(x)):
            product[i] *= values[i]
