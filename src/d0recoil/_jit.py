"""numba decorators with the package's options."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Everything that lets loops vectorise, short of assuming that NaN and infinity never occur.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH}


def kernel(function: Function) -> Function:
    """Compile a loop that runs without the GIL, cached on disk where a folder is writable."""
    try:
        return cast("Function", numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # neither the install nor the user's cache can be written
        return cast("Function", numba.njit(**_OPTIONS)(function))


def inline(function: Function) -> Function:
    """Compile a small function that only kernels call."""
    return cast("Function", numba.njit(forceinline=True, **_OPTIONS)(function))
