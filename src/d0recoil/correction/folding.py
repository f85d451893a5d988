"""Data against the corrected simulation, in what both can measure.

The map acts on each simulated event at its true boson. The event keeps its own measured leptons,
so their resolution, their FSR photons and the selection are folded in as they are in the data.
Nothing is unfolded: the sums of some statistics of (dilepton, recoil) are compared.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from d0recoil._typing import Floats
from d0recoil.correction.events import Events
from d0recoil.correction.recoil_map import RecoilMap, Residuals, compress_pt
from d0recoil.correction.terms import Model, Products
from d0recoil.kinematics import magnitude
from d0recoil.recoil.trends import Tables

Statistics: TypeAlias = Callable[[Events], Products]
_STEP = 1e-3  # of a width, for derivatives
_PT_BINS, _NEWTON_STEPS = 6, 15
FEWEST_EVENTS = 20  # effective ones on each side, for a category to take part


def as_measured(tables: Tables, events: Events) -> Residuals:
    return Residuals.of(tables, events.measured, events.recoil, events.columns, events.category)


def as_simulated(tables: Tables, events: Events) -> Residuals:
    return Residuals.of(tables, events.true, events.hadrons, events.columns, events.category)


def mapped(recoil_map: RecoilMap, events: Events) -> Events:
    hadrons = recoil_map(events.true, events.hadrons, events.columns, events.category)
    return replace(events, recoil=hadrons + events.fsr)


def total(statistics: Statistics, events: Events) -> Floats:
    return np.asarray(sum(statistics(each).total(each.weight) for each in events.blocks()))


class Samples(NamedTuple):
    data: Events
    background: Events  # with negative weights
    simulation: Events

    def each(self, change: Callable[[Events], Events]) -> Samples:
        return Samples(*map(change, self))

    def of_category(self, category: int) -> Samples:
        return self.each(lambda events: events[events.category == category])

    @property
    def signal(self) -> float:
        """The data's weight less the background's."""
        return float(self.data.weight.sum() + self.background.weight.sum())


class Derivatives(NamedTuple):
    jacobian: Floats  # of the simulation's sums, (statistic, term)
    metric: Floats  # gives a step's mean squared effect on log weights and on recoils in widths
    # An event is in both the Jacobian and the residual. Its product with itself would narrow the
    # recoil by about (statistics / events), so the gradient leaves it out, as in a jackknife.
    own: Floats


@dataclass(frozen=True, eq=False)
class Comparison:
    """One category's events. The simulation's weights sum to the signal's."""

    model: Model
    samples: Samples
    statistics: Statistics
    sketch_size: int

    @cached_property
    def observed(self) -> Floats:
        data, background, _ = self.samples
        return total(self.statistics, data) + total(self.statistics, background)

    @cached_property
    def sketch(self) -> Samples:
        data, background, simulation = self.samples
        blocks = simulation.blocks()
        importance = np.concatenate(
            [self.model.reweighting(self.start, x.true, x.columns) for x in blocks]
        )
        size = self.sketch_size
        return Samples(
            data.sketch(size), background.sketch(size), simulation.sketch(size, importance)
        )

    @cached_property
    def start(self) -> Floats:
        """Parameters that leave the recoil alone, and about match the spectra. Newton's method."""
        model, (data, background, simulation) = self.model, self.samples
        wanted = sum(
            model.spectra(each.measured, each.columns) @ each.weight
            for side in (data, background)
            for each in side.blocks()
        )
        basis = np.hstack(
            [model.spectra(each.measured, each.columns) for each in simulation.blocks()]
        )
        noise = (data.variance.sum() + simulation.variance.sum()) / self.samples.signal
        penalty = noise / model.expected[model.is_weight] ** 2
        parameters, found = np.zeros(len(model.terms)), np.zeros(len(basis))
        for _ in range(_NEWTON_STEPS):
            weight = simulation.weight * np.exp(found @ basis)
            gradient = wanted - basis @ weight - penalty * found
            step = np.linalg.solve((basis * np.abs(weight)) @ basis.T + np.diag(penalty), gradient)
            found += step / max(1.0, (step @ basis).max() / 1.5)
            if step @ gradient < noise:
                break
        parameters[model.is_weight] = found
        return parameters

    def corrected(self, events: Events, parameters: Floats, recoil_map: RecoilMap) -> Events:
        """Simulated events with the data's recoil, and the data's spectra of pT and conditions."""
        factor = self.model.reweighting(parameters, events.true, events.columns)
        return mapped(recoil_map, events).times(factor)

    def residual(self, parameters: Floats, recoil_map: RecoilMap) -> Floats:
        """The data's sums less the corrected simulation's."""
        blocks = self.samples.simulation.blocks()
        moved = (self.corrected(each, parameters, recoil_map) for each in blocks)
        return np.asarray(self.observed - sum(total(self.statistics, each) for each in moved))

    def derivatives(
        self, parameters: Floats, recoil_map: RecoilMap, precision: Floats | None = None
    ) -> Derivatives:
        """``precision`` is the inverse covariance, which only ``own`` needs."""
        size = len(parameters)
        jacobian, metric = np.zeros((len(self.observed), size)), np.zeros((size, size))
        itself = np.zeros(size)
        for events in self.sketch.simulation.blocks():
            moved = self.corrected(events, parameters, recoil_map)
            old = as_simulated(recoil_map.old, events)
            new = as_simulated(recoil_map.new, moved)
            (cos, sin), width, own = old.unit, new.widths[1], recoil_map.places(events.columns)
            values = self.statistics(moved).dense()
            pull = 0 * values if precision is None else precision @ values
            pull *= moved.variance / moved.weight
            steps: Any = None, np.array([cos, sin]), np.array([-sin, cos])
            for step, by_term in zip(steps, self.model.derivatives(old, new, own), strict=True):
                used = np.flatnonzero(np.take(by_term.right.any(axis=1), by_term.pairs[1]))
                effect, slope = by_term.dense(used), values
                if step is not None:
                    shifted = replace(moved, recoil=moved.recoil + _STEP * width * step)
                    effect, slope = effect / width, self.statistics(shifted).dense()
                    slope -= values
                weighted = effect * (moved.weight / (1 if step is None else _STEP))
                jacobian[:, used] += slope @ weighted.T
                itself[used] += weighted @ np.einsum("se,se->e", slope, pull)
                effect *= np.sqrt(np.abs(moved.weight))
                metric[np.ix_(used, used)] += effect @ effect.T
        return Derivatives(jacobian, metric / np.abs(self.sketch.simulation.weight).sum(), itself)

    def covariance(self, parameters: Floats, recoil_map: RecoilMap) -> Floats:
        """Of the residual, from both sides' events together.

        A small sample's own estimate would be low just where it fluctuates low, and bias the fit.
        So each side lends its events to the other, by its statistical power in each bin of pT.
        """
        data, background, simulation = self.sketch
        sides = data, self.corrected(simulation, parameters, recoil_map)
        bins = [(compress_pt(magnitude(*each.measured)) * _PT_BINS).astype(int) for each in sides]
        variances = np.array(
            [np.bincount(at, each.variance, _PT_BINS) for at, each in zip(bins, sides, strict=True)]
        )
        sizes = np.array(
            [np.bincount(at, each.weight, _PT_BINS) for at, each in zip(bins, sides, strict=True)]
        )
        typical = data.variance.sum() / np.abs(data.weight).sum()
        # A side with no event in a bin has the variance of the number that the other one expects.
        per_weight = [[typical], [sides[1].variance.sum() / np.abs(sides[1].weight).sum()]]
        expected = np.where(variances > 0, variances, per_weight * np.abs(sizes[::-1]))
        shares = np.where(variances[::-1] > 0, expected[::-1], expected.sum(axis=0))
        shares /= np.where(variances > 0, variances, 1.0)
        covariance = np.zeros((len(self.observed),) * 2)
        for at, events, factor in zip(bins, sides, shares, strict=True):
            self._add(covariance, events, events.variance * factor[at])
        # Beside its own error, a background brings the noise of its events in the data.
        self._add(covariance, background, background.variance + typical * abs(background.weight))
        return covariance

    def _add(self, covariance: Floats, events: Events, variance: Floats) -> None:
        for block in replace(events, weight=variance).blocks():
            values = self.statistics(block).dense()
            if block.thinning.any():
                # Half the squared difference of two neighbours is the variance within their cell.
                pair = np.flatnonzero(
                    (block.cell[1:] == block.cell[:-1]) & (block.thinning[1:] > 0)
                )
                count = np.unique(block.cell, return_inverse=True, return_counts=True)
                size = count[2][count[1]][pair]
                added = (block.variance * block.thinning)[pair] * size / (2 * (size - 1))
                scatter = (values[:, pair + 1] - values[:, pair]) * np.sqrt(added)
                covariance += scatter @ scatter.T
            values *= np.sqrt(block.weight)
            covariance += values @ values.T


def comparisons(
    model: Model, samples: Samples, statistics: Statistics, sketch_size: int
) -> dict[int, Comparison]:
    """For each category that has enough events on both sides."""
    found = {}
    for category in range(model.conditions.size):
        own = samples.of_category(category)
        signal = Events.join([own.data, own.background])
        if min(signal.effective, own.simulation.effective) >= FEWEST_EVENTS:
            scaled = own.simulation.times(own.signal / own.simulation.weight.sum())
            size = int(sketch_size * max(own.signal / samples.signal, 0.2))
            found[category] = Comparison(model, own._replace(simulation=scaled), statistics, size)
    return found
