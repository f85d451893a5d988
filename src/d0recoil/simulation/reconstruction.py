"""From generator events to measured ones, on plain arrays. Records and templates share it."""

from __future__ import annotations

import math
from typing import NamedTuple

import awkward as ak
import numpy as np

from d0recoil._jit import kernel
from d0recoil._typing import Floats, Integers, Keys
from d0recoil.detector import Detector
from d0recoil.detector.smearing import (
    STREAMS_PER_LEPTON,
    Lepton,
    dress,
    measure_eta,
    measure_lepton,
    scatter,
)
from d0recoil.errors import InputError
from d0recoil.kinematics import components
from d0recoil.recoil.model import RECOIL_STREAMS, Columns, RecoilModel, draw_columns

_VERTEX_STREAM = RECOIL_STREAMS
ACCEPTANCE_STREAM = RECOIL_STREAMS + 1
_LEPTON_STREAMS = (RECOIL_STREAMS + 2, RECOIL_STREAMS + 2 + STREAMS_PER_LEPTON)


class Truth(NamedTuple):
    """What the detector is given, for W events with one lepton or Z events with two."""

    leptons: Floats  # (lepton, px py pz, event), with the near photons
    stray: Floats  # (px py ET, event), the other photons
    boson_px: Floats
    boson_py: Floats

    @classmethod
    def of(cls, generated: ak.Array, n_leptons: int, detector: Detector) -> Truth:
        if not {"l1", "l2", "boson", "photons"} <= set(generated.fields):
            raise InputError(
                f"Expected generator events, but got the fields {generated.fields}. "
                "Make the records with d0recoil.events.generator_events."
            )
        return cls(*dress(generated, n_leptons, detector), *components(generated["boson"]))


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
        measure_eta([axis[block] for axis in momentum], detector, keys, stream)
        for momentum, stream in zip(truth.leptons, _LEPTON_STREAMS, strict=False)
    ]
    inside = np.ones(len(keys), dtype=bool)
    if max_eta is not None:
        for each in sinh_eta:
            inside &= np.abs(detector.slope_from_centre(each, vertex_z)) < math.sinh(
                min(max_eta, 50)
            )
    kept = np.flatnonzero(inside)
    rows, keys, vertex_z = kept + first, keys.take(kept), vertex_z.take(kept)
    leptons = [
        measure_lepton(momentum.take(rows, axis=1), each.take(kept), detector, keys, stream)
        for momentum, each, stream in zip(truth.leptons, sinh_eta, _LEPTON_STREAMS, strict=False)
    ]
    drawn = draw_columns(recoil, truth.boson_px.take(rows), truth.boson_py.take(rows), keys)
    ux, uy, stray_et = truth.stray.take(rows, axis=1)
    ux += drawn["px"]
    uy += drawn["py"]
    sum_et = drawn["sum_et"] + stray_et if "sum_et" in drawn else None
    slopes = [detector.slope_from_centre(lepton.sinh_eta, vertex_z) for lepton in leptons]

    gains = [
        detector.window.net_gain(lepton.pt, _along(ux, uy, lepton), slope, drawn.get("luminosity"))
        for lepton, slope in zip(leptons, slopes, strict=True)
    ]
    for lepton, gain in zip(leptons, gains, strict=True):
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
