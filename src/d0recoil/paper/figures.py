"""The twelve figures, with the paper's panels. None of them shows data."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import hist
import numpy as np
from matplotlib.figure import Figure

from d0recoil import plotting
from d0recoil.fitting import FitResult
from d0recoil.plotting import figure_style
from d0recoil.recoil import RecoilLibrary
from d0recoil.simulation.full import Display

_PROFILES = {
    "figure06_mean_recoil": "mean_size",
    "figure07_mean_parallel": "mean_parallel",
    "figure08_rms_angle": "rms_angle",
    "figure09_rms_recoil": "rms_size",
}
_PAIR = (12.5, 4.8)


def _blank(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def _lettered(figure: Figure, panels: Sequence[Any], origin: str = "Fast simulation") -> Figure:
    for letter, ax in zip("abcd", panels, strict=False):
        if len(panels) > 1:
            ax.set_title(f"({letter}) {ax.get_title('left')}", loc="left")
    figure.suptitle(f"d0recoil · {origin}", x=0.995, ha="right", fontsize=10, color="0.4")
    return figure


def _mt_fits(fits: Mapping[str, Any]) -> list[str]:
    """The mass and the width from MT, or else whichever fits there are."""
    return [name for name in fits if name.endswith("_mt")] or list(fits)[:2]


def _line(ax: Any, start: complex, stop: complex, kind: str) -> None:
    t, step = np.linspace(0, 1, 400), stop - start
    phase, unit = 2 * np.pi * round(abs(step) / 0.36) * t, step / abs(step)
    wiggle = {
        "fermion": 0 * t,
        "boson": 0.12j * np.sin(phase),
        "gluon": 0.13 * (1 - np.cos(phase) + 1j * np.sin(phase)),
    }[kind]
    path = start + step * t + unit * wiggle
    ax.plot(path.real, path.imag, color="black", linewidth=1.6)
    if kind == "fermion":
        tip, tail = (start + step / 2 + side * 0.12 * unit for side in (1, -1))
        arrow = {"arrowstyle": "-|>", "color": "black", "mutation_scale": 20}
        ax.annotate("", (tip.real, tip.imag), (tail.real, tail.imag), arrowprops=arrow)


@figure_style()
def diagram() -> Figure:
    figure = _blank(7, 4.4)
    ax = figure.add_subplot(aspect="equal", xlim=(-0.6, 8.7), ylim=(-2.9, 2.9))
    for start, stop, kind in (
        (2j, 1.5 + 1j, "fermion"),
        (1.5 + 1j, 3, "fermion"),
        (3, 1.5 - 1j, "fermion"),
        (1.5 - 1j, -2j, "fermion"),
        (1.5 + 1j, 3.6 + 2.3j, "gluon"),
        (1.5 - 1j, 3.6 - 2.3j, "gluon"),
        (3, 5.5, "boson"),
        (5.5, 7.5 + 1.7j, "fermion"),
        (7.5 - 1.7j, 5.5, "fermion"),
    ):
        _line(ax, start, stop, kind)
    for x, y, text in (
        (-0.3, 2.1, "q"),
        (-0.3, -2.1, r"\bar{q}^{(\prime)}"),
        (3.95, 2.4, "g"),
        (3.95, -2.4, "g"),
        (4.25, 0.5, "W/Z"),
        (7.8, 1.9, r"\ell"),
        (8.0, -1.95, r"\bar{\nu}/\bar{\ell}"),
    ):
        ax.text(x, y, f"${text}$", ha="center", va="center", fontsize=18)
    ax.set_axis_off()
    return figure


@figure_style()
def event(display: Display) -> Figure:
    figure = Figure(figsize=(8, 6))
    ax: Any = figure.add_axes((-0.04, 0.03, 1, 1), projection="3d")
    ax.set_box_aspect((4, 4, 2.4))
    plotting.plot_event(*display, ax)
    return _lettered(figure, [ax], "Particle-level simulation")


@figure_style()
def _recoils(library: RecoilLibrary) -> Figure:
    figure = _blank(13.5, 4.4)
    panels = figure.subplots(1, 3, sharey=True)
    for pt, ax in zip((0.4, 10, 29), panels, strict=True):
        plotting.plot_recoils(library, pt, ax, rng=0)
        ax.set(xlim=(-40, 20), ylim=(-25, 25))
    return _lettered(figure, panels)


@figure_style()
def _posterior(library: RecoilLibrary) -> Figure:
    figure = _blank(6.5, 4.8)
    return _lettered(figure, [plotting.plot_posterior(library, 7, 3.5, figure.add_subplot())["ax"]])


@figure_style()
def _profile(library: RecoilLibrary, truth: hist.Hist[Any], quantity: str) -> Figure:
    figure = _blank(12.5, 5.6)
    panels = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=(3, 1.2))
    for unfolded, (top, bottom) in zip((False, True), panels.T, strict=True):
        plotting.plot_profile(
            library, quantity, top,
            unfolded=unfolded, truth=truth, difference_ax=bottom, edges=np.arange(26),
        )  # fmt: skip
    return _lettered(figure, panels[0])


@figure_style()
def _angle(library: RecoilLibrary, truth: hist.Hist[Any]) -> Figure:
    figure = _blank(*_PAIR)
    panels = figure.subplots(1, 2)
    for unfolded, ax in zip((False, True), panels, strict=True):
        plotting.plot_angle(library, 4.1, ax, unfolded=unfolded, truth=truth)
    panels[1].set_ylim(panels[0].get_ylim())
    return _lettered(figure, panels)


def of_library(library: RecoilLibrary, truth: hist.Hist[Any]) -> dict[str, Callable[[], Figure]]:
    return {
        "figure03_recoils": partial(_recoils, library),
        "figure05_posterior": partial(_posterior, library),
        **{name: partial(_profile, library, truth, each) for name, each in _PROFILES.items()},
        "figure10_angle": partial(_angle, library, truth),
    }


@figure_style()
def convergence(samples: Mapping[str, Mapping[str, Any]]) -> Figure:
    figure = _blank(*_PAIR)
    names = _mt_fits(samples["large"]["fits"])
    panels = figure.subplots(1, len(names), squeeze=False)[0]
    for name, ax in zip(names, panels, strict=True):
        for kind, sample in samples.items():
            fit = sample["fits"][name]
            plotting.plot_convergence(
                fit["values"], name.partition("_")[0], ax, errors=fit["errors"],
                true=fit["input"] if kind == "large" else None,
                label=f"{sample['events']:,} Z events",
            )  # fmt: skip
    return _lettered(figure, panels)


@figure_style()
def ensemble(fits: Mapping[str, Mapping[str, Any]]) -> Figure:
    figure, names = _blank(*_PAIR), _mt_fits(fits)
    panels = figure.subplots(1, len(names), squeeze=False)[0]
    for name, ax in zip(names, panels, strict=True):
        fit = fits[name]
        plotting.plot_ensemble(fit["values"], name.partition("_")[0], ax, true=fit["input"])
    return _lettered(figure, panels)


@figure_style()
def closure(results: Mapping[str, FitResult]) -> Figure:
    figure, panels = _blank(14, 11), []
    words = {"Data": "Particle level", "Fit": "Fast, with the library"}
    for result, part in zip(results.values(), np.array(figure.subfigures(2, 2)).flat, strict=False):
        top, bottom = part.subplots(2, sharex=True, height_ratios=(3, 1))
        for text in plotting.plot_fit(result, (top, bottom))["legend"].get_texts():
            text.set_text(words.get(text.get_text(), text.get_text()))
        panels.append(top)
    return _lettered(figure, panels, "Particle-level and fast simulations")
