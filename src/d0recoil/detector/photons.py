"""FSR photons: those near a lepton join it, and the others join the recoil."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from d0recoil._jit import kernel, subroutine
from d0recoil._typing import Booleans, Floats, Integers
from d0recoil.detector.model import Detector
from d0recoil.kinematics import column, field, magnitude

Momentum = tuple[Floats, Floats, Floats]


class Dressed(NamedTuple):
    """Leptons with their near photons, and (px, py, ET) of the others that the detector sees."""

    leptons: Floats  # (lepton, px py pz, event)
    out_of_cone: Floats


def _momentum(records: Any, *path: str) -> Momentum:
    px, py, pz = (column(field(records, *path, axis)) for axis in ("px", "py", "pz"))
    return px, py, pz


def _is_packed(lists: Any) -> bool:
    """Whether the lists span their whole content, as the generator's do. Packing takes long."""
    is_plain = isinstance(lists, ak.contents.ListOffsetArray)
    return is_plain and (lists.offsets[0], lists.offsets[-1]) == (0, len(lists.content))


def dress(generated: ak.Array, n_leptons: int, detector: Detector) -> Dressed:
    """Give each photon of generator records to the nearest charged lepton, or to the recoil."""
    leptons = np.array([_momentum(generated, name) for name in ("l1", "l2")[:n_leptons]])
    lists = field(generated, "photons")
    if not _is_packed(lists):
        lists = lists.to_packed()
    if not isinstance(lists, ak.contents.ListOffsetArray):  # as lists of one length are not
        lists = lists.to_ListOffsetArray64(True)
    photons, sight = (
        _momentum(lists.content),
        (math.sinh(detector.photon_eta), detector.photon_loss),
    )
    return Dressed(leptons, _share_out(leptons, photons, lists.offsets.data, detector.cone, sight))


def ring_fractions(generated: ak.Array, dressed: Dressed, detector: Detector) -> Floats:
    """For each lepton, the variable of the efficiency ``photons``."""
    wider = detector.replace(merge_radius=max(detector.isolation_radius, detector.cone))
    inner, outer = dressed.leptons, dress(generated, len(dressed.leptons), wider).leptons
    own, whole = (magnitude(each[:, 0], each[:, 1]) for each in (inner, outer))
    return np.divide(whole - own, own, out=np.zeros_like(own), where=own > 0)


@kernel
def _share_out(
    leptons: Floats, photons: Momentum, offsets: Integers, cone: float, sight: tuple[float, float]
) -> Floats:
    """Add the near photons to the leptons, and return the sums of the others."""
    events, last = _parents(offsets), len(leptons) - 1
    owner, nearest = np.full(len(events), -1, np.int8), np.full(len(events), np.inf)
    for number in range(last + 1):
        lepton = leptons[number, 0], leptons[number, 1], leptons[number, 2]
        separations = _separations(photons, events, lepton)
        inside = _in_cone(photons, events, lepton, separations, cone)
        for i in range(len(events)):
            if separations[i] < nearest[i]:
                owner[i], nearest[i] = (number + 1) * inside[i] - 1, separations[i]
    for number in range(last + 1):
        for axis in range(3):
            total, parts = leptons[number, axis], photons[axis]
            for i in range(len(events)):
                total[events[i]] += parts[i] * np.float64(owner[i] == number)
    return _sum_seen(photons, events, owner, sight, leptons.shape[2])


@subroutine
def _parents(offsets: Integers) -> Integers:
    """The event of each photon, found without a branch."""
    events = np.zeros(offsets[-1] + 1, np.uint32)
    for event in range(len(offsets)):
        events[np.uint64(offsets[event])] = event
    for i in range(1, len(events)):
        events[i] = max(events[i], events[i - 1])
    return events[:-1]


@subroutine
def _separations(photons: Momentum, events: Integers, lepton: Momentum) -> Floats:
    """2 (cosh Δη - cos Δφ), which is close to ΔR² and needs no logarithm."""
    (px, py, pz), size = photons, len(events)
    lx, ly, lz, result = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for i in range(size):
        lx[i], ly[i], lz[i] = lepton[0][events[i]], lepton[1][events[i]], lepton[2][events[i]]
    for i in range(size):
        pt2, lt2 = px[i] ** 2 + py[i] ** 2, lx[i] ** 2 + ly[i] ** 2
        energies = math.sqrt((pt2 + pz[i] ** 2) * (lt2 + lz[i] ** 2))
        product = energies - px[i] * lx[i] - py[i] * ly[i] - pz[i] * lz[i]
        result[i] = 2 * abs(product) / math.sqrt(pt2 * lt2)
    return result


@subroutine
def _in_cone(
    photons: Momentum, events: Integers, lepton: Momentum, separations: Floats, radius: float
) -> Booleans:
    surely, possibly = 2 * (1 - math.cos(min(radius, math.pi))), 2 * (math.cosh(radius) - 1)
    inside = np.empty(len(events), np.bool_)
    for i in range(len(events)):
        inside[i] = separations[i] < surely
        if abs(2 * separations[i] - surely - possibly) <= possibly - surely:
            x, y, z = photons[0][i], photons[1][i], photons[2][i]
            lx, ly, lz = lepton[0][events[i]], lepton[1][events[i]], lepton[2][events[i]]
            eta = math.asinh(z / math.hypot(x, y)) - math.asinh(lz / math.hypot(lx, ly))
            inside[i] = math.hypot(eta, math.atan2(x * ly - y * lx, x * lx + y * ly)) < radius
    return inside


@subroutine
def _sum_seen(
    photons: Momentum, events: Integers, owner: Integers, sight: tuple[float, float], size: int
) -> Floats:
    (px, py, pz), (max_sinh_eta, loss), total = photons, sight, np.zeros((3, size))
    out_of_cone, count = np.empty(len(events), np.uint32), 0
    for i in range(len(events)):
        out_of_cone[np.uint64(count)] = i
        count += owner[i] < 0
    for i in out_of_cone[:count]:
        et = math.sqrt(px[i] ** 2 + py[i] ** 2)
        seen = et / (et + loss) if abs(pz[i]) < max_sinh_eta * et else 0.0
        total[0, events[i]] += px[i] * seen
        total[1, events[i]] += py[i] * seen
        total[2, events[i]] += et * seen
    return total
