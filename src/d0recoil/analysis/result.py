"""Everything that a run found."""

from __future__ import annotations

import json
import os
import platform
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from html import escape
from importlib import metadata
from pathlib import Path
from typing import Any

import hist

from d0recoil._version import __version__
from d0recoil._writing import staged
from d0recoil.analysis.stages import PACKAGES, Stage, save_stages
from d0recoil.analysis.tables import TextTable, budget_table, fits_table, w_like_table
from d0recoil.checks import Finding, RecoilCheck, SplitCheck
from d0recoil.correction import RecoilCorrection
from d0recoil.events import CutFlow
from d0recoil.fitting import ChannelAgreement, Combination, FitResult, JointResult, Templates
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
    correction
        Of the simulation's recoil, if there is a ``z_simulation``.
    calibration
        ``"lepton"``, a `LeptonCalibration`, and ``"boson_pt"``, a `BosonPtWeights`, if asked for.
    channels
        For each fit, how its channels agree.
    w_like
        The Z mass from W-like events, by fit. It is never blinded.
    checks, recoil_check
        What each check of a sample found, by section; and the recoil of the W data against that of
        the simulated candidates.
    reused
        The stages that were taken over from an earlier run.

    Examples
    --------
    This continues the example of `Analysis`. The toy data have a mass of 80.419 GeV.

    >>> fit = result.fits["mass_mt"]
    >>> fit.valid, abs(fit.value - 80.419) < 3 * fit.stat
    (True, True)
    >>> result.events["w"] == result.data["mt"].sum().value
    True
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
    correction: RecoilCorrection | None = None
    calibration: Mapping[str, Any] = field(default_factory=dict)
    channels: Mapping[str, ChannelAgreement] = field(default_factory=dict)
    w_like: Mapping[str, FitResult] = field(default_factory=dict)
    checks: Mapping[str, Sequence[Finding]] = field(default_factory=dict)
    recoil_check: RecoilCheck | None = None
    reused: tuple[str, ...] = ()
    _stages: Mapping[str, Stage] = field(default_factory=dict)

    @property
    def events(self) -> dict[str, int]:
        """The Z events in the library, and the W candidates."""
        return {"z": self.library.events, "w": self.cutflows["w"].passed}

    def tables(self) -> list[TextTable]:
        """The results and the uncertainties, as text."""
        tables = [fits_table(self.fits, self.combination, self.joint)]
        if self.budget.names:
            tables.append(budget_table(self.fits, self.budget))
        return [*tables, w_like_table(self.w_like)] if self.w_like else tables

    def to_dict(self) -> dict[str, Any]:
        """What result.json holds."""
        content = {
            "format": FORMAT_VERSION,
            "events": self.events,
            "fits": {name: fit.to_dict() for name, fit in self.fits.items()},
            "joint": self.joint and self.joint.to_dict(),
            "combination": self.combination and self.combination.to_dict(),
            "budget": self.budget.to_dict(),
            "correction": self.correction and _about(self.correction),
            **{
                part: {name: each.to_dict() for name, each in getattr(self, part).items()}
                for part in ("calibration", "channels", "w_like")
            },
            "checks": {name: [x.to_dict() for x in each] for name, each in self.checks.items()},
            "recoil_check": self.recoil_check and self.recoil_check.to_dict(),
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
        """Write result.json, the zip archives, figures/, report.html and stages/.

        Earlier outputs are replaced only once all the new ones are complete.

        Parameters
        ----------
        folder
            The folder to write to. It is made if need be.
        """
        from d0recoil.analysis.report import FIGURES, write_report

        content, files = (
            self.to_dict(),
            {"library.zip": self.library, "templates.zip": self.templates},
        )
        files |= {"correction.zip": self.correction} if self.correction else {}
        stale = ["correction.zip"] * (not self.correction and _had_correction(folder))
        with staged(folder) as aside, ThreadPoolExecutor(1) as beside:
            archives = beside.submit(save_stages, aside, self._stages, files)
            drawn = write_report(aside, self, content)
            (aside / "result.json").write_text(json.dumps(content, indent=1, allow_nan=False))
            archives.result()
        # What an earlier run wrote and this one does not would pass for its own.
        for name in (*stale, *(f"figures/{each}.png" for each in set(FIGURES) - drawn)):
            Path(folder, name).unlink(missing_ok=True)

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


def _had_correction(folder: str | os.PathLike[str]) -> bool:
    with suppress(OSError, ValueError, LookupError, TypeError):
        return bool(json.loads(Path(folder, "result.json").read_bytes())["correction"])
    return False


def _about(correction: RecoilCorrection) -> dict[str, Any]:
    agreement = correction.report and correction.report.to_dict()["agreement"]
    return {"counts": correction.counts, "errors": correction.errors, "agreement": agreement}
