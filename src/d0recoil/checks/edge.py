"""Finding a cut on the recoil or on MET that was made before the Z events reached us."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import awkward as ak
import numpy as np
from scipy import special

from d0recoil._typing import Floats
from d0recoil.events import recoil
from d0recoil.kinematics import components, magnitude

_KEPT = 241
_FEWEST = 16
_ALARM = 1e-4
LABELS = {
    "max_recoil": "upper cut on the recoil",
    "max_met": "upper cut on MET",
    "min_met": "lower cut on MET",
}


class Edge(NamedTuple):
    """Where a distribution ends, in GeV, and the chance that one with no cut ends as abruptly."""

    end: float
    p_value: float


def _empty() -> Floats:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class Tails:
    """The extreme recoils and MET of Z events, which show a cut on either. They merge by ``+``."""

    events: int = 0
    largest_recoils: Floats = field(default_factory=_empty)
    largest_met: Floats = field(default_factory=_empty)
    smallest_met: Floats = field(default_factory=_empty)

    @classmethod
    def of(cls, events: ak.Array) -> Tails:
        """Of selected Z records."""
        met = magnitude(*components(events["met"]))
        return cls() + cls(len(events), magnitude(*components(recoil(events))), met, met)

    def __add__(self, other: Tails) -> Tails:
        return Tails(
            self.events + other.events,
            np.sort(np.append(self.largest_recoils, other.largest_recoils))[::-1][:_KEPT].copy(),
            np.sort(np.append(self.largest_met, other.largest_met))[::-1][:_KEPT].copy(),
            np.sort(np.append(self.smallest_met, other.smallest_met))[:_KEPT].copy(),
        )

    def edges(self) -> dict[str, Edge]:
        """The tests ``max_recoil``, ``max_met`` and ``min_met``, or none below 80 events.

        Each uses the 240 most extreme events, or a fifth of all. The p-values are exact for an
        exponential tail of the recoil and a Gaussian MET, and err high for heavier tails.
        """
        used = min(_KEPT - 1, self.events // 5)
        if used < _FEWEST:
            return {}
        recoils, large, small = (
            each[: used + 1] for each in (self.largest_recoils, self.largest_met, self.smallest_met)
        )
        # Near zero, the events lie evenly in the plane of MET.
        hole = (small[0] / small[-1]) ** 2 if small[-1] > 0 else 0.0
        return {
            "max_recoil": Edge(float(recoils[0]), _crowding(recoils)),
            "max_met": Edge(float(large[0]), _crowding(large**2)),
            "min_met": Edge(float(small[0]), float((1 - hole) ** used)),
        }

    @property
    def message(self) -> str | None:
        """What is wrong, or None. A test fails below p = 0.0001."""
        found = [
            f"{LABELS[name]} at {edge.end:.1f} GeV"
            for name, edge in self.edges().items()
            if edge.p_value < _ALARM
        ]
        if not found:
            return None
        return (
            f"The Z events end abruptly, as after a cut ({'; '.join(found)}). A library needs the "
            "whole distribution of the recoil: without it the mass and the width are wrong by up "
            "to hundreds of MeV or more. Make the Z files again with no cut on the recoil or MET."
        )


def _crowding(falling: Floats) -> float:
    """The chance that the top eighth of an exponential tail lies as close together."""
    # In such a tail, i · (x[i-1] - x[i]) are independent exponentials of one mean.
    gaps = np.arange(1, len(falling)) * -np.diff(falling)
    top = len(gaps) // 8
    if gaps.sum() <= 0:
        return 0.0
    return float(special.betainc(top, len(gaps) - top, gaps[:top].sum() / gaps.sum()))
