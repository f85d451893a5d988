"""The Z peak by the directions of its leptons: what the lepton calibration needs of a sample."""

from __future__ import annotations

from dataclasses import dataclass, replace

import awkward as ak
import numpy as np
from scipy import sparse

from d0recoil._typing import Floats, Integers
from d0recoil.calibration._fields import selected_z
from d0recoil.errors import InputError
from d0recoil.events import Selection
from d0recoil.events.records import dilepton, invariant_mass, leptons, weights
from d0recoil.events.selection import detector_eta
from d0recoil.kinematics import components, magnitude
from d0recoil.simulation.spectra import Z_MASS

ETA_CELLS = 24
MASS_STEP = 0.002  # in x = ln(m / Z_MASS)
WEIGHT, SQUARES, AT_CUT = range(3)
_WIDEST = (70.0, 112.0)
# The two directions alone give √(pT₁ pT₂) at the Z mass, so no scale moves an event between these
# classes, or across the least value, below which the cut on pT would shape the peak.
_PT_CLASSES = (39.0, 44.5)
_LEAST_OVER_CUT = 1.1
_NEAR_CUT = 0.04  # in ln pT


@dataclass(frozen=True, eq=False, repr=False)
class ZPeaks:
    """Histograms of the dilepton mass, by the η of both leptons and by their opening angle.

    They merge by ``+``, and take 9 MB whatever the number of events. Make them with `from_events`.

    Attributes
    ----------
    selection
        The cuts that the events passed.
    radius
        The calorimeter's radius in cm, with which η is detector η, or None.
    sums, inverse_pt
        Internal. The histograms' contents.
    total
        Σw of the selected events, before the cut on the opening angle.
    """

    selection: Selection
    radius: float | None
    sums: Floats  # (Σw, Σw², Σw per unit of ln pT at the cut; lower η, higher η, class, mass)
    inverse_pt: Floats  # Σw/pT of a lepton, scaled to the Z mass (lower η, higher η, class)
    total: float  # Σw of the selected events, before the cut on the opening angle

    @classmethod
    def from_events(
        cls, events: ak.Array, selection: Selection | None = None, *, radius: float | None = None
    ) -> ZPeaks:
        """Fill them from one chunk.

        Parameters
        ----------
        events
            Z records of data or simulation; no truth is needed. The cuts on the leptons and
            ``z_mass`` are applied here. They must not have the library's higher cut on the mass.
        selection
            The analysis's cuts.
        radius
            The calorimeter's, in cm, to use detector η.

        Returns
        -------
        ZPeaks
            The histograms, to add to those of other chunks.
        """
        cuts = selection or Selection()
        events, edges = selected_z(events, cuts, radius), mass_edges(cuts)
        pair, weight, mass = leptons(events), weights(events), invariant_mass(dilepton(events))
        pt = np.array([magnitude(*components(lepton)) for lepton in pair])
        eta = np.array([detector_eta(lepton, events, radius) for lepton in pair])
        cells = np.searchsorted(eta_edges(cuts)[1:-1], eta, side="right")
        at_z = pt * (Z_MASS / mass)
        typical = np.sqrt(at_z[0] * at_z[1])
        bins = np.floor((np.log(mass / Z_MASS) - edges[0]) / MASS_STEP).astype(int)
        used = (bins >= 0) & (bins < len(edges) - 1) & (typical > _LEAST_OVER_CUT * cuts.lepton_pt)

        shape = ETA_CELLS, ETA_CELLS, len(_PT_CLASSES) + 1, len(edges) - 1
        place = cells.min(axis=0), cells.max(axis=0), np.searchsorted(_PT_CLASSES, typical)
        cell = np.ravel_multi_index(place, shape[:3])[used]
        at_cut = (pt < cuts.lepton_pt * np.exp(_NEAR_CUT)).sum(axis=0) / _NEAR_CUT
        index = cell * shape[3] + bins[used]
        sums = [_summed(index, (weight * each)[used], shape) for each in (1, weight, at_cut)]
        inverse = _summed(cell, (weight * (1 / at_z).mean(axis=0))[used], shape[:3])
        return cls(cuts, radius, np.array(sums), inverse, float(weight.sum()))

    def __add__(self, other: ZPeaks) -> ZPeaks:
        self.require_same_cuts(other)
        sums, inverse = self.sums + other.sums, self.inverse_pt + other.inverse_pt
        return replace(self, sums=sums, inverse_pt=inverse, total=self.total + other.total)

    def scaled(self, factor: float) -> ZPeaks:
        """With every weight times ``factor``. Adding a background scaled below 0 subtracts it.

        Parameters
        ----------
        factor
            The factor on the weights.

        Returns
        -------
        ZPeaks
            A scaled copy.
        """
        sums = self.sums * np.reshape([factor, factor**2, factor], (3, 1, 1, 1, 1))
        inverse = self.inverse_pt * factor
        return replace(self, sums=sums, inverse_pt=inverse, total=self.total * factor)

    def require_same_cuts(self, other: ZPeaks) -> None:
        mine, others = ((each.selection.model_dump(), each.radius) for each in (self, other))
        if mine != others:
            raise InputError("These Z peaks were filled with different selections or radii.")

    def merged(self, bins: Integers, *, by_class: bool) -> tuple[Integers, Floats, Floats]:
        """With each cell of η in one of fewer bins: (bin, bin, class), and both arrays for each."""
        lower, higher, kind = np.indices(self.inverse_pt.shape).reshape(3, -1)
        pairs = np.sort([bins[lower], bins[higher]], axis=0)
        keys, target = np.unique([*pairs, kind * by_class], axis=1, return_inverse=True)
        merge = sparse.csr_array((np.ones(len(kind)), (target.ravel(), np.arange(len(kind)))))
        sums = np.array([merge @ each.reshape(len(kind), -1) for each in self.sums])
        return keys, sums, merge @ self.inverse_pt.ravel()

    @property
    def effective_events(self) -> float:
        """(Σw)²/Σw² of the events in the histograms."""
        return float(effective(self.sums[:2].sum(axis=(1, 2, 3))))

    def __repr__(self) -> str:
        return f"<ZPeaks of {self.effective_events:,.0f} effective events>"


def effective(sums: Floats) -> Floats:
    """The effective events of histograms (Σw or Σw², ..., bin), and 0 for a negative sum."""
    total, squares = sums[WEIGHT].sum(axis=-1), sums[SQUARES].sum(axis=-1)
    return np.asarray(np.maximum(total, 0) ** 2 / np.where(squares > 0, squares, 1))


def eta_edges(cuts: Selection) -> Floats:
    """Those of the cells, of which the outer two are open."""
    step = 0.1 if cuts.lepton_eta <= 1.3 else 0.2
    return (step * np.arange(-ETA_CELLS // 2, ETA_CELLS // 2 + 1)).round(9)


def mass_edges(cuts: Selection) -> Floats:
    """In x = ln(m / Z_MASS)."""
    low, high = max(cuts.z_mass[0], _WIDEST[0]), min(cuts.z_mass[1], _WIDEST[1])
    if low > Z_MASS - 5 or high < Z_MASS + 5:
        raise InputError(
            f"z_mass is {cuts.z_mass}, but the lepton calibration needs both sides of the peak. "
            "Widen it, best to 70 to 110 GeV."
        )
    steps = np.arange(int(np.log(high / low) / MASS_STEP) + 1)
    return np.asarray(np.log(low / Z_MASS) + MASS_STEP * steps)


def _summed(index: Integers, weight: Floats, shape: tuple[int, ...]) -> Floats:
    return np.bincount(index, weight, int(np.prod(shape))).astype(float).reshape(shape)
