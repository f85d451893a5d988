"""The figures of a run, and the page that shows them. It reads a `Result` by its attributes."""

from __future__ import annotations

import base64
import json
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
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


def write_report(folder: Path, result: Any, content: dict[str, Any]) -> set[str]:
    """Write figures/ and report.html, and return the names of the figures."""
    (folder / "figures").mkdir()
    pictures = {}
    with plotting.figure_style():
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


def _figures(result: Any) -> Iterator[tuple[str, Figure]]:
    def blank(width: float, height: float) -> Figure:
        # One pass of the layout where "constrained" takes two, which is a second in all.
        return Figure(figsize=(width, height), layout=TightLayoutEngine(pad=0.4, w_pad=1.5))

    for name, fit in result.fits.items():
        if fit.data is not None and fit.prediction is not None:
            plotting.plot_fit(fit, fit_axes(figure := blank(7, 6)))
            yield f"fit_{name}", figure
        if fit.scan is not None:
            plotting.plot_scan(fit, (figure := blank(6, 6)).add_subplot())
            yield f"scan_{name}", figure
        if fit.impacts:
            figure = blank(8, 2 + 0.4 * min(len(fit.impacts), 15))
            plotting.plot_nuisances(fit, figure.subplots(1, 2, sharey=True))
            yield f"nuisances_{name}", figure
        if (channels := result.channels.get(name)) and channels.differences:
            figure = blank(7, 2 + 0.45 * len(channels.differences))
            plotting.plot_channels(channels, figure.add_subplot())
            yield f"channels_{name}", figure
    for name, fit in result.w_like.items():
        if fit.data is not None and fit.prediction is not None:
            plotting.plot_fit(fit, fit_axes(figure := blank(7, 6)))
            yield f"w_like_{name}", figure
    if lepton := result.calibration.get("lepton"):
        plotting.plot_lepton_calibration(lepton, list((figure := blank(12, 9)).subplots(2, 2).flat))
        yield "lepton", figure
    if spectrum := result.calibration.get("boson_pt"):
        plotting.plot_boson_pt(spectrum, list((figure := blank(16, 4.6)).subplots(1, 3)))
        yield "boson_pt", figure
    if result.correction and result.correction.report:
        rows = len(result.correction.report.slices)
        figure = blank(19, 3.5 * rows)
        plotting.plot_correction(result.correction, figure.subplots(rows, 5))
        yield "correction", figure
    if (rows := len(result.library.conditions.names)) and not result.settings.get("w_simulation"):
        plotting.plot_conditions(result.library, (figure := blank(14, 4 * rows)).subplots(rows, 3))
        yield "conditions", figure
    if result.recoil_check and (panels := len(result.recoil_check.comparisons)):
        plotting.plot_recoil_check(
            result.recoil_check, control_axes(figure := blank(14, 5), panels)
        )
        yield "recoil_check", figure
    if result.joint is not None and result.joint.valid:
        plotting.plot_contours(result.joint, (figure := blank(6.5, 5.5)).add_subplot())
        yield "joint", figure
    plotting.plot_library(result.library, (figure := blank(14, 4.6)).subplots(1, 3))
    yield "library", figure
    if result.check is not None:
        figure = blank(14, 9)
        plotting.plot_split_check(result.check, check_axes(figure, len(result.check.comparisons)))
        yield "split_check", figure
