"""All the fits of a run in one figure."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from d0recoil.errors import InputError
from d0recoil.fitting import FitResult
from d0recoil.plotting.fits import plot_fit
from d0recoil.plotting.style import figure_style


def fit_axes(figure: Any) -> Any:
    """A main panel over a χ panel, in a figure or a subfigure."""
    return figure.subplots(2, sharex=True, height_ratios=(3, 1))


@figure_style()
def plot_all_fits(fits: Mapping[str, FitResult]) -> Figure:
    """A new figure with the data against the best template of each fit."""
    drawn = [each for each in fits.values() if each.prediction is not None]
    if not drawn:
        raise InputError("No fit has anything to draw. See the reason of each.")
    rows, columns = (len(drawn) + 1) // 2, min(len(drawn), 2)
    figure = plt.figure(figsize=(7 * columns, 5.5 * rows), layout="constrained")
    panels = figure.subfigures(rows, columns, squeeze=False).ravel()
    for fit, panel in zip(drawn, panels, strict=False):
        plot_fit(fit, fit_axes(panel))
    return figure
