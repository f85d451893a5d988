"""Finding events that stand twice in a sample, or in two samples, from a sketch of fixed size.

The sketch keeps the events whose coarsely rounded momenta have the smallest hashes, so an event
and its copy are kept or dropped together. The hash ignores the signs of y and z. An event is as
likely to meet its mirror image by chance as to meet itself, however few digits the files have,
so the matches of mirror images measure the chance coincidences.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import awkward as ak
import numpy as np
from scipy.spatial import KDTree

from d0recoil._jit import kernel
from d0recoil._random import bits
from d0recoil._typing import Floats, Keys
from d0recoil.checks.edge import shortage
from d0recoil.checks.finding import ALARM, Finding
from d0recoil.kinematics import column, components

_KEPT = 8192
_CELL = 2.0  # GeV
_TOLERANCES = (0.003, 0.03, 0.3)  # GeV in each component: from single precision to two decimals
_MIRRORS = np.array([[1, -1, 1, 1, -1], [1, 1, -1, 1, 1], [1, -1, -1, 1, -1]])
_LEAST_MIRRORED = 0.4  # of chance matches. It is 0.75 if both mirrors hold, and 0.5 if one does


@kernel
def _hashes(lx: Floats, ly: Floats, lz: Floats, mx: Floats, my: Floats) -> Keys:
    """The cell's hash in the upper bits. The lower ones order the events within a cell."""
    keys = np.empty(len(lx), np.uint64)
    for i in range(len(lx)):
        cell = 0
        for value in (lx[i], abs(ly[i]), abs(lz[i]), mx[i], abs(my[i])):
            # The odd offset keeps rounded values off the cells' borders.
            cell = cell * 4099 + int(min(max(value / _CELL + 2048.0137, 0.0), 4098.0))
        fine = int(min(abs(lx[i] + 3 * mx[i]) + abs(ly[i]) + abs(lz[i]), 1e6) * 4096)
        keys[i] = (bits(cell, 0) << np.uint64(20)) | (bits(fine, 1) >> np.uint64(44))
    return keys


def _momenta(events: ak.Array) -> list[Floats]:
    """The lepton (of a Z, the harder), and the transverse part of MET or of the neutrino."""

    def three(name: str) -> list[Floats]:
        return [*components(events[name]), column(events[name]["pz"])]

    if "met" not in events.fields:
        return [*three("l1"), *components(events["l2"])]
    if "lepton" in events.fields:
        return [*three("lepton"), *components(events["met"])]
    one, two = three("l1"), three("l2")
    harder = one[0] ** 2 + one[1] ** 2 >= two[0] ** 2 + two[1] ** 2
    lepton = [np.where(harder, a, b) for a, b in zip(one, two, strict=True)]
    return [*lepton, *components(events["met"])]


@dataclass(frozen=True, eq=False)
class Repeats:
    """A sketch of up to 8,192 of a sample's ``events``. Sketches merge by ``+``."""

    events: int = 0
    keys: Keys = field(default_factory=lambda: np.empty(0, np.uint64))
    momenta: Floats = field(default_factory=lambda: np.empty((0, 5)))

    @classmethod
    def of(cls, events: ak.Array) -> Repeats:
        """Of Z, W or generator records."""
        lx, ly, lz, mx, my = parts = _momenta(events)
        keys = _hashes(lx, ly, lz, mx, my)
        rows = np.arange(len(keys))
        if len(keys) > _KEPT:
            rows = np.flatnonzero(keys <= np.partition(keys, _KEPT)[_KEPT])
        return cls() + cls(len(keys), keys[rows], np.column_stack([each[rows] for each in parts]))

    def __add__(self, other: Repeats) -> Repeats:
        keys, momenta = np.append(self.keys, other.keys), np.vstack([self.momenta, other.momenta])
        order = np.argsort(keys, kind="stable")
        if np.any(np.diff(keys[order]) == 0):  # then the order of the chunks must not decide
            order = np.lexsort((*momenta.T, keys))
        return Repeats(self.events + other.events, keys[order[:_KEPT]], momenta[order[:_KEPT]])

    def finding(self) -> Finding:
        """Whether events stand twice. The value is the share of them that have a twin."""
        share, p_value = _matches(self.momenta, None)
        message = "There is no sign of repeated events."
        if p_value < ALARM:
            message = (
                f"About {share:.1%} of the events have a duplicate with the same lepton and "
                "MET. Repeated events make the errors too small. Look for a copy of a file, the "
                "same events in two formats, or data sets that overlap, and keep each event once."
            )
        return Finding("repeats", "events", share, p_value, p_value >= ALARM, message)

    def shared_with(self, other: Repeats) -> Finding:
        """Whether events stand in both. The value is their share of the smaller sample."""
        last = min(
            (each.keys[-1] for each in (self, other) if each.events > _KEPT),
            default=np.uint64(2**64 - 1),
        )
        small, large = sorted((self, other), key=lambda each: each.events)
        share, p_value = _matches(*(each.momenta[each.keys <= last] for each in (small, large)))
        message = "There is no sign of events that stand in both samples."
        if p_value < ALARM:
            message = (
                f"Data and simulation overlap: about {share:.0%} of the events of the smaller "
                "sample have a duplicate in the other, with the same lepton and MET. The samples "
                "must be independent: check their lists of files."
            )
        return Finding("shared events", "events", share, p_value, p_value >= ALARM, message)


def _matches(points: Floats, others: Floats | None) -> tuple[float, float]:
    """The share of the points with a twin in ``others``, or among themselves; and the p-value."""
    among = points if others is None else others
    if not len(points) or not len(among):
        return 0.0, 1.0
    tree = KDTree(among)

    def matched(images: Floats) -> Floats:
        found = tree.query(images, k=2, p=np.inf, distance_upper_bound=max(_TOLERANCES))
        gaps, rows = np.asarray(found[0]), np.asarray(found[1])
        is_itself = (rows[:, 0] == np.arange(len(points))) & (others is None)
        nearest = np.where(is_itself, gaps[:, 1], gaps[:, 0])
        return np.array([np.sum(nearest < each) for each in _TOLERANCES], dtype=float)

    same, mirrored = matched(points), np.sum([matched(points * m) for m in _MIRRORS], axis=0)
    members = 2 if others is None else 1  # a pair within one sample is found from both sides
    chance = shortage(mirrored / members, (same + mirrored) / members, _LEAST_MIRRORED)
    excess = (same - mirrored / len(_MIRRORS))[chance.argmin()]
    return float(max(excess, 0) / len(points)), min(len(chance) * math.exp(chance.min()), 1.0)
