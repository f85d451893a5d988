"""Libraries and templates in the formats of other tools: correctionlib, ROOT and pyhf."""

from d0recoil.export.corrections import correction_set
from d0recoil.export.files import write_json, write_root
from d0recoil.export.variations import VariedTemplates, vary_recoil
from d0recoil.export.workspace import pyhf_workspace

__all__ = [
    "VariedTemplates",
    "correction_set",
    "pyhf_workspace",
    "vary_recoil",
    "write_json",
    "write_root",
]
