"""The uncertainty budget of an analysis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from d0recoil._typing import Floats
from d0recoil.analysis.library_variations import Unfolder, VariedLibraries
from d0recoil.analysis.workers import Workers
from d0recoil.detector import Detector
from d0recoil.errors import warn
from d0recoil.recoil import RecoilLibrary
from d0recoil.recoil.prior import SmoothPrior
from d0recoil.recoil.unfold import start_of_replicas
from d0recoil.uncertainties.budget import Budget
from d0recoil.uncertainties.linear_response import LinearResponse, replica_covariance
from d0recoil.uncertainties.variations import Variation, detector_variations

# What is left in doubt of the correction: a cone of 0.3 for 0.2 changes the out-of-cone FSR by 17%,
# and a calorimeter sees soft ones less well than the simulation does.
_FSR_SHARE = 0.3
_ROUGH = 0.2
# With this threshold, the mean square of `beyond_noise` is within 15% of that of any true shift of
# one standard deviation or more, and it is zero in 95% of the samples that have none.
_SIGNIFICANT = 2.0
_W_AND_Z = (
    "a library takes the Z's recoil for the W's. On a particle-level simulation of the Tevatron, "
    "that moved the MT, pT, MET and width fits by -5.0 ± 1.9, -3.3 ± 2.2, -11.5 ± 4.4 and "
    "-4.6 ± 3.5 MeV. A full simulation in [w_simulation] keeps the difference"
)
_MISSING = {
    "efficiency": "the lepton model applies none in u∥ or SET",
    "window": "the lepton model has neither",
    "lepton_resolution": "the lepton model has none",
    "fsr": "needs the photons of the built-in response, with fsr = true in [generator]",
    "acceptance": "needs Z events with one lepton beyond the η cut, a fifth as many or more",
}


Priors = Sequence[SmoothPrior | None]


def _replica_fits(
    unfolder: Unfolder, linear: LinearResponse, seed: int, number: int, prior: SmoothPrior | None
) -> tuple[Floats, SmoothPrior | None]:
    found, prior = unfolder.replica(seed, number, prior)
    return found.fits_with(linear), prior


def bootstrap(
    library: RecoilLibrary, linear: LinearResponse, seed: int, priors: Priors, workers: Workers
) -> tuple[Floats, Priors]:
    """The fits' values with each replica, and its prior, which is fitted where None is given."""
    near = None
    if None in priors:
        near = start_of_replicas(library.measured, library.response, library.prior)
    unfolder = Unfolder(library.measured, library.response, library.method, near)
    job = partial(_replica_fits, unfolder, linear, seed)
    found = [
        each.result() for each in workers.hold("Bootstrap replicas", job, [*enumerate(priors)])
    ]
    return np.array([values for values, _ in found]), [prior for _, prior in found]


def evaluate_budget(
    library: RecoilLibrary,
    varied: VariedLibraries,
    replicas: Floats,
    detector: Detector,
    variations: Mapping[str, Variation],
    linear: LinearResponse,
) -> Budget:
    """``linear`` has a variant for each of the ``variations`` of the W events' ``detector``."""
    budget = Budget(linear.names)
    budget.add_covariance("recoil_statistics", replica_covariance(replicas))
    _warn_if_rough(replicas)
    fit_values = [each.fits_with(linear) for each in varied.maps]
    shifts = {
        source: {
            name: (fit_values[new] - fit_values[old]).mean(axis=0)
            for name, (new, old) in each.items()
        }
        for source, each in varied.pairs.items()
    }

    for name, variation in variations.items():
        if name == "sum_et" and library.sum_et_hist is None:
            continue
        parts = {f"{name}, in the templates": linear.variant_shift(name)}
        if name in shifts["model"]:
            parts[f"{name}, in the library"] = shifts["model"][name]
        budget.add_variation(variation.source, {k: variation.factor * v for k, v in parts.items()})
    if library.method.unfolding == "smooth":
        shifts["fsr"] = {
            f"{_FSR_SHARE:.0%} of the {k}": _FSR_SHARE * v for k, v in shifts["fsr"].items()
        }
    for source in ("unfolding", "fsr"):
        if shifts[source]:
            budget.add_alternatives(source, shifts[source])
    for name, (wide, central) in varied.pairs["acceptance"].items():
        share = varied.maps[central].events / varied.maps[wide].events
        shift, error = shifts["acceptance"][name], error_of_extension(replicas, share)
        budget.add_covariance("acceptance", np.outer(*[beyond_noise(shift, error)] * 2))
        budget.shifts["acceptance"] = {name: shift, f"{name}, statistical error": error}
    for name, shift in shifts["z_backgrounds"].items():
        budget.add_variation("z_backgrounds", {name: shift})
    budget.notes = {k: why for k, why in _missing(detector).items() if k not in budget.covariances}
    if not shifts["unfolding"]:
        budget.notes["unfolding"] = "the library is not unfolded, which biases the fits"
    budget.leave_out(_W_AND_Z, "w_z_difference", label="W and Z differ", group="Recoil")
    return budget


def error_of_extension(replicas: Floats, share: float) -> Floats:
    """The error of the shift from a library to a larger one, of whose events it has this share.

    The variance of that shift is the difference of the two libraries' variances. The noise of the
    linearised response is left in, since the shift has it too.
    """
    return np.asarray(replicas.mean(axis=1).std(axis=0, ddof=1) * np.sqrt(1 - share))


def beyond_noise(shift: Floats, error: Floats) -> Floats:
    """A significant shift less its error in quadrature, and zero for any other."""
    excess = np.sign(shift) * np.sqrt(np.maximum(shift**2 - error**2, 0))
    return np.where(np.abs(shift) > _SIGNIFICANT * error, excess, 0.0)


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


def _warn_if_rough(fit_values: Floats) -> None:
    """The variance is a covariance of two halves, whose own variance follows from theirs."""
    variance = np.diag(replica_covariance(fit_values))
    own = (fit_values.var(axis=0, ddof=1).prod(axis=0) + variance**2) / (len(fit_values) - 1)
    if np.any(np.sqrt(own) > 2 * _ROUGH * variance):
        warn(
            f"recoil_statistics is itself uncertain by more than {_ROUGH:.0%}. Raise replicas or "
            "events in [uncertainties]."
        )
