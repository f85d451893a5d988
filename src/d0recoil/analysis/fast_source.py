"""Templates and budget from the fast simulation, with recoils from the library."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, cast

import awkward as ak

from d0recoil._typing import Floats
from d0recoil.analysis.boson_stage import BosonPt, boson_pt
from d0recoil.analysis.budget_stage import Priors, bootstrap, evaluate_budget
from d0recoil.analysis.correction_stage import Tuning
from d0recoil.analysis.data_stage import net_recoils, w_data, z_data
from d0recoil.analysis.detector_stage import detector_for, variations_of
from d0recoil.analysis.library_stage import library, residuals, response
from d0recoil.analysis.library_variations import Unfolder, VariedLibraries, vary_library
from d0recoil.analysis.passes import VariedZData, averaged
from d0recoil.analysis.run import Run, Value, shared
from d0recoil.analysis.w_simulation import WSimulation, template_notices
from d0recoil.analysis.z_simulation import ZSimulation
from d0recoil.errors import warn
from d0recoil.fitting import FitResult, Templates, fill_templates
from d0recoil.uncertainties.budget import Budget
from d0recoil.uncertainties.linear_response import LinearResponse, Scores, measure_linear_response

_TEMPLATE_FACTOR, _MIN_TEMPLATE = 30, 3_000_000


@shared
def simulation(run: Run) -> WSimulation:
    settings, names = run.settings, run.settings.library.names
    return WSimulation(settings.generator, settings.seed, run.workers, conditions=names)


@shared
def model(run: Run) -> dict[str, Any]:
    w = w_data(run)
    return {
        "detector": averaged(detector_for(run, w), w.luminosity),
        "recoil": library(run).sampler,
        "selection": run.settings.selection,
        "binning": run.settings.templates.binning,
    }


def _reweighting(
    spectrum: BosonPt, varied: bool, function: Any, chunks: Iterable[ak.Array], **options: Any
) -> Any:
    tuning = Tuning(boson_pt=spectrum.weights)
    chunks = (ak.with_field(each, tuning.weights(each, "W"), "weight") for each in chunks)
    return function((spectrum.with_factors(x, "W") if varied else x for x in chunks), **options)


def on_generated(run: Run, function: Any, *, varied: bool = False) -> Callable[..., Any]:
    """``function`` with the run's model, on events that have their weights in boson pT."""
    function, spectrum = partial(function, **model(run)), boson_pt(run)
    return partial(_reweighting, spectrum, varied, function) if spectrum else function


def _fill(run: Run) -> Callable[..., Templates]:
    settings, spectrum = run.settings, boson_pt(run)
    varied = settings.generator.weight_variations | (spectrum.variations("W") if spectrum else {})
    shape, channels = settings.generator.shape, settings.channels
    fill = partial(fill_templates, line_shape=shape, channels=channels, variations=varied)
    return on_generated(run, fill, varied=True)


def _stage(run: Run, name: str, compute: Callable[[], Value], *inputs: Any) -> Value:
    w, _ = w_data(run), library(run)
    return run.stage(
        name, compute, run.key("library"), w.fields, w.luminosity, boson_pt(run), inputs
    )


@shared
def _acceptance(run: Run) -> float:
    source = simulation(run)
    acceptance, source.in_files = _stage(
        run, "acceptance", lambda: (source.acceptance(_fill(run)), source.in_files)
    )
    return acceptance


@shared
def templates(run: Run) -> Templates:
    total, source = w_data(run).hists["mt"].sum(flow=True), simulation(run)
    wanted = max(_TEMPLATE_FACTOR * float(total.value**2 / total.variance), _MIN_TEMPLATE)
    needed = math.ceil(wanted / _acceptance(run))
    events = run.settings.templates.events or needed

    def fill() -> Templates:
        if events <= (source.in_files or 0):  # the trial has been through every event
            return source.trial(_fill(run))
        return source.run("Templates", _fill(run), events)

    found = _stage(run, "templates", fill, events)
    warn(*template_notices(found))
    return found


def _replica_fits(run: Run, linear: LinearResponse) -> Floats:
    compute = partial(bootstrap, library(run), linear, run.settings.seed, workers=run.workers)
    fit_values = None

    def fit_priors() -> Priors:
        nonlocal fit_values
        fit_values, priors = compute([None] * run.settings.uncertainties.replicas)
        return priors

    priors = run.stage("replicas", fit_priors, run.key("library"))
    return compute(priors)[0] if fit_values is None else fit_values


def _vary_library(run: Run) -> VariedLibraries:
    settings, made, z = run.settings, library(run), cast("VariedZData", z_data(run).data)
    detector = detector_for(run, z)
    raised = {x.name: x.fraction + x.uncertainty for x in settings.z_backgrounds if x.uncertainty}
    return vary_library(
        settings,
        Unfolder(made.measured, response(run), made.method, made.prior),
        inputs={name: net_recoils(run, each) for name, each in z.varied.items()},
        backgrounds={name: net_recoils(run, None, {name: x}) for name, x in raised.items()},
        variations=variations_of(run, detector),
        wider=ZSimulation.of(settings, detector, z.second_eta.value),
        residuals=residuals(run),
        workers=run.workers,
    )


def budget(run: Run, fits: Mapping[str, FitResult]) -> tuple[Budget, Floats]:
    """With the statistical correlation of the fits."""
    settings, detector = run.settings, model(run)["detector"]
    variations = variations_of(run, detector)
    measure = partial(
        measure_linear_response,
        scored=Scores.of(fits, templates(run), 1 - sum(x.fraction for x in settings.backgrounds)),
        axes=settings.library.binning.coarse_axes(),
        variants={name: each.detector for name, each in variations.items()},
    )
    events = math.ceil(settings.uncertainties.events / _acceptance(run))
    linear = simulation(run).run("Sensitivity of the fits", on_generated(run, measure), events)
    replicas = _replica_fits(run, linear)
    keys = run.key("library"), run.key("Z events"), settings.channels.eta is None
    varied = run.stage("variations", partial(_vary_library, run), keys)
    found = evaluate_budget(library(run), varied, replicas, detector, variations, linear)
    return found, linear.correlation
