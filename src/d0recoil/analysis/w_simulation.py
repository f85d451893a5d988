"""Simulated W events for an analysis, built in or from files, in tasks of a fixed size."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import awkward as ak
import numpy as np

from d0recoil.analysis.seeds import stream
from d0recoil.analysis.settings import GeneratorSettings
from d0recoil.analysis.workers import Workers
from d0recoil.errors import InputError, warn
from d0recoil.fitting import Templates
from d0recoil.io import read_generator
from d0recoil.simulation import Generator

Output = TypeVar("Output")

CHUNK, TASK = 50_000, 1_000_000
MAX_USES = 200
_PILOT = 100_000
_KEPT_IN_MEMORY = 2_000_000


class _Task(NamedTuple):
    number: int
    events: ak.Array | int  # those read from a file, or how many to generate
    uses: int


def generate_in_chunks(
    make: Callable[..., ak.Array], size: int, rng: np.random.Generator
) -> Iterator[ak.Array]:
    for done in range(0, size, CHUNK):
        yield make(min(CHUNK, size - done), rng=rng)


def _run(
    function: Callable[..., Output], generator: Generator, seed: int, step: str, task: _Task
) -> Output:
    rng = stream(seed, step, task.number)
    chunks: Iterable[ak.Array] = [task.events]
    if isinstance(task.events, int):
        chunks = generate_in_chunks(generator.w, task.events, rng)
    return function(chunks, uses=task.uses, rng=rng)


@dataclass
class WSimulation:
    """Runs ``function(chunks, uses=, rng=)`` over generator events, and adds up the results."""

    settings: GeneratorSettings
    seed: int
    workers: Workers
    in_files: int | None = None
    _kept: list[ak.Array] | None = None

    def acceptance(self, fill: Callable[..., Templates]) -> float:
        """The share of simulated events that become candidates, from a first pass."""
        counts = self.run("Trial of the selection", fill, _PILOT if self._built_in else 1).counts
        if not counts["selected"]:
            raise InputError(
                f"None of {counts['generated']:,} generator events passes the W selection. Check "
                "[generator], [detector] and [selection]."
            )
        return counts["selected"] / counts["simulated"]

    def run(self, step: str, function: Callable[..., Output], events: int) -> Output:
        """Simulate this many events; a file's are all used, each as often as that takes."""
        job = partial(_run, function, self.settings.built_in, self.seed, step)
        if self._built_in:
            tasks = math.ceil(events / TASK)
            items = (_Task(i, min(TASK, events - i * TASK), 1) for i in range(tasks))
            return self.workers.sum(step, job, items, tasks)
        uses = min(math.ceil(events / self.in_files), MAX_USES) if self.in_files else 1
        items = (_Task(i, chunk, uses) for i, chunk in enumerate(self._read()))
        return self.workers.sum(step, job, items, len(self._kept) if self._kept else None)

    @property
    def _built_in(self) -> bool:
        return self.settings.files is None

    def _read(self) -> Iterator[ak.Array]:
        if self._kept is not None:
            yield from self._kept
            return
        sample, kept, total, photons = self.settings.sample, [], 0, 0
        assert sample is not None
        options: dict[str, Any] = {"lepton": self.settings.lepton, "chunk_size": 2 * CHUNK}
        for events, _ in read_generator(sample, **options):
            total += len(events)
            photons += int(ak.sum(ak.num(events["photons"])))
            if total <= _KEPT_IN_MEMORY:
                kept.append(events)
            yield events
        if not total:
            raise InputError(f"{sample.files[0]}: no generator event is left. Check its cut.")
        self.in_files, self._kept = total, kept if total <= _KEPT_IN_MEMORY else None
        if self.settings.fsr and not photons:
            warn(
                "The generator files hold no FSR photons, so the templates have none. If the data "
                "have FSR, the mass comes out low by 100 MeV or so: give files with photons. If "
                "they have none, set fsr = false in [generator], for the simulated Z events."
            )
        elif photons and not self.settings.fsr:
            warn(
                "The generator files hold FSR photons, but the simulated Z events have fsr = false."
            )
