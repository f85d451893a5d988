"""Between the user's order of axes and the core's (circular, bins, spectators)."""

from __future__ import annotations

from typing import Any

import numpy as np

from d0recoil._typing import Floats
from d0recoil.errors import InputError
from d0recoil.unfolding._histograms import (
    Axes,
    as_histogram,
    check_size,
    is_array,
    locate,
    name_of,
    shape_of,
    size_of,
)
from d0recoil.unfolding.response import Response


class Side:
    """The axes of the data or of the result, and the positions of each of the three groups."""

    def __init__(self, axes: Axes, ring: list[int], bins: list[int]) -> None:
        self.axes = axes
        self.spectators = [i for i in range(len(axes)) if i not in ring + bins]
        self.groups = ring, bins, self.spectators
        self.order = ring + bins + self.spectators
        self.sizes = tuple(size_of(self.pick(group)) for group in self.groups)

    def pick(self, places: list[int]) -> Axes:
        return tuple(self.axes[i] for i in places)

    def to_core(self, values: Any) -> Floats:
        """A copy, so that later changes to the user's histogram cannot reach a result."""
        return np.array(values.transpose(self.order), np.float64, order="C").reshape(self.sizes)

    def from_core(self, cells: Any) -> Floats:
        values: Floats = cells.reshape(shape_of(self.pick(self.order)))
        return values.transpose(np.argsort(self.order))

    def core_index(self, bins: list[int]) -> tuple[int, ...]:
        flat = np.ravel_multi_index([bins[i] for i in self.order], shape_of(self.pick(self.order)))
        return tuple(int(i) for i in np.unravel_index(flat, self.sizes))

    def without_spectators(self) -> Side:
        kept = sorted(self.groups[0] + self.groups[1])
        ring, bins = ([kept.index(i) for i in group] for group in self.groups[:2])
        return Side(self.pick(kept), ring, bins)


def sides(axes: Axes, response: Response) -> tuple[Side, Side]:
    """The data's side and the result's, where true axes stand in place of the measured ones."""
    places = locate(response._ring + response.measured, axes, "response and the data")
    n_ring = len(response._ring)
    ring, bins = places[:n_ring], places[n_ring:]

    # Each axis of the result, under a key that sorts it into its place.
    slots = {(i, 0): axis for i, axis in enumerate(axes) if i not in bins}
    if len(response.true) == len(bins):
        true_keys = [(i, 0) for i in bins]
    else:
        true_keys = [(min(bins), k) for k in range(len(response.true))]
    slots |= dict(zip(true_keys, response.true, strict=True))
    keys = sorted(slots)
    result = tuple(slots[key] for key in keys)

    names = [name_of(axis) for axis in result if name_of(axis)]
    if len(set(names)) < len(names):
        raise InputError(f"A true axis has the name of a spectator axis: {names}. Rename one.")
    check_size(max(size_of(axes), size_of(result)), "The unfolding")
    true = Side(result, [keys.index((i, 0)) for i in ring], [keys.index(k) for k in true_keys])
    return Side(axes, ring, bins), true


def read_prior(prior: Any, true: Side) -> Floats:
    """The prior in the core's shape. It is flat along any of the result's axes that it lacks."""
    if prior is None:
        return np.broadcast_to(1.0, true.sizes)
    everything, own = list(range(len(true.axes))), true.groups[1]
    if is_array(prior) or (isinstance(prior, tuple) and all(map(np.isscalar, prior))):
        prior = np.asarray(prior, dtype=np.float64)
        places = everything if prior.ndim == len(everything) else own
        histogram = as_histogram(prior, "prior", true.pick(places))
    else:
        histogram = as_histogram(prior, "prior")
        axes = tuple(histogram.axes)
        named = {name_of(axis) for axis in axes} & {name_of(axis) for axis in true.axes} - {""}
        among = everything if named or len(axes) == len(everything) else own
        places = [among[i] for i in locate(axes, true.pick(among), "prior and the result")]
    values = histogram.values()
    if values.min() < 0 or not values.any():
        raise InputError("The prior must not be negative in any bin, nor zero in all of them.")
    lacking = tuple(i for i in everything if i not in places)
    values = np.expand_dims(values.transpose(np.argsort(places)), lacking)
    return true.to_core(np.broadcast_to(values, shape_of(true.axes)))
