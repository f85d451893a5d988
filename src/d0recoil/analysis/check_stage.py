"""The check of the Z events, which runs beside the other steps of an analysis."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import awkward as ak

from d0recoil.analysis.library_stage import LibraryStage
from d0recoil.analysis.seeds import stream
from d0recoil.analysis.settings import AnalysisSettings
from d0recoil.analysis.workers import Workers
from d0recoil.analysis.z_simulation import ZSimulation
from d0recoil.checks import SplitCheck, split_check
from d0recoil.checks.split import MIN_EVENTS, peak_check
from d0recoil.errors import warn

_FACTOR, _FEWEST, _MOST = 4, 20_000, 1_000_000  # selected for each Z event; selected; generated


def start_check(
    settings: AnalysisSettings, stage: LibraryStage, workers: Workers, *, peak_only: bool = False
) -> Callable[[], SplitCheck | None]:
    """Hand the check to a worker. The function returned waits for it, and warns of failures."""
    events, options = stage.z.sample, settings.library
    if not settings.uncertainties.split_check:
        return lambda: None
    if len(events) < MIN_EVENTS:
        warn(
            f"The library has only {len(events)} Z events, so it is very rough, and is not "
            f"checked: that needs {MIN_EVENTS}."
        )
        return lambda: None
    check: Callable[..., SplitCheck] = peak_check
    if not peak_only:
        check = partial(
            split_check,
            response=stage.response,
            unfolding=options.unfolding,
            iterations=options.iterations,
            spectrum=settings.generator.files is None,
        )
    job = partial(_simulate_and_check, check, ZSimulation.of(settings, stage.detector))
    future = workers.submitter(job)(events)

    def finish() -> SplitCheck:
        with workers.step("Checking the Z events"):
            outcome: SplitCheck = future.result()
        for message in outcome.failures:
            warn(message)
        return outcome

    return finish


def _simulate_and_check(
    check: Callable[..., SplitCheck], simulation: ZSimulation, events: ak.Array
) -> SplitCheck:
    rng = stream(simulation.seed, "split check")
    size = round(max(_FACTOR * len(events), _FEWEST) / simulation.acceptance())
    generated = simulation.generator.z(min(size, _MOST), rng=rng)
    return check(events, generated, simulation.detector, selection=simulation.cuts, rng=rng)
