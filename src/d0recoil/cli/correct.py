"""The commands that make a recoil correction, and apply it to simulated events."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from d0recoil._writing import require_no_input
from d0recoil.cli.console import (
    ColumnOption,
    EventsOption,
    PrefixOption,
    SchedulerOption,
    TreeOption,
    UnitOption,
    WorkersOption,
    assignments,
    progress_bars,
    say,
    settings_as_options,
)
from d0recoil.cli.measure import SettingsArgument
from d0recoil.errors import InputError, gathered_warnings, warn

if TYPE_CHECKING:
    from d0recoil.correction import RecoilCorrection


def _draw(built: RecoilCorrection, path: Path) -> None:
    from matplotlib.figure import Figure

    from d0recoil.plotting import figure_style
    from d0recoil.storage import atomic_path

    if built.report is None:
        warn(f"The Z events are too few for a check on held-out ones, so {path} is not drawn.")
        return
    rows = len(built.report.slices)
    with figure_style(), atomic_path(path) as aside:
        figure = Figure(figsize=(19, 3.5 * rows + 0.4), layout="constrained")
        built.plot(axes=figure.subplots(rows, 5))
        figure.savefig(aside, format="png", dpi=80)
    say(f"Wrote {path}")


def correction(
    settings: SettingsArgument,
    out: Annotated[Path, typer.Option(metavar="FILE.zip", help="The correction to write.")],
    plot: Annotated[
        bool, typer.Option("--plot", help="Draw its check on held-out events, as FILE.png.")
    ] = False,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
) -> None:
    """Fit the correction of a simulation's recoil alone. It needs [z] and [z_simulation]."""
    from d0recoil.analysis import Analysis

    analysis, picture = Analysis.from_toml(settings), out.with_suffix(".png")
    if out.suffix.lower() != ".zip":
        raise InputError(f"{out}: a correction is a zip archive. End its name in .zip.")
    if plot:
        require_no_input(picture)
    with progress_bars() as progress:
        built = analysis.build_correction(workers=workers, scheduler=scheduler, progress=progress)
    built.save(out)
    for name, value in built.summary().items():
        say(f"{name}: {value}")
    say(f"Wrote {out}")
    if plot:
        _draw(built, picture)


def apply(
    correction: Annotated[Path, typer.Argument(metavar="FILE.zip", help="A recoil correction.")],
    events: Annotated[list[str], typer.Argument(help="Simulated events, with their true boson.")],
    out: EventsOption,
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE.toml", help="Read the events as these settings' samples."),
    ] = None,
    column: ColumnOption = None,
    tree: TreeOption = None,
    unit: UnitOption = None,
    prefix: PrefixOption = "corrected_",
) -> None:
    """Add the corrected recoil, MET and MT to simulated W, Z or Higgs events.

    Every row and column is kept. The events are read as the correction's simulation was, unless
    --config or --column says otherwise.
    """
    from d0recoil.analysis.apply import SECTIONS, Application
    from d0recoil.analysis.recorded import Recorded
    from d0recoil.correction import RecoilCorrection
    from d0recoil.io import Sample, read_toml, write_events

    loaded = RecoilCorrection.load(correction)
    settings = [*([read_toml(config)] if config else []), loaded.provenance.get("settings", {})]
    recorded = Recorded.of(settings, SECTIONS, assignments("--column", column))
    units = recorded.readers[0].model_dump(include={"unit", "angles"}) if recorded.readers else {}
    sample = Sample(files=tuple(events), tree=tree, **units | ({"unit": unit} if unit else {}))
    job = Application(loaded, recorded)

    def chunks(progress: Any) -> Iterator[dict[str, Any]]:
        for number, columns in enumerate(job.chunks(sample, prefix)):
            progress("Correcting", number, None)
            yield columns
        progress("Correcting", 1, 1)

    with gathered_warnings(), settings_as_options(), progress_bars() as progress:
        rows = write_events(out, chunks(progress))
    say("Read " + "; ".join(f"{name} from {theirs}" for name, theirs in job.used.items()) + ".")
    lacking = job.counts["no_lepton"]
    say(
        f"Wrote {rows:,} events to {out}. The correction of {job.counts['extrapolated']:,} is "
        "extrapolated." + f" {lacking:,} have no lepton, and so no MT." * bool(lacking)
    )
    if loaded.provenance.get("calibration"):
        say("The leptons are left as they are: their calibration is not part of MET and MT.")
