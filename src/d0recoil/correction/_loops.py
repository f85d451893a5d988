"""The compiled loops of a `RecoilMap`. They work in blocks, so that most steps vectorise."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from d0recoil._jit import inline, kernel
from d0recoil._typing import Floats, Integers
from d0recoil.recoil.trends import PT_SCALE, QUANTITIES, Tables, evaluate

CORE = 4.0  # the shapes' tables are even in z / √(z² + this²), for a residual of z widths
OFFSET_X, OFFSET_Y, MEAN, ALONG, ACROSS = range(QUANTITIES)  # the rows of the trends
_BLOCK = 512


@inline
def _node(position: float, nodes: int) -> tuple[Any, float]:
    """The interval and the way into it, for a position from 0 to 1. NaN reads the first one."""
    scaled = min(position, 1.0) * (nodes - 1) if position > 0 else 0.0
    index = min(np.int32(scaled), np.int32(nodes - 2))
    return np.uint64(index), scaled - index


@inline
def _between(flat: Floats, at: Any, way: float) -> Any:
    return flat[at] + way * (flat[at + np.uint64(1)] - flat[at])


@kernel
def _shape_factors(along: Floats, across: Floats, x: Floats, category: Integers, t: Floats) -> None:
    """Replace the two compressed residuals by the factors on them."""
    _, rows, fine = along.shape
    _, _, coarse, sizes = across.shape
    first, second = along.reshape(-1), across.reshape(-1)
    line, column, plane = np.uint64(fine), np.uint64(sizes), np.uint64(coarse * sizes)
    for i in range(len(x)):
        row, p = _node(x[i], rows)
        row += np.uint64(category[i] * rows)
        node, q = _node(t[0, i], fine)
        at = row * line + node
        low, high = _between(first, at, q), _between(first, at + line, q)
        node, q = _node(t[0, i], coarse)
        size, r = _node(t[1, i], sizes)
        t[0, i] = low + p * (high - low)
        at = row * plane + node * column + size
        low = (1 - q) * _between(second, at, r) + q * _between(second, at + column, r)
        at += plane
        high = (1 - q) * _between(second, at, r) + q * _between(second, at + column, r)
        t[1, i] = low + p * (high - low)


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
    own, t = np.empty((len(values), _BLOCK)), np.empty((2, _BLOCK))
    pt, cos, sin = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    x, along, across = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    for start in range(0, len(category), _BLOCK):
        part = slice(start, start + _BLOCK)
        px, py, ux, uy = vectors[0][part], vectors[1][part], vectors[2][part], vectors[3][part]
        size = len(px)
        for i in range(size):
            pt[i] = math.sqrt(px[i] * px[i] + py[i] * py[i])
            inverse = 1 / pt[i] if pt[i] != 0 else 0.0
            cos[i], sin[i] = px[i] * inverse + (pt[i] == 0), py[i] * inverse
        for i in range(size):
            x[i] = 1 - PT_SCALE / (pt[i] + PT_SCALE)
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
        for i in range(size):
            t[0, i] = 0.5 + 0.5 * along[i] / math.sqrt(along[i] * along[i] + CORE * CORE)
            t[1, i] = abs(across[i]) / math.sqrt(across[i] * across[i] + CORE * CORE)
        _shape_factors(tables[2], tables[3], x[:size], category[part], t)
        for i in range(size):
            along[i] = along[i] * t[0, i] * new[ALONG, i] + new[MEAN, i]
            across[i] *= t[1, i] * new[ACROSS, i]
        out_x, out_y = new_x[part], new_y[part]
        for i in range(size):
            out_x[i] = along[i] * cos[i] - across[i] * sin[i] + new[OFFSET_X, i]
            out_y[i] = along[i] * sin[i] + across[i] * cos[i] + new[OFFSET_Y, i]
