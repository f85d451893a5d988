"""The fit of the map: Gauss-Newton steps on the difference of the two sides' statistics.

This is the generalised method of moments, with a prior. It assumes no form for the recoil itself.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from d0recoil._typing import Floats
from d0recoil.correction.events import Events
from d0recoil.correction.folding import Comparison, Samples, Statistics, as_measured, comparisons
from d0recoil.correction.posterior import Posterior, choose_factors, priors, unnarrowed
from d0recoil.correction.recoil_map import RecoilMap
from d0recoil.correction.terms import Model, Products
from d0recoil.errors import InputError

SKETCH = 40_000
_STEPS = 40
# Steps are measured by their RMS effect on an event's log weight and on its recoil in widths.
_LONGEST, _ROUGH, _LINEAR = 0.5, 0.25, 0.03
_MEASURABLE = 0.15  # a term's prior, times the root of the number of events
_TOLERANCE = 0.1  # of a step's χ², summed over all parameters


class Fit(NamedTuple):
    parameters: Floats  # (category, term)
    information: Floats  # (category, term, term)
    withheld: Floats  # what the parameters would gain if no prior were narrowed
    factors: dict[str, float]  # on the priors of each group
    fitted: tuple[int, ...]  # the categories with enough events
    converged: bool

    def deviations(
        self, model: Model, rngs: Iterable[np.random.Generator], count: int
    ) -> Iterator[Floats]:
        """From each generator, draws of the parameters' errors as (category, term, draw).

        A difference that was too small to be seen may still be there. So no prior is narrowed, and
        what the narrowing withheld is one more standard deviation.
        """
        posterior = unnarrowed(model.terms, self.information, self.factors)
        for rng in rngs:
            yield posterior.deviations(rng, count) + self.withheld[..., None] * rng.normal(
                size=count
            )


class Linear(NamedTuple):
    """One category's problem near some parameters."""

    gain: Floats  # from a residual to the log likelihood's gradient
    information: Floats
    metric: Floats
    own: Floats

    @classmethod
    def at(cls, comparison: Comparison, parameters: Floats, recoil_map: RecoilMap) -> Linear:
        covariance = comparison.covariance(parameters, recoil_map)
        sides = comparison.sketch.data, comparison.sketch.simulation
        noise = sum(each.variance.sum() / np.abs(each.weight).sum() for each in sides)
        # Few events cannot measure the fine terms, whose statistics would only add noise.
        sizes = comparison.model.expected * np.sqrt(comparison.samples.signal / noise)
        used = np.ix_(*[sizes > _MEASURABLE] * 2)
        # One more event's worth of noise, so that no empty region counts as exactly known.
        covariance += (0.25 * noise**2 + 1e-11 * covariance.max()) * np.eye(len(covariance))
        precision = np.zeros_like(covariance)
        precision[used] = np.linalg.inv(covariance[used])
        jacobian, metric, own = comparison.derivatives(parameters, recoil_map, precision)
        gain = jacobian.T @ precision
        information = gain @ jacobian
        return cls(gain, 0.5 * (information + information.T), metric, own)


def statistics_of(model: Model) -> Statistics:
    def statistics(events: Events) -> Products:
        seen = as_measured(model.identity.old, events)
        return model.statistics(seen, model.identity.places(events.columns))

    return statistics


def fit_map(model: Model, samples: Samples, sketch: int = SKETCH) -> Fit:
    categories, size = model.conditions.size, len(model.terms)
    compared = comparisons(model, samples, statistics_of(model), sketch)
    if not compared:
        raise InputError(
            "No category has enough Z events in both the data and the simulation. Use fewer "
            "categories, and check that their columns mean the same in both."
        )
    parameters, information = np.zeros((categories, size)), np.zeros((categories, size, size))
    for k, comparison in compared.items():
        parameters[k] = comparison.start
    # The details wait until the response and the widths are roughly right.
    factors, rough = dict.fromkeys(("trend", "radial", "tails", "shape"), 0.0), True
    linear: dict[int, Linear] = {}
    distance, damping, last, converged = np.inf, 1.0, np.inf, False
    for _ in range(_STEPS):
        recoil_map, gradient = model.tabulate(parameters), np.zeros_like(parameters)
        anew = distance > _LINEAR
        for k, comparison in compared.items():
            if anew:
                linear[k] = Linear.at(comparison, parameters[k], recoil_map)
                information[k] = linear[k].information
            residual = comparison.residual(parameters[k], recoil_map)
            gradient[k] = linear[k].gain @ residual + linear[k].own + information[k] @ parameters[k]
        if anew and not rough:
            factors = choose_factors(model.terms, information, gradient, factors)
        step = Posterior(information, priors(model.terms, factors)).solve(gradient) - parameters
        length = np.sqrt(sum(
            step[k] @ linear[k].metric @ step[k] * each.samples.signal / samples.signal
            for k, each in compared.items()
        ))  # fmt: skip
        longest = max(np.sqrt(step[k] @ linear[k].metric @ step[k]) for k in compared)
        chi2 = float(np.einsum("kp,kpq,kq", step, information, step))
        if converged := not rough and chi2 < _TOLERANCE:
            parameters += step
            break
        if not rough and chi2 > 0.7 * last:  # it is swinging about the answer
            damping = max(0.7 * damping, 0.3)
        taken = min(damping, _LONGEST / max(longest, 1e-300))
        parameters += taken * step
        distance = taken * length + (0.0 if anew else distance)
        last = np.inf if rough else chi2
        if rough and longest < _ROUGH:
            factors, rough, distance = {}, False, np.inf
    withheld = unnarrowed(model.terms, information, factors).solve(gradient) - parameters
    return Fit(parameters, information, withheld, factors, tuple(compared), converged)
