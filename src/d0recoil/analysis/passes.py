"""The passes over measured events, and what they find. `Analysis`, coffea and `paper` run these."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import awkward as ak
import hist
import numpy as np

from d0recoil.checks import Finding, RecoilControl, SampleChecks, Tails
from d0recoil.checks.quantities import Role
from d0recoil.correction.sample import CAPACITY, CorrectionInput
from d0recoil.detector import Detector
from d0recoil.errors import InputError, warn
from d0recoil.events import Selected, Selection, recoil, select_library_z, select_w
from d0recoil.events.records import weights
from d0recoil.events.selection import detector_eta
from d0recoil.fitting import Binning, Channels, histogram_w
from d0recoil.kinematics import BEHAVIOR, column, components, magnitude, u_parallel
from d0recoil.parsing.tally import USABLE_LEPTONS, Chunk, Tally
from d0recoil.recoil import (
    Conditions,
    LibraryBinning,
    LibraryInput,
    LuminosityProfile,
    correct_z,
)
from d0recoil.recoil.corrections import MIN_EFFICIENCY
from d0recoil.recoil.luminosity import LuminosityMatch
from d0recoil.uncertainties.variations import detector_variations

KEPT_FOR_CHECKS = 50_000
_WIDEST_ETA = 5.0


@dataclass(frozen=True, eq=False, kw_only=True)
class HistogramOutput(Tally):
    """One dataset's output of a `WProcessor` or an `OverlayProcessor`. Outputs merge by ``+``.

    Attributes
    ----------
    hists
        The histograms by name, with axes in GeV.
    cutflow
        The number of events after each step of reading and selection.
    faults, counts
        The number of unusable rows in each column, and other numbers of events by name.
    """

    hists: Mapping[str, hist.Hist[Any]]

    def _require_alike(self, other: Self) -> None:
        super()._require_alike(other)
        mine, theirs = ({k: h.axes for k, h in each.hists.items()} for each in (self, other))
        if mine != theirs:
            raise InputError("Histograms on different axes cannot merge. Use one set for all.")


@dataclass(frozen=True, eq=False, kw_only=True)
class Measured(Tally):
    """Of selected events: the ``fields`` that they have, and their profile in ``luminosity``."""

    _SHARED: ClassVar[tuple[str, ...]] = ("detector", "selection")

    detector: Detector
    selection: Selection
    fields: frozenset[str]
    luminosity: LuminosityProfile | None = None
    checks: SampleChecks | None = None

    def _require_alike(self, other: Self) -> None:
        if uneven := sorted((self.fields ^ other.fields) & {"sum_et", "vertex_z", "luminosity"}):
            raise InputError(
                f"Only some of the files have {', '.join(uneven)}, so their events would be "
                f"treated differently. Give the reader ignore={uneven}."
            )
        super()._require_alike(other)


def sample_checks(
    role: Role, cuts: Selection, radius: float | None, counted: bool, events: ak.Array
) -> SampleChecks:
    select = {"Z": select_library_z, "W": select_w}.get(role[0])
    selected = select(events, cuts, radius=radius).events if select else None
    return SampleChecks.of(events, selected, cuts, role=role, radius=radius, counted=counted)


def _checks(job: WPass | ZPass, role: Role, chunk: Chunk, selected: ak.Array) -> SampleChecks:
    counted, radius = USABLE_LEPTONS in chunk.cutflow.steps, job.detector.radius
    return SampleChecks.of(
        chunk.events, selected, job.selection, role=role, radius=radius, counted=counted
    )


def failures(checks: SampleChecks, findings: list[Finding]) -> list[str]:
    """Each with the name of its sample, which that of the Z tails has already."""
    own = checks.tails.message if checks.role == "Z data" else None
    messages = dict.fromkeys(each.message for each in findings if not each.passed)
    return [text if text == own else f"{checks.role}: {text}" for text in messages]


@contextmanager
def explained_by(checks: Iterable[SampleChecks | None], detector: Detector) -> Iterator[None]:
    """If the block refuses its input, warn first of what is wrong with these samples."""
    try:
        yield
    except InputError:
        for each in filter(None, checks):
            warn_of_failures(each, detector, met_offset=False)
        raise


def warn_of_failures(checks: SampleChecks, detector: Detector, *, met_offset: bool) -> None:
    warn(*failures(checks, checks.findings(detector, met_offset=met_offset)))


def lepton_model(data: Measured, detector: Detector | None = None) -> Detector:
    """The detector with which to simulate these events: less what needs a column that they lack."""
    detector = detector or data.detector
    return detector if "vertex_z" in data.fields else detector.replace(radius=None)


def averaged(detector: Detector, profile: LuminosityProfile | None) -> Detector:
    """At this luminosity, since a library's recoils come with none."""
    if profile is None:
        return detector
    return detector.replace(window=detector.window.averaged(profile.values, profile.sums[0]))


@dataclass(frozen=True, eq=False, kw_only=True)
class WData(Measured, HistogramOutput):
    profiles: Mapping[str, LuminosityProfile] = field(default_factory=dict)  # of the conditions
    control: RecoilControl

    def notices(self) -> list[str]:
        plain = (
            "The W events have no vertex_z, so the cut is on plain η and not on detector η. A run "
            "does the same in its templates. Under coffea, give TemplateProcessor these events as "
            "data=, or a detector with radius=None."
        )
        return super().notices() + [plain] * (lepton_model(self).radius != self.detector.radius)


@dataclass(frozen=True)
class WPass:
    """Select W candidates, and histogram them."""

    detector: Detector
    selection: Selection
    binning: Binning = field(default_factory=Binning)
    channels: Channels | None = None
    profiles: tuple[str, ...] = ()  # columns whose distribution is wanted, if the events have them

    def __call__(self, chunk: Chunk, _: int = 0) -> WData:
        events, flow = select_w(chunk.events, self.selection, radius=self.detector.radius)
        profiles = {}
        if names := [name for name in ("luminosity", *self.profiles) if name in events.fields]:
            sum_et = column(events["sum_et"]) if "sum_et" in events.fields else None
            along, pt = (
                u_parallel(recoil(events), events["lepton"]),
                magnitude(*components(events["lepton"])),
            )
            efficiency = self.detector.efficiency.of_activity([along], sum_et, [pt])
            weight = weights(events) / np.maximum(efficiency, MIN_EFFICIENCY)
            profiles = {name: LuminosityProfile.of(events[name], weight) for name in names}
        return WData.of(
            chunk,
            flow,
            hists=histogram_w(events, self.binning, channels=self.channels),
            detector=self.detector,
            selection=self.selection,
            fields=frozenset(events.fields),
            luminosity=profiles.pop("luminosity", None),
            profiles=profiles,
            checks=_checks(self, "W data", chunk, events),
            control=RecoilControl.of(events, self.selection, columns=self.profiles),
        )


@dataclass(frozen=True, eq=False)
class FirstEvents:
    """The first selected events of a sample, for the checks that need more than histograms."""

    events: ak.Array

    def __add__(self, other: FirstEvents) -> FirstEvents:
        if len(self.events) >= KEPT_FOR_CHECKS:
            return self
        shared = [name for name in self.events.fields if name in other.events.fields]
        both = [self.events[shared], other.events[shared][: KEPT_FOR_CHECKS - len(self.events)]]
        return FirstEvents(ak.to_packed(ak.concatenate(both)))

    def __reduce__(self) -> tuple[Any, ...]:
        return _with_behavior, (self.events.layout,)  # vector's behaviours cannot be pickled


def _with_behavior(layout: Any) -> FirstEvents:
    return FirstEvents(ak.Array(layout, behavior=BEHAVIOR))


@dataclass(frozen=True, eq=False, kw_only=True)
class ZData(Measured):
    """The binned Z events as ``measured``; ``luminosity`` is that below the cut on the recoil."""

    _SHARED = (*Measured._SHARED, "match")

    measured: LibraryInput
    tails: Tails
    match: LuminosityMatch | None = None
    first: FirstEvents | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class VariedZData(ZData):
    """Also as each variant of the detector corrects them, and as "wide" to a larger η."""

    varied: Mapping[str, LibraryInput]
    second_eta: Largest


@dataclass(frozen=True)
class Largest:
    value: float

    def __add__(self, other: Largest) -> Largest:
        return Largest(max(self.value, other.value))


def select_z(
    events: ak.Array, cuts: Selection, radius: float | None, second_eta: float | None = None
) -> ak.Array:
    """The library's Z events; with ``second_eta``, one lepton may lie as far out as that."""
    if second_eta is None:
        return select_library_z(events, cuts, radius=radius).events
    events = select_library_z(events, cuts.replace(lepton_eta=second_eta), radius=radius).events
    first, second = (abs(detector_eta(events[name], events, radius)) for name in ("l1", "l2"))
    return events[(first < cuts.lepton_eta) | (second < cuts.lepton_eta)]


@dataclass(frozen=True)
class ZPass:
    """Select Z events, correct them and bin them; if ``varied``, also as the budget needs them."""

    detector: Detector
    selection: Selection
    binning: LibraryBinning
    match: LuminosityMatch | None = None  # reweights them to the luminosity of the W events
    varied: bool = False
    conditions: Conditions | None = None

    def _binned(self, events: ak.Array, detector: Detector) -> LibraryInput:
        if self.match is not None and "luminosity" in events.fields:
            weight = weights(events) * self.match.weights(events["luminosity"])
            events = ak.with_field(events, weight, "weight")
        return LibraryInput.from_events(
            correct_z(events, detector), self.binning, conditions=self.conditions
        )

    def __call__(self, chunk: Chunk, _: int = 0) -> ZData:
        cuts, radius, profile = self.selection, self.detector.radius, None
        events, flow = select_library_z(chunk.events, cuts, radius=radius)
        if "luminosity" in events.fields:
            soft = events[magnitude(*components(recoil(events))) < cuts.max_recoil]
            weight = correct_z(soft, self.detector)["weight"]
            profile = LuminosityProfile.of(soft["luminosity"], weight)
        data = ZData.of(
            chunk,
            flow,
            detector=self.detector,
            selection=cuts,
            fields=frozenset(events.fields),
            luminosity=profile,
            measured=self._binned(events, self.detector),
            checks=(checks := _checks(self, "Z data", chunk, events)),
            tails=checks.tails,
            match=self.match,
            first=FirstEvents(ak.to_packed(events[:KEPT_FOR_CHECKS])),
        )
        if not self.varied:
            return data
        variations = detector_variations(self.detector).items()
        varied = {k: self._binned(events, v.detector) for k, v in variations if v.changes_recoils}
        wide = select_z(chunk.events, cuts, radius, _WIDEST_ETA)
        reach = [np.abs(detector_eta(wide[n], wide, radius)).max(initial=0.0) for n in ("l1", "l2")]
        varied["wide"] = self._binned(wide, self.detector)
        return VariedZData(**vars(data), varied=varied, second_eta=Largest(float(max(reach))))


@dataclass(frozen=True)
class CorrectionPass:
    """Select the Z events of either side of a correction.

    Both have the leptons' windows and efficiencies in them, so neither is corrected for those.
    """

    selection: Selection
    radius: float | None
    conditions: Conditions
    capacity: int = CAPACITY

    def selected(self, events: ak.Array) -> Selected:
        return select_library_z(events, self.selection, radius=self.radius)

    def of_selected(self, events: ak.Array) -> CorrectionInput:
        corrected = correct_z(events, Detector(preset="ideal"))
        return CorrectionInput.from_events(corrected, self.conditions, capacity=self.capacity)

    def binned(self, events: ak.Array) -> CorrectionInput:
        return self.of_selected(self.selected(events).events)
