"""The stages that hold each sample against the method's assumptions."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any, cast

import awkward as ak
import numpy as np

from d0recoil.analysis import fast_source, full_source
from d0recoil.analysis.chunks import Chunks
from d0recoil.analysis.data_stage import w_data, z_data
from d0recoil.analysis.passes import explained_by, failures, sample_checks
from d0recoil.analysis.reading import request, samples
from d0recoil.analysis.refit_stage import tuning
from d0recoil.analysis.run import Run, shared
from d0recoil.analysis.settings import AnalysisSettings
from d0recoil.checks import Finding, RecoilCheck, RecoilControl, SampleChecks, recoil_check
from d0recoil.checks.scales import met_kinds
from d0recoil.detector import Detector
from d0recoil.errors import warn
from d0recoil.events import Selection, select_w
from d0recoil.parsing.layout import COLLECTION
from d0recoil.parsing.tally import added
from d0recoil.recoil import RecoilModel
from d0recoil.simulation import simulate_w

_ROLES: dict[str, Any] = {
    "z": "Z data",
    "w": "W data",
    "generator": "generator W",
    "z_simulation": "Z simulation",
    "w_simulation": "W simulation",
}
_CONTROL_EVENTS, CONTROL_STRIDE = 500_000, 4


def _is_jagged(chunks: Chunks) -> bool:
    """By its own settings, or by the data's where its files have no flat leptons."""
    if chunks.sample.leptons or not (chunks.request.like and chunks.request.like.leptons):
        return bool(chunks.sample.leptons)
    plans = (each.plan for each in chunks.pieces("Opening the files"))
    return any(plan and COLLECTION in plan.layout.leptons for plan in plans)


@shared
def watched(run: Run) -> dict[str, Chunks]:
    """The samples whose checks are filled beside whichever pass reads them first."""
    settings, found = run.settings, dict(samples(run))
    if run.stages:
        del found["z"]  # its own pass has them
        found |= {"generator": files} if (files := fast_source.simulation(run).files) else {}
    else:
        found.pop("w_simulation", None)
    found = {name: each for name, each in found.items() if name in _ROLES and name != "w"}
    for name, chunks in found.items():
        options = _ROLES[name], settings.selection, settings.detector.radius, _is_jagged(chunks)
        chunks.beside["checks"] = partial(sample_checks, *options)
    return found


def built_in_notice(settings: AnalysisSettings) -> str | None:
    """Who gives a simulation expects the templates to have its physics."""
    if settings.z_simulation is None or settings.uses_z_simulation_for_pt:
        return None
    return (
        "The templates take nothing from [z_simulation]. They come from the built-in generator, "
        f'with collider = "{settings.generator.collider}" and lepton = '
        f'"{settings.generator.lepton}". If your W bosons are made or decay otherwise, the mass '
        "can be off by hundreds of MeV. Add [w_simulation], or files in [generator]."
    )


def findings(run: Run) -> dict[str, list[Finding]]:
    """By section, with a warning for each check that fails."""
    settings, checks = run.settings, dict[str, SampleChecks]()
    if run.stages:
        checks = {"z": cast("Any", z_data(run).data.checks), "w": cast("Any", w_data(run).checks)}
    for name, chunks in watched(run).items():
        fetch = partial(chunks.found_beside, "checks", f"Checking [{name}]")
        checks[name] = run.stage(
            f"{name} checks", fetch, request(settings, "Z"), chunks.request.like
        )
    offset = not (settings.models_offset or (settings.z_simulation and not run.stages))
    found = {
        name: each.findings(settings.lepton_model, met_offset=offset)
        for name, each in checks.items()
    }
    if settings.w_simulation and "w" in found:  # it has the data's detector, and so its gaps
        found["w"] = [each for each in found["w"] if each.check != "gap"]
    for name in ("z", "w"):
        if name in checks and f"{name}_simulation" in checks:
            found[name].append(checks[name].shared_with(checks[f"{name}_simulation"]))
    if len(met := {f"[{k}]": x.met_columns for k, x in checks.items() if x.met_columns}) > 1:
        found[next(iter(checks))].append(met_kinds(met))
    for name, each in found.items():
        warn(*failures(checks[name], each))
    warn(built_in_notice(settings) if run.stages else None)
    return found


def explained_by_the_data(run: Run) -> AbstractContextManager[None]:
    """Where a later stage fails, what is wrong with the data is often the cause."""
    return explained_by([w_data(run).checks, z_data(run).data.checks], run.settings.lepton_model)


def fast_control(
    chunks: Iterable[ak.Array],
    detector: Detector,
    recoil: RecoilModel,
    selection: Selection,
    rng: np.random.Generator,
    **_: Any,
) -> RecoilControl | None:
    total = None
    for chunk in chunks:
        events = simulate_w(
            chunk, detector, recoil, rng=rng, weighted=True, max_eta=selection.lepton_eta
        )
        selected = select_w(events, selection, radius=detector.radius).events
        total = added(total, RecoilControl.of(selected, selection))
    return total


def _full_control(
    source: Any, tuning: Any, columns: tuple[str, ...], events: ak.Array
) -> RecoilControl:
    tuned, _ = source.tuned(tuning, ak.to_packed(events[::CONTROL_STRIDE]))
    selected = select_w(tuned, source.selection, radius=source.radius).events
    return RecoilControl.of(selected, source.selection, columns=columns)


def watch_control(run: Run) -> None:
    """Before the templates are filled, so that a full simulation is not read again for it."""
    if run.settings.w_simulation:
        parts = full_source.reconstructed(run), tuning(run), run.settings.library.names
        samples(run)["w_simulation"].beside["control"] = partial(_full_control, *parts)


def control(run: Run) -> RecoilCheck:
    """The recoil of the W data against that of the simulated candidates."""
    settings, label = run.settings, "Control plots"
    if settings.w_simulation:
        compute = partial(samples(run)["w_simulation"].found_beside, "control", label)
        simulated = run.stage("control", compute, run.key("full templates"))
    else:
        job = fast_source.on_generated(run, fast_control)
        compute = partial(fast_source.simulation(run).run, label, job, _CONTROL_EVENTS)
        simulated = run.stage("control", compute, run.key("acceptance"))
    z_events = z_data(run).data.measured.effective_events
    # A simulation's SET is never corrected. Only conditions or a correction give MET an offset.
    untested = ["sum_et"] * bool(settings.w_simulation) + ["met_phi"] * (not settings.models_offset)
    sides = (
        replace(each, selection=settings.selection) for each in (w_data(run).control, simulated)
    )
    background = sum(each.fraction for each in settings.backgrounds)
    found = recoil_check(*sides, z_events=z_events, background=background, untested=untested)
    warn(*found.failures)
    return found
