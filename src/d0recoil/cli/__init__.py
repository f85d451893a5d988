"""The command line. Commands import what they need when they run, so that help is instant."""

from __future__ import annotations

import gc

import typer

from d0recoil._memory import keep_freed_memory
from d0recoil.cli import correct, export, files, measure, paper
from d0recoil.cli.console import command, show_version, spell_out_symbols
from d0recoil.cli.stopping import stopping_cleanly

__all__ = ["main"]

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.callback()(show_version)
for _function in (
    measure.demo,
    measure.run,
    measure.library,
    correct.correction,
    correct.apply,
    files.init,
    files.overlay,
    files.simulate,
    export.export,
    paper.paper,
):
    app.command()(command(_function))


def main() -> None:
    """Run the command that the program's arguments name."""
    spell_out_symbols()
    # The libraries hold a million objects, and searching them for cycles would take 4 s of a run.
    gc.set_threshold(20_000)
    keep_freed_memory()
    try:
        with stopping_cleanly():
            app(prog_name="d0recoil")
    finally:
        gc.freeze()
