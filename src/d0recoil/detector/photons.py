"""FSR photons: those near a lepton join it, and the others join the recoil."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from d0recoil._jit import kernel
from d0recoil._typing import Booleans, Floats, Integers
from d0recoil.detector.model import Detector
from d0recoil.kinematics import column, field

Momentum = tuple[Floats, Floats, Floats]


class Dressed(NamedTuple):
    """Leptons with their near photons, and (px, py, ET) of the others that the detector sees."""

    leptons: tuple[Momentum, ...]
    stray: Momentum


def _momentum(records: Any, *path: str) -> Momentum:
    px, py, pz = (column(field(records, *path, axis)) for axis in ("px", "py", "pz"))
    return px, py, pz


def dress(generated: ak.Array, n_leptons: int, detector: Detector) -> Dressed:
    """Give each photon of generator records to the nearest charged lepton, or to the recoil."""
    leptons = [_momentum(generated, name) for name in ("l1", "l2")[:n_leptons]]
    lists = field(generated, "photons").to_packed().to_ListOffsetArray64(True)
    photons, events = _momentum(lists.content), _parents(lists.offsets.data)
    separations = [_separations(photons, events, lepton) for lepton in leptons]
    stray, dressed = np.ones(len(events), dtype=bool), []
    for lepton, own in zip(leptons, separations, strict=True):
        merged = _in_cone(photons, events, lepton, own, detector.cone)
        if n_leptons == 2:
            merged &= stray & (own <= np.minimum(*separations))
        stray &= ~merged
        px, py, pz = (
            _add(a.copy(), b, events, merged) for a, b in zip(lepton, photons, strict=True)
        )
        dressed.append((px, py, pz))
    limit = math.sinh(detector.photon_eta)
    return Dressed(
        tuple(dressed), _sum_seen(photons, events, np.flatnonzero(stray), limit, len(generated))
    )


@kernel
def _parents(offsets: Integers) -> Integers:
    """The event of each photon, found without a branch."""
    events = np.zeros(offsets[-1] + 1, np.uint32)
    for event in range(len(offsets)):
        events[np.uint64(offsets[event])] = event
    for i in range(1, len(events)):
        events[i] = max(events[i], events[i - 1])
    return events[:-1]


@kernel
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


@kernel
def _in_cone(
    photons: Momentum, events: Integers, lepton: Momentum, separations: Floats, radius: float
) -> Booleans:
    surely, possibly = 2 * (1 - math.cos(min(radius, math.pi))), 2 * (math.cosh(radius) - 1)
    inside = separations < surely
    for i in range(len(events)):
        if abs(2 * separations[i] - surely - possibly) <= possibly - surely:
            x, y, z = photons[0][i], photons[1][i], photons[2][i]
            lx, ly, lz = lepton[0][events[i]], lepton[1][events[i]], lepton[2][events[i]]
            eta = math.asinh(z / math.hypot(x, y)) - math.asinh(lz / math.hypot(lx, ly))
            inside[i] = math.hypot(eta, math.atan2(x * ly - y * lx, x * lx + y * ly)) < radius
    return inside


@kernel
def _add(total: Floats, parts: Floats, events: Integers, wanted: Booleans) -> Floats:
    for i in range(len(events)):
        total[events[i]] += parts[i] * np.float64(wanted[i])
    return total


@kernel
def _sum_seen(
    photons: Momentum, events: Integers, stray: Integers, max_sinh_eta: float, size: int
) -> Momentum:
    (px, py, pz), total = photons, (np.zeros(size), np.zeros(size), np.zeros(size))
    for i in stray:
        et = math.sqrt(px[i] ** 2 + py[i] ** 2)
        if abs(pz[i]) < max_sinh_eta * et:
            total[0][events[i]] += px[i]
            total[1][events[i]] += py[i]
            total[2][events[i]] += et
    return total
