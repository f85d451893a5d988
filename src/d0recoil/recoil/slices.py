"""A library's response, resolution and offset in slices of each condition, beside the data's."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from d0recoil._random import fresh_keys
from d0recoil._typing import Floats, Seed
from d0recoil.errors import InputError
from d0recoil.recoil.conditional import ConditionalSampler
from d0recoil.recoil.library import RecoilLibrary
from d0recoil.recoil.posterior import Smearing
from d0recoil.recoil.trends import Pair, polar

_MOST_SLICES, _EVENTS_PER_SLICE, _FEWEST, _DRAWS = 12, 60, 10, 1_000_000


class Slices(NamedTuple):
    """Arrays (slice, quantity): response, RMS along and across, offset in x and y, in GeV."""

    position: Floats  # the condition's mean, or the category's lower edge
    data: Floats
    error: Floats  # of the data
    library: Floats


def compare_slices(library: RecoilLibrary, rng: Seed = 0) -> dict[str, Slices]:
    """The Z events, and draws for bosons and conditions like theirs, smeared as they are."""
    kept, sampler, rng = library.measured.kept, library.sampler, np.random.default_rng(rng)
    if kept is None or not isinstance(sampler, ConditionalSampler):
        raise InputError("This library has no conditions. Give it some, or use plot_library.")
    size = min(_DRAWS, 100 * len(kept))
    (pt, values), phi = sampler.like_the_data(size, rng), rng.uniform(0, 2 * np.pi, size)
    boson = pt * np.cos(phi), pt * np.sin(phi)
    drawn = sampler.draw_given(*boson, fresh_keys(size, rng), values)
    recoil = drawn["px"], drawn["py"]
    if library.response is not None:
        boson = Smearing(library.response).smeared(boson, recoil, int(rng.integers(2**32)))
    data = np.vstack([*kept.boson, *kept.recoil, kept.weight])
    draws, found = np.vstack([*boson, *recoil, np.ones(size)]), {}
    count = int(np.clip(library.measured.effective_events / _EVENTS_PER_SLICE, 1, _MOST_SLICES))
    for name, seen, given in zip(kept.conditions.names, kept.values, values, strict=True):
        edges = kept.conditions.categories.get(name) or np.unique(
            np.quantile(seen, np.arange(count) / count, method="nearest")
        )
        in_data, in_draws = (np.searchsorted(edges[1:], x, side="right") for x in (seen, given))
        rows = []
        for i in range(len(edges)):
            own, other = data[:, in_data == i], draws[:, in_draws == i]
            if min(own.shape[1], other.shape[1]) >= _FEWEST and own[4].sum() > 0:
                position = np.average(seen[in_data == i], weights=own[4])
                rows.append((position, *_measure(own), _measure(other)[0]))
        empty = np.empty(0), *[np.empty((0, 5))] * 3
        found[name] = Slices(*(map(np.array, zip(*rows, strict=True)) if rows else empty))
    return found


def _measure(events: Floats) -> Pair:
    px, py, ux, uy, weight = events
    weight, (pt, cos, sin) = weight / weight.sum(), polar((px, py))
    response, x, y = 0.0, 0.0, 0.0
    for _ in range(3):  # each is measured best once the other is known
        response = -(weight @ ((ux - x) * cos + (uy - y) * sin)) / (weight @ pt)
        x, y = weight @ (ux + response * px), weight @ (uy + response * py)
    dx, dy = ux + response * px - x, uy + response * py - y
    along, across = dx * cos + dy * sin, dy * cos - dx * sin
    rms = [np.sqrt(max(weight @ each**2, 1e-12)) for each in (along, across)]
    pulls = [(z**2 - size**2) / (2 * size) for z, size in zip((along, across), rms, strict=True)]
    errors = np.sqrt(np.square([along / (weight @ pt), *pulls, dx, dy]) @ weight**2)
    return np.array([response, *rms, x, y]), errors
