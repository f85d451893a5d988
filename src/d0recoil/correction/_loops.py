"""The compiled loops of a `RecoilMap`. They work in blocks, so that most steps vectorise."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from d0recoil._interpolate import bilinear
from d0recoil._jit import inline, kernel, subroutine
from d0recoil._typing import Booleans, Floats, Integers
from d0recoil.recoil.trends import (
    QUANTITIES,
    STEPS,
    Tables,
    condition_places,
    evaluate,
    pt_places,
)

CORE = 4.0  # the shapes' tables are even in z / √(z² + this²), for a residual of z widths
OFFSET_X, OFFSET_Y, MEAN, ALONG, ACROSS = range(QUANTITIES)  # the rows of the trends
_BLOCK = 512
_F = np.float32  # enough for a place in a table, and twice as fast


@inline
def _node(position: Any, nodes: Any) -> tuple[Any, Any]:
    """The interval and the way into it, for a position from 0 to 1. NaN reads the first one."""
    scaled = position * (nodes - _F(1))
    scaled = min(scaled, nodes - _F(1.00001)) if scaled > 0 else _F(0)
    return np.floor(scaled), scaled - np.floor(scaled)


@inline
def _squeezed(z: float) -> Any:
    return _F(z) / np.sqrt(_F(z) * _F(z) + _F(CORE * CORE))


@subroutine
def _reshape(
    first: Floats, second: Floats, places: Floats, category: Integers, along: Floats, across: Floats
) -> None:
    """Multiply the residuals by their factors. The first loop vectorises, the second cannot."""
    rows, fine = _F(first.shape[1]), _F(first.shape[2])
    coarse, sizes = _F(second.shape[2]), _F(second.shape[3])
    starts, ways = np.empty((2, _BLOCK), np.int32), np.empty((4, _BLOCK), _F)
    for i in range(len(places)):
        row, ways[0, i] = _node(places[i] * _F(1 / STEPS), rows)
        row += _F(category[i]) * rows
        t = _F(0.5) + _F(0.5) * _squeezed(along[i])
        node, ways[1, i] = _node(t, fine)
        starts[0, i] = np.int32(row * fine + node)
        node, ways[2, i] = _node(t, coarse)
        size, ways[3, i] = _node(abs(_squeezed(across[i])), sizes)
        starts[1, i] = np.int32((row * coarse + node) * sizes + size)
    line, plane = (np.uint64(fine), np.uint64(1)), (np.uint64(coarse * sizes), np.uint64(sizes))
    of_along, of_across = first.ravel(), second.ravel()
    for i in range(len(places)):
        (factor,) = bilinear(1, of_along, np.uint64(starts[0, i]), line, (ways[0, i], ways[1, i]))
        along[i] *= factor
        low, high = bilinear(2, of_across, np.uint64(starts[1, i]), plane, (ways[0, i], ways[2, i]))
        across[i] *= low + ways[3, i] * (high - low)


@kernel
def transport(
    vectors: tuple[Floats, Floats, Floats, Floats],
    values: Floats,
    category: Integers,
    tables: tuple[Tables, Tables, Floats, Floats],
    new_x: Floats,
    new_y: Floats,
) -> None:
    """Map the recoils. ``vectors`` are x and y of the boson and of the recoil."""
    old, new = np.empty((QUANTITIES, _BLOCK)), np.empty((QUANTITIES, _BLOCK))
    own = np.empty((len(values), _BLOCK))
    pt, cos, sin = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    along, across = np.empty(_BLOCK), np.empty(_BLOCK)
    for start in range(0, len(category), _BLOCK):
        part = slice(start, start + _BLOCK)
        px, py, ux, uy = vectors[0][part], vectors[1][part], vectors[2][part], vectors[3][part]
        size = len(px)
        for i in range(size):
            pt[i] = math.sqrt(px[i] * px[i] + py[i] * py[i])
            inverse = 1 / pt[i] if pt[i] != 0 else 0.0
            cos[i], sin[i] = px[i] * inverse + (pt[i] == 0), py[i] * inverse
        for row in range(len(values)):
            given = values[row, part]
            for i in range(size):
                own[row, i] = given[i]
        evaluate(tables[0], pt[:size], own, category[part], old)
        evaluate(tables[1], pt[:size], own, category[part], new)
        for i in range(size):
            dx, dy = ux[i] - old[OFFSET_X, i], uy[i] - old[OFFSET_Y, i]
            along[i] = (dx * cos[i] + dy * sin[i] - old[MEAN, i]) / old[ALONG, i]
            across[i] = (dy * cos[i] - dx * sin[i]) / old[ACROSS, i]
        for k in range(len(tables[2])):
            if k + 1 < len(tables[2]):
                places = condition_places(own[k][:size], tables[0].warps[k])
            else:
                places = pt_places(pt[:size])
            _reshape(tables[2][k], tables[3][k], places, category[part], along, across)
        for i in range(size):
            along[i] = along[i] * new[ALONG, i] + new[MEAN, i]
            across[i] *= new[ACROSS, i]
        out_x, out_y = new_x[part], new_y[part]
        for i in range(size):
            out_x[i] = along[i] * cos[i] - across[i] * sin[i] + new[OFFSET_X, i]
            out_y[i] = along[i] * sin[i] + across[i] * cos[i] + new[OFFSET_Y, i]


@kernel
def survey(
    px: Floats, py: Floats, values: Floats, limits: Floats, reach: float, new: Floats
) -> tuple[Booleans, int]:
    """Which events lie beyond the reach or the limits, and how many are not finite and get NaN."""
    outside, usable = np.empty(len(px), np.bool_), np.empty(len(px), np.bool_)
    ux, uy, missing = new[0], new[1], 0
    for i in range(len(px)):
        outside[i] = px[i] * px[i] + py[i] * py[i] > reach * reach
        usable[i] = abs(ux[i]) + abs(uy[i]) < np.inf
    for k in range(len(values)):
        row, low, high = values[k], limits[k, 0], limits[k, 1]
        for i in range(len(px)):
            outside[i] |= (row[i] < low) | (row[i] > high)
            usable[i] &= abs(row[i]) < np.inf
    for i in range(len(px)):
        if not usable[i]:
            ux[i], uy[i], outside[i], missing = np.nan, np.nan, False, missing + 1
    return outside, missing
