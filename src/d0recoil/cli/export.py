"""The command that writes a library, a correction or a fit for other tools."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from d0recoil.cli.console import progress_bars, say
from d0recoil.errors import InputError

if TYPE_CHECKING:
    from d0recoil.correction import RecoilCorrection
    from d0recoil.fitting import Templates
    from d0recoil.recoil import RecoilLibrary

_FORMAT_HELP = (
    "Needed for JSON from a run's folder, whose library is correctionlib. A recoil correction is "
    "written for correctionlib in full as correction, or in the form of CMS's files as cms."
)
_CMS_LOSES = (
    "That form loses the correlation of the components, the offset in the laboratory, and every "
    "condition but the jet count."
)


class Format(StrEnum):
    CORRECTIONLIB = "correctionlib"
    ROOT = "root"
    PYHF = "pyhf"
    CORRECTION = "correction"
    CMS = "cms"


class Observable(StrEnum):
    MT = "mt"
    PT = "pt"
    MET = "met"


def _choose_format(source: Path, out: Path, given: Format | None) -> Format:
    name = out.name.lower()
    if name.endswith(".root"):
        fitting = [Format.ROOT]
    elif name.endswith(".json.gz"):  # which pyhf does not read
        fitting = [Format.CORRECTIONLIB, Format.CORRECTION, Format.CMS]
    elif name.endswith(".json"):
        fitting = [Format.CORRECTIONLIB, Format.CORRECTION, Format.CMS, Format.PYHF]
    else:
        raise InputError(f"{out}: end the name in .root, .json or .json.gz.")
    if given is not None and given not in fitting:
        suffix = ".root" if given == Format.ROOT else ".json"
        raise InputError(f"{out}: this is no name for the format {given}. End it in {suffix}.")
    if given is None and Format.PYHF in fitting and source.is_dir():
        raise InputError(f"{out}: add --format, with one of {', '.join(fitting)}.")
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


def _correction(source: Path, kind: Format) -> RecoilCorrection | None:
    """The correction, if that is what is to be written."""
    from d0recoil.correction import RecoilCorrection
    from d0recoil.storage import read_metadata

    if source.is_dir():
        if kind not in (Format.CORRECTION, Format.CMS):
            return None
        if not (source := source / "correction.zip").exists():
            raise InputError(f"{source}: the run has no correction, which needs [z_simulation].")
    elif kind not in (Format.CORRECTION, Format.CMS):
        stored = read_metadata(source)
        if not (isinstance(stored, dict) and stored.keys() >= {"fit", "reach"}):
            return None
        if kind == Format.ROOT:
            raise InputError(f"{source}: a correction has no histograms. Export it to .json.gz.")
    return RecoilCorrection.load(source)


def export(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="FILE.zip|DIR", help="A library, a correction, templates, or a run's folder."
        ),
    ],
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The file to write: .json, .json.gz or .root.")
    ],
    kind: Annotated[Format | None, typer.Option("--format", help=_FORMAT_HELP)] = None,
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
    jets: Annotated[
        str | None, typer.Option(help="cms: the condition that njet stands for, if in doubt.")
    ] = None,
    era: Annotated[bool, typer.Option("--era", help="cms: add a first input era.")] = False,
) -> None:
    """Write a library, a correction or templates for correctionlib, ROOT or pyhf."""
    from d0recoil import export as exports
    from d0recoil.analysis.workspace import workspace_of_run
    from d0recoil.export.corrections import POINTS
    from d0recoil.recoil import RecoilLibrary

    kind = _choose_format(source, out, kind)
    correction = _correction(source, kind)
    kind = Format.CORRECTION if correction and kind == Format.CORRECTIONLIB else kind
    for option, value, owner in (
        ("--points", points, Format.CORRECTIONLIB),
        ("--observable", observable, Format.PYHF),
        ("--config", config, Format.PYHF),
        ("--jets", jets, Format.CMS),
        ("--era", era or None, Format.CMS),
    ):
        if value is not None and kind != owner:
            raise InputError(f"{option} is for the format {owner}, not {kind}. Leave it out.")
    if correction and kind == Format.CMS:
        try:
            content = exports.cms_correction_set(correction, jets=jets, era=era)
        except InputError as error:
            raise InputError(str(error).replace("jets=", "--jets")) from None
        exports.write_json(out, content)
        say(f"Wrote {out} for correctionlib, in the form of CMS's files. {_CMS_LOSES}")
        return
    if correction:
        exports.write_json(out, exports.recoil_correction_set(correction))
        say(f"Wrote {out} for correctionlib, with the whole correction.")
        return
    if kind == Format.ROOT:
        exports.write_root(out, *_load(source))
    elif kind == Format.CORRECTIONLIB:
        library = RecoilLibrary.load(source / "library.zip" if source.is_dir() else source)
        points = POINTS if points is None else points
        exports.write_json(out, exports.correction_set(library, points=points))
        if (source / "correction.zip").exists():
            say("This is the run's library. For its correction, give --format correction or cms.")
    else:
        with progress_bars() as progress:
            name = (observable or Observable.MT).value
            exports.write_json(out, workspace_of_run(source, out, config, name, progress))
    say(f"Wrote {out} for {kind}.")
