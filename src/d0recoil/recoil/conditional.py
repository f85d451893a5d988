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
_BLOCK, _FEWEST_ROWS = 8192, 100_000
SUM_ET_FLOOR = 0.05  # of its mean: the least that its linear function of the conditions gives


class _Pool(NamedTuple):
    """The events in order of their group of categories, and then of their bin of pT."""

    events: Integers  # empty if that is the order of the table
    windows: Integers  # (category, bin of pT, 3): first place, how many, and whether it borrows


class ConditionalSampler(KeyedModel):
    """The `RecoilLibrary.sampler` of a library with conditions. It has the library's `sample`.

    A draw picks a Z event of about the boson's pT and in the categories that are given. Conditions
    that are left out take that event's values, so they follow the Z data at that pT.

    Parameters
    ----------
    unfolded, axes
        Internal. Take a sampler from a library, and do not construct one.
    """

    def __init__(self, unfolded: UnfoldedEvents, axes: Axes) -> None:
        self.fits, self.own, self.trends = unfolded.fits, unfolded.fits.own, unfolded.fits.given
        self.response = self.resolution = 1.0
        self._edges, self._centres = np.array(axes.pt.edges), np.array(axes.pt.centers)
        self._per_step = 1 / axes.pt.widths.min()
        steps = np.arange(int(self._edges[-1] * self._per_step) + 1) / self._per_step
        self._guide = np.minimum(axes.pt.index(steps), axes.pt.size - 1)
        rows = np.minimum(axes.pt.index(unfolded.pt), axes.pt.size - 1).astype(np.uint16)
        chosen = _of_equal_weight(unfolded, rows)
        self._rows, self._table = rows[chosen], unfolded.table[chosen]
        self._worth = float(unfolded.weight.sum() / len(chosen))  # in effective events
        self.sum_et_slopes = self._fit_sum_et()
        self._pools: dict[int, _Pool] = {}

    def _fit_sum_et(self) -> Floats | None:
        """SET as a linear function of the conditions, or None if no event has one."""
        known = np.isfinite(sum_et := self._table[:, _SUM_ET])
        if not known.any():
            return None
        sum_et[:] = np.interp(np.arange(len(known)), np.flatnonzero(known), sum_et[known])
        design = self._linear(self._table[known, _VALUES:-1].T)
        return np.asarray(np.linalg.lstsq(design @ design.T, design @ sum_et[known])[0])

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

    def like_the_data(self, size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The true pT and the conditions of so many of the Z events, chosen by their weights."""
        chosen = np.sort(rng.integers(len(self._rows), size=size))
        picked = self._table[chosen].T.astype(float)
        return self._centres[self._rows[chosen]], self._values(picked, picked[-1].astype(int))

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
        thin = (np.bincount(group, minlength=count) * self._worth < THIN) & (count > 1)
        events = np.argsort(group.astype(np.uint8), kind="stable")
        codes = group[events] * size + self._rows[events]
        if thin.any():  # those draw from one more group, of all events
            events = np.append(events, np.arange(len(group)))
            codes = np.append(codes, count * size + self._rows.astype(int))
        bounds = np.searchsorted(codes, np.arange((count + 1) * size + 1))
        windows = np.empty((count, size, 3), np.int64)
        for each, out in enumerate(windows):
            own = bounds[(count if thin[each] else each) * size :][: size + 1]
            first, last = donors(self._centres, np.diff(own) * self._worth)
            borrows = (first != last) | (first != np.arange(size)) | thin[each]
            out[:] = np.column_stack([own[first], own[last + 1] - own[first], borrows])
        pool = _Pool(events[: len(events) * (count > 1)].astype(np.uint32), windows[of_cell])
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
        if self.sum_et_slopes is None:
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
        elif names and self.sum_et_slopes is not None:
            new, old = (
                np.maximum(
                    self.sum_et_slopes @ self._linear(each), SUM_ET_FLOOR * self.sum_et_slopes[0]
                )
                for each in (values[: len(names)], picked[_VALUES:-1])
            )
            picked[_SUM_ET] *= np.divide(new, old, out=np.ones_like(new), where=old > 0)

    def __repr__(self) -> str:
        varied = f", response × {self.response:.5g}, resolution × {self.resolution:.5g}"
        plain = self.response == self.resolution == 1
        return f"<Recoil in {', '.join(self.conditions.names)}{'' if plain else varied}>"


def _of_equal_weight(unfolded: UnfoldedEvents, rows: Integers) -> Integers:
    """Events in order of pT, each repeated by its weight, so that a draw is one look-up.

    They are taken at even steps of the weight, in order of their residual's size, which leaves
    next to no noise in the resolution.
    """
    size = magnitude(unfolded.table[:, _Z_ALONG], unfolded.table[:, _Z_ACROSS])
    order = np.argsort((255 * size / (size + 2)).astype(np.uint8), kind="stable")
    order = order[np.argsort(rows[order], kind="stable")]
    cumulative = np.cumsum(unfolded.weight[order])
    steps = np.rint(cumulative * (max(len(order), _FEWEST_ROWS) / cumulative[-1])).astype(int)
    return np.repeat(order, np.diff(steps, prepend=0))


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
    (events, windows), size = pool, len(pt)
    found, borrowed = np.empty(size, np.uint32), np.empty(size, np.bool_)
    for i in range(size):
        q = min(edges[-1], pt[i])  # in this order, NaN gives the edge
        row = rows[int(q * per_step)]
        row += (q >= edges[row + 1]) & (row + 2 < len(edges))
        first, count = windows[cells[i], row, 0], windows[cells[i], row, 1]
        found[i] = first + min(int(count * uniform(keys[i], 0)), count - 1)
        borrowed[i] = (windows[cells[i], row, 2] > 0) | (q >= edges[-1])
    # The reads that miss the cache have their own loops, so that many are under way at once.
    if len(events):
        for i in range(size):
            found[i] = events[found[i]]
    picked = np.empty((table.shape[1], size))
    for i in range(size):
        picked[0, i], picked[-1, i] = table[found[i], 0], table[found[i], -1]
    for column in range(1, table.shape[1] - 1):
        for i in range(size):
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
    unit_x, unit_y = px / pt, py / pt
    for i in range(len(pt)):
        if pt[i] == 0:
            unit_x[i], unit_y[i] = boson_direction(0.0, 0.0, 0.0, keys[i])
    for i in range(len(pt)):
        cos, sin = unit_x[i], unit_y[i]
        side = np.copysign(resolution, uniform(keys[i], 1) - 0.5)  # left and right are alike
        along = response * at[2, i] + resolution * at[3, i] * picked[_Z_ALONG, i]
        across = side * at[4, i] * picked[_Z_ACROSS, i]
        ux[i], uy[i] = at[0, i] + along * cos - across * sin, at[1, i] + along * sin + across * cos
    return ux, uy
