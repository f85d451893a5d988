"""Minimising a likelihood with Minuit, and judging the minimum."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from iminuit import Minuit

from d0recoil._typing import Floats
from d0recoil.fitting.likelihood import PARAMETERS, Likelihood
from d0recoil.fitting.results import SCAN_POINTS, FitResult, Response, Scan
from d0recoil.fitting.validity import is_parabolic, misfit

MASS, WIDTH = 0, 1
# Below this variance of d ln p / d parameter, in GeV⁻², there is only round-off.
_NO_INFORMATION = 1e-18
# The mass may lie this many expected errors from the reference, within these bounds in GeV. A limit
# that chance can reach would leave only the fits near the reference valid.
_REACH_IN_ERRORS, _REACH = 5.0, (10.0, 30.0)
_CHANCE_IN_ERRORS = 2.0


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
        information = likelihood.gradients(self.point) ** 2 @ likelihood.probabilities(self.point)
        self._information = information
        self._expected = (likelihood.scale * likelihood.total * information + 1e-300) ** -0.5
        mass, width = likelihood.reference[:2]
        reach = float(np.clip(_REACH_IN_ERRORS * self._expected[MASS], *_REACH))
        self.limits = [(max(mass - reach, mass / 2), mass + reach), (width / 20, width * 10)]
        # Minuit sees the backgrounds, and the likelihood profiles the variations itself.
        self._size = size = 2 + len(likelihood.backgrounds)
        names = [*PARAMETERS, *(f"pull{k}" for k in range(size - 2))]
        # Not a method: Python could never free a cycle that passes through Minuit's C++ objects.
        self._cost = partial(_profiled_cost, likelihood, size)
        self.minuit = Minuit(self._cost, self.point[:size], name=names)
        self.reason = self._minimise()

    def _with(self, index: int, value: float) -> Floats:
        point = self.point.copy()
        point[index] = value
        return point

    def _minimise(self) -> str | None:
        likelihood, minuit = self.likelihood, self.minuit
        for index in self.free:
            if self._information[index] < _NO_INFORMATION:
                self.point[self.free] = np.nan
                where = "in the fit range" + ", beyond their own noise" * bool(likelihood.smoothed)
                return f"The templates do not depend on the {PARAMETERS[index]} {where}."
        minuit.errordef, minuit.tol = Minuit.LIKELIHOOD, 1e-3
        minuit.errors = 1.0
        minuit.fixed = [index not in self.floating for index in range(self._size)]
        for index in self.free:
            # Start inside the right valley, however far the data are from the reference.
            grid = np.geomspace(*self.limits[index], 14)[1:-1]
            self.point[index] = min(grid, key=lambda value: self._cost(self._with(index, value)))
            minuit.values[index], minuit.limits[index] = self.point[index], self.limits[index]
            minuit.errors[index] = min(self._expected[index], 0.5)
        for _ in range(2):
            likelihood.calibrate(likelihood.profiled(np.array(minuit.values)), self.free)
            minuit.migrad()
        minuit.hesse()
        self.point, self.errors = (
            likelihood.profiled(np.array(minuit.values)),
            np.array(minuit.errors),
        )
        for index in self.free:
            for side, limit in zip(("lower", "upper"), self.limits[index], strict=True):
                if self._cost(self._with(index, limit)) - likelihood(self.point) < 0.5:
                    return _at_limit(index, side)
        return None if minuit.valid and minuit.accurate else "Minuit found no proper minimum."

    def minos(self, index: int) -> tuple[float, float] | None:
        """The interval about the minimum. Without one, ``reason`` says why the fit is not valid."""
        found = self.minuit.minos(PARAMETERS[index]).merrors[PARAMETERS[index]]
        if found.at_lower_limit or found.at_upper_limit:
            self.reason = _at_limit(index, "lower" if found.at_lower_limit else "upper")
        elif not found.is_valid:
            self.reason = f"The likelihood gives no interval for the {PARAMETERS[index]}."
        return None if self.reason else (found.lower, found.upper)

    def open_interval(self, index: int) -> tuple[float, float] | None:
        """The 68% interval if it reaches a limit, which then stands for its end."""
        if not self.minuit.valid:
            return None
        found = self.minuit.minos(PARAMETERS[index]).merrors[PARAMETERS[index]]
        low, high = self.limits[index]
        is_open = found.at_lower_limit, found.at_upper_limit
        if not (any(is_open) and found.lower_valid | is_open[0] and found.upper_valid | is_open[1]):
            return None
        return (
            low if is_open[0] else float(found.min + found.lower),
            high if is_open[1] else float(found.min + found.upper),
        )

    def goodness(self) -> tuple[float, int, str | None]:
        """χ², its degrees of freedom, and why it makes the fit invalid, if it does."""
        likelihood = self.likelihood
        chi2, deviance = likelihood.chi2(self.point), 2 * likelihood(self.point)
        ndf = len(likelihood.counts) - len(likelihood.parts) - len(self.free)
        return chi2, ndf, misfit(chi2, deviance, ndf, likelihood.events_in_range)

    def inverse_information(self) -> tuple[Floats, Floats]:
        """The expected covariance of the floating parameters, and the expected curvature of all."""
        likelihood = self.likelihood
        gradients = likelihood.gradients(self.point)
        expected = likelihood.scale * likelihood.total * likelihood.probabilities(self.point)
        curvature = (gradients * expected) @ gradients.T + np.diag(np.arange(len(self.point)) > 1)
        return np.linalg.pinv(curvature[np.ix_(self.floating, self.floating)]), curvature

    def response(self, index: int, error: float | None = None) -> Response:
        """The linear response of one free parameter, from the stationarity of the likelihood."""
        likelihood, point = self.likelihood, self.point
        covariance, curvature = self.inverse_information()
        position = self.floating.index(index)
        row = covariance[position]
        per_event = likelihood.scale * row @ likelihood.gradients(point)[self.floating]
        score = likelihood.selected(point) * likelihood.spread(per_event)
        # Hesse's error is shared between data and constraints as the expected one is. Raising a
        # background's given fraction is the same as moving the centre of its constraint.
        error = error or self.errors[index]
        stretch = error / np.sqrt(row[position])
        shifts = stretch * row[len(self.free) :]
        fractions = likelihood.fractions(point)
        centred = score[:, None] - score @ likelihood.shapes
        return Response(
            score=score,
            slope=float(-row @ curvature[self.floating, 1 - index]),
            stat=float(np.sqrt(max(error**2 - shifts @ shifts, 0.0))),
            shifts=shifts,
            sources=likelihood.sources,
            background_noise=float(
                np.sqrt(np.sum(centred**2 * likelihood.shape_variances * fractions**2))
            ),
            signal_fraction=float(1 - fractions.sum()),
            template=likelihood.template(point),
            smoothed_noise=likelihood.smoothed_noise(self._beyond_chance(index, error), score),
        )

    def _beyond_chance(self, index: int, error: float) -> Floats:
        """The best fit, at only that distance from the reference which chance does not explain.

        The templates' error grows with the true distance. Taken at the fitted one, it would be
        largest for the fits that fluctuate most, and their pulls too small.
        """
        reference = self.likelihood.reference[index]
        distance = self.point[index] - reference
        excess = np.sqrt(max(distance**2 - (_CHANCE_IN_ERRORS * error) ** 2, 0.0))
        return self._with(index, reference + np.copysign(excess, distance))

    def nuisances(self) -> dict[str, float]:
        return dict(zip(self.likelihood.sources, self.point[2:].tolist(), strict=True))

    def scan(self, index: int, error: float) -> Scan:
        low, high = self.limits[index]
        grid = self.point[index] + error * np.linspace(-3, 3, SCAN_POINTS)
        grid = grid[(grid > low) & (grid < high)]
        if self.likelihood.backgrounds:
            costs = self.minuit.mnprofile(PARAMETERS[index], grid=grid)[1]
        else:
            costs = np.array([self._cost(self._with(index, value)) for value in grid])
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
        hesse, (chi2, ndf, poor) = float(self.errors[index]), self.goodness()
        result = replace(
            result,
            hesse=hesse,
            chi2=chi2,
            ndf=ndf,
            nuisances=self.nuisances(),
            smoothed=bool(likelihood.smoothed),
            **likelihood.comparison(self.point)._asdict(),
        )
        if self.reason or (minos := self.minos(index)) is None:
            interval = None if poor else self.open_interval(index)
            return replace(result, reason=self.reason, parabolic=False, _open_interval=interval)
        parabolic = is_parabolic(hesse, minos)
        error = hesse if parabolic else (minos[1] - minos[0]) / 2
        constraints = np.sqrt(np.diag(self.inverse_information()[0]))[1:].tolist()
        return replace(
            result,
            valid=poor is None,
            reason=poor,
            minos=minos,
            parabolic=parabolic,
            nuisance_errors=dict(zip(likelihood.sources, constraints, strict=True)),
            scan=self.scan(index, error),
            _response=self.response(index, error),
        )


def _profiled_cost(likelihood: Likelihood, size: int, point: Floats) -> float:
    return likelihood(likelihood.profiled(point[:size]))


def _at_limit(index: int, side: str) -> str:
    # No number here: in a blinded result it would give the offset away.
    return (
        f"The minimum is at the {side} limit of the {PARAMETERS[index]}, or within one standard "
        "deviation of it. The data are too few, or far from the templates."
    )
