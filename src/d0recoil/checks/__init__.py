"""Checks of a library and of the lepton model that need no truth."""

from d0recoil.checks.comparison import Comparison
from d0recoil.checks.edge import recoil_edge
from d0recoil.checks.split import SplitCheck, split_check

__all__ = ["Comparison", "SplitCheck", "recoil_edge", "split_check"]
