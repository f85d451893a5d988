"""The commands that look at, add to or make event files."""

from __future__ import annotations

import re
from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from d0recoil.cli.console import (
    SeedOption,
    progress_bars,
    say,
)
from d0recoil.errors import InputError

EventsOption = Annotated[
    Path, typer.Option("--out", metavar="FILE", help="The file to write: .root, .parquet or .csv.")
]
ConfigOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE.toml", help="Take [generator] and [detector] from these settings."),
]


class Boson(StrEnum):
    W = "w"
    Z = "z"


class Level(StrEnum):
    GENERATOR = "generator"
    FAST = "fast"
    FULL = "full"


def init(
    files: Annotated[list[str], typer.Argument(metavar="EVENTS...", help="Event files.")],
    out: Annotated[Path, typer.Option(metavar="FILE.toml", help="The settings to write.")] = Path(
        "analysis.toml"
    ),
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Look at event files, and write a commented analysis.toml for them."""
    from d0recoil.io import describe_files
    from d0recoil.storage import atomic_path

    if out.exists() and not force:
        raise InputError(f"{out}: the file exists. Give another with --out, or add --force.")
    text = describe_files(files, relative_to=out.parent)
    with atomic_path(out) as aside:
        Path(aside).write_text(text, "utf-8")
    say(f"Wrote {out}. Check the lines marked GUESS, then: d0recoil run {out} --out results")


def overlay(
    library: Annotated[Path, typer.Argument(metavar="FILE.zip", help="A recoil library.")],
    events: Annotated[list[str], typer.Argument(help="Generator-level W or Z events.")],
    out: EventsOption,
    config: ConfigOption = None,
    tree: Annotated[str | None, typer.Option(help="The tree, where a file has several.")] = None,
    unit: Annotated[str | None, typer.Option(help="GeV or MeV, of input and output.")] = None,
    key: Annotated[
        str | None, typer.Option(help="A column of event numbers that fix each event's recoil.")
    ] = None,
    prefix: Annotated[str, typer.Option(help="Put this before each new column's name.")] = "",
    seed: SeedOption = 0,
) -> None:
    """Add recoil, MET and MT columns to generator-level events.

    The leptons are smeared only with --config, which also says how to read the files.
    """
    from d0recoil.analysis.overlay import exact_detector, overlay_chunks
    from d0recoil.analysis.samples import SimulationSettings
    from d0recoil.io import Sample, write_events
    from d0recoil.recoil import RecoilLibrary

    settings = SimulationSettings.from_toml(config) if config else None
    sample = (settings and settings.generator.sample) or Sample(files=tuple(events))
    given = {name: value for name, value in (("tree", tree), ("unit", unit)) if value}
    sample = sample.replace(files=events, **given)
    recoil = RecoilLibrary.load(library)
    detector = settings.lepton_model if settings else exact_detector(recoil)
    borrowed = 0

    def counted(progress: Any) -> Iterator[dict[str, Any]]:
        nonlocal borrowed
        chunks = overlay_chunks(sample, recoil, detector, key=key, prefix=prefix, seed=seed)
        for number, columns in enumerate(chunks):
            progress("Overlaying", number, None)
            borrowed += int(columns[f"{prefix}recoil_borrowed"].sum())
            yield columns
        progress("Overlaying", 1, 1)

    try:
        with progress_bars() as progress:
            rows = write_events(out, counted(progress))
    except InputError as error:  # the readers speak of settings, which are options here
        raise InputError(re.sub(r'Set unit = "(\w+)"', r"Give --unit \1", str(error))) from None
    say(f"Wrote {rows:,} events to {out}. {borrowed:,} borrowed their recoil from other pT bins.")


def simulate(
    out: EventsOption,
    boson: Annotated[Boson, typer.Option(case_sensitive=False, help="Which events.")] = Boson.W,
    events: Annotated[int, typer.Option(min=1, help="How many to generate.")] = 100_000,
    level: Annotated[
        Level, typer.Option(help="No detector, the fast simulation, or the particle-level one.")
    ] = Level.FAST,
    config: ConfigOption = None,
    collider: Annotated[str | None, typer.Option(help="tevatron, lhc8 or lhc13.")] = None,
    mass: Annotated[float | None, typer.Option(help="Of the W, in GeV.")] = None,
    width: Annotated[float | None, typer.Option(help="Of the W, in GeV.")] = None,
    library: Annotated[
        Path | None,
        typer.Option(metavar="FILE.zip", help="Its recoils, instead of the parameterized model."),
    ] = None,
    pythia: Annotated[bool, typer.Option("--pythia", help="Generate with Pythia 8.")] = False,
    pool: Annotated[
        int, typer.Option(min=1, help="With --level full: at most this many Pythia events, reused.")
    ] = 20_000,
    seed: SeedOption = 1,
) -> None:
    """Write simulated W or Z events, with no selection.

    The full simulation has its own calorimeter in place of [detector], and keeps only events
    whose electrons are central and identified.
    """
    from d0recoil.analysis.samples import SimulationSettings, full_chunks, simulate_chunks
    from d0recoil.io import write_events
    from d0recoil.recoil import RecoilLibrary

    settings = SimulationSettings.from_toml(config) if config else SimulationSettings()
    given = {"collider": collider, "mass": mass, "width": width}
    generator = settings.generator.built_in.replace(
        **{k: v for k, v in given.items() if v is not None}
    )
    if library and level != Level.FAST:
        raise InputError("Only the fast simulation draws from a library. Leave out --library.")
    kind: Any = boson.name
    with progress_bars() as progress:
        common: Any = {"seed": seed, "progress": progress}
        if level == Level.FULL:
            chunks = full_chunks(kind, events, generator, pool_events=min(pool, events), **common)
        else:
            recoil = RecoilLibrary.load(library) if library else None
            chunks = simulate_chunks(
                kind, events, generator, settings.lepton_model, recoil,
                level=level.value, pythia=pythia, **common,
            )  # fmt: skip
        rows = write_events(out, chunks)
    cause = "acceptance and the identification" if level == Level.FULL else "efficiencies"
    lost = f" The {cause} removed the other {events - rows:,}." * (rows < events)
    say(f"Wrote {rows:,} events to {out}.{lost}")
