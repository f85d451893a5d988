"""The value of a parsed cut or expression for a chunk of events.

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
from d0recoil.parsing.cuts import FUNCTIONS, Node

_COMPARISONS: dict[str, Any] = {"<": np.less, "<=": np.less_equal, "==": np.equal}
_COMPARISONS |= {">": np.greater, ">=": np.greater_equal, "!=": np.not_equal}
_EXACT: dict[str, Any] = {"+": np.add, "-": np.subtract, "*": np.multiply, "%": np.mod}
_EXACT |= {"negative": np.negative, "abs": np.abs, "min": np.minimum, "max": np.maximum}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in FUNCTIONS if hasattr(np, name)},
    **_EXACT,
    "/": np.divide,
    "**": np.power,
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
            "An expression mixes lists of different lengths. Reduce one first with any, all or sum."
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
            f"An expression treats {', '.join(node.columns())} as lists, "
            "but each event has one number."
        )
    lists = Lists(value.counts, value.numbers)
    ends = np.cumsum(lists.counts)
    if node.operation == "item":
        index = int(node.arguments[1].value)
        there = lists.counts > index
        items = np.zeros(len(lists), lists.values.dtype)
        items[there] = lists.values[(ends - lists.counts)[there] + index]
        return _unless(~there, items)
    if node.operation == "sum":
        if lists.values.dtype.kind == "f":
            return np.bincount(lists.owners, lists.values, len(lists)).astype(np.float64)
        return np.diff(np.concatenate([[0], np.cumsum(lists.values)])[ends], prepend=0)
    true, unknown = lists.count(_true(lists.values)), lists.count(_unknown(lists.values))
    if node.operation == "any":
        return _unless((true == 0) & (unknown > 0), true > 0)
    return _unless((true + unknown == lists.counts) & (unknown > 0), true == lists.counts)


def _apply(operation: str, arguments: list[Numbers]) -> Numbers:
    if operation in _ARITHMETIC:
        function = _ARITHMETIC[operation]
        whole = operation in _EXACT and all(each.dtype.kind != "f" for each in arguments)
        if whole and operation in ("+", "-", "*"):
            whole = (np.abs(function(*arguments, dtype=np.float64)) < 2.0**63).all()
        # Event numbers have more digits than a float.
        result = function(*(each.astype(np.int64 if whole else np.float64) for each in arguments))
        return _unless(arguments[1] == 0, result) if operation == "%" else np.asarray(result)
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


def _evaluate(node: Node, columns: Mapping[str, Column], *left: _Value) -> _Value:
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
    if node.operation in ("any", "all", "sum", "item"):
        return _Value(_reduce(node, _evaluate(node.arguments[0], columns)))
    if node.operation == "chain":
        value = _evaluate(node.arguments[0], columns)
        for link in node.arguments[1:]:
            value = _evaluate(link, columns, value)
        return value
    arguments, counts = _aligned([*left, *(_evaluate(each, columns) for each in node.arguments)])
    with np.errstate(all="ignore"):
        return _Value(np.asarray(_apply(node.operation, arguments)), counts)


def evaluate_column(expression: Node, columns: Mapping[str, Column]) -> Column:
    """The value for each event. Integers stay exact, conditions are 0 or 1, and unknown is NaN."""
    numbers, counts = _evaluate(expression, columns)
    if numbers.dtype == bool:
        numbers = numbers.astype(np.int64)
    return numbers if counts is None else Lists(counts, numbers)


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
