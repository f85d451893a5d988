"""Users' event numbers, from which an event's random numbers follow."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import awkward as ak
import numpy as np

from d0recoil._random import keys_from_numbers
from d0recoil._typing import Keys
from d0recoil.errors import InputError, warn

_FEWEST_EVENTS, _BY_CHANCE, _SHARE_BY_CHANCE = 100, 10, 0.02
_LOOKED_AT = 50_000


def fold_keys(keys: Any, size: int | None = None) -> Keys:
    """One unsigned 64-bit number for each event, from one column of integers or from several.

    Parameters
    ----------
    keys
        An array, which keeps its values. Or several, such as run, block and event, as a tuple, a
        list, a mapping or an array of records. Their order matters.
    size
        The number of events that is expected.
    """
    if isinstance(keys, Mapping):
        columns = list(keys.values())
    elif isinstance(keys, ak.Array) and keys.fields:
        columns = [keys[name] for name in keys.fields]
    elif isinstance(keys, np.ndarray) and keys.dtype.names:
        columns = [keys[name] for name in keys.dtype.names]
    elif isinstance(keys, tuple | list) and keys and hasattr(keys[0], "__len__"):
        columns = list(keys)
    else:
        columns = [keys]
    if not columns:
        raise InputError("The keys have no column. Give the event numbers.")
    folded = _as_numbers(columns[0], size)
    for each in columns[1:]:
        folded = keys_from_numbers(folded, 0) + _as_numbers(each, len(folded))
    return folded


def _as_numbers(keys: Any, size: int | None) -> Keys:
    numbers = ak.to_numpy(keys) if isinstance(keys, ak.Array) else np.asanyarray(keys)
    size = numbers.size if size is None else size
    if numbers.shape != (size,):
        raise InputError(f"Expected one key for each of {size} bosons, but got {numbers.shape}.")
    if size and (numbers.dtype.kind not in "iu" or np.ma.is_masked(numbers)):
        raise InputError(f"Keys must be integers with none missing, but are {numbers.dtype}.")
    return np.asarray(numbers).astype(np.uint64)


def warn_of_repeats(mixed: Keys) -> None:
    """Warn if more of these well-mixed keys repeat than chance explains."""
    if len(mixed) < _FEWEST_EVENTS:
        return
    samples = [mixed]
    if (stride := len(mixed) // _LOOKED_AT) > 1:
        # Every n-th key shows a few values that are common, and a range of values shows pairs.
        samples = [mixed[::stride], mixed[mixed < np.uint64(2**64 // stride)][: 4 * _LOOKED_AT]]
    for each in samples:
        repeats = np.count_nonzero(np.diff(np.sort(each)) == 0)
        if repeats > max(_BY_CHANCE, _SHARE_BY_CHANCE * len(each)):
            warn(
                f"The keys repeat: about {repeats / len(each):.0%} of {len(mixed):,} events have "
                "the key of an earlier one, and so its random numbers. Give keys that differ, such "
                "as the run, block and event numbers together, or none."
            )
            return
