"""The figures of a run, and the page that shows them. It reads a `Result` by its attributes."""

from __future__ import annotations

import base64
import json
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine

from d0recoil import plotting
from d0recoil.analysis.tables import FIT_LABELS
from d0recoil.plotting.checks import check_axes, control_axes
from d0recoil.plotting.overview import fit_axes

FIGURES = (
    *(
        f"{kind}_{name}"
        for kind in ("fit", "scan", "channels", "nuisances", "w_like")
        for name in FIT_LABELS
    ),
    *("lepton", "boson_pt", "correction", "conditions", "recoil_check"),
    "joint",
    "library",
    "split_check",
)
# They would take nearly half of the time to draw a report.
_NO_MINOR_TICKS: Any = {"xtick.minor.visible": False, "ytick.minor.visible": False}


def write_report(folder: Path, result: Any, content: dict[str, Any]) -> set[str]:
    """Write figures/ and report.html, and return the names of the figures."""
    (folder / "figures").mkdir()
    pictures = {}
    with plotting.figure_style(), mpl.rc_context(_NO_MINOR_TICKS):
        for name, figure in _figures(result):
            figure.savefig(path := folder / "figures" / f"{name}.png", dpi=100)
            pictures[name] = base64.b64encode(path.read_bytes()).decode()
    page = _template().render(
        result=result,
        content=content,
        pictures=pictures,
        labels=FIT_LABELS,
        settings=json.dumps(content["settings"], indent=2, ensure_ascii=False),
    )
    (folder / "report.html").write_text(page, "utf-8", errors="replace")
    return set(pictures)


def _template() -> jinja2.Template:
    text = (resources.files(__package__) / "report.html").read_text("utf-8")
    return jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(text)


def _blank(width: float, height: float, rows: int = 1, columns: int = 1) -> Figure:
    """A figure with room for the labels of a grid of panels. A layout engine doubles the time."""
    left, right, bottom, top = 1.1, 0.2, 0.75, 0.4  # in inches, around each panel
    across, down = left + right, bottom + top
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(
        left=left / width,
        right=1 - right / width,
        bottom=bottom / height,
        top=1 - top / height,
        wspace=across / (width / columns - across),
        hspace=down / (height / rows - down) if rows > 1 else 0.08,
    )
    return figure


def _fitted(width: float, height: float) -> Figure:
    """A figure that makes room for names of any length, or for colour bars."""
    return Figure(figsize=(width, height), layout=TightLayoutEngine(pad=0.4, w_pad=1.5))


def _figures(result: Any) -> Iterator[tuple[str, Figure]]:
    for name, fit in result.fits.items():
        if fit.data is not None and fit.prediction is not None:
            plotting.plot_fit(fit, fit_axes(figure := _blank(7, 6)))
            yield f"fit_{name}", figure
        if fit.scan is not None:
            plotting.plot_scan(fit, (figure := _blank(6, 6)).add_subplot())
            yield f"scan_{name}", figure
        if fit.impacts:
            figure = _fitted(8, 2 + 0.4 * min(len(fit.impacts), 15))
            plotting.plot_nuisances(fit, figure.subplots(1, 2, sharey=True))
            yield f"nuisances_{name}", figure
        if (channels := result.channels.get(name)) and channels.differences:
            figure = _fitted(7, 2 + 0.45 * len(channels.differences))
            plotting.plot_channels(channels, figure.add_subplot())
            yield f"channels_{name}", figure
    for name, fit in result.w_like.items():
        if fit.data is not None and fit.prediction is not None:
            top, _ = plotting.plot_fit(fit, fit_axes(figure := _blank(7, 6)))["axes"]
            top.set_title(top.get_title("left").replace("M_W", "M_Z"), loc="left")
            yield f"w_like_{name}", figure
    if lepton := result.calibration.get("lepton"):
        figure = _blank(12, 9, 2, 2)
        plotting.plot_lepton_calibration(lepton, list(figure.subplots(2, 2).flat))
        yield "lepton", figure
    if spectrum := result.calibration.get("boson_pt"):
        plotting.plot_boson_pt(spectrum, list((figure := _blank(16, 4.6, 1, 3)).subplots(1, 3)))
        yield "boson_pt", figure
    if result.correction and result.correction.report:
        rows = len(result.correction.report.slices)
        figure = _blank(20, 3.7 * rows, rows, 5)
        plotting.plot_correction(result.correction, figure.subplots(rows, 5))
        yield "correction", figure
    if (rows := len(result.library.conditions.names)) and not result.settings.get("w_simulation"):
        figure = _blank(14, 4 * rows, rows, 3)
        plotting.plot_conditions(result.library, figure.subplots(rows, 3))
        yield "conditions", figure
    if result.recoil_check and (panels := len(result.recoil_check.comparisons)):
        rows = -(-panels // 3)
        figure = _blank(14, 4.8 * rows, rows, 3)
        plotting.plot_recoil_check(result.recoil_check, control_axes(figure, panels))
        yield "recoil_check", figure
    if result.joint is not None and result.joint.valid:
        plotting.plot_contours(result.joint, (figure := _blank(6.5, 5.5)).add_subplot())
        yield "joint", figure
    plotting.plot_library(result.library, (figure := _fitted(14, 4.6)).subplots(1, 3))
    yield "library", figure
    if result.check is not None:
        figure = _fitted(14, 9)
        plotting.plot_split_check(result.check, check_axes(figure, len(result.check.comparisons)))
        yield "split_check", figure
