"""Control of the threads of the linear algebra library."""

from __future__ import annotations

import os
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads its own BLAS, which the controller has to find)
from threadpoolctl import ThreadpoolController


@cache
def _controller() -> Any:
    return ThreadpoolController()


def single_threaded_blas() -> Any:
    """A context in which small products are faster, and do not depend on the number of cores."""
    return _controller().limit(limits=1, user_api="blas")


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
