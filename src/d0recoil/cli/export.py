"""The command that writes a library or a fit for other tools."""

from __future__ import annotations

import json
import math
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from d0recoil.cli.console import progress_bars, require_distinct, require_writable, say
from d0recoil.errors import InputError, warn

if TYPE_CHECKING:
    from d0recoil.analysis import Analysis
    from d0recoil.analysis.workers import Progress
    from d0recoil.fitting import Templates
    from d0recoil.recoil import RecoilLibrary

_RUN_FILES = ("library.zip", "templates.zip", "result.json")


class Format(StrEnum):
    CORRECTIONLIB = "correctionlib"
    ROOT = "root"
    PYHF = "pyhf"


class Observable(StrEnum):
    MT = "mt"
    PT = "pt"
    MET = "met"


def _choose_format(source: Path, out: Path, given: Format | None) -> Format:
    name = out.name.lower()
    if name.endswith(".root"):
        fitting = [Format.ROOT]
    elif name.endswith(".json.gz"):  # which pyhf does not read
        fitting = [Format.CORRECTIONLIB]
    elif name.endswith(".json"):
        fitting = [Format.CORRECTIONLIB, Format.PYHF]
    else:
        raise InputError(f"{out}: end the name in .root, .json or .json.gz.")
    if given is not None and given not in fitting:
        suffix = ".root" if given == Format.ROOT else ".json"
        raise InputError(f"{out}: this is no name for the format {given}. End it in {suffix}.")
    if given is None and len(fitting) > 1 and source.is_dir():
        raise InputError(f"{out}: add --format correctionlib or --format pyhf.")
    if given == Format.PYHF and not source.is_dir():
        raise InputError(f"{source}: a workspace needs the data too. Give the folder of a run.")
    return given or fitting[0]


def _load(source: Path) -> list[RecoilLibrary | Templates]:
    from d0recoil.fitting import Templates
    from d0recoil.recoil import RecoilLibrary

    if source.is_dir():
        return [
            RecoilLibrary.load(source / "library.zip"),
            Templates.load(source / "templates.zip"),
        ]
    try:
        return [RecoilLibrary.load(source)]
    except InputError as error:
        try:
            return [Templates.load(source)]
        except InputError:
            raise error from None


def _read_run(folder: Path, config: Path | None, name: str) -> tuple[Analysis, dict[str, Any], int]:
    """The settings of a run, one of its fits, and its number of W candidates."""
    from d0recoil.analysis import Analysis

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


def _workspace(
    folder: Path, out: Path, config: Path | None, observable: str, progress: Progress
) -> dict[str, Any]:
    from d0recoil.analysis.data import detector_for, read_w_data
    from d0recoil.analysis.w_simulation import WSimulation
    from d0recoil.analysis.workers import open_workers
    from d0recoil.export import pyhf_workspace, vary_recoil
    from d0recoil.fitting import Templates, fit_mass
    from d0recoil.recoil import RecoilLibrary

    settings, fit, events = _read_run(folder, config, f"mass_{observable}")
    if settings.w is None:
        raise InputError(f"{config}: there is no [w] section. Give the settings of this run.")
    templates = Templates.load(folder / "templates.zip")
    w = read_w_data(settings, settings.w)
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
            detector=detector_for(settings, "W", w.fields),
            library=RecoilLibrary.load(folder / "library.zip"),
            line_shape=templates.line_shape,
            selection=settings.selection,
            binning=settings.templates.binning,
        )
        counts = templates.counts
        size = math.ceil(settings.uncertainties.events * counts["simulated"] / counts["selected"])
        with open_workers(progress=progress) as workers:
            simulation = WSimulation(settings.generator, settings.seed, workers)
            simulation.in_files = int(counts["generated"])
            variations = simulation.run("Variations of the recoil", vary, size)
    return pyhf_workspace(*arguments, **options, variations=variations)


def export(
    source: Annotated[
        Path,
        typer.Argument(metavar="FILE.zip|DIR", help="A library, templates, or a run's folder."),
    ],
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The file to write: .json, .json.gz or .root.")
    ],
    kind: Annotated[
        Format | None, typer.Option("--format", help="Needed only for JSON from a run's folder.")
    ] = None,
    points: Annotated[
        int | None, typer.Option(help="correctionlib: the recoils to keep. Default: 300000.")
    ] = None,
    observable: Annotated[
        Observable | None, typer.Option(help="pyhf: the fit to write. Default: mt.")
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.toml", help="pyhf: the run's settings, if its files have moved."
        ),
    ] = None,
) -> None:
    """Write a library or templates for correctionlib, ROOT or pyhf."""
    from d0recoil.export import correction_set, write_json, write_root
    from d0recoil.export.corrections import POINTS
    from d0recoil.recoil import RecoilLibrary

    require_writable(out, folder=False)
    require_distinct(out, [source, *(source / name for name in _RUN_FILES)])
    kind = _choose_format(source, out, kind)
    for option, value, owner in (
        ("--points", points, Format.CORRECTIONLIB),
        ("--observable", observable, Format.PYHF),
        ("--config", config, Format.PYHF),
    ):
        if value is not None and kind != owner:
            raise InputError(f"{option} is for the format {owner}, not {kind}. Leave it out.")
    if kind == Format.ROOT:
        write_root(out, *_load(source))
    elif kind == Format.CORRECTIONLIB:
        library = RecoilLibrary.load(source / "library.zip" if source.is_dir() else source)
        write_json(out, correction_set(library, points=POINTS if points is None else points))
    else:
        with progress_bars() as progress:
            name = (observable or Observable.MT).value
            write_json(out, _workspace(source, out, config, name, progress))
    say(f"Wrote {out} for {kind}.")
