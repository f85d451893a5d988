"""What makes a fit valid, and what its data are warned of. Every kind of fit asks here."""

from __future__ import annotations

import json
from typing import Any

import hist
import numpy as np

from d0recoil._typing import Floats
from d0recoil.errors import warn
from d0recoil.fitting.results import chi2_probability
from d0recoil.templates.templates import Templates, other_cuts

# Enough events show the flaws of any model. So a χ² must be beyond chance, and also gross: by the
# RMS of data / prediction - 1 beyond the fluctuations, or by its ratio to the degrees of freedom.
_BEYOND_CHANCE, _GROSS_MISFIT, _GROSS_RATIO = 1e-6, 0.1, 30.0
# A parabola describes a likelihood whose Minos errors are both this near to Hesse's.
_PARABOLIC = 0.1
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1])


def misfit(chi2: float, deviance: float, ndf: int, events: float) -> str | None:
    """Why the templates do not describe so many effective events, or None if they do."""
    # One event in a nearly empty bin inflates Pearson's χ², and template noise the deviance.
    least = min(chi2, deviance)
    if not chi2_probability(least, ndf) < _BEYOND_CHANCE:
        return None
    if least - ndf < _GROSS_MISFIT**2 * events and least < _GROSS_RATIO * ndf:
        return None
    return (
        f"The templates do not describe the data (χ²/ndf {chi2:,.0f}/{ndf}). Look for other cuts "
        "in the data, a missing background, or a wrong model of the lepton or the recoil."
    )


def is_parabolic(hesse: float, minos: tuple[float, float]) -> bool:
    return all(abs(abs(side) - hesse) < _PARABOLIC * hesse for side in minos)


def check_data(data: Any, templates: Templates) -> None:
    """Warn of data that were selected otherwise than the templates, or that lost their Σw²."""
    if differences := other_cuts(json.loads(getattr(data, "selection", "{}")), templates.selection):
        warn(
            f"The data were selected otherwise than the templates, which biases the fit: "
            f"{differences}. Give both one Selection, and select_w the detector's radius."
        )
    if _lost_its_weights(data):
        warn(
            "The data's bins are not counts of events, but the histogram has no variances of its "
            "own. If it was filled with weights, the errors and χ² are wrong: fill it with "
            "hist.storage.Weight(), or call Sumw2() in ROOT."
        )


def _lost_its_weights(data: Any) -> bool:
    keeps_them = getattr(data, "storage_type", None) is hist.storage.Weight
    if keeps_them or getattr(data, "weighted", False) or not hasattr(data, "variances"):
        return False
    values = np.asarray(data.values(), dtype=float)
    if not (np.array_equal(values, data.variances()) and np.all(np.abs(values) < 2**62)):
        return False
    counts = values[values != 0]
    # Ten counts share a factor once in a thousand times, and twenty once in a million.
    common = len(counts) >= 20 and np.gcd.reduce(counts.astype(np.int64)) > 1
    return bool(common or np.any(counts % 1) or np.any(counts < 0) or _scatters_too_much(values))


def _scatters_too_much(values: Floats) -> bool:
    """Integer weights, such as prescales, show as more than Poisson noise between neighbours."""
    runs = values[: len(values) // 5 * 5].reshape(-1, 5, *values.shape[1:])
    runs = np.moveaxis(runs, 1, -1).reshape(-1, 5)
    # In fuller bins the spectrum's own curvature would show, and the cap allows for its edges.
    runs, difference = runs[(runs.min(axis=1) >= 10) & (runs.max(axis=1) < 1e4)], _FOURTH_DIFFERENCE
    squares = np.minimum((runs @ difference) ** 2 / (runs @ difference**2), 9)
    return len(runs) >= 8 and chi2_probability(squares.sum(), len(runs)) < _BEYOND_CHANCE
