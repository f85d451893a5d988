"""Simulated Z events for an analysis: the errors of the measured boson, for the response."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import awkward as ak

from d0recoil.analysis.chunks import Chunks
from d0recoil.analysis.passes import select_z
from d0recoil.analysis.seeds import stream
from d0recoil.analysis.settings import AnalysisSettings
from d0recoil.analysis.w_simulation import generate_in_chunks
from d0recoil.analysis.workers import Held, Workers
from d0recoil.detector import Detector
from d0recoil.errors import InputError, warn
from d0recoil.events import Selection, select_library_z
from d0recoil.parsing.plan import Request
from d0recoil.parsing.tally import Chunk, Tally, added
from d0recoil.recoil import RecoilModel, correct_z
from d0recoil.recoil.model import NoRecoil
from d0recoil.recoil.response import Residuals
from d0recoil.simulation import Generator, simulate_z

TASK = 400_000
_PILOT = 50_000
_MIN_ACCEPTANCE = 0.002


def corrected_z(
    generated: ak.Array,
    detector: Detector,
    recoil: RecoilModel,
    cuts: Selection,
    seed: int,
    second_eta: float | None = None,
) -> ak.Array:
    """Simulate, select and correct, with the efficiencies as weights."""
    reach = second_eta or cuts.lepton_eta
    events = simulate_z(generated, detector, recoil, rng=seed, weighted=True, max_eta=reach)
    return correct_z(select_z(events, cuts, detector.radius, second_eta), detector)


@dataclass(frozen=True)
class ZSimulation:
    """Z events of the built-in generator with no hadrons, selected as for a library."""

    generator: Generator
    detector: Detector
    cuts: Selection
    seed: int
    second_eta: float | None = None

    @classmethod
    def of(
        cls, settings: AnalysisSettings, detector: Detector, second_eta: float | None = None
    ) -> ZSimulation:
        generator = settings.generator.built_in
        return cls(generator, detector, settings.selection, settings.seed, second_eta)

    def _task(self, number: int, size: int) -> Residuals:
        rng, parts = stream(self.seed, "response", number), []
        for chunk in generate_in_chunks(self.generator.z, size, rng):
            seed = int(rng.integers(2**63))
            events = corrected_z(chunk, self.detector, NoRecoil(), self.cuts, seed, self.second_eta)
            parts.append(Residuals.of(events))
        return Residuals.concatenate(parts)

    def acceptance(self) -> float:
        """The share of the events that pass."""
        acceptance = len(self._task(0, _PILOT).true_pt) / _PILOT
        if acceptance < _MIN_ACCEPTANCE:
            raise InputError(
                f"Only {acceptance:.2%} of simulated Z events pass the selection. Check "
                "[selection] and [detector], or give your own simulation in [response]."
            )
        return acceptance

    def residuals(self, events: int, workers: Workers) -> Held[Residuals]:
        """The errors of about this many selected events."""
        total = math.ceil(events / self.acceptance())
        tasks = [(i + 1, min(TASK, total - i * TASK)) for i in range(math.ceil(total / TASK))]
        label = "Response" if self.second_eta is None else "Response, wider acceptance"
        return workers.submit(_joined, *workers.hold(label, self._task, tasks))


def _joined(*parts: Residuals) -> Residuals:
    return Residuals.concatenate(list(parts))


@dataclass(frozen=True, eq=False, kw_only=True)
class _Errors(Tally):
    parts: tuple[Residuals, ...]


def _errors_of(detector: Detector, cuts: Selection, chunk: Chunk, _: int) -> _Errors:
    selected, flow = select_library_z(chunk.events, cuts, radius=detector.radius)
    return _Errors.of(chunk, flow, parts=(Residuals.of(correct_z(selected, detector)),))


def response_residuals(
    settings: AnalysisSettings, detector: Detector, workers: Workers
) -> Held[Residuals]:
    """From the user's simulation where there is one, and else from the lepton model."""
    wanted, cuts = settings.library.response_events, settings.selection
    if settings.response is None:
        return ZSimulation.of(settings, detector).residuals(wanted, workers)
    chunks = Chunks(settings.response, Request("Z", cuts, detector.radius), workers)
    total, tally = None, None
    for part in chunks.parts("Response", partial(_errors_of, detector, cuts)):
        if tally and tally.cutflow.passed >= wanted:
            warn(
                f"The response uses only the first {tally.cutflow.passed:,} selected events of its "
                "files. Raise response_events in [library] for more."
            )
            break
        total = workers.add(total, part)
        tally = added(tally, workers.submit(partial(replace, parts=()), part).result())
    chunks.report(tally)
    return workers.submit(lambda errors: _joined(*errors.parts), total)
