"""The spectra of one set of reconstructed W events, for many recoils and weights in turn."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import awkward as ak
import numpy as np

from d0recoil._typing import Floats, Integers
from d0recoil.events.selection import Selection, detector_eta, w_limits
from d0recoil.kinematics import components, direction, magnitude
from d0recoil.templates.binning import OBSERVABLES, Binning, in_channels, observable_axis
from d0recoil.templates.candidates import select_candidates
from d0recoil.templates.channels import Channels
from d0recoil.templates.templates import Templates


@dataclass(frozen=True, eq=False)
class Leptons:
    """Of W records that have passed the cut on η."""

    pt: Floats
    cos: Floats
    sin: Floats
    channel: Integers
    cuts: tuple[float, ...]
    binning: Binning
    channels: int

    @classmethod
    def of(
        cls,
        events: ak.Array,
        cuts: Selection,
        radius: float | None,
        binning: Binning,
        channels: Channels,
    ) -> Self:
        lepton = events["lepton"]
        eta = detector_eta(lepton, events, radius)
        channel = channels._index(channels._positive(events, "l_charge"), eta)
        size = magnitude(*components(lepton))
        return cls(
            size, *direction(lepton), channel, w_limits(cuts), binning, len(channels.names) or 1
        )

    def spectra(self, recoil: Any, weight: Floats) -> Floats:
        """The rows of MT, lepton pT and MET, end to end."""
        binning, size = self.binning, len(weight)
        factors = weight, np.arange(size, dtype=np.uint32), np.ones(size)
        axes = binning.bin_width, binning.max_mt, binning.max_pt
        bins, weight = select_candidates(
            self.pt, self.cos, self.sin, *components(recoil), factors, self.cuts, axes
        )
        rows = [observable_axis(name, binning).extent * self.channels for name in OBSERVABLES]
        bins = in_channels(bins, self.channel, binning)
        return np.concatenate(
            [np.bincount(at, weight, n) for at, n in zip(bins, rows, strict=True)]
        )


def end_to_end(templates: Templates) -> Floats:
    """The spectra of templates, as `Leptons.spectra` gives them."""
    return np.concatenate([templates.matrix(name).sum(axis=1) for name in OBSERVABLES])


def with_changes(templates: Templates, changes: Mapping[str, Floats]) -> Templates:
    """With variations that add these (member, row) to the spectra. Several members are replicas."""
    starts = np.cumsum([len(templates.matrix(name)) for name in OBSERVABLES])[:-1]
    for name, members in changes.items():
        rows = np.split((end_to_end(templates) + members).T, starts)
        kind = "replicas" if len(members) > 1 else "hessian"
        templates = templates._with_variation(name, kind, dict(zip(OBSERVABLES, rows, strict=True)))
    return templates
