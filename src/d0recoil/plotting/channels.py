"""Figures of a fit's channels and nuisance parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from d0recoil.errors import InputError
from d0recoil.fitting import ChannelAgreement, FitResult
from d0recoil.fitting.results import goodness
from d0recoil.plotting.fits import SYMBOLS
from d0recoil.plotting.style import COLOURS, figure_style


def _name_rows(ax: Axes, names: Sequence[str]) -> None:
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", which="both", length=0)


@figure_style()
def plot_channels(agreement: ChannelAgreement, ax: Axes | None = None) -> dict[str, Any]:
    """Each channel's own result minus that of all together, with the χ² of their agreement.

    Parameters
    ----------
    agreement
        One entry of what `fit_channels` returns.
    ax
        By default a new figure is made.

    Returns
    -------
    dict
        The artists by name, and the axes as ``"ax"``.
    """
    if not (names := list(agreement.differences)):
        raise InputError(f"No channel has a valid fit {agreement.name}. See left_out for why.")
    ax = ax or plt.subplots(figsize=(7, 2 + 0.45 * len(names)), layout="constrained")[1]
    values, errors = (
        1000 * np.array(list(x.values())) for x in (agreement.differences, agreement.errors)
    )
    points = ax.errorbar(values, range(len(names)), xerr=errors, fmt="o", color="black")
    line = ax.axvline(0, color=COLOURS[2], linewidth=1.5)
    _name_rows(ax, names)
    parameter, _, observable = agreement.name.partition("_")
    ax.set_xlabel(f"{SYMBOLS[parameter]}, channel − all [MeV]")
    ax.set_title(SYMBOLS[observable], loc="left")
    ax.set_title(rf"$\chi^2$/ndf = {goodness(agreement.chi2, agreement.ndf)}", loc="right")
    return {"ax": ax, "channels": points, "common": line}


@figure_style()
def plot_nuisances(
    result: FitResult, axes: Sequence[Axes] | None = None, *, most: int = 15
) -> dict[str, Any]:
    """The pulls of a fit's nuisance parameters beside their impacts, the largest impact first.

    Parameters
    ----------
    result
        A fit with backgrounds or profiled variations.
    axes
        The left and the right panel. By default a new figure is made.
    most
        How many parameters to show.

    Returns
    -------
    dict
        The artists by name, and the two panels as ``"axes"``.
    """
    names = sorted(result.impacts, key=lambda name: -abs(result.impacts[name]))[:most]
    if not names:
        raise InputError(f"The fit {result.name} has no fitted nuisance parameter to draw.")
    if axes is None:
        _, axes = plt.subplots(
            1, 2, sharey=True, figsize=(8, 2 + 0.4 * len(names)), layout="constrained"
        )
    (left, right), rows = axes, range(len(names))
    pulls, errors, impacts = (
        np.array([each[name] for name in names])
        for each in (result.nuisances, result.nuisance_errors, result.impacts)
    )
    artists: dict[str, Any] = {"axes": (left, right)}
    artists["constraint"] = left.axvspan(-1, 1, color="0.92", zorder=0, linewidth=0)
    artists["pulls"] = left.errorbar(pulls, rows, xerr=errors, fmt="o", color="black")
    artists["impacts"] = right.barh(rows, 1000 * impacts, height=0.6, color=COLOURS[0])
    right.axvline(0, color="black", linewidth=0.8)
    reach = max(2.5, 1.1 * np.max(np.abs(pulls) + errors))
    left.set(xlim=(-reach, reach), xlabel=r"Pull [$\sigma$]")
    right.set_xlabel(f"Impact on {SYMBOLS[result.parameter]} [MeV]")
    left.set_title(SYMBOLS[result.observable], loc="left")
    if len(result.impacts) > len(names):
        right.set_title(f"{len(names)} of {len(result.impacts)}", loc="right")
    _name_rows(left, names)
    right.tick_params(axis="y", which="both", length=0)
    return artists
