"""The parameters of a correction, and the statistics of the events that measure them.

Each parameter multiplies a product of Chebyshev polynomials, and all of them 0 is the identity.
pT and the residuals enter through a cosine or the like, so every term levels off towards high pT
and in the far tails, where no event could restrain it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from d0recoil._typing import Floats, Integers
from d0recoil.correction._loops import ACROSS, ALONG, CORE, MEAN, OFFSET_X, OFFSET_Y
from d0recoil.correction.recoil_map import (
    ACROSS_NODES,
    ALONG_NODES,
    ROW_NODES,
    RecoilMap,
    Residuals,
    compress_pt,
    rising,
)
from d0recoil.kinematics import magnitude
from d0recoil.recoil.conditions import Conditions
from d0recoil.recoil.trends import STEPS

# Terms of one group share a factor on their priors, which the events choose.
GROUPS = ("weight", "offset", "response", "width", "trend", "radial", "tails", "shape")
_DEGREE, _SHAPE_DEGREE = 9, 12  # in pT, and in the residuals together
_CONDITION_DEGREE = 6  # in the residuals, of the shape's slope in a condition
_TYPICAL = 0.5  # the even terms of a shape vanish here, at 1.5 widths
_MOST_LOG = 2.5  # of any factor, which only a failing fit comes near


class Term(NamedTuple):
    kind: str
    prior: float  # the expected size
    pt: int = 0  # the degrees
    condition: int = 0
    which: int = 0  # of the conditions
    along: int = 0
    across: int = 0

    @property
    def group(self) -> str:
        if self.kind in ("along", "across"):
            return "shape" if self.pt or self.condition or self.along % 2 else "tails"
        if self.kind in ("response", "width", "aspect"):
            return "trend" if self.pt or self.condition or self.kind == "aspect" else self.kind
        return self.kind.removesuffix("_x").removesuffix("_y")


def _all_terms(conditions: int) -> list[Term]:
    """The "weight" terms give the simulation the data's spectra, and are no part of the map."""
    trends = {  # the prior of the constant, and the degrees in pT and in a condition
        "weight": (1.0, _DEGREE, 5), "response": (0.04, 6, 2), "width": (0.08, 6, 3),
        "aspect": (0.02, 4, 1), "offset_x": (0.1, 0, 3), "offset_y": (0.1, 0, 3),
    }  # fmt: skip
    terms = []
    for kind, (prior, in_pt, in_condition) in trends.items():
        terms += [Term(kind, prior * 0.5**n, n) for n in range(in_pt + 1)]
        # An offset is often in proportion to its condition, and a pile-up profile may be far off.
        first, fall = (prior, 0.3) if not in_pt else (prior * (2 if kind == "weight" else 0.5), 0.5)
        for which in range(conditions):
            terms += [Term(kind, first * fall**n, 0, n + 1, which) for n in range(in_condition)]
            terms += [Term(kind, 0.2 * prior, 1, 1, which)] * (in_pt > 0)
    shapes = [(0.02 * 0.5**pt, _SHAPE_DEGREE - 4 * pt, (pt, 0, 0)) for pt in range(3)]
    shapes += [(0.01, _CONDITION_DEGREE, (0, 1, which)) for which in range(conditions)]
    for prior, degree, where in shapes:
        terms += [Term("along", prior * 0.85**n, *where, along=n) for n in range(1, degree + 1)]
        terms += [
            Term("across", prior * 0.85 ** (n + m), *where, along=n, across=m)
            for n in range(degree + 1)
            for m in range(0, degree + 1 - n, 2)
            if n + m
        ]
    return terms


def _powers(values: Floats, degree: int) -> Floats:
    """Chebyshev polynomials, the degree first."""
    powers, doubled = np.empty((degree + 1, *values.shape)), 2 * values
    powers[0], powers[1] = 1.0, values
    for n in range(2, degree + 1):
        np.multiply(doubled, powers[n - 1], out=powers[n])
        powers[n] -= powers[n - 2]
    return powers


def _in_pt(x: Floats) -> Floats:
    return _powers(-np.cos(np.pi * x), _DEGREE)


def in_residual(t: Floats) -> Floats:
    powers = _powers(t * (1.5 - 0.5 * t * t), _SHAPE_DEGREE)
    powers[2::2] -= np.cos(np.arange(2, len(powers), 2) * np.arccos(_TYPICAL))[:, None]
    return powers


class Products(NamedTuple):
    """Functions of events, each a row of ``left`` times a row of ``right``."""

    left: Floats
    right: Floats
    pairs: tuple[Integers, Integers]

    def total(self, weight: Floats) -> Floats:
        return np.asarray(((self.left * weight) @ self.right.T)[self.pairs])

    def dense(self, rows: Any = slice(None)) -> Floats:
        left, right = self.pairs[0][rows], self.pairs[1][rows]
        values = np.empty((len(left), self.left.shape[1]))
        for out, i, j in zip(values, left, right, strict=True):
            np.multiply(self.left[i], self.right[j], out=out)
        return values


@dataclass(frozen=True, eq=False)
class Model:
    """The maps that parameters make of an ``identity``, which holds the simulation's trends."""

    conditions: Conditions
    identity: RecoilMap
    width: float  # a typical one in GeV, the unit of the offsets

    @cached_property
    def terms(self) -> list[Term]:
        return _all_terms(len(self.conditions.conditions))

    @cached_property
    def expected(self) -> Floats:
        return np.array([term.prior for term in self.terms])

    @cached_property
    def is_weight(self) -> Any:
        return np.array([term.kind == "weight" for term in self.terms])

    @cached_property
    def _factors(self) -> tuple[list[Any], list[Any], tuple[Integers, Integers]]:
        """The distinct factors in the event and in its recoil, and each term's pair of them."""
        left = [(term.pt, term.condition, term.which) for term in self.terms]
        right = [(term.kind, term.along, term.across) for term in self.terms]
        lefts, rights = list(dict.fromkeys(left)), list(dict.fromkeys(right))
        pairs = np.array([*map(lefts.index, left)]), np.array([*map(rights.index, right)])
        return lefts, rights, pairs

    def _in_conditions(self, places: Floats) -> Floats:
        """(degree, condition, event). The first degree is linear in the condition itself."""
        bend = STEPS * self.identity.old.warps[:, 2:3]
        low, middle, high, own = (y / (1 - bend * y) for y in (0.25, 0.5, 0.85, places))
        powers = _powers(2 * places - 1, 5)
        powers[1] = (own - middle) / (high - low)
        return powers

    def _context(self, pt: Floats, places: Floats) -> Floats:
        first, second = _in_pt(compress_pt(pt)), self._in_conditions(places)
        return np.array([first[n] * second[m, which] for n, m, which in self._factors[0]])

    def _products(self, at: Residuals, places: Floats, *tables: dict[str, Any]) -> list[Products]:
        """Each term's polynomials times the entry for its kind, for each of these tables."""
        (_, rights, pairs), context = self._factors, self._context(at.pt, places)
        along, across = map(in_residual, at.t)
        products = [Products(context, np.zeros((len(rights), len(at.pt))), pairs) for _ in tables]
        for kinds, each in zip(tables, products, strict=True):
            for row, (kind, n, m) in zip(each.right, rights, strict=True):
                if kind in kinds:
                    np.multiply(along[n] * across[m], kinds[kind], out=row)
        return products

    def spectra(self, boson: Floats, values: Floats) -> Floats:
        """The polynomials (term, event) of the "weight" terms."""
        context = self._context(magnitude(*boson), self.identity.places(values))
        return np.asarray(context[self._factors[2][0][self.is_weight]])

    def reweighting(self, parameters: Floats, boson: Floats, values: Floats) -> Floats:
        """The factors on one category's simulated events."""
        exponent = parameters[self.is_weight] @ self.spectra(boson, values)
        return np.asarray(np.exp(np.clip(exponent, -20, 20)))

    def statistics(self, measured: Residuals, places: Floats) -> Products:
        """For each term a bounded function of what is measured, near the term's own score."""
        (a, b), (cos, sin) = CORE * measured.t, measured.unit
        kinds = {
            "weight": 1.0, "response": 2 * compress_pt(measured.pt) * a,
            "width": a * a + b * b, "aspect": a * a - b * b,
            "offset_x": a * cos - b * sin, "offset_y": a * sin + b * cos,
            "along": a * a, "across": b * b,
        }  # fmt: skip
        return self._products(measured, places, kinds)[0]

    def derivatives(self, old: Residuals, new: Residuals, places: Floats) -> list[Products]:
        """Of an event's log weight, and of its corrected u∥ and u⊥, by each parameter."""
        (a, b), (cos, sin) = new.size, self.width * new.unit
        along = {"response": -new.pt, "width": a, "aspect": a, "along": a}
        across = {"width": b, "aspect": -b, "across": b}
        along |= {"offset_x": cos, "offset_y": sin}
        across |= {"offset_x": -sin, "offset_y": cos}
        return self._products(old, places, {"weight": 1.0}, along, across)

    def tabulate(self, parameters: Floats) -> RecoilMap:
        """The map for parameters of the shape (category, term)."""
        start, layers = self.identity, len(self.identity.old.warps)
        (in_pt, in_value), (slow_pt, slow_value) = (
            (_in_pt(grid), self._in_conditions(np.tile(grid, (layers, 1))))
            for grid in (np.linspace(0, 1, nodes) for nodes in (STEPS + 1, ROW_NODES))
        )
        fine = in_residual(np.linspace(-1, 1, ALONG_NODES))
        coarse = in_residual(np.linspace(-1, 1, ACROSS_NODES[0]))
        sizes = in_residual(np.linspace(0, 1, ACROSS_NODES[1]))
        moves = {
            "response": {MEAN: 1.0},
            "width": {ALONG: 1.0, ACROSS: 1.0},
            "aspect": {ALONG: 1.0, ACROSS: -1.0},
            "offset_x": {OFFSET_X: self.width},
            "offset_y": {OFFSET_Y: self.width},
        }
        change, outer = np.zeros(start.old.nodes.shape), np.multiply.outer
        along, across = np.zeros(start.along.shape), np.zeros(start.across.shape)
        for term, values in zip(self.terms, parameters.T, strict=True):
            step = term.which if term.condition else -1
            slow = outer(values, slow_pt[term.pt] * slow_value[term.condition, term.which])
            if term.kind == "along":
                along[step] += outer(slow, fine[term.along])
            elif term.kind == "across":
                across[step] += outer(slow, outer(coarse[term.along], sizes[term.across]))
            for quantity, unit in moves.get(term.kind, {}).items():
                trend = outer(in_pt[term.pt], in_value[term.condition, term.which])
                change[term.which, ..., quantity] += outer(unit * values, trend)
        along, across, stretch = (
            np.clip(each, -_MOST_LOG, _MOST_LOG) for each in (along, across, change[..., ALONG:])
        )
        nodes = start.old.nodes.copy()
        nodes[..., :ALONG] += change[..., :ALONG]
        nodes[..., ALONG:] *= np.exp(stretch)
        middle = ALONG_NODES // 2
        below, above = rising(along[..., middle::-1]), rising(along[..., middle:])
        along = np.concatenate([below[..., :0:-1], above], axis=-1)
        return RecoilMap(start.old, start.old._replace(nodes=nodes), along, rising(across))
