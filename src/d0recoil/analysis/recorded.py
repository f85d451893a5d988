"""Where a new file has the columns that a library or a correction was made with."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from d0recoil._settings import suggest
from d0recoil.errors import InputError
from d0recoil.parsing.formula import Formula
from d0recoil.parsing.naming import Names
from d0recoil.parsing.reader import Reader


@dataclass(frozen=True)
class Recorded:
    """Samples' ``readers``, the likeliest first, and columns ``given`` for this very file."""

    readers: tuple[Reader, ...] = ()
    given: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        settings: Iterable[Mapping[str, Any]],
        sections: Iterable[str],
        given: Mapping[str, str],
    ) -> Self:
        """From these ``sections`` of each of the ``settings``, which are plain values."""
        tables = [each.get(name) for each in settings for name in sections]
        keys = Reader.model_fields.keys() - {"weight_sets"}
        readers = (
            Reader.model_validate({key: table[key] for key in keys if key in table})
            for table in tables
            if isinstance(table, Mapping)
        )
        return cls(tuple(readers), given)

    def texts(self, name: str) -> list[str]:
        """The columns or expressions that have stood for ours."""
        return [each.columns[name] for each in self.readers if name in each.columns]

    def find(self, name: str, names: Names, *fallback: str) -> str | None:
        """The first of those that this file can compute."""
        if name in self.given:
            Formula.of(self.given[name], names, f"columns.{name}")
            return self.given[name]
        for text in (*self.texts(name), *fallback):
            try:
                Formula.of(text, names, "columns")
            except InputError:
                continue
            return text
        return None

    def conditions(self, wanted: Iterable[str], names: Names) -> dict[str, Formula]:
        """Those that the file has, as they were recorded or under their own names."""
        found = {name: self.find(name, names, name) for name in wanted}
        return {k: Formula.of(text, names, f"columns.{k}") for k, text in found.items() if text}

    def require_known(self, known: Iterable[str]) -> None:
        known = list(known)
        for name in self.given:
            if name not in known:
                remedy = suggest(name, known) if known else "The recoil has no conditions."
                raise InputError(f"--column names {name!r}, which is not used here. {remedy}")
