"""Running a pass over a sample's files on the workers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import groupby
from typing import Any, NamedTuple

from d0recoil.analysis.workers import Held, Workers
from d0recoil.errors import holding_warnings, warn
from d0recoil.io import Sample
from d0recoil.io.reading import CHUNK_SIZE
from d0recoil.io.survey import Piece, Place, read_pieces, report, survey
from d0recoil.parsing.plan import Request
from d0recoil.parsing.tally import Chunk, Tally, added

# From a chunk, and a number that no other chunk has, to a result that merges by +.
Pass = Callable[[Chunk, int], Any]
KEPT_BYTES = 400_000_000


class _Job(NamedTuple):
    piece: Piece
    number: int
    keep: bool


class _Output(NamedTuple):
    total: Any
    chunks: list[Chunk]
    size: float  # in bytes; infinite if the chunks were not kept


def _number(piece: int, chunk: int) -> int:
    return piece + (chunk << 32)


def _read(passes: Sequence[Pass], jobs: dict[int, _Job]) -> dict[int, _Output]:
    """Of each sample that has a piece in this place."""
    outputs = {k: _Output(None, [], 0 if job.keep else float("inf")) for k, job in jobs.items()}
    for position, chunks in enumerate(read_pieces([job.piece for job in jobs.values()])):
        for (k, job), chunk in zip(jobs.items(), chunks, strict=True):
            total, kept, size = outputs[k]
            total = added(total, passes[k](chunk, _number(job.number, position)))
            size += chunk.events.nbytes
            outputs[k] = _Output(total, [*kept, chunk] if size <= KEPT_BYTES else [], size)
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
    """

    sample: Sample
    request: Request
    workers: Workers
    size: int = CHUNK_SIZE
    keep: bool = False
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
        return self.total(self.parts(label, function))

    def total(self, parts: Any) -> Held[Any]:
        total: Held[Any] | None = reduce(self.workers.add, parts, None)
        if total is None:
            self.report(Tally())
        assert total is not None
        return total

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
    job, tasks = partial(_read, [each for _, each in passes]), [(x,) for x in places.values()]
    for (jobs,), held in zip(tasks, workers.hold(label, job, tasks), strict=True):
        for k in jobs:
            if samples[k].keep:
                count, size = workers.submit(_extent, held, k).result()
                sizes[k] += size
                samples[k].keep = sizes[k] <= KEPT_BYTES
                chunks = workers.submit(_part, held, k, "chunks")
                kept[k] = [*kept[k], (chunks, count)] if samples[k].keep else []
            yield k, workers.submit(_part, held, k, "total")
    for sample, each in zip(samples, kept, strict=True):
        sample._kept = each
