"""numba decorators with the package's options, and a cache that cannot stop a job."""

from __future__ import annotations

import contextlib
import pickle
import zlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import caching
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Everything that lets loops vectorise, short of assuming that NaN and infinity never occur.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH, "no_cfunc_wrapper": True}


class _CheckedFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    """numba's cache files, of which a damaged one counts as absent and is written again.

    Each says what it was compiled from. numba writes the index first, so on a full disk that can
    point to the code of an earlier version.
    """

    def _seal(self, key: Any, code: bytes) -> tuple[Any, ...]:
        return self._version, self._source_stamp, key, zlib.crc32(code)

    def save(self, key: Any, data: Any) -> None:
        code = self._dump(data)
        super().save(key, (self._seal(key, code), code))

    def load(self, key: Any) -> Any:
        with contextlib.suppress(Exception):  # a damaged pickle can raise anything
            seal, code = super().load(key)
            if seal == self._seal(key, code):
                return pickle.loads(code)
        return None

    def _load_index(self) -> Any:
        with contextlib.suppress(Exception):
            return dict(super()._load_index())
        return {}


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk or quota costs only the next start
            super().save_overload(signature, compiled)


def kernel(function: Function) -> Function:
    """Compile a loop that runs without the GIL, cached on disk where a folder is writable."""
    compiled = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # neither the install nor the user's cache is writable
        compiled._cache = _Cache(function)  # as cache=True does with numba's own class
    return cast("Function", compiled)


def subroutine(function: Function) -> Function:
    """Compile a loop that only kernels call. An entry from Python would add a third to the time."""
    return cast("Function", register_jitable(**_OPTIONS)(function))


def inline(function: Function) -> Function:
    """Compile a small function that only kernels call."""
    return cast("Function", register_jitable(forceinline=True, **_OPTIONS)(function))
