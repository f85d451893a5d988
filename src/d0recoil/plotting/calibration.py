"""The figures of the lepton calibration and of the weights in boson pT."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from d0recoil._typing import Floats
from d0recoil.calibration import BosonPtWeights, LeptonCalibration
from d0recoil.plotting.style import COLOURS, figure_style

_POINTS: dict[str, Any] = {"fmt": "o", "color": "black", "ms": 4, "lw": 1}
_IN_BIN = 15  # events on average, at least


def _new_axes(rows: int, columns: int) -> list[Axes]:
    figure = plt.figure(figsize=(6 * columns, 4.5 * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, n + 1) for n in range(rows * columns)]


def _compare(
    axes: Sequence[Axes], edges: Floats, spectra: Floats, title: str, label: str
) -> dict[str, Any]:
    """``spectra`` are the data, their variance, the simulation before and after, the data after."""
    (data, variance, before, after, final), (upper, lower) = spectra, axes
    centres, widths, errors = (edges[1:] + edges[:-1]) / 2, np.diff(edges), np.sqrt(variance)
    artists: dict[str, Any] = {}
    for name, seen, model, colour in (
        ("before", data, before, COLOURS[1]),
        ("after", final, after, COLOURS[0]),
    ):
        artists[name] = upper.stairs(
            model / widths, edges, baseline=None, color=colour, lw=1.8, label=f"Simulation {name}"
        )
        known = model > 0
        ratio, error = seen[known] / model[known], errors[known] / model[known]
        lower.errorbar(centres[known], ratio, error, fmt="o", color=colour, ms=4, lw=1, label=name)
    if not np.allclose(final, data, atol=0.5 * errors.max()):
        upper.plot(centres, final / widths, "x", color=COLOURS[2], label="Data, smeared")
    artists["data"] = upper.errorbar(
        centres, data / widths, errors / widths, **_POINTS, label="Data"
    )
    lower.axhline(1, color=COLOURS[4], lw=1)
    upper.set(ylabel="Events / GeV", ylim=(0, None))
    lower.set(ylabel="Data / simulation")
    upper.set_title(title, loc="right")
    for ax in axes:
        ax.set(xlabel=label, xlim=edges[[0, -1]])
        ax.legend()
    return artists


@figure_style()
def plot_lepton_calibration(
    calibration: LeptonCalibration, axes: Sequence[Axes] | None = None
) -> dict[str, Any]:
    """The Z peak before and after the calibration, and the scale and the resolution against η.

    Parameters
    ----------
    calibration
        The result to show.
    axes
        Four: for the peak, its ratio, the scale and the resolution. The default is a new figure.

    Returns
    -------
    dict
        The artists ``"data"``, ``"before"``, ``"after"``, ``"scale"`` and ``"variance"``, and the
        ``"axes"``.
    """
    axes, size = axes or _new_axes(2, 2), len(calibration.mass_edges) - 1
    step = int(np.clip(size * _IN_BIN / calibration.events[0], 4, 14))
    stop = size // step * step
    spectra = calibration.spectra[:, :stop].reshape(5, -1, step).sum(axis=2)
    title = rf"$\chi^2$/ndf = {calibration.chi2:.0f}/{calibration.ndf}"
    edges = calibration.mass_edges[: stop + 1 : step]
    artists = _compare(axes[:2], edges, spectra, title, "Dilepton mass [GeV]")
    edges, bins = calibration.eta_edges, calibration.to_dict()["bins"]
    for ax, name, unit, neutral, label in (
        (axes[2], "scale", 1, 1, "Scale, data / simulation"),
        (
            axes[3],
            "variance",
            1e4,
            0,
            r"$(\sigma/p_\mathrm{T})^2$, data $-$ simulation [$10^{-4}$]",
        ),
    ):
        values, errors = (unit * np.array(bins[key]) for key in (name, f"{name}_error"))
        centres = (edges[1:] + edges[:-1]) / 2
        artists[name] = ax.errorbar(centres, values, errors, np.diff(edges) / 2, **_POINTS)
        ax.axhline(neutral, color=COLOURS[4], lw=1)
        axis = r"$\eta$" if edges[0] < 0 else r"$|\eta|$"
        ax.set(xlabel=f"Lepton {axis}", ylabel=label, xlim=edges[[0, -1]])
    return artists | {"axes": axes}


@figure_style()
def plot_boson_pt(weights: BosonPtWeights, axes: Sequence[Axes] | None = None) -> dict[str, Any]:
    """The dilepton pT before and after the reweighting, and the weight against the true pT.

    Parameters
    ----------
    weights
        The result to show.
    axes
        Three: for the spectrum, its ratio and the weight. The default is a new figure.

    Returns
    -------
    dict
        The artists ``"data"``, ``"before"``, ``"after"``, ``"Z"`` and ``"W"``, and the ``"axes"``.
    """
    axes = axes or _new_axes(1, 3)
    title = rf"$\chi^2$/ndf = {weights.chi2:.1f}/{weights.ndf:.1f}"
    spectra = weights.spectra[[0, 1, 2, 3, 0], :-1]  # the last bin is open
    label = r"Dilepton $p_\mathrm{T}$ [GeV]"
    artists = _compare(axes[:2], weights.edges[:-1], spectra, title, label)
    pt = weights.pt[weights.pt < 1.5 * weights.last_pt]
    for boson, colour in (("W", COLOURS[2]), ("Z", COLOURS[0])):
        kind: Any = boson
        weight = weights.weights(pt, kind)
        error = np.linalg.norm(weights.variations(pt, kind) - weight[:, None], axis=1)
        axes[2].fill_between(pt, weight - error, weight + error, color=colour, alpha=0.25, lw=0)
        (artists[boson],) = axes[2].plot(pt, weight, color=colour, label=boson)
    axes[2].axhline(1, color=COLOURS[4], lw=1)
    axes[2].set(xlabel=r"True boson $p_\mathrm{T}$ [GeV]", ylabel="Weight", xlim=(0, pt[-1]))
    axes[2].legend()
    for ax in axes:
        ax.set_xscale("symlog", linthresh=10, linscale=1)
        ticks = [each for each in (0, 5, 10, 20, 50, 100, 200, 500) if each < ax.get_xlim()[1]]
        ax.set_xticks(ticks, map(str, ticks))
    return artists | {"axes": axes}
