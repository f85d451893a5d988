"""The lepton calibration of a full simulation: its scale and resolution, from the Z peak."""

from __future__ import annotations

from functools import partial
from typing import Any, cast

import awkward as ak
import hist
import numpy as np

from d0recoil.analysis.chunks import Step
from d0recoil.analysis.reading import over_z_data, request, samples
from d0recoil.analysis.run import Run, shared
from d0recoil.analysis.sample_settings import ZSimulationSettings
from d0recoil.calibration import LeptonCalibration, LeptonCorrection, ZPeaks, calibrate_leptons
from d0recoil.errors import warn
from d0recoil.events.records import true_mass, weights
from d0recoil.simulation.spectra import Z_MASS, Z_WIDTH
from d0recoil.templates.binning import mass_axis
from d0recoil.templates.line_shape import LineShape, Reweighting, check_masses

_HARMLESS_WIDTH = 0.01  # GeV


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


def _with_the_true_z(fill: partial[ZPeaks], made: LineShape, events: ak.Array) -> dict[str, Any]:
    """The peaks as if the simulation had the Z's real line shape, and its generated masses."""
    if (mass := true_mass(events)) is None:
        # A fixed width acts as a running one with the mass √(M² + Γ²).
        peak = np.hypot(made.mass, made.width * (made.kind == "fixed"))
        scale = np.array([Z_MASS / peak])
        moved = LeptonCorrection(np.array([0, np.inf]), scale, np.zeros(1), 0.0, 1.0, None, 0)
        return {"peaks": fill(moved.apply(events))}
    axis, weight = mass_axis(made), weights(events)
    masses = hist.Hist(axis, storage=hist.storage.Weight()).fill(mass, weight=weight)
    factors = Reweighting(np.array(axis.edges), made)(Z_MASS, Z_WIDTH)
    weight = weight * factors[np.searchsorted(axis.edges, mass, side="right")]
    return {"peaks": fill(ak.with_field(events, weight, "weight")), "masses": masses}


@shared
def simulated_peaks(run: Run) -> ZPeaks:
    made = cast("ZSimulationSettings", run.settings.z_simulation).shape
    fill = partial(_with_the_true_z, fill_peaks(run), made)
    found = samples(run)["z_simulation"].collect("Z peak of the simulation", fill).result()
    if "masses" in found:
        warn((message := check_masses(found["masses"], made)) and f"[z_simulation]: {message}")
    elif abs(made.width - Z_WIDTH) > _HARMLESS_WIDTH:
        warn(
            f"[z_simulation] has a width of {made.width:g} GeV, where the Z has {Z_WIDTH:g}. The "
            "lepton calibration takes the difference for resolution. Give the column boson_mass."
        )
    return cast("ZPeaks", found["peaks"])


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
