"""Drawing recoils from the maps of a library."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import hist
import numpy as np

from d0recoil._jit import inline, kernel
from d0recoil._random import bits, uniform
from d0recoil._typing import Booleans, Floats, Integers, Keys
from d0recoil.recoil.alias import AliasTable, alias_table, choose, slot
from d0recoil.recoil.binning import parents
from d0recoil.recoil.model import Columns, KeyedModel, boson_direction
from d0recoil.recoil.profile import fitted_response, profile

MIN_EVENTS = 10
_ANGLE_SHIFT = 10  # a cell's label is its ψ bin, shifted by this, plus its recoil bin
_BLOCK = 2048


class _Rows(NamedTuple):
    """For each bin of true pT, and a last one for all beyond."""

    edges: Floats
    guide: Integers  # the row at the start of each step of an even grid
    per_step: float
    first: Integers  # the rows that it draws from
    last: Integers
    cumulative: Floats
    intercept: Floats  # of the mean u∥, as a straight line in pT
    slope: Floats
    mean: Floats  # at its centre


class _Cells(NamedTuple):
    cos: Floats
    sin: Floats
    angle_width: float
    edges: Floats


def donors(centres: Floats, events: Floats) -> tuple[Integers, Integers]:
    """For each pT bin, the first and last of the nearest bins that hold enough events together."""
    order = np.argsort(np.abs(centres[:, None] - centres), axis=1, kind="stable")
    gathered = np.cumsum(events[order], axis=1)
    needed = gathered - events[order] < MIN_EVENTS
    return np.where(needed, order, len(centres)).min(axis=1), np.where(needed, order, 0).max(axis=1)


class Sampler(KeyedModel):
    """All that drawing needs of a library, which is much less to send to a worker."""

    def __init__(self, recoil_map: hist.Hist, sum_et_map: hist.Hist | None, events: float) -> None:
        pt, psi, u = recoil_map.axes
        self._rows = _describe_rows(recoil_map, events)
        self._cells = _Cells(
            np.cos(psi.centers), np.sin(psi.centers), 2 * np.pi / psi.size, np.array(u.edges)
        )
        labels = (np.arange(psi.size)[:, None] << _ANGLE_SHIFT) + np.arange(u.size)
        self._recoils = alias_table(recoil_map.values().reshape(pt.size, -1), labels.ravel())
        self._sum_et: tuple[AliasTable, Integers, Floats] | None = None
        if sum_et_map is not None:
            _, wide_u, sum_et = sum_et_map.axes
            content = sum_et_map.values().reshape(-1, sum_et.size)
            # Only events without a SET, or cancelled by negative weights, leave a needed row empty.
            needed = np.add.reduceat(
                recoil_map.values().sum(axis=1), u.index(wide_u.edges[:-1]), axis=1
            ).ravel()
            gaps = (needed > 0) & (content.sum(axis=1) <= 0)
            content = np.where(gaps[:, None], content.sum(axis=0), content)
            table = alias_table(content, np.arange(sum_et.size))
            self._sum_et = table, parents(u, wide_u).astype(np.int64), np.array(sum_et.edges)

    def draw(self, px: Floats, py: Floats, keys: Keys) -> Columns:
        size = len(px)
        columns: Columns = {"px": np.empty(size), "py": np.empty(size)}
        if self._sum_et is not None:
            columns["sum_et"] = np.empty(size)
        columns["borrowed"] = np.empty(size, dtype=bool)
        sources, sizes = np.empty(size, np.int16), np.empty(size, np.int16)
        outputs = columns["px"], columns["py"], columns["borrowed"], sources, sizes
        _draw_recoils(px, py, keys, self._rows, self._cells, self._recoils, *outputs)
        if self._sum_et is not None:
            _draw_sum_et(sources, sizes, keys, *self._sum_et, columns["sum_et"])
        return columns


def _describe_rows(recoil_map: hist.Hist, events: float) -> _Rows:
    axis, moments = recoil_map.axes[0], profile(recoil_map)
    content = moments.weight * (events / moments.weight.sum())
    first, last = donors(axis.centers, content)
    response = fitted_response(moments, events, axis.edges)
    slope = np.diff(-response * axis.edges) / axis.widths
    intercept = -response[:-1] * axis.edges[:-1] - slope * axis.edges[:-1]
    per_step = 1 / axis.widths.min()
    grid = np.arange(int(axis.edges[-1] * per_step) + 2) / per_step
    return _Rows(
        edges=np.append(axis.edges, np.inf),
        guide=np.searchsorted(axis.edges, grid, side="right") - 1,
        per_step=per_step,
        first=np.append(first, first[-1]),
        last=np.append(last, last[-1]),
        cumulative=np.concatenate([[0], np.cumsum(content)]),
        intercept=np.append(intercept, 0.0),
        slope=np.append(slope, -response[-1]),
        mean=intercept + slope * axis.centers,
    )


@inline
def _donor(cumulative: Floats, first: int, last: int, level: float) -> int:
    """One of the rows from first to last, by their content."""
    target = cumulative[first] + level * (cumulative[last + 1] - cumulative[first])
    while first < last:
        middle = (first + last) // 2
        if cumulative[middle + 1] > target:
            last = middle
        else:
            first = middle + 1
    return first


@inline
def _fraction(random: Any, shift: int) -> Any:
    return (np.int64(random >> np.uint64(shift) & np.uint64(0xFFFFFF)) + 0.5) * 2.0**-24


@kernel
def _draw_recoils(
    px: Floats,
    py: Floats,
    keys: Keys,
    rows: _Rows,
    cells: _Cells,
    table: AliasTable,
    ux: Floats,
    uy: Floats,
    borrowed: Booleans,
    sources: Integers,
    sizes: Integers,
) -> None:
    edges, guide, per_step, first, last, cumulative, intercept, slope, mean = rows
    cos_psi, sin_psi, angle_width, size_edges = cells
    starts, entries = table
    pt, shift, drawn = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK, np.uint64)
    for start in range(0, len(px), _BLOCK):
        count = min(_BLOCK, len(px) - start)
        for j in range(count):
            i = start + j
            q = pt[j] = math.sqrt(px[i] * px[i] + py[i] * py[i])
            row = guide[int(min(q * per_step, len(guide) - 1))]
            row += np.int64(q >= edges[row + 1]) - np.int64(q < edges[row])
            row = source = min(row, len(first) - 1)
            borrowed[i] = first[row] != row or last[row] != row
            if borrowed[i]:
                source = _donor(cumulative, first[row], last[row], uniform(keys[i], 0))
            sources[i] = source
            shift[j] = intercept[row] + slope[row] * q - mean[source]
            drawn[j] = slot(starts, source, bits(keys[i], 1))
        # The reads that miss the cache have their own loop, so that many are under way at once.
        for j in range(count):
            drawn[j] = entries[drawn[j]]
        for j in range(count):
            i = start + j
            label = np.int64(choose(drawn[j], bits(keys[i], 1)))
            angle, size = label >> _ANGLE_SHIFT, label & (1 << _ANGLE_SHIFT) - 1
            sizes[i] = size
            random = bits(keys[i], 2)
            u = size_edges[size] + _fraction(random, 0) * (size_edges[size + 1] - size_edges[size])
            turn = (_fraction(random, 32) - 0.5) * angle_width
            square = turn * turn
            cos = u * (1 - square * (1 / 2 - square / 24))
            sin = u * turn * (1 - square * (1 / 6 - square / 120))
            along = cos * cos_psi[angle] - sin * sin_psi[angle] + shift[j]
            across = cos * sin_psi[angle] + sin * cos_psi[angle]
            cos, sin = boson_direction(px[i], py[i], pt[j], keys[i])
            ux[i], uy[i] = along * cos - across * sin, along * sin + across * cos


@kernel
def _draw_sum_et(
    sources: Integers,
    sizes: Integers,
    keys: Keys,
    table: AliasTable,
    wide_bins: Integers,
    edges: Floats,
    sum_et: Floats,
) -> None:
    starts, entries = table
    n_wide = wide_bins[-1] + 1
    for i in range(len(keys)):
        random = bits(keys[i], 3)
        row = sources[i] * n_wide + wide_bins[sizes[i]]
        found = np.int64(choose(entries[slot(starts, row, random)], random))
        sum_et[i] = edges[found] + uniform(keys[i], 4) * (edges[found + 1] - edges[found])
