"""The loop over bunch crossings: fill the towers of each, and read them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from d0recoil._jit import inline, kernel, subroutine
from d0recoil._random import bits, normal, uniform
from d0recoil._typing import Floats, Integers, Keys
from d0recoil.simulation.full.calorimeter import (
    MAX_ETA,
    N_PHI,
    N_TOWERS,
    Constants,
    fill_noise,
    impact,
    shower,
)
from d0recoil.simulation.full.clustering import (
    RING,
    WINDOW,
    clear_window,
    find_seed,
    neighbour,
    read,
    sum_towers,
    tower_at,
)
from d0recoil.simulation.full.pool import ELECTROMAGNETIC, Particles

MAX_VERTEX_Z = 95.0  # cm; keeps every vertex between the end caps
# How far each rotated window lies from the electron, in towers. No two cones overlap.
TURNS = np.array([11, 21, 32, 43, 53])
_NOISE, _HARD, _ELECTRONS, _PHOTONS, _PILE_UP = range(5)


class Crossings(NamedTuple):
    """What is drawn for each event before its showers."""

    keys: Keys
    pool_index: Integers
    turn: Floats  # a particle's φ becomes turn + phi_sign · φ, and its η becomes eta_sign · η
    phi_sign: Floats
    eta_sign: Floats
    vertex_z: Floats
    luminosity: Floats
    collisions: Integers


class Readout(NamedTuple):
    """Transverse energies, with the event as the last index."""

    recoil: Floats  # (ux uy SET)
    hadrons: Floats  # the same with no electron or FSR photon, and no window taken out
    electrons: Floats  # (electron, window ring underlying leakage)
    seeds: Integers  # (electron)
    rotated: Floats  # (turn, window ring), of the first electron
    unmerged: Floats  # the hardest FSR photon outside the windows
    towers: Floats  # of the last event, before zero suppression


@subroutine
def _collision(
    towers: Floats,
    particles: Particles,
    event: int,
    orientation: tuple[float, float, float],
    vertex_z: float,
    key: Any,
    constants: Constants,
) -> None:
    turn, phi_sign, eta_sign = orientation
    first = particles.offsets[event]
    for i in range(first, particles.offsets[event + 1]):
        pt, species = particles.pt[i], particles.species[i]
        sinh_eta, phi = eta_sign * particles.sinh_eta[i], turn + phi_sign * particles.phi[i]
        shower(towers, pt, sinh_eta, phi, species, vertex_z, bits(key, i - first), constants)


@subroutine
def _pile_up(
    towers: Floats, pool: Particles, count: int, spread: float, key: Any, constants: Constants
) -> None:
    for n in range(count):
        own = bits(key, n)
        event = int(uniform(own, 0) * (len(pool.offsets) - 1))
        orientation = (
            2 * math.pi * uniform(own, 1),
            math.copysign(1.0, uniform(own, 2) - 0.5),
            math.copysign(1.0, uniform(own, 3) - 0.5),
        )
        vertex_z = min(max(spread * normal(own, 4), -MAX_VERTEX_Z), MAX_VERTEX_Z)
        _collision(towers, pool, event, orientation, vertex_z, bits(own, 5), constants)


@inline
def _in_window(tower: int, seed: int) -> bool:
    across = (tower - seed + N_PHI // 2) % N_PHI - N_PHI // 2
    return abs(tower // N_PHI - seed // N_PHI) + abs(across) <= 2


@subroutine
def _hardest_unmerged(
    photons: Particles, event: int, seeds: Integers, vertex_z: float, constants: Constants
) -> float:
    hardest = 0.0
    for i in range(photons.offsets[event], photons.offsets[event + 1]):
        eta, _ = impact(photons.sinh_eta[i], vertex_z, constants.radius, constants.half_length)
        outside = abs(eta) < MAX_ETA
        for seed in seeds:
            outside = outside and not _in_window(tower_at(eta, photons.phi[i]), seed)
        if outside:
            hardest = max(hardest, photons.pt[i])
    return hardest


@kernel
def run(
    crossings: Crossings,
    hard: Particles,
    minimum_bias: Particles,
    electrons: Floats,
    photons: Particles,
    vertex_spread: float,
    constants: Constants,
) -> Readout:
    """Simulate crossings whose ``electrons``, (electron, pT sinh η φ, event), lie well inside."""
    n_electrons, _, size = electrons.shape
    out = Readout(
        np.empty((3, size)),
        np.empty((3, size)),
        np.empty((n_electrons, 4, size)),
        np.empty((n_electrons, size), np.int64),
        np.empty((len(TURNS), 2, size)),
        np.empty(size),
        np.zeros(N_TOWERS, np.float32),
    )
    towers, by_phi = np.empty(N_TOWERS, np.float32), np.empty(N_PHI, np.float32)
    without_electrons, without_photons = np.empty_like(towers), np.empty_like(towers)
    cut = constants.threshold
    for e in range(size):
        key, z = crossings.keys[e], crossings.vertex_z[e]
        fill_noise(towers, crossings.luminosity[e], bits(key, _NOISE), constants)
        orientation = crossings.turn[e], crossings.phi_sign[e], crossings.eta_sign[e]
        _collision(
            towers, hard, crossings.pool_index[e], orientation, z, bits(key, _HARD), constants
        )
        count = crossings.collisions[e]
        _pile_up(towers, minimum_bias, count, vertex_spread, bits(key, _PILE_UP), constants)
        _copy(towers, without_electrons)
        out.hadrons[0, e], out.hadrons[1, e], out.hadrons[2, e] = sum_towers(towers, cut, by_phi)
        for k in range(n_electrons):
            pt, sinh_eta, phi = electrons[k, 0, e], electrons[k, 1, e], electrons[k, 2, e]
            own = bits(bits(key, _ELECTRONS), k)
            shower(towers, pt, sinh_eta, phi, ELECTROMAGNETIC, z, own, constants)
        _copy(towers, without_photons)
        _collision(towers, photons, e, (0.0, 1.0, 1.0), z, bits(key, _PHOTONS), constants)
        if e == size - 1:
            _copy(towers, out.towers)

        for k in range(n_electrons):
            eta, _ = impact(electrons[k, 1, e], z, constants.radius, constants.half_length)
            seed = out.seeds[k, e] = find_seed(towers, tower_at(eta, electrons[k, 2, e]))
            out.electrons[k, 0, e] = read(towers, seed, WINDOW, cut)
            out.electrons[k, 1, e] = read(towers, seed, RING, cut)
            out.electrons[k, 2, e] = read(without_electrons, seed, WINDOW, cut)
            out.electrons[k, 3, e] = read(without_photons, seed, RING, cut)
            out.electrons[k, 3, e] -= read(without_electrons, seed, RING, cut)
        for k in range(len(TURNS)):
            seed = neighbour(out.seeds[0, e], 0, TURNS[k])
            out.rotated[k, 0, e] = read(towers, seed, WINDOW, cut)
            out.rotated[k, 1, e] = read(towers, seed, RING, cut)
        out.unmerged[e] = _hardest_unmerged(photons, e, out.seeds[:, e], z, constants)
        for k in range(n_electrons):
            clear_window(towers, out.seeds[k, e])
        out.recoil[0, e], out.recoil[1, e], out.recoil[2, e] = sum_towers(towers, cut, by_phi)
    return out


@subroutine
def _copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):  # many times faster than numba's slice assignment
        target[i] = source[i]
