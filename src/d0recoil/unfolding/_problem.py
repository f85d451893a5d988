"""Everything that an unfolding starts from, kept so that any part of it can be recomputed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from d0recoil._typing import Floats
from d0recoil.unfolding._layout import Side
from d0recoil.unfolding.folding import Step, bayes_step
from d0recoil.unfolding.response import Response


@dataclass(frozen=True, eq=False)
class Problem:
    """Arrays are in the core's shape."""

    response: Response
    measured: Side
    true: Side
    data: Floats
    variances: Floats | None
    prior: Floats
    iterations: int

    def signal(self, spectators: slice = slice(None)) -> Floats:
        """The data without their fakes."""
        return self.data[:, :, spectators] * self.response._purity[:, np.newaxis]

    def steps(self, spectators: slice = slice(None)) -> Iterator[tuple[Floats, Step]]:
        """Each iteration's prior and outcome."""
        signal = self.signal(spectators)
        prior = self.prior[:, :, spectators].copy()
        for _ in range(self.iterations):
            step = bayes_step(self.response.folding, signal, prior)
            yield prior, step
            prior = step.unfolded
