"""The pyhf workspace of a saved run."""

from __future__ import annotations

import json
import math
from functools import partial
from pathlib import Path
from typing import Any

from d0recoil.analysis.analysis import Analysis
from d0recoil.analysis.passes import averaged, lepton_model
from d0recoil.analysis.pipeline import Pipeline
from d0recoil.analysis.w_simulation import WSimulation
from d0recoil.analysis.workers import Progress, open_workers
from d0recoil.errors import InputError, gathered_warnings, warn
from d0recoil.export import pyhf_workspace, vary_recoil
from d0recoil.fitting import Templates, fit_mass
from d0recoil.recoil import RecoilLibrary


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


def workspace_of_run(
    folder: Path, out: Path, config: Path | None, observable: str, progress: Progress
) -> dict[str, Any]:

    settings, fit, events = _read_run(folder, config, f"mass_{observable}")
    if settings.w is None:
        raise InputError(f"{config}: there is no [w] section. Give the settings of this run.")
    templates = Templates.load(folder / "templates.zip")
    with gathered_warnings(), open_workers(progress=progress) as workers:
        w = Pipeline(settings, workers).w
    arguments = w.hists[observable], templates, observable, fit["fit_range"]
    options = {"width": fit["held"], "backgrounds": settings.backgrounds}
    again = fit_mass(*arguments, **options)
    if w.cutflow.passed != events or (fit["valid"] and abs(again.value - fit["value"]) > 1e-3):
        raise InputError(
            f"{folder}: the W files or the settings have changed since this run, which had "
            f"{events:,} candidates. They now give {w.cutflow.passed:,}, or another mass. "
            f"Run again, or give the run's settings with --config. {out} is not written."
        )
    variations = None
    try:
        if settings.generator.sample is not None:
            settings.generator.sample.paths()
    except InputError as error:
        warn(f"The workspace has no variations of the recoil, which need the generator. {error}")
    else:
        vary = partial(
            vary_recoil,
            detector=averaged(lepton_model(w), w.luminosity),
            library=RecoilLibrary.load(folder / "library.zip"),
            line_shape=templates.line_shape,
            selection=settings.selection,
            binning=settings.templates.binning,
        )
        counts = templates.counts
        size = math.ceil(settings.uncertainties.events * counts["simulated"] / counts["selected"])
        with gathered_warnings(), open_workers(progress=progress) as workers:
            simulation = WSimulation(settings.generator, settings.seed, workers)
            simulation.in_files = int(counts["generated"])
            variations = simulation.run("Variations of the recoil", vary, size)
    return pyhf_workspace(*arguments, **options, variations=variations)
