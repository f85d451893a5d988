"""Figures of repeated fits, and of one event."""

from __future__ import annotations

from typing import Any

import hist
import matplotlib.pyplot as plt
import mplhep
import numpy as np
from matplotlib.axes import Axes

from d0recoil.errors import InputError
from d0recoil.plotting.fits import _label, _new_axes
from d0recoil.plotting.style import COLOURS, figure_style, literal


def _fitted(values: Any, parameter: str) -> np.ndarray[Any, Any]:
    values = np.asarray(values, dtype=float)
    if parameter not in ("mass", "width"):
        raise InputError(f"The parameter must be 'mass' or 'width', not {parameter!r}.")
    if values.ndim != 1 or len(values) < 2 or not np.isfinite(values).all():
        raise InputError("Give two or more fitted values, all finite.")
    return np.asarray(values)


@figure_style()
def plot_ensemble(
    values: Any, parameter: str = "mass", ax: Axes | None = None, *, true: float | None = None
) -> dict[str, Any]:
    """Fitted values from many samples or replicas, with the Gaussian that fits them best.

    Parameters
    ----------
    values
        The fitted values, in GeV.
    parameter
        ``"mass"`` or ``"width"``.
    ax
        The matplotlib axes to draw on. By default a new figure is made.
    true
        The true value in GeV, to be drawn as a line.

    Returns
    -------
    dict
        The artists by name, and the axes as ``"ax"``.
    """
    values, ax = _fitted(values, parameter), ax or _new_axes()
    count, mean, rms = len(values), values.mean(), max(values.std(ddof=1), 1e-9)
    reach = max(4 * rms, 1.01 * np.abs(values - mean).max())
    counts, edges = np.histogram(values, 16, (mean - reach, mean + reach))
    artists: dict[str, Any] = {"ax": ax}
    artists["values"] = mplhep.histplot(
        counts, edges, ax=ax, histtype="fill", color=COLOURS[0], label=f"{count} samples"
    )
    x = np.linspace(edges[0], edges[-1], 200)
    density = np.exp(-0.5 * ((x - mean) / rms) ** 2) / (rms * np.sqrt(2 * np.pi))
    curve = count * (edges[1] - edges[0]) * density
    (artists["gaussian"],) = ax.plot(x, curve, "k--", label="Gaussian")
    if true is not None:
        artists["true"] = ax.axvline(true, color=COLOURS[2], label="True")
    ax.set(xlabel=_label(parameter), ylabel="Samples", ylim=(0, 1.25 * ax.get_ylim()[1]))
    ax.locator_params(axis="x", nbins=5)
    ax.set_title(f"Mean {mean:.4f} ± {rms / count**0.5:.4f}, RMS {rms:.4f} GeV", loc="right")
    artists["legend"] = ax.legend(loc="upper right")
    return artists


@figure_style()
def plot_convergence(
    values: Any,
    parameter: str = "mass",
    ax: Axes | None = None,
    *,
    errors: Any = None,
    true: float | None = None,
    label: str | None = None,
) -> dict[str, Any]:
    """Fitted values against the number of iterations of the unfolding.

    Parameters
    ----------
    values
        The fitted values in GeV after 1, 2, ... iterations.
    parameter
        ``"mass"`` or ``"width"``.
    ax
        The matplotlib axes to draw on. By default a new figure is made.
    errors
        Their errors, in GeV.
    true
        The true value in GeV, to be drawn as a line.
    label
        Their entry in the legend.

    Returns
    -------
    dict
        The artists by name, and the axes as ``"ax"``.
    """
    values, ax = _fitted(values, parameter), ax or _new_axes()
    artists: dict[str, Any] = {"ax": ax}
    steps = np.arange(1, len(values) + 1)
    artists["values"] = ax.errorbar(steps, values, errors, fmt="o", label=label and literal(label))
    if true is not None:
        artists["true"] = ax.axhline(true, color=COLOURS[2], label="True", zorder=0)
    ax.set(xlabel="Iterations", ylabel=_label(parameter))
    ax.locator_params(axis="x", integer=True)
    ax.set_xticks([], minor=True)
    if label or true is not None:
        artists["legend"] = ax.legend(loc="best")
    return artists


@figure_style()
def plot_event(towers: hist.Hist[Any], event: Any, ax: Any = None) -> dict[str, Any]:
    """The towers' ET over η and φ, with the MET at η = 0.

    Parameters
    ----------
    towers, event
        The ET in GeV and the event's record, as `FullSimulation.display` gives them.
    ax
        Matplotlib axes with the projection ``"3d"``. By default a new figure is made.

    Returns
    -------
    dict
        The artists by name, and the axes as ``"ax"``.
    """
    ax = ax or plt.figure(figsize=(9, 6.5)).add_subplot(projection="3d")
    (eta, phi), et = towers.axes, towers.values()
    rows, columns = np.nonzero(et > 0)
    if not len(rows):
        raise InputError("The event has no tower with any ET to draw.")
    x, y, heights = eta.edges[rows], phi.edges[columns], et[rows, columns]
    near = np.zeros(len(rows), dtype=bool)
    artists: dict[str, Any] = {"ax": ax}
    words: dict[str, Any] = {"ha": "center", "va": "bottom", "zorder": 10}
    for name in set(event.fields) & {"lepton", "l1", "l2"}:
        lepton = event[name]
        delta_phi = np.abs((y - lepton.phi + np.pi) % (2 * np.pi) - np.pi)
        seed = np.argmax(heights * (delta_phi < 0.25))
        near |= (delta_phi < 0.3) & (np.abs(x - x[seed]) < 0.25)
        text = f"Electron, {lepton.pt:.1f} GeV"
        ax.text(x[seed], y[seed], 1.03 * heights[seed], text, color=COLOURS[2], **words)
    met = event["met"]
    place = 0.0, met.phi % (2 * np.pi), met.pt
    colours = [*(COLOURS[2] if each else COLOURS[0] for each in near), COLOURS[1]]
    x, y, heights = (np.append(*each) for each in zip((x, y, heights), place, strict=True))
    artists["towers"] = ax.bar3d(x, y, 0, eta.widths[0], phi.widths[0], heights, color=colours)
    ax.text(*place[:2], 1.03 * met.pt, f"MET, {met.pt:.1f} GeV", color="#b36200", **words)
    ax.set(xlim=eta.edges[[0, -1]], ylim=phi.edges[[0, -1]], zlim=(0, 1.1 * heights.max()))
    labels = r"Detector $\eta$", r"$\phi$ [rad]", r"$E_\mathrm{T}$ [GeV]"
    for axis, text in zip((ax.xaxis, ax.yaxis, ax.zaxis), labels, strict=True):
        axis.set_label_text(text, ha="center")
        axis.labelpad = 8
    ax.minorticks_off()
    ax.view_init(28, -35)
    return artists
