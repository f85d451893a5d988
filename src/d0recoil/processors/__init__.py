"""coffea processors: a library or a correction, an overlay, and W histograms and templates."""

from d0recoil.analysis.passes import HistogramOutput
from d0recoil.processors.correction import CorrectionOutput, CorrectionProcessor
from d0recoil.processors.library import LibraryOutput, LibraryProcessor
from d0recoil.processors.outputs import ByDataset, Reader
from d0recoil.processors.overlay import OverlayProcessor
from d0recoil.processors.w import TemplateOutput, TemplateProcessor, WProcessor

__all__ = [
    "ByDataset",
    "CorrectionOutput",
    "CorrectionProcessor",
    "HistogramOutput",
    "LibraryOutput",
    "LibraryProcessor",
    "OverlayProcessor",
    "Reader",
    "TemplateOutput",
    "TemplateProcessor",
    "WProcessor",
]
