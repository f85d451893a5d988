"""The extra fields that the measurements read from events."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import awkward as ak
import numpy as np

from d0recoil._settings import suggest
from d0recoil._typing import Booleans, Floats
from d0recoil.errors import InputError, warn
from d0recoil.events import Selection, select_library_z
from d0recoil.events.records import leptons, require_kind, weights
from d0recoil.kinematics import column

Points = Mapping[str, Sequence[float]]


def require(array: ak.Array, names: tuple[str, ...], owner: str, option: str) -> None:
    if missing := [name for name in names if name not in array.fields]:
        raise InputError(
            f"This measurement needs the fields {missing} on {owner}, which has {array.fields}. "
            f"Add them with ak.with_field; the full simulation writes them with {option}=True."
        )


def flags(values: ak.Array) -> Floats:
    """True and false as 1 and 0, and NaN where missing."""
    result = column(values)
    if not np.isin(result[~np.isnan(result)], (0, 1)).all():
        raise InputError("The field passed must be true or false, but holds other numbers.")
    return result


def identified(events: ak.Array) -> Booleans:
    """Whether all leptons ``passed``. Leptons without that field did."""
    mask = np.ones(len(events), dtype=bool)
    for lepton in leptons(events):
        if "passed" in lepton.fields:
            mask &= flags(lepton["passed"]) == 1
    return mask


def selected_z(events: ak.Array, cuts: Selection, radius: float | None) -> ak.Array:
    """The Z events that pass the lepton cuts and ``z_mass``, whatever their recoil."""
    require_kind(events, "Z")
    events = select_library_z(events, cuts.replace(library_min_mass=0), radius=radius).events
    if not np.isfinite(weights(events)).all():
        raise InputError("Some Z events have a weight that is NaN or infinite.")
    return events


def finite_rows(what: str, *columns: Floats) -> Booleans:
    mask = np.logical_and.reduce([np.isfinite(each) for each in columns])
    if not mask.all():
        warn(f"{np.sum(~mask):,} of {len(mask):,} {what} have a missing value and are left out.")
    return np.asarray(mask)


def present(events: ak.Array, name: str) -> Floats | None:
    """An optional column, unless the events lack it or it is unusable throughout."""
    if name not in events.fields:
        return None
    values = column(events[name])
    if len(values) and not np.isfinite(values).any():
        warn(f"The column {name} has no finite value, and the measurement goes on without it.")
        return None
    return values


def chosen_points(
    defaults: dict[str, tuple[float, ...]], given: Points | None
) -> dict[str, tuple[float, ...]]:
    """The default points of each table, with the user's in their place."""
    if given is None:
        return defaults
    for name, points in given.items():
        if name not in defaults:
            raise InputError(f"Unknown table {name!r} in points. {suggest(str(name), defaults)}")
        if not (np.isfinite(points).all() and np.all(np.diff(points) > 0)):
            raise InputError(f"The points of {name} must be finite and rise strictly: {points}.")
    merged = defaults | {name: tuple(map(float, points)) for name, points in given.items()}
    return {name: points for name, points in merged.items() if points}
