"""Simulated Z events for an analysis: the errors of the measured boson, for the response."""

from __future__ import annotations

import math
from dataclasses import dataclass

import awkward as ak

from d0recoil.analysis.seeds import stream
from d0recoil.analysis.settings import AnalysisSettings
from d0recoil.analysis.w_simulation import generate_in_chunks
from d0recoil.analysis.workers import Workers
from d0recoil.detector import Detector
from d0recoil.errors import InputError, warn
from d0recoil.events import Selection, select_library_z
from d0recoil.events.selection import detector_eta
from d0recoil.io import read_z
from d0recoil.recoil import RecoilModel, correct_z
from d0recoil.recoil.model import NoRecoil
from d0recoil.recoil.response import Residuals
from d0recoil.simulation import Generator, simulate_z

TASK = 400_000
_PILOT = 50_000
_MIN_ACCEPTANCE = 0.002


def select_z(
    events: ak.Array, cuts: Selection, radius: float | None, second_eta: float | None
) -> ak.Array:
    """The library's Z events; with ``second_eta``, one lepton may lie as far out as that."""
    if second_eta is None:
        return select_library_z(events, cuts, radius=radius).events
    events = select_library_z(events, cuts.replace(lepton_eta=second_eta), radius=radius).events
    first, second = (abs(detector_eta(events[name], events, radius)) for name in ("l1", "l2"))
    return events[(first < cuts.lepton_eta) | (second < cuts.lepton_eta)]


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

    def _task(self, task: tuple[int, int]) -> Residuals:
        number, size = task
        rng, parts = stream(self.seed, "response", number), []
        for chunk in generate_in_chunks(self.generator.z, size, rng):
            seed = int(rng.integers(2**63))
            events = corrected_z(chunk, self.detector, NoRecoil(), self.cuts, seed, self.second_eta)
            parts.append(Residuals.of(events))
        return Residuals.concatenate(parts)

    def acceptance(self) -> float:
        """The share of the events that pass."""
        acceptance = len(self._task((0, _PILOT)).true_pt) / _PILOT
        if acceptance < _MIN_ACCEPTANCE:
            raise InputError(
                f"Only {acceptance:.2%} of simulated Z events pass the selection. Check "
                "[selection] and [detector], or give your own simulation in [response]."
            )
        return acceptance

    def residuals(self, events: int, workers: Workers) -> Residuals:
        """The errors of about this many selected events."""
        total = math.ceil(events / self.acceptance())
        tasks = [(i + 1, min(TASK, total - i * TASK)) for i in range(math.ceil(total / TASK))]
        label = "Response" if self.second_eta is None else "Response, wider acceptance"
        return Residuals.concatenate(list(workers.map(label, self._task, tasks)))


def response_residuals(
    settings: AnalysisSettings, detector: Detector, workers: Workers
) -> Residuals:
    """From the user's simulation where there is one, and else from the lepton model."""
    wanted, sample = settings.library.response_events, settings.response
    if sample is None:
        return ZSimulation.of(settings, detector).residuals(wanted, workers)
    parts, total = [], 0
    with workers.step("Response"):
        for events, _ in read_z(sample, settings.selection, radius=detector.radius):
            if total >= wanted:
                warn(
                    f"The response uses only the first {total:,} selected events of its files. "
                    "Raise response_events in [library] for more."
                )
                break
            selected = select_z(events, settings.selection, detector.radius, None)
            try:
                parts.append(Residuals.of(correct_z(selected, detector)))
            except InputError as error:
                raise InputError(f"{sample.files[0]}: {error}") from None
            total += len(selected)
    return Residuals.concatenate(parts)
