"""Random numbers that depend only on an event's key, so that chunks and threads change nothing.

A key is 64 well-mixed bits. ``bits(key, n)`` is the n-th number of the SplitMix64 sequence that
starts at the key.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from d0recoil._jit import inline, kernel
from d0recoil._series import series_log
from d0recoil._typing import Floats, Keys, Seed

_STEP = np.uint64(0x9E3779B97F4A7C15)


@inline
def bits(key: Any, n: Any) -> Any:
    z = np.uint64(key) + (np.uint64(n) + np.uint64(1)) * _STEP
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def uniform(key: Any, n: Any) -> Any:
    """Uniform in the open interval (0, 1)."""
    return (np.int64(bits(key, n) >> np.uint64(12)) + 0.5) * 2.0**-52


@inline
def normal(key: Any, n: Any) -> Any:
    """Standard normal by Box and Muller, with series for ln and sin so that loops vectorise."""
    random = bits(key, n)
    size = (np.int64(random >> np.uint64(24)) + 0.5) * 2.0**-40
    x = ((np.int64(random & np.uint64(0xFFFFFF)) + 0.5) * 2.0**-24 - 0.5) * math.pi
    x2 = x * x
    sine = x * (
        1 - x2 * (1 / 6 - x2 * (1 / 120 - x2 * (1 / 5040 - x2 * (1 / 362880 - x2 / 39916800))))
    )
    return math.sqrt(-2 * series_log(size)) * sine


@kernel
def _mix(seed: np.uint64, numbers: Keys) -> Keys:
    keys = np.empty(len(numbers), np.uint64)
    for i in range(len(numbers)):
        keys[i] = bits(seed, numbers[i])
    return keys


def draw_seed(rng: Seed) -> np.uint64:
    return np.random.default_rng(rng).integers(0, 2**64, dtype=np.uint64)


def keys_from_numbers(numbers: Keys, rng: Seed) -> Keys:
    """One key for each event number. The same number and seed always give the same key."""
    return _mix(draw_seed(rng), numbers)


def fresh_keys(size: int, rng: Seed) -> Keys:
    return keys_from_numbers(np.arange(size, dtype=np.uint64), rng)


@kernel
def uniforms(keys: Keys, n: int) -> Floats:
    values = np.empty(len(keys))
    for i in range(len(keys)):
        values[i] = uniform(keys[i], n)
    return values


@kernel
def normals(keys: Keys, n: int | np.int64) -> Floats:
    values = np.empty(len(keys))
    for i in range(len(keys)):
        values[i] = normal(keys[i], n)
    return values
