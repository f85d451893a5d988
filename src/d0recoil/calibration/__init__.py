"""The lepton model's inputs, measured from events."""

from d0recoil.calibration.chain import Calibration, measure_detector
from d0recoil.calibration.efficiency import EfficiencyFit, measure_efficiency
from d0recoil.calibration.peak import PeakFit, fit_z_peak
from d0recoil.calibration.response import measure_response
from d0recoil.calibration.window import WindowFit, measure_leakage, measure_window

__all__ = [
    "Calibration",
    "EfficiencyFit",
    "PeakFit",
    "WindowFit",
    "fit_z_peak",
    "measure_detector",
    "measure_efficiency",
    "measure_leakage",
    "measure_response",
    "measure_window",
]
