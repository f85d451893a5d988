"""The folder of a run: its files, figures and report."""

from __future__ import annotations

import base64
import json
import os
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine

from d0recoil import plotting
from d0recoil.analysis.tables import FIT_LABELS
from d0recoil.errors import InputError
from d0recoil.plotting.checks import check_axes
from d0recoil.plotting.overview import fit_axes

if TYPE_CHECKING:
    from d0recoil.analysis.result import Result

_FIGURES = (
    *(f"{kind}_{name}" for kind in ("fit", "scan") for name in FIT_LABELS),
    "joint",
    "library",
    "split_check",
)


@contextmanager
def staged(folder: str | os.PathLike[str]) -> Iterator[Path]:
    """A place to write files, which move into ``folder`` once all are written."""
    target = Path(folder)
    try:
        target.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=target) as aside:
            yield Path(aside)
            moves = {
                path: target / path.relative_to(aside)
                for path in sorted(Path(aside).rglob("*"), key=lambda path: path.suffix == ".json")
                if path.is_file()
            }
            for final in moves.values():
                final.parent.mkdir(exist_ok=True)
                if final.is_dir():
                    raise IsADirectoryError(0, f"{final.name} is a folder")
            for path, final in moves.items():
                path.replace(final)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write here ({error.strerror}). Choose another folder, or make room."
        ) from error


def save_result(result: Result, folder: str | os.PathLike[str]) -> None:
    content = result.to_dict()
    with staged(folder) as aside, ThreadPoolExecutor(1) as beside:
        archives = [
            beside.submit(result.library.save, aside / "library.zip"),
            beside.submit(result.templates.save, aside / "templates.zip"),
        ]
        (aside / "figures").mkdir()
        pictures = {}
        with plotting.figure_style():
            for name, figure in _figures(result):
                figure.savefig(path := aside / "figures" / f"{name}.png", dpi=100)
                pictures[name] = base64.b64encode(path.read_bytes()).decode()
        page = _template().render(
            result=result,
            content=content,
            pictures=pictures,
            labels=FIT_LABELS,
            settings=json.dumps(content["settings"], indent=2, ensure_ascii=False),
        )
        (aside / "report.html").write_text(page, "utf-8", errors="replace")
        (aside / "result.json").write_text(json.dumps(content, indent=1, allow_nan=False))
        for each in archives:
            each.result()
    # A figure of an earlier run that this one does not draw would pass for one of its own.
    for name in set(_FIGURES) - set(pictures):
        Path(folder, "figures", f"{name}.png").unlink(missing_ok=True)


def _template() -> jinja2.Template:
    text = (resources.files(__package__) / "report.html").read_text("utf-8")
    return jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(text)


def _figures(result: Result) -> Iterator[tuple[str, Figure]]:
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
    if result.joint is not None and result.joint.valid:
        plotting.plot_contours(result.joint, (figure := blank(6.5, 5.5)).add_subplot())
        yield "joint", figure
    plotting.plot_library(result.library, (figure := blank(14, 4.6)).subplots(1, 3))
    yield "library", figure
    if result.check is not None:
        figure = blank(14, 9)
        plotting.plot_split_check(result.check, check_axes(figure, len(result.check.comparisons)))
        yield "split_check", figure
