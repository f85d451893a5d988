"""Drawing recoils for given conditions: pick an unfolded Z event, and carry it to them."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np

from d0recoil._jit import kernel
from d0recoil._random import uniform
from d0recoil._typing import Booleans, Floats, Integers, Keys
from d0recoil.kinematics import magnitude
from d0recoil.recoil.binning import Axes
from d0recoil.recoil.conditions import Conditions
from d0recoil.recoil.model import Columns, KeyedModel, boson_direction
from d0recoil.recoil.sampler import donors
from d0recoil.recoil.trends import QUANTITIES, THIN, evaluate
from d0recoil.recoil.unfolded_events import UnfoldedEvents

_Z_ALONG, _Z_ACROSS, _SUM_ET, _VALUES = range(4)  # the columns of the events' table
_BLOCK = 32_768


class _Pool(NamedTuple):
    """The events in order of their group of categories, and then of their bin of pT."""

    events: Integers
    cumulative: Floats  # of their weights, from 0
    guide: Integers  # the position at the start of each even step of that
    windows: Floats  # (group, bin of pT, 3): start and length in `cumulative`, and if it borrows


class ConditionalSampler(KeyedModel):
    """All that drawing needs of a library with conditions.

    A draw picks a Z event of about the boson's pT and in the categories that are given. Conditions
    that are left out take that event's values, so they follow the Z data at that pT.
    """

    def __init__(self, unfolded: UnfoldedEvents, axes: Axes) -> None:
        self.own, self.trends = unfolded.own, unfolded.trends
        self.response = self.resolution = 1.0
        self._edges, self._centres = np.array(axes.pt.edges), np.array(axes.pt.centers)
        self._per_step = 1 / axes.pt.widths.min()
        steps = np.arange(int(self._edges[-1] * self._per_step) + 1) / self._per_step
        self._guide = np.minimum(axes.pt.index(steps), axes.pt.size - 1)
        rows = np.minimum(axes.pt.index(unfolded.pt), axes.pt.size - 1).astype(np.uint16)
        order = np.argsort(rows, kind="stable")
        self._rows, self._weight = rows[order], unfolded.weight[order].astype(np.float32)
        self._table = unfolded.table[order]
        self._sum_et_slopes = self._fit_sum_et()
        self._pools: dict[int, _Pool] = {}

    def _fit_sum_et(self) -> Floats | None:
        """SET as a linear function of the conditions, or None if no event has one."""
        known = np.isfinite(sum_et := self._table[:, _SUM_ET])
        if not known.any():
            return None
        sum_et[:] = np.interp(np.arange(len(known)), np.flatnonzero(known), sum_et[known])
        design = self._linear(self._table[known, _VALUES:-1].T)
        weighted = design * self._weight[known]
        return np.asarray(np.linalg.lstsq(weighted @ design.T, weighted @ sum_et[known])[0])

    def _linear(self, values: Floats) -> Floats:
        low, median, high, spread = self.trends.ranges.T[..., None]
        scaled = (np.clip(values, low, high) - median) / np.where(spread > 0, spread, 1.0)
        return np.vstack([np.ones(values.shape[1]), scaled])

    @property
    def conditions(self) -> Conditions:
        return self.trends.conditions

    @property
    def reach(self) -> float:
        return float(self._edges[-1])

    def varied(self, response: float, resolution: float) -> ConditionalSampler:
        """The same draws, with the mean u∥ and the scatter about it scaled by these factors."""
        other = copy.copy(self)
        other.response, other.resolution = response, resolution
        return other

    def warn_of(self, values: Floats) -> None:
        self.trends.warn_of(values)

    def _groups(self, pattern: int) -> Integers:
        """For each combination of categories, its group if only those in the bits are given."""
        shape = self.conditions.shape or (1,)
        given = np.indices(shape).reshape(len(shape), -1).T * (pattern >> np.arange(len(shape)) & 1)
        return np.unique(np.ravel_multi_index(tuple(given.T), shape), return_inverse=True)[1]

    def _pool(self, pattern: int) -> _Pool:
        if pattern in self._pools:
            return self._pools[pattern]
        of_cell, size = self._groups(pattern), len(self._centres)
        group, count = of_cell[self._table[:, -1].astype(int)], int(of_cell.max()) + 1
        thin = (np.bincount(group, self._weight, count) < THIN) & (count > 1)
        events = np.argsort(group.astype(np.uint8), kind="stable")
        codes = group[events] * size + self._rows[events]
        if thin.any():  # those draw from one more group, of all events
            events = np.append(events, np.arange(len(group)))
            codes = np.append(codes, count * size + self._rows.astype(int))
        cumulative = np.append(0.0, np.cumsum(self._weight[events], dtype=float))
        bounds = cumulative[np.searchsorted(codes, np.arange((count + 1) * size + 1))]
        windows = np.empty((count, size, 3))
        for each, out in enumerate(windows):
            own = bounds[(count if thin[each] else each) * size :][: size + 1]
            first, last = donors(self._centres, np.diff(own))
            borrows = (first != last) | thin[each]
            out[:] = np.column_stack([own[first], own[last + 1] - own[first], borrows])
        levels = np.arange(len(events) + 1) * (cumulative[-1] / len(events))
        guide = np.clip(np.searchsorted(cumulative, levels) - 1, 0, len(events) - 1)
        pool = _Pool(
            events.astype(np.uint32), cumulative, guide.astype(np.uint32), windows[of_cell]
        )
        return self._pools.setdefault(pattern, pool)

    def draw(self, px: Floats, py: Floats, keys: Keys) -> Columns:
        return self.draw_given(px, py, keys, None)

    def draw_given(self, px: Floats, py: Floats, keys: Keys, values: Floats | None) -> Columns:
        columns: Columns = {name: np.empty(len(px)) for name in ("px", "py", "sum_et")}
        columns["borrowed"] = np.empty(len(px), bool)
        for start in range(0, len(px), _BLOCK):
            part = slice(start, start + _BLOCK)
            given = None if values is None else values[:, part]
            found = self._draw_block(px[part], py[part], keys[part], given)
            for column, each in zip(columns.values(), found, strict=True):
                column[part] = each
        if self._sum_et_slopes is None:
            del columns["sum_et"]
        return columns

    def _pick(
        self, pattern: int, pt: Floats, cells: Integers, keys: Keys
    ) -> tuple[Floats, Booleans]:
        rows = self._edges, self._guide, self._per_step
        return _pick(pt, cells, keys, *rows, self._pool(pattern), self._table)

    def _draw_block(
        self, px: Floats, py: Floats, keys: Keys, given: Floats | None
    ) -> tuple[Floats, Floats, Floats, Booleans]:
        pt, smooth = magnitude(px, py), len(self.conditions.conditions)
        at = np.empty((QUANTITIES, len(pt)))
        if given is None:
            picked, borrowed = self._pick(0, pt, np.zeros(len(pt), np.uint8), keys)
            evaluate(self.own.tables, pt, picked[_VALUES:-1], picked[-1].astype(np.uint8), at)
        else:
            known, cells = np.isfinite(given), self.conditions.cells(given)
            patterns = (1 << np.arange(len(given) - smooth)) @ known[smooth:]
            picked, borrowed = np.empty((self._table.shape[1], len(pt))), np.empty(len(pt), bool)
            for pattern in np.flatnonzero(np.bincount(patterns)).tolist():
                part = slice(None) if (chosen := patterns == pattern).all() else chosen
                found = self._pick(pattern, pt[part], cells[part], keys[part])
                picked[:, part], borrowed[part] = found
            own = picked[-1].astype(np.uint8)
            values = np.where(known, given, self._values(picked, own))
            evaluate(self.trends.tables, pt, values, self.conditions.cells(values), at)
            if (bare := ~known.any(axis=0)).any():  # as if they had come with no conditions
                at[:, bare] = self.own.at(pt[bare], values[:, bare])
            self._carry_sum_et(picked, values)
        factors = float(self.response), float(self.resolution)
        return *_assemble(px, py, pt, keys, picked, at, *factors), picked[_SUM_ET], borrowed

    def _values(self, picked: Floats, cells: Integers) -> Floats:
        """The picked events' own conditions and categories."""
        known = self.conditions
        found = np.unravel_index(np.arange(known.size), known.shape) if known.shape else ()
        edges = zip(known.categories.values(), found, strict=True)
        return np.vstack([picked[_VALUES:-1], *(np.take(e, i)[cells] for e, i in edges)])

    def _carry_sum_et(self, picked: Floats, values: Floats) -> None:
        names = self.conditions.conditions
        if "sum_et" in names:
            picked[_SUM_ET] = values[names.index("sum_et")]
        elif names and self._sum_et_slopes is not None:
            new, old = (
                np.maximum(self._sum_et_slopes @ self._linear(each), 0.05 * self._sum_et_slopes[0])
                for each in (values[: len(names)], picked[_VALUES:-1])
            )
            picked[_SUM_ET] *= np.divide(new, old, out=np.ones_like(new), where=old > 0)

    def __repr__(self) -> str:
        varied = f", response × {self.response:.5g}, resolution × {self.resolution:.5g}"
        plain = self.response == self.resolution == 1
        return f"<Recoil in {', '.join(self.conditions.names)}{'' if plain else varied}>"


@kernel
def _pick(
    pt: Floats,
    cells: Integers,
    keys: Keys,
    edges: Floats,
    rows: Integers,
    per_step: float,
    pool: _Pool,
    table: Floats,
) -> tuple[Floats, Booleans]:
    """A row of the table for each boson, as (column, boson), and who borrowed."""
    events, cumulative, guide, windows = pool
    size, last = len(pt), len(events) - 1
    level, found, borrowed = np.empty(size), np.empty(size, np.int64), np.empty(size, np.bool_)
    for i in range(size):
        q = min(edges[-1], pt[i])  # in this order, NaN gives the edge
        row = rows[int(q * per_step)]
        row += (q >= edges[row + 1]) & (row + 2 < len(edges))
        level[i] = windows[cells[i], row, 0] + windows[cells[i], row, 1] * uniform(keys[i], 0)
        borrowed[i] = (windows[cells[i], row, 2] > 0) | (q >= edges[-1])
    # Each read that misses the cache has its own loop, so that many are under way at once.
    scale = len(events) / cumulative[-1]
    for i in range(size):
        found[i] = guide[int(level[i] * scale)]
    for i in range(size):
        found[i] += (cumulative[found[i] + 1] <= level[i]) & (found[i] < last)
    for i in range(size):
        while cumulative[found[i] + 1] <= level[i] and found[i] < last:
            found[i] += 1
    for i in range(size):
        found[i] = events[found[i]]
    picked = np.empty((table.shape[1], size))
    for i in range(size):
        for column in range(table.shape[1]):
            picked[column, i] = table[found[i], column]
    return picked, borrowed


@kernel
def _assemble(
    px: Floats,
    py: Floats,
    pt: Floats,
    keys: Keys,
    picked: Floats,
    at: Floats,
    response: float,
    resolution: float,
) -> tuple[Floats, Floats]:
    ux, uy = np.empty(len(pt)), np.empty(len(pt))
    for i in range(len(pt)):
        cos, sin = boson_direction(px[i], py[i], pt[i], keys[i])
        side = np.copysign(resolution, uniform(keys[i], 1) - 0.5)  # left and right are alike
        along = response * at[2, i] + resolution * at[3, i] * picked[_Z_ALONG, i]
        across = side * at[4, i] * picked[_Z_ACROSS, i]
        ux[i], uy[i] = at[0, i] + along * cos - across * sin, at[1, i] + along * sin + across * cos
    return ux, uy
