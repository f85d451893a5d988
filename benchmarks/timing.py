"""Timing a piece of work."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any


def best_of(
    repeats: int, work: Callable[[], Any], clock: Callable[[], float] = time.perf_counter
) -> tuple[float, Any]:
    times = []
    for _ in range(repeats):
        start = clock()
        outcome = work()
        times.append(clock() - start)
    return min(times), outcome
