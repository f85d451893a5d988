"""Telling glibc's allocator when to keep freed memory, and when to give it back."""

from __future__ import annotations

import ctypes
import platform

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3  # the options of mallopt
_MEGABYTE = 2**20


def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def keep_freed_memory() -> None:
    """For the whole process. Asking anew for each chunk's arrays takes a tenth of a run."""
    if libc := _glibc():
        for option, size in ((_TRIM_THRESHOLD, 256), (_TOP_PAD, 64), (_MMAP_THRESHOLD, 32)):
            libc.mallopt(option, size * _MEGABYTE)


def return_freed_memory() -> None:
    """glibc keeps what each thread has freed, which would come to half of a large run's memory."""
    if libc := _glibc():
        libc.malloc_trim(0)
