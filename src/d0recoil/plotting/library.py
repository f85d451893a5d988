"""Figures of a library."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from d0recoil._typing import Floats, Seed
from d0recoil.plotting.style import COLOURS, figure_style, literal
from d0recoil.recoil import RecoilLibrary
from d0recoil.recoil.profile import Profile
from d0recoil.recoil.slices import compare_slices

_EDGES = (0, 1.5, 3, 4.5, 6, 8, 10, 13, 16, 20, 25, 30, 40, 50, 70, 100, 200, 500)
_MIN_EVENTS = 30
_RESPONSE = r"Response $-\langle u_\parallel\rangle\,/\,p_\mathrm{T}$"
# The panel, colour, marker and label of each quantity of `Slices`.
_CURVES = (
    (0, 0, "o", ""),
    (1, 0, "o", r", $u_\parallel$"),
    (1, 2, "s", r", $u_\perp$"),
    (2, 0, "o", ", $x$"),
    (2, 2, "s", ", $y$"),
)


def profile_edges(library: RecoilLibrary) -> Floats:
    """Edges of the library's own pT axis that leave each bin 30 events or more."""
    own = library.hist.axes[0].edges
    edges = np.unique(own[np.searchsorted(own, np.array(_EDGES) - 1e-6)])
    weight = library.profile(edges).weight
    below = np.append(0, np.cumsum(weight)) * library.measured.effective_events / weight.sum()
    kept = [0]
    for i in range(1, len(edges)):
        if below[i] - below[kept[-1]] >= _MIN_EVENTS:
            kept.append(i)
    return edges[kept if len(kept) > 1 else [0, -1]]


def _points(moments: Profile, events: float) -> list[tuple[Floats, Floats]]:
    count = np.maximum(moments.weight * events / moments.weight.sum(), 1e-9)
    return [
        (-moments.mean_parallel / moments.pt, moments.rms_parallel / moments.pt / np.sqrt(count)),
        (moments.rms_parallel, moments.rms_parallel / np.sqrt(2 * count)),
        (moments.rms_perpendicular, moments.rms_perpendicular / np.sqrt(2 * count)),
    ]


@figure_style()
def plot_library(
    library: RecoilLibrary, axes: Sequence[Axes] | None = None, *, edges: Any = None
) -> dict[str, Any]:
    """The response and the two resolutions against the boson's pT, before and after unfolding.

    The error bars are those of a Gaussian sample with each bin's number of events. The RMS of u∥
    includes the change of its mean across a bin.

    Parameters
    ----------
    library
        The recoil library.
    axes
        Three panels. By default a new figure is made.
    edges
        Of the bins in pT, in GeV. By default they end where fewer than 30 events are left.

    Returns
    -------
    dict
        Lists of three artists as ``"measured"`` and ``"unfolded"``, and the ``"axes"``.
    """
    if axes is None:
        _, axes = plt.subplots(1, 3, figsize=(14, 4.6), layout="constrained")
    edges = profile_edges(library) if edges is None else edges
    looks: dict[str, dict[str, Any]] = {
        "measured": {"fmt": "s", "color": COLOURS[2], "mfc": "none", "label": "Before unfolding"},
        "unfolded": {"fmt": "o", "color": "black", "ms": 5, "label": "After unfolding"},
    }
    if library.method.unfolding == "none":
        del looks["unfolded"]
    artists: dict[str, Any] = {"axes": axes}
    for name, look in looks.items():
        moments = library.profile(edges, unfolded=name == "unfolded")
        artists[name] = [
            ax.errorbar(moments.pt, *points, elinewidth=1, **look)
            for ax, points in zip(
                axes, _points(moments, library.measured.effective_events), strict=True
            )
        ]
    labels = (
        _RESPONSE,
        r"RMS of $u_\parallel$ [GeV]",
        r"RMS of $u_\perp$ [GeV]",
    )
    for ax, label in zip(axes, labels, strict=True):
        ax.set(xscale="log", xlabel=r"Boson $p_\mathrm{T}$ [GeV]", ylabel=label)
        low, high = ax.get_xlim()
        ax.set_xticks([x for x in (1, 2, 5, 10, 20, 50, 100, 200) if low <= x <= high])
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    artists["legend"] = axes[1].legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, columnspacing=0.5, handletextpad=0
    )
    return artists


@figure_style()
def plot_conditions(library: RecoilLibrary, axes: Any = None, *, rng: Seed = 0) -> dict[str, Any]:
    """The response, the resolutions and the offset in slices of each condition and category.

    Points are the Z events. Lines are the library's draws for the same conditions, with the boson
    smeared by the response matrix. The resolutions are the RMS about each slice's offset and mean
    response, over all pT.

    Parameters
    ----------
    library
        One with conditions.
    axes
        Three panels for each of ``library.conditions.names``. By default a new figure is made.
    rng
        A seed or generator for the draws.

    Returns
    -------
    dict
        As ``"data"`` and ``"library"``, five artists for each name; and the ``"axes"``.
    """
    found = compare_slices(library, rng)
    if axes is None:
        size = (14, 0.4 + 3.8 * len(found))
        _, axes = plt.subplots(len(found), 3, figsize=size, layout="constrained")
    artists: dict[str, Any] = {"axes": axes, "data": {}, "library": {}}
    for (name, slices), row in zip(found.items(), np.reshape(axes, (-1, 3)), strict=True):
        points, lines = (
            artists["data"].setdefault(name, []),
            artists["library"].setdefault(name, []),
        )
        for i, (panel, colour, marker, label) in enumerate(_CURVES):
            ax, x = row[panel], slices.position
            lines += ax.plot(
                x, slices.library[:, i], "_-", color=COLOURS[colour], ms=14, label=f"Library{label}"
            )
            look = {
                "fmt": marker,
                "color": COLOURS[colour],
                "mec": "black",
                "ms": 5,
                "elinewidth": 1,
            }
            points.append(
                ax.errorbar(
                    x, slices.data[:, i], slices.error[:, i], label=f"Z data{label}", **look
                )
            )
        for ax, label in zip(row, (_RESPONSE, "RMS [GeV]", "Offset [GeV]"), strict=True):
            ax.set(xlabel=literal(name), ylabel=label)
            if name in library.conditions.categories:
                ax.set_xticks(slices.position)
                ax.set_xlabel(f"{literal(name)}, lower edge of the category")
                ax.tick_params(axis="x", which="minor", bottom=False, top=False)
    for ax in np.ravel(axes)[:3]:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, columnspacing=1)
    return artists
