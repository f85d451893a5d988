"""The closure as tables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from d0recoil.analysis.tables import FIT_LABELS, TextTable
from d0recoil.paper import published
from d0recoil.paper.study import METHODS, header, mev, shift_row

_CAUSES = {
    "electron": "Electron model alone",
    "recoil": "Recoil library alone",
    "method": "of which: library − the Z's true recoils",
    "bosons": "of which: the Z's true recoils − the W's",
}
_ERRORS = ("stat", "electron", "z_statistics", "other")


def _events(summary: Mapping[str, Any]) -> str:
    return "{w:,} W candidates and {z:,} Z events".format(**summary["events"])


def _parts(summary: Mapping[str, Any]) -> TextTable:
    rows = [shift_row(METHODS[name], each) for name, each in summary["methods"].items()]
    rows += [shift_row(_CAUSES[name], each) for name, each in summary["causes"].items()]
    rows.append(["χ²/ndf", *("{chi2:.0f}/{ndf}".format(**f) for f in summary["fits"].values())])
    notes = [
        "The methods are fitted to the same events, so their errors are mostly common.",
        "The electron model and the recoil library add up to the first row.",
        "Z peak: χ²/ndf = {chi2:.0f}/{ndf}.".format(**summary["peak"])
        + " Parameterized model: χ²/ndf = {chi2:.0f}/{ndf}.".format(**summary["tune"]),
    ]
    title = f"The closure by method and by cause, on {_events(summary)}, in MeV"
    return TextTable(title, header("Fitted − true", summary["fits"]), rows, notes)


def closure_tables(summary: Mapping[str, Any]) -> dict[str, TextTable]:
    rows = [
        [
            FIT_LABELS[name],
            mev(fit["shift"], *(fit[source] for source in _ERRORS), digits=0),
            mev(fit["w_pool"], digits=0),
            " ± ".join(map(str, published.TABLE_2[name])),
        ]
        for name, fit in summary["fits"].items()
    ]
    notes = [
        "The errors: W candidates and templates, electron model, Z events and their pool, other.",
        "The fourth is from the other rows of table 1, and n/a until that study has run.",
        "The W pool's error is from the finite number of Pythia events behind the candidates.",
    ]
    tables = {
        "table2": TextTable(
            f"Table 2: the closure at the particle level, with {_events(summary)}, in MeV",
            ["Fit", "Fitted − true", "W pool", "Published"],
            rows,
            notes,
        ),
        "table2_parts": _parts(summary),
    }
    if "precise" in summary:
        tables["table2_precise"] = _parts(summary["precise"])
    return tables
