"""A whole measurement: its settings, section by section, and its result."""

from d0recoil.analysis.analysis import Analysis
from d0recoil.analysis.result import Result
from d0recoil.analysis.sample_settings import (
    GeneratorSettings,
    VariationSettings,
    WSimulationSettings,
    ZBackground,
    ZSimulationSettings,
)
from d0recoil.analysis.settings import (
    BlindingSettings,
    CalibrationSettings,
    LibrarySettings,
    TemplateSettings,
    UncertaintySettings,
)
from d0recoil.analysis.tables import TextTable
from d0recoil.uncertainties.budget import Budget, Source

__all__ = [
    "Analysis",
    "BlindingSettings",
    "Budget",
    "CalibrationSettings",
    "GeneratorSettings",
    "LibrarySettings",
    "Result",
    "Source",
    "TemplateSettings",
    "TextTable",
    "UncertaintySettings",
    "VariationSettings",
    "WSimulationSettings",
    "ZBackground",
    "ZSimulationSettings",
]
