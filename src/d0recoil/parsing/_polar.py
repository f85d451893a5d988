"""Polar to Cartesian components, in float64."""

from __future__ import annotations

import math

import numpy as np

from d0recoil._jit import inline, kernel
from d0recoil._typing import Floats
from d0recoil.parsing.columns import Numbers

# Taylor coefficients in x², highest first. For |x| ≤ π/2 the next terms are below 2e-17.
_COS = tuple((-1) ** n / math.factorial(2 * n) for n in range(10, -1, -1))
_SIN = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(10, -1, -1))


@inline
def _series(coefficients: tuple[float, ...], square: float) -> float:
    total = 0.0
    for coefficient in coefficients:
        total = total * square + coefficient
    return total


@kernel
def _rotate(size: Floats, angle: Floats) -> None:
    """Turn size and angle into x and y, in place. Unlike libm's sine and cosine, it vectorises."""
    for i in range(len(size)):
        half_turns = np.rint(angle[i] * (1 / np.pi))
        rest = angle[i] - half_turns * np.pi
        signed = size[i] if half_turns == 2 * np.rint(0.5 * half_turns) else -size[i]
        size[i] = signed * _series(_COS, rest * rest)
        angle[i] = signed * rest * _series(_SIN, rest * rest)


def cartesian(pt: Numbers, phi: Numbers, to_gev: float, to_radians: float) -> tuple[Floats, Floats]:
    x = np.multiply(pt, to_gev, dtype=np.float64)
    y = np.multiply(phi, to_radians, dtype=np.float64)
    _rotate(x, y)
    return x, y


def longitudinal(pt: Numbers, eta: Numbers, to_gev: float) -> Floats:
    pz: Floats = np.sinh(eta, dtype=np.float64)
    pz *= pt
    if to_gev != 1:
        pz *= to_gev
    return pz


@kernel
def _energy(px: Floats, py: Floats, pz: Floats, mass: Floats) -> None:
    """Turn mass into energy, in place."""
    for i in range(len(px)):
        squared = px[i] * px[i] + py[i] * py[i] + pz[i] * pz[i] + mass[i] * abs(mass[i])
        mass[i] = np.sqrt(0.0 if squared < 0 else squared)


def energy(px: Floats, py: Floats, pz: Floats, mass: Floats | None) -> Floats:
    """A negative mass stands for a negative m², as in ROOT and vector."""
    result = np.zeros(len(px)) if mass is None else mass.copy()
    _energy(px, py, pz, result)
    return result
