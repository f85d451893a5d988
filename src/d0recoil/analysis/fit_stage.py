"""The fits and their budget. Nothing here is saved, so a stage never holds an unblinded value."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from d0recoil.analysis import fast_source, full_source
from d0recoil.analysis.boson_stage import SOURCES, with_more
from d0recoil.analysis.data_stage import w_data
from d0recoil.analysis.passes import WData
from d0recoil.analysis.run import Run
from d0recoil.analysis.settings import AnalysisSettings
from d0recoil.errors import InputError, warn
from d0recoil.fitting import (
    ChannelAgreement,
    FitResult,
    JointResult,
    Templates,
    fit_all,
    fit_channels,
    fit_joint,
)
from d0recoil.fitting.propagation import variation_shifts
from d0recoil.fitting.results import goodness
from d0recoil.uncertainties.budget import Budget

_POOR_FIT = 1e-3


def fit(run: Run) -> dict[str, Any]:
    """The ``templates``, and all of a result that comes from fitting them."""
    settings, w = run.settings, w_data(run)
    source = full_source if settings.w_simulation else fast_source
    templates, weights = (
        source.templates(run),
        (settings.w_simulation or settings.generator).variations,
    )
    options: dict[str, Any] = {"backgrounds": settings.backgrounds}
    profile = [name for name, each in weights.items() if each.profile]
    with run.workers.step("Fits"):
        fits = fit_all(w.hists, templates, settings.fits, profile=profile, **options)
        joint = _joint(settings, w, templates, profile)
        channels = (
            fit_channels(w.hists, templates, fits, **options) if settings.channels.names else {}
        )
    # Nobody has many times as much full simulation as data.
    _warn_of_fits(fits, 1.0 if settings.w_simulation else 0.25)
    _warn_of_channels(channels)

    valid = {name: each for name, each in fits.items() if each.valid}
    budget, combination = Budget(tuple(valid)), None
    if valid and settings.uncertainties.budget:
        budget, correlation = source.budget(run, valid)
        _add_weights(run, budget, valid, templates)
        combination = budget.combine(fits, templates, correlation)
    else:
        budget.leave_out("budget is false in [uncertainties]" if valid else "no fit is valid")
    if not settings.backgrounds:
        budget.leave_out("none is given in [[backgrounds]]", "backgrounds")
    if combination and combination.p_value < _POOR_FIT:
        warn(
            f"The mass fits disagree (χ²/ndf {goodness(combination.chi2, combination.ndf)}), so "
            "their combination means little. The pT and MET fits depend most on the W's pT."
        )
    return {
        "fits": budget.apply(fits),
        "joint": joint,
        "combination": combination,
        "budget": budget,
        "templates": templates,
        "channels": channels,
    }


def _add_weights(
    run: Run, budget: Budget, fits: Mapping[str, FitResult], templates: Templates
) -> None:
    """The rows that come from alternative weights of the simulated events."""
    settings = run.settings
    for name in templates.variations:
        if name in SOURCES or name in (settings.w_simulation or settings.generator).variations:
            budget.add_from_templates(
                name, fits, templates, label=SOURCES.get(name, name), group="W production"
            )
    if not settings.z_backgrounds:
        return
    # A background changes the recoil and the boson's pT at once, so the two shifts add.
    in_recoil = budget.shifts.pop("z_backgrounds", {})
    budget.covariances.pop("z_backgrounds", None)
    budget.leave_out(
        "none has an uncertainty", "z_backgrounds", label="Z backgrounds", group="Recoil"
    )
    for each in settings.z_backgrounds:
        parts = (
            {f"{each.name}, in the recoil": in_recoil[each.name]} if each.name in in_recoil else {}
        )
        if (name := with_more(each.name)) in templates.variations:
            parts[f"{each.name}, in the boson's pT"] = variation_shifts(fits, templates, name)[name]
        if parts:
            budget.add_variation("z_backgrounds", parts)


def _warn_of_channels(channels: Mapping[str, ChannelAgreement]) -> None:
    for name, each in channels.items():
        if each.p_value < _POOR_FIT / len(channels):
            warn(
                f"The channels disagree in the fit {name} (χ²/ndf "
                f"{goodness(each.chi2, each.ndf)}). "
                "Check the lepton's scale against η and charge, and the W's production."
            )


def _joint(
    settings: AnalysisSettings, w: WData, templates: Templates, profile: list[str]
) -> JointResult | None:
    peak, tail = settings.fits.mass_mt, settings.fits.width_mt
    if peak is None or tail is None:
        return None
    limits = min(peak[0], tail[0]), max(peak[1], tail[1])
    try:
        return fit_joint(
            w.hists["mt"], templates, limits, backgrounds=settings.backgrounds, profile=profile
        )
    except InputError as error:
        return JointResult(limits, reason=str(error))


def _warn_of_fits(fits: Mapping[str, FitResult], tolerated: float) -> None:
    for name, fit in fits.items():
        if not fit.valid:
            warn(f"The fit {name} is not valid. {fit.reason}")
            continue
        if fit.p_value < _POOR_FIT:
            warn(
                f"The templates describe the data of {name} poorly (χ²/ndf "
                f"{goodness(fit.chi2, fit.ndf)}). W files with tighter cuts than [selection], a "
                "missing background, a wrong lepton model or a small library can each cause that."
            )
        if (error := fit.uncertainties["template_statistics"] or 0.0) > tolerated * fit.stat:
            warn(
                f"The templates' own error in {name} is {error / fit.stat:.0%} of the statistical "
                "error. More simulated events would reduce it."
            )
