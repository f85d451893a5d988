"""The stages of a measurement. Each is computed when first needed, unless it can be reused."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property, partial
from typing import Any, TypeVar, cast

from d0recoil._typing import Floats
from d0recoil.analysis.budget_stage import Priors, bootstrap, evaluate_budget
from d0recoil.analysis.check_stage import start_check
from d0recoil.analysis.chunks import Chunks, read_together
from d0recoil.analysis.library_checks import luminosity_match, warn_of_response, z_notices
from d0recoil.analysis.library_variations import Unfolder, VariedLibraries, vary_library
from d0recoil.analysis.passes import VariedZData, WData, WPass, ZData, ZPass, averaged, lepton_model
from d0recoil.analysis.settings import AnalysisSettings
from d0recoil.analysis.stages import Stages, with_warnings
from d0recoil.analysis.w_simulation import WSimulation, template_notices
from d0recoil.analysis.workers import Held, Workers
from d0recoil.analysis.z_simulation import response_residuals
from d0recoil.checks import SplitCheck
from d0recoil.detector import Detector
from d0recoil.errors import warn
from d0recoil.fitting import FitResult, Templates, fill_templates
from d0recoil.parsing.plan import Request
from d0recoil.recoil import BosonResponse, RecoilLibrary, build_library
from d0recoil.recoil.luminosity import LuminosityMatch
from d0recoil.recoil.response import Residuals
from d0recoil.uncertainties.budget import Budget
from d0recoil.uncertainties.influence import Influence, Scores, measure_influence
from d0recoil.uncertainties.variations import detector_variations

Value = TypeVar("Value")

_TEMPLATE_FACTOR, _MIN_TEMPLATE = 30, 3_000_000
_PROVENANCE = {"z", "response", "generator", "detector", "selection", "library", "seed"}


def _shared(method: Callable[[Any], Value]) -> Value:
    """A cached property that warns again whenever it is used, so each stage keeps its warnings."""

    def get(self: Any) -> Value:
        if method not in self._cache:
            self._cache[method] = with_warnings(partial(method, self))
        value, warnings = self._cache[method]
        warn(*warnings)
        return cast("Value", value)

    return cast("Value", property(get))


@dataclass
class Pipeline:
    """One run. coffea hands in its Z events as ``binned``, and perhaps a ``given_response``."""

    settings: AnalysisSettings
    workers: Workers
    stages: Stages | None = None
    library_only: bool = False
    binned: ZData | None = None
    given_response: BosonResponse | None = None
    _z_beside_w: Held[ZData] | None = None
    _cache: dict[Any, Any] = field(default_factory=dict)

    def _stage(self, name: str, compute: Callable[[], Value], *inputs: Any) -> Value:
        if self.stages is None:
            return compute()
        return self.stages.once(name, self.stages.key(name, *inputs), compute)

    def _key(self, name: str) -> str | None:
        return self.stages.done[name].key if self.stages else None

    # Measured events

    def _chunks(self, boson: Any) -> Chunks:
        request = Request(boson, self.settings.selection, self.settings.detector.radius)
        return Chunks(getattr(self.settings, boson.lower()), request, self.workers)

    @cached_property
    def _z_chunks(self) -> Chunks:
        """Reweighting in luminosity takes a second pass, for which the events are kept."""
        chunks, settings = self._chunks("Z"), self.settings
        plans = [each.plan for each in chunks.pieces("Opening the Z files")[:1] if each.plan]
        has_luminosity = any("luminosity" in plan.columns for plan in plans)
        chunks.keep = has_luminosity and settings.library.reweight_luminosity and bool(settings.w)
        return chunks

    def _z_pass(self, match: LuminosityMatch | None = None, *, last: bool) -> ZPass:
        settings = self.settings
        varied = last and settings.uncertainties.budget and not self.library_only
        binning = settings.library.binning
        return ZPass(settings.lepton_model, settings.selection, binning, match, varied)

    @cached_property
    def w(self) -> WData:
        return self._stage("W events", self._read_w)

    def _read_w(self) -> WData:
        settings, chunks, totals = self.settings, self._chunks("W"), dict[int, Held[Any]]()
        bins = settings.templates.binning, settings.channels
        passes: list[Any] = [(chunks, WPass(settings.lepton_model, settings.selection, *bins))]
        if self.stages and set(chunks.sample.paths()) & set(settings.z.paths()):
            passes.append((self._z_chunks, self._z_pass(last=not self._z_chunks.keep)))
        chunks.pieces("Opening the W files")
        for k, held in read_together("Reading W events", passes):
            totals[k] = self.workers.add(totals.get(k), held)
        self._z_beside_w, found = totals.get(1), totals[0].result() if 0 in totals else None
        chunks.report(found)
        return cast("WData", found)

    @_shared
    def _z_on_workers(self) -> tuple[Held[ZData], ZData, LuminosityMatch | None]:
        """The Z events where the check can have them; without single events; and their weights."""
        if self.binned is not None:
            warn(*z_notices(self.binned))
            return self.workers.submit(replace, self.binned), self.binned, self.binned.match
        chunks, used = self._z_chunks, self.settings.library.reweight_luminosity
        twice = chunks.keep
        w = self.w if twice or not self.library_only else None
        held = self._z_beside_w or chunks.sum("Reading Z events", self._z_pass(last=not twice))
        fetch = partial(self.workers.submit, partial(replace, first=None))
        chunks.report(z := fetch(held).result())
        match = luminosity_match(z, w, used=used)
        if twice:
            held = chunks.sum("Reweighting Z events", self._z_pass(match, last=True))
            z = fetch(held).result()
        warn(*z_notices(z))
        return held, z, match

    @cached_property
    def _z_stage(self) -> tuple[ZData, LuminosityMatch | None]:
        profile = None if self.library_only else self.w.luminosity
        return self._stage("Z events", lambda: self._z_on_workers[1:], profile)

    @property
    def z(self) -> ZData:
        return self._z_stage[0]

    # The library

    @property
    def _z_detector(self) -> Detector:
        return lepton_model(self.z, self.settings.lepton_model)

    @_shared
    def _residuals(self) -> Held[Residuals] | None:
        if self.settings.library.unfolding == "none":
            return None
        return response_residuals(self.settings, self._z_detector, self.workers)

    @_shared
    def _response(self) -> BosonResponse | None:
        if self.given_response is not None or self._residuals is None:
            return self.given_response
        make, binning = BosonResponse.from_residuals, self.settings.library.binning
        return cast("BosonResponse", self.workers.submit(make, self._residuals, binning).result())

    @cached_property
    def library(self) -> RecoilLibrary:
        library = self._stage("library", self._unfold, self.z.measured, self.z.fields)
        library = replace(library, provenance={**library.provenance, **self._provenance()})
        if self.stages:
            self.stages.done["library"] = self.stages.done["library"]._replace(value=library)
        return library

    def _unfold(self) -> RecoilLibrary:
        response, options = self._response, self.settings.library
        with self.workers.step("Unfolding"):
            library = build_library(
                self.z.measured,
                response,
                unfolding=options.unfolding,
                iterations=options.iterations,
                provenance={"created": datetime.now(UTC).isoformat(timespec="seconds")},
            )
        warn_of_response(library)
        return library

    def _provenance(self) -> dict[str, Any]:
        (z, match), settings = self._z_stage, self.settings
        sections = _PROVENANCE - {"z", "response"} if self.binned else _PROVENANCE
        own = z.luminosity.mean if z.luminosity and z.luminosity.effective_events else None
        return ({} if self.binned else {"files": settings.z.paths()}) | {
            "settings": settings.model_dump(mode="json", include=sections),
            "cutflow": z.cutflow.to_list(),
            "luminosity": match
            and match._asdict() | {"weights": match.weights.model_dump(mode="json")},
            "mean_luminosity": match.w_mean if match else own,
        }

    def start_check(self) -> Callable[[], SplitCheck | None]:
        """The check of the Z events runs beside the other stages. The function waits for it."""
        settings, stages = self.settings, self.stages
        if not settings.uncertainties.split_check:
            return lambda: None
        inputs = self.z.measured, self.z.fields, settings.generator.files is None
        if stages and stages.take_over("check", stages.key("check", *inputs)):
            return partial(self._stage, "check", lambda: None, *inputs)
        z, events = self._z_on_workers[0], self.z.cutflow.passed
        parts = z, events, self._z_detector, self._response, self.workers
        finish = start_check(settings, *parts, peak_only=self.library_only)
        return partial(self._stage, "check", finish, *inputs)

    def checked_library(self) -> RecoilLibrary:
        _ = self.z
        finish_check, library = self.start_check(), self.library
        finish_check()
        return library

    # Simulated W events

    @cached_property
    def _simulation(self) -> WSimulation:
        return WSimulation(self.settings.generator, self.settings.seed, self.workers)

    @cached_property
    def _model(self) -> dict[str, Any]:
        return {
            "detector": averaged(
                lepton_model(self.w, self.settings.lepton_model), self.w.luminosity
            ),
            "recoil": self.library.sampler,
            "selection": self.settings.selection,
            "binning": self.settings.templates.binning,
        }

    @property
    def _fill(self) -> Callable[..., Templates]:
        shape, channels = self.settings.generator.shape, self.settings.channels
        return partial(fill_templates, line_shape=shape, channels=channels, **self._model)

    def _w_stage(self, name: str, compute: Callable[[], Value], *inputs: Any) -> Value:
        _ = self.library
        return self._stage(
            name, compute, self._key("library"), self.w.fields, self.w.luminosity, inputs
        )

    @cached_property
    def _acceptance(self) -> float:
        simulation = self._simulation
        acceptance, simulation.in_files = self._w_stage(
            "acceptance", lambda: (simulation.acceptance(self._fill), simulation.in_files)
        )
        return acceptance

    @cached_property
    def templates(self) -> Templates:
        total, simulation = self.w.hists["mt"].sum(flow=True), self._simulation
        wanted = max(_TEMPLATE_FACTOR * float(total.value**2 / total.variance), _MIN_TEMPLATE)
        needed = math.ceil(wanted / self._acceptance)
        events = self.settings.templates.events or needed

        def fill() -> Templates:
            if events <= (simulation.in_files or 0):  # the trial has been through every event
                return simulation.trial(self._fill)
            return simulation.run("Templates", self._fill, events)

        templates = self._w_stage("templates", fill, events)
        warn(*template_notices(templates))
        return templates

    # The budget

    def influence(self, fits: Mapping[str, FitResult]) -> Influence:
        """The linearised response of these fits to the recoil and to the lepton model."""
        settings = self.settings
        signal = 1 - sum(each.fraction for each in settings.backgrounds)
        measure = partial(
            measure_influence,
            scored=Scores.of(fits, self.templates, signal),
            axes=settings.library.binning.coarse_axes(),
            variants={
                k: v.detector for k, v in detector_variations(self._model["detector"]).items()
            },
            **self._model,
        )
        events = math.ceil(settings.uncertainties.events / self._acceptance)
        return self._simulation.run("Sensitivity of the fits", measure, events)

    def _replica_levels(self, influence: Influence) -> Floats:
        run = partial(bootstrap, self.library, influence, self.settings.seed, workers=self.workers)
        levels = None

        def fit_priors() -> Priors:
            nonlocal levels
            levels, priors = run([None] * self.settings.uncertainties.replicas)
            return priors

        priors = self._stage("replicas", fit_priors, self._key("library"))
        return run(priors)[0] if levels is None else levels

    def _vary_library(self) -> VariedLibraries:
        library, z = self.library, cast("VariedZData", self.z)
        unfolder = Unfolder(library.measured, self._response, library.method, library.prior)
        return vary_library(
            self.settings, unfolder, z, self._z_detector, self._residuals, self.workers
        )

    def budget(self, influence: Influence) -> Budget:
        replicas = self._replica_levels(influence)
        varied = self._stage(
            "variations", self._vary_library, self._key("library"), self._key("Z events")
        )
        return evaluate_budget(self.library, varied, replicas, self._model["detector"], influence)
