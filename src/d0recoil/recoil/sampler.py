"""Drawing recoils from the maps of a library."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import hist
import numpy as np

from d0recoil._jit import inline, kernel, subroutine
from d0recoil._random import uniform
from d0recoil._typing import Booleans, Floats, Integers, Keys
from d0recoil.recoil.alias import AliasTable, alias_table, draw_labels
from d0recoil.recoil.model import Columns, KeyedModel, boson_direction
from d0recoil.recoil.profile import fitted_response, profile
from d0recoil.recoil.sum_et import conditional_sum_et

MIN_EVENTS = 10
_ANGLE_SHIFT = 10  # a cell's label is its ψ bin, shifted by this, plus its recoil bin
_SIZE_MASK = 2**_ANGLE_SHIFT - 1
_BLOCK = 1024
# numba would compile a kernel anew for each plain int that another passes to it.
_RECOIL_STREAM, _SUM_ET_STREAM = np.int64(1), np.int64(2)
_HIGHEST = 1e150  # keeps an infinite pT inside the tables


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


class _Tables(NamedTuple):
    rows: _Rows
    cells: _Cells
    recoils: AliasTable
    sum_et: AliasTable
    sum_et_rows: tuple[Integers, Integers, Integers]  # the offsets of a `Conditional`
    sum_et_edges: Floats  # empty if there is no SET map


def donors(centres: Floats, events: Floats) -> tuple[Integers, Integers]:
    """For each pT bin, the first and last of the nearest bins that hold enough events together."""
    order = np.argsort(np.abs(centres[:, None] - centres), axis=1, kind="stable")
    gathered = np.cumsum(events[order], axis=1)
    needed = gathered - events[order] < MIN_EVENTS
    return np.where(needed, order, len(centres)).min(axis=1), np.where(needed, order, 0).max(axis=1)


class Sampler(KeyedModel):
    """The `RecoilLibrary.sampler` of a library without conditions. It has the library's `sample`.

    It holds only what drawing needs, which is much less to send to a worker.

    Parameters
    ----------
    recoil_map, sum_et_map, events, angle_map
        Internal. Take a sampler from a library, and do not construct one.
    """

    def __init__(
        self,
        recoil_map: hist.Hist,
        sum_et_map: hist.Hist | None,
        events: float,
        angle_map: hist.Hist | None = None,
    ) -> None:
        pt, psi, u = recoil_map.axes
        cells = _Cells(
            np.cos(psi.centers), np.sin(psi.centers), 2 * np.pi / psi.size, np.array(u.edges)
        )
        labels = (np.arange(psi.size)[:, None] << _ANGLE_SHIFT) + np.arange(u.size)
        recoils = alias_table(recoil_map.values().reshape(pt.size, -1), labels.ravel())
        nothing = np.empty(0, np.uint32)
        second: tuple[AliasTable, Any, Floats] = recoils, (nothing, nothing, nothing), np.empty(0)
        if sum_et_map is not None:
            given, axis = conditional_sum_et(recoil_map, sum_et_map, angle_map), sum_et_map.axes[2]
            table = alias_table(given.weights, np.arange(axis.size))
            second = table, given[1:], np.array(axis.edges)
        self._tables = _Tables(_describe_rows(recoil_map, events), cells, recoils, *second)

    @property
    def reach(self) -> float:
        return float(self._tables.rows.edges[-2])

    def draw(self, px: Floats, py: Floats, keys: Keys) -> Columns:
        size, has_sum_et = len(px), len(self._tables.sum_et_edges) > 0
        out = np.empty(size), np.empty(size), np.empty(size * has_sum_et), np.empty(size, bool)
        _draw(px, py, keys, self._tables, out)
        columns: Columns = dict(zip(("px", "py", "sum_et", "borrowed"), out, strict=True))
        if not has_sum_et:
            del columns["sum_et"]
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


@subroutine
def _choose_rows(
    pt: Floats, keys: Keys, rows: _Rows, borrowed: Booleans
) -> tuple[Integers, Floats]:
    """The row that each boson draws from, and the shift along the response. Marks who borrowed."""
    edges, guide, per_step, first, last, cumulative, intercept, slope, mean = rows
    sources, shift = np.empty(len(pt), np.uint32), np.empty(len(pt))
    for i in range(len(pt)):
        q = min(_HIGHEST, pt[i])
        near = np.uint64(guide[np.uint64(np.int64(min(q * per_step, len(guide) - 1.0)))])
        step = np.int64(q >= edges[near + np.uint64(1)]) - np.int64(q < edges[near])
        row = source = np.uint64(np.int64(near) + step)
        borrowed[i] = (first[row] != np.int64(row)) | (last[row] != np.int64(row))
        if borrowed[i]:
            source = np.uint64(_donor(cumulative, first[row], last[row], uniform(keys[i], 0)))
        sources[i], shift[i] = source, intercept[row] + slope[row] * q - mean[source]
    return sources, shift


@subroutine
def _place(labels: Integers, keys: Keys, cells: _Cells) -> tuple[Floats, Floats]:
    """The recoil along and across the boson, evenly within its cell."""
    cos_psi, sin_psi, angle_width, edges = cells
    along, across, size = np.empty(len(keys)), np.empty(len(keys)), np.empty(len(keys))
    for i in range(len(keys)):
        angle, found = np.uint64(labels[i] >> _ANGLE_SHIFT), np.uint64(labels[i] & _SIZE_MASK)
        low, high = edges[found], edges[found + np.uint64(1)]
        along[i], across[i] = cos_psi[angle], sin_psi[angle]
        size[i] = low + (high - low) * _fraction(keys[i], 0)
    for i in range(len(keys)):
        delta_phi = (_fraction(keys[i], 32) - 0.5) * angle_width
        square = delta_phi * delta_phi
        cos = size[i] * (1 - square * (1 / 2 - square / 24))
        sin = size[i] * delta_phi * (1 - square * (1 / 6 - square / 120))
        along[i], across[i] = cos * along[i] - sin * across[i], cos * across[i] + sin * along[i]
    return along, across


@subroutine
def _turn(
    boson: tuple[Floats, Floats, Floats],
    keys: Keys,
    along: Floats,
    across: Floats,
    ux: Floats,
    uy: Floats,
) -> None:
    """From the boson's frame to the laboratory's."""
    (px, py, pt), cos, sin = boson, np.empty(len(keys)), np.empty(len(keys))
    for i in range(len(keys)):
        cos[i], sin[i] = px[i] / pt[i], py[i] / pt[i]
    for i in range(len(keys)):
        if pt[i] == 0:
            cos[i], sin[i] = boson_direction(0.0, 0.0, 0.0, keys[i])
    for i in range(len(keys)):
        ux[i], uy[i] = (
            along[i] * cos[i] - across[i] * sin[i],
            along[i] * sin[i] + across[i] * cos[i],
        )


@kernel
def _draw(
    all_px: Floats,
    all_py: Floats,
    all_keys: Keys,
    tables: _Tables,
    out: tuple[Floats, Floats, Floats, Booleans],
) -> None:
    (by_pt, by_angle, by_size), edges = tables.sum_et_rows, tables.sum_et_edges
    for start in range(0, len(all_keys), _BLOCK):
        part = slice(start, start + _BLOCK)
        px, py, keys, sum_et = all_px[part], all_py[part], all_keys[part], out[2][part]
        pt = np.empty(len(keys))
        for i in range(len(keys)):
            pt[i] = math.sqrt(px[i] * px[i] + py[i] * py[i])
        sources, shift = _choose_rows(pt, keys, tables.rows, out[3][part])
        labels = draw_labels(tables.recoils, sources, keys, _RECOIL_STREAM)
        along, across = _place(labels, keys, tables.cells)
        for i in range(len(keys)):
            along[i] += shift[i]
        _turn((px, py, pt), keys, along, across, out[0][part], out[1][part])
        if len(sum_et):
            for i in range(len(keys)):
                angle, size = (
                    np.uint64(labels[i] >> _ANGLE_SHIFT),
                    np.uint64(labels[i] & _SIZE_MASK),
                )
                sources[i] = by_pt[sources[i]] + by_angle[angle] + by_size[size]
            found = draw_labels(tables.sum_et, sources, keys, _SUM_ET_STREAM)
            for i in range(len(keys)):
                low, high = edges[found[i]], edges[np.uint64(found[i] + 1)]
                sum_et[i] = low + (high - low) * uniform(keys[i], 3)
