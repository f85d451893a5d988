"""From generator events to measured ones, on plain arrays. Records and templates share it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from d0recoil._jit import kernel
from d0recoil._typing import Booleans, Floats, Integers, Keys
from d0recoil.detector import Detector
from d0recoil.detector.photons import Momentum, dress
from d0recoil.detector.smearing import (
    STREAMS_PER_LEPTON,
    Lepton,
    measure_eta,
    measure_lepton,
    scatter,
)
from d0recoil.errors import InputError
from d0recoil.kinematics import column, field
from d0recoil.recoil.model import RECOIL_STREAMS, Columns, RecoilModel, draw_columns

_VERTEX_STREAM = RECOIL_STREAMS
ACCEPTANCE_STREAM = RECOIL_STREAMS + 1
_LEPTON_STREAMS = (RECOIL_STREAMS + 2, RECOIL_STREAMS + 2 + STREAMS_PER_LEPTON)
_WINDOW_STREAM = RECOIL_STREAMS + 2 + 2 * STREAMS_PER_LEPTON  # and the next, for a second lepton


class Truth(NamedTuple):
    """What the detector is given, for W events with one lepton or Z events with two."""

    leptons: tuple[Momentum, ...]  # with the near photons
    stray: Momentum  # px, py and ET of the other photons
    boson_px: Floats
    boson_py: Floats

    @classmethod
    def of(cls, generated: ak.Array, n_leptons: int, detector: Detector) -> Truth:
        if not {"l1", "l2", "boson", "photons"} <= set(generated.fields):
            raise InputError(
                f"Expected generator events, but got the fields {generated.fields}. "
                "Make the records with d0recoil.events.generator_events."
            )
        px, py = (column(field(generated, "boson", axis)) for axis in ("px", "py"))
        return cls(*dress(generated, n_leptons, detector), px, py)


class Measured(NamedTuple):
    rows: Integers  # of the events within the acceptance
    leptons: list[Lepton]
    ux: Floats
    uy: Floats
    sum_et: Floats | None
    vertex_z: Floats
    efficiency: Floats
    drawn: Columns  # as the recoil model gave them


def reconstruct(
    truth: Truth,
    detector: Detector,
    recoil: RecoilModel,
    keys: Keys,
    *,
    first: int = 0,
    max_eta: float | None = None,
) -> Measured:
    """Measure the events from ``first`` on, one for each key.

    With ``max_eta``, only those whose leptons all lie within that detector η are kept.
    """
    block = slice(first, first + len(keys))
    vertex_z = scatter(keys, _VERTEX_STREAM, detector.vertex_spread)
    sinh_eta = [
        measure_eta((px[block], py[block], pz[block]), detector, keys, stream)
        for (px, py, pz), stream in zip(truth.leptons, _LEPTON_STREAMS, strict=False)
    ]
    inside = np.ones(len(keys), dtype=bool)
    if max_eta is not None:
        limit = math.sinh(min(max_eta, 50))
        for each in sinh_eta:
            inside &= np.abs(detector.slope_from_centre(each, vertex_z)) < limit
    kept = _positions(inside)
    rows, keys, vertex_z = kept + first, take(keys, kept), take(vertex_z, kept)
    leptons = [
        measure_lepton(_rows_of(momentum, rows), take(each, kept), detector, keys, stream)
        for momentum, each, stream in zip(truth.leptons, sinh_eta, _LEPTON_STREAMS, strict=False)
    ]
    drawn = draw_columns(recoil, take(truth.boson_px, rows), take(truth.boson_py, rows), keys)
    ux, uy, stray_et = _rows_of(truth.stray, rows)
    ux += drawn["px"]
    uy += drawn["py"]
    sum_et = drawn["sum_et"] + stray_et if "sum_et" in drawn else None
    slopes = [detector.slope_from_centre(lepton.sinh_eta, vertex_z) for lepton in leptons]

    gains = [
        detector.window.net_gain(lepton.pt, _along(ux, uy, lepton), slope, drawn.get("luminosity"))
        for lepton, slope in zip(leptons, slopes, strict=True)
    ]
    for number, (lepton, gain) in enumerate(zip(leptons, gains, strict=True)):
        if detector.window.scatter:
            np.add(gain, window_scatter(detector, keys, number), out=gain)
        _transfer(gain, lepton, ux, uy)

    tables = detector.efficiency
    efficiency = tables.of_activity([_along(ux, uy, lepton) for lepton in leptons], sum_et)
    if tables.vertex_z is not None:
        efficiency *= tables.vertex_z(vertex_z)
    for lepton, slope in zip(leptons, slopes, strict=True):
        if tables.pt is not None:
            efficiency *= tables.pt(lepton.pt)
        if tables.eta is not None:
            efficiency *= tables.eta.at_sinh_eta(slope)
    return Measured(rows, leptons, ux, uy, sum_et, vertex_z, efficiency, drawn)


def window_scatter(detector: Detector, keys: Keys, number: int) -> Floats:
    """What this lepton's window takes from the recoil beyond the mean."""
    return scatter(keys, _WINDOW_STREAM + number, detector.window.scatter)


@kernel
def _positions(mask: Booleans) -> Integers:
    found, count = np.empty(len(mask), np.uint32), 0
    for i in range(len(mask)):
        found[np.uint64(count)] = i
        count += mask[i]
    return found[:count]


@kernel
def take(values: Any, rows: Integers) -> Any:
    """``values[rows]`` without the checks of bounds and sign, which take most of its time."""
    taken = np.empty(len(rows), values.dtype)
    for i in range(len(rows)):
        taken[i] = values[rows[i]]
    return taken


def _rows_of(momentum: Momentum, rows: Integers) -> Momentum:
    return take(momentum[0], rows), take(momentum[1], rows), take(momentum[2], rows)


@kernel
def _along(ux: Floats, uy: Floats, lepton: Lepton) -> Floats:
    return ux * lepton.cos_phi + uy * lepton.sin_phi


@kernel
def _transfer(gain: Floats, lepton: Lepton, ux: Floats, uy: Floats) -> None:
    """Move transverse energy from the recoil to the lepton, which leaves MET as it is."""
    for i in range(len(gain)):
        moved = max(gain[i], -lepton.pt[i])
        lepton.pt[i] += moved
        ux[i] -= moved * lepton.cos_phi[i]
        uy[i] -= moved * lepton.sin_phi[i]
