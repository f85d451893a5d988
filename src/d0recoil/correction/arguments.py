"""Whether the vectors that a correction is given are what it takes them for.

Any vectors can be mapped, so a slip gives plausible numbers. Cuts can also make sound recoils
unlike the Z simulation's, so a warning needs a slip whose undoing makes them alike.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from d0recoil._typing import Floats, Integers
from d0recoil.correction.recoil_map import Residuals
from d0recoil.errors import warn
from d0recoil.recoil.trends import Tables

_LOOKED_AT, _FEWEST = 1000, 50  # events
_TYPICAL_PT = 15.0  # GeV
_ABSURD = 1000.0  # GeV, for the typical excess of the recoil over the boson's pT
# Distances between two `shape`: the noise of one event, and what a W's usual cuts stay within.
_NOISE, _ALIKE = 0.6, 0.1


def shape(z: Floats, pt: Floats, weight: Floats | None = None) -> Floats:
    """Of residuals in widths: the centre along the boson, its trend with pT, and both spreads."""
    t = z / np.sqrt(1 + z * z)  # so that tails count little
    trend = 2 * t[0] * np.tanh(pt / _TYPICAL_PT - 1)
    return np.average([t[0], trend, *(2 * np.abs(t))], axis=1, weights=weight)


def _is_cut(vectors: Floats) -> bool:
    """Whether their sizes span less than the pT of bosons does, as a recoil's do after a cut."""
    low, middle, high = np.quantile(np.hypot(*vectors), [0.05, 0.5, 0.95])
    return bool(high < 1.8 * middle or low > 0.45 * middle)


def _slips(boson: Floats, recoil: Floats, seen: Floats | None) -> Iterator[tuple[str, Any, Any]]:
    """Each with the boson and the recoil that were meant."""
    if seen is None:
        yield "the recoil has the wrong sign", boson, -recoil
        yield "the arguments are swapped", recoil, boson
        return
    met = -recoil - seen
    yield "MET has the wrong sign", boson, met - seen
    yield "the arguments are swapped", met, -boson - seen
    yield "the arguments are swapped", seen, -met - boson
    yield "the recoil is given in place of MET", boson, met


def check_arguments(
    trends: Tables,
    expected: Floats,
    vectors: tuple[Any, Any, Floats | None],
    values: Floats,
    category: Integers,
) -> None:
    """Warn of a slip. ``expected`` is the `shape` of the Z simulation.

    ``vectors`` are the boson, the recoil, and the visible part if the recoil came from MET.
    """
    some = np.arange(0, len(category), len(category) // _LOOKED_AT + 1)
    picked = np.array([[x[some] for x in each] for each in vectors if each is not None])
    usable = np.isfinite(picked).all(axis=(0, 1)) & np.isfinite(values[:, some]).all(axis=0)
    some, (boson, recoil, *seen) = some[usable], picked[..., usable]
    pt, u = np.hypot(*boson), np.hypot(*recoil)
    # A boson in MeV is out of range, but a recoil in MeV would pass for a far tail.
    if np.count_nonzero(far := u > _ABSURD + 2 * pt) > 0.6 * len(some):
        warn(
            f"Most recoils are far larger than their boson's pT, at about {np.median(u[far]):,.0f} "
            "GeV, so their correction is wrong. MET and all other momenta must be in GeV."
        )
    if len(some) < _FEWEST:
        return
    noise = _NOISE / np.sqrt(len(some))

    def distance(boson: Floats, recoil: Floats) -> float:
        found = Residuals.of(trends, boson, recoil, values[:, some], category[some])
        return float(np.linalg.norm(shape(found.size / found.widths, found.pt) - expected))

    if (given := distance(boson, recoil)) < _ALIKE + 5 * noise:
        return
    slips = _slips(boson, recoil, seen[0] if seen else None)
    undone = [(distance(b, u), name) for name, b, u in slips if b is boson or not _is_cut(b)]
    best, slip = min(undone, default=(np.inf, ""))
    if best < min(_ALIKE + 2 * noise, given / 3):
        warn(
            f"These recoils are unlike the simulated Z events', and it seems that {slip}. Then "
            "their correction is wrong. The calls are apply(boson, recoil) and "
            "met(met, boson, visible), with MET = -(visible + recoil)."
        )
