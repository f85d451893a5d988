"""Wiring: from settings to the stages, and from their results to files."""

from d0recoil.analysis.analysis import Analysis
from d0recoil.analysis.result import Result

__all__ = ["Analysis", "Result"]
