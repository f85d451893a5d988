"""The lepton model: response, efficiencies and window corrections."""

from d0recoil.detector.efficiency import Efficiency
from d0recoil.detector.grid import Table2D
from d0recoil.detector.model import Detector, Resolution, Tuning, Uncertainty, Window
from d0recoil.detector.table import Table

__all__ = [
    "Detector",
    "Efficiency",
    "Resolution",
    "Table",
    "Table2D",
    "Tuning",
    "Uncertainty",
    "Window",
]
