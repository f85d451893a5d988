"""The passes over a full simulation's events: their templates, and how those vary."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, lru_cache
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
from d0recoil.fitting import Binning, Channels, LineShape, WeightVariation, fill_templates_from_w
from d0recoil.kinematics import magnitude, met_from_recoil
from d0recoil.parsing.tally import Chunk
from d0recoil.templates.spectra import Candidates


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
        def weighted(conditions: Any) -> ak.Array:
            return ak.with_field(
                events, Tuning(conditions=conditions).weights(events, "Z"), "weight"
            )

        @lru_cache(2)
        def candidates(tuning: Tuning) -> Candidates:
            w = tuning.moved(weighted(tuning.conditions))
            w = self._records(Tuning(), tuning.photon(w) if tuning.photon else w)
            return Candidates.of(w, self.selection, self.radius, self.binning, self.channels)

        @lru_cache(2)
        def with_pt_weights(tuning: Tuning) -> Candidates:
            w = candidates(replace(tuning, boson_pt=None))
            if tuning.boson_pt is None:
                return w
            return w.times(tuning.boson_pt.weights(magnitude(*w.boson), self._boson))

        @cache
        def spectra(tuning: Tuning) -> Floats:
            w = with_pt_weights(replace(tuning, recoil=None))
            if tuning.recoil is None:
                return w.spectra(w.hadrons)
            values, category = w.conditions(tuning.recoil.conditions)
            return w.spectra(tuning.recoil.recoil_map(w.boson, w.hadrons, values, category))

        return {
            name: (np.array([*map(spectra, each.members)]) - spectra(each.reference))
            * each.factor
            / share
            for name, each in changes.items()
        }
