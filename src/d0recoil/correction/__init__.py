"""The correction of a full simulation's recoil to the data's."""

from d0recoil.correction.build import build_correction
from d0recoil.correction.correction import RecoilCorrection
from d0recoil.correction.report import CorrectionReport
from d0recoil.correction.sample import CorrectionInput

__all__ = ["CorrectionInput", "CorrectionReport", "RecoilCorrection", "build_correction"]
