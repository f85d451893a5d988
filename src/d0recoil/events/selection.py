"""The W and Z selections."""

from __future__ import annotations

import awkward as ak
import numpy as np

from d0recoil._settings import NonNegative, Positive, Range, Settings
from d0recoil._typing import Booleans, Floats
from d0recoil.events.cutflow import Count, CutFlow, Selected
from d0recoil.events.records import dilepton, invariant_mass, leptons, recoil, weights
from d0recoil.kinematics import column, components, magnitude, transverse_mass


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
    weight = weights(events)
    passed = np.ones(len(events), dtype=bool)
    steps = {"all": Count(len(events), float(weight.sum()))}
    for name, mask in cuts.items():
        passed &= mask
        steps[name] = Count(int(np.count_nonzero(passed)), float(weight.sum(where=passed)))
    return Selected(ak.to_packed(events[passed]), CutFlow(steps))


def _lepton_cuts(events: ak.Array, cuts: Selection, radius: float | None) -> dict[str, Booleans]:
    pt = [magnitude(*components(lepton)) for lepton in leptons(events)]
    eta = [np.abs(detector_eta(lepton, events, radius)) for lepton in leptons(events)]
    return {
        f"lepton pT > {cuts.lepton_pt:g}": np.min(pt, axis=0) > cuts.lepton_pt,
        f"lepton |η| < {cuts.lepton_eta:g}": np.max(eta, axis=0) < cuts.lepton_eta,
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
    return apply_cuts(
        events,
        _lepton_cuts(events, cuts, radius)
        | {f"MET > {cuts.min_met:g}": magnitude(*components(events["met"])) > cuts.min_met}
        | _recoil_cut(events, cuts)
        | _window("MT", transverse_mass(events["lepton"], events["met"]), cuts.mt),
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
