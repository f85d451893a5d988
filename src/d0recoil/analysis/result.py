"""Everything that a run found."""

from __future__ import annotations

import json
import os
import platform
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from html import escape
from importlib import metadata
from pathlib import Path
from typing import Any

import hist

from d0recoil._version import __version__
from d0recoil.analysis.output import staged
from d0recoil.analysis.stages import PACKAGES, Stage, save_stages
from d0recoil.analysis.tables import TextTable, budget_table, fits_table
from d0recoil.checks import SplitCheck
from d0recoil.events import CutFlow
from d0recoil.fitting import Combination, FitResult, JointResult, Templates
from d0recoil.fitting.results import plain
from d0recoil.recoil import RecoilLibrary
from d0recoil.uncertainties.budget import Budget

FORMAT_VERSION = 1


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
    reused
        The stages that were taken over from an earlier run.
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
    reused: tuple[str, ...] = ()
    _stages: Mapping[str, Stage] = field(default_factory=dict)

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
        content = {
            "format": FORMAT_VERSION,
            "events": self.events,
            "fits": {name: fit.to_dict() for name, fit in self.fits.items()},
            "joint": self.joint and self.joint.to_dict(),
            "combination": self.combination and self.combination.to_dict(),
            "budget": self.budget.to_dict(),
            "split_check": self.check and self.check.to_dict(),
            "cutflows": {name: flow.to_list() for name, flow in self.cutflows.items()},
            "library": self.library.measured.counts,
            "templates": self.templates.counts,
            "warnings": self.warnings,
            "settings": self.settings,
            "versions": {"d0recoil": __version__, "python": platform.python_version()}
            | {name: metadata.version(name) for name in PACKAGES},
        }
        return dict(plain(content))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write result.json, library.zip, templates.zip, figures/, report.html and stages/.

        Earlier outputs are replaced only once all the new ones are complete.
        """
        from d0recoil.analysis.report import FIGURES, write_report

        content, files = (
            self.to_dict(),
            {"library.zip": self.library, "templates.zip": self.templates},
        )
        with staged(folder) as aside, ThreadPoolExecutor(1) as beside:
            archives = beside.submit(save_stages, aside, self._stages, files)
            drawn = write_report(aside, self, content)
            (aside / "result.json").write_text(json.dumps(content, indent=1, allow_nan=False))
            archives.result()
        # A figure of an earlier run that this one does not draw would pass for one of its own.
        for name in set(FIGURES) - drawn:
            Path(folder, "figures", f"{name}.png").unlink(missing_ok=True)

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
