"""QED final-state radiation, as a shower ordered in the photon's energy.

A lepton emits a photon of energy x m/2, in the frame of the lepton pair of mass m, at the rate

    (α/π) (dx/x) (dt/(t + δ)) [(x1² + x2²)/2 - (1 - x) δ/(t + δ)],

times (1 - t) for a W. Here x1 = 1 - x (1 - t) and x2 = 1 - x t are the energy fractions of the
lepton and its partner, and δ = m_l² / ((1 - x) m²) makes the dead cone. This is the first-order
matrix element of the decay, and the veto algorithm exponentiates it.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from d0recoil._jit import inline, kernel
from d0recoil._random import uniform
from d0recoil._typing import Floats, Integers, Keys
from d0recoil.simulation.production import unit_circle

LEPTON_MASS = {"electron": 0.000510999, "muon": 0.105658}
# Softer photons, below 4 MeV for a W, stay in the lepton. They would take 0.2 MeV on average.
MIN_FRACTION = 1e-4

_ALPHA_OVER_PI = 1 / (137.036 * math.pi)
_LOG_MIN_FRACTION = math.log(MIN_FRACTION)
_MAX_PHOTONS = 32  # an event has about one, and reaches this many with a chance below 1e-30
_FIRST_NUMBER = 32  # production and decay use the key's earlier random numbers


@inline
def _dot(a: Any, b: Any) -> Any:
    return a[3] * b[3] - a[0] * b[0] - a[1] * b[1] - a[2] * b[2]


@inline
def _combine(p: float, a: Any, q: float, b: Any) -> Any:
    return (p * a[0] + q * b[0], p * a[1] + q * b[1], p * a[2] + q * b[2], p * a[3] + q * b[3])


@inline
def _across(a: Any, b: Any, p: float) -> Any:
    """A unit four-vector orthogonal to the light-like a and b, at the azimuth 2πp about them."""
    nx, ny, nz = a[0] / a[3], a[1] / a[3], a[2] / a[3]
    dx, dy, dz = nx - b[0] / b[3], ny - b[1] / b[3], nz - b[2] / b[3]
    scale = math.copysign(1.0 / math.sqrt(dx * dx + dy * dy + dz * dz), dz)
    dx, dy, dz = dx * scale, dy * scale, dz * scale
    # Any v at right angles to d, with the time component v·n, is orthogonal to both.
    k = 1.0 / (1.0 + dz)
    ux, uy, uz = 1.0 - k * dx * dx, -k * dx * dy, -dx
    vx, vy, vz = uy, 1.0 - k * dy * dy, -dy
    u = (ux, uy, uz, ux * nx + uy * ny + uz * nz)
    v = (vx, vy, vz, vx * nx + vy * ny + vz * nz)
    u_squared = -_dot(u, u)
    w = _combine(1.0, v, _dot(u, v) / u_squared, u)
    cos, sin = unit_circle(p)
    return _combine(cos / math.sqrt(u_squared), u, sin / math.sqrt(-_dot(w, w)), w)


@inline
def _emit(leptons: Floats, i: int, leg: int, x: float, t: float, p: float) -> Any:
    """Take a photon from one lepton. Its partner recoils and keeps its direction."""
    other = 1 - leg
    a = (leptons[leg, 0, i], leptons[leg, 1, i], leptons[leg, 2, i], leptons[leg, 3, i])
    b = (leptons[other, 0, i], leptons[other, 1, i], leptons[other, 2, i], leptons[other, 3, i])
    y = x * t
    share = x * (1.0 - t) / (1.0 - y)
    kt = math.sqrt(2.0 * _dot(a, b) * y * share * (1.0 - share))
    photon = _combine(1.0, _combine(share, a, y * (1.0 - share), b), kt, _across(a, b, p))
    for axis in range(4):
        leptons[leg, axis, i] = a[axis] + y * b[axis] - photon[axis]
        leptons[other, axis, i] = (1.0 - y) * b[axis]
    return photon


@kernel
def _shower(
    keys: Keys,
    bosons: Floats,
    legs: int,
    lepton_mass: float,
    start: int,
    leptons: Floats,
    photons: Floats,
    offsets: Integers,
) -> int:
    """Shower the events from ``start`` on, and return the first for which there was no room."""
    count = offsets[start]
    for i in range(start, len(keys)):
        if count + _MAX_PHOTONS > photons.shape[1]:
            return i
        key, n = keys[i], _FIRST_NUMBER
        boson = (bosons[0, i], bosons[1, i], bosons[2, i], bosons[3, i])
        cone = lepton_mass * lepton_mass / _dot(boson, boson)
        log_range = -math.log(cone)
        step = 1.0 / (legs * _ALPHA_OVER_PI * log_range)
        log_x = step * math.log(uniform(key, n))
        while log_x > _LOG_MIN_FRACTION and count - offsets[i] < _MAX_PHOTONS:
            x = math.exp(log_x)
            delta = cone / (1.0 - x)
            shifted = math.exp(-log_range * uniform(key, n + 1))
            t = shifted - delta
            x1, x2 = 1.0 - x * (1.0 - t), 1.0 - x * t
            chance = 0.5 * (x1 * x1 + x2 * x2) - cone / shifted
            if legs == 1:
                chance *= 1.0 - t
            if t > 0.0 and uniform(key, n + 2) < chance:
                leg = int(legs * uniform(key, n + 3))
                photon = _emit(leptons, i, leg, x, t, uniform(key, n + 4))
                for axis in range(4):
                    photons[axis, count] = photon[axis]
                count += 1
                cone = delta
            n += 5
            log_x += step * math.log(uniform(key, n))
        offsets[i + 1] = count
    return len(keys)


def radiate(
    keys: Keys, bosons: Floats, leptons: Floats, legs: int, lepton_mass: float
) -> tuple[Floats, Integers]:
    """Let the first ``legs`` of the ``leptons`` (lepton, component, event) radiate, in place.

    Returns the photons (component, photon) and the offset of each event's first.
    """
    size = len(keys)
    offsets = np.zeros(size + 1, np.int64)
    photons = np.empty((4, legs * size // 2 + _MAX_PHOTONS))
    done = 0
    while (
        done := _shower(keys, bosons, legs, lepton_mass, done, leptons, photons, offsets)
    ) < size:
        photons = np.concatenate([photons, np.empty_like(photons)], axis=1)
    return photons[:, : offsets[-1]], offsets
