"""The W and Z selections."""

from __future__ import annotations

import json
import math
from types import EllipsisType
from typing import Any, TypeAlias

import awkward as ak
import numpy as np

from d0recoil._jit import inline, kernel
from d0recoil._settings import NonNegative, Positive, Range, Settings
from d0recoil._typing import Booleans, Floats
from d0recoil.errors import warn
from d0recoil.events.cutflow import Selected, count_cuts
from d0recoil.events.records import dilepton, invariant_mass, leptons, recoil, require_kind, weights
from d0recoil.kinematics import column, components, magnitude

Radius: TypeAlias = float | EllipsisType | None
_NOTE = "d0recoil selection"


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

    Examples
    --------
    >>> cuts = Selection(lepton_eta=2.4, max_recoil=30)
    >>> cuts.lepton_pt, cuts.max_recoil
    (25.0, 30.0)
    >>> cuts.replace(lepton_pt=30).lepton_pt
    30.0
    """

    lepton_pt: NonNegative = 25.0
    lepton_eta: Positive = 1.05
    min_met: NonNegative = 25.0
    max_recoil: Positive = 15.0
    mt: Range = (50.0, 200.0)
    z_mass: Range = (70.0, 110.0)
    library_min_mass: NonNegative = 85.0


def w_limits(cuts: Selection) -> tuple[float, ...]:
    return cuts.lepton_pt, cuts.min_met, cuts.max_recoil, *cuts.mt


@inline
def w_cuts(
    pt: float, met: float, recoil_squared: float, mt: float, limits: tuple[float, ...]
) -> tuple[bool, bool, bool, bool]:
    """Whether each of the four passes its cut. Data and templates both ask here."""
    least_pt, least_met, most_recoil, low, high = limits
    return pt > least_pt, met > least_met, recoil_squared < most_recoil**2, (mt > low) & (mt < high)


def w_note(cuts: Selection) -> dict[str, Any]:
    """The cuts on W candidates, as records, histograms and templates remember them."""
    return cuts.model_dump(mode="json", exclude={"z_mass", "library_min_mass"})


def applied_cuts(events: ak.Array) -> dict[str, Any]:
    """The cuts and the radius that `select_w` applied to these records, if it did."""
    return dict(json.loads(events.layout.purelist_parameter(_NOTE) or "{}"))


def _vertex_shift(events: ak.Array, radius: Radius) -> Floats:
    """What the vertex adds to sinh η, as seen from the detector's centre."""
    if radius is None or "vertex_z" not in events.fields:
        return np.zeros(len(events))
    if isinstance(radius, EllipsisType):
        warn(
            "The events have vertex_z but no radius is given, so the cut is on the lepton's own η, "
            "whereas simulated events are cut on detector η. Pass radius=detector.radius, or "
            "radius=None if you mean the lepton's own η."
        )
        return np.zeros(len(events))
    return column(events["vertex_z"]) / radius


def detector_eta(lepton: ak.Array, events: ak.Array, radius: float | None) -> Floats:
    """η seen from the detector's centre, asinh(sinh η + z / radius); plain η without either."""
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = column(lepton["pz"]) / magnitude(*components(lepton))
    return np.arcsinh(slope + _vertex_shift(events, radius))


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
    """Fill the masks of `w_cuts`, in one pass with no temporary arrays."""
    hard, enough, quiet, inside = masks[0], masks[1], masks[2], masks[3]
    for i in range(len(lx)):
        pt = np.sqrt(lx[i] * lx[i] + ly[i] * ly[i])
        met = np.sqrt(mx[i] * mx[i] + my[i] * my[i])
        mt = np.sqrt(2 * (pt * met - lx[i] * mx[i] - ly[i] * my[i]))
        squared = (lx[i] + mx[i]) ** 2 + (ly[i] + my[i]) ** 2
        hard[i], enough[i], quiet[i], inside[i] = w_cuts(pt, met, squared, mt, limits)


def _lepton_cuts(events: ak.Array, cuts: Selection, radius: Radius) -> dict[str, Booleans]:
    masks, shift = np.ones((2, len(events)), dtype=bool), _vertex_shift(events, radius)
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


def select_w(
    events: ak.Array, selection: Selection | None = None, *, radius: Radius = ...
) -> Selected:
    """Select W candidates. They remember the cuts, and a fit warns if its templates had others.

    Parameters
    ----------
    events
        W records, such as those of `w_events` or `d0recoil.io.read_w`.
    selection
        The cuts. The default is ``Selection()``, which has the paper's.
    radius
        The calorimeter's radius in cm, with which events that have ``vertex_z`` are cut on detector
        η. With None the cut is on the lepton's own η. So it is if you leave this out, but events
        with ``vertex_z`` then give a warning.

    Returns
    -------
    Selected
        The events that pass, and the cut flow.

    Examples
    --------
    This continues the example of `w_events`. The second lepton is too soft.

    >>> from d0recoil.events import Selection
    >>> selected = select_w(w, Selection(lepton_pt=30))
    >>> selected.cutflow.passed
    1
    >>> round(float(selected.events.lepton.pt[0]), 1)
    40.0
    """
    require_kind(events, "W")
    cuts = selection or Selection()
    (hard, _), central = _lepton_cuts(events, cuts, radius).items()
    masks = np.empty((4, len(events)), dtype=bool)
    _accept_w(*components(events["lepton"]), *components(events["met"]), w_limits(cuts), masks)
    steps = [
        (hard, masks[0]),
        central,
        (f"MET > {cuts.min_met:g}", masks[1]),
        (f"recoil < {cuts.max_recoil:g}", masks[2]),
        (f"{cuts.mt[0]:g} < MT < {cuts.mt[1]:g}", masks[3]),
    ]
    selected, cutflow = apply_cuts(events, dict(steps))
    used = radius if radius is not ... and "vertex_z" in events.fields else None
    note: dict[str, Any] = w_note(cuts) | {"radius": used and float(used)}
    if earlier := applied_cuts(events):  # of two selections, the tighter cut holds
        for name in ("lepton_pt", "min_met", "lepton_eta", "max_recoil"):
            note[name] = (max if name in ("lepton_pt", "min_met") else min)(
                note[name], earlier[name]
            )
        note["mt"] = [max(cuts.mt[0], earlier["mt"][0]), min(cuts.mt[1], earlier["mt"][1])]
    return Selected(ak.with_parameter(selected, _NOTE, json.dumps(note)), cutflow)


def select_z(
    events: ak.Array, selection: Selection | None = None, *, radius: Radius = ...
) -> Selected:
    """Select Z candidates, with the cut on the recoil. A library needs `select_library_z`.

    Parameters
    ----------
    events
        Z records, such as those of `z_events` or `d0recoil.io.read_z`.
    selection
        The cuts. The default is ``Selection()``, which has the paper's.
    radius
        The calorimeter's radius in cm, with which events that have ``vertex_z`` are cut on detector
        η. With None the cut is on the lepton's own η. So it is if you leave this out, but events
        with ``vertex_z`` then give a warning.

    Returns
    -------
    Selected
        The events that pass, and the cut flow.

    Examples
    --------
    This continues the example of `z_events`. The second event has a recoil of 20 GeV.

    >>> select_z(z).cutflow.lost("recoil < 15")
    1
    """
    cuts, size = selection or Selection(), magnitude(*components(recoil(events)))
    return apply_cuts(
        events,
        _lepton_cuts(events, cuts, radius)
        | _window("mass", invariant_mass(dilepton(events)), cuts.z_mass)
        | {f"recoil < {cuts.max_recoil:g}": size < cuts.max_recoil},
    )


def select_library_z(
    events: ak.Array, selection: Selection | None = None, *, radius: Radius = ...
) -> Selected:
    """Select the Z events of a library: a higher mass cut, and no cut on the recoil.

    The library has to know how often a boson's recoil fails the candidates' cut.

    Parameters
    ----------
    events
        Z records, such as those of `z_events` or `d0recoil.io.read_z`.
    selection
        The cuts. The default is ``Selection()``, which has the paper's.
    radius
        The calorimeter's radius in cm, with which events that have ``vertex_z`` are cut on detector
        η. With None the cut is on the lepton's own η. So it is if you leave this out, but events
        with ``vertex_z`` then give a warning.

    Returns
    -------
    Selected
        The events that pass, and the cut flow.

    Examples
    --------
    This continues the example of `z_events`. The event with a recoil of 20 GeV stays.

    >>> select_library_z(z).cutflow.passed
    2
    """
    require_kind(events, "Z")
    cuts = selection or Selection()
    masks = _lepton_cuts(events, cuts, radius)
    mass = invariant_mass(dilepton(events))
    return apply_cuts(
        events,
        masks
        | _window("mass", mass, cuts.z_mass)
        | {f"mass > {cuts.library_min_mass:g}": mass > cuts.library_min_mass},
    )
