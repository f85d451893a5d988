"""Walker's alias method: a draw from any row of a table of weights in one memory access."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from d0recoil._jit import inline, kernel
from d0recoil._random import bits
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


@kernel
def draw_labels(table: AliasTable, rows: Integers, keys: Keys, stream: int | np.int64) -> Integers:
    """A label from each of these rows, which must be unsigned."""
    starts, entries = table
    random, drawn = np.empty(len(keys), np.uint64), np.empty(len(keys), np.uint64)
    for i in range(len(keys)):
        random[i] = bits(keys[i], stream)
    for i in range(len(keys)):
        start, stop = np.uint64(starts[rows[i]]), np.uint64(starts[np.uint64(rows[i] + 1)])
        drawn[i] = start + ((random[i] & np.uint64(0xFFFFFFFF)) * (stop - start) >> np.uint64(32))
    # The reads that miss the cache have their own loop, so that many are under way at once.
    for i in range(len(keys)):
        drawn[i] = entries[drawn[i]]
    labels = np.empty(len(keys), np.uint32)
    for i in range(len(keys)):
        own = random[i] >> _THRESHOLD_SHIFT < drawn[i] >> _THRESHOLD_SHIFT
        labels[i] = drawn[i] >> _LABEL_BITS * np.uint64(own) & _LABEL_MASK
    return labels
