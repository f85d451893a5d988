"""A function of a lepton's u∥ and pT together."""

from __future__ import annotations

from functools import lru_cache
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from d0recoil._jit import kernel
from d0recoil._settings import Settings
from d0recoil._typing import Floats
from d0recoil.detector.table import MAX_BINS, Segments, Table, as_keys, evaluate, segments
from d0recoil.kinematics import column

_Numbers = Annotated[tuple[float, ...], Field(min_length=1, max_length=MAX_BINS + 1)]


class Table2D(Settings):
    """Values by the recoil along a lepton and by its pT.

    Beyond the ends of either axis the nearest value holds. Wherever such a table is expected, a
    UHI histogram with the axes (u∥, pT) works too; its flow bins are not used.

    Parameters
    ----------
    u_parallel, pt
        In GeV. An axis with as many numbers as it has values gives points, which straight lines
        join. With one number more, it gives the edges of bins.
    values
        A row for each u∥, with a value for each pT.
    """

    u_parallel: _Numbers
    pt: _Numbers
    values: Annotated[tuple[_Numbers, ...], Field(min_length=1)]

    @model_validator(mode="wrap")
    @classmethod
    def _accept_histogram(cls, data: Any, handler: Any) -> Any:
        return handler(as_keys(data, ["u_parallel", "pt"], "the axes u∥ and pT"))

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if len({len(row) for row in self.values}) > 1:
            raise ValueError("the rows of values differ in length")
        for name, size in zip(("u_parallel", "pt"), np.shape(self.values), strict=True):
            knots = getattr(self, name)
            if len(knots) - size not in (0, 1):
                raise ValueError(
                    f"{name} has {len(knots)} numbers for {size} values. Give a row for each u∥, "
                    "with a value for each pT"
                )
            if np.any(np.diff(knots) <= 0):
                raise ValueError(f"{name} must rise strictly")
        if self.pt[0] < 0:
            raise ValueError("pt starts below 0. The first axis is u∥, and the second pT")
        return self

    def __call__(self, u_parallel: Any, pt: Any) -> Floats:
        """Look up the table.

        Parameters
        ----------
        u_parallel, pt
            The recoil along the lepton and the lepton's pT, in GeV. They are broadcast together.

        Returns
        -------
        numpy.ndarray
            The value at each pair.
        """
        u_parallel, pt = np.broadcast_arrays(column(u_parallel), column(pt))
        product = np.ones(pt.size)
        multiply_grid(product, grid(self), u_parallel.flatten(), pt.flatten())
        return product.reshape(pt.shape)


class Grid(NamedTuple):
    """A `Table2D` for the compiled loops."""

    row: Segments  # the position among the values, with its fraction
    column: Segments
    values: Floats  # with the last row and column twice; empty for no table


@lru_cache(maxsize=64)
def grid(table: Table2D | None) -> Grid:
    if table is None:
        return Grid(segments(None), segments(None), np.empty((0, 0)))
    row, across = (
        segments(Table(values=range(size), **{"edges" if len(knots) > size else "points": knots}))
        for knots, size in zip((table.u_parallel, table.pt), np.shape(table.values), strict=True)
    )
    return Grid(row, across, np.pad(np.array(table.values), (0, 1), mode="edge"))


@kernel
def multiply_grid(product: Floats, table: Grid, u_parallel: Floats, pt: Floats) -> None:
    """Multiply by the table's values, in place."""
    values = table.values
    if len(values) == 0:
        return
    rows, columns = evaluate(table.row, u_parallel), evaluate(table.column, pt)
    for i in range(len(product)):
        # An infinite argument gives NaN, which must not become an index.
        row = int(rows[i]) if rows[i] > 0 else 0
        left = int(columns[i]) if columns[i] > 0 else 0
        down, right = rows[i] - row, columns[i] - left
        first = values[row, left] + right * (values[row, left + 1] - values[row, left])
        second = values[row + 1, left] + right * (values[row + 1, left + 1] - values[row + 1, left])
        product[i] *= first + down * (second - first)
