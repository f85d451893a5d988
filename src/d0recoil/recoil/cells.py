"""Sums of weights in the occupied cells of a grid that is mostly empty."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import hist
import numpy as np

from d0recoil._typing import Floats, Integers


@dataclass(frozen=True, eq=False)
class Cells:
    """Negative weights are summed apart from positive ones, so that both can be resampled."""

    shape: tuple[int, ...]
    codes: Integers  # twice the flat index, plus 1 for negative weights
    weight: Floats
    weight_squared: Floats

    @classmethod
    def fill(cls, shape: tuple[int, ...], indices: Sequence[Integers], weight: Floats) -> Cells:
        # Sums of 24-bit numbers are exact in float64, so order and chunks change no bit of them.
        rounded = _to_24_bits(weight)
        codes = 2 * np.ravel_multi_index(tuple(indices), shape) + (weight < 0)
        used = weight != 0
        return cls._summed(shape, codes[used], rounded[used], _to_24_bits(rounded[used] ** 2))

    @classmethod
    def _summed(cls, shape: tuple[int, ...], codes: Integers, *sums: Floats) -> Cells:
        unique, position = np.unique(codes, return_inverse=True)
        totals = (np.bincount(position, each, len(unique)).astype(float) for each in sums)
        return cls(shape, unique.astype(np.int64), *totals)

    def __add__(self, other: Cells) -> Cells:
        return self._summed(
            self.shape,
            np.concatenate([self.codes, other.codes]),
            np.concatenate([self.weight, other.weight]),
            np.concatenate([self.weight_squared, other.weight_squared]),
        )

    def scaled(self, factor: float) -> Cells:
        """With every weight times a factor, which may be negative."""
        used = slice(None if factor else 0)
        sums = self.weight * factor, self.weight_squared * factor**2
        return Cells(self.shape, (self.codes ^ int(factor < 0))[used], *(x[used] for x in sums))

    @property
    def indices(self) -> tuple[Integers, ...]:
        return np.unravel_index(self.codes // 2, self.shape)

    def resampled(self, rng: np.random.Generator) -> Cells:
        """A Poisson bootstrap replica. A cell's events count as that many of equal weight."""
        typical = self.weight_squared / self.weight
        drawn = rng.poisson(self.weight / typical)
        used = drawn > 0
        return Cells(
            self.shape, self.codes[used], (drawn * typical)[used], (drawn * typical**2)[used]
        )

    def dense(self, maps: Sequence[Integers] | None = None) -> Floats:
        """All cells, with no negative content; ``maps`` sends each axis's bins to wider ones."""
        indices, shape = self.indices, self.shape
        if maps is not None:
            indices = tuple(each[index] for each, index in zip(maps, indices, strict=True))
            shape = tuple(int(each.max()) + 1 for each in maps)
        weight = cancel_negative(indices, self.weight)
        flat = np.bincount(np.ravel_multi_index(indices, shape), weight, math.prod(shape))
        return flat.astype(float, copy=False).reshape(shape)

    def to_histograms(self, name: str) -> dict[str, hist.Hist]:
        """Two one-dimensional histograms with a bin for each occupied cell, for UHI files."""
        axis = hist.axis.Integer(0, len(self.codes), flow=False, name="entry")
        sums = hist.Hist(axis, storage=hist.storage.Weight())
        sums[...] = np.column_stack([self.weight, self.weight_squared])
        codes = hist.Hist(axis, storage=hist.storage.Int64(), data=self.codes)
        return {f"{name}_codes": codes, f"{name}_sums": sums}

    @classmethod
    def from_histograms(cls, shape: tuple[int, ...], codes: hist.Hist, sums: hist.Hist) -> Cells:
        return cls(
            shape,
            np.array(codes.values(), np.int64),
            np.array(sums.values()),
            np.array(sums.variances()),
        )


def exact_sum(values: Floats) -> float:
    """A sum that is the same for any chunks, as those of `Cells` are."""
    return float(_to_24_bits(values).sum())


def _to_24_bits(values: Floats) -> Floats:
    mantissa, exponent = np.frexp(values)
    return np.asarray(np.ldexp(mantissa.astype(np.float32).astype(np.float64), exponent))


def cancel_negative(indices: Sequence[Integers], weight: Floats) -> Floats:
    """Set negative weights against the nearest positive ones, keeping their local sum.

    Cells are pooled in blocks that double in size until none is negative. Leaving the negative
    weights out instead would change the distribution.
    """
    blocks = [np.asarray(index) for index in indices]
    while (weight < 0).any():
        flat = np.ravel_multi_index(tuple(blocks), [int(each.max()) + 1 for each in blocks])
        block = np.unique(flat, return_inverse=True)[1]
        net = np.bincount(block, weight)[block]
        kept = np.where(weight * np.sign(net) > 0, weight, 0.0)
        total = np.bincount(block, kept)[block]
        weight = kept * np.divide(net, total, out=np.zeros_like(net), where=total != 0)
        if not block.any():
            return np.maximum(weight, 0.0)
        blocks = [each // 2 for each in blocks]
    return weight
