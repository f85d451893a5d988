"""The look of the package's figures, which never changes matplotlib's global style."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
import mplhep

# Petroff's sequence (arXiv:2107.02270), which readers with colour blindness can tell apart.
COLOURS = ("#5790fc", "#f89c20", "#e42536", "#964a8b", "#9c9ca1", "#7a21dd")

_ADJUSTMENTS: dict[Any, Any] = {
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "axes.formatter.useoffset": False,
    "axes.labelsize": 14,
    "axes.linewidth": 1.1,
    "axes.titlesize": 14,
    "axes.titley": 1.0,  # finding the place takes a fifth of the time to draw a figure
    "figure.figsize": (7.0, 5.5),
    # The font that ships with matplotlib, so that a figure looks the same when saved later.
    "font.sans-serif": ["DejaVu Sans"],
    "mathtext.fontset": "dejavusans",
    "mathtext.default": "it",
    "font.size": 13,
    "legend.fontsize": 12,
    "legend.title_fontsize": 12,
    "xtick.labelsize": 12,
    "ytick.labelsize": 12,
    "xtick.major.size": 8,
    "ytick.major.size": 8,
    "xtick.minor.size": 4,
    "ytick.minor.size": 4,
}


@contextmanager
def figure_style() -> Iterator[None]:
    """mplhep's ROOT-like style at the size of a page, inside a ``with`` block or as a decorator.

    Yields
    ------
    None
        The style holds until the block ends.
    """
    # A notebook's backend turns interactive mode on as it starts, which the context would undo.
    plt.draw_if_interactive()  # type: ignore[no-untyped-call]
    with mpl.rc_context({**mplhep.style.ROOT, **_ADJUSTMENTS}):
        yield


def literal(text: str) -> str:
    """A user's text, made safe from matplotlib's mathtext."""
    return text.replace("$", r"\$")
