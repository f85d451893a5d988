"""Messages, progress bars and tables. Whatever came from the user is printed as plain text."""

from __future__ import annotations

import functools
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich import box, progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

from d0recoil._version import __version__
from d0recoil.errors import AnalysisWarning, InputError

if TYPE_CHECKING:
    from d0recoil.analysis.tables import TextTable
    from d0recoil.analysis.workers import Progress

WorkersOption = Annotated[
    int | None, typer.Option(min=1, help="Threads to use. Default: one for each core.")
]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Use the Dask cluster of this scheduler.")
]
SeedOption = Annotated[int, typer.Option(min=0, help="Seed of the random numbers.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        say(f"d0recoil {__version__}")
        raise typer.Exit


def show_version(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """The hadronic recoil of W bosons from a library of Z events, and fits of mass and width."""


def say(message: str, *, heading: str = "", style: str = "") -> None:
    """Print a line; one with a heading goes to standard error."""
    text = Text.assemble((heading, style), message)
    Console(stderr=bool(heading), soft_wrap=True).print(text)


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Show warnings as one line each, and end a user's mistake with a message and status 2."""

    @functools.wraps(function)
    def guarded(**arguments: Any) -> None:
        from pydantic import ValidationError

        from d0recoil._settings import explain

        with warnings.catch_warnings():
            warnings.simplefilter("default", AnalysisWarning)
            warnings.showwarning = _show_warning
            try:
                function(**arguments)
            except (InputError, ValidationError) as error:
                message = explain(error) if isinstance(error, ValidationError) else str(error)
                say(message, heading="Error: ", style="bold red")
                raise typer.Exit(2) from None

    return guarded


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(str(message), heading="Warning: ", style="bold yellow")


def require_writable(path: Path, *, folder: bool) -> None:
    """Find out before a long job that its output has nowhere to go."""
    exists = os.path.exists  # Path.exists raises for a name that is too long
    nearest = next(each for each in (path.absolute(), *path.absolute().parents) if exists(each))
    if exists(path) and not folder:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder. Give --out the name of a file.")
        nearest = nearest.parent
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise InputError(f"{path}: {nearest} is not a folder one can write to. Change --out.")


def require_distinct(out: Path, inputs: list[Any]) -> None:
    for each in inputs:
        if os.path.realpath(each) == os.path.realpath(out):
            raise InputError(f"{out}: this is an input, and would be lost. Change --out.")


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """A bar for each step on a terminal, and a line for each step in a log."""
    console, tasks = Console(stderr=True), dict[str, progress.TaskID]()
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=console, disable=not console.is_terminal) as bars:

        def update(label: str, done: int, total: int | None) -> None:
            if label not in tasks:
                tasks[label] = bars.add_task(label, total=total)
                if not console.is_terminal:
                    console.print(Text(f"{label} ..."))
            bars.update(tasks[label], completed=done, total=total)

        yield update


def show_table(text: TextTable) -> None:
    table = Table(
        title=Text(text.title), title_justify="left", box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1)
    )
    for number, name in enumerate(text.header):
        table.add_column(Text(name), justify="right" if number else "left", overflow="fold")
    for number, row in enumerate(text.rows):
        table.add_row(*map(Text, row), style="bold" if number in text.totals else None)
    console = Console()
    console.print(table)
    for note in text.notes:
        console.print(Text(note))
    console.print()
