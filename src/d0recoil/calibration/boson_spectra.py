"""The spectrum of dilepton pT: what the reweighting of the boson's pT needs of a sample."""

from __future__ import annotations

from dataclasses import dataclass, replace

import awkward as ak
import numpy as np

from d0recoil._typing import Floats, Integers
from d0recoil.calibration._fields import selected_z
from d0recoil.errors import InputError
from d0recoil.events import Selection
from d0recoil.events.records import dilepton, invariant_mass, true_mass, weights
from d0recoil.kinematics import components, magnitude
from d0recoil.simulation.spectra import Z_MASS

BINS = 240
_SOFTEST = 0.1  # GeV, so that ln pT stays finite
_LIGHTEST = 80.0  # GeV; of the bosons that show how pT depends on the mass
_LINEAR_BELOW, _STEP = 3.0, 0.025  # bins are even in asinh(pT / 3 GeV), and the last is open
EDGES = _LINEAR_BELOW * np.sinh(_STEP * np.arange(BINS + 1))
CENTRES = _LINEAR_BELOW * np.sinh(_STEP * (np.arange(BINS) + 0.5))


def position(pt: Floats) -> Floats:
    """In bins from 0."""
    return np.asarray(np.arcsinh(pt / _LINEAR_BELOW) / _STEP)


def _bins(vectors: ak.Array) -> Integers:
    pt = magnitude(*components(vectors))
    if not np.isfinite(pt).all():
        raise InputError("The true boson of some simulated Z events is NaN or infinite.")
    return np.minimum(position(pt), BINS - 1).astype(int)


@dataclass(frozen=True, eq=False, repr=False)
class ZSpectrum:
    """A histogram of the dilepton pT, for a simulation also by the true boson's pT.

    It merges by ``+``, and takes 1 MB at most. Make it with `from_events`.

    Attributes
    ----------
    selection
        The cuts that the events passed.
    sums
        Σw and Σw², each by measured and by true pT. Without the truth, the last axis has one bin.
    moments
        Internal. The sums that show how the simulation's pT depends on the boson's mass.
    """

    selection: Selection
    sums: Floats  # (Σw or Σw², measured pT, true pT); the last axis has one bin without the truth
    moments: Floats  # (w or w², 3, 3): the sums of products of 1, ln m and the true ln pT

    @classmethod
    def from_events(
        cls,
        events: ak.Array,
        selection: Selection | None = None,
        *,
        radius: float | None = None,
        truth: bool = False,
    ) -> ZSpectrum:
        """Fill it from one chunk.

        Parameters
        ----------
        events
            Z records, with the lepton calibration applied. The cuts on the leptons and ``z_mass``
            are applied here. Data and simulation must have had the same cuts otherwise.
        selection
            The analysis's cuts.
        radius
            The calorimeter's, in cm, to use detector η.
        truth
            True for the simulation of the signal, whose records need the true ``boson``.

        Returns
        -------
        ZSpectrum
            The histogram, to add to those of other chunks.
        """
        cuts = selection or Selection()
        given, events = events, selected_z(events, cuts, radius)
        index, weight, size = _bins(dilepton(events)), weights(events), BINS if truth else 1
        moments: Floats = np.zeros((2, 3, 3))
        if truth:
            if "boson" not in events.fields:
                raise InputError(
                    "Reweighting the boson's pT needs simulated Z events with the true boson "
                    "before FSR: the columns boson_pt and boson_phi, or boson_px and boson_py."
                )
            index = index * BINS + _bins(events["boson"])
            moments = _moments(given, cuts, radius)
        sums = [np.bincount(index, each, BINS * size) for each in (weight, weight**2)]
        return cls(cuts, np.array(sums, dtype=float).reshape(2, BINS, size), moments)

    def __add__(self, other: ZSpectrum) -> ZSpectrum:
        self.require_same_cuts(other)
        if self.sums.shape != other.sums.shape:
            raise InputError("Only one of these Z spectra was filled with truth=True.")
        return replace(self, sums=self.sums + other.sums, moments=self.moments + other.moments)

    def scaled(self, factor: float) -> ZSpectrum:
        """With every weight times ``factor``. Adding a background scaled below 0 subtracts it.

        Parameters
        ----------
        factor
            The factor on the weights.

        Returns
        -------
        ZSpectrum
            A scaled copy.
        """
        factors = np.reshape([factor, factor**2], (2, 1, 1))
        return replace(self, sums=self.sums * factors, moments=self.moments * factors)

    def require_same_cuts(self, other: ZSpectrum) -> None:
        if self.selection.model_dump() != other.selection.model_dump():
            raise InputError("These Z spectra were filled with different selections.")

    @property
    def total(self) -> float:
        """The sum of the weights."""
        return float(self.sums[0].sum())

    @property
    def effective_events(self) -> float:
        """(Σw)²/Σw²."""
        return self.total**2 / float(self.sums[1].sum()) if self.total > 0 else 0.0

    def __repr__(self) -> str:
        return f"<ZSpectrum of {self.effective_events:,.0f} effective events>"


def _moments(events: ak.Array, cuts: Selection, radius: float | None) -> Floats:
    """Of the events whose leptons would pass at any mass, since the cuts tie pT to it."""
    events = selected_z(events, cuts.replace(z_mass=(0, 1000)), radius)
    mass = true_mass(events)
    mass = np.maximum(invariant_mass(dilepton(events)) if mass is None else mass, 1)
    first, second = (x + 1j * y for x, y in (components(events[k]) for k in ("l1", "l2")))
    pt = np.abs(first + second)
    # About the boson, the leptons' difference scales with its transverse mass and with its mass.
    apart = (first - second) * np.exp(-1j * np.angle(first + second))
    along = apart.real * np.hypot(_LIGHTEST, pt) / np.hypot(mass, pt)
    softer = np.hypot(pt - np.abs(along), apart.imag * _LIGHTEST / mass) / 2
    weight = weights(events) * ((mass > _LIGHTEST) & (softer > cuts.lepton_pt))
    true = np.maximum(magnitude(*components(events["boson"])), _SOFTEST)
    terms = np.array([np.ones(len(true)), np.log(mass / Z_MASS), np.log(true)])
    return np.array([(terms * each) @ terms.T for each in (weight, weight**2)])


def power_of_mass(simulation: ZSpectrum) -> tuple[float, float]:
    """The slope of the mean ln pT against ln m, and its variance."""
    sums, squares = simulation.moments
    if sums[0, 0] <= 0:
        return 0.0, np.inf
    means = sums[0] / sums[0, 0]
    (mass, both), (_, pt) = (sums / sums[0, 0] - np.outer(means, means))[1:, 1:]
    if mass < 1e-12:  # a boson with no width
        return 0.0, np.inf
    return float(both / mass), float(pt / mass * squares[0, 0] / sums[0, 0] ** 2)
