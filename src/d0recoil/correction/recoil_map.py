"""The map from a simulated recoil to a corrected one, as tables that are interpolated linearly.

1. The simulation's offset and mean response come off. The residual, in units of the simulation's
   widths, is z∥ along the true boson and z⊥ across it.
2. z∥ is multiplied by a factor that depends on z∥, and z⊥ by one that depends on z∥ and abs(z⊥).
   That is done once for each condition, with factors that depend on it, and then once for pT.
3. The data's widths, response and offset go on.

The new u∥ does not depend on u⊥, so the map is one to one if each component rises with its own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from d0recoil._typing import Floats, Integers
from d0recoil.correction._loops import ACROSS, ALONG, CORE, MEAN, transport
from d0recoil.recoil.conditions import Conditions
from d0recoil.recoil.trends import PT_SCALE, QUANTITIES, STEPS, Tables, evaluate, polar

# The shapes' nodes in pT or a condition, in z∥, and in z∥ and abs(z⊥) together.
ROW_NODES, ALONG_NODES, ACROSS_NODES = 7, 65, (25, 21)
_LEAST_SLOPE = 0.1  # of a component against itself, relative to the factor there


def compress_pt(pt: Any) -> Any:
    return pt / (pt + PT_SCALE)


class Residuals(NamedTuple):
    """Recoils in the frame of their bosons."""

    pt: Floats
    unit: Floats  # (cos φ, sin φ)
    size: Floats  # (along, across) in GeV, less the offset and the mean response
    widths: Floats

    @classmethod
    def of(
        cls, tables: Tables, boson: Any, recoil: Floats, values: Floats, category: Integers
    ) -> Residuals:
        (pt, cos, sin), found = polar(boson), np.empty((QUANTITIES, len(category)))
        evaluate(tables, pt, np.ascontiguousarray(values), category, found)
        dx, dy = recoil - found[:2]
        size = np.array([dx * cos + dy * sin - found[MEAN], dy * cos - dx * sin])
        return cls(pt, np.array([cos, sin]), size, found[ALONG:])

    @property
    def t(self) -> Floats:
        """The residuals in widths, squeezed into -1 to 1."""
        return np.asarray(self.size / np.sqrt(self.size**2 + (CORE * self.widths) ** 2))


@dataclass(frozen=True, eq=False)
class RecoilMap:
    old: Tables  # the simulation's trends
    new: Tables
    along: Floats  # float32 (step, category, the step's condition or pT, z∥)
    across: Floats  # the same, and abs(z⊥)

    @classmethod
    def identity(cls, trends: Tables, conditions: Conditions) -> RecoilMap:
        rows = len(conditions.conditions) + 1, conditions.size, ROW_NODES
        along, across = (np.ones((*rows, *x), np.float32) for x in ([ALONG_NODES], ACROSS_NODES))
        return cls(trends, trends, along, across)

    def __call__(self, boson: Any, recoil: Any, values: Floats, category: Integers) -> Floats:
        """The new ux and uy. ``values`` and ``category`` are as `Conditions` gives them."""
        out = np.empty((2, len(category)))
        px, py, ux, uy = (read_only(each) for each in (*boson, *recoil))
        tables = self.old, self.new, self.along, self.across
        transport((px, py, ux, uy), np.ascontiguousarray(values), category, tables, *out)
        return out

    def places(self, values: Floats) -> Floats:
        """Each condition's place on its grid, from 0 to 1. Without any, a row of 0."""
        low, high, a, b = self.old.warps.T[..., None]
        given = values[: len(low)] if len(values) else np.zeros((1, values.shape[1]))
        distance = np.clip(given, low, high) - low
        return np.asarray(distance / (a * distance + b) / STEPS)

    def scaled(self, response: float, resolution: float) -> RecoilMap:
        """With these factors on the corrected mean recoil and on the scatter about it."""
        nodes = self.new.nodes.copy()
        nodes[..., MEAN] *= response
        nodes[0, ..., [ALONG, ACROSS]] *= resolution
        return replace(self, new=self.new._replace(nodes=nodes))


def read_only(values: Floats) -> Floats:
    """One type of array for the compiled loop, whether or not the user's is read-only."""
    view = np.ascontiguousarray(values, dtype=np.float64).view()
    view.flags.writeable = False
    return view


def rising(log_factor: Floats) -> Floats:
    """Factors on nodes from z = 0 outwards, raised where z times the factor would hardly rise.

    The slope of z·f is f + t(1 - t²) df/dt. The bound is linear in f, so it survives interpolation.
    """
    t = np.linspace(0, 1, log_factor.shape[-1])
    lever = np.maximum((t - t**3)[1:], (t - t**3)[:-1])
    fall = np.append(0, np.cumsum(np.log1p((1 - _LEAST_SLOPE) * t[1] / lever)))
    return np.asarray(np.exp(np.maximum.accumulate(log_factor + fall, axis=-1) - fall), np.float32)
