"""Simulated Z events for an analysis: the errors of the measured boson, for the response."""

from __future__ import annotations

import math
from functools import partial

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


def _residuals(
    generator: Generator,
    detector: Detector,
    cuts: Selection,
    second_eta: float | None,
    seed: int,
    task: tuple[int, int],
) -> Residuals:
    number, size = task
    rng = stream(seed, "response", number)
    return Residuals.concatenate(
        [
            Residuals.of(
                corrected_z(chunk, detector, NoRecoil(), cuts, int(rng.integers(2**63)), second_eta)
            )
            for chunk in generate_in_chunks(generator.z, size, rng)
        ]
    )


def z_acceptance(
    settings: AnalysisSettings, detector: Detector, second_eta: float | None = None
) -> float:
    """The share of the built-in generator's Z events that a library takes."""
    job = settings.generator.built_in, detector, settings.selection, second_eta, settings.seed
    acceptance = len(_residuals(*job, (0, _PILOT)).true_pt) / _PILOT
    if acceptance < _MIN_ACCEPTANCE:
        raise InputError(
            f"Only {acceptance:.2%} of simulated Z events pass the selection. Check [selection] "
            "and [detector], or give your own simulation in [response]."
        )
    return acceptance


def split_in_tasks(events: int) -> list[tuple[int, int]]:
    """The number and the size of each task."""
    return [(i + 1, min(TASK, events - i * TASK)) for i in range(math.ceil(events / TASK))]


def simulate_residuals(
    settings: AnalysisSettings,
    detector: Detector,
    workers: Workers,
    events: int,
    second_eta: float | None = None,
) -> Residuals:
    """The errors of about this many selected Z events of the built-in generator."""
    generator, cuts = settings.generator.built_in, settings.selection
    job = partial(_residuals, generator, detector, cuts, second_eta, settings.seed)
    tasks = split_in_tasks(math.ceil(events / z_acceptance(settings, detector, second_eta)))
    label = "Response" if second_eta is None else "Response, wider acceptance"
    return Residuals.concatenate(list(workers.map(label, job, tasks)))


def response_residuals(
    settings: AnalysisSettings, detector: Detector, workers: Workers
) -> Residuals:
    """From the user's simulation where there is one, and else from the lepton model."""
    wanted, sample = settings.library.response_events, settings.response
    if sample is None:
        return simulate_residuals(settings, detector, workers, wanted)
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
