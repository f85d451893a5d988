"""The check of the Z events, which runs beside the other steps of an analysis."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from d0recoil.analysis.passes import ZData
from d0recoil.analysis.seeds import stream
from d0recoil.analysis.settings import AnalysisSettings
from d0recoil.analysis.workers import Held, Workers
from d0recoil.analysis.z_simulation import ZSimulation
from d0recoil.checks import SplitCheck, split_check
from d0recoil.checks.split import MIN_EVENTS, peak_check
from d0recoil.detector import Detector
from d0recoil.errors import warn
from d0recoil.recoil import BosonResponse

_FACTOR, _FEWEST, _MOST = 4, 20_000, 1_000_000  # selected for each Z event; selected; generated


def start_check(
    settings: AnalysisSettings,
    z: Held[ZData],
    events: int,
    detector: Detector,
    response: BosonResponse | None,
    workers: Workers,
    *,
    peak_only: bool,
) -> Callable[[], SplitCheck | None]:
    """Hand the check to a worker. The function returned waits for it, and warns of failures."""
    options = settings.library
    check: Callable[..., SplitCheck] = peak_check
    if not peak_only:
        check = partial(
            split_check,
            response=response,
            unfolding=options.unfolding,
            iterations=options.iterations,
            spectrum=settings.generator.files is None,
        )
    job = partial(_simulate_and_check, check, ZSimulation.of(settings, detector))
    held = workers.submit(job, z) if events >= MIN_EVENTS else None

    def finish() -> SplitCheck | None:
        if held is None:
            warn(
                f"The library has only {events} Z events, so it is very rough, and is not "
                f"checked: that needs {MIN_EVENTS}."
            )
            return None
        with workers.step("Checking the Z events"):
            outcome: SplitCheck = held.result()
        warn(*outcome.failures)
        return outcome

    return finish


def _simulate_and_check(
    check: Callable[..., SplitCheck], simulation: ZSimulation, z: ZData
) -> SplitCheck:
    assert z.first is not None
    events, rng = z.first.events, stream(simulation.seed, "split check")
    size = round(max(_FACTOR * len(events), _FEWEST) / simulation.acceptance())
    generated = simulation.generator.z(min(size, _MOST), rng=rng)
    return check(events, generated, simulation.detector, selection=simulation.cuts, rng=rng)
