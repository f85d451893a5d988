"""The best linear unbiased combination of the mass fits."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from d0recoil._html import html_table
from d0recoil._typing import Floats
from d0recoil.errors import InputError
from d0recoil.fitting.results import (
    FitResult,
    Measurement,
    goodness,
    measured,
    plain,
    uncertainty_rows,
)


@dataclass(frozen=True, repr=False, eq=False)
class Combination(Measurement):
    """The combined mass, in GeV.

    Attributes
    ----------
    value, stat, uncertainties, blinded
        As in `FitResult`.
    weights
        The weight of each fit. They add up to 1, and strong correlations can make one negative.
    correlations
        Between the fits, from all sources, in the order of ``weights``.
    chi2, ndf
        How well the fits agree.
    """

    value: float
    stat: float
    uncertainties: Mapping[str, float | None]
    weights: Mapping[str, float]
    correlations: Floats
    chi2: float
    ndf: int
    blinded: bool = False

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, with None in place of NaN."""
        names = "value stat total uncertainties weights correlations chi2 ndf p_value blinded"
        return {name: plain(getattr(self, name)) for name in names.split()}

    def __repr__(self) -> str:
        mass = measured(self.value, self.total, self.blinded)
        return f"<Combination of {', '.join(self.weights)}: {mass}>"

    def _repr_html_(self) -> str:
        rows = {
            "mass": measured(self.value, self.total, self.blinded),
            "χ²/ndf": goodness(self.chi2, self.ndf),
            **{f"weight of {name}": f"{weight:.3f}" for name, weight in self.weights.items()},
            **uncertainty_rows({"stat": self.stat, **self.uncertainties}),
        }
        return html_table("Combination", rows)


def combine(results: Mapping[str, FitResult], covariances: Mapping[str, Any]) -> Combination:
    """Combine the valid mass fits with the weights C⁻¹1 / 1ᵀC⁻¹1, for the total covariance C.

    Parameters
    ----------
    results
        As from `fit_all`. Width fits and fits that are not valid are left out.
    covariances
        A matrix in GeV² for each source, one of which is ``"stat"``; None means not evaluated. Rows
        follow the order of ``results``: all of them, the valid ones, or only the valid mass fits.

    Returns
    -------
    Combination
        The combined mass and its uncertainties, in GeV.
    """
    names = [name for name, each in results.items() if each.valid and each.parameter == "mass"]
    if not names:
        raise InputError("There is no valid mass fit to combine.")
    if len({results[name].blinded for name in names}) > 1:
        raise InputError("Blinded and unblinded fits cannot be combined. Blind all or none.")
    if covariances.get("stat") is None:
        raise InputError('The covariances need a source named "stat", the statistical one.')
    layouts = (list(results), [name for name, each in results.items() if each.valid], names)
    rows = {(len(each), len(each)): [each.index(name) for name in names] for each in layouts}
    blocks = {
        source: _block(source, np.asarray(matrix, dtype=float), rows)
        for source, matrix in covariances.items()
        if matrix is not None
    }
    total = np.sum(list(blocks.values()), axis=0)
    eigenvalues = np.linalg.eigvalsh(total)
    if eigenvalues[0] <= 1e-12 * eigenvalues[-1]:
        raise InputError("The total covariance is singular: two fits are fully correlated.")
    weights = np.linalg.solve(total, np.ones(len(names)))
    weights /= weights.sum()
    values = np.array([results[name].value for name in names])
    residuals = values - weights @ values
    errors = {
        name: math.sqrt(abs(float(weights @ each @ weights))) for name, each in blocks.items()
    }
    return Combination(
        value=float(weights @ values),
        stat=errors["stat"],
        uncertainties={source: errors.get(source) for source in covariances if source != "stat"},
        weights=dict(zip(names, weights.tolist(), strict=True)),
        correlations=total / np.sqrt(np.outer(np.diag(total), np.diag(total))),
        chi2=float(residuals @ np.linalg.solve(total, residuals)),
        ndf=len(names) - 1,
        blinded=results[names[0]].blinded,
    )


def _block(source: str, matrix: Floats, rows: Mapping[Any, list[int]]) -> Floats:
    if matrix.shape not in rows:
        raise InputError(
            f"The covariance {source!r} has the shape {matrix.shape}, but needs a row and a column "
            f"for each result: {next(iter(rows))}."
        )
    block = matrix[np.ix_(rows[matrix.shape], rows[matrix.shape])]
    tolerance = 1e-9 * np.abs(block).max()
    if not (
        np.isfinite(block).all()
        and np.abs(block - block.T).max() <= tolerance
        and np.linalg.eigvalsh(block)[0] >= -tolerance
    ):
        raise InputError(
            f"The covariance {source!r} must be finite, symmetric and positive semi-definite."
        )
    return block
