"""The spectrum of dilepton pT: what the reweighting of the boson's pT needs of a sample."""

from __future__ import annotations

from dataclasses import dataclass, replace

import awkward as ak
import numpy as np

from d0recoil._typing import Floats, Integers
from d0recoil.calibration._fields import selected_z
from d0recoil.errors import InputError
from d0recoil.events import Selection
from d0recoil.events.records import dilepton, weights
from d0recoil.kinematics import components, magnitude

BINS = 240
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
    """

    selection: Selection
    sums: Floats  # (Σw or Σw², measured pT, true pT); the last axis has one bin without the truth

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
        events = selected_z(events, cuts, radius)
        index, weight, size = _bins(dilepton(events)), weights(events), BINS if truth else 1
        if truth:
            if "boson" not in events.fields:
                raise InputError(
                    "Reweighting the boson's pT needs simulated Z events with the true boson "
                    "before FSR: the columns boson_pt and boson_phi, or boson_px and boson_py."
                )
            index = index * BINS + _bins(events["boson"])
        sums = [np.bincount(index, each, BINS * size) for each in (weight, weight**2)]
        return cls(cuts, np.array(sums, dtype=float).reshape(2, BINS, size))

    def __add__(self, other: ZSpectrum) -> ZSpectrum:
        self.require_same_cuts(other)
        if self.sums.shape != other.sums.shape:
            raise InputError("Only one of these Z spectra was filled with truth=True.")
        return replace(self, sums=self.sums + other.sums)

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
        return replace(self, sums=self.sums * np.reshape([factor, factor**2], (2, 1, 1)))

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
