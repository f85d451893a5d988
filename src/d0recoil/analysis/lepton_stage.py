"""The lepton calibration of a full simulation: its scale and resolution, from the Z peak."""

from __future__ import annotations

from functools import partial

from d0recoil.analysis.chunks import Step
from d0recoil.analysis.reading import over_z_data, request, samples
from d0recoil.analysis.run import Run, shared
from d0recoil.calibration import LeptonCalibration, LeptonCorrection, ZPeaks, calibrate_leptons


def fill_peaks(run: Run) -> partial[ZPeaks]:
    settings = run.settings
    return partial(
        ZPeaks.from_events, selection=settings.selection, radius=settings.detector.radius
    )


@shared
def data_peaks(run: Run) -> ZPeaks:
    sums = over_z_data(run, "Z peak of the data", fill_peaks(run))
    peaks: ZPeaks = sums.less(run.settings.z_fractions)
    return peaks


@shared
def simulated_peaks(run: Run) -> ZPeaks:
    held = samples(run)["z_simulation"].collect("Z peak of the simulation", fill_peaks(run))
    peaks: ZPeaks = held.result()
    return peaks


@shared
def lepton_calibration(run: Run) -> LeptonCalibration | None:
    settings = run.settings
    if run.parent or not settings.moves_leptons:
        return lepton_calibration(run.parent) if run.parent else None

    def calibrate() -> LeptonCalibration:
        peaks, offset = (
            (data_peaks(run), simulated_peaks(run)),
            settings.calibration.offset_uncertainty,
        )
        with run.workers.step("Lepton calibration"):
            return calibrate_leptons(*peaks, offset_uncertainty=offset)

    return run.stage("lepton calibration", calibrate, request(settings, "Z"))


def lepton_corrections(run: Run) -> tuple[LeptonCorrection | None, LeptonCorrection | None]:
    """For the records of the data, and for those of a full simulation."""
    found = lepton_calibration(run)
    return (found.for_data, found.for_simulation) if found else (None, None)


def applying(leptons: LeptonCorrection | None) -> Step | None:
    return leptons.apply if leptons else None
