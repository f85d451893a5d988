"""Simulated events as one table of measured bin against true bin.

The table has an extra last row, the misses, and an extra last column, the fakes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from d0recoil._typing import Floats
from d0recoil.errors import InputError
from d0recoil.unfolding._histograms import (
    Axes,
    Histogram,
    as_histogram,
    check_size,
    flat_index,
    locate,
    name_of,
    size_of,
)


class Counts(NamedTuple):
    sums: Floats
    variances: Floats | None


def count_pairs(
    true_values: Any, measured_values: Any, true: Axes, measured: Axes, weights: Any
) -> Counts:
    shape = (size_of(measured) + 1, size_of(true) + 1)
    check_size(size_of(measured) * size_of(true), "The response")
    rows = flat_index(measured, _columns(measured_values, measured))
    columns = flat_index(true, _columns(true_values, true))
    weights = np.ones(len(rows)) if weights is None else np.asarray(weights, dtype=np.float64)
    if not rows.shape == columns.shape == weights.shape:
        raise InputError(
            f"There are {len(columns)} true values, {len(rows)} measured ones and {weights.size} "
            "weights. Give one of each for every event, with NaN where a value is missing."
        )
    if not np.isfinite(weights).all():
        raise InputError("The weights hold NaN or infinity. Drop those events.")
    cells = rows * shape[1] + columns
    sums, variances = (
        np.bincount(cells, w, shape[0] * shape[1]).reshape(shape).astype(np.float64, copy=False)
        for w in (weights, weights**2)
    )
    sums[-1, -1] = variances[-1, -1] = 0  # neither true nor measured
    return Counts(sums, variances)


def split_axes(migration: Histogram, true: Any) -> tuple[list[int], list[int]]:
    """The positions of the measured axes and of the true ones."""
    names = [name_of(axis) for axis in migration.axes]
    known: dict[Any, int] = {name: i for i, name in enumerate(names) if name}
    known |= {i: i % len(names) for i in range(-len(names), len(names))}
    keys = true if isinstance(true, list | tuple) else [true]
    places = [known.get(key, -1) if isinstance(key, str | int) else -1 for key in keys]
    if -1 in places or not 0 < len(set(places)) == len(places) < len(names):
        raise InputError(
            f"true={true!r} must pick some of the migration's axes {names}, by name or position, "
            "and leave the measured ones."
        )
    return [i for i in range(len(names)) if i not in places], places


def count_migration(
    migration: Histogram, rows: list[int], columns: list[int], truth: Any, observed: Any
) -> Counts:
    measured, true = (tuple(migration.axes[i] for i in places) for places in (rows, columns))
    check_size(size_of(measured) * size_of(true), "The response")
    sums = _table(migration.values(flow=True), measured, true, rows + columns)
    squares = migration.variances(flow=True)
    known = squares is not None
    variances = _table(squares, measured, true, rows + columns) if known else np.zeros_like(sums)
    unweighted = known and np.array_equal(sums, variances)

    for source, what, axes, table, errors in (
        (truth, "truth", true, sums, variances),
        (observed, "observed", measured, sums.T, variances.T),
    ):
        if source is None:
            continue
        totals = as_histogram(source, f"{what} histogram", axes)
        order = locate(axes, tuple(totals.axes), f"{what} histogram")
        if totals.ndim != len(axes):
            raise InputError(f"The {what} histogram has extra axes. Project them away.")
        total, paired = totals.values().transpose(order).ravel(), table[:-1, :-1].sum(axis=0)
        # The same weights, summed in another order or precision, may differ in the last digits.
        rest = np.where(np.isclose(total, paired, rtol=1e-6, atol=0), 0, total - paired)
        if rest.sum() < 0 or (unweighted and rest.min() < 0):
            worst = int(rest.argmin())
            raise InputError(
                f"The {what} histogram has {total[worst]:g} events in bin {worst}, fewer than the "
                f"migration's {paired[worst]:g}. It must count all events, paired ones included."
            )
        table[-1, :-1] = rest
        if (squares := totals.variances()) is not None:
            spare = squares.transpose(order).ravel() - errors[:-1, :-1].sum(axis=0)
            errors[-1, :-1] = np.maximum(spare, 0)
        elif unweighted:
            errors[-1, :-1] = rest
        else:
            known = False
    return Counts(sums, variances if known else None)


def _table(cells: Any, measured: Axes, true: Axes, order: list[int]) -> Floats:
    """Cells with flow bins as a table, whose last row and column collect the flow."""
    rows, columns = _inside(measured), _inside(true)
    matrix = np.asarray(cells, np.float64).transpose(order).reshape(len(rows), len(columns))
    table = np.zeros((rows.sum() + 1, columns.sum() + 1))
    table[:-1, :-1] = matrix[np.ix_(rows, columns)]
    table[-1, :-1] = matrix[np.ix_(~rows, columns)].sum(axis=0)
    table[:-1, -1] = matrix[np.ix_(rows, ~columns)].sum(axis=1)
    return table


def _inside(axes: Axes) -> Any:
    """For each cell of these axes with their flow bins, whether it is an ordinary one."""
    flow = [(int(axis.traits.underflow), int(axis.traits.overflow)) for axis in axes]
    return np.pad(np.ones([len(axis) for axis in axes], dtype=bool), flow).ravel()


def _columns(values: Any, axes: Axes) -> Sequence[Any]:
    wrapped = isinstance(values, list | tuple) and len(values) > 0 and np.ndim(values[0]) > 0
    columns = [values] if len(axes) == 1 and not wrapped else values
    if len(columns) != len(axes):
        raise InputError(f"Give one array of values for each of the {len(axes)} axes.")
    return list(columns)
