"""Columns as NumPy sees them: a number for each event, or a list of numbers for each."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from d0recoil._typing import Booleans, Integers
from d0recoil.errors import InputError

Numbers: TypeAlias = NDArray[Any]


@dataclass(frozen=True)
class Lists:
    """A jagged column: the length of each event's list, and all their values end to end."""

    counts: Integers
    values: Numbers

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, keep: Booleans) -> Lists:
        return Lists(self.counts[keep], self.values[np.repeat(keep, self.counts)])

    @cached_property
    def owners(self) -> Integers:
        """The event of each value."""
        return np.repeat(np.arange(len(self)), self.counts)

    def count(self, mask: Booleans) -> Integers:
        """How many of each event's values the mask marks."""
        return np.bincount(self.owners[mask], minlength=len(self))

    def nest(self, content: Any) -> ak.Array:
        """An awkward array of lists of these lengths."""
        offsets = ak.index.Index64(np.concatenate([[0], np.cumsum(self.counts, dtype=np.int64)]))
        layout = ak.contents.ListOffsetArray(offsets, ak.to_layout(content))
        return ak.Array(layout, behavior=getattr(content, "behavior", None))


Column: TypeAlias = Numbers | Lists


def as_column(name: str, values: Any) -> Column:
    """Numbers in their own precision, with NaN for None and masked values, or lists of them."""
    if isinstance(values, Lists):
        return values
    if isinstance(values, ak.Array) and (plain := _plain_lists(values.layout)):
        return plain
    try:
        if not isinstance(values, np.ndarray | ak.Array | list | tuple):
            values = np.asarray(values)
        if isinstance(values, np.ndarray) and values.dtype == object:
            values = values.tolist()
        if not isinstance(values, np.ndarray) or values.ndim == 2:
            values = ak.Array(values)
            if values.ndim == 2:
                counts = ak.to_numpy(ak.fill_none(ak.num(values), 0)).astype(np.int64)
                return Lists(counts, _numbers(ak.to_numpy(ak.flatten(values))))
            values = ak.to_numpy(values)
        return _numbers(values)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The column {name!r} must hold a number, or a list of numbers, for each event."
        ) from error


def _plain_lists(layout: Any) -> Lists | None:
    """The buffers themselves, for lists of numbers as uproot reads them."""
    if not isinstance(layout, ak.contents.ListOffsetArray) or layout.parameters:
        return None
    offsets, data = layout.offsets.data, getattr(layout.content, "data", None)
    if not (isinstance(offsets, np.ndarray) and isinstance(data, np.ndarray)):
        return None
    if data.ndim != 1 or data.dtype.kind not in "biuf":
        return None
    return Lists(np.diff(offsets).astype(np.int64, copy=False), data[offsets[0] : offsets[-1]])


def _numbers(values: Numbers) -> Numbers:
    if values.ndim != 1 or values.dtype.kind not in "biuf":
        raise TypeError(values.dtype)
    if isinstance(values, np.ma.MaskedArray):
        masked = np.ma.getmaskarray(values)
        return np.where(masked, np.nan, values.data) if masked.any() else np.asarray(values.data)
    return values


def unlisted(values: Column) -> Column:
    """Delphes keeps an event's one MET or weight in a list. An empty list is a missing value."""
    if not isinstance(values, Lists) or values.counts.max(initial=0) > 1:
        return values
    if values.counts.all():
        return values.values
    numbers = np.full(len(values), np.nan)
    numbers[values.counts == 1] = values.values
    return numbers


def flat_values(values: Column) -> Numbers:
    return values.values if isinstance(values, Lists) else values


def field_names(columns: Any) -> list[str]:
    """The names in a mapping, an awkward record, a structured array or a data frame."""
    if isinstance(columns, ak.Array):
        return list(columns.fields)
    if hasattr(columns, "keys"):
        return [str(name) for name in columns]
    if names := getattr(getattr(columns, "dtype", None), "names", None):
        return list(names)
    raise InputError(
        f"Expected a mapping or an awkward record of columns, but got {type(columns).__name__}."
    )


def listing(names: Iterable[str], most: int = 40) -> str:
    """Names for a message, cut short where there are hundreds."""
    every = list(names)
    more = f" and {len(every) - most:,} more" if len(every) > most else ""
    return (", ".join(every[:most]) or "none") + more
