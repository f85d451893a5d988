"""Drawing recoils, filling templates, and an ensemble of libraries."""

from __future__ import annotations

from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
import plain
from experiment import TRUTH, library_of, response, z_events
from timing import best_of

from d0recoil import RecoilLibrary
from d0recoil.analysis.workers import open_workers
from d0recoil.detector import Detector
from d0recoil.events import Selection
from d0recoil.fitting import LineShape, fill_templates
from d0recoil.paper.testbed import Setup, Testbed
from d0recoil.recoil import LibraryBinning, LibraryInput, build_library, correct_z
from d0recoil.simulation import Generator

Rows = list[dict[str, Any]]
SHAPE = LineShape(mass=80.419, width=2.039)
CHUNK, CHUNKS = 200_000, 20


def row(work: str, seconds: float, baseline: str, baseline_seconds: float, target: float) -> Rows:
    against = {"baseline": baseline, "baseline_seconds": baseline_seconds, "target": target}
    return [{"work": work, "seconds": seconds, **against}]


def usual_library() -> RecoilLibrary:
    return library_of(z_events(18_000), LibraryBinning())


def require_same_shape(first: Any, second: Any) -> None:
    """Two independent samples' histograms agree, by χ²."""
    used = first + second > 50
    chi2, bins = np.sum((first - second)[used] ** 2 / (first + second)[used]), used.sum()
    assert chi2 < bins + 5 * np.sqrt(2 * bins), f"χ² {chi2:.0f} for {bins} bins"


def templates() -> Rows:
    library, detector, rng = usual_library(), Detector(), np.random.default_rng(1)
    chunks, twin = (
        [Generator().w(CHUNK, rng=rng) for _ in range(CHUNKS)],
        plain.PlainLibrary(library),
    )

    def fill_plainly() -> Any:
        filled = []
        for chunk in chunks:
            recoil, errors = twin.sample(chunk.boson, rng=rng), rng.normal(size=(4, CHUNK))
            filled.append(plain.fill_templates(chunk, detector, recoil, errors, Selection(), SHAPE))
        return {name: sum(each[name] for each in filled) for name in filled[0]}

    seconds, ours = best_of(5, lambda: fill_templates(chunks, detector, library, line_shape=SHAPE))
    baseline, theirs = best_of(2, fill_plainly)
    for name, expected in theirs.items():
        require_same_shape(ours.matrix(name).sum(axis=1), expected.values(flow=True).sum(axis=1))
    work = "Templates from 4 million generator events, one core"
    return row(work, seconds, "awkward, vector and hist", baseline, 25)


def two_cores() -> Rows:
    """Two processes, which share no lock, show what the machine's second core is worth."""
    library, chunks = usual_library(), [Generator().w(CHUNK, rng=i) for i in range(CHUNKS)]

    def task(seed: int) -> Any:
        return fill_templates(chunks, Detector(), library, line_shape=SHAPE, rng=seed)

    def fill(count: int, tasks: int = 8) -> Any:
        with open_workers(count) as workers:
            return workers.sum("", task, range(tasks))

    def fill_apart() -> None:
        halves = [get_context("fork").Process(target=fill, args=(1, 4)) for _ in range(2)]
        for each in halves:
            each.start()
        for each in halves:
            each.join()
            assert each.exitcode == 0

    assert fill(1).hists == fill(2).hists
    # They take turns, since the speed of a shared machine drifts.
    ways = partial(fill, 1), partial(fill, 2), fill_apart
    one, two, apart = np.median([[best_of(1, way)[0] for way in ways] for _ in range(15)], axis=0)
    return row("Templates from 32 million, two cores", two, "one core", one, 1.7) + row(
        "The same in two separate processes", apart, "one core", one, 0
    )


def sample() -> Rows:
    library, rng = usual_library(), np.random.default_rng(2)
    boson, twin = Generator().w(5_000_000, rng=rng).boson, plain.PlainLibrary(library)
    seconds, ours = best_of(5, lambda: library.sample(boson, rng=rng))
    baseline, theirs = best_of(2, lambda: twin.sample(boson, rng=rng))
    own = ~np.asarray(ours.borrowed)  # the baseline has no rule for thin bins
    for name, edges in (("px", np.linspace(-30, 30, 61)), ("sum_et", np.linspace(0, 250, 51))):
        require_same_shape(
            *(np.histogram(np.asarray(getattr(u, name))[own], edges)[0] for u in (ours, theirs))
        )
    return row("`library.sample`, 5 million bosons", seconds, "NumPy", baseline, 8)


def ensemble() -> Rows:
    def measure() -> Any:
        with open_workers() as workers:
            bed = Testbed.prepare(Setup(), TRUTH, workers)
            kernel = response(LibraryBinning(), 1_000_000)

            def shift(seed: int) -> Any:
                measured = LibraryInput.from_events(
                    correct_z(Setup().z_sample(TRUTH, 18_000, seed))
                )
                return bed.shift_of_map(build_library(measured, kernel).hist, 18_000)

            return np.array(list(workers.map("", shift, range(100))))

    seconds, shifts = best_of(1, measure)
    assert np.all(abs(shifts.mean(axis=0)) < 0.5 * shifts.std(axis=0))
    return [{"work": "100 Z samples, their libraries and their fits' shifts", "seconds": seconds}]
