"""Z, W and generator records, and their selections."""

from d0recoil.events.cutflow import CutFlow, Selected
from d0recoil.events.records import dilepton, recoil
from d0recoil.events.selection import Selection, select_library_z, select_w, select_z

__all__ = [
    "CutFlow",
    "Selected",
    "Selection",
    "dilepton",
    "recoil",
    "select_library_z",
    "select_w",
    "select_z",
]
