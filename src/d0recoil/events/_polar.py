"""Polar to Cartesian components, in float64."""

from __future__ import annotations

import numpy as np

from d0recoil._typing import Floats
from d0recoil.events.columns import Numbers


def cartesian(pt: Numbers, phi: Numbers, to_gev: float, to_radians: float) -> tuple[Floats, Floats]:
    size = np.multiply(pt, to_gev, dtype=np.float64)
    angle = np.multiply(phi, to_radians, dtype=np.float64)
    return size * np.cos(angle), size * np.sin(angle)


def longitudinal(pt: Numbers, eta: Numbers, to_gev: float) -> Floats:
    pz: Floats = np.sinh(eta, dtype=np.float64)
    pz *= pt
    pz *= to_gev
    return pz


def energy(px: Floats, py: Floats, pz: Floats, mass: Floats | None) -> Floats:
    """A negative mass stands for a negative m², as in ROOT and vector."""
    squared = px * px + py * py + pz * pz
    if mass is not None:
        squared = np.maximum(squared + mass * np.abs(mass), 0.0)
    return np.sqrt(squared)
