"""All the measurements in turn, from events to a `Detector`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import awkward as ak

from d0recoil._typing import Seed
from d0recoil.calibration._fields import identified
from d0recoil.calibration.efficiency import EfficiencyFit, measure_efficiency
from d0recoil.calibration.peak import PeakFit, fit_z_peak
from d0recoil.calibration.response import measure_response
from d0recoil.calibration.window import WindowFit, measure_window
from d0recoil.detector import Detector
from d0recoil.errors import warn
from d0recoil.events import Selection, select_library_z, select_w
from d0recoil.recoil import LibraryInput, build_library, correct_z


@dataclass(frozen=True)
class Calibration:
    """A lepton model that `measure_detector` has measured, and the fits that it came from.

    Attributes
    ----------
    detector
        The measured model.
    window, efficiency, peak
        The fits of Δu∥, of the efficiencies and of the Z peak.
    """

    detector: Detector
    window: WindowFit
    efficiency: EfficiencyFit
    peak: PeakFit


def measure_detector(
    z: ak.Array,
    w: ak.Array,
    generated_z: ak.Array,
    response: Detector | ak.Array,
    *,
    radius: float | None = None,
    selection: Selection | None = None,
    joint_efficiency: bool = False,
    rng: Seed = None,
) -> Calibration:
    """Measure Δu∥ on W events, and the efficiencies, scale and resolution on Z events.

    Parameters
    ----------
    z
        Z events before selection and identification, as `measure_efficiency` describes.
    w
        W events before selection, with the rotated windows that `measure_window` describes.
    generated_z
        Generator Z records for `fit_z_peak`.
    response
        What data cannot tell: the offset, the form of the resolution, what becomes of
        FSR photons, the leakage and, if it has one, the efficiency in pT. Either a detector that
        states them, or simulated events for `measure_response`.
    radius
        The calorimeter's, in cm. The default is that of a stated ``response``.
    selection
        The analysis's cuts. The tables are measured without its cut on the recoil.
    joint_efficiency
        For an isolation that is relative to pT: let both the efficiency and Δu∥ depend on u∥ and pT
        together, as ``joint`` of `measure_efficiency` and of `measure_window` do.
    rng
        A seed or a NumPy random generator. Without it, each call gives other random numbers.

    Returns
    -------
    Calibration
        Its detector's ``uncertainty`` has the statistical errors of the scale and resolution.
    """
    cuts = selection or Selection()
    if not isinstance(response, Detector):
        response = measure_response(response, radius=radius, selection=cuts)
    radius = response.radius if radius is None else radius
    loose = select_w(w, cuts.replace(max_recoil=1e9), radius=radius).events
    options: dict[str, Any] = {"radius": radius, "joint": joint_efficiency}
    window = measure_window(loose, **options)
    # The jets of events that fail the recoil cut would make the scatter a fifth too large.
    candidates = measure_window(select_w(w, cuts, radius=radius).events, **options).window
    scatter = candidates.model_dump(include={"scatter", "skewness"})
    # The library's mass cut removes probes that fail for a hard photon. The efficiency
    # for photons, or else the radius within which they merge, already stands for that loss.
    probes = select_library_z(z, cuts, radius=radius).events
    efficiency = measure_efficiency(probes, pt=response.efficiency.pt, **options)
    leakage = response.window.model_dump(include={"leakage", "leakage_fraction"})
    detector = response.replace(
        radius=radius,
        window=window.window.replace(**leakage, **scatter),
        efficiency=efficiency.efficiency.replace(photons=response.efficiency.photons),
    )

    recoils = LibraryInput.from_events(correct_z(probes[identified(probes)], detector))
    library = build_library(recoils, None, unfolding="none")
    peak = fit_z_peak(z, generated_z, detector, library, selection=cuts, rng=rng)
    if not peak.valid:
        warn("The fit to the Z peak did not converge: do not trust the scale and the resolution.")
        return Calibration(peak.detector, window, efficiency, peak)
    errors = detector.uncertainty.replace(
        scale=peak.scale_error / peak.scale, resolution=peak.resolution_error / peak.resolution
    )
    return Calibration(peak.detector.replace(uncertainty=errors), window, efficiency, peak)
