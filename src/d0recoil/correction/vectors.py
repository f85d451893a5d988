"""The user's vectors as plain arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import awkward as ak
import numpy as np

from d0recoil._typing import Floats
from d0recoil.errors import InputError
from d0recoil.kinematics import column, components, field
from d0recoil.parsing._polar import cartesian


def transverse(vectors: Any) -> tuple[Floats, Floats]:
    """As `components`, but several times faster for (pt, phi), which NanoAOD has.

    A negative pT, such as -999, stands for a missing value.
    """
    names = getattr(getattr(vectors, "dtype", None), "names", None) or ()
    fields = set(vectors.fields if isinstance(vectors, ak.Array) else names)
    if (
        "phi" in fields
        and fields & {"pt", "rho"}
        and not fields & {"px", "x"}
        and vectors.ndim == 1
    ):
        size = column(field(vectors, "pt" if "pt" in fields else "rho"))
        if (negative := size < 0).any():
            size = np.where(negative, np.nan, size)
        return cartesian(size, column(field(vectors, "phi")), 1.0, 1.0)
    with np.errstate(invalid="ignore"):
        return components(vectors)


def summed(visible: Any, size: int) -> Floats:
    """x and y of one vector for each event, a list of them in each event, or several of either."""
    total = np.zeros((2, size))
    for each in visible if isinstance(visible, Sequence) else [visible]:
        if isinstance(each, ak.Array) and each.ndim == 2:
            counts = column(ak.num(each, axis=1))  # NaN where the list itself is missing
            event = np.repeat(np.arange(len(each)), np.nan_to_num(counts).astype(int))
            flat = transverse(ak.flatten(each, axis=1))
            parts: Any = [np.bincount(event, part, len(each)) + 0 * counts for part in flat]
        else:
            parts = transverse(each)
        require_length("visible vectors", len(parts[0]), size)
        total += parts
    return total


def require_length(name: str, found: int, size: int) -> None:
    if found != size:
        raise InputError(f"There are {size:,} bosons, but {name} for {found:,} events.")
