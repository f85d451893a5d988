"""Figures of what a library holds, and of what its unfolding does."""

from __future__ import annotations

from typing import Any

import hist
import mplhep
import numpy as np
from matplotlib.axes import Axes

from d0recoil._settings import suggest
from d0recoil._typing import Floats, Seed
from d0recoil.errors import InputError
from d0recoil.kinematics import components, momenta
from d0recoil.plotting.fits import _new_axes
from d0recoil.plotting.library import profile_edges
from d0recoil.plotting.style import COLOURS, figure_style
from d0recoil.recoil import RecoilLibrary
from d0recoil.recoil.profile import profile

_PT = r"$p_\mathrm{T}$"
_QUANTITIES = {
    "mean_size": r"Mean of $|u|$ [GeV]",
    "mean_parallel": r"Mean of $u_\parallel$ [GeV]",
    "rms_angle": r"RMS of $\psi$ [rad]",
    "rms_size": r"RMS of $|u|$ [GeV]",
    "rms_parallel": r"RMS of $u_\parallel$ [GeV]",
    "rms_perpendicular": r"RMS of $u_\perp$ [GeV]",
}


def _bin(axis: Any, value: float, what: str) -> tuple[int, str]:
    if not axis.edges[0] <= value < axis.edges[-1]:
        raise InputError(f"The {what} must lie in 0 to {axis.edges[-1]:g} GeV, but is {value}.")
    index = int(axis.index(value))
    return index, "{:g} to {:g} GeV".format(*axis[index])


def _map(library: RecoilLibrary, unfolded: bool) -> tuple[hist.Hist[Any], str]:
    if unfolded and library.method.unfolding != "none":
        return library.hist, "Unfolded"
    return library.measured.hist, "Measured"


@figure_style()
def plot_recoils(
    library: RecoilLibrary,
    pt: float,
    ax: Axes | None = None,
    *,
    points: int = 2000,
    rng: Seed = None,
) -> dict[str, Any]:
    """Recoils drawn for one boson, along and across it.

    Parameters
    ----------
    library
        The recoil library.
    pt
        The boson's true pT, in GeV.
    ax
        The matplotlib axes to draw on. By default a new figure is made.
    points
        The number of recoils.
    rng
        A seed or a NumPy random generator. Without it, each call gives other random numbers.

    Returns
    -------
    dict
        The artists by name, and the axes as ``"ax"``.
    """
    _bin(library.hist.axes[0], pt, "boson's pT")
    boson = momenta(px=np.full(points, max(pt, 1e-9)), py=np.zeros(points))
    along, across = components(library.sample(boson, rng=rng))
    ax = ax or _new_axes()
    dots = ax.scatter(along, across, s=4, color="black", linewidths=0)
    ax.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    ax.axvline(0, color="0.7", linewidth=0.8, zorder=0)
    ax.set(xlabel=r"$u_\parallel$ [GeV]", ylabel=r"$u_\perp$ [GeV]")
    ax.set_title(f"True {_PT} = {pt:g} GeV", loc="right")
    return {"ax": ax, "recoils": dots}


def true_pt_posterior(library: RecoilLibrary, pt: float, recoil: float) -> Floats:
    """P(true pT | measured pT, abs(u)) ∝ K(measured pT | true pT) · P(true pT, abs(u))."""
    if library.response is None:
        raise InputError("This library was not unfolded, so it has no posterior.")
    axes = library.measured.binning.axes()
    row, size = _bin(axes.pt, pt, "measured pT")[0], _bin(axes.u, recoil, "recoil")[0]
    smooth = library.prior if library.method.steps == 1 else None
    prior = (library.hist if smooth is None else smooth.hist(axes)).values()[:, :, size].sum(axis=1)
    joint = library.response.hist.values()[:, row].sum(axis=0) * prior
    if joint.sum() <= 0:
        raise InputError(f"The library has nothing near a pT of {pt:g} and a recoil of {recoil:g}.")
    return np.asarray(joint / joint.sum())


@figure_style()
def plot_posterior(
    library: RecoilLibrary, pt: float, recoil: float, ax: Axes | None = None
) -> dict[str, Any]:
    """The distribution of the true pT of a Z event, given what was measured.

    These are the shares in which the unfolding hands out such an event, averaged over ψ.

    Parameters
    ----------
    library
        The recoil library.
    pt, recoil
        The event's measured pT and the size of its recoil, in GeV.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    dict
        The artists by name, and the axes as ``"ax"``.
    """
    shares, axis = true_pt_posterior(library, pt, recoil), library.hist.axes[0]
    ax, unit = ax or _new_axes(), axis.widths[0]
    values = shares * unit / axis.widths
    artists: dict[str, Any] = {"ax": ax}
    artists["posterior"] = ax.stairs(values, axis.edges, fill=True, color=COLOURS[0])
    artists["measured"] = ax.axvline(pt, color=COLOURS[2], label=f"Measured {_PT}")
    seen = np.flatnonzero(values > 1e-3 * values.max())
    ax.set(
        xlim=(axis.edges[seen[0]], axis.edges[seen[-1] + 1]),
        xlabel=f"True boson {_PT} [GeV]",
        ylabel=f"Probability / {unit:g} GeV",
    )
    ax.set_title(f"Measured {_PT} = {pt:g} GeV, $|u|$ = {recoil:g} GeV", loc="right")
    artists["legend"] = ax.legend(loc="upper right")
    return artists


@figure_style()
def plot_profile(
    library: RecoilLibrary,
    quantity: str,
    ax: Axes | None = None,
    *,
    unfolded: bool = True,
    truth: hist.Hist[Any] | None = None,
    difference_ax: Axes | None = None,
    edges: Any = None,
) -> dict[str, Any]:
    """A moment of the recoil against the boson's pT.

    Parameters
    ----------
    library
        The recoil library.
    quantity
        ``"mean_size"``, ``"mean_parallel"``, ``"rms_angle"``, ``"rms_size"``, ``"rms_parallel"``
        or ``"rms_perpendicular"``.
    ax
        The matplotlib axes to draw on. By default a new figure is made.
    unfolded
        Whether to use the unfolded histogram, or the one in the pT of the two leptons.
    truth
        A histogram like ``library.hist``, but binned in a simulation's true boson, to compare with.
    difference_ax
        A panel for library − ``truth``.
    edges
        Of the bins in pT, in GeV.

    Returns
    -------
    dict
        The artists by name, and the axes as ``"ax"``.
    """
    if quantity not in _QUANTITIES:
        raise InputError(f"There is no quantity {quantity!r}. {suggest(quantity, _QUANTITIES)}")
    ax, edges = ax or _new_axes(), profile_edges(library) if edges is None else edges
    recoil_map, label = _map(library, unfolded)
    own = profile(recoil_map, edges)
    boxes: dict[str, Any] = {"color": COLOURS[2], "mfc": "none", "ms": 7}
    artists: dict[str, Any] = {"ax": ax}
    values = getattr(own, quantity)
    (artists["library"],) = ax.plot(own.pt, values, "s", label=f"{label} {_PT}", **boxes)
    ax.set(xlabel=f"Boson {_PT} [GeV]", ylabel=_QUANTITIES[quantity])
    if truth is not None:
        true = profile(truth, edges)
        wanted = getattr(true, quantity)
        (artists["truth"],) = ax.plot(true.pt, wanted, "ko", ms=4, label=f"True {_PT}")
        if difference_ax is not None:
            (artists["difference"],) = difference_ax.plot(own.pt, values - wanted, "s", **boxes)
            difference_ax.axhline(0, color="black", linewidth=0.8)
            difference_ax.set_ylabel("Minus true", loc="center")
            difference_ax.set_xlabel(ax.get_xlabel())
            ax.set_xlabel("")
    artists["legend"] = ax.legend(loc="best")
    return artists


@figure_style()
def plot_angle(
    library: RecoilLibrary,
    pt: float,
    ax: Axes | None = None,
    *,
    unfolded: bool = True,
    truth: hist.Hist[Any] | None = None,
) -> dict[str, Any]:
    """The angle ψ between the recoil and the boson. Each distribution has unit area.

    Parameters
    ----------
    library
        The recoil library.
    pt
        A boson pT in GeV, whose bin is shown.
    ax
        The matplotlib axes to draw on. By default a new figure is made.
    unfolded, truth
        As in `plot_profile`.

    Returns
    -------
    dict
        The artists by name, and the axes as ``"ax"``.
    """
    recoil_map, label = _map(library, unfolded)
    row, span = _bin(recoil_map.axes[0], pt, "boson's pT")

    def density(each: hist.Hist[Any]) -> tuple[Floats, Floats]:
        values = each.values()[each.axes[0].index(pt)].sum(axis=1)
        if values.sum() <= 0:
            raise InputError(f"The bin {row} of pT, {span}, holds no events. Choose another.")
        while len(values) > 32 and len(values) % 2 == 0:
            values = values[::2] + values[1::2]
        edges = np.linspace(0, 2 * np.pi, len(values) + 1)
        return values / values.sum() / edges[1], edges

    (values, edges), ax = density(recoil_map), ax or _new_axes()
    artists: dict[str, Any] = {"ax": ax}
    if truth is not None:
        artists["truth"] = mplhep.histplot(
            *density(truth), ax=ax, color="black", edges=False, yerr=False, label="True boson"
        )
    centres = (edges[1:] + edges[:-1]) / 2
    (artists["library"],) = ax.plot(centres, values, "o", color=COLOURS[2], label=f"{label} boson")
    ax.set(xlim=(0, 2 * np.pi), xlabel=r"$\psi$ [rad]", ylabel="Fraction of events / rad")
    ax.set_ylim(0, 1.25 * ax.get_ylim()[1])
    ax.set_title(f"Boson {_PT} of {span}", loc="right")
    artists["legend"] = ax.legend(loc="upper right")
    return artists
