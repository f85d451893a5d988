"""The figure of the split check."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from d0recoil.checks import Comparison, SplitCheck
from d0recoil.plotting.style import COLOURS, figure_style

_SYMBOLS = {
    "u_parallel": r"$u_\parallel$",
    "u_perpendicular": r"$u_\perp$",
    "u": "$|u|$",
    "imbalance": r"$p_\mathrm{T} + u_\parallel$",
    "mass": "Dilepton mass",
    "boson_pt": r"Dilepton $p_\mathrm{T}$",
}


def check_axes(figure: Any, count: int) -> list[Axes]:
    return [figure.add_subplot(2, 3, number + 1) for number in range(count)]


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
    fit = rf"$\chi^2$/ndf = {comparison.chi2:.1f}/{comparison.ndf}, p = {comparison.p_value:.2g}"
    ax.set_title(fit, loc="right")
    return points


@figure_style()
def plot_split_check(check: SplitCheck, axes: Sequence[Axes] | None = None) -> dict[str, Any]:
    """The ratio of data to prediction in each comparison, with the errors of both.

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
