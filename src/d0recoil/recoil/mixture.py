"""A mixture of Student t densities in (u∥, u⊥) on a grid of cells, and its derivatives."""

from __future__ import annotations

import math

import numpy as np

from d0recoil._jit import inline, kernel
from d0recoil._typing import Floats
from d0recoil.recoil import spline
from d0recoil.recoil.binning import Axes

_CORE_FREEDOM, _TAIL_FREEDOM = 30.0, 6.0


class Grid:
    """The centres of the cells with ψ below π; the others mirror them."""

    def __init__(self, axes: Axes, shape: tuple[int, ...]) -> None:
        pt, psi, u = axes.pt.centers, axes.psi.centers[: axes.psi.size // 2, None], axes.u.centers
        area = np.broadcast_to(u * axes.u.widths / axes.psi.size, (len(psi), len(u)))
        self.cells = (u * np.cos(psi)).ravel(), (u * np.sin(psi)).ravel(), area.ravel()
        self.basis = spline.basis(pt, shape[-1] - 3)
        ones, zeros = np.ones_like(pt), np.zeros_like(pt)
        self.factor = np.column_stack([ones, -pt, ones, ones])[:, None]
        self.offset = np.column_stack([np.log(pt * axes.pt.widths), zeros, zeros, zeros])[:, None]

    def parameters(self, coefficients: Floats) -> Floats:
        """(pT, component, quantity): log events, mean u∥ and the two log widths."""
        splines = np.einsum("ps,kqs->pkq", self.basis, coefficients, order="C")
        return np.asarray(self.offset + self.factor * splines)


@inline
def _shape(distance_squared: float, is_tail: bool) -> tuple[float, float]:
    """A two-dimensional Student t, and -2 d ln t / d distance². Its powers need no logarithm."""
    freedom = _TAIL_FREEDOM if is_tail else _CORE_FREEDOM
    base = freedom / (freedom + distance_squared)
    fourth = (base * base) * (base * base)
    value = fourth if is_tail else (fourth * fourth) * (fourth * fourth)
    return value, base * (freedom + 2) / freedom


@inline
def _unpack(parameters: Floats) -> tuple[float, float, float, float]:
    along, across = math.exp(-parameters[2]), math.exp(-parameters[3])
    return math.exp(min(parameters[0], 50.0)) * along * across, parameters[1], along, across


@kernel
def density(parameters: Floats, x: Floats, y: Floats, area: Floats) -> Floats:
    rows, components, _ = parameters.shape
    values = np.zeros((rows, len(x)))
    for row in range(rows):
        out = values[row]
        for k in range(components):
            height, mean, along, across = _unpack(parameters[row, k])
            for i in range(len(x)):
                distance_squared = ((x[i] - mean) * along) ** 2 + (y[i] * across) ** 2
                out[i] += height * area[i] * _shape(distance_squared, k == components - 1)[0]
    return values


@kernel
def fill_derivatives(parameters: Floats, x: Floats, y: Floats, area: Floats, out: Floats) -> None:
    """Fill out[component · 4 + quantity, cell] for one pT."""
    for k in range(len(parameters)):
        height, mean, along, across = _unpack(parameters[k])
        by_events, by_mean, by_along, by_across = (
            out[4 * k],
            out[4 * k + 1],
            out[4 * k + 2],
            out[4 * k + 3],
        )
        for i in range(len(x)):
            dx, dy = (x[i] - mean) * along, y[i] * across
            value, steepness = _shape(dx * dx + dy * dy, k == len(parameters) - 1)
            value *= height * area[i]
            by_events[i] = value
            by_mean[i] = value * steepness * dx * along
            by_along[i] = value * (steepness * dx * dx - 1)
            by_across[i] = value * (steepness * dy * dy - 1)


@kernel
def chain(parameters: Floats, x: Floats, y: Floats, area: Floats, by_cell: Floats) -> Floats:
    """The gradient by the parameters, given that by the cells' contents."""
    rows, components, _ = parameters.shape
    gradient = np.empty((rows, components, 4))
    for row in range(rows):
        factor = by_cell[row]
        for k in range(components):
            height, mean, along, across = _unpack(parameters[row, k])
            events = by_mean = by_along = by_across = 0.0
            for i in range(len(x)):
                dx, dy = (x[i] - mean) * along, y[i] * across
                value, steepness = _shape(dx * dx + dy * dy, k == components - 1)
                value *= area[i] * factor[i]
                events += value
                by_mean += value * steepness * dx
                by_along += value * steepness * dx * dx
                by_across += value * steepness * dy * dy
            gradient[row, k, 0], gradient[row, k, 1] = height * events, height * by_mean * along
            gradient[row, k, 2] = height * (by_along - events)
            gradient[row, k, 3] = height * (by_across - events)
    return gradient
