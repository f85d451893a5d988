"""Samples of the full simulation, in groups that share no event of a pool."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import awkward as ak
import hist
import numpy as np

from d0recoil.analysis.passes import WPass
from d0recoil.analysis.seeds import stream
from d0recoil.calibration._fields import identified
from d0recoil.detector import Detector
from d0recoil.errors import InputError
from d0recoil.events import select_library_z, select_w
from d0recoil.events.records import record
from d0recoil.paper.running import Piece, Runner
from d0recoil.paper.size import Size
from d0recoil.paper.testbed import Setup
from d0recoil.parsing.tally import Chunk
from d0recoil.recoil import LibraryBinning, LibraryInput
from d0recoil.simulation.full import FullSimulation, Pool, build_pool
from d0recoil.simulation.full.pool import Particles
from d0recoil.simulation.pythia import Process

MASS, WIDTH = 80.450, 2.071
_PILOT = 30_000


def split(pool: Pool, count: int) -> list[Pool]:
    """The pool in equal parts, which are views of it."""
    parts, offsets = [], pool.particles.offsets
    for first, stop in pairwise(np.linspace(0, len(pool), count + 1).astype(int)):
        rows = slice(offsets[first], offsets[stop])
        columns: Any = (each[rows] for each in pool.particles[1:])
        parts.append(
            replace(
                pool,
                particles=Particles(offsets[first : stop + 1] - offsets[first], *columns),
                boson=pool.boson[:, first:stop].copy(),
                charge=pool.charge[first:stop],
                quark_direction=pool.quark_direction[first:stop],
            )
        )
    return parts


def true_recoils(events: ak.Array, binning: LibraryBinning) -> hist.Hist[Any]:
    """The map that a perfect library would hold, from events with their truth.

    It has the hadrons alone, those under the electrons included, against the true boson. No cut
    has acted on them.
    """
    known = record(measured_boson=events["boson"], recoil=events["hadrons"])
    return LibraryInput.from_events(known, binning).on(binning.coarse_axes())


@dataclass(frozen=True)
class _Job:
    setup: Setup
    simulation: FullSimulation
    minimum_bias: Pool
    seed: int
    label: str
    bosons: int  # in each group

    def events(
        self, task: tuple[int, Pool], without: Sequence[str] = (), **options: Any
    ) -> ak.Array:
        number, pool = task
        events = self.simulation.simulate(
            pool, self.bosons, minimum_bias=self.minimum_bias, probes=True, truth=True,
            rng=stream(self.seed, self.label, number), **options,
        ).events  # fmt: skip
        return events[[name for name in events.fields if name not in without]]

    def w_spectra(self, task: tuple[int, Pool]) -> Piece:
        events = self.events(task, ("windows", "generated"))
        detector = Detector(preset="ideal", radius=self.simulation.calorimeter.radius)
        w = WPass(detector, self.setup.selection)(Chunk.of(events[identified(events)]))
        hists = {**w.hists, "truth": true_recoils(events, self.setup.binning)}
        return Piece({"events": w.cutflow.passed}, hists)


@dataclass(frozen=True)
class ParticleLevel:
    setup: Setup
    simulation: FullSimulation
    size: Size
    runner: Runner

    @classmethod
    def of(
        cls,
        setup: Setup | None,
        simulation: FullSimulation | None,
        size: Size | None,
        runner: Runner,
    ) -> ParticleLevel:
        setup, simulation = setup or Setup(), simulation or FullSimulation()
        cuts = setup.selection
        if (setup.generator.collider, setup.generator.lepton) != ("tevatron", "electron"):
            raise InputError("The particle level has only electrons at the Tevatron.")
        if cuts.lepton_eta >= simulation.loose_eta or cuts.lepton_pt <= simulation.loose_pt:
            raise InputError(
                "The lepton cuts reach beyond what the full simulation showers. Give a "
                "FullSimulation with a looser loose_pt and loose_eta."
            )
        return cls(setup, simulation, size or Size(), runner)

    @property
    def radius(self) -> float:
        return self.simulation.calorimeter.radius

    def key(self, *more: Any) -> list[Any]:
        sizes = self.size.model_dump(include={"pool_events", "minimum_bias_events", "groups"})
        return [self.setup.selection, self.setup.binning, self.simulation, sizes, *more]

    def _pool(self, process: Process, events: int) -> Pool:
        label, done = f"Pythia, {process.replace('_', ' ')} events", 0

        def advance(count: int) -> None:
            nonlocal done
            done += count
            self.runner.workers.progress(label, done, events)

        advance(0)
        return build_pool(process, events, mass=MASS, width=WIDTH, progress=advance)

    @cached_property
    def w_pool(self) -> Pool:
        return self._pool("W", self.size.pool_events)

    @cached_property
    def z_pool(self) -> Pool:
        return self._pool("Z", self.size.pool_events)

    @cached_property
    def minimum_bias(self) -> Pool:
        return self._pool("minimum_bias", self.size.minimum_bias_events)

    def _job(self, label: str, bosons: float) -> _Job:
        each = math.ceil(bosons / self.size.groups)
        return _Job(self.setup, self.simulation, self.minimum_bias, self.runner.seed, label, each)

    def _tasks(self, pool: Pool) -> list[tuple[int, Pool]]:
        return list(enumerate(split(pool, self.size.groups)))

    def acceptance(self, pool: Pool) -> float:
        """The share of bosons that become W candidates, or Z events of a library."""
        select = select_w if pool.process == "W" else select_library_z
        rng = stream(self.runner.seed, "pilot")
        events, _ = self.simulation.simulate(pool, _PILOT, minimum_bias=self.minimum_bias, rng=rng)
        passed = len(select(events, self.setup.selection, radius=self.radius).events)
        if passed < _PILOT / 500:
            raise InputError(
                f"Only {passed} of {_PILOT:,} {pool.process} events of the full simulation pass "
                "the selection. Loosen the cuts or the isolation."
            )
        return passed / _PILOT

    def groups(self, label: str, pool: Pool, bosons: float, **options: Any) -> Iterator[ak.Array]:
        """Events before the identification and with their truth, a group at a time."""
        job = partial(self._job(label, bosons).events, **options)
        return self.runner.workers.map(label, job, self._tasks(pool))

    def w_spectra(self, candidates: int) -> list[Piece]:
        """Each group's histograms of about this many candidates in all, and its true recoils."""
        # A label also seeds the events, so rewording it changes every figure.
        label = f"Full simulation, {candidates:,} W candidates"
        job = self._job(label, candidates / self.acceptance(self.w_pool))
        return self.runner.each(label, self.key(), job.w_spectra, self._tasks(self.w_pool))
