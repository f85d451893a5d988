"""Checks of the samples, of a library and of the lepton model that need no truth."""

from d0recoil.checks.comparison import Comparison
from d0recoil.checks.control import RecoilControl, recoil_check
from d0recoil.checks.control_result import RecoilCheck
from d0recoil.checks.edge import Edge, Tails
from d0recoil.checks.finding import Finding
from d0recoil.checks.sample import SampleChecks
from d0recoil.checks.split import SplitCheck, split_check

__all__ = [
    "Comparison",
    "Edge",
    "Finding",
    "RecoilCheck",
    "RecoilControl",
    "SampleChecks",
    "SplitCheck",
    "Tails",
    "recoil_check",
    "split_check",
]
