"""What every study returns, and how its numbers are written."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from d0recoil._typing import Floats
from d0recoil.analysis.tables import FIT_LABELS, TextTable
from d0recoil.fitting.results import plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

METHODS = {
    "smooth": "Library, default unfolding",
    "paper": "Library, the paper's unfolding",
    "none": "Library, not unfolded",
    "parameterized": "Parameterized model, fitted",
    "ratio": "Ratio method",
}


@dataclass(frozen=True, repr=False)
class Study:
    """The result of a study.

    Attributes
    ----------
    summary
        Its numbers in GeV, as they stand in ``paper.json``.
    tables
        By file name. They show in MeV, in a notebook and through `str`.
    figures
        By file name, a function that draws the figure and returns it.
    """

    summary: Mapping[str, Any]
    tables: Mapping[str, TextTable] = field(default_factory=dict)
    figures: Mapping[str, Callable[[], Figure]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "summary", plain(self.summary))

    def __repr__(self) -> str:
        drawn = [f"Figures: {', '.join(self.figures)}"] if self.figures else []
        return "\n".join([*map(as_text, self.tables.values()), *drawn])

    def _repr_html_(self) -> str | None:
        return "".join(table.html() for table in self.tables.values()) or None


def as_text(table: TextTable) -> str:
    """A Markdown table with aligned columns."""
    widths = [max(map(len, each)) for each in zip(table.header, *table.rows, strict=True)]

    def line(cells: Sequence[str]) -> str:
        first, *rest = zip(cells, widths, strict=True)
        return f"| {' | '.join([first[0].ljust(first[1]), *(c.rjust(w) for c, w in rest)])} |"

    rule = line(["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    lines = [table.title, "", line(table.header), rule, *map(line, table.rows), "", *table.notes]
    return "\n".join(lines).rstrip() + "\n"


def header(first: str, names: Iterable[str]) -> list[str]:
    return [first, *(FIT_LABELS[name] for name in names)]


def mev(value: float | None, *errors: float | None, digits: int = 1) -> str:
    """A value in GeV and its errors, in MeV. No error is rounded to 0."""
    if value is None or not np.isfinite(value):
        return "n/a"
    shown = f"{round(1000 * value, digits) + 0.0:.{digits}f}"
    least = 10.0 ** (-3 - digits)
    return " ± ".join([shown, *(mev(e and max(e, least), digits=digits) for e in errors)])


def mean_and_error(values: Floats) -> tuple[Floats, Floats]:
    """Over the first axis, which counts independent samples."""
    return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))


def shift_and_error(fit_values: Floats) -> tuple[Floats, Floats]:
    """From shifts by (sample, half of the W events, fit): both are sources of noise."""
    shift, error = mean_and_error(fit_values.mean(axis=1))
    first, second = fit_values.mean(axis=0)
    return shift, np.hypot(error, (first - second) / 2)


def by_fit(names: Sequence[str], **columns: Any) -> dict[str, dict[str, Any]]:
    """Arrays over the fits, as a record for each fit."""
    return {name: {key: each[i] for key, each in columns.items()} for i, name in enumerate(names)}


def shift_row(label: str, shifts: Mapping[str, Mapping[str, Any]]) -> list[str]:
    return [label, *(mev(each["shift"], each["error"]) for each in shifts.values())]
