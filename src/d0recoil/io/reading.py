"""Z, W and generator events from files, in chunks."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import repeat
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from d0recoil._typing import Booleans
from d0recoil.errors import warn
from d0recoil.events.cutflow import Selected
from d0recoil.events.flatten import flat_columns
from d0recoil.events.records import Boson
from d0recoil.events.selection import Selection
from d0recoil.io.files import explained, file_format
from d0recoil.io.sample import Sample
from d0recoil.io.survey import STREAMS, WIDE_CHUNK, Piece, read_pieces, report, survey
from d0recoil.io.tables import close_tables, open_table
from d0recoil.parsing.decays import TELLING_EVENTS, commoner_boson
from d0recoil.parsing.families import match_columns
from d0recoil.parsing.genpart import genpart_events
from d0recoil.parsing.layout import generated_boson
from d0recoil.parsing.naming import Names
from d0recoil.parsing.plan import Lepton, Plan, Request
from d0recoil.parsing.tally import Chunk, Tally, rows_read
from d0recoil.parsing.values import UnitCheck

CHUNK_SIZE = 200_000
_MANY_COLUMNS = 50


class GeneratorChunk(NamedTuple):
    """One chunk from `read_generator_with_columns`.

    Attributes
    ----------
    columns
        Every column of the input by name, for all rows of the chunk.
    events
        The generator records of the usable rows, in GeV.
    usable
        For each row, whether it has a record.
    boson
        "W" or "Z": the boson that the events were read as.
    """

    columns: dict[str, Any]
    events: ak.Array
    usable: Booleans
    boson: Boson | None


def _read(sample: Sample, request: Request, size: int) -> Iterator[Selected]:
    tally, repeats = Tally(), None
    if len(sample.paths()) > 1:  # one file may be a copy of another
        from d0recoil.checks.repeats import Repeats  # the checks are slow to import

        repeats = Repeats()
    try:
        for piece in survey(sample, request, size):
            for (chunk,) in read_pieces([piece]):
                tally += Tally.of(chunk)
                repeats = repeats and repeats + repeats.of(chunk.events)
                yield Selected(chunk.events, chunk.cutflow)
    finally:
        close_tables()
    report(sample, tally, may_be_cut=True)
    if repeats and not (finding := repeats.finding()).passed:
        warn(finding.message)


def read_z(
    sample: Sample,
    selection: Selection | None = None,
    *,
    radius: float | None = None,
    chunk_size: int = CHUNK_SIZE,
) -> Iterator[Selected]:
    """Read Z records in chunks. Flat columns give every event, before any selection.

    From a jagged collection, an event needs exactly two leptons of opposite charge that pass the
    pT and η cuts of ``selection``, so give the one that you will select with.

    Parameters
    ----------
    sample
        The files, and how to read them.
    selection, radius
        Only for a jagged collection: the cuts that a lepton must pass to be counted, and the
        calorimeter's radius in cm for detector η. With no selection the default one applies, and
        a warning counts the leptons that its η cut left out.
    chunk_size
        The most rows of a file that go into one chunk.

    Yields
    ------
    Selected
        Records in GeV, and the cut flow of reading them. The cut flows merge by ``+``. Warnings
        and errors about the sample as a whole come after the last chunk.

    Examples
    --------
    This continues the example of `~d0recoil.events.z_events`.

    >>> from d0recoil.io import Sample, write_events
    >>> write_events("z.parquet", columns)
    2
    >>> for events, cutflow in read_z(Sample(files=["z.parquet"])):
    ...     print([round(pt) for pt in events.l1.pt.tolist()], cutflow.passed)
    [48, 55] 2
    """
    return _read(sample, Request("Z", selection, radius), chunk_size)


def read_w(
    sample: Sample,
    selection: Selection | None = None,
    *,
    radius: float | None = None,
    chunk_size: int = CHUNK_SIZE,
) -> Iterator[Selected]:
    """Read W records in chunks, as `read_z` does. A jagged collection must have one lepton.

    Parameters
    ----------
    sample
        The files, and how to read them.
    selection, radius
        Only for a jagged collection: the cuts that a lepton must pass to be counted, and the
        calorimeter's radius in cm for detector η.
    chunk_size
        The most events of a file that go into one chunk.

    Yields
    ------
    Selected
        Records in GeV, and the cut flow of reading them. The cut flows merge by ``+``.

    Examples
    --------
    This continues the example of `~d0recoil.events.w_events`.

    >>> from d0recoil.io import Sample, write_events
    >>> write_events("w.root", columns)
    2
    >>> sample = Sample(files=["w.root"], cut="l_pt > 30")
    >>> sum(len(events) for events, _ in read_w(sample))
    1
    """
    return _read(sample, Request("W", selection, radius), chunk_size)


def read_generator(
    sample: Sample,
    *,
    boson: Boson = "W",
    lepton: Lepton | None = None,
    chunk_size: int = CHUNK_SIZE,
) -> Iterator[Selected]:
    """Read generator records in chunks, from flat files, LHE, HepMC 2 or 3, or NanoAOD's GenPart.

    Parameters
    ----------
    sample
        The files, and how to read them.
    boson
        "W" or "Z". Where the files list particles, events without exactly one decay of this boson
        to electrons or muons are skipped and counted.
    lepton
        Keep only the decays to "electron" or to "muon". Flat files do not say which they hold.
    chunk_size
        The most events of a file that go into one chunk.

    Yields
    ------
    Selected
        Generator records in GeV, and the cut flow of reading them.

    Examples
    --------
    >>> from d0recoil.io import Sample, flat_columns, write_events
    >>> from d0recoil.simulation import Generator
    >>> write_events("generated.root", flat_columns(Generator().w(100, rng=1)))
    100
    >>> chunks = read_generator(Sample(files=["generated.root"]), chunk_size=50)
    >>> [len(events) for events, _ in chunks]
    [50, 50]
    """
    return _read(sample, Request(boson, generator=True, lepton=lepton), chunk_size)


def read_generator_with_columns(
    sample: Sample,
    *,
    boson: Boson | None = None,
    lepton: Lepton | None = None,
    chunk_size: int = CHUNK_SIZE,
) -> Iterator[GeneratorChunk]:
    """Like `read_generator`, but with every row and column of the input beside the records.

    LHE and HepMC files have no columns of their own. They give our flat columns for the events that
    are not skipped, and ``event``, the position in the input counted from 0.

    Parameters
    ----------
    sample
        The files, and how to read them.
    boson
        "W" or "Z". By default the names of the columns or the first events decide.
    lepton
        Keep only the decays to "electron" or to "muon".
    chunk_size
        The most events of a file that go into one chunk.

    Yields
    ------
    GeneratorChunk
        The columns of a chunk, and the records in GeV of its usable rows.
    """
    tally = Tally()
    try:
        boson = boson or _likely_boson(sample)
        for piece in survey(sample, Request(boson, generator=True, lepton=lepton), chunk_size):
            for own, chunk in _with_columns(piece):
                first, passed = rows_read(tally), chunk.passed
                tally += Tally.of(chunk)
                if own is None:
                    columns = flat_columns(chunk.events, boson=boson)
                    columns = {"event": first + np.flatnonzero(passed), **columns}
                    yield GeneratorChunk(columns, chunk.events, passed[passed], boson)
                else:
                    yield GeneratorChunk(own, chunk.events, passed, boson)
    finally:
        close_tables()
    if rows_read(tally):
        report(sample, tally, may_be_cut=True)


def _with_columns(piece: Piece) -> Iterator[tuple[dict[str, Any] | None, Chunk]]:
    (path, kind, tree, span, size), plan = piece.place, piece.plan
    if plan is None:
        yield from ((None, chunk) for (chunk,) in read_pieces([piece]))
        return
    table: Any
    with explained(path), open_table(path, kind, tree) as table:
        check, numbers = UnitCheck(plan.units), repeat(None)
        whole = table.chunks(table.names, size, span)
        if kind == "CSV":  # read twice over, so that a bad number is reported with its line
            whole, numbers = table.whole_rows(size), table.chunks(plan.needed(), size)
        for columns, some in zip(whole, numbers, strict=False):
            yield columns, plan.convert(some or columns, check)
        check.conclude()


def read_whole_rows(sample: Sample, size: int = CHUNK_SIZE) -> Iterator[tuple[str, dict[str, Any]]]:
    """Every row and column of ROOT, Parquet or CSV files, in chunks, each with its file's path."""
    try:
        for path in sample.paths():
            table: Any
            with explained(path), open_table(path, kind := file_format(path), sample.tree) as table:
                if table is None:
                    warn(f"{path}: the file is empty, and adds no events.")
                    continue
                rows = min(size, WIDE_CHUNK) if len(table.names) > _MANY_COLUMNS else size
                whole = table.whole_rows(rows) if kind == "CSV" else table.chunks(table.names, rows)
                yield from ((path, columns) for columns in whole)
    finally:
        close_tables()


def _likely_boson(sample: Sample) -> Boson:
    """From the names of the columns or the first events of the first file that has any."""
    for path in sample.paths():
        with explained(path):
            if (kind := file_format(path)) in STREAMS:
                if first := next(STREAMS[kind](path, TELLING_EVENTS), None):
                    return commoner_boson(first) or "W"
                continue
            with open_table(path, kind, sample.tree) as table:
                if table is None:
                    continue
                names = Names(table.names)
                boson = generated_boson(match_columns(sample, names))
                plan = Plan.of(sample, Request(boson, generator=True), names)
                if plan.layout.leptons:
                    return boson
                rows = next(table.chunks(plan.needed(), TELLING_EVENTS))
                columns = {name: formula(rows) for name, formula in plan.columns.items()}
                return commoner_boson(genpart_events(columns, plan.units)) or "W"
    return "W"
