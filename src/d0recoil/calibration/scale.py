"""Calibrate a simulation's leptons to the data's Z peak, for finished records or for a detector."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from d0recoil.calibration._peak_fit import choose_bins, fit_peaks, warn_if_poor
from d0recoil.calibration.lepton import LEAST_RESOLUTION, LeptonCalibration
from d0recoil.calibration.z_peaks import ZPeaks
from d0recoil.detector import Detector, Resolution, Tuning
from d0recoil.errors import InputError, warn

_MAX_PASSES = 6
# A step is right to a tenth or better, so one within these is the last: of the variance as a share
# of the detector's or of its own error, and of the scale.
_SETTLED_VARIANCE, _SETTLED_ERRORS, _SETTLED_SCALE = 0.03, 1.0, 0.003
_SOME_RESOLUTION = Resolution(constant=0.02)


def _checked(offset_uncertainty: float) -> float:
    if not 0 <= offset_uncertainty <= 5:
        raise InputError(f"offset_uncertainty is {offset_uncertainty}. Give 0 to 5 GeV.")
    return offset_uncertainty


def calibrate_leptons(
    data: ZPeaks, simulation: ZPeaks, *, offset_uncertainty: float = 0.1
) -> LeptonCalibration:
    """Fit the lepton scale and resolution of a simulation's finished records to the data.

    Parameters
    ----------
    data, simulation
        The Z peaks of both, with any background subtracted from the data's.
    offset_uncertainty
        How well the offset in pT is known beforehand to be the simulation's, in GeV. A large
        sample narrows it, and 0 fixes the offset.

    Returns
    -------
    LeptonCalibration
        Apply its ``for_simulation`` to simulated records, and its ``for_data`` to the data's.
    """
    bins = choose_bins(data, simulation)
    found = fit_peaks(data, simulation, bins, 0.0, _checked(offset_uncertainty))
    warn_if_poor(found.chi2, found.ndf, "Z peak")
    return found


def calibrate_detector(
    data: ZPeaks,
    simulate: Callable[[Detector], ZPeaks],
    detector: Detector,
    *,
    offset_uncertainty: float = 0.1,
) -> LeptonCalibration:
    """Fit the fast simulation's lepton scale and resolution to the data.

    Parameters
    ----------
    data
        The data's Z peaks, with any background subtracted.
    simulate
        Gives the Z peaks of the fast simulation with a detector, from the same random numbers each
        time. It is called until the fit settles, mostly two or three times.
    detector
        The starting point, whose resolution keeps its form. Any ``tuning`` that it has is replaced.
    offset_uncertainty
        As in `calibrate_leptons`.

    Returns
    -------
    LeptonCalibration
        Its ``detector`` is the calibrated one. The data stay as they are.
    """
    detector, prior = detector.replace(tuning=Tuning()), _checked(offset_uncertainty)
    if detector.resolution.is_exact:
        warn(
            "The detector has no resolution to adjust, so a constant term is fitted to the Z peak."
        )
        detector = detector.replace(resolution=_SOME_RESOLUTION)
    simulation = simulate(detector)
    bins = choose_bins(data, simulation)
    first = fit_peaks(data, simulation, bins, 0.0, prior)
    own = first.own_variances(detector)[0]
    least = (LEAST_RESOLUTION**2 - 1) * own
    step, so_far = first, first.moved(-np.log(first.scale), -first.variance, -first.offset)
    for number in range(1, _MAX_PASSES + 1):
        change = np.maximum(so_far.variance + step.variance, least) - so_far.variance
        so_far = so_far.moved(np.log(step.scale), change, step.offset)
        errors = np.sqrt(np.diag(step.covariance))[len(own) : -1]
        limits = np.maximum(_SETTLED_VARIANCE * own, _SETTLED_ERRORS * errors / np.sqrt(len(own)))
        if np.all(np.abs(change) < limits) and np.abs(step.scale - 1).max() < _SETTLED_SCALE:
            break
        if number == _MAX_PASSES:
            warn(f"The lepton calibration has not settled after {number} passes. Do not trust it.")
        else:
            step = fit_peaks(data, simulate(so_far.tuned(detector)), bins, -so_far.offset, prior)

    if floored := np.sum(so_far.variance < least * (1 - 1e-9)):
        warn(
            f"In {floored} of {len(own)} bins of η the Z peak is narrower than any resolution "
            f"allows, which can be chance in a small sample. There it is set to "
            f"{LEAST_RESOLUTION:.0%} of the detector's."
        )
    warn_if_poor(step.chi2, step.ndf, "Z peak")
    spectra = step.spectra.copy()
    if len(first.mass_edges) == len(step.mass_edges):
        spectra[2] = first.spectra[2] * (spectra[0].sum() / first.spectra[2].sum())
    return replace(
        so_far, covariance=step.covariance, chi2=step.chi2, ndf=step.ndf, spectra=spectra,
        mass_edges=step.mass_edges, detector=so_far.tuned(detector),
    )  # fmt: skip
