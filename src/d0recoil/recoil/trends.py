"""The recoil's offset, response and widths as smooth functions of the boson's pT and conditions.

    u = offset + (mean + width_along · z∥) · e∥ + width_across · z⊥ · e⊥

The offset is fixed in the laboratory, e∥ points along the boson, and z has a mean of 0 and an RMS
of about 1. In each category, every function has one term for each condition, which depends on that
condition and on pT. The terms add up, and those of the widths multiply. They are tabulated on a
grid and interpolated linearly. A condition outside the fitted range is taken at the nearest end.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from d0recoil._interpolate import bilinear
from d0recoil._jit import kernel, subroutine
from d0recoil._typing import Floats, Integers
from d0recoil.errors import warn
from d0recoil.kinematics import magnitude
from d0recoil.recoil.conditions import Conditions

Pair = tuple[Floats, Floats]

STEPS = 32  # of the grid, in pT and in each condition
PT_SCALE = 25.0  # GeV; the grid is even in pT / (pT + this)
THIN = 100  # effective events, below which a category leans on the others
QUANTITIES = 5  # offset in x and y, response, ln width along and across
# The smooth functions of pT, of a condition, and how many of each also enter as products.
_PT_MODES, _MODES, _CROSSED = 12, 7, 4
CONSTANT, IN_PT, LINEAR, CURVED, CROSSED = range(5)
_F = np.float32  # it holds every index of the largest tables exactly
_LAST = _F(STEPS * (1 - 1e-6))


class Tables(NamedTuple):
    """What `evaluate` needs."""

    nodes: Floats  # (term, category, pT, condition, quantity), with widths and not their logarithms
    warps: Floats  # (term, 4): low, high, a, b; the place on the grid is d / (a·d + b), d = c - low


@cache
def _modes(count: int) -> Floats:
    """(node, mode): the leading functions of a Matérn process, scaled by their amplitudes."""
    x = np.linspace(0, 1, STEPS + 1)
    distance = np.abs(x[:, None] - x) * np.sqrt(3) / 0.6
    variances, vectors = np.linalg.eigh((1 + distance) * np.exp(-distance))
    vectors = vectors * np.sign(vectors[0])  # stored coefficients must mean the same everywhere
    return np.asarray((vectors * np.sqrt(variances))[:, ::-1][:, :count])


@dataclass(frozen=True, eq=False, repr=False)
class Trends:
    """The fitted functions. Make them with `condition_fit.fit_trends`."""

    conditions: Conditions
    ranges: Floats  # (condition, 4): lowest value, median, highest value, standard deviation
    coefficients: Floats  # (quantity, category, function)
    events: Floats  # the effective number in each category

    @cached_property
    def warps(self) -> Floats:
        """The grid of a condition has its median near the middle, so a long tail costs little."""
        low, median, high, _ = (self.ranges if len(self.ranges) else np.zeros((1, 4))).T
        span = np.where(high > low, high - low, 1.0)
        middle = np.clip((median - low) / span, 0.15, 0.85)
        odds = middle / (1 - middle)
        return np.column_stack([low, high, (1 - odds) / STEPS, odds * span / STEPS])

    @cached_property
    def basis(self) -> tuple[Floats, Integers]:
        """The functions on the grid (term, pT, condition, function), and the kind of each."""
        pt, flat = _modes(_PT_MODES), np.ones((STEPS + 1, 1))
        blocks = [(0, CONSTANT, flat, flat), (0, IN_PT, pt, flat)]
        steps = np.arange(STEPS + 1.0)[:, None]
        for term, (low, median, _, spread) in enumerate(self.ranges):
            if spread > 0:
                a, b = self.warps[term, 2:]
                linear = (low + steps * b / (1 - a * steps) - median) / spread
                curved = _modes(_MODES) - _modes(_MODES)[STEPS // 2]
                both = np.hstack([0.3 * linear, curved[:, :_CROSSED]])
                blocks += [
                    (term, LINEAR, flat, linear),
                    (term, CURVED, flat, curved),
                    (term, CROSSED, pt[:, :_CROSSED], both),
                ]
        parts, kinds = [], []
        for term, kind, first, second in blocks:
            product = np.einsum("pi,cj->pcij", first, second).reshape(STEPS + 1, STEPS + 1, -1)
            parts.append(np.multiply.outer(np.arange(len(self.warps)) == term, product))
            kinds += [kind] * product.shape[2]
        return np.concatenate(parts, axis=3), np.array(kinds)

    def tabulated(self, coefficients: Floats) -> Tables:
        """The tables for other coefficients of the same functions."""
        nodes = np.tensordot(self.basis[0], coefficients, (3, 2)).transpose(0, 4, 1, 2, 3)
        nodes[..., 3:] = np.exp(np.clip(nodes[..., 3:], -12, 12))
        return Tables(np.ascontiguousarray(nodes, np.float32), self.warps)

    @cached_property
    def tables(self) -> Tables:
        return self.tabulated(self.coefficients)

    def at(self, pt: Floats, values: Floats) -> Floats:
        """The rows offset in x, offset in y, mean u∥, width along and width across, in GeV.

        ``values`` is (column, event), from `Conditions.read` or `Conditions.of_events`.
        """
        out = np.empty((QUANTITIES, len(pt)))
        values = np.ascontiguousarray(values, dtype=float)
        evaluate(self.tables, pt, values, self.conditions.cells(values), out)
        return out

    def residuals(self, boson: Pair, recoil: Pair, values: Floats) -> Pair:
        """z∥ and z⊥ of recoils (x, y) with these bosons (x, y)."""
        pt, cos, sin = polar(boson)
        offset_x, offset_y, mean, along, across = self.at(pt, values)
        x, y = recoil[0] - offset_x, recoil[1] - offset_y
        return (x * cos + y * sin - mean) / along, (y * cos - x * sin) / across

    def outside(self, values: Floats) -> dict[str, int]:
        """For each column, how many values lie outside its range, or below its first category."""
        limits = self._limits()
        return {
            name: int(np.count_nonzero(row < low) + np.count_nonzero(row > high))
            for name, row, (low, high) in zip(self.conditions.names, values, limits, strict=True)
        }

    def _limits(self) -> list[tuple[float, float]]:
        open_ended = [(edges[0], np.inf) for edges in self.conditions.categories.values()]
        return [(low, high) for low, _, high, _ in self.ranges] + open_ended

    @property
    def thin(self) -> Integers:
        """The categories with so few events that their functions lean on the others'."""
        return np.flatnonzero((self.events < THIN) & (self.conditions.size > 1))

    def warn_of(self, values: Floats) -> None:
        """Say how many of these events lie outside the fitted ranges, or in thin categories."""
        size = values.shape[1]
        for (name, count), (low, high) in zip(
            self.outside(values).items(), self._limits(), strict=True
        ):
            if count:
                warn(
                    f"{count:,} of {size:,} events have {name} outside the Z events' range of "
                    f"{low:g} to {high:g}. They are taken at the nearest end of it."
                )
        if len(self.thin):
            known = np.isfinite(values[len(self.ranges) :]).all(axis=0)
            found = np.bincount(self.conditions.cells(values)[known], minlength=len(self.events))
            if count := found[self.thin].sum():
                names = "; ".join(self.conditions.label(i) for i in self.thin if found[i])
                warn(
                    f"{count:,} of {size:,} events lie in categories with fewer than {THIN} Z "
                    f"events, which borrow from the others: {names}."
                )

    def state(self) -> dict[str, Any]:
        """Plain values for JSON."""
        return {
            **self.conditions.state(),
            **{name: getattr(self, name).tolist() for name in ("ranges", "coefficients", "events")},
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Trends:
        """The inverse of `state`. Raises ValueError if the parts do not fit together."""
        known = Conditions.from_state(state)
        ranges, *others = (np.array(state[k], float) for k in ("ranges", "coefficients", "events"))
        trends = cls(known, ranges.reshape(len(known.conditions), 4), *others)
        # The compiled loop trusts these shapes.
        if (
            not all(np.isfinite(each).all() for each in (ranges, *others))
            or trends.coefficients.shape != (QUANTITIES, known.size, len(trends.basis[1]))
            or trends.events.shape != (known.size,)
        ):
            raise ValueError("its smooth functions do not match its conditions")
        return trends

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "basis"}

    def __repr__(self) -> str:
        return f"<Trends of the recoil in {', '.join(('pT', *self.conditions.names))}>"


def polar(boson: Pair) -> tuple[Floats, Floats, Floats]:
    """pT, cos φ and sin φ. A boson at rest has φ = 0."""
    pt = magnitude(*boson)
    size = np.where(pt > 0, pt, 1.0)
    return pt, np.where(pt > 0, boson[0] / size, 1.0), boson[1] / size


@subroutine
def pt_places(pt: Floats) -> Floats:
    """On the grid, from 0 to just below `STEPS`. Loops in float32 vectorise best."""
    places = np.empty(len(pt), _F)
    for i in range(len(pt)):
        x = _F(STEPS) * _F(pt[i]) / (_F(pt[i]) + _F(PT_SCALE))
        places[i] = min(x, _LAST) if x >= 0 else _F(0)
    return places


@subroutine
def condition_places(values: Floats, warp: Floats) -> Floats:
    """Likewise. NaN is taken at the middle of the grid, which is near the median."""
    low, span, a, b = warp[0], _F(warp[1] - warp[0]), _F(warp[2]), _F(warp[3])
    places = np.empty(len(values), _F)
    for i in range(len(values)):
        d = _F(values[i] - low)
        inside = min(max(d, _F(0)), span)
        places[i] = min(inside / (a * inside + b), _LAST) if d >= -np.inf else _F(STEPS / 2)
    return places


@kernel
def evaluate(tables: Tables, pt: Floats, values: Floats, cells: Integers, out: Floats) -> None:
    """Fill ``out`` (5, event) as `Trends.at` does. ``cells`` is from `Conditions.cells`."""
    nodes, warps = tables
    flat, size, side = nodes.ravel(), len(pt), _F(STEPS + 1)
    steps = np.uint64(QUANTITIES * (STEPS + 1)), np.uint64(QUANTITIES)
    start, up, rows = np.empty(size, np.int32), np.empty(size, _F), pt_places(pt)
    for term in range(len(warps)):
        # With no condition, the grid has no length and any row serves.
        right = condition_places(values[term][:size] if len(values) else pt, warps[term])
        table = _F(term * nodes.shape[1])
        for i in range(size):
            x, y = np.floor(rows[i]), np.floor(right[i])
            start[i] = np.int32((((table + _F(cells[i])) * side + x) * side + y) * _F(QUANTITIES))
            up[i], right[i] = rows[i] - x, right[i] - y
        for i in range(size):
            at = bilinear(QUANTITIES, flat, np.uint64(start[i]), steps, (up[i], right[i]))
            mean = -pt[i] * at[2]
            if term:
                out[0, i] += at[0]
                out[1, i] += at[1]
                out[2, i] += mean
                out[3, i] *= at[3]
                out[4, i] *= at[4]
            else:
                out[0, i], out[1, i], out[2, i] = at[0], at[1], mean
                out[3, i], out[4, i] = at[3], at[4]
