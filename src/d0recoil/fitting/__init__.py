"""Templates, likelihood fits and their results."""

from d0recoil.fitting.agreement import ChannelAgreement, fit_channels
from d0recoil.fitting.backgrounds import Background
from d0recoil.fitting.blinding import Blinding
from d0recoil.fitting.combination import Combination, combine
from d0recoil.fitting.fits import Fits, fit_all, fit_mass, fit_width
from d0recoil.fitting.joint import JointResult, fit_joint
from d0recoil.fitting.propagation import fit_covariances, scores
from d0recoil.fitting.results import FitResult, Scan
from d0recoil.templates.binning import Binning, histogram_w
from d0recoil.templates.channels import Channels
from d0recoil.templates.fill import fill_templates, fill_templates_from_w
from d0recoil.templates.line_shape import LineShape, check_line_shape
from d0recoil.templates.sums import WeightVariation
from d0recoil.templates.templates import Templates

__all__ = [
    "Background",
    "Binning",
    "Blinding",
    "ChannelAgreement",
    "Channels",
    "Combination",
    "FitResult",
    "Fits",
    "JointResult",
    "LineShape",
    "Scan",
    "Templates",
    "WeightVariation",
    "check_line_shape",
    "combine",
    "fill_templates",
    "fill_templates_from_w",
    "fit_all",
    "fit_channels",
    "fit_covariances",
    "fit_joint",
    "fit_mass",
    "fit_width",
    "histogram_w",
    "scores",
]
