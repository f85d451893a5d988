"""One distribution of data against its prediction, with a χ² that knows the prediction's noise."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from d0recoil._typing import Floats, Integers
from d0recoil.fitting.results import chi2_probability, plain

_MAX_BINS, _EVENTS_PER_BIN = 10, 25
# Narrower in the tails, where a wrong resolution or a cut shows first.
_QUANTILES = np.array([0.02, 0.08, 0.2, 0.35, 0.5, 0.65, 0.8, 0.92, 0.98])


@dataclass(frozen=True, eq=False)
class Comparison:
    """One distribution of the data against its prediction.

    Attributes
    ----------
    label
        The quantity, in words.
    inner_edges
        The edges between the bins, in the quantity's unit. The outer two bins reach to infinity.
    data, prediction
        The share of the events in each bin.
    errors
        The error of their difference in each bin.
    chi2
        The χ² of the difference, from its whole covariance.
    """

    label: str
    inner_edges: Floats
    data: Floats
    prediction: Floats
    errors: Floats
    chi2: float

    @property
    def ndf(self) -> int:
        """One less than the number of bins."""
        return len(self.inner_edges)

    @property
    def p_value(self) -> float:
        """The probability of a larger χ²."""
        return chi2_probability(self.chi2, self.ndf)

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON."""
        names = ("label", "chi2", "ndf", "p_value", "inner_edges", "data", "prediction", "errors")
        return {name: plain(getattr(self, name)) for name in names}


def choose_edges(values: Floats, weight: Floats, events: float) -> Floats:
    """Inner edges from the prediction, such that no bin expects few of this many events."""
    levels = _QUANTILES
    if events * levels[0] < _EVENTS_PER_BIN:
        bins = int(np.clip(events / _EVENTS_PER_BIN, 2, _MAX_BINS))
        levels = np.arange(1, bins) / bins
    return np.unique(np.quantile(values, levels, weights=np.abs(weight), method="inverted_cdf"))


def shares(found: Integers, weight: Floats, bins: int) -> Floats:
    return np.asarray(np.bincount(found, weight, bins) / weight.sum())


def sampling_covariance(expected: Floats, found: Integers, weight: Floats) -> Floats:
    """The covariance of a weighted sample's shares, if their means are ``expected``."""
    sums, squares = (np.bincount(found, each, len(expected)) for each in (weight, weight**2))
    return binned_covariance(expected, np.asarray(sums, float), np.asarray(squares, float))


def binned_covariance(expected: Floats, sums: Floats, squares: Floats) -> Floats:
    """The same from each bin's Σw and Σw²."""
    bins = len(expected)
    overall = np.full(bins, squares.sum() / sums.sum())
    variances = expected * np.divide(squares, sums, out=overall, where=sums > 0) / sums.sum()
    centring = np.eye(bins) - expected[:, None]
    return np.asarray((centring * variances) @ centring.T)


def compare(
    label: str, edges: Floats, data: Floats, prediction: Floats, covariance: Floats
) -> Comparison:
    # The shares add up to 1, so the last says nothing new.
    difference = (data - prediction)[:-1]
    chi2 = difference @ np.linalg.pinv(covariance[:-1, :-1], hermitian=True) @ difference
    return Comparison(label, edges, data, prediction, np.sqrt(np.diag(covariance)), float(chi2))
