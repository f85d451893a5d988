"""A fine histogram of one quantity, which is all that most checks keep of a sample."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from d0recoil._jit import kernel
from d0recoil._typing import Booleans, Floats


class Grid(NamedTuple):
    """Equal bins. The first and the last also hold all that lies beyond them."""

    start: float
    step: float
    bins: int

    @property
    def edges(self) -> Floats:
        return self.start + self.step * np.arange(self.bins + 1, dtype=float)

    @property
    def centres(self) -> Floats:
        return self.edges[:-1] + self.step / 2


@kernel
def _fill(
    values: Floats, weight: Floats, used: Booleans, start: float, step: float, table: Floats
) -> tuple[float, float]:
    low, high, last = np.inf, -np.inf, len(table) - 1.0
    for i in range(len(values)):
        x, w = values[i], weight[i]
        if used[i] and w != 0 and not np.isnan(x):
            row = np.uint64(min(max((x - start) / step, 0.0), last))
            table[row, 0] += 1
            table[row, 1] += w
            table[row, 2] += w * w
            table[row, 3] = max(table[row, 3], abs(w))
            low, high = min(low, x), max(high, x)
    return low, high


@dataclass(frozen=True, eq=False)
class Spectrum:
    """For each bin the events, Σw, Σw² and the largest abs(w); and the extreme values."""

    grid: Grid
    counts: Floats
    sums: Floats
    squares: Floats
    heaviest: Floats
    low: float
    high: float

    @classmethod
    def of(
        cls, grid: Grid, values: Floats, weight: Floats, used: Booleans | None = None
    ) -> Spectrum:
        """Of the ``used`` events. Those with no value or a weight of 0 do not count."""
        table = np.zeros((grid.bins, 4))
        used = np.ones(len(values), dtype=bool) if used is None else used
        values = np.ascontiguousarray(values, dtype=float)
        low, high = _fill(values, weight, used, float(grid.start), float(grid.step), table)
        counts, sums, squares, heaviest = table.T.copy()
        return cls(grid, counts, sums, squares, heaviest, float(low), float(high))

    def __add__(self, other: Spectrum) -> Spectrum:
        return replace(
            self,
            counts=self.counts + other.counts,
            sums=self.sums + other.sums,
            squares=self.squares + other.squares,
            heaviest=np.maximum(self.heaviest, other.heaviest),
            low=min(self.low, other.low),
            high=max(self.high, other.high),
        )

    @property
    def events(self) -> int:
        return int(self.counts.sum())

    @property
    def effective_events(self) -> float:
        """(Σw)² / Σw², or 0 if the weights do not add up to more than 0."""
        total = self.sums.sum()
        return float(total**2 / self.squares.sum()) if total > 0 else 0.0

    def quantile(self, level: float) -> float:
        """The centre of the bin below which this share of the events lies, without weights."""
        return float(self.grid.centres[np.searchsorted(self.counts.cumsum(), level * self.events)])


def merged(first: Mapping[str, Spectrum], second: Mapping[str, Spectrum]) -> dict[str, Spectrum]:
    """The sums by name. A quantity that only one side has is kept as it is."""
    both = {name: first[name] + second[name] for name in first if name in second}
    return {**first, **second, **both}


def coarse_log(values: Floats) -> Floats:
    """log₂ of the size. Single precision is several times faster, and enough for a histogram."""
    with np.errstate(divide="ignore", over="ignore"):
        size = np.abs(values, dtype=np.float32)
        return np.asarray(np.log(size, out=size) / np.float32(np.log(2)), dtype=float)


def coarse_asinh(values: Floats) -> Floats:
    """asinh in single precision, by way of the logarithm, which NumPy vectorises."""
    with np.errstate(over="ignore"):
        x = values.astype(np.float32)
        size = x * x
        size += 1
        np.sqrt(size, out=size)
        size += np.abs(x)
        return np.asarray(np.copysign(np.log(size, out=size), x, out=size), dtype=float)


OCTAVES = Grid(-100.0625, 0.125, 1600)  # for `coarse_log`
