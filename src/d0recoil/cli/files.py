"""The commands that look at, add to or make event files."""

from __future__ import annotations

from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from d0recoil.cli.console import (
    ColumnOption,
    EventsOption,
    PrefixOption,
    SeedOption,
    TreeOption,
    UnitOption,
    assignments,
    progress_bars,
    say,
    settings_as_options,
)
from d0recoil.errors import InputError

if TYPE_CHECKING:
    from d0recoil.recoil import RecoilLibrary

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
    tree: TreeOption = None,
    unit: UnitOption = None,
    key: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN",
            help="Event numbers that fix each recoil. Several as run,luminosityBlock,event.",
        ),
    ] = None,
    prefix: PrefixOption = "",
    seed: SeedOption = 0,
    column: ColumnOption = None,
) -> None:
    """Add recoil, MET and MT columns to generator-level events.

    The leptons are smeared only with --config, which also says how to read the files.
    A library's conditions are read from the events, and averaged over where those lack them.
    """
    from d0recoil.analysis.overlay import exact_detector, overlay_chunks
    from d0recoil.analysis.recorded import Recorded
    from d0recoil.analysis.samples import SimulationSettings
    from d0recoil.io import Sample, write_events
    from d0recoil.recoil import RecoilLibrary

    settings = SimulationSettings.from_toml(config) if config else None
    sample = (settings and settings.generator.sample) or Sample(files=tuple(events))
    given = {name: value for name, value in (("tree", tree), ("unit", unit)) if value}
    sample = sample.replace(files=events, **given)
    recoil = RecoilLibrary.load(library)
    detector = settings.lepton_model if settings else exact_detector(recoil)
    made_with = [recoil.provenance.get("settings", {})]
    recorded = Recorded.of(made_with, ["z"], assignments("--column", column))
    keys, borrowed = [name.strip() for each in key or () for name in each.split(",")], 0

    def counted(progress: Any) -> Iterator[dict[str, Any]]:
        nonlocal borrowed
        chunks = overlay_chunks(
            sample, recoil, detector, recorded, key=keys, prefix=prefix, seed=seed
        )
        for number, columns in enumerate(chunks):
            progress("Overlaying", number, None)
            borrowed += int(columns[f"{prefix}recoil_borrowed"].sum())
            yield columns
        progress("Overlaying", 1, 1)

    with settings_as_options(), progress_bars() as progress:
        rows = write_events(out, counted(progress))
    say(f"Wrote {rows:,} events to {out}. {borrowed:,} borrowed their recoil from other pT bins.")


def _fixed_conditions(library: RecoilLibrary | None, given: dict[str, str]) -> dict[str, float]:
    import numpy as np

    if library is None:
        if given:
            raise InputError("--condition is for the conditions of a library. Give --library.")
        return {}
    try:
        fixed = {name: float(text) for name, text in given.items()}
    except ValueError as error:
        raise InputError(f"--condition takes a number for each name: {error}.") from None
    if not np.isfinite(list(fixed.values())).all():
        raise InputError("--condition takes a finite number for each name.")
    values = library.conditions.read(fixed, 1, partial=True)
    if fixed:
        library.warn_of(values)
    if free := [name for name in library.conditions.names if name not in fixed]:
        say(f"The recoil is averaged over {', '.join(free)}, as the Z events have them.")
    return fixed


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
    condition: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE", help="Fix a condition of --library, as npv=20. Repeatable."
        ),
    ] = None,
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
    recoil = RecoilLibrary.load(library) if library else None
    fixed = _fixed_conditions(recoil, assignments("--condition", condition))
    kind: Any = boson.name
    with progress_bars() as progress:
        common: Any = {"seed": seed, "progress": progress}
        if level == Level.FULL:
            chunks = full_chunks(kind, events, generator, pool_events=min(pool, events), **common)
        else:
            chunks = simulate_chunks(
                kind, events, generator, settings.lepton_model, recoil,
                level=level.value, pythia=pythia, conditions=fixed, **common,
            )  # fmt: skip
        rows = write_events(out, chunks)
    cause = "acceptance and the identification" if level == Level.FULL else "efficiencies"
    lost = f" The {cause} removed the other {events - rows:,}." * (rows < events)
    say(f"Wrote {rows:,} events to {out}.{lost}")
