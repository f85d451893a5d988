"""Templates, likelihood fits and their results."""

from d0recoil.fitting.binning import Binning, histogram_w
from d0recoil.fitting.line_shape import LineShape, check_line_shape
from d0recoil.fitting.templates import Templates

__all__ = ["Binning", "LineShape", "Templates", "check_line_shape", "histogram_w"]
