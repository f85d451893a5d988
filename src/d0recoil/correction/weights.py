"""Weights that give a simulation the data's pile-up and jets, and leave its boson pT alone."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from d0recoil._typing import Floats
from d0recoil.correction.correction import RecoilCorrection
from d0recoil.correction.events import Events
from d0recoil.correction.sample import CorrectionInput
from d0recoil.correction.terms import Model
from d0recoil.kinematics import magnitude

_PT_BINS, _EVENTS_PER_BIN = 40, 500
_BLOCK = 32_768


@dataclass(frozen=True, eq=False)
class ConditionWeights:
    """The data's distribution of the conditions at each true pT, over the simulation's.

    A correction holds the ratio of the joint distributions. Its part in pT is divided out.
    """

    model: Model
    parameters: Floats  # (category, term)
    factors: Floats  # for each category
    ranges: Floats  # (condition, lowest or highest)
    pt: Floats
    mean: Floats  # of the joint ratio over the simulation, at each of pt

    @classmethod
    def of(
        cls,
        correction: RecoilCorrection,
        data: CorrectionInput,
        simulation: CorrectionInput,
        backgrounds: list[tuple[CorrectionInput, float]],
    ) -> ConditionWeights:
        size, events = correction.conditions.size, simulation.events(1.0)
        events = events[np.isfinite(events.true[0])]
        signal = Events.join([data.events(1.0), *(each.events(-x) for each, x in backgrounds if x)])
        seen, made = (
            np.bincount(x.category, x.weight, size) / x.weight.sum() for x in (signal, events)
        )
        fitted = np.isin(np.arange(size), correction.fit.fitted)
        ranges = np.reshape(
            [correction.ranges[k] for k in correction.conditions.conditions], (-1, 2)
        )
        factors = np.divide(seen, made, out=np.ones(size), where=fitted)
        joint = cls(correction.model, correction.fit.parameters, factors, ranges, *np.ones((2, 1)))

        pt = magnitude(*events.true)
        order, bins = np.argsort(pt), int(np.clip(len(pt) // _EVENTS_PER_BIN, 1, _PT_BINS))
        # Dividing by the pT terms first leaves a mean that varies slowly.
        joint = replace(joint, parameters=joint.parameters - joint._common_in_pt(seen * fitted))
        ratio = joint(events.true, events.columns)
        groups = [(events.weight[rows], rows) for rows in np.array_split(order, bins)]
        return replace(
            joint,
            pt=np.array([np.median(pt[rows]) for _, rows in groups]),
            mean=np.array([np.average(ratio[rows], weights=weight) for weight, rows in groups]),
        )

    def _common_in_pt(self, shares: Floats) -> Floats:
        """The categories' mean of the weight's terms in pT alone."""
        alone = [term.kind == "weight" and not term.condition for term in self.model.terms]
        return np.asarray(np.average(self.parameters, axis=0, weights=shares) * alone)

    def __call__(self, boson: Floats, values: Floats) -> Floats:
        """For the true boson's x and y, and the values (column, event) of the conditions."""
        model, count = self.model, len(self.ranges)
        category, weights = model.conditions.cells(values), np.empty(values.shape[1])
        for start in range(0, len(weights), _BLOCK):
            part = slice(start, start + _BLOCK)
            own = values[:, part].copy()
            own[:count] = np.clip(own[:count], self.ranges[:, :1], self.ranges[:, 1:])
            terms = model.spectra(boson[:, part], own)
            logs = np.einsum("et,te->e", self.parameters[:, model.is_weight][category[part]], terms)
            weights[part] = np.exp(np.clip(logs, -20, 20)) * self.factors[category[part]]
        return weights / np.interp(magnitude(*boson), self.pt, self.mean)
