"""Random numbers that depend only on an event's key, so that chunks and threads change nothing.

A key is 64 well-mixed bits. ``bits(key, n)`` is the n-th number of the SplitMix64 sequence that
starts at the key.
"""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import Any

import numpy as np

from d0recoil._jit import inline, kernel
from d0recoil._typing import Floats, Keys, Seed

_STEP = np.uint64(0x9E3779B97F4A7C15)
_QUANTILES = 4096
_TAIL = 32
_NORMAL = np.array(
    [
        NormalDist().inv_cdf(min(max(i, 1), _QUANTILES - 1) / _QUANTILES)
        for i in range(_QUANTILES + 1)
    ]
)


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
def _normal_tail(p: float) -> float:
    """The normal quantile for p below 0.01: Abramowitz and Stegun 26.2.23, then a Newton step."""
    t = math.sqrt(-2.0 * math.log(p))
    x = (2.515517 + t * (0.802853 + t * 0.010328)) / (
        1.0 + t * (1.432788 + t * (0.189269 + t * 0.001308))
    ) - t
    density = math.exp(-0.5 * x * x) / math.sqrt(2.0 * math.pi)
    return x - (0.5 * math.erfc(-x / math.sqrt(2.0)) - p) / density


@inline
def normal(key: Any, n: Any) -> Any:
    """Standard normal, from a table of quantiles with computed tails."""
    p = uniform(key, n)
    position = p * _QUANTILES
    i = int(position)
    if i < _TAIL:
        return _normal_tail(p)
    if i >= _QUANTILES - _TAIL:
        return -_normal_tail(1.0 - p)
    return _NORMAL[i] + (position - i) * (_NORMAL[i + 1] - _NORMAL[i])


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
def normals(keys: Keys, n: int) -> Floats:
    values = np.empty(len(keys))
    for i in range(len(keys)):
        values[i] = normal(keys[i], n)
    return values
