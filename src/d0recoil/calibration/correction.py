"""A change of the leptons' momenta in finished records."""

from __future__ import annotations

from dataclasses import dataclass

import awkward as ak
import numpy as np

from d0recoil._random import keys_from_numbers, normals
from d0recoil._typing import Floats
from d0recoil.errors import InputError
from d0recoil.events.records import kind_of, record
from d0recoil.events.selection import detector_eta
from d0recoil.kinematics import column, components, magnitude, momenta

_NAMES = {"W": ("lepton",), "Z": ("l1", "l2")}
_AXES = ("px", "py", "pz", "E")
_MAX_GROWTH = 25.0  # of the variance, which keeps a lepton of absurd pT finite


@dataclass(frozen=True, eq=False)
class LeptonCorrection:
    """pT becomes pT · scale · r + offset · (1 - pT/pivot), with r log-normal of mean 1.

    Attributes
    ----------
    eta_edges
        The bins of detector η, or of its size if none is negative. The outer ones are open.
    scale, variance
        For each bin: the factor, and the variance of ln r.
    offset, pivot
        In GeV.
    radius
        The calorimeter's, in cm, or None.
    seed
        With the lepton's own momentum it gives r, so chunks and their order change nothing.
    growth
        The variance goes as (pT/pivot) to this power.
    """

    eta_edges: Floats
    scale: Floats
    variance: Floats
    offset: float
    pivot: float
    radius: float | None
    seed: int
    growth: float = 0.0

    @property
    def changes_nothing(self) -> bool:
        """Whether `apply` returns its events as they are."""
        return not (self.offset or self.variance.any() or (self.scale != 1).any())

    def apply(self, events: ak.Array) -> ak.Array:
        """Change the leptons, and MET with them, so that the recoil stays as it is.

        Parameters
        ----------
        events
            Z or W records as they were read, before the cuts on pT, MET and the masses.

        Returns
        -------
        awkward.Array
            The same records with other leptons and MET. Every other field is handed on.
        """
        if (kind := kind_of(events)) not in _NAMES:
            raise InputError(f"Expected Z or W events, but got the fields {events.fields}.")
        if self.changes_nothing:
            return events
        fields = {name: events[name] for name in events.fields}
        met = np.array(components(events["met"]))
        for name in _NAMES[kind]:
            lepton = fields[name]
            before = np.array([column(lepton[axis]) for axis in _AXES])
            after = before * self._factors(before, detector_eta(lepton, events, self.radius))
            met -= after[:2] - before[:2]
            others = {key: lepton[key] for key in lepton.fields if key not in _AXES}
            fields[name] = momenta(**dict(zip(_AXES, after, strict=True)))
            for key, values in others.items():
                fields[name] = ak.with_field(fields[name], values, key)
        return record(kind, **fields | {"met": momenta(px=met[0], py=met[1])})

    def _factors(self, momentum: Floats, eta: Floats) -> Floats:
        pt = magnitude(momentum[0], momentum[1])
        bins = np.searchsorted(
            self.eta_edges[1:-1], eta if self.eta_edges[0] < 0 else np.abs(eta), side="right"
        )
        factors = self.scale[bins]
        if self.variance.any():
            variance = self.variance[bins]
            if self.growth:
                variance = variance * np.minimum((pt / self.pivot) ** self.growth, _MAX_GROWTH)
            x, y, z = momentum[:3].view(np.uint64)
            keys = keys_from_numbers(keys_from_numbers(x, self.seed) ^ y, self.seed) ^ z
            factors *= np.exp(np.sqrt(variance) * normals(keys, 0) - variance / 2)
        if self.offset:
            inverse = np.divide(1, pt, out=np.zeros(len(pt)), where=pt > 0)
            factors = np.maximum(factors + self.offset * (inverse - 1 / self.pivot), 0)
        return np.asarray(factors)
