"""The value of a parsed cut for a chunk of events.

A condition on a missing value is unknown. Unknown and false is false, unknown or true is true,
and whatever is still unknown in the end fails the cut.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from d0recoil._typing import Booleans, Integers
from d0recoil.errors import InputError
from d0recoil.parsing.columns import Column, Lists, Numbers
from d0recoil.parsing.cuts import Node

_COMPARE = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
_COMPARISONS: dict[str, Any] = {**_COMPARE, "==": np.equal, "!=": np.not_equal}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "%": np.mod,
    "**": np.power,
    "negative": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "min": np.minimum,
    "max": np.maximum,
    "hypot": np.hypot,
    "atan2": np.arctan2,
    "delta_phi": lambda a, b: (a - b + np.pi) % (2 * np.pi) - np.pi,
}


class _Value(NamedTuple):
    """Numbers, with NaN for unknown, and the lengths of their lists if they are jagged."""

    numbers: Numbers
    counts: Integers | None = None


def _unknown(numbers: Numbers) -> Booleans:
    return np.isnan(numbers) if numbers.dtype.kind == "f" else np.zeros(numbers.shape, dtype=bool)


def _true(numbers: Numbers) -> Booleans:
    return numbers if numbers.dtype == bool else (numbers != 0) & ~_unknown(numbers)


def _unless(unknown: Booleans, result: Numbers) -> Numbers:
    return np.where(unknown, np.nan, result) if unknown.any() else result


def _aligned(values: list[_Value]) -> tuple[list[Numbers], Integers | None]:
    """Repeat each event's number for every item of its list."""
    shapes = [value.counts for value in values if value.counts is not None]
    if not shapes:
        return [value.numbers for value in values], None
    if any(not np.array_equal(shape, shapes[0]) for shape in shapes[1:]):
        raise InputError(
            "A cut mixes lists of different lengths. Reduce one first with any, all or sum."
        )
    return [
        np.repeat(numbers, shapes[0]) if counts is None and numbers.ndim else numbers
        for numbers, counts in values
    ], shapes[0]


def _reduce(node: Node, value: _Value) -> Numbers:
    if value.counts is None:
        if len(np.atleast_1d(value.numbers)) == 0:
            return value.numbers
        raise InputError(
            f"A cut treats {', '.join(node.columns())} as lists, but each event has one number."
        )
    lists = Lists(value.counts, value.numbers)
    if node.operation == "item":
        index = int(node.arguments[1].value)
        there = lists.counts > index
        items = np.full(len(lists), np.nan)
        items[there] = lists.values[(np.cumsum(lists.counts) - lists.counts)[there] + index]
        return items
    if node.operation == "sum":
        return np.bincount(lists.owners, lists.values, len(lists))
    true, unknown = lists.count(_true(lists.values)), lists.count(_unknown(lists.values))
    if node.operation == "any":
        return _unless((true == 0) & (unknown > 0), true > 0)
    return _unless((true + unknown == lists.counts) & (unknown > 0), true == lists.counts)


def _apply(operation: str, arguments: list[Numbers]) -> Numbers:
    if operation in _ARITHMETIC:
        if operation == "%" and all(each.dtype.kind == "i" for each in arguments):
            return _unless(arguments[1] == 0, np.mod(*arguments))  # exact for event numbers
        return np.asarray(_ARITHMETIC[operation](*(each.astype(np.float64) for each in arguments)))
    if operation == "not":
        return _unless(_unknown(arguments[0]), ~_true(arguments[0]))
    left, right = arguments
    unknown = _unknown(left) | _unknown(right)
    if operation == "bits":
        return _unless(unknown, left.astype(np.int64) & right.astype(np.int64))
    if operation == "and":
        return _unless(unknown & (left != 0) & (right != 0), _true(left) & _true(right))
    if operation == "or":
        either = _true(left) | _true(right)
        return _unless(unknown & ~either, either)
    return _unless(unknown, _COMPARISONS[operation](left, right))


def _evaluate(node: Node, columns: Mapping[str, Column]) -> _Value:
    if node.operation == "number":
        return _Value(np.asarray(node.value))
    if node.operation == "column":
        column = columns[str(node.value)]
        numbers, counts = (
            (column.values, column.counts) if isinstance(column, Lists) else (column, None)
        )
        # One type for each kind, so that a cut gives the same answer in every file format.
        wide = {"f": np.float64, "b": np.bool_}.get(numbers.dtype.kind, np.int64)
        return _Value(numbers.astype(wide, copy=False), counts)
    values = [_evaluate(each, columns) for each in node.arguments]
    if node.operation in ("any", "all", "sum", "item"):
        return _Value(_reduce(node, values[0]))
    arguments, counts = _aligned(values)
    with np.errstate(all="ignore"):
        return _Value(np.asarray(_apply(node.operation, arguments)), counts)


def passing_events(cut: Node, columns: Mapping[str, Column]) -> Booleans:
    """Which events pass."""
    numbers, counts = _evaluate(cut, columns)
    if counts is not None:
        raise InputError(
            "The setting cut gives a list for each event. Wrap it in any(...) or all(...), "
            "or use lepton_cut for a condition on each lepton."
        )
    return _true(numbers)


def passing_items(cut: Node, columns: Mapping[str, Column], collection: Lists) -> Booleans:
    """Which items of the collection pass, end to end."""
    values = [_evaluate(cut, columns), _Value(collection.values, collection.counts)]
    return _true(_aligned(values)[0][0])
