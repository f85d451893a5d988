"""The parameterized model, fitted to Z events through their pT imbalance."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import awkward as ak
import numpy as np
from iminuit import Minuit

from d0recoil._typing import Booleans, Floats, Integers
from d0recoil.errors import InputError, warn
from d0recoil.events.records import weights
from d0recoil.kinematics import column, components, direction, magnitude
from d0recoil.recoil.corrections import require_corrected
from d0recoil.recoil.parameterized import ParameterizedRecoil

_EDGES = np.array([0, 2, 4, 6, 8, 10, 13, 16, 20, 25, 30, 40, 50])  # of the measured pT
_NODES = 10 * np.sinh(np.linspace(0, 4, 300))  # of the true pT
_MIN_EVENTS, _MIN_BINS = 30, 3
_LIMITS = {
    "scale": (0.2, 5.0),
    "offset": (-3.0, 10.0),
    "tau": (1.0, 30.0),
    "sampling": (0.0, 10.0),
    "alpha": (0.0, 100.0),
}


@dataclass(frozen=True)
class RecoilTune:
    """A fit of the parameterized model.

    Attributes
    ----------
    model
        The model at the fitted values.
    errors
        The statistical error of each fitted parameter. They are strongly correlated.
    chi2, ndf, valid
        A ``chi2`` far above ``ndf`` means that the model's form does not suit the detector.
    """

    model: ParameterizedRecoil
    errors: Mapping[str, float]
    chi2: float
    ndf: int
    valid: bool


def model_moments(model: ParameterizedRecoil, pt: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean size of the hard part, and the variances along and across a boson of this pT."""
    size = pt * (model.response[0] + model.response[1] * np.log(np.maximum(pt, 2.0)))
    size = np.maximum(size * (model.scale + model.offset * np.exp(-pt / model.tau)), 0.0)
    along, across = (
        model.sampling**2 * (a**2 + b**2 * pt + (c * pt) ** 2)
        + model.soft_variance * _soft_et(model)
        for a, b, c in (model.along, model.across)
    )
    return size, along, across


def _soft_et(model: ParameterizedRecoil) -> float:
    return model.alpha * model.minimum_bias_et + model.zero_bias_et * model.luminosity_mean


def _imbalance(corrected: ak.Array) -> tuple[Booleans, Integers, Floats, Floats]:
    """The events used, their bins, the axes along and across, and boson + recoil on those."""
    require_corrected(corrected)
    boson = np.array(components(corrected["measured_boson"]))
    total = boson + components(corrected["recoil"])
    if not np.isfinite(total + weights(corrected)).all():
        raise InputError("The Z events hold NaN or infinity. Drop those events first.")
    bins = np.searchsorted(_EDGES, magnitude(*boson), side="right") - 1
    used = bins < len(_EDGES) - 1
    cos, sin = direction(corrected["measured_boson"])
    axes = np.array([[cos, sin], [-sin, cos]])[..., used]
    return used, bins[used], axes, np.einsum("axe,xe->ae", axes, total[:, used])


def imbalance_sums(simulated: ak.Array) -> Floats:
    """What the leptons add to the imbalance, as sums that merge by ``+``.

    The indices are (1 b b² c c² bc, axis, measured pT, true pT), where b is the imbalance without
    hadrons and c the cosine between the axis and the true boson.
    """
    if "boson" not in simulated.fields:
        raise InputError("The simulated Z events need the true boson before FSR, as `boson`.")
    used, bins, axes, b = _imbalance(simulated)
    true, weight = simulated["boson"], weights(simulated)[used]
    c = np.einsum("axe,xe->ae", axes, np.array(direction(true))[:, used])
    position = np.interp(magnitude(*components(true))[used], _NODES, np.arange(len(_NODES)))
    node = np.minimum(position.astype(int), len(_NODES) - 2)
    cell, upper, size = bins * len(_NODES) + node, position - node, (len(_EDGES) - 1) * len(_NODES)
    sums = [
        np.bincount(cell, weight * each * (1 - upper), size)
        + np.bincount(cell + 1, weight * each * upper, size)
        for term in (np.ones_like(b), b, b * b, c, c * c, b * c)
        for each in term
    ]
    return np.reshape(sums, (6, 2, -1, len(_NODES)))


def _predicted(model: ParameterizedRecoil, sums: Floats) -> tuple[Floats, Floats]:
    size, along, across = model_moments(model, _NODES)
    one, b, bb, c, cc, bc = sums / sums[0].sum(axis=-1, keepdims=True)
    mean = (b - c * size).sum(axis=-1)
    square = bb - 2 * bc * size + cc * (size**2 + along) + (one - cc) * across
    return mean, square.sum(axis=-1) - mean**2


def tune_recoil(
    corrected: ak.Array, simulated: ak.Array | Floats, start: ParameterizedRecoil | None = None
) -> RecoilTune:
    """Fit ``scale``, ``offset``, ``tau``, ``sampling`` and ``alpha`` to the pT imbalance.

    The imbalance is the measured boson plus the recoil. Its mean along the measured boson, and
    its variances along and across it, are compared in 12 bins of measured pT up to 50 GeV. The
    model also takes over the events' luminosity profile and mean SET, where they have them.

    Parameters
    ----------
    corrected
        The Z events, from `correct_z`.
    simulated
        Many more Z events with their true ``boson``, simulated with `NoRecoil`, and selected and
        corrected in the same way.
    start
        The model that supplies the other parameters.

    Returns
    -------
    RecoilTune
        The fitted model, with its errors and goodness of fit.
    """
    sums = imbalance_sums(simulated) if isinstance(simulated, ak.Array) else simulated
    used, bins, _, imbalance = _imbalance(corrected)
    start = _with_luminosity(start or ParameterizedRecoil(), corrected)
    weight = weights(corrected)[used]
    total, squares = (np.bincount(bins, each, len(_EDGES) - 1) for each in (weight, weight**2))
    events = np.maximum(total, 0) ** 2 / np.maximum(squares, 1e-300)
    filled = (events >= _MIN_EVENTS) & (sums[0, 0].sum(axis=-1) > 0)
    if filled.sum() < _MIN_BINS:
        raise InputError(
            f"Only {filled.sum()} bins of pT hold {_MIN_EVENTS} Z events and any simulated ones, "
            f"and the fit needs {_MIN_BINS}. Give more events."
        )

    def average(values: Floats) -> Floats:
        binned = [np.bincount(bins, weight * each, len(total)) for each in values]
        return np.asarray(binned / np.where(filled, total, 1.0))

    mean = average(imbalance)
    square = (imbalance - mean[:, bins]) ** 2
    variance, fourth = average(square)[:, filled], average(square**2)[:, filled]
    mean, events, sums = mean[0, filled], events[filled], sums[:, :, filled]
    kurtosis = np.average((fourth / variance**2).mean(axis=0), weights=events)
    variance *= events / (events - 1)

    def chi2(values: Floats) -> float:
        model = start.model_copy(update=dict(zip(_LIMITS, values, strict=True)))
        expected, spread = _predicted(model, sums)
        ratio = variance / spread
        widths = 2 / (kurtosis - 1) * (ratio - 1 - np.log(ratio)).sum(axis=0)
        return float(events @ ((mean - expected[0]) ** 2 / spread[0] + widths))

    first = [np.clip(getattr(start, name), *limits) for name, limits in _LIMITS.items()]
    minuit = Minuit(chi2, first, name=list(_LIMITS))
    minuit.limits = list(_LIMITS.values())
    minuit.migrad().hesse()
    if not minuit.valid:
        warn("The fit of the parameterized recoil did not converge.")
    model = _with_sum_et(start.replace(**minuit.values.to_dict()), corrected)
    ndf = 3 * len(events) - len(_LIMITS)
    return RecoilTune(model, minuit.errors.to_dict(), float(minuit.fval), ndf, minuit.valid)


def _known(corrected: ak.Array, name: str) -> tuple[Floats, Floats]:
    values = column(corrected[name]) if name in corrected.fields else np.empty(0)
    known = np.flatnonzero(np.isfinite(values))
    return values[known], weights(corrected)[known]


def _with_luminosity(model: ParameterizedRecoil, corrected: ak.Array) -> ParameterizedRecoil:
    values, weight = _known(corrected, "luminosity")
    if weight.sum() <= 0 or (mean := np.average(values, weights=weight)) <= 0:
        return model
    rms = np.sqrt(max(np.average((values - mean) ** 2, weights=weight), (mean / 100) ** 2))
    return model.replace(luminosity_mean=mean, luminosity_rms=rms)


def _with_sum_et(model: ParameterizedRecoil, corrected: ak.Array) -> ParameterizedRecoil:
    """More soft ET with less variance for each GeV of it, which leaves the recoil as it is."""
    values, weight = _known(corrected, "sum_et")
    if weight.sum() <= 0:
        return model
    size = model_moments(model, magnitude(*components(corrected["measured_boson"])))[0]
    hard = model.hard_et * np.average(size, weights=weights(corrected))
    if (soft := np.average(values, weights=weight) - hard) <= 0 or not _soft_et(model):
        return model
    factor = soft / _soft_et(model)
    return model.replace(
        minimum_bias_et=model.minimum_bias_et * factor,
        zero_bias_et=model.zero_bias_et * factor,
        soft_variance=model.soft_variance / factor,
    )
