"""Sphinx settings. The build uses no network."""

import inspect
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from sphinx.application import Sphinx

import d0recoil

project = "d0recoil"
author = "The d0recoil developers"
copyright = author
release = d0recoil.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "jupyter_execute"]  # the second is left by an earlier build

html_theme = "furo"
html_title = f"d0recoil {release}"
html_static_path = ["_static"]
html_css_files = ["outputs.css"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks hold their outputs, and the tests run them

default_role = "py:obj"
add_module_names = False
toc_object_entries_show_parents = "hide"
python_maximum_signature_line_length = 88
napoleon_google_docstring = False
# The usual forms garble an entry that names several attributes.
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
# Members that serve the package itself. What the page shows is promised to stay.
_HIDDEN = """
    model_config, model_post_init, angle_map_axes, measured_angle_axes,
    at_sinh_eta, coarse_axes, coarse_folding,
    coarse_folding_with_photons, coarse_folding_without_photons, draw, folding, from_residuals,
    averaged, matrix, net_gain, of_activity, reach,
    reweighting, scatter, slope_from_centre, sum_et_axes, terms, is_exact
"""
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseModel, ProcessorABC, BaseException, dict, tuple",
    "exclude-members": _HIDDEN,
}


def _keyword(name: str, field: FieldInfo, has_presets: bool) -> str:
    if field.is_required():
        return name
    is_built = field.default_factory is not None or isinstance(field.default, BaseModel)
    if is_built or (has_presets and name != "preset"):
        return f"{name}=..."
    return f"{name}={field.default!r}"


def _settings_signature(_app: Sphinx, _what: str, _name: str, obj: Any, *_: Any) -> Any:
    """Show settings as keywords, with those defaults that are plain and that no preset replaces."""
    if not (inspect.isclass(obj) and issubclass(obj, BaseModel)):
        return None
    fields = obj.model_fields
    return f"(*, {', '.join(_keyword(*each, 'preset' in fields) for each in fields.items())})", None


def _skip_tuple_fields(_app: Sphinx, _what: str, _name: str, obj: Any, *_: Any) -> bool | None:
    """A named tuple's fields stand in its signature, and their own docstrings say nothing."""
    return str(getattr(obj, "__doc__", "")).startswith("Alias for field number") or None


def _copy_notebooks(app: Sphinx, _config: Any) -> None:
    """Sphinx reads only its own folder, and the notebooks are beside it."""
    (copies := Path(app.srcdir, "notebooks")).mkdir(exist_ok=True)
    for notebook in Path(app.srcdir).parent.glob("tutorials/*.ipynb"):
        text = notebook.read_text("utf-8").replace("](../docs/", "](../")
        (copies / notebook.name).write_text(text, "utf-8")


def setup(app: Sphinx) -> None:
    app.connect("config-inited", _copy_notebooks)
    app.connect("autodoc-process-signature", _settings_signature)
    app.connect("autodoc-skip-member", _skip_tuple_fields)
