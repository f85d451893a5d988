"""Putting users' histograms on the templates' bins, and merging bins.

A set of bins is an array of rising indices into the edges of the templates' axis.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from d0recoil._typing import Floats, Integers
from d0recoil.errors import InputError

_SAME_EDGE = 1e-5
# Pearson's χ² needs about five events a bin, and a template bin should be known to 20%.
_MIN_EXPECTED = 5.0
_MIN_SIMULATED = 25.0


class Aligned(NamedTuple):
    """A histogram on the templates' axis. Only sums between ``cuts`` have a meaning."""

    values: Floats
    variances: Floats | None
    cuts: Integers  # edge indices
    total: float


def merged(values: Floats, edge_indices: Integers) -> Floats:
    """The sums of the rows between successive edge indices."""
    return np.add.reduceat(values[: edge_indices[-1]], edge_indices[:-1], axis=0)


def find_cuts(limits: tuple[float, float], edges: Floats, what: str) -> tuple[int, int]:
    """The indices of a range's two limits, which must be edges."""
    low, high = limits
    label = f"The {what}, {low:g} to {high:g} GeV,"
    if not high - low > 2 * _SAME_EDGE:
        raise InputError(f"{label} is empty: give the lower limit first.")
    if low < edges[0] - _SAME_EDGE or high > edges[-1] + _SAME_EDGE:
        raise InputError(
            f"{label} reaches outside the templates' axis, {edges[0]:g} to {edges[-1]:g} GeV. "
            "Narrow it, or extend the binning."
        )
    first, last = (int(np.abs(edges - limit).argmin()) for limit in limits)
    if max(abs(edges[first] - low), abs(edges[last] - high)) > _SAME_EDGE:
        raise InputError(
            f"{label} does not lie on bin edges. "
            f"The nearest are {edges[first]:g} and {edges[last]:g} GeV."
        )
    return first, last


def align(
    histogram: Any, edges: Floats, needed: Integers, what: str, channels: Sequence[str] = ()
) -> Aligned:
    """Read a UHI histogram that has at least the edges ``edges[needed]``, channel after channel."""
    axes: Any = getattr(histogram, "axes", ())
    if [bool(axis.traits.discrete) for axis in axes] not in ([False], [False, True]):
        raise InputError(f"{what} must be a UHI histogram with one continuous axis.")
    labels = list(axes[1]) if len(axes) > 1 else []
    if set(labels) != set(channels):
        raise InputError(
            f"{what} has the channels {labels}, but the templates have {list(channels)}. "
            "Fill both with the same Channels."
        )
    order = [labels.index(name) for name in channels] or [0]
    if histogram.kind != "COUNT":
        raise InputError(f"{what} must be a histogram of counts, not a profile.")
    axis = histogram.axes[0]
    own = np.array([*(low for low, _ in axis), axis[len(axis) - 1][1]], dtype=float)
    nearest = np.minimum(np.searchsorted(own, edges - _SAME_EDGE), len(own) - 1)
    shared = np.abs(own[nearest] - edges) <= _SAME_EDGE
    if not shared[needed].all():
        raise InputError(
            f"{what} has no bin edge at {edges[needed[~shared[needed]][0]]:g} GeV, where the "
            "templates have one. Fill both with the same Binning."
        )
    edge_indices = np.flatnonzero(shared)

    def placed(contents: Any) -> Floats:
        columns = np.asarray(contents, dtype=float).reshape(len(axis), -1).T[order]
        spread = np.zeros((len(order), len(edges)))
        spread[:, edge_indices[:-1]] = [merged(each, nearest[edge_indices]) for each in columns]
        if not np.isfinite(spread).all():
            raise InputError(f"{what} holds NaN or infinity. Drop the events with such weights.")
        return spread.ravel()

    values, variances = placed(histogram.values()), histogram.variances()
    try:
        total = np.sum(histogram.values(flow=True))
    except TypeError:  # UHI does not promise flow bins.
        total = np.sum(histogram.values())
    return Aligned(
        values, None if variances is None else placed(variances), edge_indices, float(total)
    )


def merge_sparse(
    first: int, last: int, template: Floats, scatter: Floats | None, data_per_template: float
) -> Integers:
    """Cuts from ``first`` to ``last`` that leave no bin sparse, chosen from the top down.

    The data enter only by their effective total, so the choice cannot follow their fluctuations.
    """
    edge_indices = [last]
    content, departures = 0.0, np.zeros(1)
    for index in range(last - 1, first - 1, -1):
        content += template[index]
        if scatter is not None:
            departures = departures + scatter[index]
        precise = content**2 >= _MIN_SIMULATED * (departures @ departures)
        if precise and content * data_per_template >= _MIN_EXPECTED:
            edge_indices.append(index)
            content, departures = 0.0, np.zeros(1)
    # What is left over at the bottom joins the bin above it.
    return np.array([first, *reversed(edge_indices[:-1] or edge_indices)])


def mean_weights(counts: Floats, variances: Floats) -> Floats:
    """Each bin's variance for each unit of content. Thin bins lean on the overall ratio."""
    overall = variances.sum() / counts.sum()
    ratios: Floats = (variances + 20 * overall**2) / (np.maximum(counts, 0) + 20 * overall)
    return ratios
