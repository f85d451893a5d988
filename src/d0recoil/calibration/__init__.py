"""The lepton model and the boson's pT, measured from events."""

from d0recoil.calibration.boson_pt import fit_boson_pt
from d0recoil.calibration.boson_spectra import ZSpectrum
from d0recoil.calibration.boson_weights import BosonPtWeights
from d0recoil.calibration.chain import Calibration, measure_detector
from d0recoil.calibration.correction import LeptonCorrection
from d0recoil.calibration.efficiency import EfficiencyFit, measure_efficiency
from d0recoil.calibration.lepton import LeptonCalibration, LeptonVariation
from d0recoil.calibration.peak import PeakFit, fit_z_peak
from d0recoil.calibration.response import measure_response
from d0recoil.calibration.scale import calibrate_detector, calibrate_leptons
from d0recoil.calibration.window import WindowFit, measure_leakage, measure_window
from d0recoil.calibration.z_peaks import ZPeaks

__all__ = [
    "BosonPtWeights",
    "Calibration",
    "EfficiencyFit",
    "LeptonCalibration",
    "LeptonCorrection",
    "LeptonVariation",
    "PeakFit",
    "WindowFit",
    "ZPeaks",
    "ZSpectrum",
    "calibrate_detector",
    "calibrate_leptons",
    "fit_boson_pt",
    "fit_z_peak",
    "measure_detector",
    "measure_efficiency",
    "measure_leakage",
    "measure_response",
    "measure_window",
]
