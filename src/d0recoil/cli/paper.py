"""The command that reruns the paper's studies."""

from __future__ import annotations

from typing import Annotated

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

_STUDY_HELP = (
    "Run only this study; may be repeated. One of maps, convergence, ensemble, imbalance, "
    "systematics, pictures, fsr and closure. The last three need Pythia."
)


def paper(
    out: FolderOption,
    quick: Annotated[bool, typer.Option("--quick", help="Run at a reduced size.")] = False,
    study: Annotated[list[str] | None, typer.Option(metavar="NAME", help=_STUDY_HELP)] = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    seed: SeedOption = 0,
) -> None:
    """Rerun the studies of arXiv:0907.3713, with its tables and figures.

    An interrupted run resumes when the command is given again.
    """
    from d0recoil.paper import Run, Size, reproduce

    with progress_bars() as progress:
        run = Run(seed=seed, workers=workers, scheduler=scheduler, progress=progress)
        results = reproduce(out, size=Size.quick() if quick else Size(), studies=study, run=run)
    for result in results.values():
        for table in result.tables.values():
            show_table(table)
    say(f"Figures, tables and paper.json are in {out}.")
