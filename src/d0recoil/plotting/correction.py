"""Figures of a recoil correction's report."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from d0recoil._settings import suggest
from d0recoil.correction import RecoilCorrection
from d0recoil.correction.report import Curve, Slice
from d0recoil.errors import InputError
from d0recoil.plotting.style import COLOURS, figure_style, literal

_PT = r"Dilepton $p_\mathrm{T}$ [GeV]"
_PANELS = {
    "response": (_PT, r"$-\langle u_\parallel\rangle\,/\,\langle p_\mathrm{T}\rangle$"),
    "resolution_parallel": (_PT, r"RMS of $u_\parallel$ [GeV]"),
    "resolution_perpendicular": (_PT, r"RMS of $u_\perp$ [GeV]"),
    "met": ("MET [GeV]", "Share / GeV"),
    "met_phi": (r"$\varphi$ of MET", "Share / rad"),
}
_LINES: dict[str, dict[str, Any]] = {
    "simulation": {"color": COLOURS[2], "linestyle": "--", "label": "Simulation"},
    "corrected": {"color": COLOURS[0], "label": "Corrected simulation"},
}


def _draw(ax: Axes, name: str, curve: Curve) -> dict[str, Any]:
    edges = np.array(curve.edges)
    values, errors = (
        {sample: np.array(each, float) for sample, each in part.items()}
        for part in (curve.values, curve.errors)
    )
    centres = (edges[1:] + edges[:-1]) / 2
    if _PANELS[name][0] == _PT:
        edges[0] = edges[1] / 2
        centres = np.sqrt(edges[1:] * edges[:-1])
        ax.set_xscale("log")
        ax.set_xticks([x for x in (2, 5, 10, 20, 50, 100, 500) if edges[0] <= x <= edges[-1]])
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    elif name == "met":
        ax.set_yscale("log")
    drawn: dict[str, Any] = {
        sample: ax.stairs(values[sample], edges, baseline=None, linewidth=1.6, **look)
        for sample, look in _LINES.items()
    }
    low, high = (values["corrected"] + sign * errors["corrected"] for sign in (-1, 1))
    ax.stairs(high, edges, baseline=low, fill=True, color=COLOURS[0], alpha=0.25)
    drawn["data"] = ax.errorbar(
        centres, values["data"], errors["data"], fmt="o", ms=3.5, color="black", label="Data"
    )
    ax.use_sticky_edges = False
    ax.set(xlim=(edges[0], edges[-1]), ylabel=_PANELS[name][1], xlabel=_PANELS[name][0])
    return drawn


def _chosen(correction: RecoilCorrection, labels: Sequence[str] | None) -> list[Slice]:
    if correction.report is None:
        raise InputError(
            "This correction has no report: it is a replica or a variation, or was built with "
            "check=False or from too few events."
        )
    known = {each.label: each for each in correction.report.slices}
    labels = list(known) if labels is None else [labels] if isinstance(labels, str) else labels
    for label in labels:
        if label not in known:
            raise InputError(f"The report has no slice {label!r}. {suggest(label, known)}")
    return [known[label] for label in labels]


@figure_style()
def plot_correction(
    correction: RecoilCorrection, axes: Any = None, *, slices: Sequence[str] | None = None
) -> dict[str, Any]:
    """Data, simulation and corrected simulation on held-out events, with a row for each slice.

    Parameters
    ----------
    correction
        One that has a ``report``.
    axes
        Five panels for each slice: the response, the resolutions along and across the dilepton,
        MET and its φ. By default a new figure is made.
    slices
        The labels of the slices to draw, as in ``correction.report.summary()``. By default all.

    Returns
    -------
    dict
        The ``"axes"``, the ``"legend"``, and lists of artists as ``"data"``, ``"simulation"`` and
        ``"corrected"``.
    """
    rows = _chosen(correction, slices)
    if axes is None:
        size = 19, 3.5 * len(rows) + 0.4
        _, axes = plt.subplots(len(rows), len(_PANELS), figsize=size, layout="constrained")
    if np.size(axes) != len(rows) * len(_PANELS):
        raise InputError(f"{len(rows)} slices need {len(rows) * len(_PANELS)} axes.")
    axes = np.reshape(axes, (len(rows), len(_PANELS)))
    artists: dict[str, Any] = {"axes": axes, "data": [], "simulation": [], "corrected": []}
    for panels, row in zip(axes, rows, strict=True):
        for ax, name in zip(panels, _PANELS, strict=True):
            for sample, artist in _draw(ax, name, row.curves[name]).items():
                artists[sample].append(artist)
            ax.minorticks_off()  # on so many panels they take most of the time
            found = row.agreement["resolution" if name.startswith("resolution") else name]
            if name != "resolution_perpendicular":  # it shares a test with the other resolution
                ax.set_title(f"χ²/ndf {found.chi2:.1f}/{found.ndf}", loc="right", fontsize=11)
        panels[0].set_title(literal(row.label), loc="left", fontweight="bold")
    artists["legend"] = axes[0, 3].legend(loc="lower left", fontsize=10)
    return artists
