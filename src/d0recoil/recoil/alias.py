"""Walker's alias method: a draw from any row of a table of weights in one memory access."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from d0recoil._jit import inline, kernel
from d0recoil._typing import Floats, Integers, Keys

# An entry holds a 24-bit threshold and two 20-bit labels.
_LABEL_BITS = np.uint64(20)
_LABEL_MASK = np.uint64(2**20 - 1)
_THRESHOLD_SHIFT = np.uint64(40)
_CERTAIN = 2**24 - 1


class AliasTable(NamedTuple):
    starts: Integers
    entries: Keys


def alias_table(weights: Floats, labels: Integers) -> AliasTable:
    """A table for ``weights[row, column]`` that draws ``labels[column]``, which are below 2²⁰."""
    starts = np.concatenate([[0], np.cumsum(np.count_nonzero(weights > 0, axis=1))])
    return AliasTable(
        starts, _build(np.ascontiguousarray(weights), labels.astype(np.uint64), starts)
    )


@kernel
def _build(weights: Floats, labels: Keys, starts: Integers) -> Keys:
    # One spare entry, so that a draw from an empty last row cannot read past the end.
    entries = np.zeros(starts[-1] + 1, np.uint64)
    width = weights.shape[1]
    share, label = np.empty(width), np.empty(width, np.uint64)
    small, large = np.empty(width, np.int64), np.empty(width, np.int64)
    for row in range(len(weights)):
        size, total = 0, 0.0
        for column in range(width):
            if weights[row, column] > 0:
                share[size], label[size] = weights[row, column], labels[column]
                total += share[size]
                size += 1
        n_small = n_large = 0
        for i in range(size):
            share[i] = share[i] / total * size
            entries[starts[row] + i] = _entry(_CERTAIN, label[i], label[i])
            if share[i] < 1:
                small[n_small] = i
                n_small += 1
            else:
                large[n_large] = i
                n_large += 1
        while n_small and n_large:
            n_small -= 1
            poor, rich = small[n_small], large[n_large - 1]
            threshold = int(share[poor] * _CERTAIN + 0.5)
            entries[starts[row] + poor] = _entry(threshold, label[poor], label[rich])
            share[rich] -= 1 - share[poor]
            if share[rich] < 1:
                n_large -= 1
                small[n_small] = rich
                n_small += 1
    return entries


@inline
def _entry(threshold: int, own: Any, other: Any) -> Any:
    return np.uint64(threshold) << _THRESHOLD_SHIFT | own << _LABEL_BITS | other


@inline
def slot(starts: Integers, row: Any, random: Any) -> Any:
    """The entry that the low 32 of 64 random bits choose."""
    size = np.uint64(starts[row + 1] - starts[row])
    return np.uint64(starts[row]) + ((random & np.uint64(0xFFFFFFFF)) * size >> np.uint64(32))


@inline
def choose(entry: Any, random: Any) -> Any:
    """The label that the high 24 of the same bits choose from that entry."""
    own = random >> _THRESHOLD_SHIFT < entry >> _THRESHOLD_SHIFT
    return entry >> _LABEL_BITS * np.uint64(own) & _LABEL_MASK
