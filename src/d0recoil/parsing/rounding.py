"""True masses that a file has rounded, drawn from within their steps.

Against the finer bins of the templates, they would seem off by up to 25 MeV.
"""

from __future__ import annotations

import numpy as np

from d0recoil._random import keys_from_numbers
from d0recoil._typing import Floats, Keys
from d0recoil.parsing.columns import Numbers

_PEAKS = {"W": (80.4, 2.1), "Z": (91.2, 2.5)}  # mass and width, roughly
_REACH, _FINEST = 12.0, 0.015  # GeV: from the peak, and the least step that matters
_TELLING, _FEWEST = 2000, 12  # rows, and different masses among them


def within_step(mass: Floats, half: Floats | float, boson: str, keys: Keys) -> Floats:
    """The draw follows from the key. Its slope within a step is that of the known Breit-Wigner."""
    peak, width = _PEAKS[boson]
    low, high = (np.arctan(2 * (mass + x - peak) / width) for x in (-half, half))
    drawn = keys_from_numbers(keys, 0) / 2.0**64
    return np.asarray(peak + width / 2 * np.tan(low + drawn * (high - low)))


def off_grid(column: Numbers, boson: str, to_gev: float, x: Numbers, y: Numbers) -> Numbers:
    """The column, spread if its peak has equal steps. ``x`` and ``y`` tell the events apart."""
    mass = np.multiply(column, to_gev, dtype=np.float64)
    near = np.abs(mass - _PEAKS[boson][0]) < _REACH
    gaps = np.diff(np.unique(mass[:_TELLING][near[:_TELLING]]))
    if len(gaps) < _FEWEST or (step := gaps.min()) < _FINEST:
        return column
    if np.abs(gaps / step - np.round(gaps / step)).max() > 0.1:
        return column
    high, low = (each[near].astype(np.float32).view(np.uint32) for each in (x, y))
    keys = (high.astype(np.uint64) << 32 | low).astype(np.uint64)
    mass[near] = within_step(mass[near], step / 2, boson, keys)
    return mass / to_gev
