"""How many events are left after each step."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from html import escape
from itertools import pairwise
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from d0recoil._typing import Booleans, Floats
from d0recoil.errors import InputError


class Count(NamedTuple):
    """What is left after one step of a `CutFlow`.

    Attributes
    ----------
    events
        The number of events.
    weight
        The sum of their weights.
    """

    events: int
    weight: float


@dataclass(frozen=True)
class CutFlow:
    """The events and their summed weight after each step, in order. Cut flows merge by ``+``.

    Attributes
    ----------
    steps
        The `Count` after each step, by the step's name.
    """

    steps: Mapping[str, Count] = field(default_factory=dict)

    def __add__(self, other: CutFlow) -> CutFlow:
        if not (self.steps and other.steps):
            return self if self.steps else other
        if list(self.steps) != list(other.steps):
            raise InputError(
                f"Cut flows of different selections cannot merge: {list(self.steps)} "
                f"and {list(other.steps)}."
            )
        return CutFlow(
            {
                name: Count(events + other.steps[name].events, weight + other.steps[name].weight)
                for name, (events, weight) in self.steps.items()
            }
        )

    def then(self, later: CutFlow) -> CutFlow:
        """This cut flow, followed by the steps of one that ran on its survivors.

        Parameters
        ----------
        later
            The cut flow of the later steps. Its first step, which counts its input, is left out.

        Returns
        -------
        CutFlow
            All the steps in order.
        """
        following = list(later.steps.items())[1 if self.steps else 0 :]
        return CutFlow({**self.steps, **dict(following)})

    @property
    def passed(self) -> int:
        """The number of events after the last step."""
        return next(reversed(list(self.steps.values()))).events if self.steps else 0

    def lost(self, step: str) -> int:
        """The number of events that a step removed.

        Parameters
        ----------
        step
            Its name in ``steps``.

        Returns
        -------
        int
            The number of events, or 0 if there is no such step.
        """
        for (_, before), (name, after) in pairwise(self.steps.items()):
            if name == step:
                return before.events - after.events
        return 0

    def to_list(self) -> list[dict[str, Any]]:
        """The steps as plain values for JSON."""
        return [{"step": name, **count._asdict()} for name, count in self.steps.items()]

    def __str__(self) -> str:
        width = max(map(len, self.steps), default=0)
        return "\n".join(f"{name:{width}}  {n.events:>11,}" for name, n in self.steps.items())

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><td>{escape(name)}</td><td>{events:,}</td><td>{weight:,.6g}</td></tr>"
            for name, (events, weight) in self.steps.items()
        )
        return f"<table><tr><th>Step</th><th>Events</th><th>Weight</th></tr>{rows}</table>"


class Selected(NamedTuple):
    """The events that passed, and the cut flow that led to them.

    Attributes
    ----------
    events
        The records, in GeV.
    cutflow
        The number of events after each step.
    """

    events: ak.Array
    cutflow: CutFlow


def count_cuts(
    rows: int, weight: Floats | None, cuts: Mapping[str, Booleans]
) -> tuple[Booleans, CutFlow]:
    """The rows that pass every cut, and the cut flow. Without ``weight`` each row counts once."""
    passed = np.ones(rows, dtype=bool)
    count = Count(rows, float(rows if weight is None else weight.sum()))
    steps = {"all": count}
    for name, mask in cuts.items():
        passed &= mask
        if (left := int(np.count_nonzero(passed))) != count.events:
            count = Count(left, float(left if weight is None else (weight * passed).sum()))
        steps[name] = count
    return passed, CutFlow(steps)
