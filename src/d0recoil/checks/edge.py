"""Finding the edge that a cut left, if it was made before the events reached us.

`Tails` looks at the most extreme events, for tails whose scale is unknown. `find_edge` looks at a
histogram, for quantities of which it is known how steeply they can fall.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import awkward as ak
import numpy as np
from scipy import special

from d0recoil._typing import Booleans, Floats
from d0recoil.checks.finding import ALARM, Finding
from d0recoil.checks.spectrum import Spectrum
from d0recoil.events import recoil
from d0recoil.kinematics import components, magnitude

_KEPT = 241
_FEWEST = 16
_WINDOWS = (1, 3, 9, 27, 81, 243)  # bins on the inner side of an edge
_SAFETY = 0.5  # for rounded values, uneven efficiencies and spectra that we have not seen
LABELS = {
    "max_recoil": "upper cut on the recoil",
    "max_met": "upper cut on MET",
    "min_met": "lower cut on MET",
}


class Edge(NamedTuple):
    """The test of one end of a distribution, from `Tails.edges`.

    Attributes
    ----------
    end
        Where the distribution ends, in GeV.
    p_value
        The chance that one with no cut ends as abruptly.
    """

    end: float
    p_value: float


def _empty() -> Floats:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class Tails:
    """The extreme recoils and MET of Z events, which show a cut on either. They merge by ``+``.

    Attributes
    ----------
    events
        The number of events.
    largest_recoils, largest_met, smallest_met
        The most extreme values in GeV, with the extreme one first.
    """

    events: int = 0
    largest_recoils: Floats = field(default_factory=_empty)
    largest_met: Floats = field(default_factory=_empty)
    smallest_met: Floats = field(default_factory=_empty)

    @classmethod
    def of(cls, events: ak.Array) -> Tails:
        """Collect the extreme values of a chunk of events.

        Parameters
        ----------
        events
            Selected Z records.

        Returns
        -------
        Tails
            Their tails, to add to those of other chunks.
        """
        met = magnitude(*components(events["met"]))
        return cls() + cls(len(events), magnitude(*components(recoil(events))), met, met)

    def __add__(self, other: Tails) -> Tails:
        return Tails(
            self.events + other.events,
            -_smallest(-np.append(self.largest_recoils, other.largest_recoils)),
            -_smallest(-np.append(self.largest_met, other.largest_met)),
            _smallest(np.append(self.smallest_met, other.smallest_met)),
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
            if edge.p_value < ALARM
        ]
        if not found:
            return None
        return (
            f"The Z events end abruptly, as after a cut ({'; '.join(found)}). A library needs the "
            "whole distribution of the recoil: without it the mass and the width are wrong by up "
            "to hundreds of MeV or more. Make the Z files again with no cut on the recoil or MET."
        )


def tail_findings(tails: Tails) -> list[Finding]:
    """The tests of `Tails`, in the form of the other checks."""
    found = []
    for name, (end, p_value) in tails.edges().items():
        check, _, quantity = LABELS[name].replace("the ", "").partition(" on ")
        passed = p_value >= ALARM
        message = f"There is no sign of any {LABELS[name]}." if passed else str(tails.message)
        found.append(Finding(check, quantity, end, p_value, passed, message))
    return found


def _smallest(values: Floats) -> Floats:
    return np.sort(np.partition(values, _KEPT)[:_KEPT] if len(values) > _KEPT else values)


def _crowding(falling: Floats) -> float:
    """The chance that the top eighth of an exponential tail lies as close together."""
    # In such a tail, i · (x[i-1] - x[i]) are independent exponentials of one mean.
    gaps = np.arange(1, len(falling)) * -np.diff(falling)
    top = len(gaps) // 8
    if gaps.sum() <= 0:
        return 0.0
    return float(special.betainc(top, len(gaps) - top, gaps[:top].sum() / gaps.sum()))


def shortage(found: Floats | float, total: Floats | float, share: Floats | float) -> Floats:
    """ln of Chernoff's bound on the chance of so few of ``total``, if ``share`` are expected."""
    expected = np.multiply(total, share)
    surprise = special.rel_entr(found, expected) + special.rel_entr(
        np.subtract(total, found), total - expected
    )
    return np.where(found < expected, -surprise, 0.0)


def find_edge(
    spectrum: Spectrum, steepest: Floats, tried: Booleans, *, upper: bool
) -> tuple[Edge, bool]:
    """The place beyond which events are most lacking, and whether there are none at all.

    ``steepest`` is a density that falls towards this end at least as fast as a sound sample's
    does anywhere. At the inner border of each ``tried`` bin, the events beyond are compared with
    those in windows before it. The p-value allows for the number of these comparisons.
    """
    order = slice(None, None, -1 if upper else 1)
    sums, squares, shape = (
        np.append(0.0, each[order].cumsum()) for each in (spectrum.sums, spectrum.squares, steepest)
    )
    end, border = spectrum.high if upper else spectrum.low, np.flatnonzero(tried[order]) + 1
    if not len(border):
        return Edge(end, 1.0), False
    inner = np.minimum(border + np.array(_WINDOWS)[:, None], spectrum.grid.bins - 1)  # no overflow
    outside, inside = _SAFETY * shape[border], shape[inner] - shape[border]
    known = (inside > 0) & (sums[inner] > 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        unit = squares[inner] / sums[inner]  # turns weights into effective events
        beyond, share = np.maximum(sums[border], 0) / unit, outside / (outside + inside)
        chance = np.where(known, shortage(beyond, sums[inner] / unit, share), 0.0).min(axis=0)
    p_values = np.minimum(np.exp(chance) * inner.size, 1.0)
    # A soft edge has a last event too, but lacks events far more plainly further in.
    sharp = bool(np.any((p_values < ALARM) & (squares[border] == 0) & (chance < chance.min() / 2)))
    if p_values.min() < ALARM and not sharp:
        end = float(spectrum.grid.edges[order][border[chance.argmin()]])
    return Edge(end, float(p_values.min())), sharp
