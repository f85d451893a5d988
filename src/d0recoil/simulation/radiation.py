"""QED final-state radiation, as a shower ordered in the photon's energy.

A lepton emits a photon of energy x m/2, in the frame of the lepton pair of mass m, at the rate

    (α/π) (dx/x) (dt/(t + δ)) [(x1² + x2²)/2 - (1 - x) δ/(t + δ)],

times (1 - t) for a W. Here x1 = 1 - x (1 - t) and x2 = 1 - x t are the energy fractions of the
lepton and its partner, and δ = m_l² / ((1 - x) m²) makes the dead cone. This is the first-order
matrix element of the decay, and the veto algorithm exponentiates it.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from d0recoil._jit import inline, kernel
from d0recoil._random import uniform
from d0recoil._series import series_log
from d0recoil._typing import Floats, Integers, Keys
from d0recoil.simulation.production import unit_circle

LEPTON_MASS = {"electron": 0.000510999, "muon": 0.105658}
# Softer photons, below 4 MeV for a W, stay in the lepton. They would take 0.2 MeV on average.
MIN_FRACTION = 1e-4

_ALPHA_OVER_PI = 1 / (137.036 * math.pi)
_LOG_MIN_FRACTION = math.log(MIN_FRACTION)
_MAX_PHOTONS = 32  # an event has about one, and reaches this many with a chance below 1e-30
_FIRST_NUMBER = 32  # production and decay use the key's earlier random numbers


class _Trials(NamedTuple):
    """The events that try to emit, and for every event the start of its shower."""

    events: Integers
    cone: Floats
    log_range: Floats
    log_x: Floats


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
def _first_trials(keys: Keys, bosons: Floats, legs: int, lepton_mass: float) -> _Trials:
    """Most events have no trial at all, which a loop that vectorises finds out fastest."""
    px, py, pz, energy = bosons[0], bosons[1], bosons[2], bosons[3]
    cone, log_range, log_x = np.empty(len(keys)), np.empty(len(keys)), np.empty(len(keys))
    for i in range(len(keys)):
        cone[i] = lepton_mass**2 / (energy[i] ** 2 - px[i] ** 2 - py[i] ** 2 - pz[i] ** 2)
    for i in range(len(keys)):
        log_range[i] = -series_log(cone[i])
        rate = legs * _ALPHA_OVER_PI * log_range[i]
        log_x[i] = series_log(uniform(keys[i], _FIRST_NUMBER)) / rate
    events, count = np.empty(len(keys), np.uint32), 0
    for i in range(len(keys)):
        events[np.uint64(count)] = i
        count += log_x[i] > _LOG_MIN_FRACTION
    return _Trials(events[:count], cone, log_range, log_x)


@kernel
def _shower(
    keys: Keys,
    trials: _Trials,
    legs: int,
    start: int,
    count: int,
    leptons: Floats,
    photons: Floats,
    emitted: Integers,
) -> tuple[int, int]:
    """Go on from trial ``start`` and photon ``count``; return both once done or out of room."""
    for position in range(start, len(trials.events)):
        if count + _MAX_PHOTONS > photons.shape[1]:
            return position, count
        i, before = trials.events[position], count
        key, n = keys[i], _FIRST_NUMBER
        cone, log_range, log_x = trials.cone[i], trials.log_range[i], trials.log_x[i]
        step = 1.0 / (legs * _ALPHA_OVER_PI * log_range)
        while log_x > _LOG_MIN_FRACTION and count - before < _MAX_PHOTONS:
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
            log_x += step * series_log(uniform(key, n))
        emitted[i] = count - before
    return len(trials.events), count


def radiate(
    keys: Keys, bosons: Floats, leptons: Floats, legs: int, lepton_mass: float
) -> tuple[Floats, Integers]:
    """Let the first ``legs`` of the ``leptons`` (lepton, component, event) radiate, in place.

    Returns the photons (component, photon) and the offset of each event's first.
    """
    trials, offsets = _first_trials(keys, bosons, legs, lepton_mass), np.zeros(len(keys) + 1, int)
    photons, done, count = np.empty((4, legs * len(keys) // 2 + _MAX_PHOTONS)), 0, 0
    while True:
        done, count = _shower(keys, trials, legs, done, count, leptons, photons, offsets[1:])
        if done == len(trials.events):
            return photons[:, :count], np.cumsum(offsets)
        photons = np.concatenate([photons, np.empty_like(photons)], axis=1)
