"""Simulated W events for an analysis, built in or from files, in tasks of a fixed size."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar, cast

import awkward as ak
import numpy as np

from d0recoil.analysis.chunks import Chunks, Collected
from d0recoil.analysis.sample_settings import GeneratorSettings
from d0recoil.analysis.seeds import stream
from d0recoil.analysis.workers import Workers
from d0recoil.errors import InputError, warn
from d0recoil.fitting import Templates, check_line_shape
from d0recoil.parsing.plan import Request
from d0recoil.parsing.tally import Chunk, Tally

Output = TypeVar("Output")

CHUNK, TASK = 50_000, 1_000_000
MAX_USES = 200
_PILOT = 100_000
_MANY_BORROWED = 0.1


def generate_in_chunks(
    make: Callable[..., ak.Array], size: int, rng: np.random.Generator
) -> Iterator[ak.Array]:
    for done in range(0, size, CHUNK):
        yield make(min(CHUNK, size - done), rng=rng)


def photon_notices(tally: Tally, *, fsr: bool) -> list[str]:
    """Whether generator events disagree with the simulated Z events about FSR."""
    if fsr and tally.cutflow.passed and not tally.counts["photons"]:
        missing = (
            "The generator files hold no FSR photons, so the templates have none. If the data have "
            "FSR, the mass comes out low by 100 MeV or so: give files with photons. If they have "
            "none, set fsr = false in [generator], for the simulated Z events."
        )
        return [missing]
    if not fsr and tally.counts.get("photons"):
        return [
            "The generator files hold FSR photons, but the simulated Z events have fsr = false."
        ]
    return []


def template_notices(templates: Templates) -> list[str]:
    share = templates.counts["borrowed"] / max(templates.counts["selected"], 1)
    borrowed = (
        f"The library is small: {share:.0%} of the simulated candidates borrowed their recoil from "
        "neighbouring bins of boson pT."
    )
    return [*filter(None, [check_line_shape(templates)]), *[borrowed] * (share > _MANY_BORROWED)]


def _of_generated(
    function: Callable[..., Output], make: Any, uses: int, seeds: Any, task: tuple[int, int]
) -> Output:
    rng = seeds(task[0])
    return function(generate_in_chunks(make, task[1] // uses, rng), uses=uses, rng=rng)


def _of_chunk(function: Any, uses: int, seeds: Any, chunk: Chunk, number: int) -> Collected:
    return Collected.of(chunk, output=function([chunk.events], uses=uses, rng=seeds(number)))


@dataclass
class WSimulation:
    """Runs ``function(chunks, uses=, rng=)`` over generator events, and adds up the results."""

    settings: GeneratorSettings
    seed: int
    workers: Workers
    in_files: int | None = None
    generate: Callable[..., ak.Array] | None = None  # in place of the built-in generator
    conditions: tuple[str, ...] = ()  # read from files that have columns of these names
    _trial: Templates | None = None

    @cached_property
    def files(self) -> Chunks | None:
        sample, wanted = self.settings.sample, tuple((name, name) for name in self.conditions)
        request = Request("W", generator=True, lepton=self.settings.lepton, wanted=wanted)
        return Chunks(sample, request, self.workers, size=2 * CHUNK, keep=True) if sample else None

    def trial(self, fill: Callable[..., Templates]) -> Templates:
        """From a few generated events, or from each event of the files once."""
        if self._trial is None:
            self._trial = self.run("Trial of the selection", fill, 1 if self.files else _PILOT)
            self.in_files = int(self._trial.counts["generated"]) if self.files else None
        return self._trial

    def acceptance(self, fill: Callable[..., Templates]) -> float:
        """The share of simulated events that become candidates."""
        counts = self.trial(fill).counts
        if not counts["selected"]:
            raise InputError(
                f"None of {counts['generated']:,} generator events passes the W selection. Check "
                "[generator], [detector] and [selection]."
            )
        return counts["selected"] / counts["simulated"]

    def run(self, step: str, function: Callable[..., Output], events: int, uses: int = 1) -> Output:
        """Simulate this many events; a file's are all used, each as often as that takes."""
        seeds = partial(stream, self.seed, step)
        if self.files is None:
            make = self.generate or self.settings.built_in.w
            tasks = [(i, min(TASK, events - i * TASK)) for i in range(math.ceil(events / TASK))]
            return self.workers.sum(
                step, partial(_of_generated, function, make, uses, seeds), tasks
            )
        uses = min(math.ceil(events / self.in_files), MAX_USES) if self.in_files else 1
        found = self.files.sum(step, partial(_of_chunk, function, uses, seeds)).result()
        self.files.report(found)
        warn(*photon_notices(found, fsr=self.settings.fsr))
        return cast("Output", found.output)
