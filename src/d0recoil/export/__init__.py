"""Libraries and templates in the formats of other tools: correctionlib, ROOT and pyhf."""

from d0recoil.export.cms import cms_correction_set
from d0recoil.export.corrections import correction_set
from d0recoil.export.files import write_json, write_root
from d0recoil.export.recoil_map import recoil_correction_set
from d0recoil.export.variations import VariedTemplates, vary_recoil
from d0recoil.export.workspace import pyhf_workspace

__all__ = [
    "VariedTemplates",
    "cms_correction_set",
    "correction_set",
    "pyhf_workspace",
    "recoil_correction_set",
    "vary_recoil",
    "write_json",
    "write_root",
]
