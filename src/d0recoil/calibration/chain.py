"""All the measurements in turn, from events to a `Detector`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np

from d0recoil._typing import Seed
from d0recoil.calibration._fields import identified, selected_z
from d0recoil.calibration.efficiency import EfficiencyFit, fit_probes
from d0recoil.calibration.peak import PeakFit, fit_z_peak
from d0recoil.calibration.probes import Probes, photon_failures
from d0recoil.calibration.response import measure_response
from d0recoil.calibration.window import WindowFit, failing_excess, measure_window
from d0recoil.detector import Detector
from d0recoil.errors import warn
from d0recoil.events import Selection, select_library_z, select_w
from d0recoil.recoil import LibraryInput, RecoilLibrary, build_library, correct_z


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


def with_efficiency(
    start: Detector,
    z: ak.Array,
    w: ak.Array,
    generated_z: ak.Array,
    cuts: Selection,
    *,
    joint: bool,
    rng: Seed,
) -> tuple[Detector, EfficiencyFit, RecoilLibrary]:
    """Add the efficiencies of tag and probe, and build a library that is weighted by them."""
    # The library's mass cut removes probes that fail for a hard photon. The efficiency
    # for photons, or else the radius within which they merge, already stands for that loss.
    selected, known = select_library_z(z, cuts, radius=start.radius).events, start.efficiency

    def measured(probes: Probes) -> tuple[Detector, EfficiencyFit, RecoilLibrary]:
        fit = fit_probes(probes, None, known.pt, joint=joint)
        detector = start.replace(efficiency=fit.efficiency.replace(photons=known.photons))
        recoils = LibraryInput.from_events(correct_z(selected[identified(selected)], detector))
        return detector, fit, build_library(recoils, None, unfolding="none")

    if not joint:
        return measured(Probes.of(selected, start.radius))
    loose, draws = cuts.replace(lepton_pt=cuts.lepton_pt / 2), np.random.default_rng(rng)
    z = selected_z(z, loose, start.radius)
    probes = Probes.of(z, start.radius).with_mass(z)
    if known.photons is not None:
        detector, _, library = measured(Probes.of(selected, start.radius))
        # Many more than the data would keep points in the tables that no real probe lies near.
        generated = generated_z[:: max(len(generated_z) // (4 * len(probes.passed)), 1)]
        probes = probes.less(photon_failures(generated, detector, library, loose, draws))
    return measured(probes.evened(failing_excess(w), cuts, draws))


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
        together, as ``joint`` of `measure_efficiency` and of `measure_window` do. The probes that
        fail are then corrected for the energy in their windows, and those that fail for an FSR
        photon are subtracted.
    rng
        A seed or a NumPy random generator. Without it, each call gives other random numbers.

    Returns
    -------
    Calibration
        Its detector's ``uncertainty`` has the statistical errors of the scale and resolution.
    """
    cuts = selection or Selection()
    if not isinstance(response, Detector):
        response = measure_response(response, radius=radius, selection=cuts, joint=joint_efficiency)
    radius = response.radius if radius is None else radius
    loose = select_w(w, cuts.replace(max_recoil=1e9), radius=radius).events
    options: dict[str, Any] = {"radius": radius, "joint": joint_efficiency}
    window = measure_window(loose, **options)
    # The jets of events that fail the recoil cut would make the scatter a fifth too large.
    candidates = measure_window(select_w(w, cuts, radius=radius).events, **options).window
    scatter = candidates.model_dump(include={"scatter", "skewness"})
    leakage = response.window.model_dump(include={"leakage", "leakage_fraction"})
    start = response.replace(radius=radius, window=window.window.replace(**leakage, **scatter))
    detector, efficiency, library = with_efficiency(
        start, z, loose, generated_z, cuts, joint=joint_efficiency, rng=rng
    )
    peak = fit_z_peak(z, generated_z, detector, library, selection=cuts, rng=rng)
    if not peak.valid:
        warn("The fit to the Z peak did not converge: do not trust the scale and the resolution.")
        return Calibration(peak.detector, window, efficiency, peak)
    errors = detector.uncertainty.replace(
        scale=peak.scale_error / peak.scale, resolution=peak.resolution_error / peak.resolution
    )
    return Calibration(peak.detector.replace(uncertainty=errors), window, efficiency, peak)
