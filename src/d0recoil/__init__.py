"""The hadronic recoil of W bosons from a library of Z events, and fits of the W mass and width.

Names and subpackages are imported on first use, so that importing the package is instant.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from d0recoil._version import __version__
from d0recoil.errors import AnalysisWarning, InputError

if TYPE_CHECKING:
    from d0recoil.analysis import Analysis, Result
    from d0recoil.correction import RecoilCorrection
    from d0recoil.recoil import RecoilLibrary

__all__ = [
    "Analysis", "AnalysisWarning", "InputError", "RecoilCorrection", "RecoilLibrary", "Result",
    "__version__",
]  # fmt: skip

_HOMES = {
    "Analysis": "analysis", "Result": "analysis", "RecoilLibrary": "recoil",
    "RecoilCorrection": "correction",
}  # fmt: skip
_PARTS = (
    "analysis", "calibration", "checks", "correction", "detector", "events", "export", "fitting",
    "io", "kinematics", "paper", "plotting", "processors", "recoil", "simulation", "unfolding",
)  # fmt: skip


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in _PARTS:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_PARTS]
