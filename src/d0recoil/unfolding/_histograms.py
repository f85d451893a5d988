"""Users' histograms and axes: converting, comparing and looking up."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import boost_histogram as bh
import hist
import numpy as np
from uhi.numpy_plottable import ensure_plottable_histogram

from d0recoil._typing import Floats, Integers
from d0recoil.errors import InputError

Axes: TypeAlias = tuple[Any, ...]
Histogram: TypeAlias = "hist.Hist[Any]"

MAX_CELLS = 50_000_000


def check_size(cells: int, what: str, limit: int = MAX_CELLS) -> None:
    if cells > limit:
        raise InputError(
            f"{what} would need {cells:,} cells, and the limit is {limit:,}. Use fewer bins."
        )


def as_axes(axes: Any) -> Axes:
    """One axis or several, as a tuple."""
    several = tuple(axes) if isinstance(axes, list | tuple) else (axes,)
    if not several or not all(isinstance(axis, bh.axis.Axis) for axis in several):
        raise InputError("Give an axis such as hist.axis.Regular(10, 0, 1), or a list of them.")
    return several


def shape_of(axes: Axes) -> tuple[int, ...]:
    return tuple(len(axis) for axis in axes)


def size_of(axes: Axes) -> int:
    return math.prod(shape_of(axes))


def name_of(axis: Any) -> str:
    return getattr(axis, "name", None) or ""


def is_array(source: Any) -> bool:
    return isinstance(source, np.ndarray | list)


def as_histogram(source: Any, what: str, axes: Axes = ()) -> Histogram:
    """Any UHI histogram as a Hist of finite sums. A bare array is taken to lie on `axes`."""
    if is_array(source) and axes:
        if np.shape(source) != shape_of(axes):
            raise InputError(
                f"The {what} has the shape {np.shape(source)}, where {shape_of(axes)} is needed."
            )
        histogram = _of_contents(axes, np.asarray(source), None)
    elif isinstance(source, hist.Hist):
        histogram = source
    elif isinstance(source, bh.Histogram | dict) or hasattr(source, "_to_uhi_"):
        histogram = hist.Hist(source)
    elif hasattr(source, "to_hist"):  # uproot, whose flow bins the plotting protocol would hide
        histogram = source.to_hist()
    else:
        histogram = _of_plottable(source, what)
    if histogram.kind != bh.Kind.COUNT:
        raise InputError(f"The {what} is a profile of means. Give a histogram of events.")
    if not np.isfinite(histogram.values(flow=True)).all():
        raise InputError(f"The {what} holds NaN or infinity. Drop the events with such weights.")
    return histogram


def filled(axes: Axes, values: Floats, variances: Floats | None = None) -> Histogram:
    """A histogram with these contents, which claims no errors unless it is given some."""
    histogram: Histogram
    if variances is None:
        histogram = hist.Hist(*axes)
        histogram.view()[...] = values
        histogram *= 1.0  # after scaling, variances() is None and no longer the values
    else:
        histogram = hist.Hist(*axes, storage=hist.storage.Weight())
        cells: Any = histogram.view()
        cells.value, cells.variance = values, variances
    return histogram


def locate(wanted: Axes, among: Axes, what: str) -> list[int]:
    """Where each wanted axis is: by name, or by position if no name is shared."""
    names = [name_of(axis) for axis in among]
    found = [bool(name_of(axis)) and name_of(axis) in names for axis in wanted]
    if all(found):
        places = [names.index(name_of(axis)) for axis in wanted]
    elif not any(found) and len(wanted) == len(among):
        places = list(range(len(wanted)))
    else:
        raise InputError(
            f"The axes of the {what} do not match: {[name_of(axis) for axis in wanted]} are not "
            f"all among {names}. Give axes that belong together the same name."
        )
    for axis, place in zip(wanted, places, strict=True):
        if not _same_bins(axis, among[place]):
            raise InputError(
                f"The bins of the {what} do not match: {axis!r} against {among[place]!r}. "
                "Fill both on the same axis."
            )
    return places


def flat_index(axes: Axes, columns: Sequence[Any]) -> Integers:
    """The bin of each event as filling would find it, or the number of bins if it has none."""
    indices = [_index(axis, column) for axis, column in zip(axes, columns, strict=True)]
    if any(index.ndim != 1 or index.shape != indices[0].shape for index in indices):
        raise InputError("Give one flat array for each axis, all of the same length.")
    inside = np.all([(i >= 0) & (i < len(a)) for i, a in zip(indices, axes, strict=True)], axis=0)
    flat = np.ravel_multi_index(indices, shape_of(axes), mode="clip")
    return np.where(inside, flat, size_of(axes))


def _index(axis: Any, column: Any) -> Integers:
    column = np.ma.asarray(column.to_numpy() if hasattr(column, "to_numpy") else column)
    if isinstance(axis, bh.axis.StrCategory | bh.axis.IntCategory | bh.axis.Boolean):
        bins = {label: index for index, label in enumerate(axis)}
        return np.array([bins.get(label, -1) for label in column.tolist()], dtype=np.int64)
    values = column.astype(np.float64).filled(np.nan)
    finite = np.isfinite(values)
    if isinstance(axis, bh.axis.Integer):
        offset = np.floor(np.where(finite, values, 0)) - axis.edges[0]
        index = offset % len(axis) if axis.traits.circular else offset.clip(-1, len(axis))
    else:
        index = np.asarray(axis.index(values))
        if axis.traits.circular:  # round-off sends a value just below the seam to the overflow
            index = np.minimum(index, len(axis) - 1)
    return np.where(finite, index, -1).astype(np.int64)


def _same_bins(one: Any, other: Any) -> bool:
    if len(one) != len(other):
        return False
    if one.traits.discrete and other.traits.discrete:
        return list(one) == list(other)
    widths = np.diff(one.edges)
    narrowest = min(abs(widths[np.isfinite(widths)]), default=1.0)
    # Wide enough for edges that were once stored in single precision.
    return bool(np.allclose(one.edges, other.edges, rtol=0, atol=1e-4 * narrowest))


def _of_contents(axes: Axes, values: Floats, variances: Floats | None) -> Histogram:
    if variances is None and np.issubdtype(values.dtype, np.integer):  # plain counts
        variances = abs(values)
    return filled(axes, values, variances)


def _of_plottable(source: Any, what: str) -> Histogram:
    try:
        plottable = ensure_plottable_histogram(source)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The {what} must be a histogram, such as a hist.Hist, not {type(source).__name__}."
        ) from error
    if plottable.kind != "COUNT":
        raise InputError(f"The {what} is a profile of means. Give a histogram of events.")
    axes = tuple(_of_plottable_axis(axis) for axis in plottable.axes)
    return _of_contents(axes, np.asarray(plottable.values()), plottable.variances())


def _of_plottable_axis(axis: Any) -> Any:
    bins = [axis[index] for index in range(len(axis))]
    text: dict[str, Any] = {"name": name_of(axis), "label": getattr(axis, "label", "")}
    if not axis.traits.discrete:
        edges = [low for low, _ in bins] + [bins[-1][1]]
        return hist.axis.Variable(edges, circular=axis.traits.circular, **text)
    if isinstance(bins[0], str):
        return hist.axis.StrCategory(bins, **text)
    return hist.axis.IntCategory(bins, **text)
