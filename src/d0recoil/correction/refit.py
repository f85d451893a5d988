"""How a correction follows a small change of its inputs, by one Gauss-Newton step from its fit.

Two whole fits would differ by their convergence and their choice of priors too, and cost far more.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from d0recoil._typing import Floats
from d0recoil.correction.correction import RecoilCorrection
from d0recoil.correction.events import Events
from d0recoil.correction.fit import SKETCH, Linear, statistics_of
from d0recoil.correction.folding import Comparison, Samples, comparisons, total
from d0recoil.correction.posterior import Posterior, priors
from d0recoil.correction.sample import CorrectionInput

Backgrounds = Sequence[tuple[CorrectionInput, float]]


def _covered(correction: RecoilCorrection, events: Events) -> Events:
    limits = np.reshape(
        [correction.ranges[k] for k in correction.conditions.conditions], (-1, 2, 1)
    )
    values = events.columns[: len(limits)]
    return events[((values >= limits[:, 0]) & (values <= limits[:, 1])).all(axis=0)]


def _compared(
    correction: RecoilCorrection,
    data: Events,
    size: float,
    simulation: CorrectionInput,
    backgrounds: Backgrounds,
) -> dict[int, Comparison]:
    subtracted = Events.join([data[:0], *(x.events(-size * share) for x, share in backgrounds)])
    events = simulation.events(size)
    sides = subtracted, events[np.isfinite(events.true[0])]
    samples = Samples(data, *(_covered(correction, each) for each in sides))
    return comparisons(correction.model, samples, statistics_of(correction.model), SKETCH // 2)


def _predicted(correction: RecoilCorrection, category: int, each: Comparison) -> Floats:
    """The sums that the data should have, from the corrected simulation and the backgrounds."""
    parameters, (_, background, simulation) = correction.fit.parameters[category], each.samples
    moved = each.corrected(simulation, parameters, correction.recoil_map)
    return total(each.statistics, moved) - total(each.statistics, background)


@dataclass(frozen=True, eq=False)
class Refit:
    """The simulation may be a part of the correction's own, if the varied ones are that part."""

    correction: RecoilCorrection
    data: Events
    size: float
    gains: dict[int, Floats]
    predicted: dict[int, Floats]
    posterior: Posterior

    @classmethod
    def of(
        cls,
        correction: RecoilCorrection,
        data: CorrectionInput,
        simulation: CorrectionInput,
        backgrounds: Backgrounds,
    ) -> Refit:
        fit, size = correction.fit, data.effective_events
        own, widths = _covered(correction, data.events(size)), correction.model.expected
        information, gains, predicted = np.zeros_like(fit.information), {}, {}
        for k, each in _compared(correction, own, size, simulation, backgrounds).items():
            linear = Linear.at(each, fit.parameters[k], correction.recoil_map)
            # The priors must weigh as little as they did against the whole simulation.
            whole, part = (
                x.diagonal() @ widths**2 for x in (fit.information[k], linear.information)
            )
            information[k], gains[k] = whole / part * linear.information, whole / part * linear.gain
            predicted[k] = _predicted(correction, k, each)
        posterior = Posterior(information, priors(correction.model.terms, fit.factors))
        return cls(correction, own, size, gains, predicted, posterior)

    def following(self, simulation: CorrectionInput, backgrounds: Backgrounds) -> RecoilCorrection:
        """The correction that these would have given in place of the first."""
        correction, gradient = self.correction, np.zeros_like(self.correction.fit.parameters)
        for k, each in _compared(correction, self.data, self.size, simulation, backgrounds).items():
            if k in self.gains:
                gradient[k] = self.gains[k] @ (self.predicted[k] - _predicted(correction, k, each))
        parameters = correction.fit.parameters + self.posterior.solve(gradient)
        return correction._changed(parameters, correction.scales)
