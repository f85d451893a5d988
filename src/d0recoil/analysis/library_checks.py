"""What is checked on the way from Z events to a library."""

from __future__ import annotations

import numpy as np

from d0recoil.analysis.passes import Measured, ZData
from d0recoil.errors import warn
from d0recoil.recoil import RecoilLibrary, match_luminosity
from d0recoil.recoil.luminosity import LuminosityMatch

_CENTRAL_ETA = 1.1
_DIFFERENT = 1e-3
_USUAL_RESPONSE = (0.35, 1.2)
_LARGE_WINDOW_TERM = 0.05


def z_notices(z: ZData, *, calibrated: bool = False) -> list[str]:
    """What makes the lepton model unfit for these Z events."""
    model, found = z.detector, []
    if model.radius is not None and "vertex_z" not in z.fields:
        found.append(
            "The Z files have no vertex_z, so the cut is on plain η and not on detector η, in the "
            "data and in the simulation."
        )
    if model.efficiency.needs_sum_et and "sum_et" not in z.fields:
        found.append(
            "The Z files have no sum_et, so the SET efficiency is left out of the library's "
            "weights and of the templates."
        )
    if model.resolution.is_exact and not calibrated:
        found.append(
            "The leptons are simulated with no energy resolution. Set resolution in [detector]."
        )
    if model.preset == "d0" and model.lepton == "muon":
        found.append('The preset "d0" describes electrons. For muons, start from preset = "ideal".')
    if model.resolution.sampling_growth and z.selection.lepton_eta > _CENTRAL_ETA:
        found.append(
            f"The resolution's growth with η describes a central calorimeter, but lepton_eta "
            f"is {z.selection.lepton_eta:g}. Set resolution in [detector]."
        )
    profile, term = z.luminosity, model.window.luminosity
    if term is not None and profile is not None and profile.effective_events > 0:
        extra = float(np.average(term(profile.values), weights=profile.sums[0]))
        if abs(extra) > _LARGE_WINDOW_TERM:
            found.append(
                f"The luminosity column adds {extra:.2f} GeV to Δu∥ on average, so it seems to "
                "be in another unit than the table luminosity in [detector.window]. Give a "
                "table of your own."
            )
    return found


def luminosity_match(z: Measured, w: Measured | None, *, used: bool) -> LuminosityMatch | None:
    """The weights that give the Z events the W events' luminosity, where both have one."""
    if w is None or w.luminosity is None or z.luminosity is None:
        return None
    if z.luminosity.effective_events <= 0:
        warn("No Z event passes the cut on the recoil, so the luminosity is not matched.")
        return None
    match = match_luminosity(z.luminosity, w.luminosity)
    if match.p_value < _DIFFERENT:
        remedy = (
            f"The Z events are reweighted, to a mean of {match.reweighted_mean:.4g}."
            if used
            else "They are left so, as reweight_luminosity is false, and the recoil is biased."
        )
        warn(
            f"The luminosity profiles differ (p = {match.p_value:.1g}): the mean is "
            f"{match.z_mean:.4g} in Z events and {match.w_mean:.4g} in W events. {remedy}"
        )
    return match


def warn_of_response(library: RecoilLibrary) -> None:
    whole = library.profile([0, np.inf])
    response = float(-whole.mean_parallel[0] / whole.pt[0])
    error = whole.rms_parallel[0] / whole.pt[0] / np.sqrt(library.measured.effective_events)
    if not _USUAL_RESPONSE[0] - 2 * error < response < _USUAL_RESPONSE[1] + 2 * error:
        warn(
            f"The mean recoil against the boson is {response:.2f} of its pT, where calorimeters "
            "see 0.5 to 1. Check that MET and the recoil are not mistaken for each other, and "
            "the signs: MET = -(leptons + u)."
        )
