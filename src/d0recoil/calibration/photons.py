"""What a detector does to FSR photons, from a simulation's truth."""

from __future__ import annotations

import awkward as ak
import numpy as np

from d0recoil._typing import Floats
from d0recoil.calibration._fields import identified
from d0recoil.calibration._tables import MIN_ENTRIES, Term, fit_tables
from d0recoil.detector import Detector, Table
from d0recoil.detector.photons import dress, ring_fractions
from d0recoil.errors import warn
from d0recoil.events.records import recoil, weights
from d0recoil.kinematics import column, components, direction, magnitude

INNER, OUTER = 0.1, 0.4  # every photon within the first ΔR merges, and none beyond the second
SOFT_PHOTON = 0.5
# A mass fit sees the loss of a few GeV as a shift of the edge, but not that of much more.
_FELT = 3.0
_LOSSES = (0.0, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0)
_RING_POINTS = (0, 0.03, 0.06, 0.09, 0.12, 0.2, 0.5)


def dressed_pt(generated: ak.Array, radius: float) -> Floats:
    px, py, _ = dress(generated, 1, Detector(preset="ideal", merge_radius=radius)).leptons[0]
    return magnitude(px, py)


def near_photon_pt(generated: ak.Array) -> Floats:
    """Of the photons that may or may not reach the electron's window."""
    return dressed_pt(generated, OUTER) - dressed_pt(generated, INNER)


def _felt(photon_pt: Floats) -> Floats:
    return np.asarray(1 / (1 + (photon_pt / _FELT) ** 2))


def merge_radius(events: ak.Array, own_pt: Floats) -> float:
    """The cone that gives identified electrons as much of the softer photons as they really get."""
    generated, kept = events["generated"], weights(events) * identified(events)
    radii, photon_pt = np.linspace(INNER, OUTER, 13), near_photon_pt(generated)
    if not (near := photon_pt > SOFT_PHOTON).any():
        return INNER  # without photons any radius will do
    dressed = np.array([dressed_pt(generated[near], radius) for radius in radii])
    design = np.column_stack([dressed_pt(generated, OUTER), np.ones(len(kept))])[~near]
    weighted = design.T * kept[~near]
    slope, intercept = np.linalg.lstsq(weighted @ design, weighted @ own_pt[~near])[0]
    counted = (kept * _felt(photon_pt))[near]
    found = (own_pt[near] - intercept) / slope
    radius = float(np.interp(found @ counted, dressed @ counted, radii))
    if radius in (INNER, OUTER):
        warn(f"The radius within which photons merge is fixed at its limit of {radius:g}.")
    return radius


def photon_loss(events: ak.Array, detector: Detector) -> float:
    """The loss with which the softer photons add as much to the recoil as they really do."""
    if "hadrons" not in events.fields:
        return 0.0
    x, y, et = dress(events["generated"], 1, detector).out_of_cone
    used = identified(events) & (et > SOFT_PHOTON / 5)
    if used.sum() < MIN_ENTRIES:
        if used.any():
            warn(f"Only {used.sum()} events have a photon in the recoil: photon_loss is left at 0.")
        return 0.0
    events, lepton = ak.to_packed(events[used]), events["lepton"][used]
    moved = (column(lepton["underlying"]) - column(lepton["leakage"])) * direction(lepton)
    seen = np.subtract(components(recoil(events)), components(events["hadrons"])) + moved
    along = np.array([x, y])[:, used] * (weights(events) * _felt(et[used]) / et[used])
    lost = (detector.replace(photon_loss=loss) for loss in _LOSSES)
    expected = [
        np.sum(dress(events["generated"], 1, each).out_of_cone[:2] * along) for each in lost
    ]
    loss = float(np.interp(-np.sum(seen * along), np.negative(expected), _LOSSES))
    if loss == _LOSSES[-1]:
        warn(f"photon_loss is fixed at its limit of {loss:g} GeV. Check the field hadrons.")
    return loss


def isolation_efficiency(events: ak.Array, detector: Detector) -> Table | None:
    """The efficiency against the photons around the electron, relative to that with none."""
    generated, passed = events["generated"], identified(events)
    (fraction,) = ring_fractions(generated, dress(generated, 1, detector), detector)
    if passed.all() or np.sum(fraction > _RING_POINTS[1]) < MIN_ENTRIES:
        return None
    factors, rows = [{"photons": Term(fraction, _RING_POINTS)}], np.arange(len(events))
    table = fit_tables(factors, 1.0 * passed, weights(events), rows, "electrons").tables["photons"]
    return table.with_values(np.clip(table.values, 0, None) / max(table.values))
