"""The fits and their budget. Nothing here is saved, so a stage never holds an unblinded value."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from d0recoil.analysis.passes import WData
from d0recoil.analysis.pipeline import Pipeline
from d0recoil.analysis.settings import AnalysisSettings
from d0recoil.errors import InputError, warn
from d0recoil.fitting import (
    FitResult,
    JointResult,
    Templates,
    fit_all,
    fit_joint,
)
from d0recoil.fitting.results import goodness
from d0recoil.uncertainties.budget import Budget

_POOR_FIT = 1e-3


def fit(run: Pipeline) -> dict[str, Any]:
    """The ``fits``, the ``joint`` fit, their ``combination`` and the ``budget``."""
    settings, w, templates = run.settings, run.w, run.templates
    with run.workers.step("Fits"):
        fits = fit_all(w.hists, templates, settings.fits, backgrounds=settings.backgrounds)
        joint = _joint(settings, w, templates)
    _warn_of_fits(fits)

    valid = {name: each for name, each in fits.items() if each.valid}
    budget, combination = Budget(tuple(valid)), None
    if valid and settings.uncertainties.budget:
        influence = run.influence(fits)
        budget = run.budget(influence)
        combination = budget.combine(fits, templates, influence.correlation)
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
    }


def _joint(settings: AnalysisSettings, w: WData, templates: Templates) -> JointResult | None:
    peak, tail = settings.fits.mass_mt, settings.fits.width_mt
    if peak is None or tail is None:
        return None
    limits = min(peak[0], tail[0]), max(peak[1], tail[1])
    try:
        return fit_joint(w.hists["mt"], templates, limits, backgrounds=settings.backgrounds)
    except InputError as error:
        return JointResult(limits, reason=str(error))


def _warn_of_fits(fits: Mapping[str, FitResult]) -> None:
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
        if (error := fit.uncertainties["template_statistics"] or 0.0) > fit.stat / 4:
            warn(
                f"The templates' own error in {name} is {error / fit.stat:.0%} of the statistical "
                "error. More generator events would reduce it."
            )
