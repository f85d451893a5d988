"""Z, W and generator records, and their selections."""

from d0recoil.events.build import (
    generator_events,
    w_events,
    w_events_from_leptons,
    z_events,
    z_events_from_leptons,
)
from d0recoil.events.cutflow import CutFlow, Selected
from d0recoil.events.flatten import flat_columns
from d0recoil.events.records import dilepton, recoil
from d0recoil.events.selection import Selection, select_library_z, select_w, select_z

__all__ = [
    "CutFlow",
    "Selected",
    "Selection",
    "dilepton",
    "flat_columns",
    "generator_events",
    "recoil",
    "select_library_z",
    "select_w",
    "select_z",
    "w_events",
    "w_events_from_leptons",
    "z_events",
    "z_events_from_leptons",
]
