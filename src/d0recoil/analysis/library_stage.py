"""From the settings to the library."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from d0recoil.analysis.data import (
    WData,
    ZData,
    detector_for,
    read_w_data,
    read_z_data,
    z_fields,
    z_luminosity,
)
from d0recoil.analysis.settings import AnalysisSettings
from d0recoil.analysis.workers import Workers
from d0recoil.analysis.z_simulation import response_residuals
from d0recoil.detector import Detector
from d0recoil.errors import warn
from d0recoil.recoil import BosonResponse, RecoilLibrary, build_library, match_luminosity
from d0recoil.recoil.luminosity import LuminosityMatch
from d0recoil.recoil.response import Residuals
from d0recoil.uncertainties.variations import detector_variations

_CENTRAL_ETA = 1.1
_DIFFERENT = 1e-3
_USUAL_RESPONSE = (0.35, 1.2)
_LARGE_WINDOW_TERM = 0.05


class LibraryStage(NamedTuple):
    """What a library is made from."""

    detector: Detector
    z: ZData
    residuals: Residuals | None
    response: BosonResponse | None
    provenance: dict[str, Any]


def prepare_library(
    settings: AnalysisSettings, workers: Workers, w: WData | None = None, *, varied: bool = False
) -> LibraryStage:
    """Bin the Z events, if ``varied`` also as the budget needs them, and simulate the response."""
    options = settings.library
    with workers.step("Reading Z events"):
        fields = z_fields(settings)
        detector = detector_for(settings, "Z", fields)
        warn_of_model(settings, detector, fields)
        match = _match_luminosity(settings, detector, w) if "luminosity" in fields else None
        variants: Mapping[str, Detector] | None = None
        if varied:
            found = detector_variations(detector)
            variants = {name: each.detector for name, each in found.items() if each.changes_recoils}
        weights = match.weights if match and options.reweight_luminosity else None
        z = read_z_data(settings, detector, weights, variants)
    if message := z.tails.message:
        warn(message)
    _warn_of_luminosity_unit(detector, z.sample)
    residuals = response = None
    if options.unfolding != "none":
        residuals = response_residuals(settings, detector, workers)
        response = BosonResponse.from_residuals(residuals, options.binning)
    return LibraryStage(detector, z, residuals, response, _provenance(settings, z, match))


def make_library(
    settings: AnalysisSettings, stage: LibraryStage, workers: Workers
) -> RecoilLibrary:
    with workers.step("Unfolding"):
        library = build_library(
            stage.z.inputs["nominal"],
            stage.response,
            unfolding=settings.library.unfolding,
            iterations=settings.library.iterations,
            provenance=stage.provenance,
        )
    _warn_of_response(library)
    return library


def warn_of_model(settings: AnalysisSettings, detector: Detector, fields: list[str]) -> None:
    if detector.efficiency.needs_sum_et and "sum_et" not in fields:
        warn(
            "The Z files have no sum_et, so the SET efficiency is left out of the library's "
            "weights and of the templates."
        )
    if detector.resolution.is_exact:
        warn("The leptons are simulated with no energy resolution. Set resolution in [detector].")
    if detector.preset == "d0" and detector.lepton == "muon":
        warn('The preset "d0" describes electrons. For muons, start from preset = "ideal".')
    if detector.resolution.sampling_growth and settings.selection.lepton_eta > _CENTRAL_ETA:
        warn(
            f"The resolution's growth with η describes a central calorimeter, but lepton_eta is "
            f"{settings.selection.lepton_eta:g}. Set resolution in [detector]."
        )


def _warn_of_response(library: RecoilLibrary) -> None:
    whole = library.profile([0, np.inf])
    response = float(-whole.mean_parallel[0] / whole.pt[0])
    error = whole.rms_parallel[0] / whole.pt[0] / np.sqrt(library.measured.effective_events)
    if not _USUAL_RESPONSE[0] - 2 * error < response < _USUAL_RESPONSE[1] + 2 * error:
        warn(
            f"The mean recoil against the boson is {response:.2f} of its pT, where calorimeters "
            "see 0.5 to 1. Check that MET and the recoil are not mistaken for each other, and "
            "the signs: MET = -(leptons + u)."
        )


def _warn_of_luminosity_unit(detector: Detector, events: ak.Array) -> None:
    if detector.window.luminosity is None or "luminosity" not in events.fields:
        return
    added = float(np.mean(detector.window.luminosity(events["luminosity"])))
    if abs(added) > _LARGE_WINDOW_TERM:
        warn(
            f"The luminosity column adds {added:.2f} GeV to Δu∥ on average, so it seems to be in "
            "another unit than the table luminosity in [detector.window]. Give a table of your own."
        )


def _match_luminosity(
    settings: AnalysisSettings, detector: Detector, w: WData | None
) -> LuminosityMatch | None:
    if w is None and settings.w is not None and settings.library.reweight_luminosity:
        w = read_w_data(settings, settings.w)
    if w is None or w.luminosity is None:
        return None
    z = z_luminosity(settings, detector)
    if z.effective_events <= 0:
        warn("No Z event passes the cut on the recoil, so the luminosity is not matched.")
        return None
    match = match_luminosity(z, w.luminosity)
    if match.p_value < _DIFFERENT:
        remedy = (
            f"The Z events are reweighted, to a mean of {match.reweighted_mean:.4g}."
            if settings.library.reweight_luminosity
            else "They are left so, as reweight_luminosity is false, and the recoil is biased."
        )
        warn(
            f"The luminosity profiles differ (p = {match.p_value:.1g}): the mean is "
            f"{match.z_mean:.4g} in Z events and {match.w_mean:.4g} in W events. {remedy}"
        )
    return match


def _provenance(
    settings: AnalysisSettings, z: ZData, match: LuminosityMatch | None
) -> dict[str, Any]:
    sections = {"z", "response", "generator", "detector", "selection", "library", "seed"}
    return {
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "files": settings.z.paths(),
        "settings": settings.model_dump(mode="json", include=sections),
        "cutflow": z.cutflow.to_list(),
        "luminosity": match
        and match._asdict() | {"weights": match.weights.model_dump(mode="json")},
    }
