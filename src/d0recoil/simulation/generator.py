"""The built-in generator of W and Z events."""

from __future__ import annotations

import numbers
from typing import Self

import awkward as ak
from pydantic import model_validator

from d0recoil._random import fresh_keys
from d0recoil._settings import Positive, Settings
from d0recoil._typing import Seed
from d0recoil.errors import InputError
from d0recoil.simulation.decay import decay_with_keys
from d0recoil.simulation.production import produce
from d0recoil.simulation.spectra import (
    Z_MASS,
    Z_WIDTH,
    ColliderName,
    Kind,
    Lepton,
    load_collider,
)

__all__ = ["Generator"]


class Generator(Settings):
    """A fast generator of unweighted W and Z events, with no acceptance cuts.

    The boson's mass m follows L(m) / [(m² - M²)² + m⁴Γ²/M²]. Nothing else depends on M or Γ, so
    the ratio of two such denominators reweights a sample to another mass and width.

    Parameters
    ----------
    collider
        The preset of spectra: "tevatron", "lhc8" or "lhc13".
    lepton
        "electron" or "muon".
    fsr
        Whether the leptons radiate photons.
    mass, width
        M and Γ of the W in GeV. The Z has 91.1876 and 2.4952.

    Examples
    --------
    >>> events = Generator(collider="lhc13", lepton="muon").w(1000, rng=1)
    >>> events.fields
    ['l1', 'l2', 'boson', 'photons', 'charge']
    """

    collider: ColliderName = "tevatron"
    lepton: Lepton = "electron"
    fsr: bool = True
    mass: Positive = 80.419
    width: Positive = 2.039

    @model_validator(mode="after")
    def _peak_is_in_range(self) -> Self:
        low, high = self.mass_range
        if not low < self.mass < high:
            raise ValueError(
                f"the mass {self.mass:g} is outside the generated range, {low:g} to {high:g}. "
                "Give it in GeV"
            )
        if self.width >= self.mass:
            raise ValueError(f"the width {self.width:g} is not below the mass. Give it in GeV")
        return self

    @property
    def mass_range(self) -> tuple[float, float]:
        """The limits of the generated boson mass in GeV, which depend on the collider alone."""
        return load_collider(self.collider).mass_range

    def w(self, size: int, *, rng: Seed = None) -> ak.Array:
        """Generate W events of both charges.

        Parameters
        ----------
        size
            The number of events.
        rng
            A seed or a NumPy random generator. Without it, each call gives other random numbers.

        Returns
        -------
        awkward.Array
            Generator records in GeV: ``l1`` is the charged lepton, and ``l2`` the neutrino.
        """
        return self._generate("W", _checked(size), rng)

    def z(self, size: int, *, rng: Seed = None) -> ak.Array:
        """Generate Z events.

        Parameters
        ----------
        size
            The number of events.
        rng
            A seed or a NumPy random generator. Without it, each call gives other random numbers.

        Returns
        -------
        awkward.Array
            Generator records in GeV: ``l1`` is the negative lepton, and ``l2`` the positive.
        """
        return self._generate("Z", _checked(size), rng)

    def _generate(self, kind: Kind, size: int, rng: Seed) -> ak.Array:
        mass, width = (self.mass, self.width) if kind == "W" else (Z_MASS, Z_WIDTH)
        keys = fresh_keys(size, rng)
        bosons = produce(keys, self.collider, kind, mass, width)
        return decay_with_keys(keys, bosons, kind, self.lepton, self.fsr)


def _checked(size: object) -> int:
    if not isinstance(size, numbers.Integral) or int(size) < 0:
        raise InputError(f"The number of events must be an integer, 0 or more, but is {size!r}.")
    return int(size)
