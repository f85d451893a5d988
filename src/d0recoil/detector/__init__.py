"""The lepton model: response, efficiencies and window corrections."""

from d0recoil.detector.model import Detector, Efficiency, Resolution, Uncertainty, Window
from d0recoil.detector.table import Table

__all__ = ["Detector", "Efficiency", "Resolution", "Table", "Uncertainty", "Window"]
