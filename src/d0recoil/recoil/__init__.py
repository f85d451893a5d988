"""The recoil library and the parameterized model, behind one protocol."""

from d0recoil.recoil.binning import LibraryBinning
from d0recoil.recoil.conditional import ConditionalSampler
from d0recoil.recoil.conditions import Conditions
from d0recoil.recoil.corrections import correct_z
from d0recoil.recoil.library import RecoilLibrary, build_library
from d0recoil.recoil.luminosity import LuminosityMatch, LuminosityProfile, match_luminosity
from d0recoil.recoil.measured import LibraryInput
from d0recoil.recoil.model import NoRecoil, RecoilModel
from d0recoil.recoil.parameterized import ParameterizedRecoil
from d0recoil.recoil.profile import Profile
from d0recoil.recoil.response import BosonResponse
from d0recoil.recoil.sampler import Sampler
from d0recoil.recoil.tuning import RecoilTune, tune_recoil
from d0recoil.recoil.unfold import Method

__all__ = [
    "BosonResponse",
    "ConditionalSampler",
    "Conditions",
    "LibraryBinning",
    "LibraryInput",
    "LuminosityMatch",
    "LuminosityProfile",
    "Method",
    "NoRecoil",
    "ParameterizedRecoil",
    "Profile",
    "RecoilLibrary",
    "RecoilModel",
    "RecoilTune",
    "Sampler",
    "build_library",
    "correct_z",
    "match_luminosity",
    "tune_recoil",
]
