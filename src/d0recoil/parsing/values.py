"""Values that cannot be used, and whole columns that are in the wrong unit."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from d0recoil._typing import Booleans
from d0recoil.errors import InputError
from d0recoil.parsing.columns import Column, Numbers, flat_values
from d0recoil.parsing.layout import KNOWN

PLACEHOLDERS = (-999, -9999, -99999)
_HUGE = 1e15  # finite, so that the largest float32, another placeholder, is out of range too
_LARGEST = 1e38
_RANGES = {
    **dict.fromkeys(("pt", "E", "et", "luminosity"), (0.0, _HUGE)),
    **dict.fromkeys(("eta", "rapidity"), (-50.0, 50.0)),
    "phi": (-720.0, 720.0),
}

_FEWEST = 5  # values that can convict a column; fewer may be one odd event
_AMPLE = 1000
_TOO_HARD, _TOO_SOFT_LEPTON, _TOO_SOFT_RECOIL = 2000.0, 0.5, 0.1  # GeV
_TOO_WIDE = 4 * np.pi  # a sum of two angles that was not wrapped stays below this


@dataclass(frozen=True)
class Units:
    """What the columns are measured in."""

    unit: str = "GeV"
    angles: str = "radians"

    def __post_init__(self) -> None:
        if self.unit not in ("GeV", "MeV"):
            raise InputError(f"unit must be 'GeV' or 'MeV', not {self.unit!r}.")
        if self.angles not in ("radians", "degrees"):
            raise InputError(f"angles must be 'radians' or 'degrees', not {self.angles!r}.")

    @property
    def to_gev(self) -> float:
        return 1e-3 if self.unit == "MeV" else 1.0

    @property
    def to_radians(self) -> float:
        return np.pi / 180 if self.angles == "degrees" else 1.0


def _range(name: str) -> tuple[float, float]:
    # The user's own column may hold anything, such as a hash.
    if name not in KNOWN and f"l_{name}" not in KNOWN:
        return -_LARGEST, _LARGEST
    return _RANGES.get(name.rpartition("_")[2], (-_HUGE, _HUGE))


def all_usable(name: str, values: Numbers) -> bool:
    """A quick proof, from the extremes alone, that no value needs a closer look."""
    if len(values) == 0:
        return True
    (low, high), least = _range(name), float(values.min())  # NaN if any value is
    return least >= low and least > max(PLACEHOLDERS) and float(values.max()) <= high


def usable(name: str, values: Numbers) -> Booleans:
    """Which values are finite, possible for the column of this name, and no placeholder."""
    if all_usable(name, values):
        return np.ones(len(values), dtype=bool)
    low, high = _range(name)
    return (values >= low) & (values <= high) & ~np.isin(values, PLACEHOLDERS)


def informative(name: str, values: Column) -> bool:
    """Whether an optional column holds anything. Files of data often have weights of all 0."""
    numbers = flat_values(values)
    good = usable(name, numbers)
    return bool(np.any(good & (numbers != 0)) if name == "weight" else np.any(good))


def can_be_empty(name: str) -> bool:
    """Whether a column without one usable value is still harmless, as with no photon."""
    return name.startswith("photon_") or name.endswith(("_charge", "_pdgId"))


class UnitCheck:
    """Counts the values that are absurd in the stated units, and objects if most of them are.

    Counts add up over chunks, so the verdict depends neither on their size nor on their order.
    """

    def __init__(self, units: Units) -> None:
        self._units = units
        self._seen: Counter[tuple[str, str]] = Counter()
        self._absurd: Counter[tuple[str, str]] = Counter()

    def add(self, columns: Mapping[str, Column]) -> None:
        """Count a chunk. Overwhelming evidence stops the job at once."""
        for name, values in columns.items():
            prefix, _, part = name.rpartition("_")
            if part not in ("pt", "px", "phi") or prefix == "photon":
                continue
            numbers = flat_values(values)
            size = np.abs(numbers if all_usable(name, numbers) else numbers[usable(name, numbers)])
            seen = int(np.count_nonzero(size != 0))
            if fault := self._fault(prefix, part, size):
                self._seen[name, fault[0]] += seen
                self._absurd[name, fault[0]] += int(np.count_nonzero(fault[1]))
        for key, seen in self._seen.items():
            if seen >= _AMPLE and self._absurd[key] > 0.9 * seen:
                raise self._error(*key)

    def conclude(self) -> None:
        """Judge what was counted."""
        for key, seen in self._seen.items():
            if seen >= _FEWEST and self._absurd[key] > 0.6 * seen:
                raise self._error(*key)

    def _fault(self, prefix: str, part: str, size: Numbers) -> tuple[str, Booleans] | None:
        if part == "phi":
            if self._units.angles == "radians":
                return "degrees", size > _TOO_WIDE
            return "radians", (size > 0) & (size <= 2 * np.pi)
        if self._units.unit == "GeV":
            return "MeV", size > _TOO_HARD
        if prefix == "boson":  # may rightly have next to no pT
            return None
        least = _TOO_SOFT_RECOIL if prefix in ("met", "u", "recoil") else _TOO_SOFT_LEPTON
        return "GeV", (size > 1e-6) & (size < least / self._units.to_gev)

    def _error(self, name: str, likely: str) -> InputError:
        setting = "unit" if likely in ("GeV", "MeV") else "angles"
        return InputError(
            f"The column {name} looks like {likely}, but is read as "
            f"{getattr(self._units, setting)}: most of its values are far too "
            f"{'large' if likely in ('MeV', 'degrees') else 'small'}. "
            f'Set {setting} = "{likely}", which holds for every column of the sample.'
        )
