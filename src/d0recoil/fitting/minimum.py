"""Minimising a likelihood with Minuit, and judging the minimum."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from iminuit import Minuit

from d0recoil._typing import Floats
from d0recoil.fitting.likelihood import PARAMETERS, Likelihood
from d0recoil.fitting.results import FitResult, Response, Scan

MASS, WIDTH = 0, 1
# Below this variance of d ln p / d parameter, in GeV⁻², there is only round-off.
_NO_INFORMATION = 1e-18


class Minimum:
    """The best fit of the ``free`` ones of mass and width. ``reason`` is None if it is valid."""

    def __init__(
        self, likelihood: Likelihood, free: Sequence[int], mass: float, width: float
    ) -> None:
        self.likelihood, self.free = likelihood, list(free)
        self.point = likelihood.reference.copy()
        self.point[:2] = mass, width
        self.floating = [*free, *range(2, len(self.point))]
        self.errors = np.full(len(self.point), np.nan)
        mass, width = likelihood.reference[:2]
        self.limits = [(max(mass - 10, mass / 2), mass + 10), (width / 20, width * 10)]
        self.minuit = Minuit(
            likelihood.__call__,
            self.point,
            name=[*PARAMETERS, *(f"pull{k}" for k in range(len(self.point) - 2))],
        )
        self.reason = self._minimise()

    def _with(self, index: int, value: float) -> Floats:
        point = self.point.copy()
        point[index] = value
        return point

    def _minimise(self) -> str | None:
        likelihood, minuit = self.likelihood, self.minuit
        information = likelihood.gradients(self.point) ** 2 @ likelihood.probabilities(self.point)
        for index in self.free:
            if information[index] < _NO_INFORMATION:
                self.point[self.free] = np.nan
                return f"The templates do not depend on the {PARAMETERS[index]} in the fit range."
        minuit.errordef, minuit.tol = Minuit.LIKELIHOOD, 1e-3
        minuit.errors = 1.0
        minuit.fixed = [index not in self.floating for index in range(len(self.point))]
        for index in self.free:
            # Start inside the right valley, however far the data are from the reference.
            grid = np.geomspace(*self.limits[index], 14)[1:-1]
            self.point[index] = min(grid, key=lambda value: likelihood(self._with(index, value)))
            minuit.values[index], minuit.limits[index] = self.point[index], self.limits[index]
            expected = (likelihood.scale * likelihood.total * information[index]) ** -0.5
            minuit.errors[index] = min(expected, 0.5)
        for _ in range(2):
            likelihood.calibrate(np.array(minuit.values), self.free)
            minuit.migrad()
        minuit.hesse()
        self.point, self.errors = np.array(minuit.values), np.array(minuit.errors)
        for index in self.free:
            for side, limit in zip(("lower", "upper"), self.limits[index], strict=True):
                if likelihood(self._with(index, limit)) - likelihood(self.point) < 0.5:
                    return _at_limit(index, side)
        return None if minuit.valid and minuit.accurate else "Minuit found no proper minimum."

    def inverse_information(self) -> tuple[Floats, Floats]:
        """The expected covariance of the floating parameters, and the expected curvature of all."""
        likelihood = self.likelihood
        gradients = likelihood.gradients(self.point)
        expected = likelihood.scale * likelihood.total * likelihood.probabilities(self.point)
        curvature = (gradients * expected) @ gradients.T + np.diag(np.arange(len(self.point)) > 1)
        return np.linalg.pinv(curvature[np.ix_(self.floating, self.floating)]), curvature

    def response(self, index: int) -> Response:
        """The linear response of one free parameter, from the stationarity of the likelihood."""
        likelihood, point = self.likelihood, self.point
        covariance, curvature = self.inverse_information()
        position = self.floating.index(index)
        row = covariance[position]
        per_event = likelihood.scale * row @ likelihood.gradients(point)[self.floating]
        score = likelihood.selected(point) * likelihood.spread(per_event)
        # Hesse's error is shared between data and constraints as the expected one is. Raising a
        # background's given fraction is the same as moving the centre of its constraint.
        stretch = self.errors[index] / np.sqrt(row[position])
        shifts = stretch * row[len(self.free) :]
        fractions = likelihood.fractions(point)
        centred = score[:, None] - score @ likelihood.shapes
        return Response(
            score=score,
            slope=float(-row @ curvature[self.floating, 1 - index]),
            stat=float(np.sqrt(max(self.errors[index] ** 2 - shifts @ shifts, 0.0))),
            shifts=shifts,
            sources=likelihood.sources,
            background_noise=float(
                np.sqrt(np.sum(centred**2 * likelihood.shape_variances * fractions**2))
            ),
            signal_fraction=float(1 - fractions.sum()),
        )

    def nuisances(self) -> dict[str, float]:
        return dict(zip(self.likelihood.sources, self.point[2:].tolist(), strict=True))

    def scan(self, index: int) -> Scan:
        low, high = self.limits[index]
        grid = self.point[index] + self.errors[index] * np.linspace(-3, 3, 25)
        grid = grid[(grid > low) & (grid < high)]
        if len(self.floating) > 1:
            costs = self.minuit.mnprofile(PARAMETERS[index], grid=grid)[1]
        else:
            costs = np.array([self.likelihood(self._with(index, value)) for value in grid])
        return Scan(grid, 2 * (costs - self.likelihood(self.point)))

    def result(self) -> FitResult:
        """The record of a fit of one parameter, before its uncertainties are propagated."""
        likelihood, (index,) = self.likelihood, self.free
        result = FitResult(
            name=f"{PARAMETERS[index]}_{likelihood.observable}",
            fit_range=likelihood.fit_range,
            normalisation=likelihood.normalisation,
            value=float(self.point[index]),
            held=float(self.point[1 - index]),
            reason=self.reason,
        )
        if np.isnan(result.value):
            return result
        result = replace(
            result,
            hesse=float(self.errors[index]),
            chi2=likelihood.chi2(self.point),
            ndf=len(likelihood.counts) - len(likelihood.parts) - 1,
            nuisances=self.nuisances(),
            **likelihood.comparison(self.point)._asdict(),
        )
        if self.reason:
            return result
        minos = self.minuit.minos(PARAMETERS[index]).merrors[PARAMETERS[index]]
        if minos.at_lower_limit or minos.at_upper_limit:
            return replace(
                result, reason=_at_limit(index, "lower" if minos.at_lower_limit else "upper")
            )
        return replace(
            result,
            valid=True,
            minos=(minos.lower, minos.upper) if minos.is_valid else None,
            scan=self.scan(index),
            _response=self.response(index),
        )


def _at_limit(index: int, side: str) -> str:
    # No number here: in a blinded result it would give the offset away.
    return (
        f"The minimum is at the {side} limit of the {PARAMETERS[index]}, or within one standard "
        "deviation of it. The data are too few, or far from the templates."
    )
