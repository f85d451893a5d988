"""Messages, progress bars and tables. Whatever came from the user is printed as plain text."""

from __future__ import annotations

import codecs
import functools
import re
import sys
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_type_hints

import typer
from rich import box, progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

from d0recoil._version import __version__
from d0recoil.cli.compiling import watching_compilation
from d0recoil.cli.guard import guarding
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
EventsOption = Annotated[
    Path, typer.Option("--out", metavar="FILE", help="The file to write: .root, .parquet or .csv.")
]
TreeOption = Annotated[str | None, typer.Option(help="The tree, where a file has several.")]
UnitOption = Annotated[str | None, typer.Option(help="GeV or MeV, of input and output.")]
PrefixOption = Annotated[str, typer.Option(help="Put this before each new column's name.")]
ColumnOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=EXPRESSION",
        help="Where the events have a column, as npv=PV_npvs. Repeatable.",
    ),
]
FolderOption = Annotated[Path, typer.Option("--out", metavar="DIR", help="The output folder.")]

_SPELLINGS = {
    "∥": "_par", "⊥": "_perp", "±": "+-", "×": "x", "·": "*", "−": "-", "√": "sqrt", "⊕": "(+)",
    "→": "->", "≤": "<=", "≥": ">=", "°": " deg", "⚠": "!",
}  # fmt: skip


def _spell(character: str) -> str:
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    if (name := unicodedata.name(character, "")).startswith("GREEK"):
        return name.split()[-1].title() if character.isupper() else name.split()[-1].lower()
    plain = unicodedata.normalize("NFKC", character).replace("−", "-")
    return plain.encode("ascii", "backslashreplace").decode()


def _spell_out(error: Any) -> tuple[str, int]:
    return "".join(map(_spell, error.object[error.start : error.end])), error.end


def spell_out_symbols() -> None:
    """Print χ as chi, and so on, wherever the console's encoding lacks a character."""
    codecs.register_error("d0recoil", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="d0recoil")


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
    """What every command shares.

    Warnings are one line each, and a user's mistake ends with a message and status 2. The argument
    ``out`` is tested first, and can replace no file that the other arguments name.
    """
    out_is_folder = get_type_hints(function, include_extras=True).get("out") == FolderOption

    @functools.wraps(function)
    def guarded(**arguments: Any) -> None:
        from pydantic import ValidationError

        from d0recoil._settings import explain

        with warnings.catch_warnings():
            warnings.simplefilter("default", AnalysisWarning)
            warnings.showwarning = _show_warning
            try:
                with guarding(arguments, folder=out_is_folder):
                    function(**arguments)
            except (InputError, ValidationError) as error:
                message = explain(error) if isinstance(error, ValidationError) else str(error)
                say(message, heading="Error: ", style="bold red")
                raise typer.Exit(2) from None

    return guarded


def assignments(option: str, texts: list[str] | None) -> dict[str, str]:
    """What a repeated option of the form NAME=VALUE says."""
    found = {}
    for text in texts or ():
        name, _, value = map(str.strip, text.partition("="))
        if not (name and value) or name in found:
            raise InputError(f"{option} {text}: give each name once, in the form NAME=VALUE.")
        found[name] = value
    return found


@contextmanager
def settings_as_options() -> Iterator[None]:
    """The readers speak of settings, which are options in commands that take files."""
    try:
        yield
    except InputError as error:
        raise InputError(re.sub(r'Set unit = "(\w+)"', r"Give --unit \1", str(error))) from None


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(str(message), heading="Warning: ", style="bold yellow")


@contextmanager
def progress_bars(*, compile_ahead: bool = False) -> Iterator[Progress]:
    """A bar for each step on a terminal, and a line for each step in a log."""
    console, tasks = Console(stderr=True), dict[str, progress.TaskID]()
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    with (
        progress.Progress(*columns, console=console, disable=not console.is_terminal) as bars,
        watching_compilation(lambda text: console.print(Text(text)), ahead=compile_ahead),
    ):

        def update(label: str, done: int, total: int | None) -> None:
            if label not in tasks:
                tasks[label] = bars.add_task(label, total=total)
                if not console.is_terminal:
                    console.print(Text(f"{label} ..."))
            bars.update(tasks[label], completed=done, total=total)

        yield update


def show_table(text: TextTable) -> None:
    console = Console()

    def cell(content: str) -> Text:
        """Spelled out before the columns are measured."""
        errors = getattr(console.file, "errors", None) or "replace"
        return Text(content.encode(console.encoding, errors).decode(console.encoding))

    table = Table(
        title=Text(text.title), title_justify="left", box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1)
    )
    for number, name in enumerate(text.header):
        table.add_column(cell(name), justify="right" if number else "left", overflow="fold")
    for number, row in enumerate(text.rows):
        table.add_row(*map(cell, row), style="bold" if number in text.totals else None)
    console.print(table)
    for note in text.notes:
        console.print(Text(note))
    console.print()
