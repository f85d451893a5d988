"""The command that writes a library or a fit for other tools."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from d0recoil.cli.console import progress_bars, say
from d0recoil.errors import InputError

if TYPE_CHECKING:
    from d0recoil.fitting import Templates
    from d0recoil.recoil import RecoilLibrary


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
    from d0recoil.analysis.workspace import workspace_of_run
    from d0recoil.export import correction_set, write_json, write_root
    from d0recoil.export.corrections import POINTS
    from d0recoil.recoil import RecoilLibrary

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
            write_json(out, workspace_of_run(source, out, config, name, progress))
    say(f"Wrote {out} for {kind}.")
