"""A smooth prior for the unfolding, fitted to the measured events through the response.

On fine bins an event is nearly alone in its slice of abs(u), so a prior iterated bin by bin learns
that event and hands it back unchanged. This prior has too few parameters for that. It is a mixture
of Student t densities in (u∥, u⊥), whose weights, means and widths are splines in the true pT. It
maximises the likelihood that Bayes iterations climb, less a penalty on rough splines.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import hist
import numpy as np
from scipy import linalg, optimize

from d0recoil._jit import inline, kernel
from d0recoil._typing import Floats
from d0recoil.recoil import spline
from d0recoil.recoil.binning import Axes
from d0recoil.recoil.profile import profile, response_spline, typical_spread
from d0recoil.unfolding.folding import Folding

INTERVALS = 10
COMPONENTS = 3

# Each component has four splines: log density, response, and the log widths along and across.
# How much each is expected to bend, and to differ, slope and bend from component to component:
_BEND = np.array([2.0, 0.15, 0.3, 0.3])
_DIFFERENCE = np.array([[1.5, 0.7, 0.7], [0.3, 0.1, 0.1], [0.5, 0.2, 0.2], [0.5, 0.2, 0.2]])
_CORE_FREEDOM, _TAIL_FREEDOM = 30.0, 6.0
_STRAY_EVENTS = 1e-9  # in each cell, which bounds the pull of a wild event
_ROUNDS, _STEPS, _TOLERANCE = 12, 12, 0.05


@dataclass(frozen=True, eq=False)
class SmoothPrior:
    coefficients: Floats  # (component, quantity, spline)
    fsr: Floats | None = None  # two more such sets, whose ratio takes out FSR photons

    def half_map(self, axes: Axes) -> Floats:
        """The expected effective events in each cell with ψ below π."""
        grid = _Grid(axes, self.coefficients.shape)
        half = _density(grid.parameters(self.coefficients), *grid.cells)
        values = half.reshape(axes.pt.size, -1, axes.u.size)
        # Far from all others, an event is left to the response alone.
        values += 1e-10 * values.max(axis=(0, 1)) + 1e-100
        return values

    def hist(self, axes: Axes) -> hist.Hist:
        """The same in all cells."""
        values = self.half_map(axes)
        return hist.Hist(*axes, data=np.concatenate([values, values[:, ::-1]], axis=1))


class _Grid:
    """The centres of the cells with ψ below π; the others mirror them."""

    def __init__(self, axes: Axes, shape: tuple[int, ...]) -> None:
        pt, psi, u = axes.pt.centers, axes.psi.centers[: axes.psi.size // 2, None], axes.u.centers
        area = np.broadcast_to(u * axes.u.widths / axes.psi.size, (len(psi), len(u)))
        self.cells = (u * np.cos(psi)).ravel(), (u * np.sin(psi)).ravel(), area.ravel()
        self.basis = spline.basis(pt, shape[-1] - 3)
        ones, zeros = np.ones_like(pt), np.zeros_like(pt)
        self.factor = np.column_stack([ones, -pt, ones, ones])[:, None]
        self.offset = np.column_stack([np.log(pt * axes.pt.widths), zeros, zeros, zeros])[:, None]

    def parameters(self, coefficients: Floats) -> Floats:
        """(pT, component, quantity): log events, mean u∥ and the two log widths."""
        splines = np.einsum("ps,kqs->pkq", self.basis, coefficients, order="C")
        return np.asarray(self.offset + self.factor * splines)


@inline
def _shape(distance_squared: float, is_tail: bool) -> tuple[float, float]:
    """A two-dimensional Student t, and -2 d ln t / d distance². Its powers need no logarithm."""
    freedom = _TAIL_FREEDOM if is_tail else _CORE_FREEDOM
    base = freedom / (freedom + distance_squared)
    fourth = (base * base) * (base * base)
    value = fourth if is_tail else (fourth * fourth) * (fourth * fourth)
    return value, base * (freedom + 2) / freedom


@inline
def _unpack(parameters: Floats) -> tuple[float, float, float, float]:
    along, across = math.exp(-parameters[2]), math.exp(-parameters[3])
    return math.exp(min(parameters[0], 50.0)) * along * across, parameters[1], along, across


@kernel
def _density(parameters: Floats, x: Floats, y: Floats, area: Floats) -> Floats:
    rows, components, _ = parameters.shape
    density = np.zeros((rows, len(x)))
    for row in range(rows):
        out = density[row]
        for k in range(components):
            height, mean, along, across = _unpack(parameters[row, k])
            for i in range(len(x)):
                distance_squared = ((x[i] - mean) * along) ** 2 + (y[i] * across) ** 2
                out[i] += height * area[i] * _shape(distance_squared, k == components - 1)[0]
    return density


@kernel
def _derivatives(parameters: Floats, x: Floats, y: Floats, area: Floats, out: Floats) -> None:
    """Fill out[component · 4 + quantity, cell] for one pT."""
    for k in range(len(parameters)):
        height, mean, along, across = _unpack(parameters[k])
        by_events, by_mean, by_along, by_across = (
            out[4 * k],
            out[4 * k + 1],
            out[4 * k + 2],
            out[4 * k + 3],
        )
        for i in range(len(x)):
            dx, dy = (x[i] - mean) * along, y[i] * across
            value, steepness = _shape(dx * dx + dy * dy, k == len(parameters) - 1)
            value *= height * area[i]
            by_events[i] = value
            by_mean[i] = value * steepness * dx * along
            by_along[i] = value * (steepness * dx * dx - 1)
            by_across[i] = value * (steepness * dy * dy - 1)


@kernel
def _chain(parameters: Floats, x: Floats, y: Floats, area: Floats, by_cell: Floats) -> Floats:
    """The gradient by the parameters, given that by the cells' contents."""
    rows, components, _ = parameters.shape
    gradient, derivatives = np.empty((rows, 4 * components)), np.empty((4 * components, len(x)))
    for row in range(rows):
        _derivatives(parameters[row], x, y, area, derivatives)
        for j in range(4 * components):
            total = 0.0
            for i in range(len(x)):
                total += derivatives[j, i] * by_cell[row, i]
            gradient[row, j] = total
    return gradient


def _offsets(components: int) -> Floats:
    """Where each component starts, relative to the others: narrow to wide, and a light tail."""
    widths = np.append(np.linspace(-0.25, 0.15, components - 1), 0.3)
    shares = np.append(np.full(components - 1, 0.9 / (components - 1)), 0.1)
    return np.column_stack([np.log(shares), 0.1 * widths, widths, widths])[..., None]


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
    density = spline.smooth(axis.centers, log_density, counts, intervals, _BEND[0])
    common = np.array([density, response_spline(moments, events, intervals), width, width])
    return np.asarray(common + _offsets(components))


class _Likelihood:
    def __init__(self, measured: hist.Hist, folding: Folding, events: float, shape: Any) -> None:
        self.shape, self.folding = shape, folding
        self.grid = _Grid(Axes(*measured.axes), shape)
        data = np.ascontiguousarray(measured.values().transpose(1, 0, 2))
        self.occupied = np.flatnonzero(data)
        self.counts = data.ravel()[self.occupied] * (events / data.sum())
        self.ratio = np.zeros_like(data)
        self.penalty = _penalty(shape[0], shape[2] - 3)
        self.centre = np.broadcast_to(_offsets(shape[0]), shape).ravel()

    def __call__(self, flat: Floats) -> tuple[float, Floats]:
        """The penalised negative log-likelihood, and its gradient."""
        grid, (angles, rows, sizes) = self.grid, self.ratio.shape
        parameters = np.clip(grid.parameters(flat.reshape(self.shape)), -1e4, 1e4)
        parameters[..., 2:] = np.clip(parameters[..., 2:], -5, 10)
        half = _density(parameters, *grid.cells).reshape(rows, -1, sizes).transpose(1, 0, 2)
        true = np.empty_like(self.ratio)
        true[: angles // 2], true[angles // 2 :] = half, half[::-1]
        folded = np.maximum(self.folding.fold(true).ravel()[self.occupied], 0) + _STRAY_EVENTS
        self.ratio.ravel()[self.occupied] = self.counts / folded
        # A Bayes step would multiply each true cell by this gain. At the optimum it averages to 1.
        gain = self.folding.pull_back(self.ratio)[: angles // 2]
        by_cell = np.ascontiguousarray(gain.transpose(1, 0, 2)).reshape(rows, -1)
        by_row = _chain(parameters, *grid.cells, 2 * (1 - by_cell)).reshape(parameters.shape)
        gradient = np.einsum("ps,pkq->kqs", grid.basis, by_row * grid.factor).ravel()
        pull = self.penalty @ (flat - self.centre)
        value = 2 * half.sum() - self.counts.sum() + self.counts @ np.log(self.counts / folded)
        return float(value + 0.5 * (flat - self.centre) @ pull), gradient + pull

    def whitening(self, flat: Floats) -> Floats:
        """A basis in which the likelihood would be round if the boson were measured exactly."""
        grid = self.grid
        parameters = grid.parameters(flat.reshape(self.shape))
        derivatives = np.empty((4 * self.shape[0], len(grid.cells[0])))
        information = np.empty((len(parameters), len(derivatives), len(derivatives)))
        for row, (each, factor) in enumerate(zip(parameters, grid.factor, strict=True)):
            _derivatives(each, *grid.cells, derivatives)
            scale = np.tile(factor[0], self.shape[0])
            products = (derivatives / (derivatives[::4].sum(axis=0) + 1e-100)) @ derivatives.T
            information[row] = 2 * products * np.outer(scale, scale)
        pairs = grid.basis[:, :, None] * grid.basis[:, None, :]
        total = np.tensordot(information, pairs, (0, 0)).transpose(0, 2, 1, 3)
        total = total.reshape(self.penalty.shape) + self.penalty + 0.1 * np.eye(len(flat))
        return np.asarray(linalg.solve_triangular(linalg.cholesky(total), np.eye(len(flat))))

    def descend(self, flat: Floats) -> tuple[Floats, float]:
        """Take a round of steps. Returns the new point and by how much it is better."""
        basis, values = self.whitening(flat), []

        def whitened(step: Floats) -> tuple[float, Floats]:
            value, gradient = self(flat + basis @ step)
            values.append(value)
            return value, basis.T @ gradient

        found = optimize.minimize(
            whitened,
            np.zeros(len(flat)),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": _STEPS, "ftol": 0.0, "gtol": 1e-3},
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
    flat, _ = _Likelihood(measured, folding, events, shape).descend(start.coefficients.ravel())
    return SmoothPrior(flat.reshape(shape), start.fsr)
