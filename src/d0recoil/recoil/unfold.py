"""From the recoil map on measured pT to that on true pT, through the unfolding module."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated, Literal, NamedTuple

import hist
import numpy as np
from pydantic import Field

from d0recoil._settings import Settings
from d0recoil._threads import single_threaded_blas
from d0recoil._typing import Floats
from d0recoil.errors import InputError
from d0recoil.recoil.fsr import remove_photons, with_fsr_correction
from d0recoil.recoil.measured import LibraryInput
from d0recoil.recoil.prior import SmoothPrior, fit_prior, refit_prior, with_basis
from d0recoil.recoil.response import BosonResponse
from d0recoil.unfolding.folding import bayes_steps

_DEFAULT_ITERATIONS = {"smooth": 1, "paper": 10, "none": 0}


class Method(Settings):
    """How a library is unfolded.

    Parameters
    ----------
    unfolding
        ``"smooth"`` fits a smooth prior to the events and takes one D'Agostini iteration from it.
        ``"paper"`` iterates 10 times from a flat prior, which overfits a small sample. ``"none"``
        takes the measured pT for the true one.
    iterations
        Another number of D'Agostini iterations.
    """

    unfolding: Literal["smooth", "paper", "none"] = "smooth"
    iterations: Annotated[int, Field(ge=1, le=1000)] | None = None

    @property
    def steps(self) -> int:
        default = _DEFAULT_ITERATIONS[self.unfolding]
        return self.iterations if self.iterations and default else default


class TrueMap(NamedTuple):
    hist: hist.Hist
    prior: SmoothPrior | None
    unexplained: float


def smooth_prior(
    measured: LibraryInput,
    response: BosonResponse,
    *,
    near: SmoothPrior | None = None,
) -> SmoothPrior:
    """Fit the prior on the coarse axes, afresh or from one that is ``near`` the answer."""
    coarse = measured.on(measured.binning.coarse_axes(), mirrored=True)
    folding, events = response.coarse_folding, measured.effective_events
    with single_threaded_blas():
        if near is not None:
            return refit_prior(near, coarse, folding, events)
        prior = fit_prior(coarse, folding, events)
        return with_fsr_correction(prior, response, events)


def reshaped_prior(
    prior: SmoothPrior, measured: LibraryInput, response: BosonResponse, **shape: int
) -> SmoothPrior:
    """A fit with other arguments of `fit_prior`, which keeps this prior's correction for FSR."""
    coarse = measured.on(measured.binning.coarse_axes(), mirrored=True)
    with single_threaded_blas():
        fitted = fit_prior(coarse, response.coarse_folding, measured.effective_events, **shape)
    return replace(fitted, fsr=prior.fsr)


def start_of_replicas(
    measured: LibraryInput, response: BosonResponse | None, prior: SmoothPrior | None
) -> SmoothPrior | None:
    """A library's prior, as the ``near`` from which many replicas are unfolded fastest."""
    if prior is None or response is None:
        return prior
    coarse = measured.on(measured.binning.coarse_axes(), mirrored=True)
    with single_threaded_blas():
        return with_basis(prior, coarse, response.coarse_folding, measured.effective_events)


def unfold_recoils(
    measured: LibraryInput,
    response: BosonResponse | None,
    method: Method,
    *,
    coarse: bool = False,
    near: SmoothPrior | None = None,
    prior: SmoothPrior | Floats | None = None,
) -> TrueMap:
    """The map of (true pT, ψ, abs(u)), on the library's axes or on the coarse ones.

    A ``prior`` takes the place of the method's own; an array must broadcast to the map's shape.
    """
    binning = measured.binning
    axes = binning.coarse_axes() if coarse else binning.axes()
    if method.unfolding == "none":
        return TrueMap(measured.on(axes), None, 0.0)
    if response is None:
        raise InputError('Unfolding needs a response. Give one, or choose unfolding = "none".')
    if response.binning.model_dump() != binning.model_dump():
        raise InputError(f"The events are binned as {binning}, the response as {response.binning}.")
    is_smooth = method.unfolding == "smooth"
    if prior is None:
        prior = smooth_prior(measured, response, near=near) if is_smooth else np.ones(1)
    smooth = prior if isinstance(prior, SmoothPrior) else None
    start = prior.values(axes) if isinstance(prior, SmoothPrior) else prior
    current = _angle_first(np.broadcast_to(start, axes.shape))
    del start
    data = _angle_first(measured._values_on(axes, mirrored=is_smooth))
    folding = response.coarse_folding if coarse else response.folding()
    current, unexplained, *_ = bayes_steps(folding, data, current, method.steps, figures=False)
    unfolded = hist.Hist(*axes, data=current.transpose(1, 0, 2))
    if smooth is not None:
        remove_photons(unfolded, smooth)
    return TrueMap(unfolded, smooth, unexplained)


def _angle_first(values: Floats) -> Floats:
    return np.ascontiguousarray(values.transpose(1, 0, 2))
