"""ln and exp as series, since a loop that calls the library's does not vectorise."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from d0recoil._jit import inline

_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@inline
def series_log(x: float) -> Any:
    """ln x to 1e-9, from the exponent's bits and the series of 2 atanh((m - 1)/(m + 1))."""
    pattern = np.float64(x).view(np.int64)
    exponent = (pattern - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(pattern - (exponent << 52)).view(np.float64)
    t = (mantissa - 1) / (mantissa + 1)
    t2 = t * t
    return exponent * math.log(2) + 2 * t * (
        1 + t2 * (1 / 3 + t2 * (1 / 5 + t2 * (1 / 7 + t2 / 9)))
    )


@inline
def series_exp(x: float) -> float:
    """exp(x) to 1e-10 for abs(x) up to 10, from the series for x/64."""
    y, power = x / 64, 1.0
    for n in range(8, 0, -1):
        power = 1 + power * y * (1 / n)
    for _ in range(6):
        power *= power
    return power
