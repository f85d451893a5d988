"""The spectra of one set of reconstructed W events, for many recoils and weights in turn."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import awkward as ak
import numpy as np

from d0recoil._typing import Floats, Integers
from d0recoil.events.records import recoil, weights
from d0recoil.events.selection import Selection, detector_eta, w_limits
from d0recoil.kinematics import components, direction, magnitude
from d0recoil.recoil import Conditions
from d0recoil.templates.binning import OBSERVABLES, Binning, in_channels, observable_axis
from d0recoil.templates.candidates import select_candidates
from d0recoil.templates.channels import Channels, stacked, with_rows
from d0recoil.templates.templates import Templates

_FEWEST = 20  # candidates that share a factor


@dataclass(frozen=True, eq=False)
class Candidates:
    """Simulated W records that pass the cuts on the lepton, as plain arrays."""

    events: ak.Array
    lepton: tuple[Floats, ...]  # pT, cos φ and sin φ
    boson: Floats
    hadrons: Floats
    photons: Floats
    weight: Floats
    channel: Integers
    cuts: tuple[float, ...]
    binning: Binning
    channels: int
    _known: dict[tuple[str, ...], tuple[Floats, Integers]]

    @classmethod
    def of(
        cls,
        events: ak.Array,
        cuts: Selection,
        radius: float | None,
        binning: Binning,
        channels: Channels,
    ) -> Self:
        eta = detector_eta(events["lepton"], events, radius)
        pt = magnitude(*components(events["lepton"]))
        rows = np.flatnonzero((np.abs(eta) < cuts.lepton_eta) & (pt > cuts.lepton_pt))
        w = events[rows]
        u, boson = (np.array(components(each)) for each in (recoil(w), w["boson"]))
        photons = np.array(components(w["fsr"])) if "fsr" in w.fields else np.zeros_like(u)
        channel = channels._index(channels._positive(w, "l_charge"), eta[rows])
        return cls(
            w, (pt[rows], *direction(w["lepton"])), boson, u - photons, photons, weights(w),
            channel, w_limits(cuts), binning, len(channels.names) or 1, {},
        )  # fmt: skip

    def times(self, factor: Floats) -> Self:
        return replace(self, weight=self.weight * factor)

    def conditions(self, known: Conditions) -> tuple[Floats, Integers]:
        """Their values and categories, which are read once."""
        if known.names not in self._known:
            values = known.of_events(self.events)
            self._known[known.names] = values, known.cells(values)
        return self._known[known.names]

    def spectra(self, hadrons: Floats) -> Floats:
        """The rows of MT, lepton pT and MET, end to end."""
        binning, size = self.binning, len(self.weight)
        factors = self.weight, np.arange(size, dtype=np.uint32), np.ones(size)
        axes = binning.bin_width, binning.max_mt, binning.max_pt
        (pt, cos, sin), (ux, uy) = self.lepton, hadrons + self.photons
        bins, weight = select_candidates(pt, cos, sin, ux, uy, factors, self.cuts, axes)
        rows = [observable_axis(name, binning).extent * self.channels for name in OBSERVABLES]
        bins = in_channels(bins, self.channel, binning)
        return np.concatenate(
            [np.bincount(at, weight, n) for at, n in zip(bins, rows, strict=True)]
        )


def end_to_end(templates: Templates) -> Floats:
    """The spectra of templates, as `Candidates.spectra` gives them."""
    return np.concatenate([templates.matrix(name).sum(axis=1) for name in OBSERVABLES])


def _relative(templates: Templates, changes: Floats) -> dict[str, Floats]:
    """The factors (row, member) that add these (member, row) to the spectra.

    No factor can move an event into an empty bin, so sparse bins share one with their neighbours.
    """
    found, start, channels = {}, 0, len(templates.channels.names) or 1
    for name in OBSERVABLES:
        contents = np.maximum(templates.matrix(name).sum(axis=1), 0)
        own, start = changes[:, start : start + len(contents)], start + len(contents)
        least = _FEWEST * contents.sum() / max(templates.counts["selected"], 1)
        # Counted from the end of each channel, where the tail is.
        rows = contents.reshape(channels, -1)
        beyond = (rows.sum(axis=1, keepdims=True) - np.cumsum(rows, axis=1)) // least
        beyond = np.clip(beyond, 0, np.maximum(beyond[:, :1] - 1, 0))
        first = np.diff(beyond, prepend=-1).ravel() != 0
        sums, sizes = (np.add.reduceat(x, np.flatnonzero(first), axis=-1) for x in (own, contents))
        ratios = (sums / np.where(sizes > 0, sizes, np.inf)).T
        found[name] = 1 + ratios[np.cumsum(first) - 1] * (contents > 0)[:, None]
    return found


def with_changes(templates: Templates, changes: Mapping[str, Floats]) -> Templates:
    """With variations that add these (member, row) to the spectra. Several members are replicas."""
    for name, members in changes.items():
        rows = {
            each: templates.matrix(each).sum(axis=1, keepdims=True) * factors
            for each, factors in _relative(templates, members).items()
        }
        kind = "replicas" if len(members) > 1 else "hessian"
        templates = templates._with_variation(name, kind, rows)
    return templates


def moved_by(templates: Templates, change: Floats) -> Templates:
    """With this (1, row) added to the spectra. A bin keeps its shares of masses and variations."""
    factors = _relative(templates, change)
    hists, groups, varied = (
        {name: with_rows(each.copy(), stacked(each) * factors[name]) for name, each in part.items()}
        for part in (templates.hists, templates.groups, templates.varied)
    )
    return replace(templates, hists=hists, groups=groups, varied=varied)
