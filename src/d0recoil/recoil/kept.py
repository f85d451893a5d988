"""The Z events themselves, which a library with conditions needs beside its maps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import awkward as ak
import hist
import numpy as np

from d0recoil._typing import Floats, Keys
from d0recoil.errors import InputError
from d0recoil.events.records import record
from d0recoil.kinematics import momenta
from d0recoil.recoil.conditions import Conditions
from d0recoil.recoil.keys import fold_keys

MAX_EVENTS = 2_000_000
PX, PY, UX, UY, WEIGHT, SUM_ET, VALUES = range(7)


@dataclass(frozen=True, eq=False, repr=False)
class KeptEvents:
    """Up to ``limit`` events: those whose content has the lowest hashes, in that order.

    That is a random choice, and the same one for any chunks in any order.
    """

    conditions: Conditions
    table: Floats  # float32 (column, event): boson, recoil, weight, SET, then the conditions
    ranks: Keys
    seen: int
    limit: int = MAX_EVENTS

    @classmethod
    def of(cls, conditions: Conditions, columns: Floats, limit: int = MAX_EVENTS) -> KeptEvents:
        if limit < 1:
            raise InputError(f"max_events must be positive, not {limit}.")
        columns = np.array(columns, dtype=float)
        # A category is kept as its lower edge's number: float32 would blur large run numbers.
        rows = columns[VALUES + len(conditions.conditions) :]
        for row, edges in zip(rows, conditions.categories.values(), strict=True):
            row[:] = np.maximum(np.searchsorted(edges, row, side="right") - 1, 0)
        return cls._of_table(conditions, columns.astype(np.float32), columns.shape[1], limit)

    @classmethod
    def _of_table(cls, conditions: Conditions, table: Floats, seen: int, limit: int) -> KeptEvents:
        table[np.isnan(table)] = np.nan  # which has many patterns of bits
        ranks = fold_keys([*table.view(np.uint32), np.zeros(table.shape[1], int)])
        return cls(conditions, table, ranks, seen, limit)._lowest()

    def _lowest(self) -> KeptEvents:
        order = np.argsort(self.ranks, kind="stable")[: self.limit]
        return replace(self, table=self.table.take(order, axis=1), ranks=self.ranks[order])

    def __len__(self) -> int:
        return len(self.ranks)

    def __add__(self, other: KeptEvents) -> KeptEvents:
        table, ranks = np.hstack([self.table, other.table]), np.append(self.ranks, other.ranks)
        limit = min(self.limit, other.limit)
        return KeptEvents(self.conditions, table, ranks, self.seen + other.seen, limit)._lowest()

    @property
    def boson(self) -> tuple[Floats, Floats]:
        return self.table[PX].astype(float), self.table[PY].astype(float)

    @property
    def recoil(self) -> tuple[Floats, Floats]:
        return self.table[UX].astype(float), self.table[UY].astype(float)

    @property
    def weight(self) -> Floats:
        """Scaled up to stand for all the events that were seen."""
        return np.asarray(self.table[WEIGHT].astype(float) * (self.seen / max(len(self), 1)))

    @property
    def values(self) -> Floats:
        """The conditions (column, event), with each category at its lower edge."""
        values = self.table[VALUES:].astype(float)
        rows = values[len(self.conditions.conditions) :]
        for row, edges in zip(rows, self.conditions.categories.values(), strict=True):
            row[:] = np.take(edges, row.astype(int))
        return values

    def records(self) -> ak.Array:
        """As `correct_z` gave them."""
        (px, py), (ux, uy) = self.boson, self.recoil
        columns = {"weight": self.weight, "sum_et": self.table[SUM_ET].astype(float)}
        columns |= dict(zip(self.conditions.names, self.values, strict=True))
        return record(measured_boson=momenta(px=px, py=py), recoil=momenta(px=ux, py=uy), **columns)

    def reweighted(self, factor: Floats | float) -> KeptEvents:
        """The same events, with their weights times a factor, and standing for no others."""
        table = self.table.copy()
        table[WEIGHT] = self.weight * factor
        return replace(self, table=table, seen=len(self))

    def joined(self, other: KeptEvents) -> KeptEvents:
        """All of both, however many they are."""
        parts = [replace(x.reweighted(1.0), limit=len(self) + len(other)) for x in (self, other)]
        return parts[0] + parts[1]

    def repeated(self, times: np.ndarray[tuple[int, ...], np.dtype[np.int64]]) -> KeptEvents:
        """Each event so many times, as in a bootstrap replica."""
        table, ranks = np.repeat(self.table, times, axis=1), np.repeat(self.ranks, times)
        return replace(self, table=table, ranks=ranks, seen=len(ranks) * self.seen // len(self))

    def to_histogram(self) -> hist.Hist:
        """The table as a UHI histogram: its bits as integers, since a SET may be NaN."""
        pairs = np.zeros((len(self.table), len(self) + len(self) % 2), np.float32)
        pairs[:, : len(self)] = self.table
        packed = pairs.astype("<f4").view("<i8")
        axes = (
            hist.axis.Integer(0, size, flow=False, name=name)
            for size, name in zip(packed.shape, ("column", "pair"), strict=True)
        )
        stored = hist.Hist(*axes, storage=hist.storage.Int64())
        stored.view()[...] = packed
        return stored

    @classmethod
    def from_histogram(
        cls, conditions: Conditions, stored: hist.Hist, size: int, seen: int, limit: int
    ) -> KeptEvents:
        table = np.ascontiguousarray(stored.view(), "<i8").view("<f4")[:, :size].astype(np.float32)
        found = table[VALUES + len(conditions.conditions) :]
        if (
            table.shape != (VALUES + len(conditions.names), size)
            or not np.isfinite(np.delete(table, SUM_ET, axis=0)).all()
            or np.any((found < 0) | (found >= np.reshape(conditions.shape, (-1, 1))))
        ):
            raise ValueError("its events do not match its conditions")
        # The stored order decides the draws, so it is kept.
        ranks = fold_keys([*table.view(np.uint32), np.zeros(size, int)])
        return cls(conditions, table, ranks, seen, limit)
