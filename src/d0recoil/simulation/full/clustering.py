"""What is read from the towers: electron windows, isolation, the recoil and SET."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from d0recoil._jit import inline, subroutine
from d0recoil._typing import Floats, Integers
from d0recoil.simulation.full.calorimeter import ETA_STEP, MAX_ETA, N_ETA, N_PHI, PHI_STEP

CONE = 4  # the isolation's radius, in towers
_STEPS = [(i, j) for i in range(-CONE, CONE + 1) for j in range(-CONE, CONE + 1)]
WINDOW = np.array([(i, j) for i, j in _STEPS if abs(i) + abs(j) <= 2])
RING = np.array([(i, j) for i, j in _STEPS if abs(i) + abs(j) > 2 and i * i + j * j <= CONE**2])

_CENTRES = (np.arange(N_PHI) + 0.5) * PHI_STEP
_COS, _SIN = np.cos(_CENTRES), np.sin(_CENTRES)


@inline
def tower_at(eta: float, phi: float) -> int:
    """The tower at a detector η, which must lie within the calorimeter, and any φ."""
    return int((eta + MAX_ETA) / ETA_STEP) * N_PHI + (math.floor(phi / PHI_STEP) & (N_PHI - 1))


@inline
def neighbour(tower: int, rows: int, columns: int) -> int:
    return (tower // N_PHI + rows) * N_PHI + ((tower + columns) & (N_PHI - 1))


@inline
def find_seed(towers: Floats, hit: int) -> int:
    """The hottest of the nine towers around the one that a track points to."""
    seed = hit
    for rows in range(-1, 2):
        for columns in range(-1, 2):
            if towers[neighbour(hit, rows, columns)] > towers[seed]:
                seed = neighbour(hit, rows, columns)
    return seed


@subroutine
def read(towers: Floats, seed: int, shape: Integers, threshold: float) -> float:
    """The zero-suppressed ET of the `WINDOW` or the `RING` around a seed."""
    total = 0.0
    for k in range(len(shape)):
        et = towers[neighbour(seed, shape[k, 0], shape[k, 1])]
        total += et if et > threshold else 0.0
    return total


@inline
def clear_window(towers: Floats, seed: int) -> None:
    for k in range(len(WINDOW)):
        towers[neighbour(seed, WINDOW[k, 0], WINDOW[k, 1])] = 0.0


@subroutine
def sum_towers(towers: Floats, threshold: float, by_phi: Floats) -> Any:
    """The vector and scalar sums of the zero-suppressed ET. ``by_phi`` is room to work in."""
    by_phi[:] = 0.0
    for row in range(N_ETA):
        line = towers[row * N_PHI : (row + 1) * N_PHI]
        for column in range(N_PHI):
            by_phi[column] += line[column] if line[column] > threshold else np.float32(0.0)
    x = y = total = 0.0
    for column in range(N_PHI):
        x += by_phi[column] * _COS[column]
        y += by_phi[column] * _SIN[column]
        total += by_phi[column]
    return x, y, total
