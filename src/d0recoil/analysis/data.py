"""The passes over the user's Z and W files."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any, cast

import awkward as ak
import hist
import numpy as np

from d0recoil.analysis.settings import AnalysisSettings
from d0recoil.analysis.z_simulation import select_z
from d0recoil.checks.edge import Tails
from d0recoil.detector import Detector, Table
from d0recoil.errors import InputError, warn
from d0recoil.events import CutFlow, Selected, recoil, select_library_z, select_w
from d0recoil.events.records import weights
from d0recoil.events.selection import detector_eta
from d0recoil.fitting import histogram_w
from d0recoil.io import Sample, read_w, read_z
from d0recoil.kinematics import column, components, magnitude, u_parallel
from d0recoil.recoil import LibraryInput, LuminosityProfile, correct_z
from d0recoil.recoil.corrections import MIN_EFFICIENCY

KEPT_FOR_CHECKS = 50_000
_WIDEST_ETA = 5.0


@dataclass
class WData:
    hists: dict[str, hist.Hist] = field(default_factory=dict)
    cutflow: CutFlow = field(default_factory=CutFlow)
    luminosity: LuminosityProfile | None = None
    fields: tuple[str, ...] = ()

    @property
    def effective_events(self) -> float:
        total = self.hists["mt"].sum(flow=True)
        return float(total.value**2 / total.variance)


@dataclass
class ZData:
    inputs: dict[str, LibraryInput]  # "nominal", one for each variant, and "wide"
    cutflow: CutFlow
    sample: ak.Array  # the first selected events
    tails: Tails
    second_eta: float  # how far the second lepton reaches in "wide"


def z_fields(settings: AnalysisSettings) -> list[str]:
    """Which optional columns the Z files have."""
    chunks = cast("Any", read_z(settings.z, settings.selection, chunk_size=1000))
    with closing(chunks):
        return list(next(chunks).events.fields)


def detector_for(settings: AnalysisSettings, boson: str, fields: Any) -> Detector:
    """The lepton model, less what needs a column that this sample lacks."""
    detector = settings.detector.replace(lepton=settings.generator.lepton)
    if detector.radius is not None and "vertex_z" not in fields:
        warn(
            f"The {boson} files have no vertex_z, so the cut is on plain η and not on detector η, "
            "in the data and in the simulation."
        )
        detector = detector.replace(radius=None)
    return detector


def _require_events(sample: Sample, boson: str, cutflow: CutFlow) -> None:
    if not cutflow.passed or list(cutflow.steps.values())[-1].weight <= 0:
        steps = ", ".join(f"{name}: {count.events:,}" for name, count in cutflow.steps.items())
        what = f"no {boson} event passes the selection"
        if cutflow.passed:
            what = f"the weights of the selected {boson} events do not add up to more than 0"
        raise InputError(
            f"{sample.files[0]}: {what} ({steps}). Check [selection], the columns and the unit."
        )


def read_w_data(settings: AnalysisSettings, sample: Sample) -> WData:
    data, detector, cuts = WData(), settings.detector, settings.selection
    for events, before in read_w(sample, cuts, radius=detector.radius):
        selected, flow = select_w(events, cuts, radius=detector.radius)
        data.cutflow += before.then(flow)
        data.fields = tuple(events.fields)
        for name, filled in histogram_w(selected, settings.templates.binning).items():
            data.hists[name] = data.hists[name] + filled if name in data.hists else filled
        if "luminosity" in selected.fields:
            sum_et = column(selected["sum_et"]) if "sum_et" in selected.fields else None
            along = u_parallel(recoil(selected), selected["lepton"])
            efficiency = np.maximum(
                detector.efficiency.of_activity([along], sum_et), MIN_EFFICIENCY
            )
            profile = LuminosityProfile.of(selected["luminosity"], weights(selected) / efficiency)
            data.luminosity = profile + data.luminosity if data.luminosity else profile
    _require_events(sample, "W", data.cutflow)
    return data


def _z_chunks(
    settings: AnalysisSettings, detector: Detector
) -> Iterator[tuple[ak.Array, Selected]]:
    for events, before in read_z(settings.z, settings.selection, radius=detector.radius):
        selected, flow = select_library_z(events, settings.selection, radius=detector.radius)
        yield events, Selected(selected, before.then(flow))


def z_luminosity(settings: AnalysisSettings, detector: Detector) -> LuminosityProfile:
    """The profile of the Z events that pass the W candidates' cut on the recoil."""
    profile = LuminosityProfile.of([])
    for _, (events, _) in _z_chunks(settings, detector):
        soft = events[magnitude(*components(recoil(events))) < settings.selection.max_recoil]
        profile += LuminosityProfile.of(soft["luminosity"], correct_z(soft, detector)["weight"])
    return profile


def read_z_data(
    settings: AnalysisSettings,
    detector: Detector,
    luminosity_weights: Table | None,
    variants: Mapping[str, Detector] | None,
) -> ZData:
    """Bin the Z events; with ``variants``, also as each corrects them, and to a wider η."""
    inputs: dict[str, LibraryInput] = {}
    binning = settings.library.binning

    def add(name: str, events: ak.Array, model: Detector) -> None:
        if luminosity_weights is not None:
            weight = weights(events) * luminosity_weights(events["luminosity"])
            events = ak.with_field(events, weight, "weight")
        binned = LibraryInput.from_events(correct_z(events, model), binning)
        inputs[name] = inputs[name] + binned if name in inputs else binned

    cutflow, kept, tails, second_eta = CutFlow(), list[ak.Array](), Tails(), 0.0
    for events, (selected, flow) in _z_chunks(settings, detector):
        if cutflow.passed < KEPT_FOR_CHECKS:
            kept.append(selected[: KEPT_FOR_CHECKS - cutflow.passed])
        cutflow += flow
        tails += Tails.of(selected)
        for name, model in {"nominal": detector, **(variants or {})}.items():
            add(name, selected, model)
        if variants is not None:
            wide = select_z(events, settings.selection, detector.radius, _WIDEST_ETA)
            add("wide", wide, detector)
            for name in ("l1", "l2"):
                reach = np.abs(detector_eta(wide[name], wide, detector.radius))
                second_eta = max(second_eta, float(reach.max(initial=0.0)))
    _require_events(settings.z, "Z", cutflow)
    return ZData(inputs, cutflow, ak.concatenate(kept), tails, second_eta)
