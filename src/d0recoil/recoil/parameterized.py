"""The traditional recoil model: a hard response to the boson, plus soft activity."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincinv

from d0recoil._jit import inline, kernel
from d0recoil._random import normal, uniform
from d0recoil._settings import NonNegative, Positive, Settings
from d0recoil._typing import Floats, Keys
from d0recoil.recoil.model import Columns, KeyedModel, boson_direction

_Terms = tuple[NonNegative, NonNegative, NonNegative]
_QUANTILES = 16384


class ParameterizedRecoil(Settings, KeyedModel):
    """u = hard + √alpha · minimum bias + zero bias, with D0-like defaults, in GeV.

    For a boson of pT q, the hard part has the mean size ``q · (response[0] + response[1] ln max(q,
    2)) · (scale + offset · exp(-q/tau))``. It is log-normal in size and near Gaussian in direction.
    Its RMS along and across the boson is ``sampling`` · (a ⊕ b √q ⊕ c q). Each soft part is a
    Gaussian, whose scalar ET follows a gamma law of shape 2.

    Parameters
    ----------
    response
        The two coefficients of the hard part's mean size.
    along, across
        The terms (a, b, c) of its RMS, in GeV, √GeV and as a fraction.
    scale, offset, tau, sampling, alpha
        The terms that stand for the correlation of hard and soft parts, and are tuned to Z events.
        ``tau`` is in GeV, and the others have no unit.
    minimum_bias_et, zero_bias_et
        The mean scalar ET of the soft parts in GeV. The second is for a luminosity of 1.
    soft_variance
        A soft part's variance on each axis, in GeV² for each GeV of its scalar ET.
    hard_et
        SET is the soft ET plus this factor times the size of the hard part.
    luminosity_mean, luminosity_rms
        Of the luminosity's gamma law.
    """

    response: tuple[Positive, NonNegative] = (0.182, 0.118)
    along: _Terms = (0.82, 0.44, 0.104)
    across: _Terms = (0.98, 0.34, 0.022)
    scale: Positive = 0.9845
    offset: float = 0.648
    tau: Positive = 5.10
    sampling: NonNegative = 1.106
    alpha: NonNegative = 0.646
    minimum_bias_et: NonNegative = 50.0
    zero_bias_et: NonNegative = 26.0
    soft_variance: NonNegative = 0.15
    hard_et: NonNegative = 1.5
    luminosity_mean: Positive = 1.06
    luminosity_rms: Positive = 0.67

    def draw(self, px: Floats, py: Floats, keys: Keys) -> Columns:
        """Recoils on plain arrays. `sample` is the way for users."""
        hard = _Hard(*(getattr(self, name) for name in _Hard._fields))
        soft = self.alpha * self.minimum_bias_et, self.zero_bias_et, self.soft_variance
        profile = _gamma_quantiles(self.luminosity_mean, self.luminosity_rms)
        columns = _draw(px, py, keys, hard, soft, profile)
        return dict(zip(("px", "py", "sum_et", "luminosity"), columns, strict=True))


class _Hard(NamedTuple):
    response: tuple[float, float]
    along: tuple[float, float, float]
    across: tuple[float, float, float]
    scale: float
    offset: float
    tau: float
    sampling: float
    hard_et: float


@lru_cache(maxsize=16)
def _gamma_quantiles(mean: float, rms: float) -> Floats:
    levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    return np.asarray(gammaincinv((mean / rms) ** 2, levels) * rms**2 / mean)


@inline
def _soft_et(mean: float, key: Any, stream: int) -> float:
    return -0.5 * mean * math.log(uniform(key, stream) * uniform(key, stream + 1))


@inline
def _hard_part(q: float, key: Any, hard: _Hard) -> tuple[float, float]:
    """The size against the boson and the component across it, without the constant terms."""
    mean = q * (hard.response[0] + hard.response[1] * math.log(max(q, 2.0)))
    mean *= hard.scale + hard.offset * math.exp(-q / hard.tau)
    if mean <= 1e-6:
        return 0.0, 0.0
    along = hard.sampling**2 * (hard.along[1] ** 2 * q + (hard.along[2] * q) ** 2)
    across = hard.sampling**2 * (hard.across[1] ** 2 * q + (hard.across[2] * q) ** 2)
    log_variance = math.log1p(along / mean**2)
    size = mean * math.exp(math.sqrt(log_variance) * normal(key, 0) - 0.5 * log_variance)
    return size, size * math.sqrt(across / (mean**2 + along)) * normal(key, 1)


@kernel
def _draw(
    px: Floats,
    py: Floats,
    keys: Keys,
    hard: _Hard,
    soft: tuple[float, float, float],
    profile: Floats,
) -> Floats:
    minimum_bias_et, zero_bias_et, soft_variance = soft
    columns = np.empty((4, len(px)))
    for i in range(len(px)):
        key, q = keys[i], math.sqrt(px[i] * px[i] + py[i] * py[i])
        size, across = _hard_part(q, key, hard)
        luminosity = profile[int(uniform(key, 2) * len(profile))]
        soft_et = _soft_et(minimum_bias_et, key, 3) + _soft_et(zero_bias_et * luminosity, key, 5)
        variance = soft_variance * soft_et
        along = math.sqrt(variance + (hard.sampling * hard.along[0]) ** 2) * normal(key, 7) - size
        across += math.sqrt(variance + (hard.sampling * hard.across[0]) ** 2) * normal(key, 8)
        cos, sin = boson_direction(px[i], py[i], q, key)
        columns[0, i] = along * cos - across * sin
        columns[1, i] = along * sin + across * cos
        columns[2, i] = soft_et + hard.hard_et * size
        columns[3, i] = luminosity
    return columns
