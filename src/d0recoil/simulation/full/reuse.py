"""New events from a pool's: another orientation, boson mass and decay."""

from __future__ import annotations

from typing import NamedTuple

import awkward as ak
import numpy as np

from d0recoil._random import fresh_keys
from d0recoil._typing import Floats, Integers
from d0recoil.errors import InputError
from d0recoil.kinematics import momenta
from d0recoil.simulation.decay import decay
from d0recoil.simulation.full.pool import Pool
from d0recoil.simulation.production import produce
from d0recoil.simulation.spectra import Kind


class Reused(NamedTuple):
    """Generator records, and how to orient their pool events' particles to match."""

    generated: ak.Array
    pool_index: Integers
    turn: Floats
    phi_sign: Floats
    eta_sign: Floats


def boson_kind(pool: Pool) -> Kind:
    if not isinstance(pool, Pool) or pool.process == "minimum_bias":
        raise InputError(f"Expected a pool of W or Z events from build_pool, but got {pool!r}.")
    return pool.process


def line_shape_masses(pool: Pool, size: int, rng: np.random.Generator) -> Floats:
    keys = fresh_keys(size, rng)
    drawn = produce(keys, "tevatron", boson_kind(pool), pool.mass, pool.width).momentum
    return np.asarray(np.sqrt(drawn[3] ** 2 - (drawn[:3] ** 2).sum(axis=0)))


def reuse(
    pool: Pool, pool_index: Integers, masses: Floats | None, fsr: bool, rng: np.random.Generator
) -> Reused:
    """Decay the pool's bosons. With new ``masses``, each keeps its pT and its rapidity."""
    kind, size = boson_kind(pool), len(pool_index)
    turn = rng.uniform(0, 2 * np.pi, size)
    phi_sign, eta_sign = 2.0 * rng.integers(0, 2, (2, size)) - 1
    x, y, pz, energy = pool.boson.take(pool_index, axis=1)
    if masses is not None:
        stretch = np.sqrt((masses**2 + x * x + y * y) / (energy**2 - pz**2))
        pz, energy = pz * stretch, energy * stretch
    cos, sin, y = np.cos(turn), np.sin(turn), y * phi_sign
    bosons = momenta(px=x * cos - y * sin, py=x * sin + y * cos, pz=pz * eta_sign, E=energy)
    # The mirror in η is CP, under which protons on antiprotons are symmetric: it turns a W⁺ into
    # a W⁻, and leaves the quark's direction as it is.
    charge = pool.charge[pool_index] * (eta_sign if kind == "W" else 1)
    direction = pool.quark_direction[pool_index]
    generated = decay(bosons, kind, charge=charge, quark_direction=direction, fsr=fsr, rng=rng)
    return Reused(generated, pool_index, turn, phi_sign, eta_sign)
