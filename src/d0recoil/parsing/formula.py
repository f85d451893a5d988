"""A setting that names a column or computes one, tied to the columns of one table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from d0recoil.errors import InputError
from d0recoil.parsing.columns import Column, as_column
from d0recoil.parsing.cuts import Node, parse_cut
from d0recoil.parsing.evaluate import evaluate_column
from d0recoil.parsing.naming import Names


class Formula(NamedTuple):
    """An expression, and the table's column for each of its names. With no ``tree``, one column."""

    tree: Node | None
    inputs: dict[str, str]

    @classmethod
    def of(cls, text: str, names: Names, setting: str, prefix: str | None = None) -> Formula:
        if setting.startswith("columns") and (found := names.find(text)):
            return cls(None, {text: found})
        try:
            tree = parse_cut(text)
        except InputError as error:
            raise InputError(
                f"The setting {setting} names no column of the file. {error}"
            ) from None
        return cls(tree, {name: names.require(name, setting, prefix) for name in tree.columns()})

    def arguments(self, table: Mapping[str, Any]) -> dict[str, Column]:
        return {name: as_column(theirs, table[theirs]) for name, theirs in self.inputs.items()}

    def __call__(self, table: Mapping[str, Any]) -> Column:
        arguments = self.arguments(table)
        return evaluate_column(self.tree, arguments) if self.tree else arguments.popitem()[1]
