"""Z, W and generator records, and their selections."""

import importlib
from typing import TYPE_CHECKING, Any

from d0recoil.events.cutflow import Count, CutFlow, Selected
from d0recoil.events.flatten import flat_columns
from d0recoil.events.records import dilepton, recoil
from d0recoil.events.selection import Selection, select_library_z, select_w, select_z

if TYPE_CHECKING:
    from d0recoil.parsing.build import (
        generator_events,
        w_events,
        w_events_from_leptons,
        z_events,
        z_events_from_leptons,
    )
    from d0recoil.parsing.genpart import TrueBoson, true_boson

__all__ = [
    "Count",
    "CutFlow",
    "Selected",
    "Selection",
    "TrueBoson",
    "dilepton",
    "flat_columns",
    "generator_events",
    "recoil",
    "select_library_z",
    "select_w",
    "select_z",
    "true_boson",
    "w_events",
    "w_events_from_leptons",
    "z_events",
    "z_events_from_leptons",
]


def __getattr__(name: str) -> Any:
    """The makers of records live in `parsing`, which builds on this part."""
    if name in __all__:
        module = "genpart" if name in ("TrueBoson", "true_boson") else "build"
        return getattr(importlib.import_module(f"d0recoil.parsing.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
