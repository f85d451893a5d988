"""Generator events from flat files, LHE, HepMC and NanoAOD, in chunks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from itertools import chain, islice, repeat
from typing import Any, Literal, NamedTuple

import awkward as ak
import numpy as np

from d0recoil._typing import Booleans
from d0recoil.errors import InputError, warn
from d0recoil.events.cutflow import Selected
from d0recoil.events.flatten import flat_columns
from d0recoil.events.records import GENERATED, Boson
from d0recoil.io.files import Format, explained
from d0recoil.io.particles import hepmc_events, lhe_events
from d0recoil.io.reading import CHUNK_SIZE, Totals, check_chunk_size, event_cuts, layout_finder
from d0recoil.io.sample import Sample
from d0recoil.io.survey import formats, survey
from d0recoil.kinematics import components, magnitude
from d0recoil.parsing.convert import USABLE, Converted, convert
from d0recoil.parsing.decays import (
    FLAVOURS,
    TELLING_EVENTS,
    Particles,
    commoner_boson,
    decay_columns,
)
from d0recoil.parsing.genpart import GENPART, genpart_events
from d0recoil.parsing.layout import Layout, find_layout, generated_boson
from d0recoil.parsing.naming import Names
from d0recoil.parsing.values import UnitCheck, Units

Lepton = Literal["electron", "muon"]
_STREAMS = {"LHE": lhe_events, "HepMC": hepmc_events}
_NO_PT = 0.01  # GeV; rounding leaves a rebuilt boson a little
_WIDE_CHUNK = 20_000  # rows, where each may have a thousand columns or particles


class GeneratorChunk(NamedTuple):
    """Rows of the input with all their ``columns``, and the ``events`` of the ``usable`` ones."""

    columns: dict[str, Any]
    events: ak.Array
    usable: Booleans
    boson: Boson | None


class _Reader:
    def __init__(
        self, sample: Sample, boson: Boson | None, lepton: Lepton | None, size: int, keep: bool
    ) -> None:
        check_chunk_size(size)
        if boson not in (None, *GENERATED):
            raise InputError(f"The boson must be 'W' or 'Z', not {boson!r}.")
        if lepton not in FLAVOURS:
            raise InputError(f"The lepton must be 'electron' or 'muon', not {lepton!r}.")
        if sample.leptons is not None:
            raise InputError("A generator sample takes no setting leptons. Remove it.")
        self.sample, self.boson, self.size, self.keep = sample, boson, size, keep
        self.flavours = FLAVOURS[lepton]
        self.units = Units(sample.unit, sample.angles)
        self.totals = Totals(sample)

    def chunks(self) -> Iterator[tuple[dict[str, Any], Converted]]:
        files = formats(self.sample)
        streamed = any(kind in _STREAMS for kind in files.values())
        at_rest = 0
        for columns, result in self._streams(files) if streamed else self._tables(files):
            if self.totals.cutflow.steps.keys() not in (set(), result.cutflow.steps.keys()):
                raise InputError(f"{self.totals.label}: flat files and NanoAOD cannot be mixed.")
            self.totals.add(result)
            at_rest += int(
                np.count_nonzero(magnitude(*components(result.events["boson"])) < _NO_PT)
            )
            yield columns, result
        self._report(at_rest)

    def _report(self, at_rest: int) -> None:
        totals, flow = self.totals, self.totals.cutflow
        lost = {step: flow.lost(step) for step in flow.steps if step not in ("cut", USABLE)}
        if skipped := sum(lost.values()):
            steps = ", ".join(f"{count:,} at {step!r}" for step, count in lost.items() if count)
            message = (
                f"{totals.label}: {skipped:,} of {totals.rows:,} events were skipped: {steps}."
            )
            if flow.passed == 0:
                raise InputError(
                    f"{message} None is left. Is this a sample of {self.boson} bosons?"
                )
            warn(message)
        totals.report(may_be_empty=self.keep)
        if at_rest > max(1, 0.01 * flow.passed):
            warn(
                f"{totals.label}: {at_rest:,} of {flow.passed:,} bosons have no pT, as in a "
                "fixed-order calculation before the parton shower. The recoil is drawn for the "
                "boson's pT, so it would be far too soft, and the lepton's pT spectrum too sharp. "
                "Shower these events first, or use a resummed generator."
            )

    def _decays(self, events: Iterator[Particles], cuts: Mapping[str, Booleans]) -> Converted:
        boson = self.boson or "W"
        columns, found = decay_columns(events, boson, self.flavours)
        layout = find_layout(boson, columns, generator=True)
        return convert(layout, columns, Units(), {**cuts, **found})

    def _streams(self, files: Mapping[str, Format]) -> Iterator[tuple[dict[str, Any], Converted]]:
        plain = Sample(files=self.sample.files)
        for setting in ("tree", "unit", "angles", "columns", "cut"):
            if getattr(self.sample, setting) != getattr(plain, setting):
                raise InputError(
                    f"{self.totals.label}: LHE and HepMC take no setting {setting}. Remove it."
                )
        for path, kind in files.items():
            if kind not in (*_STREAMS, "empty"):
                raise InputError(
                    f"{path}: a {kind} file cannot be in one sample with LHE or HepMC."
                )
        for path, kind in files.items():
            if kind == "empty":
                warn(f"{path}: the file is empty, and adds no events.")
                continue
            with explained(path):
                events = _STREAMS[kind](path)
                if self.boson is None:
                    first = list(islice(events, TELLING_EVENTS))
                    self.boson = commoner_boson(first) or ("W" if first else None)
                    events = chain(first, events)
                for head in events:
                    result = self._decays(chain([head], islice(events, self.size - 1)), {})
                    columns: dict[str, Any] = {}
                    if self.keep:
                        columns["event"] = self.totals.rows + np.flatnonzero(result.passed)
                        columns |= flat_columns(result.events, boson=self.boson or "W")
                        result = result._replace(passed=np.ones(len(result.events), dtype=bool))
                    yield columns, result

    def _layout(self, matched: Mapping[str, str], names: Names) -> Layout:
        flat = any(name.startswith(("l_", "l1_")) for name in matched)
        if flat or not all(name in names.all for name in GENPART):
            self.boson = self.boson or generated_boson(matched)
            return layout_finder(self.sample, self.boson, generator=True)(matched, names)
        flags = [name for name in ("GenPart_statusFlags",) if name in names.all]
        return Layout((), True, (*GENPART, *flags), ("weight",) if "weight" in matched else ())

    def _tables(self, files: Mapping[str, Format]) -> Iterator[tuple[dict[str, Any], Converted]]:
        check = UnitCheck(self.units)
        with ExitStack() as stack:
            for source in survey(self.sample, files, self._layout, stack):
                nano = not source.layout.leptons
                if nano:
                    source.matched |= {name: name for name in source.layout.required}
                size = min(self.size, _WIDE_CHUNK) if nano else self.size
                with explained(source.path), source.open() as table:
                    if nano and self.boson is None:
                        first = source.ours(next(table.chunks(source.needed(), TELLING_EVENTS)))
                        self.boson = commoner_boson(list(genpart_events(first, self.units))) or "W"
                    # CSV is read twice over, so that a bad number is reported with its line.
                    whole = table.whole_rows(size) if self.keep else repeat({})
                    twice = not self.keep or source.format == "CSV"
                    needed = table.chunks(source.needed(), size) if twice else repeat(None)
                    for everything, some in zip(whole, needed, strict=False):
                        chunk = some or everything
                        columns, cuts = source.ours(chunk), event_cuts(source, chunk)
                        if nano:
                            result = self._decays(genpart_events(columns, self.units), cuts)
                        else:
                            check.add(columns)
                            result = convert(source.layout, columns, self.units, cuts)
                        yield everything, result
                    check.conclude()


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
    """
    for _, result in _Reader(sample, boson, lepton, chunk_size, keep=False).chunks():
        yield Selected(result.events, result.cutflow)


def read_generator_with_columns(
    sample: Sample,
    *,
    boson: Boson | None = None,
    lepton: Lepton | None = None,
    chunk_size: int = CHUNK_SIZE,
) -> Iterator[GeneratorChunk]:
    """Like `read_generator`, but with every row and column of the input beside the records.

    LHE and HepMC files have no columns of their own. They give our flat columns for the events
    that are not skipped, and ``event``, the position in the input counted from 0. Without
    ``boson``, the names of the columns or the first events decide between W and Z.
    """
    reader = _Reader(sample, boson, lepton, chunk_size, keep=True)
    for columns, result in reader.chunks():
        yield GeneratorChunk(columns, result.events, result.passed, reader.boson)
