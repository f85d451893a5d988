"""The figures of the split check and of the W recoil."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from d0recoil._typing import Floats, Integers
from d0recoil.checks import Comparison, RecoilCheck, SplitCheck
from d0recoil.checks.spectrum import Spectrum
from d0recoil.plotting.style import COLOURS, figure_style, literal

_SYMBOLS = {
    "u_parallel": r"$u_\parallel$",
    "u_perpendicular": r"$u_\perp$",
    "u": "$|u|$",
    "imbalance": r"$p_\mathrm{T} + u_\parallel$",
    "mass": "Dilepton mass",
    "boson_pt": r"Dilepton $p_\mathrm{T}$",
}
_CONTROLS = {
    "u": "$|u|$ [GeV]",
    "u_parallel": r"$u_\parallel$ along the lepton [GeV]",
    "u_perpendicular": r"$u_\perp$ across the lepton [GeV]",
    "sum_et": "SET [GeV]",
    "met_phi": r"MET $\phi$",
}
_SHOWN_BINS = 24


def check_axes(figure: Any, count: int) -> list[Axes]:
    return [figure.add_subplot(2, 3, number + 1) for number in range(count)]


def control_axes(figure: Any, count: int) -> list[tuple[Axes, Axes]]:
    rows = max(-(-count // 3), 1)
    figure.set_size_inches(14, 4.8 * rows)
    grid = figure.add_gridspec(rows, 3)
    pairs = (grid[at].subgridspec(2, 1, height_ratios=(3, 1), hspace=0.1) for at in range(count))
    return [(figure.add_subplot(pair[0]), figure.add_subplot(pair[1])) for pair in pairs]


def _draw(comparison: Comparison, ax: Axes) -> Any:
    # The bins are quantiles with open ends, so they are drawn equally wide.
    positions = np.arange(len(comparison.data)) + 0.5
    ratio, errors = (x / comparison.prediction for x in (comparison.data, comparison.errors))
    ax.axhline(1, color=COLOURS[2], linewidth=1.5)
    points = ax.errorbar(positions, ratio, errors, xerr=0.5, fmt="o", color="black", ms=5, lw=1)
    edges = [f"{edge:.1f}" for edge in comparison.inner_edges]
    ax.set_xticks(range(1, len(positions)), edges, rotation=45)
    ax.set_xticks([], minor=True)
    reach = 1.15 * np.max(np.abs(ratio - 1) + errors)
    ax.set(xlim=(0, len(positions)), ylim=(1 - reach, 1 + reach), ylabel="Data / prediction")
    ax.set_title(_goodness(comparison), loc="right")
    return points


def _goodness(comparison: Comparison) -> str:
    return rf"$\chi^2$/ndf = {comparison.chi2:.1f}/{comparison.ndf}, p = {comparison.p_value:.2g}"


@figure_style()
def plot_split_check(check: SplitCheck, axes: Sequence[Axes] | None = None) -> dict[str, Any]:
    """The ratio of data to prediction in each comparison, with the errors of both.

    Parameters
    ----------
    check
        What `d0recoil.checks.split_check` returned.
    axes
        One panel for each comparison. By default a new figure is made.

    Returns
    -------
    dict
        The points of each comparison by its name, and the ``"axes"``, one for each.
    """
    if axes is None:
        axes = check_axes(plt.figure(figsize=(14, 9), layout="constrained"), len(check.comparisons))
    artists: dict[str, Any] = {"axes": axes}
    for (name, comparison), ax in zip(check.comparisons.items(), axes, strict=True):
        artists[name] = _draw(comparison, ax)
        ax.set_xlabel(f"{_SYMBOLS[name]} [GeV]")
    return artists


def _shown_bins(data: Spectrum, simulated: Spectrum) -> tuple[Integers, Floats]:
    """About equal bins over the bulk of both sides: indices of fine edges, and values."""
    fine, sides = np.sinh(data.grid.edges), (data, simulated)
    low = np.sinh(min(each.quantile(0.002) for each in sides))
    high = np.sinh(max(each.quantile(0.998) for each in sides))
    filled = np.sinh(data.grid.centres[data.counts + simulated.counts > 0])
    if np.all(np.abs(filled - filled.round()) < 0.01 * np.maximum(np.abs(filled), 1)):  # a count
        step = max(np.ceil((high - low) / _SHOWN_BINS), 1)
        wanted = np.arange(round(low) - 0.5, round(high) + step, step)
        if high < 1 / data.grid.step:  # beyond that, a fine bin holds several integers
            return np.abs(fine - wanted[:, None]).argmin(axis=1), wanted
    wanted = np.linspace(low, high, _SHOWN_BINS + 1)
    borders = np.unique(np.searchsorted(fine, wanted) - (wanted == low))
    borders = np.clip(borders, 0, len(fine) - 1)
    # A cut, or ±π, may end the events within the outer bins.
    ends = np.sinh([min(each.low for each in sides), max(each.high for each in sides)])
    return borders, np.clip(fine[borders], *ends)


def _draw_control(data: Spectrum, simulated: Spectrum, ax: Axes, below: Axes) -> Any:
    borders, edges = _shown_bins(data, simulated)
    widths, centres = np.diff(edges), (edges[1:] + edges[:-1]) / 2
    seen, squares, expected = (
        np.diff(np.append(0, each.cumsum())[borders]) / widths
        for each in (data.sums, data.squares, simulated.sums)
    )
    errors = np.sqrt(np.maximum(squares, 0) / widths)
    expected *= data.sums.sum() / simulated.sums.sum()
    ax.stairs(expected, edges, fill=True, color=COLOURS[0], alpha=0.6, label="Simulated")
    style: dict[str, Any] = {"fmt": "o", "color": "black", "ms": 3.5, "lw": 1}
    points = ax.errorbar(centres, seen, errors, label="W data", **style)
    ax.set(xlim=(edges[0], edges[-1]), ylim=(0, 1.35 * max(seen.max(), expected.max())))
    ax.tick_params(labelbottom=False)
    known = expected > 0
    ratio, spread = seen[known] / expected[known], errors[known] / expected[known]
    below.axhline(1, color=COLOURS[0], linewidth=1.5)
    below.errorbar(centres[known], ratio, spread, **style)
    reach = min(1.5 * np.quantile(np.abs(ratio - 1) + spread, 0.8), 1.0) if known.any() else 1.0
    below.set(xlim=ax.get_xlim(), ylim=(1 - reach, 1 + reach), ylabel="Ratio")
    return points


@figure_style()
def plot_recoil_check(
    check: RecoilCheck, axes: Sequence[tuple[Axes, Axes]] | None = None
) -> dict[str, Any]:
    """The control plots of the W data, with the simulated candidates scaled to their number.

    Parameters
    ----------
    check
        What `d0recoil.checks.recoil_check` returned. The error bars are the data's alone. Each χ²
        is the check's, which has wider bins and includes the library's noise.
    axes
        For each comparison, the axes of the distribution and those of the ratio.

    Returns
    -------
    dict
        The data's points by the name of each comparison, and the ``"axes"``.
    """
    if axes is None:
        axes = control_axes(plt.figure(layout="constrained"), len(check.comparisons))
    artists: dict[str, Any] = {}
    for (name, comparison), (ax, below) in zip(check.comparisons.items(), axes, strict=True):
        artists[name] = _draw_control(check.data[name], check.simulated[name], ax, below)
        label = _CONTROLS.get(name, literal(name))
        below.set_xlabel(label)
        ax.set_ylabel("Events / GeV" if "[GeV]" in label else "Events / unit")
        ax.set_title(_goodness(comparison), loc="right")
    if axes:
        axes[0][0].legend(ncols=2, loc="upper center")
    return artists | {"axes": axes}
