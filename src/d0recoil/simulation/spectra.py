"""The spectra of W and Z bosons at each collider, read from the files in ``colliders/``.

Nothing here depends on the mass or width of the W, which enter only through `propagator`.
"""

from __future__ import annotations

import functools
import math
import tomllib
from importlib import resources
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from d0recoil._settings import Positive, Range, Settings, suggest
from d0recoil._typing import Floats
from d0recoil.errors import InputError

ColliderName: TypeAlias = Literal["tevatron", "lhc8", "lhc13"]
Kind: TypeAlias = Literal["W", "Z"]
Lepton: TypeAlias = Literal["electron", "muon"]

Z_MASS = 91.1876
Z_WIDTH = 2.4952
# The masses at which the presets state the rapidity spectra. They never follow the settings.
REFERENCE_MASS = {"W": 80.4, "Z": 91.2}


def check_choice(what: str, value: Any, choices: Any) -> None:
    """Refuse a value that is not one of a ``Literal``'s."""
    if value not in get_args(choices):
        raise InputError(f"Unknown {what} {value!r}. {suggest(str(value), get_args(choices))}")


def propagator(m: Floats, mass: float, width: float) -> Floats:
    """The running-width Breit-Wigner, 1 / [(m² - M²)² + m⁴Γ²/M²]."""
    squared = m * m
    return 1 / ((squared - mass**2) ** 2 + (squared * width / mass) ** 2)


class Luminosity(Settings):
    """The parton-luminosity factor of the line shape, m^power exp(-slope m)."""

    power: float
    slope: float

    def __call__(self, m: Floats) -> Floats:
        return np.asarray(m**self.power * np.exp(-self.slope * m))


class PtSpectrum(Settings):
    """q (1 + (q/core)²)^-power exp(-q/tail), for the boson's pT q.

    With ``tail_power``, the last factor is (1 + (q/tail)²)^-tail_power, which falls more slowly.
    """

    core: Positive
    power: float
    tail: Positive
    tail_power: Positive | None = None

    def __call__(self, q: Floats) -> Floats:
        peak = q * (1 + (q / self.core) ** 2) ** -self.power
        if self.tail_power is None:
            return np.asarray(peak * np.exp(-q / self.tail))
        return np.asarray(peak * (1 + (q / self.tail) ** 2) ** -self.tail_power)


class RapiditySpectrum(Settings):
    """exp(-curvature y² - (|y|/edge)^power) (1 + tanh(a y + b y³)), with asymmetry = (a, b)."""

    curvature: float
    edge: Positive
    power: Positive
    asymmetry: tuple[float, float] = (0.0, 0.0)

    def __call__(self, y: Floats) -> Floats:
        linear, cubic = self.asymmetry
        even = np.exp(-self.curvature * y**2 - (np.abs(y) / self.edge) ** self.power)
        return np.asarray(even * (1 + np.tanh(linear * y + cubic * y**3)))


class Channel(Settings):
    """The production of W⁺, W⁻ or Z.

    ``quark_direction`` holds the coefficients, constant first, of a polynomial in y / ln(√s/m).
    Limited to ±1, it is the mean of the sign of the quark's pz.
    """

    luminosity: Luminosity
    pt: PtSpectrum
    rapidity: RapiditySpectrum
    quark_direction: tuple[float, ...]


class Collider(Settings):
    """A preset. The proton, or the first proton, moves along +z. Energies are in GeV."""

    energy: Positive
    antiproton: bool
    mass_range: Range
    max_pt: Positive
    positive_fraction: Positive
    w_plus: Channel
    w_minus: Channel
    z: Channel

    def channels(self, kind: Kind) -> tuple[Channel, Channel]:
        """The channels of a negative and of a positive first lepton."""
        return (self.w_minus, self.w_plus) if kind == "W" else (self.z, self.z)

    def max_rapidity(self, kind: Kind) -> float:
        """ln(√s/m) at the reference mass."""
        return math.log(self.energy / REFERENCE_MASS[kind])


@functools.cache
def load_collider(name: ColliderName) -> Collider:
    check_choice("collider", name, ColliderName)
    path = resources.files("d0recoil") / "simulation" / "colliders" / f"{name}.toml"
    return Collider(**tomllib.loads(path.read_text(encoding="utf-8")))
