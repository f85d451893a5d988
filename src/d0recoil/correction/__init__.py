"""The correction of a full simulation's recoil to the data's."""

from d0recoil.correction.build import build_correction
from d0recoil.correction.correction import RecoilCorrection
from d0recoil.correction.report import Agreement, CorrectionReport, Curve, Slice
from d0recoil.correction.sample import CorrectionInput

__all__ = [
    "Agreement",
    "CorrectionInput",
    "CorrectionReport",
    "Curve",
    "RecoilCorrection",
    "Slice",
    "build_correction",
]
