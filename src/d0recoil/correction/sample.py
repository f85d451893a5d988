"""The Z events of one side of a correction, in bounded memory.

The fit moves single simulated events and measures them anew, so it needs events and not a
histogram. Beyond its capacity an input thins them, but only where they are plentiful: a grid in pT
and recoil sums the weights of all events, and each cell keeps its few of the lowest hash to stand
for that sum. The tails stay whole, and the core keeps nearly all its statistical power.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np

from d0recoil._typing import Floats, Integers, Keys
from d0recoil.correction.events import Events, rank_in_cell
from d0recoil.errors import InputError
from d0recoil.events.records import weights
from d0recoil.kinematics import components, magnitude
from d0recoil.recoil.cells import Cells
from d0recoil.recoil.conditions import Conditions
from d0recoil.recoil.corrections import require_corrected

CAPACITY = 1_000_000
_GRID = (16, 64, 20)  # pT, u∥ less a typical mean, and abs(u⊥)
_HASH_BITS = np.uint64(40)
_LARGEST = 1e5  # GeV; beyond any collider, and far from what overflows


@dataclass(frozen=True, eq=False, repr=False)
class CorrectionInput:
    """The data's, the simulation's or a background's Z events. Make one with `from_events`.

    Inputs merge by ``+``, and give the same result to the last bit for any chunks in any order.

    Attributes
    ----------
    counts
        The number of ``events``. How many of them have a ``negative_weight``, have
        ``no_true_boson``, or lie ``below_categories`` and joined the lowest. How many were left
        out as ``unusable``.
    conditions, capacity
        As given to `from_events`.
    keys, values, sums, sizes
        Internal. The events that are kept singly, and the sums of all events in cells.
    """

    conditions: Conditions
    capacity: int
    keys: Keys  # the cell, then the hash; rising
    values: Floats  # float32 rows: weight; x and y of dilepton, recoil, boson, FSR; the columns
    sums: Cells
    sizes: Cells
    counts: Mapping[str, int]

    @classmethod
    def from_events(
        cls, corrected: ak.Array, conditions: Conditions | None = None, *, capacity: int = CAPACITY
    ) -> CorrectionInput:
        """Take in a chunk of events, which may be empty.

        Parameters
        ----------
        corrected
            The output of `d0recoil.recoil.correct_z`. A simulation's needs the true ``boson``.
            If it has ``fsr``, the photons that joined the recoil, the map leaves those alone.
        conditions
            The columns that the correction depends on. Both sides need the same.
        capacity
            The most events to keep, at about 60 bytes each. Beyond it, dense bins are prescaled.

        Returns
        -------
        CorrectionInput
            The events, to add to those of other chunks and to give to `build_correction`.
        """
        require_corrected(corrected)
        conditions = conditions or Conditions()
        if capacity < 1000:
            raise InputError(f"The capacity must be 1,000 events or more, but is {capacity}.")
        size, known = len(corrected), "boson" in corrected.fields
        with np.errstate(invalid="ignore", over="ignore"):
            true = components(corrected["boson"]) if known else np.full((2, size), np.nan)
            fsr = components(corrected["fsr"]) if "fsr" in corrected.fields else np.zeros((2, size))
            seen = *components(corrected["measured_boson"]), *components(corrected["recoil"])
            given = conditions.of_events(corrected)
            values = np.array([weights(corrected), *seen, *true, *fsr, *given], np.float32)
        usable = np.isfinite(values[0]) & np.isfinite(values[7:]).all(axis=0)
        usable &= (np.abs(values[1:5]) < _LARGEST).all(axis=0)
        held = usable & (values[0] != 0)
        values = values[:, held]
        values[5:7, ~(np.abs(values[5:7]) < _LARGEST).all(axis=0)] = np.nan
        category, shape = conditions.cells(given)[held], (conditions.size, *_GRID)
        lowest = np.array([edges[0] for edges in conditions.categories.values()])
        below = (given[len(conditions.conditions) :] < lowest[:, None]).any(axis=0) & held
        indices, weight = (category, *_grid_indices(values[1:5])), values[0].astype(float)
        cell = 2 * np.ravel_multi_index(indices, shape) + (weight < 0)
        keys = (cell.astype(np.uint64) << _HASH_BITS) | _hash(values)
        counts: dict[str, Any] = {
            "events": len(weight),
            "negative_weight": np.count_nonzero(weight < 0),
            "no_true_boson": np.count_nonzero(np.isnan(values[5])),
            "below_categories": np.count_nonzero(below),
            "unusable": np.count_nonzero(~usable),
        }
        sums, sizes = (Cells.fill(shape, indices, each) for each in (weight, np.sign(weight)))
        kept = _thinned(keys, values, sizes, capacity)
        return cls(conditions, capacity, *kept, sums, sizes, {k: int(n) for k, n in counts.items()})

    def __add__(self, other: CorrectionInput) -> CorrectionInput:
        if not isinstance(other, CorrectionInput):
            return NotImplemented
        require_alike(self, other)
        counts = Counter(self.counts)
        counts.update(other.counts)
        capacity, sizes = min(self.capacity, other.capacity), self.sizes + other.sizes
        keys, values = np.append(self.keys, other.keys), np.hstack([self.values, other.values])
        kept = _thinned(keys, values, sizes, capacity)
        sums = self.sums + other.sums
        return CorrectionInput(self.conditions, capacity, *kept, sums, sizes, dict(counts))

    @property
    def total_weight(self) -> float:
        """The sum of all events' weights."""
        return float(self.sums.weight.sum())

    @property
    def effective_events(self) -> float:
        """(Σw)² / Σw², the number of unweighted events with the same statistical power."""
        total = self.total_weight
        return total**2 / float(self.sums.weight_squared.sum()) if total > 0 else 0.0

    def events(self, total: float) -> Events:
        """The kept events, standing for all, with weights that sum to ``total``."""
        cell = (self.keys >> _HASH_BITS).astype(np.int64)
        at, values = np.searchsorted(self.sums.codes, cell), self.values.astype(float)
        own, scale = values[0], total / self.total_weight
        weight = scale * own * self.sums.weight[at] / np.bincount(at, own)[at]
        variance = (scale * own) ** 2 * self.sums.weight_squared[at] / np.bincount(at, own**2)[at]
        return Events(
            measured=values[1:3],
            recoil=values[3:5],
            true=values[5:7],
            fsr=values[7:9],
            columns=values[9:],
            category=(cell // (2 * int(np.prod(_GRID)))).astype(np.uint8),
            weight=weight,
            variance=variance,
            thinning=np.abs(self.sizes.weight[at]) / np.bincount(at)[at] - 1,
            cell=cell,
            held_out=(self.keys & np.uint64(1)).astype(bool),
        )

    def __repr__(self) -> str:
        return f"<CorrectionInput of {self.counts['events']:,} Z events>"


def require_alike(first: CorrectionInput, second: CorrectionInput) -> None:
    ours, theirs = first.conditions, second.conditions
    if ours.model_dump() != theirs.model_dump() or ours.names != theirs.names:
        raise InputError(
            f"Z events with the conditions ({ours}) and ({theirs}) cannot be used together. "
            "Give all the same conditions."
        )


def _grid_indices(vectors: Floats) -> list[Integers]:
    """Cells grow with the distance from the core, so that they suit any resolution."""
    px, py, ux, uy = vectors.astype(float)
    pt = np.maximum(magnitude(px, py), 1e-30)
    along, across = (ux * px + uy * py) / pt + 0.7 * pt, np.abs(uy * px - ux * py) / pt
    places = 3.2 * np.arcsinh(pt / 5), 32 + 7 * np.arcsinh(along / 6), 5 * np.arcsinh(across / 6)
    return [np.clip(p, 0, n - 1).astype(np.int64) for p, n in zip(places, _GRID, strict=True)]


def _hash(values: Floats) -> Keys:
    """Of an event's own numbers, so that no chunk, order or seed decides which events are kept."""
    mixed = np.zeros(values.shape[1], np.uint64)
    for row in np.ascontiguousarray(values).view(np.uint32):
        mixed = (mixed + row) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return np.asarray(mixed * np.uint64(0xBF58476D1CE4E5B9) >> (np.uint64(64) - _HASH_BITS))


def _thinned(keys: Keys, values: Floats, sizes: Cells, capacity: int) -> tuple[Keys, Floats]:
    """Each cell's first events, as many as fit. More events only ever lower that number."""
    order = np.argsort(keys, kind="stable")
    counts = np.sort(np.abs(sizes.weight))
    if counts.sum() > capacity:
        # If the i smallest cells stay whole, each of the others may keep this many.
        shares = (capacity - np.cumsum(counts) + counts) // np.arange(len(counts), 0, -1)
        order = order[rank_in_cell(keys[order] >> _HASH_BITS) < max(shares.max(), 2)]
    return keys[order], values.take(order, axis=1)
