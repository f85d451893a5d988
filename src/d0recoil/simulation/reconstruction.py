"""From generator events to measured ones, on plain arrays. Records and templates share it.

All the work before the recoil model's draw is one compiled call, and so is all that follows it.
Threads would otherwise spend their time waiting for the GIL between the calls.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import awkward as ak
import numpy as np

from d0recoil._jit import kernel, subroutine
from d0recoil._typing import Floats, Integers, Keys
from d0recoil.detector import Detector
from d0recoil.detector.activity import (
    ABSENT,
    ActivityTerms,
    WindowTerms,
    activity_efficiency,
    net_gain,
)
from d0recoil.detector.photons import dress, ring_fractions
from d0recoil.detector.smearing import (
    COS,
    PT,
    SIN,
    SINH_ETA,
    SLOPE,
    STREAMS_PER_LEPTON,
    Smearing,
    measure_lepton,
    scatter,
    shift_eta,
)
from d0recoil.detector.table import Segments, multiply, segments
from d0recoil.events.records import RESERVED, require_kind
from d0recoil.kinematics import column, field
from d0recoil.recoil.model import (
    RECOIL_STREAMS,
    Columns,
    KeyedModel,
    RecoilModel,
    conditions_in,
    draw_columns,
)

_VERTEX_STREAM = np.int64(RECOIL_STREAMS)  # a plain int would have numba compile `scatter` twice
ACCEPTANCE_STREAM = RECOIL_STREAMS + 1
_LEPTON_STREAM = RECOIL_STREAMS + 2
_WINDOW_STREAM = _LEPTON_STREAM + 2 * STREAMS_PER_LEPTON  # and the next, for a second lepton


class Truth(NamedTuple):
    """What the detector is given, for W events with one lepton or Z events with two."""

    leptons: Floats  # (lepton, px py pz, event), with the near photons
    out_of_cone: Floats  # px, py and ET of the other photons
    boson_px: Floats
    boson_py: Floats
    isolated: Floats  # the efficiency for these photons, or empty if the detector has none
    named: ak.Array | None  # the records' further columns, if any: the recoil may depend on them

    @classmethod
    def of(cls, generated: ak.Array, n_leptons: int, detector: Detector) -> Truth:
        require_kind(generated, "generator W" if n_leptons == 1 else "generator Z")
        px, py = (column(field(generated, "boson", axis)) for axis in ("px", "py"))
        dressed, isolated = dress(generated, n_leptons, detector), ABSENT
        if (table := detector.efficiency.photons) is not None:
            isolated = table(ring_fractions(generated, dressed, detector)).prod(axis=0)
        further = [name for name in generated.fields if name not in (*RESERVED, "weight")]
        return cls(*dressed, px, py, isolated, generated[further] if further else None)


class _Geometry(NamedTuple):
    vertex_spread: float
    inverse_radius: float


class _Surroundings(NamedTuple):
    window: WindowTerms
    scatter: tuple[float, float]  # RMS and skewness
    activity: ActivityTerms
    vertex_z: Segments
    pt: Segments
    eta: Segments


class LeptonModel(NamedTuple):
    """A `Detector` as the compiled loops take it."""

    geometry: _Geometry
    smearing: Smearing
    surroundings: _Surroundings
    bare: Detector  # without the surroundings; models with an equal one measure equal leptons


@lru_cache(maxsize=64)
def lepton_model(detector: Detector, n_leptons: int) -> LeptonModel:
    window, tables = detector.window, detector.efficiency
    return LeptonModel(
        _Geometry(detector.vertex_spread, 1 / (detector.radius or math.inf)),
        Smearing.of(detector),
        _Surroundings(
            window.terms(),
            (window.scatter, window.skewness),
            tables.terms(n_leptons),
            segments(tables.vertex_z),
            segments(tables.pt),
            segments(tables.eta, in_eta=True),
        ),
        detector.model_copy(update={"window": None, "efficiency": None}),
    )


class Lepton(NamedTuple):
    pt: Floats
    cos_phi: Floats
    sin_phi: Floats
    sinh_eta: Floats


class Accepted(NamedTuple):
    """The events whose leptons are within the acceptance, before they get a recoil."""

    rows: Integers
    keys: Keys
    vertex_z: Floats
    leptons: Floats
    boson_px: Floats
    boson_py: Floats
    among: slice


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
    model: LeptonModel,
    recoil: RecoilModel,
    keys: Keys,
    *,
    max_eta: float | None = None,
) -> Measured:
    """Measure the events, one for each key.

    With ``max_eta``, only those whose leptons all lie within that detector η are kept.
    """
    return with_recoil(truth, model, recoil, accepted(truth, model, keys, 0, max_eta))


def accepted(
    truth: Truth, model: LeptonModel, keys: Keys, first: int, max_eta: float | None
) -> Accepted:
    """The first half of `reconstruct`, from event ``first`` on. It ignores the surroundings."""
    limit = math.inf if max_eta is None else math.sinh(min(max_eta, 50))
    vectors = truth.leptons, truth.boson_px, truth.boson_py
    found = _measure_leptons(vectors, first, keys, model.geometry, model.smearing, limit)
    return Accepted(*found, slice(first, first + len(keys)))


def with_recoil(truth: Truth, model: LeptonModel, recoil: RecoilModel, found: Accepted) -> Measured:
    """The second half, which changes the leptons of ``found`` in place."""
    (rows, keys, vertex_z, leptons, px, py, part), given = found, None
    if truth.named is not None and isinstance(recoil, KeyedModel) and recoil.conditions.names:
        given = conditions_in(recoil, truth.named[part])
    given = given and {name: values[rows - part.start] for name, values in given.items()}
    drawn = draw_columns(recoil, px, py, keys, given)
    hadrons = drawn["px"], drawn["py"], drawn.get("sum_et", ABSENT), drawn.get("luminosity", ABSENT)
    ux, uy, sum_et, efficiency = _add_hadrons(
        truth.out_of_cone, rows, keys, vertex_z, leptons, hadrons, model.surroundings
    )
    if len(truth.isolated):
        efficiency *= _take(truth.isolated, rows)
    named = [Lepton(*each[:SLOPE]) for each in leptons]
    known = sum_et if "sum_et" in drawn else None
    return Measured(rows, named, ux, uy, known, vertex_z, efficiency, drawn)


def window_scatter(detector: Detector, keys: Keys, number: int) -> Floats:
    """What this lepton's window takes from the recoil beyond the mean."""
    return scatter(keys, _WINDOW_STREAM + number, detector.window.scatter, detector.window.skewness)


@kernel
def _take(values: Floats, rows: Integers) -> Floats:
    """``values[rows]`` without the checks of bounds and sign, which take most of its time."""
    taken = np.empty(len(rows))
    for i in range(len(rows)):
        taken[i] = values[rows[i]]
    return taken


@kernel
def _measure_leptons(
    vectors: tuple[Floats, Floats, Floats],
    first: int,
    keys: Keys,
    geometry: _Geometry,
    smearing: Smearing,
    limit: float,
) -> tuple[Integers, Keys, Floats, Floats, Floats, Floats]:
    """The accepted rows, and their keys, vertices, leptons, and the boson's px and py."""
    (true, true_px, true_py), stop = vectors, first + len(keys)
    vertex_z = scatter(keys, _VERTEX_STREAM, geometry.vertex_spread, 0.0)
    sinh_eta, outside = np.empty((len(true), len(keys))), np.zeros(len(keys), np.bool_)
    for n in range(len(true)):
        error = scatter(keys, _LEPTON_STREAM + n * STREAMS_PER_LEPTON, smearing.eta, 0.0)
        px, py, pz, own = true[n, 0], true[n, 1], true[n, 2], sinh_eta[n]
        shift_eta(px[first:stop], py[first:stop], pz[first:stop], error, own)
        for i in range(len(keys) if limit < np.inf else 0):
            outside[i] |= not abs(own[i] + vertex_z[i] * geometry.inverse_radius) < limit
    kept, size = np.empty(len(keys), np.uint32), 0
    for i in range(len(keys)):
        kept[np.uint64(size)] = i
        size += not outside[i]

    kept, rows, kept_keys = kept[:size], np.empty(size, np.uint32), np.empty(size, np.uint64)
    for i in range(size):
        rows[i], kept_keys[i] = kept[i] + first, keys[kept[i]]
    vertex_z, leptons = _take(vertex_z, kept), np.empty((len(true), SLOPE + 1, size))
    for n in range(len(true)):
        own, direction, slope = sinh_eta[n], leptons[n, SINH_ETA], leptons[n, SLOPE]
        for i in range(size):
            direction[i] = own[kept[i]]
            slope[i] = direction[i] + vertex_z[i] * geometry.inverse_radius
        momentum = _take(true[n, 0], rows), _take(true[n, 1], rows), _take(true[n, 2], rows)
        stream = _LEPTON_STREAM + n * STREAMS_PER_LEPTON
        measure_lepton(momentum, smearing, kept_keys, stream, leptons[n])
    boson_px, boson_py = _take(true_px, rows), _take(true_py, rows)
    return rows, kept_keys, vertex_z, leptons, boson_px, boson_py


@kernel
def _add_hadrons(
    out_of_cone: Floats,
    rows: Integers,
    keys: Keys,
    vertex_z: Floats,
    leptons: Floats,
    hadrons: tuple[Floats, Floats, Floats, Floats],
    terms: _Surroundings,
) -> tuple[Floats, Floats, Floats, Floats]:
    """The measured ux, uy and SET, and the efficiency. The leptons' pT changes in place."""
    drawn_x, drawn_y, drawn_et, luminosity = hadrons
    ux, uy, sum_et = (
        _plus_photons(drawn_x, out_of_cone[0], rows),
        _plus_photons(drawn_y, out_of_cone[1], rows),
        _plus_photons(drawn_et, out_of_cone[2], rows),
    )
    along = _along(ux, uy, leptons)
    for n in range(len(leptons)):
        gain = net_gain(terms.window, leptons[n, PT], along[n], leptons[n, SLOPE], luminosity)
        error = scatter(keys, _WINDOW_STREAM + n, terms.scatter[0], terms.scatter[1])
        # Energy moves from the recoil to the lepton, which leaves MET as it is.
        pt, cos_phi, sin_phi = leptons[n, PT], leptons[n, COS], leptons[n, SIN]
        for i in range(len(gain)):
            gain[i] = max(gain[i] + error[i], -pt[i])
            pt[i] += gain[i]
        for i in range(len(gain)):
            ux[i] -= gain[i] * cos_phi[i]
            uy[i] -= gain[i] * sin_phi[i]

    along = _along(ux, uy, leptons)
    efficiency = activity_efficiency(terms.activity, along, sum_et, leptons[:, PT])
    multiply(efficiency, terms.vertex_z, vertex_z)
    for n in range(len(leptons)):
        multiply(efficiency, terms.pt, leptons[n, PT])
        multiply(efficiency, terms.eta, leptons[n, SLOPE])
    return ux, uy, sum_et, efficiency


@subroutine
def _plus_photons(drawn: Floats, out_of_cone: Floats, rows: Integers) -> Floats:
    total = np.empty(len(drawn))
    for i in range(len(drawn)):
        total[i] = drawn[i] + out_of_cone[rows[i]]
    return total


@subroutine
def _along(ux: Floats, uy: Floats, leptons: Floats) -> Floats:
    along = np.empty((len(leptons), len(ux)))
    for n in range(len(leptons)):
        out, cos_phi, sin_phi = along[n], leptons[n, COS], leptons[n, SIN]
        for i in range(len(ux)):
            out[i] = ux[i] * cos_phi[i] + uy[i] * sin_phi[i]
    return along
