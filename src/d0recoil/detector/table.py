"""A function of one variable, given by a histogram or by points."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from itertools import pairwise
from typing import Annotated, Any, Self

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
    """Values in the bins between ``edges``, or at ``points`` that straight lines join.

    Beyond either end the nearest value holds. Wherever a table is expected, a one-dimensional
    UHI histogram works too; its flow bins are not used.
    """

    values: _Numbers
    edges: _Numbers | None = None
    points: _Numbers | None = None

    @model_validator(mode="wrap")
    @classmethod
    def _accept_histogram(cls, data: Any, handler: Any) -> Any:
        if isinstance(data, Mapping) or not hasattr(data, "axes"):
            return handler(data)
        if len(data.axes) != 1:
            raise ValueError(f"a table has one axis, but this histogram has {len(data.axes)}")
        bins = np.array([tuple(each) for each in data.axes[0]], dtype=float)
        # The outer values hold without end in any case, so infinite outer edges add nothing.
        edges = np.nan_to_num([*bins[:, 0], bins[-1, 1]], posinf=1e30, neginf=-1e30)
        return handler({"edges": edges.tolist(), "values": np.asarray(data.values()).tolist()})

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
        """The values at ``x``."""
        flat = column(x)
        return _evaluate(_segments(self), flat.ravel()).reshape(np.shape(x))

    def at_sinh_eta(self, sinh_eta: Floats) -> Floats:
        """The values of a table in η, which stands for abs(η) if it has no negative side."""
        x = np.abs(sinh_eta) if self._knots[0] >= 0 else sinh_eta
        return _evaluate(_segments(_in_sinh(self)), x)

    def with_values(self, values: Any) -> Table:
        """The same bins or points with other values."""
        return self.replace(values=np.asarray(values).tolist())


@lru_cache(maxsize=256)
def _in_sinh(table: Table) -> Table:
    """The table as a function of sinh η = pz/pT, which saves a logarithm for each event."""
    eta = np.clip(table._knots, -20, 20)
    if table.edges is not None:
        return Table.model_construct(edges=tuple(np.sinh(eta)), values=table.values)
    eta = np.union1d(eta, np.arange(eta[0], eta[-1], _ETA_STEP).round(9))
    return Table.model_construct(points=tuple(np.sinh(eta)), values=tuple(table(eta)))


@lru_cache(maxsize=256)
def _segments(table: Table) -> Floats:
    """Rows of (start, value there, slope). The first row holds below the second's start."""
    values = np.array(table.values)
    if table.edges is not None:
        return np.column_stack([table.edges[:-1], values, np.zeros_like(values)])
    points = np.array(table.points)
    slopes = np.append(np.diff(values) / np.diff(points), 0.0)
    return np.vstack([[points[0], values[0], 0.0], np.column_stack([points, values, slopes])])


@kernel
def _evaluate(segments: Floats, x: Floats) -> Floats:
    # A pass for each segment vectorises, and beats a search for each event up to about 100 of them.
    result = np.full(len(x), segments[0, 1])
    for first in range(0, len(x), 1024):
        block, out = x[first : first + 1024], result[first : first + 1024]
        for row in range(1, len(segments)):
            start, value, slope = segments[row, 0], segments[row, 1], segments[row, 2]
            for i in range(len(block)):
                out[i] = value + slope * (block[i] - start) if block[i] >= start else out[i]
    return result
