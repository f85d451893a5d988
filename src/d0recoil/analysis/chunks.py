"""Running a pass over a sample's files on the workers."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import groupby
from typing import Any, NamedTuple, cast

import awkward as ak

from d0recoil.analysis.workers import Held, Workers
from d0recoil.errors import holding_warnings, warn
from d0recoil.io import Sample
from d0recoil.io.reading import CHUNK_SIZE
from d0recoil.io.survey import Piece, Place, read_pieces, report, survey
from d0recoil.parsing.plan import Request
from d0recoil.parsing.tally import Chunk, Tally, added, origin

# From a chunk, and a number that no other chunk has, to a result that merges by +.
Pass = Callable[[Chunk, int], Any]
Step = Callable[[ak.Array], ak.Array]
Fills = dict[str, Callable[[ak.Array], Any]]
KEPT_BYTES = 400_000_000


@dataclass(frozen=True)
class After:
    """A pass on events that have been through ``steps``, of which None does nothing."""

    steps: tuple[Step | None, ...]
    function: Pass

    def __call__(self, chunk: Chunk, number: int) -> Any:
        events = chunk.events
        for step in filter(None, self.steps):
            events = step(events)
        return self.function(chunk._replace(events=events).from_file(*origin(chunk.events)), number)


@dataclass(frozen=True, eq=False, kw_only=True)
class Collected(Tally):
    """What reading counted, and anything that adds up."""

    output: Any


def _collected(fill: Callable[[ak.Array], Any], chunk: Chunk, _: int) -> Collected:
    return Collected.of(chunk, output=fill(chunk.events))


class _Job(NamedTuple):
    piece: Piece
    number: int
    keep: bool


class _Output(NamedTuple):
    total: Any
    beside: dict[str, Any]
    chunks: list[Chunk]
    size: float  # in bytes; infinite if the chunks were not kept


def _number(piece: int, chunk: int) -> int:
    return piece + (chunk << 32)


def _read(passes: Sequence[tuple[Pass, Fills]], jobs: dict[int, _Job]) -> dict[int, _Output]:
    """Of each sample that has a piece in this place."""
    outputs = {k: _Output(None, {}, [], 0 if job.keep else math.inf) for k, job in jobs.items()}
    for position, chunks in enumerate(read_pieces([job.piece for job in jobs.values()])):
        for (k, job), read in zip(jobs.items(), chunks, strict=True):
            plan = job.piece.plan
            chunk = read.from_file(job.piece.place.path, plan.met_columns if plan else ())
            (total, beside, kept, size), (function, fills) = outputs[k], passes[k]
            total = added(total, function(chunk, _number(job.number, position)))
            beside = added(beside, {name: fill(chunk.events) for name, fill in fills.items()})
            size += chunk.events.nbytes
            outputs[k] = _Output(total, beside, [*kept, chunk] if size <= KEPT_BYTES else [], size)
    return outputs


def _part(outputs: dict[int, _Output], sample: int, name: str) -> Any:
    return getattr(outputs[sample], name)


def _extent(outputs: dict[int, _Output], sample: int) -> tuple[int, float]:
    return len(outputs[sample].chunks), outputs[sample].size


def _again(function: Pass, chunks: list[Chunk], piece: int, position: int) -> Any:
    return function(chunks[position], _number(piece, position))


@dataclass
class Chunks:
    """A sample whose events never leave the workers.

    With ``keep``, they stay in the workers' memory if they fit, and further passes read no file.
    What is put in ``beside`` is filled while the next pass reads the files.
    """

    sample: Sample
    request: Request
    workers: Workers
    size: int = CHUNK_SIZE
    keep: bool = False
    beside: Fills = field(default_factory=dict)
    _found: dict[str, Held[dict[str, Any]]] = field(default_factory=dict)
    _pieces: list[Piece] | None = None
    _warnings: list[str] = field(default_factory=list)
    _kept: list[tuple[Held[list[Chunk]], int]] = field(default_factory=list)

    def pieces(self, label: str) -> list[Piece]:
        if self._pieces is None:
            with holding_warnings() as self._warnings:
                run = partial(self.workers.map, label)
                self._pieces = survey(self.sample, self.request, self.size, run)
        return self._pieces

    def parts(self, label: str, function: Pass) -> Iterator[Held[Any]]:
        """The pass's result for each piece, in order. It is the same from memory as from files."""
        if not self._kept:
            return (held for _, held in read_together(label, [(self, function)]))
        tasks = [(held, i, k) for i, (held, count) in enumerate(self._kept) for k in range(count)]
        results = zip(
            tasks, self.workers.hold(label, partial(_again, function), tasks), strict=True
        )
        groups = groupby(results, lambda pair: pair[0][1])
        return (reduce(self.workers.add, (held for _, held in each)) for _, each in groups)

    def sum(self, label: str, function: Pass) -> Held[Any]:
        """The pass's result for the whole sample."""
        total: Held[Any] | None = reduce(self.workers.add, self.parts(label, function), None)
        if total is None:
            self.report(None)
        return cast("Held[Any]", total)

    def collect(
        self, label: str, fill: Callable[[ak.Array], Any], *steps: Step | None
    ) -> Held[Any]:
        """The sum of ``fill(events)`` after ``steps``, with the sample's losses reported."""
        total = self.sum(label, After(steps, partial(_collected, fill)))
        self.report(self.workers.submit(partial(replace, output=None), total).result())
        return self.workers.submit(operator.attrgetter("output"), total)

    def found_beside(self, name: str, label: str) -> Any:
        """The sum of that fill, for which the sample is read only if no pass has done so."""
        if name in self._found:
            return self._found[name].result()[name]
        return self.collect(label, self.beside.pop(name)).result()

    def report(self, tally: Tally | None) -> None:
        """Warn of what the whole sample lost, and refuse one of which nothing is left."""
        warn(*self._warnings)
        report(self.sample, tally or Tally())


def read_together(
    label: str, passes: Sequence[tuple[Chunks, Pass]]
) -> Iterator[tuple[int, Held[Any]]]:
    """(Which sample, its result) for each piece. Samples in the same files share the reading."""
    samples, places = [each for each, _ in passes], dict[Place, dict[int, _Job]]()
    for k, sample in enumerate(samples):
        for number, piece in enumerate(sample.pieces(label)):
            places.setdefault(piece.place, {})[k] = _Job(piece, number, sample.keep)
    order = [[job[k].number for job in places.values() if k in job] for k in range(len(samples))]
    if any(each != sorted(each) for each in order):  # each sum must run in its own sample's order
        for k, one in enumerate(passes):
            yield from ((k, held) for _, held in read_together(label, [one]))
        return
    workers, kept, sizes = samples[0].workers, [list[Any]() for _ in samples], [0.0] * len(samples)
    job, tasks = (
        partial(_read, [(function, dict(each.beside)) for each, function in passes]),
        [(x,) for x in places.values()],
    )
    found = dict[int, Held[Any]]()
    for (jobs,), held in zip(tasks, workers.hold(label, job, tasks), strict=True):
        for k in jobs:
            if samples[k].keep:
                count, size = workers.submit(_extent, held, k).result()
                sizes[k] += size
                samples[k].keep = sizes[k] <= KEPT_BYTES
                chunks = workers.submit(_part, held, k, "chunks")
                kept[k] = [*kept[k], (chunks, count)] if samples[k].keep else []
            if samples[k].beside:
                found[k] = workers.add(found.get(k), workers.submit(_part, held, k, "beside"))
            yield k, workers.submit(_part, held, k, "total")
    for k, sample in enumerate(samples):
        sample._kept = kept[k]
        if k in found:
            sample._found |= dict.fromkeys(sample.beside, found[k])
            sample.beside = {}
