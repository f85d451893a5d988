"""Everything that a run found."""

from __future__ import annotations

import os
import platform
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from importlib import metadata
from typing import Any

import hist

from d0recoil._version import __version__
from d0recoil.analysis.tables import TextTable, budget_table, fits_table
from d0recoil.checks import SplitCheck
from d0recoil.events import CutFlow
from d0recoil.fitting import Combination, FitResult, JointResult, Templates
from d0recoil.fitting.results import plain
from d0recoil.recoil import RecoilLibrary
from d0recoil.uncertainties.budget import Budget

FORMAT_VERSION = 1
_PACKAGES = ("awkward", "hist", "iminuit", "numba", "numpy", "scipy", "uproot", "vector")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of `Analysis.run`, in GeV.

    Attributes
    ----------
    fits
        By name, each with its ``uncertainties`` by source.
    joint, combination
        Mass and width together, where both MT fits ran; the mass fits combined, where the budget
        was made.
    budget
        The covariances and signed shifts behind the uncertainties, and why any is missing.
    library, templates, data
        ``data`` has the candidates' histograms ``"mt"``, ``"pt"`` and ``"met"``.
    cutflows
        Of ``"z"`` and ``"w"``.
    check
        The split check, unless it was left out.
    warnings, settings
        As text and plain values. The settings hide the passphrase.
    """

    fits: Mapping[str, FitResult]
    joint: JointResult | None
    combination: Combination | None
    budget: Budget
    library: RecoilLibrary
    templates: Templates
    data: Mapping[str, hist.Hist]
    cutflows: Mapping[str, CutFlow]
    check: SplitCheck | None
    warnings: tuple[str, ...]
    settings: Mapping[str, Any]

    @property
    def events(self) -> dict[str, int]:
        """The Z events in the library, and the W candidates."""
        return {"z": self.library.events, "w": self.cutflows["w"].passed}

    def tables(self) -> list[TextTable]:
        """The results and the uncertainties, as text."""
        tables = [fits_table(self.fits, self.combination, self.joint)]
        return [*tables, budget_table(self.fits, self.budget)] if self.budget.names else tables

    def to_dict(self) -> dict[str, Any]:
        """What result.json holds."""
        shifts = {
            source: {name: dict(zip(self.budget.names, v, strict=True)) for name, v in each.items()}
            for source, each in self.budget.shifts.items()
        }
        content = {
            "format": FORMAT_VERSION,
            "events": self.events,
            "fits": {name: fit.to_dict() for name, fit in self.fits.items()},
            "joint": self.joint and self.joint.to_dict(),
            "combination": self.combination and self.combination.to_dict(),
            "budget": {
                "fits": self.budget.names,
                "covariances": self.budget.covariances,
                "shifts": shifts,
                "not_evaluated": self.budget.notes,
            },
            "split_check": self.check and self.check.to_dict(),
            "cutflows": {name: flow.to_list() for name, flow in self.cutflows.items()},
            "library": self.library.measured.counts,
            "templates": self.templates.counts,
            "warnings": self.warnings,
            "settings": self.settings,
            "versions": {"d0recoil": __version__, "python": platform.python_version()}
            | {name: metadata.version(name) for name in _PACKAGES},
        }
        return dict(plain(content))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write result.json, library.zip, templates.zip, figures/ and report.html.

        Earlier outputs are replaced only once all the new ones are complete.
        """
        from d0recoil.analysis.output import save_result

        save_result(self, folder)

    def plot(self) -> Any:
        """One matplotlib figure with the data against each fit."""
        from d0recoil.plotting.overview import plot_all_fits

        return plot_all_fits(self.fits)

    def __repr__(self) -> str:
        counts = "{z:,} Z and {w:,} W events".format(**self.events)
        return "\n  ".join([f"<Result of {counts}", *map(repr, self.fits.values())]) + ">"

    def _repr_html_(self) -> str:
        notices = "".join(f"<p>⚠ {escape(each)}</p>" for each in self.warnings)
        return f"<div>{''.join(table.html() for table in self.tables())}{notices}</div>"
