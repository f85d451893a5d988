"""Weights that give the Z events the luminosity or pile-up profile of the W events."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from d0recoil._typing import Floats
from d0recoil.detector import Table
from d0recoil.errors import InputError
from d0recoil.kinematics import column

_MAX_BINS, _EVENTS_PER_BIN = 40, 100
_LEVELS = 1024  # in each factor of two, so whole numbers up to this stay exact


@dataclass(frozen=True, eq=False)
class LuminosityProfile:
    """A distribution of luminosity or pile-up, in any unit. Profiles merge by ``+``.

    Attributes
    ----------
    values
        The distinct values, in rising order.
    sums
        Two rows, with Σw and Σw² at each value.
    """

    values: Floats
    sums: Floats  # rows of Σw and Σw²

    @classmethod
    def of(cls, luminosity: Any, weight: Any = None) -> LuminosityProfile:
        """The profile of these values, which are rounded to 0.1%.

        Parameters
        ----------
        luminosity
            The luminosity or pile-up of each event, in any unit.
        weight
            The weight of each event. The default is 1.

        Returns
        -------
        LuminosityProfile
            Their distribution.
        """
        mantissa, exponent = np.frexp(column(luminosity))
        values = np.ldexp(np.round(mantissa * _LEVELS) / _LEVELS, exponent)
        weights = np.ones(len(values)) if weight is None else column(weight)
        if not np.isfinite(values + weights).all():
            raise InputError("A luminosity or its weight is not finite. Drop those events first.")
        return cls._summed(values, np.array([weights, weights**2]))

    @classmethod
    def _summed(cls, values: Floats, sums: Floats) -> LuminosityProfile:
        unique, position = np.unique(values, return_inverse=True)
        return cls(unique, np.array([np.bincount(position, each, len(unique)) for each in sums]))

    def __add__(self, other: LuminosityProfile) -> LuminosityProfile:
        return self._summed(
            np.append(self.values, other.values), np.hstack([self.sums, other.sums])
        )

    @property
    def mean(self) -> float:
        """The weighted mean."""
        return float(np.average(self.values, weights=self.sums[0]))

    @property
    def effective_events(self) -> float:
        """(Σw)² / Σw², or 0 if the weights add up to nothing."""
        total, squares = self.sums.sum(axis=1)
        return float(total**2 / squares) if total > 0 else 0.0


class LuminosityMatch(NamedTuple):
    """The weights that give Z events the W events' luminosity, from `match_luminosity`.

    Attributes
    ----------
    weights
        A table: ``weights(luminosity)`` is the weight of a Z event.
    p_value
        That of the hypothesis that the two profiles are the same, so that no weight is needed.
    z_mean, w_mean, reweighted_mean
        The mean luminosity of the Z events, of the W events, and of the Z events with the weights.
    """

    weights: Table
    p_value: float
    z_mean: float
    w_mean: float
    reweighted_mean: float


def match_luminosity(z: LuminosityProfile, w: LuminosityProfile) -> LuminosityMatch:
    """The ratio of the W profile to the Z profile, in up to 40 bins of equal Z content.

    Fill both from events with the same cut on the recoil, since that cut prefers low luminosity.

    Parameters
    ----------
    z, w
        The profiles of the Z and of the W events, in the same unit.

    Returns
    -------
    LuminosityMatch
        The weights for the Z events, and a test of whether they are needed.
    """
    if min(z.effective_events, w.effective_events) <= 0:
        raise InputError("Matching the luminosity needs both Z and W events.")
    bins = int(np.clip(min(z.effective_events, w.effective_events) / _EVENTS_PER_BIN, 1, _MAX_BINS))
    cumulative = np.maximum.accumulate(np.cumsum(z.sums[0])) / z.sums[0].sum()
    last = np.unique(np.searchsorted(cumulative, np.arange(1, bins) / bins))
    last = last[last < len(z.values) - 1]
    inner = 0.5 * (z.values[last] + z.values[last + 1])

    def shares(profile: LuminosityProfile) -> Floats:
        found = np.searchsorted(inner, profile.values, side="right")
        sums = np.bincount(found, profile.sums[0], len(inner) + 1)
        return np.asarray(np.maximum(sums / sums.sum(), 0.0))

    in_z, in_w = shares(z), shares(w)
    ratio = np.divide(in_w, in_z, out=np.ones_like(in_z), where=in_z > 0)
    sizes = z.effective_events, w.effective_events
    variance = np.average([in_z, in_w], axis=0, weights=sizes) * (1 / sizes[0] + 1 / sizes[1])
    chi2 = np.sum((in_z - in_w)[variance > 0] ** 2 / variance[variance > 0])
    table = Table(edges=(z.values[0] - 1, *inner, z.values[-1] + 1), values=tuple(ratio))
    weights = z.sums[0] * table(z.values)
    return LuminosityMatch(
        table,
        float(special.chdtrc(len(inner), chi2)) if len(inner) else 1.0,
        z.mean,
        w.mean,
        float(np.average(z.values, weights=weights)),
    )
