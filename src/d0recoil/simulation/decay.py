"""The decay of W and Z bosons to leptons, with Collins-Soper angles and final-state radiation."""

from __future__ import annotations

import math
from typing import Any

import awkward as ak
import numpy as np

from d0recoil._jit import kernel
from d0recoil._random import fresh_keys, uniform
from d0recoil._typing import Floats, Integers, Keys, Seed
from d0recoil.errors import InputError
from d0recoil.events.records import record
from d0recoil.kinematics import column, momenta
from d0recoil.simulation.production import Bosons, mean_quark_direction, unit_circle
from d0recoil.simulation.radiation import LEPTON_MASS, radiate
from d0recoil.simulation.spectra import ColliderName, Kind, Lepton, check_choice, load_collider

__all__ = ["decay"]

# A4 at pT = 0, for the negative lepton's angle to the quark.
_A4 = {"W": 2.0, "Z": 0.11}
_COMPONENTS = ("px", "py", "pz", "E")
_MIN_MASS = 1.0


@kernel
def _split(keys: Keys, bosons: Floats, a4: Floats, leptons: Floats) -> None:
    """Two massless leptons for each boson, from the key's random numbers 8 to 13.

    In the Collins-Soper frame the beams are tilted from z by ±γ, with sin γ = pT/mT. Drawing
    1 + c² + a4 c about either beam at random gives A0 = A2 = sin²γ and A4 = a4 cos γ.
    """
    for i in range(len(keys)):
        key = keys[i]
        px, py, pz, energy = bosons[0, i], bosons[1, i], bosons[2, i], bosons[3, i]
        mt_squared, pt_squared = (energy - pz) * (energy + pz), px * px + py * py
        mt, pt = math.sqrt(mt_squared), math.sqrt(pt_squared)
        mass = math.sqrt(mt_squared - pt_squared)

        # The largest of three uniform numbers has the density (1 + c)².
        c = 2.0 * max(uniform(key, 8), uniform(key, 9), uniform(key, 10)) - 1.0
        c *= math.copysign(1.0, 0.5 + 0.25 * a4[i] - uniform(key, 11))
        s = math.sqrt(1.0 - c * c)
        cos, sin = unit_circle(uniform(key, 12))
        sin_tilt, cos_tilt = math.copysign(pt / mt, uniform(key, 13) - 0.5), mass / mt
        x = s * cos * cos_tilt + c * sin_tilt
        y = s * sin
        z = c * cos_tilt - s * cos * sin_tilt

        # Boost along the boson's pT, and then along the beam.
        along, across = 0.5 * (pt + mt * x), 0.5 * mass * y
        e_central, z_central = 0.5 * (mt + pt * x), 0.5 * mass * z
        ex, ey = (px / pt, py / pt) if pt > 0.0 else (1.0, 0.0)
        lx, ly = along * ex - across * ey, along * ey + across * ex
        lz = (z_central * energy + e_central * pz) / mt
        le = (e_central * energy + z_central * pz) / mt
        leptons[0, 0, i], leptons[1, 0, i] = lx, px - lx
        leptons[0, 1, i], leptons[1, 1, i] = ly, py - ly
        leptons[0, 2, i], leptons[1, 2, i] = lz, pz - lz
        leptons[0, 3, i], leptons[1, 3, i] = le, energy - le


def generator_record(
    kind: Kind,
    l1: Floats,
    l2: Floats,
    boson: Floats,
    photons: Floats,
    offsets: Integers,
    charge: Integers,
) -> ak.Array:
    """A generator record from arrays with the rows px, py, pz, E."""

    def vectors(rows: Floats) -> ak.Array:
        return momenta(**dict(zip(_COMPONENTS, rows, strict=True)))

    lists = ak.contents.ListOffsetArray(ak.index.Index64(offsets), vectors(photons).layout)
    return record(
        f"generator {kind}",
        l1=vectors(l1),
        l2=vectors(l2),
        boson=vectors(boson),
        photons=lists,
        charge=ak.contents.NumpyArray(charge),
    )


def decay_with_keys(keys: Keys, bosons: Bosons, kind: Kind, lepton: Lepton, fsr: bool) -> ak.Array:
    """`decay` for bosons that are known to be sound."""
    leptons = np.empty((2, 4, len(keys)))
    _split(keys, bosons.momentum, -_A4[kind] * bosons.quark_direction * bosons.charge, leptons)
    if fsr:
        legs = 1 if kind == "W" else 2
        photons, offsets = radiate(keys, bosons.momentum, leptons, legs, LEPTON_MASS[lepton])
    else:
        photons, offsets = np.empty((4, 0)), np.zeros(len(keys) + 1, np.int64)
    return generator_record(
        kind, leptons[0], leptons[1], bosons.momentum, photons, offsets, bosons.charge
    )


def _four_momenta(bosons: Any) -> Floats:
    names = ak.fields(bosons) if isinstance(bosons, ak.Array | np.ndarray) else []
    try:
        rows = [bosons[name] if name in names else getattr(bosons, name) for name in _COMPONENTS]
        momentum = np.stack([column(row) for row in rows])
    except (AttributeError, ValueError) as error:
        raise InputError(
            "Expected the bosons as an awkward or NumPy array with one four-momentum for each "
            f"event, but got {type(bosons).__name__} with the fields {names}."
        ) from error
    if momentum.ndim != 2:
        raise InputError("Expected a flat array of bosons, with one four-momentum for each event.")
    with np.errstate(invalid="ignore"):
        least = np.sqrt((momentum[:3] ** 2).sum(axis=0) + _MIN_MASS**2)
    unsound = np.count_nonzero(~(np.isfinite(momentum[3]) & (momentum[3] >= least)))
    if unsound:
        raise InputError(
            f"{unsound} of {len(least)} bosons are missing, not finite, or lighter than "
            f"{_MIN_MASS:g} GeV. Remove them, and check that E is the energy in GeV."
        )
    return momentum


def _for_each_boson(name: str, values: Any, size: int) -> Floats:
    array = column(values)
    if array.shape not in {(1,), (size,)}:
        raise InputError(f"{name} has the shape {array.shape}. Give one number, or {size}.")
    return np.broadcast_to(array, size).copy()


def decay(
    bosons: Any,
    kind: Kind,
    *,
    charge: Any = None,
    quark_direction: Any = None,
    collider: ColliderName = "tevatron",
    lepton: Lepton = "electron",
    fsr: bool = True,
    rng: Seed = None,
) -> ak.Array:
    """Decay given bosons to leptons.

    With c = cos θ, the angles of the first lepton in the Collins-Soper frame follow
    1 + c² + A0 (1 - 3c²)/2 + A4 c + (A2/2) sin²θ cos 2φ, where A0 = A2 = pT²/mT², and
    A4 = -charge × quark_direction × (m/mT) × (2 for a W, 0.11 for a Z).

    Parameters
    ----------
    bosons
        An awkward or NumPy array of four-momenta before FSR, in GeV.
    kind
        "W" or "Z".
    charge
        ±1, for all bosons or for each: the charge of the first lepton. A W needs it. For a Z the
        default is -1.
    quark_direction
        The sign of the incoming quark's pz, or its mean, for all bosons or for each. The default
        is the collider's mean at the boson's charge and rapidity.
    collider
        Used only where ``quark_direction`` is not given. The proton moves along +z.
    lepton
        "electron" or "muon", which sets the amount of radiation.
    fsr
        Whether the leptons radiate.
    rng
        A seed or a NumPy generator.

    Returns
    -------
    awkward.Array
        Generator records with ``l1``, ``l2``, ``boson``, ``photons`` and ``charge``.
    """
    check_choice("kind of boson", kind, Kind)
    check_choice("lepton", lepton, Lepton)
    preset = load_collider(collider)
    momentum = _four_momenta(bosons)
    px, py, pz, energy = momentum

    if charge is None and kind == "W":
        raise InputError("The decay of a W depends on its charge. Pass charge=, as +1 or -1.")
    signs = _for_each_boson("charge", -1 if charge is None else charge, len(px))
    if np.any(np.abs(signs) != 1):
        raise InputError("charge is that of the first lepton, and must be +1 or -1.")
    charges = signs.astype(np.int8)

    if quark_direction is None:
        mass = np.sqrt(energy**2 - pz**2 - px**2 - py**2)
        rapidity, limit = np.arctanh(pz / energy), np.log(preset.energy / mass)
        if beyond := np.count_nonzero(np.abs(rapidity) > limit + 1e-6):
            raise InputError(
                f"{beyond} of {len(px)} bosons lie beyond the reach of the beams of "
                f"{collider!r}. Check that they are in GeV, and set collider=."
            )
        direction = mean_quark_direction(preset, kind, charges, rapidity / limit)
    else:
        direction = _for_each_boson("quark_direction", quark_direction, len(px))
        if not np.all(np.abs(direction) <= 1):
            raise InputError("quark_direction is a sign or its mean, and must lie in [-1, 1].")

    keys = fresh_keys(len(px), rng)
    return decay_with_keys(keys, Bosons(momentum, charges, direction), kind, lepton, fsr)
