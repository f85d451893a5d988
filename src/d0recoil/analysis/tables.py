"""A result as tables of text, which the terminal, notebooks and the report all show."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from html import escape
from typing import NamedTuple

from d0recoil.fitting import Combination, FitResult, JointResult
from d0recoil.fitting.results import not_parabolic, why_not_valid
from d0recoil.simulation.spectra import Z_MASS
from d0recoil.uncertainties.budget import Budget

FIT_LABELS = {
    "mass_mt": "Mass, MT",
    "mass_pt": "Mass, pT",
    "mass_met": "Mass, MET",
    "width_mt": "Width, MT",
}
_NOT_EVALUATED = "not evaluated"


class TextTable(NamedTuple):
    """A table of results, whose cells are text. ``str`` lays it out for a terminal.

    Attributes
    ----------
    title, header
        The caption, and the heading of each column.
    rows
        The cells of each row.
    notes
        The lines below the table.
    totals
        The indices of the rows that are totals.
    """

    title: str
    header: list[str]
    rows: list[list[str]]
    notes: list[str]
    totals: tuple[int, ...] = ()  # the rows to stress

    def html(self) -> str:
        def row(cells: list[str], tag: str, style: str = "") -> str:
            return f"<tr{style}>{''.join(f'<{tag}>{escape(each)}</{tag}>' for each in cells)}</tr>"

        body = "".join(
            row(cells, "td", ' style="font-weight:bold"' * (number in self.totals))
            for number, cells in enumerate(self.rows)
        )
        notes = "".join(f"<p><small>{escape(note)}</small></p>" for note in self.notes)
        caption = f"<caption>{escape(self.title)}</caption>"
        return f"<table>{caption}{row(self.header, 'th')}{body}</table>{notes}"


def _in_quadrature(sizes: Iterable[float | None]) -> float | None:
    known = [each for each in sizes if each is not None]
    return math.hypot(*known) if known else None


def _mev(size: float | None) -> str:
    if size is None:
        return _NOT_EVALUATED
    return "< 0.1" if size < 5e-5 else f"{1000 * size:.1f}"


def fits_table(
    fits: Mapping[str, FitResult], combination: Combination | None, joint: JointResult | None
) -> TextTable:
    def row(label: str, result: FitResult | Combination) -> list[str]:
        other = _in_quadrature(result.uncertainties.values())
        errors = ["-" if x is None else f"{x:.4f}" for x in (result.stat, other, result.total)]
        return [label, f"{result.value:.4f}", *errors, f"{result.chi2:.1f}/{result.ndf}"]

    rows, notes = [], []
    for name, fit in fits.items():
        label = FIT_LABELS[name]
        rows.append(row(label, fit) if fit.valid else [label, "not valid", "", "", "", ""])
        if fit.valid and not fit.parabolic:
            notes.append(f"{label}: the likelihood is {not_parabolic(fit.interval)}.")
        if fit.minos and not fit.valid:
            notes.append(f"{label}: {fit.reason} It gave {fit.value:.4f} ± {fit.stat:.4f}.")
        elif fit.interval and not fit.valid:
            notes.append(f"{label}: {why_not_valid(fit)}")
        if fit.valid and fit.held_from != "fit":
            notes.append(
                f"The {fit.parameter} is fitted at a {fit.held_parameter} of {fit.held:g}."
            )
    if combination is not None:
        rows.append(row("Mass, combined", combination))
    if joint is not None and joint.valid:
        notes.append(
            f"Joint fit of MT: mass {joint.mass:.4f} ± {joint.mass_error:.4f}, width "
            f"{joint.width:.4f} ± {joint.width_error:.4f}, correlation {joint.correlation:.2f} "
            "(statistical only)."
        )
        for name, interval in () if joint.parabolic else joint.intervals.items():
            notes.append(f"Its likelihood of the {name} is {not_parabolic(interval)}.")
    elif joint is not None:
        notes.append(f"The joint fit is not valid. {joint.reason}")
    blinded = any(each.blinded for each in fits.values())
    title = "Results in GeV" + ", BLINDED by hidden offsets" * blinded
    header = ["Fit", "Value", "Stat.", "Syst.", "Total", "χ²/ndf"]
    return TextTable(title, header, rows, list(dict.fromkeys(notes)))


def w_like_table(fits: Mapping[str, FitResult]) -> TextTable:
    table = fits_table(fits, None, None)
    note = f"The Z mass is {Z_MASS} GeV. Syst. is from the statistics of recoil and templates."
    of_fits = [each for each in table.notes if each.startswith(tuple(FIT_LABELS.values()))]
    return table._replace(title="The Z mass from W-like events, in GeV", notes=[*of_fits, note])


def budget_table(fits: Mapping[str, FitResult], budget: Budget) -> TextTable:
    valid = {name: fit.uncertainties for name, fit in fits.items() if fit.valid}

    def row(label: str, sources: Iterable[str]) -> list[str]:
        sizes = [_in_quadrature(map(each.get, sources)) for each in valid.values()]
        # This row is 0 where its shift lies within its noise, which says nothing of its size.
        tested = list(sources) == ["acceptance"]
        return [label, *("not significant" if tested and x == 0 else _mev(x) for x in sizes)]

    sources, rows, totals = budget.rows(*fits.values()), list[list[str]](), []
    groups = dict.fromkeys(each.group for each in sources.values() if each.group)
    for group in (*groups, ""):
        own = [name for name, each in sources.items() if each.group == group]
        rows += [row(sources[name].label, [name]) for name in own]
        totals.append(len(rows))
        rows.append(row(f"{group or 'Systematic'} total", own if group else sources))
    unevaluated: dict[str, list[str]] = {}
    for source, why in budget.notes.items():
        unevaluated.setdefault(why, []).append(sources[source].label)
    notes = [f"{', '.join(names)}: {why}." for why, names in unevaluated.items()]
    production = ", and all that concerns W production" * ("W production" not in groups)
    notes.append(f"Totals leave out what is not evaluated{production}.")
    header = ["Source", *(FIT_LABELS[name] for name in valid)]
    return TextTable("Uncertainties in MeV", header, rows, notes, tuple(totals))
