"""The uncertainties of the fits by source, with their correlations."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from d0recoil._typing import Floats
from d0recoil.fitting.results import FitResult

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


@dataclass
class Budget:
    """Covariances in GeV² over the valid fits ``names``.

    Attributes
    ----------
    covariances
        For each source that was evaluated.
    shifts
        The signed shifts behind a source, by variation.
    notes
        For each source that was not evaluated, why not.
    """

    names: tuple[str, ...]
    covariances: dict[str, Floats] = field(default_factory=dict)
    shifts: dict[str, dict[str, Floats]] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)

    def add_variation(self, source: str, parts: Mapping[str, Floats]) -> None:
        """One variation, whose parts add up. A source's variations add in quadrature."""
        self.shifts.setdefault(source, {}).update(parts)
        shift = np.sum(list(parts.values()), axis=0)
        self.covariances[source] = self.covariances.get(source, 0.0) + np.outer(shift, shift)

    def add_alternatives(self, source: str, shifts: Mapping[str, Floats]) -> None:
        """Variations of one choice, of which each fit takes its largest shift."""
        self.shifts[source] = dict(shifts)
        table = np.array(list(shifts.values()))
        largest = table[np.abs(table).argmax(axis=0), np.arange(table.shape[1])]
        self.covariances[source] = np.outer(largest, largest)

    def apply(self, results: Mapping[str, FitResult]) -> dict[str, FitResult]:
        """The results with every source among their ``uncertainties``, None if not evaluated."""
        applied = {}
        for name, result in results.items():
            sizes: dict[str, float | None] = dict.fromkeys(RECOIL_SOURCES | OTHER_SOURCES)
            if name in self.names:
                row = self.names.index(name)
                sizes |= {k: float(np.sqrt(v[row, row])) for k, v in self.covariances.items()}
            applied[name] = replace(result, uncertainties={**sizes, **result.uncertainties})
        return applied
