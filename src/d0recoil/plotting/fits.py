"""Figures of fits and templates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import mplhep
import numpy as np
from matplotlib.axes import Axes

from d0recoil._typing import Floats
from d0recoil.errors import InputError
from d0recoil.fitting import FitResult, JointResult, Templates
from d0recoil.plotting.style import COLOURS, figure_style

SYMBOLS = {
    "mt": r"$M_\mathrm{T}$",
    "pt": r"Lepton $p_\mathrm{T}$",
    "met": r"Missing $E_\mathrm{T}$",
    "mass": r"$M_W$",
    "width": r"$\Gamma_W$",
}
# A white ground, on which the entry of a shaded region shows.
_FRAMED: dict[str, Any] = {"frameon": True, "framealpha": 1, "edgecolor": "none"}


def _new_axes() -> Axes:
    return plt.subplots(layout="constrained")[1]


def _label(name: str, blinded: bool = False) -> str:
    return f"{SYMBOLS[name]}{' + hidden offset' if blinded else ''} [GeV]"


def _measured(name: str, value: float, error: float, blinded: bool) -> str:
    digits = 3 if error < 0.2 else 2
    text = f"{SYMBOLS[name]} = {value:.{digits}f} ± {error:.{digits}f} GeV"
    return text + (" (blinded)" if blinded else "")


def _shown_bins(result: FitResult, edges: Floats) -> slice:
    low, high = result.fit_range
    if result.normalisation:
        low = result.normalisation[0]
    else:
        low, high = low - (high - low) / 3, high + (high - low) / 3
    inside = np.flatnonzero((edges > low - 1e-6) & (edges < high + 1e-6))
    return slice(inside[0], inside[-1])


@figure_style()
def plot_fit(result: FitResult, axes: Sequence[Axes] | None = None) -> dict[str, Any]:
    """The data against the best-fit template, over a panel of χ = (data - fit) / σ.

    What lies outside the fit range is shaded. A fit of the width has a logarithmic scale.

    Parameters
    ----------
    result
        A fit of the mass or the width.
    axes
        The upper and the lower panel. By default a new figure is made.

    Returns
    -------
    dict
        The artists by name, and the two panels as ``"axes"``.
    """
    if result.data is None or result.prediction is None or result.chi is None:
        raise InputError(f"The fit {result.name} has nothing to draw. {result.reason}")
    if axes is None:
        _, axes = plt.subplots(
            2, sharex=True, height_ratios=(3, 1), figsize=(7, 6.5), layout="constrained"
        )
    top, bottom = axes
    edges = result.data.axes[0].edges
    shown = _shown_bins(result, edges)
    edges = edges[shown.start : shown.stop + 1]
    # Merged bins are scaled to the finest, so that the spectrum stays smooth.
    unit = np.diff(edges).min()
    scale = unit / np.diff(edges)
    values, prediction = (h.values()[shown] * scale for h in (result.data, result.prediction))
    errors = np.sqrt(np.asarray(result.data.variances())[shown]) * scale

    artists: dict[str, Any] = {"axes": (top, bottom)}
    artists["prediction"] = mplhep.histplot(
        prediction,
        edges,
        ax=top,
        color=COLOURS[2],
        edges=False,
        linewidth=1.5,
        label="Fit",
        zorder=3,
    )
    if result.background is not None:
        artists["background"] = mplhep.histplot(
            result.background.values()[shown] * scale, edges, ax=top, histtype="fill",
            color=COLOURS[0], label="Background",
        )  # fmt: skip
    artists["data"] = mplhep.histplot(
        values, edges, yerr=errors, ax=top, histtype="errorbar", color="black", markersize=5,
        elinewidth=1, label="Data",
    )  # fmt: skip
    chi = result.chi[shown]
    artists["chi"] = bottom.stairs(np.nan_to_num(chi), edges, fill=True, color=COLOURS[0])
    bottom.axhline(0, color="black", linewidth=0.8)
    low, high = result.fit_range
    outside = "Normalisation" if result.normalisation else "Not fitted"
    left_end = result.normalisation[1] if result.normalisation else low
    artists["range"] = [
        panel.axvspan(*span, color="0.92", zorder=0, linewidth=0)
        for panel in (top, bottom)
        for span in ((edges[0], left_end), (high, edges[-1]))
    ]
    artists["range"][0].set_label(outside)

    peak = max(np.max(values + errors), prediction.max())
    if result.parameter == "width":
        top.set_yscale("log")
        top.set_ylim(prediction[prediction > 0].min() / 5, peak * 5)
    else:
        top.set_ylim(0, 1.45 * peak)
    fitted = chi[(edges[:-1] > low - 1e-6) & (edges[1:] < high + 1e-6)]
    reach = max(3.9, 1.15 * np.abs(np.nan_to_num(fitted)).max())
    top.set(xlim=edges[[0, -1]], xlabel="", ylabel=f"Events / {unit:g} GeV")
    bottom.set(xlim=edges[[0, -1]], xlabel=_label(result.observable), ylim=(-reach, reach))
    bottom.set_ylabel(r"$\chi$", loc="center")
    summary = "The fit is not valid"
    if result.valid:
        summary = _measured(result.parameter, result.value, result.stat, result.blinded)
    top.set_title(summary, loc="left")
    top.set_title(rf"$\chi^2$/ndf = {result.chi2:.1f}/{result.ndf}", loc="right")
    artists["legend"] = top.legend(loc="upper right", ncols=2, **_FRAMED)
    return artists


@figure_style()
def plot_scan(result: FitResult, ax: Axes | None = None) -> dict[str, Any]:
    """The likelihood against the fitted parameter, with the Minos interval.

    Parameters
    ----------
    result
        A fit of the mass or the width.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    dict
        The artists by name, and the axes as ``"ax"``.
    """
    if result.scan is None:
        raise InputError(f"The fit {result.name} has no scan. {result.reason}")
    ax = ax or _new_axes()
    artists: dict[str, Any] = {"ax": ax}
    (artists["scan"],) = ax.plot(*result.scan, color=COLOURS[2], label="Likelihood")
    if result.minos:
        artists["interval"] = ax.axvspan(
            *(result.value + side for side in result.minos),
            color="0.92", zorder=0, linewidth=0, label="Minos interval",
        )  # fmt: skip
    ax.axhline(1, color="0.4", linestyle=":", linewidth=1)
    ax.set(xlabel=_label(result.parameter, result.blinded), ylabel=r"$-2\,\Delta\ln L$")
    ax.set_ylim(bottom=0)
    ax.locator_params(axis="x", nbins=6)
    ax.set_title(_measured(result.parameter, result.value, result.stat, result.blinded), loc="left")
    ax.set_title(SYMBOLS[result.observable], loc="right")
    artists["legend"] = ax.legend(loc="upper center", **_FRAMED)
    return artists


@figure_style()
def plot_contours(result: JointResult, ax: Axes | None = None) -> dict[str, Any]:
    """The confidence regions of a joint fit of mass and width.

    Parameters
    ----------
    result
        What `d0recoil.fitting.fit_joint` returned.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    dict
        The artists by name, and the axes as ``"ax"``.
    """
    if not (result.valid or result.intervals):
        raise InputError(f"The joint fit has nothing to draw. {result.reason}")
    ax = ax or _new_axes()
    artists: dict[str, Any] = {"ax": ax, "contours": {}}
    for level, points in sorted(result.contours.items(), reverse=True):
        (artists["contours"][level],) = ax.fill(
            *points.T, facecolor=(COLOURS[0], 0.25 if level > 0.9 else 0.7),
            edgecolor=COLOURS[0], label=f"{level:.0%} confidence",
        )  # fmt: skip
    artists["best_fit"] = ax.errorbar(
        result.mass, result.width, xerr=result.mass_error, yerr=result.width_error,
        fmt="o", color="black", linewidth=1, label="Best fit",
    )  # fmt: skip
    ax.set(xlabel=_label("mass", result.blinded), ylabel=_label("width", result.blinded))
    ax.margins(0.25)
    ax.locator_params(nbins=6)
    ax.set_title(f"Correlation {result.correlation:.2f}".replace("-", "−"), loc="right")
    artists["legend"] = ax.legend(loc="upper right")
    return artists


@figure_style()
def plot_templates(
    templates: Templates,
    name: str = "mt",
    masses: Sequence[float] | None = None,
    *,
    width: float | None = None,
    ax: Axes | None = None,
) -> dict[str, Any]:
    """The shape of one observable at a few masses.

    Parameters
    ----------
    templates
        The templates.
    name
        ``"mt"``, ``"pt"`` or ``"met"``.
    masses, width
        In GeV. The defaults are the reference mass with 1 GeV either side, and the reference width.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    dict
        The artists by name, and the axes as ``"ax"``.
    """
    reference = templates.at(name, width=width).project(name)
    if not reference.values().sum() > 0:
        raise InputError(f"The {name} template has no events to draw.")
    if masses is None:
        masses = [templates.line_shape.mass + shift for shift in (-1, 0, 1)]
    ax = ax or _new_axes()
    edges = reference.axes[0].edges
    artists: dict[str, Any] = {"ax": ax, "templates": {}}
    for mass in masses:
        values = templates.at(name, mass, width).project(name).values(flow=True)
        artists["templates"][mass] = mplhep.histplot(
            values[:-1] / values.sum(), edges, ax=ax, label=f"{SYMBOLS['mass']} = {mass:g} GeV"
        )
    filled = np.flatnonzero(reference.values() > 0.005 * reference.values().max())
    ax.set(
        xlim=(edges[filled[0]], edges[filled[-1] + 1]),
        ylim=(0, 1.2 * ax.get_ylim()[1]),
        xlabel=_label(name),
        ylabel=f"Fraction of events / {edges[1] - edges[0]:g} GeV",
    )
    artists["legend"] = ax.legend(loc="upper right")
    return artists
