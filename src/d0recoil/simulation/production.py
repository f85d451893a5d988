"""Bosons drawn from a collider's spectra, through tables of quantiles."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from d0recoil._jit import inline, kernel
from d0recoil._random import uniform
from d0recoil._series import series_exp, series_log
from d0recoil._typing import Floats, Integers, Keys
from d0recoil.simulation.spectra import Collider, ColliderName, Kind, load_collider, propagator

# Nodes on each side of the median. Node i from an end lies at the probability (i/_NODES)⁴ / 2, so
# that the far tail of the line shape, which the width fit uses, is as well resolved as the peak.
_NODES = 2048
_INTEGRATION_POINTS = 200_001


class Bosons(NamedTuple):
    """Bosons ready to decay. ``momentum`` has the rows px, py, pz, E."""

    momentum: Floats
    charge: Integers
    quark_direction: Floats


def _quantiles(density: Callable[[Floats], Floats], grid: Floats) -> Floats:
    cells = density((grid[1:] + grid[:-1]) / 2) * np.diff(grid)
    cumulative = np.concatenate([[0.0], np.cumsum(cells)])
    lower = np.linspace(0, 1, _NODES + 1) ** 4 / 2
    levels = np.concatenate([lower, 1 - lower[-2::-1]])
    return np.asarray(np.interp(levels * cumulative[-1], cumulative, grid))


@functools.lru_cache(maxsize=32)
def quantile_tables(name: ColliderName, kind: Kind, mass: float, width: float) -> Floats:
    """Quantiles by (sign of the charge; mass, pT or y / ln(√s/m); node)."""
    collider = load_collider(name)
    ends = np.arcsinh((np.array(collider.mass_range) - mass) / width)
    masses = mass + width * np.sinh(np.linspace(ends[0], ends[1], _INTEGRATION_POINTS))
    pts = collider.max_pt * np.linspace(0, 1, _INTEGRATION_POINTS) ** 2
    limit = collider.max_rapidity(kind)
    rapidities = np.linspace(-limit, limit, _INTEGRATION_POINTS)

    tables = np.empty((2, 3, 2 * _NODES + 1))
    for table, channel in zip(tables, collider.channels(kind), strict=True):
        table[0] = _quantiles(_line_shape(channel.luminosity, mass, width), masses)
        table[1] = _quantiles(channel.pt, pts)
        table[2] = _quantiles(channel.rapidity, rapidities) / limit
    tables.flags.writeable = False
    return tables


def _line_shape(
    luminosity: Callable[[Floats], Floats], mass: float, width: float
) -> Callable[[Floats], Floats]:
    return lambda m: luminosity(m) * propagator(m, mass, width)


@kernel
def _look_up(tables: Floats, sides: Integers, quantity: int, values: Floats) -> None:
    """Replace probabilities by their quantiles. The first loop vectorises, the second cannot."""
    for i in range(len(values)):
        depth = _NODES * math.sqrt(math.sqrt(2.0 * min(values[i], 1.0 - values[i])))
        values[i] = _NODES + math.copysign(_NODES - depth, values[i] - 0.5)
    for i in range(len(values)):
        node = np.uint32(values[i])
        below = tables[sides[i], quantity, node]
        above = tables[sides[i], quantity, np.uint32(node + 1)]
        values[i] = below + (values[i] - node) * (above - below)


@inline
def unit_circle(p: float) -> tuple[float, float]:
    """The cosine and sine of 2π (p - 1/2): series for a quarter of the angle, doubled twice."""
    angle = (p - 0.5) * (math.pi / 2)
    squared = angle * angle
    cos = sin = 1.0
    for n in range(16, 0, -2):
        cos = 1.0 - cos * squared * (1.0 / (n * (n - 1)))
        sin = 1.0 - sin * squared * (1.0 / (n * (n + 1)))
    sin *= angle
    cos, sin = cos * cos - sin * sin, 2.0 * cos * sin
    return cos * cos - sin * sin, 2.0 * cos * sin


@kernel
def _draw(
    keys: Keys,
    tables: Floats,
    positive_fraction: float,
    energy: float,
    momentum: Floats,
    charge: Integers,
    reduced_rapidity: Floats,
) -> None:
    px, py, pz, e = momentum[0], momentum[1], momentum[2], momentum[3]
    sides = np.empty(len(keys), np.uint8)
    for i in range(len(keys)):
        sides[i] = uniform(keys[i], 0) < positive_fraction
        charge[i] = 2 * sides[i] - 1
    for quantity, values in enumerate((e, px, reduced_rapidity)):
        for i in range(len(keys)):
            values[i] = uniform(keys[i], quantity + 1)
        _look_up(tables, sides, quantity, values)
    for i in range(len(keys)):
        pz[i] = series_exp(reduced_rapidity[i] * series_log(energy / e[i]))
    for i in range(len(keys)):
        pt, exp_y, mass = px[i], pz[i], e[i]
        cos, sin = unit_circle(uniform(keys[i], 4))
        half_mt = 0.5 * math.sqrt(mass * mass + pt * pt)
        px[i], py[i] = pt * cos, pt * sin
        pz[i], e[i] = half_mt * (exp_y - 1.0 / exp_y), half_mt * (exp_y + 1.0 / exp_y)


@kernel
def _limited_polynomial(coefficients: Floats, charge: Integers, x: Floats) -> Floats:
    values = np.empty(len(x))
    for i in range(len(x)):
        side = int(charge[i] > 0)
        value = 0.0
        for power in range(coefficients.shape[1] - 1, -1, -1):
            value = value * x[i] + coefficients[side, power]
        values[i] = min(max(value, -1.0), 1.0)
    return values


def mean_quark_direction(
    collider: Collider, kind: Kind, charge: Integers, reduced_rapidity: Floats
) -> Floats:
    """The mean sign of the quark's pz, for bosons at y / ln(√s/m)."""
    coefficients = np.array([channel.quark_direction for channel in collider.channels(kind)])
    return _limited_polynomial(coefficients, charge, reduced_rapidity)


def produce(keys: Keys, name: ColliderName, kind: Kind, mass: float, width: float) -> Bosons:
    """One boson for each key, from the key's random numbers 0 to 4."""
    collider = load_collider(name)
    size = len(keys)
    momentum, charge, reduced = np.empty((4, size)), np.empty(size, np.int8), np.empty(size)
    positive = collider.positive_fraction if kind == "W" else 0.0
    tables = quantile_tables(name, kind, mass, width)
    _draw(keys, tables, positive, collider.energy, momentum, charge, reduced)
    return Bosons(momentum, charge, mean_quark_direction(collider, kind, charge, reduced))
