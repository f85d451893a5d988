"""The lepton model of the fast simulation, as given or as calibrated on the Z peak."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import awkward as ak

from d0recoil.analysis.data_stage import z_data
from d0recoil.analysis.lepton_stage import data_peaks, fill_peaks
from d0recoil.analysis.passes import Measured, averaged, lepton_model
from d0recoil.analysis.run import Run, shared
from d0recoil.analysis.seeds import stream
from d0recoil.analysis.z_simulation import TASK, ZSimulation
from d0recoil.calibration import LeptonCalibration, calibrate_detector
from d0recoil.detector import Detector
from d0recoil.recoil import RecoilModel
from d0recoil.recoil.sampler import Sampler
from d0recoil.simulation import simulate_z
from d0recoil.uncertainties.variations import Variation, detector_variations

_FACTOR, _FEWEST, _MOST = 5, 100_000, 3_000_000  # selected Z events to simulate


def _simulated(simulation: ZSimulation, recoil: RecoilModel, fill: Any, number: int) -> Any:
    rng, reach = stream(simulation.seed, "calibration", number), simulation.cuts.lepton_eta
    generated = simulation.generator.z(TASK, rng=rng)
    return fill(
        simulate_z(generated, simulation.detector, recoil, rng=rng, weighted=True, max_eta=reach)
    )


@shared
def _rough_recoil(run: Run) -> RecoilModel:
    """Not unfolded, which is enough for the energy under an electron and for its efficiency."""
    measured = z_data(run).data.measured
    return Sampler(measured.hist, None, measured.effective_events)


def over_fast_z(run: Run, label: str, fill: Callable[[ak.Array], Any], detector: Detector) -> Any:
    """``fill`` of simulated Z events, which are the same collisions for every detector."""
    z = z_data(run).data
    wanted = min(max(_FACTOR * z.measured.effective_events, _FEWEST), _MOST)
    acceptance = ZSimulation.of(
        run.settings, lepton_model(z, run.settings.lepton_model)
    ).acceptance()
    simulation = ZSimulation.of(run.settings, averaged(detector, z.luminosity))
    job = partial(_simulated, simulation, _rough_recoil(run), fill)
    return run.workers.sum(label, job, range(math.ceil(wanted / acceptance / TASK)))


@shared
def detector_calibration(run: Run) -> LeptonCalibration | None:
    settings = run.settings
    if run.parent or settings.w_simulation or not settings.calibration.lepton:
        return detector_calibration(run.parent) if run.parent else None
    start = lepton_model(z_data(run).data, settings.lepton_model)

    def calibrate() -> LeptonCalibration:
        simulate = partial(over_fast_z, run, "Calibrating the lepton model", fill_peaks(run))
        offset = settings.calibration.offset_uncertainty
        return calibrate_detector(data_peaks(run), simulate, start, offset_uncertainty=offset)

    return run.stage("detector calibration", calibrate, run.key("Z events"))


def _tuned(detector: Detector, like: Detector | None) -> Detector:
    return detector.replace(tuning=like.tuning, resolution=like.resolution) if like else detector


def detector_for(run: Run, data: Measured) -> Detector:
    """The lepton model with which to simulate these events."""
    calibration = detector_calibration(run)
    return _tuned(
        lepton_model(data, run.settings.lepton_model), calibration.detector if calibration else None
    )


def variations_of(run: Run, detector: Detector) -> dict[str, Variation]:
    """The calibration's errors take the place of the assumed ones."""
    found, calibration = detector_variations(detector), detector_calibration(run)
    if calibration is None:
        return found
    measured = calibration.variations(by_eta=run.settings.channels.eta is not None)
    return {k: v for k, v in found.items() if v.changes_recoils} | {
        name: Variation(each.source, _tuned(detector, each.detector), each.factor, each.response)
        for name, each in measured.items()
    }
