"""Weighted Z events on plain arrays, as the fit and its check take them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from d0recoil._typing import Booleans, Floats, Integers

_BLOCK = 8192


@dataclass(frozen=True, eq=False)
class Events:
    """The last axis of each array is the event. A cell's are neighbours, in random order."""

    measured: Floats  # x and y of the dilepton
    recoil: Floats
    true: Floats
    fsr: Floats  # the part of the recoil that the map leaves alone
    columns: Floats  # the conditions, then the columns of the categories
    category: Integers
    weight: Floats
    variance: Floats  # Σw² of the events that this one stands for
    thinning: Floats  # the variance that thinning adds within the cell, relative to that
    cell: Integers
    held_out: Booleans  # half of the events, for the check

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, rows: Any) -> Events:
        if not isinstance(rows, slice):
            rows = np.flatnonzero(rows)
            return Events(**{name: each.take(rows, -1) for name, each in vars(self).items()})
        return Events(**{name: each[..., rows] for name, each in vars(self).items()})

    @staticmethod
    def join(parts: Sequence[Events]) -> Events:
        names = vars(parts[0])
        return Events(**{n: np.concatenate([vars(p)[n] for p in parts], axis=-1) for n in names})

    @property
    def effective(self) -> float:
        total = self.weight.sum()
        return float(total**2 / self.variance.sum()) if total > 0 else 0.0

    @property
    def hadrons(self) -> Floats:
        return self.recoil - self.fsr

    def times(self, factor: Any) -> Events:
        return replace(self, weight=self.weight * factor, variance=self.variance * factor**2)

    def blocks(self) -> Iterator[Events]:
        return (self[start : start + _BLOCK] for start in range(0, len(self), _BLOCK))

    def half(self, *, held_out: bool) -> Events:
        """As a plain weighted sample, since the cells' sums know of both halves."""
        part = self[self.held_out == held_out]
        return replace(part, variance=part.weight**2, thinning=np.zeros(len(part)))

    def sketch(self, size: int, importance: Any = 1.0) -> Events:
        """About this many events, and at least two of each cell, which stand for all.

        That is enough for derivatives and covariances, but not for the sums themselves. Events
        are chosen by their weights, times the ``importance`` of a reweighting that is to come.
        """
        if len(self) <= size:
            return self
        rank, share = rank_in_cell(self.cell), np.abs(self.weight) * importance
        at = np.cumsum(rank == 0) - 1
        count = np.bincount(at)[at]
        # Each cell's ranks are spread evenly over 0 to 1, from a start of its own.
        level = (rank + (self.cell * 0.6180339887) % 1) / count
        chance = np.minimum(np.maximum(size * share / share.sum(), 2 / count), 1.0)
        kept = level < chance
        part, chance = self[kept], chance[kept]
        return replace(part, weight=part.weight / chance, variance=part.variance / chance)


def rank_in_cell(cell: Any) -> Integers:
    """How many equal neighbours come before each entry."""
    number, first = np.arange(len(cell)), np.ones(len(cell), bool)
    first[1:] = cell[1:] != cell[:-1]
    return np.asarray(number - np.maximum.accumulate(number * first))


def quantiles(values: Floats, weight: Floats, levels: Any) -> Floats:
    """Values of the sample itself, by the size of the weights."""
    order = np.argsort(values)
    below = np.cumsum(np.abs(weight[order]))
    found = np.searchsorted(below, np.asarray(levels) * below[-1])
    return np.asarray(values[order[np.minimum(found, len(order) - 1)]])
