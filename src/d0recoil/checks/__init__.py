"""Checks of a library and of the lepton model that need no truth."""

from d0recoil.checks.comparison import Comparison
from d0recoil.checks.edge import Tails
from d0recoil.checks.split import SplitCheck, split_check

__all__ = ["Comparison", "SplitCheck", "Tails", "split_check"]
