"""The passes over a full simulation's events: their templates, and how those vary."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from d0recoil._typing import Floats
from d0recoil.analysis.boson_stage import BosonPt
from d0recoil.analysis.chunks import Collected, Step
from d0recoil.analysis.correction_stage import Tuning
from d0recoil.analysis.reading import portion
from d0recoil.analysis.seeds import stream
from d0recoil.events import Selection, recoil
from d0recoil.events.records import Boson
from d0recoil.events.selection import detector_eta
from d0recoil.fitting import Binning, Channels, LineShape, WeightVariation, fill_templates_from_w
from d0recoil.kinematics import components, magnitude, met_from_recoil
from d0recoil.parsing.tally import Chunk
from d0recoil.templates.spectra import Leptons


class Change(NamedTuple):
    """Each of ``members`` less ``reference``, times ``factor``, is one standard deviation."""

    members: tuple[Tuning, ...]
    reference: Tuning
    factor: float = 1.0


@dataclass(frozen=True)
class Reconstructed:
    """How simulated records become W candidates. ``as_w`` hides a lepton of Z records."""

    selection: Selection
    radius: float | None
    binning: Binning
    channels: Channels
    line_shape: LineShape
    seed: int
    as_w: Step | None = None

    @property
    def _boson(self) -> Boson:
        return "Z" if self.as_w else "W"

    def _records(self, tuning: Tuning, events: ak.Array) -> ak.Array:
        events = tuning.moved(events)
        return self.as_w(events) if self.as_w else events

    def tuned(self, tuning: Tuning, events: ak.Array) -> tuple[ak.Array, int]:
        """W records as the data would have them, and how many recoils were extrapolated."""
        events = self._records(tuning, events)
        u = tuning.corrected(events, recoil(events))
        events = ak.with_field(events, tuning.weights(events, self._boson), "weight")
        if tuning.recoil is None:
            return events, 0
        met = met_from_recoil(u, events["lepton"])
        return ak.with_field(events, met, "met"), int(ak.sum(u["extrapolated"]))

    def templates(
        self,
        tuning: Tuning,
        spectrum: BosonPt | None,
        variations: Mapping[str, WeightVariation],
        chunk: Chunk,
        number: int,
    ) -> Collected:
        events, extrapolated = self.tuned(tuning, chunk.events)
        if spectrum:
            events = spectrum.with_factors(events, self._boson)
            variations = {**variations, **spectrum.variations(self._boson)}
        found = fill_templates_from_w(
            events,
            line_shape=self.line_shape,
            selection=self.selection,
            radius=self.radius,
            binning=self.binning,
            channels=self.channels,
            variations=variations,
            rng=stream(self.seed, "templates", number),
        )
        found = replace(found, counts={**found.counts, "extrapolated": extrapolated})
        return Collected.of(chunk, output=found)

    def changes(
        self, changes: Mapping[str, Change], share: float, events: ak.Array
    ) -> dict[str, Floats]:
        """What each adds to the spectra, (member, row), from this share of the events."""
        events = portion(0.0, share, self.seed, events)

        # Most tunings differ in one part only, so the others are computed once.
        @cache
        def candidates(leptons: Any) -> tuple[ak.Array, ak.Array, Leptons]:
            w = self._records(Tuning(leptons), events)
            central = abs(detector_eta(w["lepton"], w, self.radius)) < self.selection.lepton_eta
            hard = magnitude(*components(w["lepton"])) > self.selection.lepton_pt
            w = ak.to_packed(w[central & hard])
            return (
                w,
                recoil(w),
                Leptons.of(w, self.selection, self.radius, self.binning, self.channels),
            )

        @cache
        def weights(tuning: Tuning) -> Floats:
            return tuning.weights(candidates(tuning.leptons)[0], self._boson)

        @cache
        def spectra(tuning: Tuning) -> Floats:
            w, u, leptons = candidates(tuning.leptons)
            return leptons.spectra(tuning.corrected(w, u), weights(replace(tuning, recoil=None)))

        return {
            name: (np.array([*map(spectra, each.members)]) - spectra(each.reference))
            * each.factor
            / share
            for name, each in changes.items()
        }
