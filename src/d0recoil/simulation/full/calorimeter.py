"""The calorimeter's towers, and the showers and noise that fill them.

Towers hold transverse energy as seen from the vertex. The grid is flat, with η as the slow index.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from d0recoil._jit import inline, subroutine
from d0recoil._random import bits
from d0recoil._settings import NonNegative, Positive, Settings
from d0recoil._typing import Floats
from d0recoil.simulation.full.pool import ELECTROMAGNETIC, POSITIVE_HADRON

N_ETA, N_PHI = 84, 64
ETA_STEP, PHI_STEP = 0.1, 2 * math.pi / N_PHI
MAX_ETA = N_ETA * ETA_STEP / 2
N_TOWERS = N_ETA * N_PHI

_MAX_SPOTS = 24
_MAX_SPREAD = 0.4  # in η and φ; near the beam the towers of a real end cap grow instead
_COIL_RADIUS = 0.6  # m

_Fraction = Annotated[float, Field(ge=0, le=1)]


class Shower(Settings):
    """How one kind of particle is measured. Energies are in GeV and lengths in cm.

    Parameters
    ----------
    plateau, loss
        The mean visible energy is plateau · E · E/(E + loss).
    sampling, constant
        The relative resolution is sampling · √(path/E) ⊕ constant, and at most 1. The path through
        a plate is 1 at right angles to it.
    core, halo, halo_fraction
        The lateral profile is two Gaussians of these widths.
    """

    plateau: Positive
    loss: NonNegative
    sampling: NonNegative
    constant: NonNegative
    core: NonNegative
    halo: NonNegative
    halo_fraction: _Fraction


class Calorimeter(Settings):
    """A barrel and two end caps, in 84 × 64 towers of 0.1 × 0.1 up to abs(η) = 4.2.

    Parameters
    ----------
    electromagnetic, hadronic
        The showers of electrons and photons, and of hadrons.
    radius, half_length
        Where showers lie, in cm.
    field
        The solenoid's, in T. It turns charged hadrons, and the softest never leave it.
    noise, pile_up_noise
        A tower's noise in ET is Gaussian, with the variance noise² + pile_up_noise² · luminosity.
        Both are in GeV. The second stands for what is left of earlier bunch crossings.
    threshold
        Zero suppression: a tower whose ET, noise included, is below this many GeV reads 0.
    """

    electromagnetic: Shower = Shower(
        plateau=1.0, loss=0.2, sampling=0.17, constant=0.02, core=1.5, halo=7.0, halo_fraction=0.07
    )
    hadronic: Shower = Shower(
        plateau=0.75, loss=0.3, sampling=0.7, constant=0.08, core=4.0, halo=13.0, halo_fraction=0.3
    )
    radius: Positive = 92.0
    half_length: Annotated[float, Field(ge=100)] = 180.0
    field: NonNegative = 2.0
    noise: NonNegative = 0.06
    pile_up_noise: NonNegative = 0.03
    threshold: NonNegative = 0.15

    def constants(self) -> Constants:
        """The settings in the form that the compiled loops take."""
        showers = [
            list(each.model_dump().values()) for each in (self.electromagnetic, self.hadronic)
        ]
        curl_pt = 0.2998 * self.field * _COIL_RADIUS / 2
        return Constants(
            np.array(showers), _normal_table(), self.radius, self.half_length, curl_pt,
            self.noise, self.pile_up_noise, self.threshold,
        )  # fmt: skip


class Constants(NamedTuple):
    showers: Floats
    normals: Floats
    radius: float
    half_length: float
    curl_pt: float
    noise: float
    pile_up_noise: float
    threshold: float


@cache
def _normal_table() -> Floats:
    """Equally likely values of a standard normal, so that 64 random bits give four of them."""
    return np.asarray(ndtri((np.arange(2**16) + 0.5) / 2**16), dtype=np.float32)


@inline
def _quarter(word: Any, which: int) -> Any:
    return (word >> np.uint64(16 * which)) & np.uint64(0xFFFF)


@inline
def impact(sinh_eta: float, vertex_z: float, radius: float, half_length: float) -> Any:
    """Detector η and the distance from the beam where a straight line meets the calorimeter."""
    z = vertex_z + sinh_eta * radius
    if abs(z) > half_length:
        z = math.copysign(half_length, z)
        radius = abs((z - vertex_z) / sinh_eta)
    slope = abs(z) / radius
    return math.copysign(math.log(slope + math.sqrt(1 + slope * slope)), z), radius


@inline
def _add(towers: Floats, row: float, column: float, et: float) -> None:
    if 0 <= row < N_ETA:
        towers[int(row) * N_PHI + (math.floor(column) & (N_PHI - 1))] += et


@inline
def shower(
    towers: Floats,
    pt: float,
    sinh_eta: float,
    phi: float,
    species: int,
    vertex_z: float,
    key: Any,
    constants: Constants,
) -> None:
    """Add one particle's shower to the towers, as spots of equal energy in a core and a halo."""
    eta, distance = impact(sinh_eta, vertex_z, constants.radius, constants.half_length)
    if species >= POSITIVE_HADRON:
        coil = 100 * _COIL_RADIUS
        sine = constants.curl_pt / pt * min(distance / coil, 1.0)
        if sine >= 1:
            return
        # Beyond the coil the track goes straight, along a direction turned by twice as much.
        turn = math.asin(sine) * (2 - min(coil / distance, 1.0))
        phi += -turn if species == POSITIVE_HADRON else turn

    kind, table, normals = int(species != ELECTROMAGNETIC), constants.showers, constants.normals
    plateau, loss = table[kind, 0], table[kind, 1]
    sampling, constant = table[kind, 2], table[kind, 3]
    cosh_eta = math.sqrt(1 + sinh_eta * sinh_eta)
    energy = pt * cosh_eta
    path = cosh_eta if distance == constants.radius else cosh_eta / abs(sinh_eta)
    # A gamma law, by Wilson and Hilferty's cube: Gaussian at high energy, and never negative.
    ninth = min(sampling * sampling * path / energy + constant * constant, 1.0) / 9
    root = max(1 - ninth + math.sqrt(ninth) * normals[_quarter(key, 0)], 0.0)
    visible = pt * plateau * energy / (energy + loss) * root * root * root

    row, column = (eta + MAX_ETA) / ETA_STEP, phi / PHI_STEP
    core = min(table[kind, 4] / distance, _MAX_SPREAD) / ETA_STEP
    halo = min(table[kind, 5] / distance, _MAX_SPREAD) / ETA_STEP
    spots = min(1 + int(visible), _MAX_SPOTS)
    in_halo = visible * table[kind, 6] / spots
    in_core = visible / spots - in_halo
    for spot in range(spots):
        word = bits(key, spot)
        x, y = normals[_quarter(word, 0)], normals[_quarter(word, 1)]
        _add(towers, row + core * x, column + core * y, in_core)
        x, y = normals[_quarter(word, 2)], normals[_quarter(word, 3)]
        _add(towers, row + halo * x, column + halo * y, in_halo)


@subroutine
def fill_noise(towers: Floats, luminosity: float, key: Any, constants: Constants) -> None:
    """Start an event: set every tower to its own noise."""
    sigma = np.float32(math.sqrt(constants.noise**2 + constants.pile_up_noise**2 * luminosity))
    normals = constants.normals
    for group in range(N_TOWERS // 4):
        word = bits(key, group)
        for which in range(4):
            towers[4 * group + which] = sigma * normals[_quarter(word, which)]
