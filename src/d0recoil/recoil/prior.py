"""A smooth prior for the unfolding, fitted to the measured events through the response.

On fine bins an event is nearly alone in its slice of abs(u), so a prior iterated bin by bin learns
that event and hands it back unchanged. This prior has too few parameters for that. It is a mixture
of Student t densities in (u∥, u⊥), whose weights, means and widths are splines in the true pT. It
maximises the likelihood that Bayes iterations climb, less a penalty on rough splines.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import hist
import numpy as np
from scipy import linalg, optimize

from d0recoil._typing import Floats
from d0recoil.recoil import spline
from d0recoil.recoil.binning import Axes
from d0recoil.recoil.mixture import Grid, chain, density, fill_derivatives
from d0recoil.recoil.profile import profile, response_spline, typical_spread
from d0recoil.unfolding.folding import Folding

INTERVALS = 10
COMPONENTS = 3

# Each component has four splines: log density, response, and the log widths along and across.
# How much each is expected to bend, and to differ, slope and bend from component to component:
_BEND = np.array([2.0, 0.15, 0.3, 0.3])
_DIFFERENCE = np.array([[1.5, 0.7, 0.7], [0.3, 0.1, 0.1], [0.5, 0.2, 0.2], [0.5, 0.2, 0.2]])
_FLOOR_EVENTS = 1e-9  # in each cell, which bounds the pull of a wild event
_ROUNDS, _STEPS, _TOLERANCE = 12, 12, 0.05
_STEPS_IN_OWN_BASIS = 5


@dataclass(frozen=True, eq=False)
class SmoothPrior:
    coefficients: Floats  # (component, quantity, spline)
    fsr: Floats | None = None  # two more such sets, whose ratio takes out FSR photons
    basis: Floats | None = None  # which preconditions the likelihood here; it is not saved

    def half_map(self, axes: Axes) -> Floats:
        """The expected effective events in each cell with ψ below π."""
        grid = Grid(axes, self.coefficients.shape)
        half = density(grid.parameters(self.coefficients), *grid.cells)
        values = half.reshape(axes.pt.size, -1, axes.u.size)
        # Far from all others, an event is left to the response alone.
        values += 1e-10 * values.max(axis=(0, 1)) + 1e-100
        return values

    def values(self, axes: Axes) -> Floats:
        """The same in all cells."""
        half = self.half_map(axes)
        return np.concatenate([half, half[:, ::-1]], axis=1)

    def hist(self, axes: Axes) -> hist.Hist:
        return hist.Hist(*axes, data=self.values(axes))


def _offsets(components: int) -> Floats:
    """Where each component starts, relative to the others: narrow to wide, and a light tail."""
    widths = np.append(np.linspace(-0.25, 0.15, components - 1), 0.3)
    shares = np.append(np.full(components - 1, 0.9 / (components - 1)), 0.1)
    return np.column_stack([np.log(shares), 0.1 * widths, widths, widths])[..., None]


@cache
def _penalty(components: int, intervals: int) -> Floats:
    """The precision matrix of the coefficients about their offsets."""
    size = intervals + 3
    terms = np.eye(size) / size, spline.roughness(intervals, 1), spline.roughness(intervals, 2)
    mean = np.full((components, components), 1 / components)
    penalty = np.zeros((components, 4, size) * 2)
    for q in range(4):
        common = (terms[2] + 0.02 * terms[1]) / _BEND[q] ** 2
        own = sum(term / spread**2 for term, spread in zip(terms, _DIFFERENCE[q], strict=True))
        block = np.kron(mean / components, common) + np.kron(np.eye(components) - mean, own)
        penalty[:, q, :, :, q, :] = block.reshape(components, size, components, size)
    return penalty.reshape(components * 4 * size, -1)


def _first_guess(measured: hist.Hist, events: float, components: int, intervals: int) -> Floats:
    moments, axis = profile(measured), measured.axes[0]
    counts = moments.weight * (events / moments.weight.sum()) + 0.1
    log_density = np.log(counts / (axis.centers * axis.widths))
    log_width = np.log(typical_spread(moments, axis.centers))
    width = spline.smooth(axis.centers, log_width, np.ones(axis.size), intervals, bend=10)
    spectrum = spline.smooth(axis.centers, log_density, counts, intervals, _BEND[0])
    common = np.array([spectrum, response_spline(moments, events, intervals), width, width])
    return np.asarray(common + _offsets(components))


class _Likelihood:
    """Of a mirror-symmetric map, from its cells with ψ below π, in the order (ψ, pT, u)."""

    def __init__(self, measured: hist.Hist, folding: Folding, events: float, shape: Any) -> None:
        self.shape, (self.fold, self.pull_back) = shape, folding.on_half_rings()
        self.grid = Grid(Axes(*measured.axes), shape)
        data = measured.values()[:, : measured.axes[1].size // 2]
        self.by_cell = np.full(data.shape, 2.0)
        self.sizes = np.flatnonzero(data.any(axis=(0, 1))).max(initial=0) + 1
        data = self._part(data)
        self.occupied = np.flatnonzero(data)
        self.counts = data.ravel()[self.occupied] * (events / (2 * data.sum()))
        self.ratio = np.zeros_like(data)
        self.penalty = _penalty(shape[0], shape[2] - 3)
        self.centre = np.broadcast_to(_offsets(shape[0]), shape).ravel()

    def _part(self, cells: Floats) -> Floats:
        """Without the recoils beyond the largest that was seen."""
        cells = cells.reshape(self.by_cell.shape)[..., : self.sizes]
        return np.ascontiguousarray(cells.transpose(1, 0, 2))

    def _folded(self, cells: Floats) -> Floats:
        return self.fold(self._part(cells)).ravel()[self.occupied]

    def _parameters(self, flat: Floats) -> Floats:
        parameters = np.clip(self.grid.parameters(flat.reshape(self.shape)), -1e4, 1e4)
        parameters[..., 2:] = np.clip(parameters[..., 2:], -5, 10)
        return parameters

    def __call__(self, flat: Floats) -> tuple[float, Floats]:
        """The penalised negative log-likelihood, and its gradient."""
        grid, parameters = self.grid, self._parameters(flat)
        half = density(parameters, *grid.cells)
        ratio = self.counts / (np.maximum(self._folded(half), 0) + _FLOOR_EVENTS)
        self.ratio.ravel()[self.occupied] = ratio
        # A D'Agostini iteration multiplies each true cell by this gain, whose optimal mean is 1.
        gain = self.pull_back(self.ratio)
        gain *= -2
        np.add(gain.transpose(1, 0, 2), 2, out=self.by_cell[..., : self.sizes])
        by_row = chain(parameters, *grid.cells, self.by_cell.reshape(half.shape))
        gradient = np.einsum("ps,pkq->kqs", grid.basis, by_row * grid.factor).ravel()
        pull = self.penalty @ (flat - self.centre)
        value = 2 * (half.sum() - self.counts.sum() + self.counts @ np.log(ratio))
        return float(value + 0.5 * (flat - self.centre) @ pull), gradient + pull

    def exact_information(self, flat: Floats) -> Floats:
        """The curvature that the likelihood would have if the boson were measured exactly."""
        grid = self.grid
        parameters = grid.parameters(flat.reshape(self.shape))
        derivatives = np.empty((4 * self.shape[0], len(grid.cells[0])))
        information = np.empty((len(parameters), len(derivatives), len(derivatives)))
        for row, (each, factor) in enumerate(zip(parameters, grid.factor, strict=True)):
            fill_derivatives(each, *grid.cells, derivatives)
            scale = np.tile(factor[0], self.shape[0])
            products = (derivatives / (derivatives[::4].sum(axis=0) + 1e-100)) @ derivatives.T
            information[row] = 2 * products * np.outer(scale, scale)
        pairs = grid.basis[:, :, None] * grid.basis[:, None, :]
        total = np.tensordot(information, pairs, (0, 0)).transpose(0, 2, 1, 3)
        return np.asarray(total.reshape(self.penalty.shape))

    def information(self, flat: Floats) -> Floats:
        """The curvature through the response, from the events' scores. It takes far longer."""
        grid, parameters = self.grid, self._parameters(flat)
        derivatives = np.empty((len(parameters), 4 * self.shape[0], len(grid.cells[0])))
        for each, out in zip(parameters, derivatives, strict=True):
            fill_derivatives(each, *grid.cells, out)
        derivatives *= np.tile(grid.factor[:, 0], self.shape[0])[..., None]
        expected = np.maximum(self._folded(density(parameters, *grid.cells)), 0) + _FLOOR_EVENTS
        scores = np.array(
            [
                self._folded(by_quantity * weights[:, None])
                for by_quantity in derivatives.swapaxes(0, 1)
                for weights in grid.basis.T
            ]
        )
        scores *= np.sqrt(2 * self.counts) / expected
        return np.asarray(scores @ scores.T)

    def whitening(self, information: Floats) -> Floats:
        """A basis that preconditions a likelihood of this curvature."""
        unit = np.eye(len(information))
        total = information + self.penalty + 0.1 * unit
        return np.asarray(linalg.solve_triangular(linalg.cholesky(total), unit))

    def descend(self, flat: Floats, own_basis: Floats | None = None) -> tuple[Floats, float]:
        """Take a round of steps. Returns the new point and by how much it is better."""
        basis, steps, values = own_basis, _STEPS_IN_OWN_BASIS, []
        if basis is None:
            basis, steps = self.whitening(self.exact_information(flat)), _STEPS

        def whitened(step: Floats) -> tuple[float, Floats]:
            value, gradient = self(flat + basis @ step)
            values.append(value)
            return value, basis.T @ gradient

        found = optimize.minimize(
            whitened,
            np.zeros(len(flat)),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": steps, "ftol": 0.0, "gtol": 1e-3},
        )
        return flat + basis @ found.x, float(values[0] - found.fun)


def fit_prior(
    measured: hist.Hist,
    folding: Folding,
    events: float,
    *,
    components: int = COMPONENTS,
    intervals: int = INTERVALS,
    rounds: int = _ROUNDS,
) -> SmoothPrior:
    """Fit a mirror-symmetric map of (measured pT, ψ, abs(u)) with this many effective events."""
    start = _first_guess(measured, events, components, intervals)
    likelihood, flat = _Likelihood(measured, folding, events, start.shape), start.ravel()
    for _ in range(rounds):
        flat, gained = likelihood.descend(flat)
        if gained < _TOLERANCE * max(1.0, events / 20_000):
            break
    return SmoothPrior(flat.reshape(start.shape))


def refit_prior(
    start: SmoothPrior, measured: hist.Hist, folding: Folding, events: float
) -> SmoothPrior:
    """Follow a small change of the events or the response, for which one round is enough."""
    shape = start.coefficients.shape
    flat, _ = _Likelihood(measured, folding, events, shape).descend(
        start.coefficients.ravel(), start.basis
    )
    return SmoothPrior(flat.reshape(shape), start.fsr)


def with_basis(
    prior: SmoothPrior, measured: hist.Hist, folding: Folding, events: float
) -> SmoothPrior:
    """The fitted prior, with what lets `refit_prior` follow a replica in fewer steps."""
    flat = prior.coefficients.ravel()
    likelihood = _Likelihood(measured, folding, events, prior.coefficients.shape)
    # Where no event lies, the scores know of no curvature.
    curvature = likelihood.information(flat) + 0.05 * likelihood.exact_information(flat)
    return replace(prior, basis=likelihood.whitening(curvature))
