"""The package's one error for users' mistakes, and its one warning."""

from __future__ import annotations

import importlib
import warnings
from types import ModuleType

__all__ = ["AnalysisWarning", "InputError"]


class InputError(ValueError):
    """A file, setting or array cannot be used. The message names the cause and the remedy."""


class AnalysisWarning(UserWarning):
    """The job goes on, but something was dropped, replaced or looks wrong."""


def warn(message: str) -> None:
    warnings.warn(message, AnalysisWarning, stacklevel=3)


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
