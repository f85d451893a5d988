"""The pyhf workspace of a saved run."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from d0recoil._typing import Floats
from d0recoil.analysis import fast_source, full_source
from d0recoil.analysis.analysis import Analysis
from d0recoil.analysis.boson_stage import with_more
from d0recoil.analysis.data_stage import w_data
from d0recoil.analysis.library_stage import library
from d0recoil.analysis.refit_stage import BACKGROUND
from d0recoil.analysis.run import Run
from d0recoil.analysis.settings import AnalysisSettings
from d0recoil.analysis.stages import Stages
from d0recoil.analysis.workers import Progress, open_workers
from d0recoil.errors import InputError, gathered_warnings, holding_warnings, warn
from d0recoil.export import VariedTemplates, pyhf_workspace, vary_recoil
from d0recoil.fitting import FitResult, Templates, fit_mass
from d0recoil.fitting.nuisances import changes, deviations
from d0recoil.io import Sample
from d0recoil.recoil import RecoilLibrary
from d0recoil.templates.binning import OBSERVABLES
from d0recoil.templates.spectra import with_changes


def _read_run(folder: Path, config: Path | None, name: str) -> tuple[Analysis, dict[str, Any], int]:
    """The settings of a run, one of its fits, and its number of W candidates."""
    path = folder / "result.json"
    try:
        result = json.loads(path.read_bytes())
        stored, fits, events = dict(result["settings"]), result["fits"], result["events"]["w"]
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"{path}: this is not the result of a run ({error}). Run again.") from None
    if stored.get("blinding"):
        raise InputError(f"{path}: the run is blinded, and a workspace would give the mass away.")
    if name not in fits:
        raise InputError(f"{path}: the run has no fit {name}. Choose another with --observable.")
    if config is not None:
        return Analysis.from_toml(config), fits[name], events
    if stored.get("backgrounds"):
        raise InputError(
            f"{path}: it does not hold the backgrounds' histograms. Give the run's settings with "
            "--config."
        )
    return Analysis.model_validate(stored), fits[name], events


def _missing_file(samples: Iterable[Sample | None]) -> InputError | None:
    try:
        for sample in filter(None, samples):
            sample.paths()
    except InputError as error:
        return error
    return None


def _vary_recoil(chunks: Any, *, recoil: Any, **options: Any) -> VariedTemplates:  # noqa: ARG001
    return vary_recoil(chunks, **options)


def _library_variations(run: Run, folder: Path, templates: Templates) -> VariedTemplates | None:
    """The budget has the library's errors as shifts of the fits, so their shapes are simulated."""
    settings = run.settings
    if error := _missing_file([settings.generator.sample]):
        warn(f"The workspace has no variations of the recoil, which need the generator. {error}")
        return None
    made = RecoilLibrary.load(folder / "library.zip")
    run.give(library, made)
    options = {"library": made, "line_shape": templates.line_shape, "channels": settings.channels}
    vary = fast_source.on_generated(run, partial(_vary_recoil, **options))
    counts, simulation = templates.counts, fast_source.simulation(run)
    size = math.ceil(settings.uncertainties.events * counts["simulated"] / counts["selected"])
    simulation.in_files = int(counts["generated"])
    varied: VariedTemplates = simulation.run("Variations of the recoil", vary, size)
    return varied


def _full_changes(run: Run, fit: FitResult) -> dict[str, Floats]:
    """What the correction's replicas and the other variations of the budget add to the spectra."""
    if not (run.settings.uncertainties.budget and fit.valid):
        return {}
    if run.stages is None:
        error = _missing_file(run.settings.samples)
        warn(f"The workspace has no variations of the recoil or the leptons. {error}")
        return {}
    with holding_warnings():  # the run has given them
        full_source.budget(run, {fit.name: fit})
    return dict(run.stages.done["full variations"].value)


def _with_budget(
    settings: AnalysisSettings, templates: Templates, added: dict[str, Floats]
) -> tuple[Templates, list[str]]:
    """With these changes as variations, and the names of all that are to be parameters."""
    merged = set()
    for each in settings.z_backgrounds:  # one parameter, for both the recoil and the boson's pT
        if (name := with_more(each.name)) in templates.variations:
            rows = [deviations(templates, observable, name)[name] for observable in OBSERVABLES]
            label = f"{BACKGROUND}: {each.name}"
            added[label] = added.get(label, 0) + np.concatenate(rows)[None]
            merged.add(name)
    templates = with_changes(templates, added)
    return templates, [name for name in templates.variations if name not in merged]


def _fix(workspace: dict[str, Any], names: Iterable[str]) -> None:
    """The run added these to its budget and did not fit them, so they start fixed at 0."""
    used = {each["name"] for each in workspace["channels"][0]["samples"][0]["modifiers"]}
    parameters = workspace["measurements"][0]["config"]["parameters"]
    parameters += [{"name": name, "fixed": True} for name in names if name in used]


def workspace_of_run(
    folder: Path, out: Path, config: Path | None, observable: str, progress: Progress
) -> dict[str, Any]:
    """From the run's templates and saved stages. A stage that is gone or stale is made again."""
    settings, fit, events = _read_run(folder, config, f"mass_{observable}")
    if settings.w is None:
        raise InputError(f"{config}: there is no [w] section. Give the settings of this run.")
    templates = Templates.load(folder / "templates.zip")
    weights = (settings.w_simulation or settings.generator).variations
    profiled = [name for name, each in weights.items() if each.profile]
    options = {"width": fit["held"], "backgrounds": settings.backgrounds}
    stages = None if _missing_file(settings.samples) else Stages(settings, folder)
    with gathered_warnings(), open_workers(progress=progress) as workers:
        run = Run(settings, workers, stages)
        w = w_data(run)
        data, limits = w.hists[observable], fit["fit_range"]
        again = fit_mass(data, templates, observable, limits, profile=profiled, **options)
        moved = fit["valid"] and abs(again.value - fit["value"]) > 1e-3
        if w.cutflow.passed != events or moved:
            raise InputError(
                f"{folder}: the W files or the settings have changed since this run, which had "
                f"{events:,} candidates. They now give {w.cutflow.passed:,}, or another mass. "
                f"Run again, or give the run's settings with --config. {out} is not written."
            )
        if not again.valid:
            raise InputError(
                f"The fit {again.name} is not valid, so it cannot be exported. {again.reason}"
            )
        if settings.w_simulation:
            varied, added = None, _full_changes(run, again)
        else:
            varied, added = _library_variations(run, folder, templates), {}
    templates, names = _with_budget(settings, templates, added)
    workspace = pyhf_workspace(
        data, templates, observable, limits, profile=names, variations=varied, around=again.value,
        **options,
    )  # fmt: skip
    _fix(workspace, changes(templates, observable, [k for k in names if k not in profiled]).sources)
    return workspace
