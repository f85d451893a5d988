"""The uncertainty budget of an analysis. Libraries are varied on the coarse axes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from d0recoil._typing import Floats
from d0recoil.analysis.library_stage import LibraryStage
from d0recoil.analysis.seeds import stream
from d0recoil.analysis.settings import AnalysisSettings
from d0recoil.analysis.workers import Workers
from d0recoil.analysis.z_simulation import ZSimulation
from d0recoil.detector import Detector
from d0recoil.errors import warn
from d0recoil.recoil import BosonResponse, LibraryInput, RecoilLibrary
from d0recoil.recoil.prior import COMPONENTS, INTERVALS, SmoothPrior
from d0recoil.recoil.response import CoarseResponse, Residuals
from d0recoil.recoil.unfold import (
    Method,
    reshaped_prior,
    smooth_prior,
    start_of_replicas,
    unfold_recoils,
)
from d0recoil.uncertainties.budget import Budget
from d0recoil.uncertainties.influence import Influence, replica_covariance
from d0recoil.uncertainties.variations import detector_variations

_SIMULATED_Z = 0.1  # for each simulated W candidate
_MIN_SIMULATED_Z = 60_000
# What is left in doubt of the correction: a cone of 0.3 for 0.2 changes the stray photons by 17%,
# and a calorimeter sees soft ones less well than the simulation does.
_FSR_SHARE = 0.3
_ROUGH = 0.2
_MIN_WIDER = 1.2
_MISSING = {
    "efficiency": "the lepton model applies none in u∥ or SET",
    "window": "the lepton model has neither",
    "lepton_resolution": "the lepton model has none",
    "fsr": "needs the photons of the built-in response, with fsr = true in [generator]",
    "acceptance": "needs Z events with one lepton beyond the η cut, a fifth as many or more",
}


@dataclass(frozen=True)
class _Change:
    """What differs from the nominal library."""

    measured: LibraryInput | None = None
    residuals: Residuals | None = None
    method: Method | None = None
    prior_shape: dict[str, int] | None = None
    prior: SmoothPrior | None = None
    waves: int = 0  # of a sinusoidal prior
    fine: bool = False
    afresh: bool = False


@dataclass(frozen=True)
class _Levels:
    """Unfolds a changed library, and gives the level of the fits with it."""

    influence: Influence
    measured: LibraryInput
    response: BosonResponse | None
    method: Method
    prior: SmoothPrior | None

    def __call__(self, change: _Change) -> Floats:
        measured, response = change.measured or self.measured, self.response
        if change.residuals is not None and response is not None:
            response = CoarseResponse.from_residuals(change.residuals, measured.binning)
        prior: Any = change.prior
        if change.prior_shape and response is not None and self.prior is not None:
            prior = reshaped_prior(self.prior, measured, response, **change.prior_shape)
        elif change.waves:
            pt, psi, _ = measured.binning.axes()
            phase = change.waves * (pt.centers[:, None] / 10 + psi.centers)
            prior = (1 + 0.5 * np.sin(phase))[..., None]
        true = unfold_recoils(
            measured,
            response,
            change.method or self.method,
            coarse=not change.fine,
            near=None if change.afresh else self.prior,
            prior=prior,
        )
        return self.influence.level(true.hist, measured.effective_events)

    def replica(self, seed: int, number: int) -> Floats:
        return self(_Change(self.measured.resampled(stream(seed, "replica", number))))


def evaluate_budget(
    settings: AnalysisSettings,
    stage: LibraryStage,
    library: RecoilLibrary,
    detector: Detector,
    influence: Influence,
    workers: Workers,
) -> Budget:
    """``influence`` has a variant for each of the variations of the W events' ``detector``."""
    budget = Budget(influence.names)
    levels = _Levels(influence, library.measured, library.response, library.method, library.prior)
    replicas = range(settings.uncertainties.replicas)
    near = start_of_replicas(library.measured, library.response, library.prior)
    job = partial(replace(levels, prior=near).replica, settings.seed)
    spread = np.array(list(workers.map("Bootstrap replicas", job, replicas)))
    budget.covariances["recoil_statistics"] = replica_covariance(spread)
    _warn_if_rough(spread)

    size = max(round(_SIMULATED_Z * settings.uncertainties.events), _MIN_SIMULATED_Z)
    pairs = {
        "model": _model_changes(stage, size),
        "unfolding": _unfolding_changes(library.method),
        "fsr": _fsr_changes(levels),
        "acceptance": _acceptance_changes(settings, stage, workers, size),
    }
    changes = {id(c): c for group in pairs.values() for pair in group.values() for c in pair}
    found = dict(zip(changes, workers.map("Variations", levels, changes.values()), strict=True))
    shifts = {
        group: {
            name: (found[id(new)] - found[id(old)]).mean(axis=0)
            for name, (new, old) in each.items()
        }
        for group, each in pairs.items()
    }

    for name, variation in detector_variations(detector).items():
        if name == "sum_et" and library.sum_et_hist is None:
            continue
        parts = {f"{name}, in the templates": influence.variant_shift(name)}
        if name in shifts["model"]:
            parts[f"{name}, in the library"] = shifts["model"][name]
        budget.add_variation(variation.source, {k: variation.factor * v for k, v in parts.items()})
    if library.method.unfolding == "smooth":
        shifts["fsr"] = {
            f"{_FSR_SHARE:.0%} of the {k}": _FSR_SHARE * v for k, v in shifts["fsr"].items()
        }
    for source in ("unfolding", "fsr", "acceptance"):
        if shifts[source]:
            budget.add_alternatives(source, shifts[source])
    budget.notes = {k: why for k, why in _missing(detector).items() if k not in budget.covariances}
    if not shifts["unfolding"]:
        budget.notes["unfolding"] = "the library is not unfolded, which biases the fits"
    return budget


def _missing(detector: Detector) -> dict[str, str]:
    """Why each source would be left out: for want of its uncertainty, or of the thing itself."""
    sigma = detector.uncertainty
    given = detector.replace(uncertainty={name: value or 0.01 for name, value in sigma})
    possible = {each.source for each in detector_variations(given).values()}
    keys = {source: source.removeprefix("lepton_") for source in sorted(possible)}
    return _MISSING | {
        source: f"needs {key} in [detector.uncertainty]"
        for source, key in keys.items()
        if getattr(sigma, key) is None
    }


def _warn_if_rough(levels: Floats) -> None:
    """The variance is a covariance of two halves, whose own variance follows from theirs."""
    variance = np.diag(replica_covariance(levels))
    own = (levels.var(axis=0, ddof=1).prod(axis=0) + variance**2) / (len(levels) - 1)
    if np.any(np.sqrt(own) > 2 * _ROUGH * variance):
        warn(
            f"recoil_statistics is itself uncertain by more than {_ROUGH:.0%}. Raise replicas or "
            "events in [uncertainties]."
        )


Pairs = dict[str, tuple[_Change, _Change]]  # a changed library, and the one to compare it with


def _model_changes(stage: LibraryStage, size: int) -> Pairs:
    nominal, pairs = _Change(), {}
    residuals = stage.residuals and stage.residuals.thinned(size)
    thinned = _Change(residuals=residuals)
    for name, variation in detector_variations(stage.detector).items():
        if variation.changes_recoils:
            pairs[name] = _Change(stage.z.inputs[name]), nominal
        elif residuals is not None:
            pairs[name] = _Change(residuals=residuals.varied(**variation.response)), thinned
    return pairs


def _unfolding_changes(method: Method) -> Pairs:
    if method.unfolding == "none":
        return {}
    if method.unfolding == "smooth":
        nominal = _Change()
        changes = {
            "fewer iterations of the prior": _Change(prior_shape={"rounds": 1}),
            "more components": _Change(prior_shape={"components": COMPONENTS + 1}),
            "fewer components": _Change(prior_shape={"components": COMPONENTS - 1}),
            "more knots": _Change(prior_shape={"intervals": INTERVALS * 3 // 2}),
            "fewer knots": _Change(prior_shape={"intervals": INTERVALS * 2 // 3}),
        }
        if method.steps > 1:
            one_step = _Change(method=Method(), fine=True), _Change(fine=True)
            return {"one Bayes step": one_step} | {k: (v, nominal) for k, v in changes.items()}
    else:
        # Overfitting grows as the bins shrink, so it only shows on the library's own.
        nominal = _Change(fine=True)
        changes = {
            f"{steps} iterations": _Change(method=method.replace(iterations=steps), fine=True)
            for steps in (max(method.steps - 2, 1), method.steps + 2)
        } | {
            "sinusoidal prior": _Change(waves=1, fine=True),
            "smooth prior": _Change(method=Method(), fine=True),
        }
    return {name: (change, nominal) for name, change in changes.items()}


def _fsr_changes(levels: _Levels) -> Pairs:
    """The smooth library without and with the reweighting that takes out FSR photons."""
    if levels.response is None or levels.response.photon_sample is None:
        return {}
    prior = levels.prior or smooth_prior(levels.measured, levels.response)
    left_in, taken_out = (
        _Change(method=Method(), prior=p) for p in (replace(prior, fsr=None), prior)
    )
    return {"photons left in": (left_in, taken_out)}


def _acceptance_changes(
    settings: AnalysisSettings, stage: LibraryStage, workers: Workers, size: int
) -> Pairs:
    """The library of Z events with one lepton anywhere, as a W's neutrino is."""
    wide = stage.z.inputs["wide"]
    if wide.effective_events < _MIN_WIDER * stage.z.inputs["nominal"].effective_events:
        return {}
    residuals = None
    if stage.residuals is not None:
        residuals = ZSimulation.of(settings, stage.detector, stage.z.second_eta).residuals(
            size, workers
        )
    return {"one lepton anywhere": (_Change(wide, residuals, afresh=True), _Change())}
