"""The uncertainties of the fits by source, with their correlations."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from d0recoil._typing import Floats
from d0recoil.fitting.combination import Combination, combine
from d0recoil.fitting.propagation import fit_covariances, variation_shifts
from d0recoil.fitting.results import FitResult, plain
from d0recoil.templates.templates import Templates

RECOIL_SOURCES = {
    "recoil_statistics": "Recoil statistics",
    "fsr": "FSR photons",
    "efficiency": "Efficiency weights",
    "window": "Δu∥ and leakage",
    "unfolding": "Unfolding",
    "acceptance": "Z acceptance",
}
OTHER_SOURCES = {
    "lepton_resolution": "Lepton resolution",
    "lepton_scale": "Lepton scale",
    "backgrounds": "Backgrounds",
    "template_statistics": "Template statistics",
}


class Source(NamedTuple):
    """A row of a `Budget`'s table. The rows of a group stand together, above their total.

    Attributes
    ----------
    label
        The text of the row.
    group
        The name of its group, or an empty string.
    """

    label: str
    group: str = ""


def _usual_sources() -> dict[str, Source]:
    groups = {"Recoil": RECOIL_SOURCES, "": OTHER_SOURCES}
    return {k: Source(label, group) for group, each in groups.items() for k, label in each.items()}


@dataclass
class Budget:
    """The uncertainties of the fits by source, with their correlations: `Result.budget`.

    Attributes
    ----------
    notes
        For each source that was not evaluated, why not.
    sources
        The label and the group of each source. The methods that add one take both as keywords.
    names
        The valid fits, in the order of the rows and columns of each array.
    covariances
        The covariance in GeV² for each source that was evaluated.
    shifts
        The signed shifts in GeV behind a source, by variation.
    """

    names: tuple[str, ...]
    covariances: dict[str, Floats] = field(default_factory=dict)
    shifts: dict[str, dict[str, Floats]] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)
    sources: dict[str, Source] = field(default_factory=_usual_sources)

    def describe(self, source: str, **row: str) -> None:
        """Set the ``label`` or ``group`` of a source, such as one that the fits profile."""
        self.sources[source] = self.sources.get(source, Source(source))._replace(**row)

    def add_covariance(self, source: str, covariance: Floats, **row: str) -> None:
        """Add a covariance to any that the source has.

        Parameters
        ----------
        source
            The name of the source of uncertainty.
        covariance
            A matrix in GeV² over ``names``.
        **row
            The ``label`` and the ``group`` of the source in the table.
        """
        self.describe(source, **row)
        self.notes.pop(source, None)
        self.covariances[source] = self.covariances.get(source, 0.0) + covariance

    def add_variation(self, source: str, parts: Mapping[str, Floats], **row: str) -> None:
        """Add one variation. A source's variations add in quadrature.

        Parameters
        ----------
        source
            The name of the source of uncertainty.
        parts
            By name, the signed shifts in GeV of the fits ``names``. The parts add up linearly.
        **row
            The ``label`` and the ``group`` of the source in the table.
        """
        self.shifts.setdefault(source, {}).update(parts)
        shift = np.sum(list(parts.values()), axis=0)
        self.add_covariance(source, np.outer(shift, shift), **row)

    def add_alternatives(self, source: str, shifts: Mapping[str, Floats], **row: str) -> None:
        """Set a source from alternatives to one choice. Each fit takes its largest shift.

        Parameters
        ----------
        source
            The name of the source of uncertainty.
        shifts
            For each alternative by name, the signed shifts in GeV of the fits ``names``.
        **row
            The ``label`` and the ``group`` of the source in the table.
        """
        self.shifts[source] = dict(shifts)
        table = np.array(list(shifts.values()))
        largest = table[np.abs(table).argmax(axis=0), np.arange(table.shape[1])]
        self.covariances.pop(source, None)
        self.add_covariance(source, np.outer(largest, largest), **row)

    def add_from_templates(
        self, source: str, results: Mapping[str, FitResult], templates: Templates, **row: str
    ) -> None:
        """The templates' variation of this name. If the fits profiled it, they have its size."""
        self.describe(source, **row)
        valid = {name: results[name] for name in self.names}
        if all(each.uncertainties.get(source) is not None for each in valid.values()):
            self.shifts[source] = {}  # evaluated, though not here
            return
        shifts = variation_shifts(valid, templates, source)
        if templates.variations[source][0] == "envelope":
            self.add_alternatives(source, shifts)
        else:
            for member, shift in shifts.items():
                self.add_variation(source, {member: shift})

    def leave_out(self, why: str, source: str | None = None, **row: str) -> None:
        """Say why a source is not evaluated; by default, all that the fits do not evaluate."""
        known = {*self.covariances, *self.notes, *self.shifts, "backgrounds", "template_statistics"}
        for name in [source] if source else [each for each in self.sources if each not in known]:
            self.describe(name, **row)
            self.notes[name] = why

    def rows(self, *results: FitResult) -> dict[str, Source]:
        """Every source of the budget and of these fits."""
        of_fits = (source for each in results for source in each.uncertainties)
        names = [*self.sources, *self.covariances, *self.notes, *of_fits]
        return {name: self.sources.get(name, Source(name)) for name in names}

    def apply(self, results: Mapping[str, FitResult]) -> dict[str, FitResult]:
        """Enter every source among the ``uncertainties`` of the fits.

        Parameters
        ----------
        results
            The fits by name.

        Returns
        -------
        dict
            Copies of the fits. A source that a fit lists already keeps its value, and one that was
            not evaluated is None.
        """
        applied = {}
        for name, result in results.items():
            sizes: dict[str, float | None] = dict.fromkeys(self.rows())
            if name in self.names:
                row = self.names.index(name)
                sizes |= {k: float(np.sqrt(v[row, row])) for k, v in self.covariances.items()}
            applied[name] = replace(result, uncertainties={**sizes, **result.uncertainties})
        return applied

    def combine(
        self, results: Mapping[str, FitResult], templates: Templates, correlation: Floats
    ) -> Combination | None:
        """Combine the mass fits, with every source of uncertainty.

        Parameters
        ----------
        results
            The fits by name.
        templates
            The templates that they were fitted with.
        correlation
            The matrix of their statistical correlations, over ``names``.

        Returns
        -------
        Combination or None
            The combined mass in GeV, or None with fewer than two valid mass fits.
        """
        valid = {name: results[name] for name in self.names}
        if sum(each.parameter == "mass" for each in valid.values()) < 2:
            return None
        stat = [each.stat for each in valid.values()]
        sources = dict.fromkeys(self.rows()) | self.covariances | fit_covariances(valid, templates)
        return combine(valid, {"stat": correlation * np.outer(stat, stat), **sources})

    def to_dict(self) -> dict[str, Any]:
        """The entry ``budget`` of result.json."""
        shifts = {
            source: {name: dict(zip(self.names, v, strict=True)) for name, v in each.items()}
            for source, each in self.shifts.items()
        }
        content = {"fits": self.names, "covariances": self.covariances, "shifts": shifts}
        return dict(plain(content | {"not_evaluated": self.notes, "sources": self.rows()}))
