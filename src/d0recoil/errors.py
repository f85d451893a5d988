"""The package's one error for users' mistakes, and its one warning."""

from __future__ import annotations

import importlib
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType

__all__ = ["AnalysisWarning", "InputError"]


class InputError(ValueError):
    """A file, setting or array cannot be used. The message names the cause and the remedy."""


class AnalysisWarning(UserWarning):
    """The job goes on, but something was dropped, replaced or looks wrong."""


_OWN = ("d0recoil", "contextlib")
_held: ContextVar[list[str] | None] = ContextVar("held warnings", default=None)


def _users_level() -> int:
    """The stack level, as `warn` counts it, of the first caller outside the package."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _OWN:
        level, frame = level + 1, frame.f_back
    return level


def warn(*messages: str | None) -> None:
    for message in filter(None, messages):
        if (held := _held.get()) is None:
            warnings.warn(message, AnalysisWarning, stacklevel=_users_level())
        elif message not in held:
            held.append(message)


@contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """List this thread's warnings, each once, so that they can be given elsewhere or later."""
    token = _held.set(held := list[str]())
    try:
        yield held
    finally:
        _held.reset(token)


@contextmanager
def gathered_warnings() -> Iterator[list[str]]:
    """Hold the warnings back, and give each once at the end, also after an error."""
    try:
        with holding_warnings() as held:
            yield held
    finally:
        warn(*held)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs the package {module.split('.', maxsplit=1)[0]}, which cannot be imported "
            f"({error}). Install it with pip, or in a checkout of d0recoil run: "
            f"pip install '.[{extra}]'"
        ) from error
