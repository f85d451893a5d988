"""The libraries behind the budget, on the coarse axes. They do not depend on the fits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import hist
import numpy as np

from d0recoil._typing import Floats
from d0recoil.analysis.seeds import stream
from d0recoil.analysis.settings import AnalysisSettings
from d0recoil.analysis.workers import Held, Workers
from d0recoil.analysis.z_simulation import ZSimulation
from d0recoil.recoil import BosonResponse, LibraryInput
from d0recoil.recoil.binning import widen
from d0recoil.recoil.prior import COMPONENTS, INTERVALS, SmoothPrior
from d0recoil.recoil.response import CoarseResponse, Residuals
from d0recoil.recoil.unfold import Method, reshaped_prior, smooth_prior, unfold_recoils
from d0recoil.uncertainties.linear_response import LinearResponse
from d0recoil.uncertainties.variations import Variation

_SIMULATED_Z = 0.1  # for each simulated W candidate
_MIN_SIMULATED_Z = 60_000
_MIN_WIDER = 1.2
_SIMULATED_WIDE = 5  # for each Z event of the wider sample, so that the response adds little noise


class CoarseMap(NamedTuple):
    """A library's map below ψ = π, which is all that a fit can tell, and its effective events."""

    half: Floats
    events: float

    @classmethod
    def of(cls, true: hist.Hist, measured: LibraryInput) -> CoarseMap:
        values = widen(true.values(), true.axes, measured.binning.coarse_axes())
        half = (values + values[:, ::-1])[:, : values.shape[1] // 2] / 2
        return cls(half, measured.effective_events)

    def fits_with(self, linear: LinearResponse) -> Floats:
        whole = np.concatenate([self.half, self.half[:, ::-1]], axis=1)
        return linear.fits_with(hist.Hist(*linear.axes, data=whole), self.events)


class VariedLibraries(NamedTuple):
    """By source and name, which of the ``maps`` is the changed one and which its reference."""

    maps: list[CoarseMap]
    pairs: dict[str, dict[str, tuple[int, int]]]


@dataclass(frozen=True, eq=False)
class _Change:
    """What differs from the nominal library."""

    measured: LibraryInput | None = None
    residuals: Held[Residuals] | None = None
    response: Mapping[str, float] | None = None  # the arguments of Residuals.varied
    method: Method | None = None
    prior_shape: dict[str, int] | None = None
    prior: SmoothPrior | None = None
    waves: int = 0  # of a sinusoidal prior
    fine: bool = False
    afresh: bool = False


_NOMINAL = _Change()
Pairs = dict[str, tuple[_Change, _Change]]  # a changed library, and the one to compare it with


@dataclass(frozen=True)
class Unfolder:
    """Unfolds libraries that differ a little from this one."""

    measured: LibraryInput
    response: BosonResponse | None
    method: Method
    prior: SmoothPrior | None

    def __call__(self, change: _Change, residuals: Residuals | None) -> CoarseMap:
        measured, response = change.measured or self.measured, self.response
        if residuals is not None:
            residuals = residuals.varied(**change.response) if change.response else residuals
            response = CoarseResponse.from_residuals(residuals, measured.binning)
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
        ).hist
        return CoarseMap.of(true, measured)

    def replica(
        self, seed: int, number: int, prior: SmoothPrior | None
    ) -> tuple[CoarseMap, SmoothPrior | None]:
        """A bootstrap replica and its fitted prior. Given that prior, it takes far less time."""
        measured = self.measured.resampled(stream(seed, "replica", number))
        true = unfold_recoils(
            measured, self.response, self.method, coarse=True, near=self.prior, prior=prior
        )
        return CoarseMap.of(true.hist, measured), true.prior


def vary_library(
    settings: AnalysisSettings,
    unfolder: Unfolder,
    *,
    inputs: Mapping[str, LibraryInput],
    backgrounds: Mapping[str, LibraryInput],
    variations: Mapping[str, Variation],
    wider: ZSimulation,
    residuals: Held[Residuals] | None,
    workers: Workers,
) -> VariedLibraries:
    """``inputs`` are those of `VariedZData`, and ``backgrounds`` have more of each subtracted."""
    size = max(round(_SIMULATED_Z * settings.uncertainties.events), _MIN_SIMULATED_Z)
    thinned = residuals and workers.submit(partial(Residuals.thinned, size=size), residuals)
    groups = {
        "model": _model_changes(inputs, variations, thinned),
        "unfolding": _unfolding_changes(unfolder.method),
        "fsr": _fsr_changes(unfolder),
        "acceptance": {},
        "z_backgrounds": {name: (_Change(each), _NOMINAL) for name, each in backgrounds.items()},
    }
    if inputs["wide"].effective_events >= _MIN_WIDER * unfolder.measured.effective_events:
        # Z events with one lepton anywhere, as a W's neutrino is.
        wanted = round(_SIMULATED_WIDE * inputs["wide"].effective_events)
        size = max(size, min(wanted, settings.library.response_events))
        wide = _Change(inputs["wide"], residuals and wider.residuals(size, workers), afresh=True)
        central = _NOMINAL
        if residuals and settings.response:  # both sides need the same kind of response
            errors = replace(wider, second_eta=None).residuals(size, workers)
            central = _Change(residuals=errors, afresh=True)
        groups["acceptance"] = {"one lepton anywhere": (wide, central)}
    changes = list(
        dict.fromkeys(c for each in groups.values() for two in each.values() for c in two)
    )
    changes.sort(key=lambda x: not (x.afresh or x.fine))  # the longest first, so no core waits
    tasks = [(replace(change, residuals=None), change.residuals) for change in changes]
    return VariedLibraries(
        [held.result() for held in workers.hold("Variations", unfolder, tasks)],
        {
            source: {k: (changes.index(new), changes.index(old)) for k, (new, old) in each.items()}
            for source, each in groups.items()
        },
    )


def _model_changes(
    inputs: Mapping[str, LibraryInput],
    variations: Mapping[str, Variation],
    residuals: Held[Residuals] | None,
) -> Pairs:
    thinned, pairs = _Change(residuals=residuals), {}
    for name, variation in variations.items():
        if variation.changes_recoils:
            pairs[name] = _Change(inputs[name]), _NOMINAL
        elif residuals is not None:
            pairs[name] = replace(thinned, response=variation.response), thinned
    return pairs


def _unfolding_changes(method: Method) -> Pairs:
    if method.unfolding == "none":
        return {}
    if method.unfolding == "smooth":
        nominal = _NOMINAL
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


def _fsr_changes(unfolder: Unfolder) -> Pairs:
    """The smooth library without and with the reweighting that takes out FSR photons."""
    if unfolder.response is None or unfolder.response.photon_sample is None:
        return {}
    prior = unfolder.prior or smooth_prior(unfolder.measured, unfolder.response)
    left_in, taken_out = (
        _Change(method=Method(), prior=p) for p in (replace(prior, fsr=None), prior)
    )
    return {"photons left in": (left_in, taken_out)}
