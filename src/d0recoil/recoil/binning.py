"""The axes of a library, and the wider ones on which its prior is fitted."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from hist.axis import Regular, Variable
from pydantic import Field, model_validator

from d0recoil._settings import Settings
from d0recoil._typing import Floats, Integers

MAX_CELLS = 30_000_000
# (up to, bin width) in GeV
_WIDE_PT = ((70, 2), (120, 5), (200, 10), (300, 25), (500, 50))
_WIDE_RECOIL = ((40, 0.5), (70, 1), (120, 2.5), (200, 10), (500, 25), (1000, 100))
_SUM_ET = ((300, 5), (1000, 25), (3000, 100), (10000, 1000))
_SUM_ET_RECOIL_BINS, _ANGLE_MAP_SUM_ET_BINS = 8, 3
# In units of π/32. They narrow towards π, where the recoils of hard bosons lie.
_ANGLE_MAP_EDGES = (0, 8, 12, 16, 20, 22, 24, 26, 28, 29, 30, 31, 32)


class Axes(NamedTuple):
    pt: Variable
    psi: Regular
    u: Variable

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.pt.size, self.psi.size, self.u.size


class LibraryBinning(Settings):
    """The bins of a library. The defaults bias a mass fit by less than 1 MeV.

    Parameters
    ----------
    pt_width
        In GeV, below a boson pT of 50 GeV. Wider bins go on to 500 GeV.
    angles
        The number of bins in ψ, an even one.
    recoil_width
        In GeV, below a recoil of 20 GeV. Wider bins go on to 1000 GeV.
    """

    pt_width: Annotated[float, Field(ge=0.1, le=10)] = 0.25
    angles: Annotated[int, Field(ge=8, le=512, multiple_of=2)] = 128
    recoil_width: Annotated[float, Field(ge=0.05, le=10)] = 0.25

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        for name, reach in (("pt_width", 50), ("recoil_width", 20)):
            bins = reach / getattr(self, name)
            if abs(bins - round(bins)) > 1e-6:
                raise ValueError(f"{name} must divide {reach} GeV into whole bins")
        pt, psi, u = self.axes().shape
        if (cells := pt * psi * max(u, pt)) > MAX_CELLS:
            raise ValueError(f"these bins make {cells:,} cells, and the limit is {MAX_CELLS:,}")
        return self

    def axes(self) -> Axes:
        return _axes(
            _edges(((50, self.pt_width), *_WIDE_PT)),
            self.angles,
            _edges(((20, self.recoil_width), *_WIDE_RECOIL)),
        )

    def coarse_axes(self) -> Axes:
        """About 0.75 GeV × 64 angles × 1 GeV. Each pT bin is centred on one of the fine ones."""
        pt, psi, u = self.axes()
        angles = psi.size
        while angles > 64 and angles % 4 == 0:
            angles //= 2
        pt_edges, u_edges = _coarse_edges(tuple(pt.edges), tuple(u.edges))
        return _axes(pt_edges, angles, u_edges)

    def sum_et_axes(self) -> tuple[Variable, Variable, Variable]:
        """The axes of the ΣE_T histogram: pT, the recoil in wider bins, and SET."""
        pt, _, u = self.axes()
        return pt, _thinned(u, _SUM_ET_RECOIL_BINS), variable(_edges(_SUM_ET), "sum_et")

    def angle_map_axes(self) -> tuple[Variable, Variable, Variable, Variable]:
        """The wide axes of the ΣE_T histogram by angle: pT, ψ folded onto 0 to π, u and SET."""
        (pt, psi, _), (_, u, sum_et) = self.coarse_axes(), self.sum_et_axes()
        steps = np.unique(np.round(np.multiply(_ANGLE_MAP_EDGES, psi.size / 64)).astype(int))
        return pt, variable(psi.edges[steps], "psi"), u, _thinned(sum_et, _ANGLE_MAP_SUM_ET_BINS)

    def measured_angle_axes(self) -> tuple[Variable, Regular, Variable, Variable]:
        """The axes of the events behind that map, with even steps in ψ, as the response needs."""
        pt, _, u, sum_et = self.angle_map_axes()
        return pt, self.coarse_axes().psi, u, sum_et


_LABELS = {
    "pt": "Boson $p_T$ [GeV]",
    "measured_pt": "Measured boson $p_T$ [GeV]",
    "psi": r"$\psi$",
    "u": "$|u|$ [GeV]",
    "sum_et": "SET [GeV]",
}


def variable(edges: Any, name: str) -> Variable:
    return Variable(edges, name=name, label=_LABELS[name], flow=False)


def _thinned(axis: Variable, step: int) -> Variable:
    return variable(np.union1d(axis.edges[::step], axis.edges[-1]), axis.name)


def _axes(pt: Floats, angles: int, u: Floats) -> Axes:
    psi = Regular(angles, 0, 2 * np.pi, circular=True, name="psi", label=_LABELS["psi"])
    return Axes(variable(pt, "pt"), psi, variable(u, "u"))


@lru_cache(maxsize=64)
def _edges(steps: tuple[tuple[float, float], ...]) -> Floats:
    edges, width = [0.0], 0.0
    for stop, wanted in steps:
        width = max(width, wanted)
        edges.extend(
            np.linspace(edges[-1], stop, max(round((stop - edges[-1]) / width), 1) + 1)[1:]
        )
    return np.round(edges, 9)


@lru_cache(maxsize=64)
def _coarse_edges(fine_pt: tuple[float, ...], fine_u: tuple[float, ...]) -> tuple[Floats, Floats]:
    pt, u = np.array(fine_pt), np.array(fine_u)
    return _merge(pt, np.clip(pt / 10, 0.75, 1.75), step=2), _merge(
        u, np.maximum(u / 10, 1), step=1
    )


def _merge(edges: Floats, largest: Floats, step: int) -> Floats:
    """Join equally wide bins, 1 + n · step at a time, up to the largest width at each edge."""
    widths, kept = np.diff(edges), [0]
    while (start := kept[-1]) < len(widths):
        stop = start + 1
        while (
            stop + step <= len(widths)
            and abs(widths[stop + step - 1] - widths[start]) < 1e-6  # widths only grow
            and edges[stop + step] - edges[start] <= largest[start] + 1e-9
        ):
            stop += step
        kept.append(stop)
    return edges[kept]


def parents(fine: Any, coarse: Any) -> Integers:
    """For each bin of the fine axis, the bin of the coarse one that holds it."""
    return np.asarray(coarse.index(fine.centers))


def widen(values: Floats, fine: Sequence[Any], coarse: Sequence[Any]) -> Floats:
    """Sum the leading dimensions of an array from their fine axes onto wider ones."""
    for dimension, (old, new) in enumerate(zip(fine, coarse, strict=True)):
        if old.size != new.size:
            starts = np.searchsorted(parents(old, new), np.arange(new.size))
            values = np.add.reduceat(values, starts, axis=dimension)
    return values
