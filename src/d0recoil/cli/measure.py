"""The commands that build a library and fit."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from d0recoil.cli.console import (
    FolderOption,
    SchedulerOption,
    SeedOption,
    WorkersOption,
    progress_bars,
    say,
    show_table,
)
from d0recoil.errors import InputError

if TYPE_CHECKING:
    from d0recoil.analysis import Result

SettingsArgument = Annotated[Path, typer.Argument(metavar="FILE.toml", help="The settings.")]


class Collider(StrEnum):
    TEVATRON = "tevatron"
    LHC13 = "lhc13"


def _run(settings: Path, out: Path, **options: Any) -> Result:
    from d0recoil.analysis import Analysis

    analysis = Analysis.from_toml(settings)
    if analysis.w is None:
        raise InputError(
            f"{settings}: there is no [w] section, so there is nothing to fit. Add one."
        )
    result = analysis.run(**options)
    options["progress"]("Writing the results", 0, None)
    result.save(out)
    options["progress"]("Writing the results", 1, 1)
    return result


def _show(result: Result, out: Path) -> None:
    say("\n{z:,} Z events in the library, {w:,} W candidates\n".format(**result.events))
    for each in result.calibration.values():
        say(f"{each.summary()}\n")
    for table in reversed(result.tables()):
        show_table(table)
    say(f"Report: {out / 'report.html'}")


def run(
    settings: SettingsArgument,
    out: FolderOption,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    reuse: Annotated[
        Path | None,
        typer.Option(
            "--from",
            metavar="OLD",
            help="Take from this earlier run each stage whose settings and files are unchanged.",
        ),
    ] = None,
) -> None:
    """Build the library and the templates, fit, and write a report."""
    with progress_bars(compile_ahead=workers != 1) as progress:
        options = {"workers": workers, "scheduler": scheduler, "reuse": reuse}
        result = _run(settings, out, progress=progress, **options)
    if reuse:
        say(f"Taken from {reuse}: {', '.join(result.reused) or 'no stage'}.")
    _show(result, out)


def demo(
    context: typer.Context,
    out: FolderOption = Path("demo"),
    z_events: Annotated[int, typer.Option(min=1, help="Z events in the library.")] = 18_000,
    w_events: Annotated[int, typer.Option(min=1, help="W candidates.")] = 500_000,
    seed: SeedOption = 1,
    workers: WorkersOption = None,
    collider: Annotated[
        Collider, typer.Option(help="lhc13 has 50,000 Z and 250,000 W events by default.")
    ] = Collider.TEVATRON,
) -> None:
    """Simulate data, and measure them as `run` does.

    The Tevatron's are 1/fb. The LHC's have pile-up, a top background and a mistuned simulation.
    """
    from d0recoil.analysis import lhc_demo
    from d0recoil.analysis.demo import MASS, WIDTH, write_demo

    sizes: dict[str, Any] = {
        name: size
        for name, size in {"z_events": z_events, "w_events": w_events}.items()
        if getattr(context.get_parameter_source(name), "name", None) != "DEFAULT"
    }
    true = lhc_demo.DATA.generator
    mass, width = (true.mass, true.width) if collider == Collider.LHC13 else (MASS, WIDTH)
    with progress_bars(compile_ahead=workers != 1) as progress:
        settings = write_demo(out, collider=collider.value, seed=seed, progress=progress, **sizes)
        result = _run(settings, out, workers=workers, progress=progress)
    _show(result, out)
    say(f"The pseudo-data were made with a mass of {mass} GeV and a width of {width} GeV.")


def library(
    settings: SettingsArgument,
    out: Annotated[Path, typer.Option(metavar="FILE.zip", help="The library to write.")],
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
) -> None:
    """Build the recoil library alone. It needs no [w] section."""
    from d0recoil.analysis import Analysis

    analysis = Analysis.from_toml(settings)
    if out.suffix.lower() != ".zip":
        raise InputError(f"{out}: a library is a zip archive. End its name in .zip.")
    with progress_bars(compile_ahead=workers != 1) as progress:
        built = analysis.build_library(workers=workers, scheduler=scheduler, progress=progress)
    built.save(out)
    for name, value in built.summary().items():
        say(f"{name}: {value}")
    say(f"Wrote {out}")
