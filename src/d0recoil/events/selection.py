"""The W and Z selections."""

from __future__ import annotations

import math

import awkward as ak
import numpy as np

from d0recoil._jit import kernel
from d0recoil._settings import NonNegative, Positive, Range, Settings
from d0recoil._typing import Booleans, Floats
from d0recoil.events.cutflow import Selected, count_cuts
from d0recoil.events.records import dilepton, invariant_mass, leptons, recoil, weights
from d0recoil.kinematics import column, components, magnitude


class Selection(Settings):
    """The cuts, in GeV. Every default is the paper's.

    Parameters
    ----------
    lepton_pt, lepton_eta
        Each lepton has a pT above, and an absolute η below, these.
    min_met
        The least missing transverse momentum of a W candidate.
    max_recoil
        The largest recoil of a candidate. The Z events of a library are never cut on it.
    mt
        The range of a W candidate's transverse mass.
    z_mass
        The range of a Z candidate's mass.
    library_min_mass
        The least mass of a Z event in a library, which removes events with a hard FSR photon.
    """

    lepton_pt: NonNegative = 25.0
    lepton_eta: Positive = 1.05
    min_met: NonNegative = 25.0
    max_recoil: Positive = 15.0
    mt: Range = (50.0, 200.0)
    z_mass: Range = (70.0, 110.0)
    library_min_mass: NonNegative = 85.0


def detector_eta(lepton: ak.Array, events: ak.Array, radius: float | None) -> Floats:
    """η seen from the detector's centre, asinh(sinh η + z / radius); plain η without either."""
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = column(lepton["pz"]) / magnitude(*components(lepton))
    if radius is not None and "vertex_z" in events.fields:
        slope = slope + column(events["vertex_z"]) / radius
    return np.arcsinh(slope)


def apply_cuts(events: ak.Array, cuts: dict[str, Booleans]) -> Selected:
    weight = weights(events) if "weight" in events.fields else None
    passed, cutflow = count_cuts(len(events), weight, cuts)
    return Selected(ak.to_packed(events[np.flatnonzero(passed)]), cutflow)


@kernel
def _accept_lepton(
    px: Floats, py: Floats, pz: Floats, shift: Floats, limits: tuple[float, float], masks: Booleans
) -> None:
    """Clear the masks for pT and for detector η where this lepton fails."""
    least_pt, most_slope = limits
    hard, central = masks[0], masks[1]
    for i in range(len(px)):
        pt = np.sqrt(px[i] * px[i] + py[i] * py[i])
        hard[i] &= pt > least_pt
        central[i] &= abs(pz[i] + shift[i] * pt) < most_slope * pt


@kernel
def _accept_w(
    lx: Floats, ly: Floats, mx: Floats, my: Floats, limits: tuple[float, ...], masks: Booleans
) -> None:
    """Fill the masks for MET, the recoil and MT, in one pass with no temporary arrays."""
    least_met, most_recoil, low, high = limits
    enough, quiet, inside = masks[0], masks[1], masks[2]
    for i in range(len(lx)):
        pt = np.sqrt(lx[i] * lx[i] + ly[i] * ly[i])
        met = np.sqrt(mx[i] * mx[i] + my[i] * my[i])
        mt2 = 2 * (pt * met - lx[i] * mx[i] - ly[i] * my[i])
        enough[i] = met > least_met
        quiet[i] = (lx[i] + mx[i]) ** 2 + (ly[i] + my[i]) ** 2 < most_recoil * most_recoil
        inside[i] = (mt2 > low * low) & (mt2 < high * high)


def _lepton_cuts(events: ak.Array, cuts: Selection, radius: float | None) -> dict[str, Booleans]:
    masks = np.ones((2, len(events)), dtype=bool)
    shift: Floats = np.zeros(len(events))
    if radius is not None and "vertex_z" in events.fields:
        shift = column(events["vertex_z"]) / radius
    limits = (cuts.lepton_pt, math.sinh(min(cuts.lepton_eta, 500.0)))
    for lepton in leptons(events):
        _accept_lepton(*components(lepton), column(lepton["pz"]), shift, limits, masks)
    return {
        f"lepton pT > {cuts.lepton_pt:g}": masks[0],
        f"lepton |η| < {cuts.lepton_eta:g}": masks[1],
    }


def _window(name: str, values: Floats, limits: tuple[float, float]) -> dict[str, Booleans]:
    low, high = limits
    return {f"{low:g} < {name} < {high:g}": (values > low) & (values < high)}


def _recoil_cut(events: ak.Array, cuts: Selection) -> dict[str, Booleans]:
    size = magnitude(*components(recoil(events)))
    return {f"recoil < {cuts.max_recoil:g}": size < cuts.max_recoil}


def select_w(
    events: ak.Array, selection: Selection | None = None, *, radius: float | None = None
) -> Selected:
    """Select W candidates.

    With the calorimeter's ``radius`` in cm, events that have ``vertex_z`` are cut on detector η.
    """
    cuts = selection or Selection()
    accepted = _lepton_cuts(events, cuts, radius)
    masks = np.empty((3, len(events)), dtype=bool)
    limits = (cuts.min_met, cuts.max_recoil, *cuts.mt)
    _accept_w(*components(events["lepton"]), *components(events["met"]), limits, masks)
    return apply_cuts(
        events,
        accepted
        | {
            f"MET > {cuts.min_met:g}": masks[0],
            f"recoil < {cuts.max_recoil:g}": masks[1],
            f"{cuts.mt[0]:g} < MT < {cuts.mt[1]:g}": masks[2],
        },
    )


def select_z(
    events: ak.Array, selection: Selection | None = None, *, radius: float | None = None
) -> Selected:
    """Select Z candidates, with the cut on the recoil. A library needs `select_library_z`."""
    cuts = selection or Selection()
    return apply_cuts(
        events,
        _lepton_cuts(events, cuts, radius)
        | _window("mass", invariant_mass(dilepton(events)), cuts.z_mass)
        | _recoil_cut(events, cuts),
    )


def select_library_z(
    events: ak.Array, selection: Selection | None = None, *, radius: float | None = None
) -> Selected:
    """Select the Z events of a library: a higher mass cut, and no cut on the recoil.

    The library has to know how often a boson's recoil fails the candidates' cut.
    """
    cuts = selection or Selection()
    masks = _lepton_cuts(events, cuts, radius)
    mass = invariant_mass(dilepton(events))
    return apply_cuts(
        events,
        masks
        | _window("mass", mass, cuts.z_mass)
        | {f"mass > {cuts.library_min_mass:g}": mass > cuts.library_min_mass},
    )
