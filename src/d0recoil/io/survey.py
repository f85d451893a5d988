"""A look at every file of a sample before any is read, so that all chunks have the same columns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

from d0recoil.errors import InputError, warn
from d0recoil.io.files import Format, explained, file_format
from d0recoil.io.sample import Sample
from d0recoil.io.tables import Table, open_table
from d0recoil.parsing.columns import Column, as_column, flat_values, listing
from d0recoil.parsing.cuts import Node, parse_cut
from d0recoil.parsing.layout import Layout
from d0recoil.parsing.naming import Names, match_columns
from d0recoil.parsing.values import can_be_empty, informative

_KEPT_OPEN = 16  # opening a NanoAOD file is slow, but a process may hold only so many
_TELLING = 100  # values without a usable one, which show that a file never filled the column

LayoutFinder = Callable[[Mapping[str, str], Names], Layout]


@dataclass
class Source:
    """One file, and what to read from it."""

    path: str
    format: Format
    tree: str | None
    names: Names
    matched: dict[str, str]
    layout: Layout
    cuts: dict[str, Node] = field(default_factory=dict)
    cut_columns: dict[str, dict[str, str]] = field(default_factory=dict)
    table: Table | None = None

    @contextmanager
    def open(self) -> Iterator[Table]:
        if self.table is not None:
            yield self.table
        else:
            with open_table(self.path, self.format, self.tree) as table:
                yield table

    def needed(self) -> list[str]:
        for_cuts = [name for columns in self.cut_columns.values() for name in columns.values()]
        return list(dict.fromkeys([*(self.matched[name] for name in self.layout.names), *for_cuts]))

    def ours(self, chunk: Mapping[str, Any]) -> dict[str, Column]:
        return _renamed(chunk, {name: self.matched[name] for name in self.layout.names})

    def for_cut(self, setting: str, chunk: Mapping[str, Any]) -> dict[str, Column]:
        return _renamed(chunk, self.cut_columns[setting])


def _renamed(chunk: Mapping[str, Any], names: Mapping[str, str]) -> dict[str, Column]:
    return {ours: as_column(theirs, chunk[theirs]) for ours, theirs in names.items()}


def formats(sample: Sample) -> dict[str, Format]:
    found = {}
    for path in sample.paths():
        with explained(path):
            found[path] = file_format(path)
    return found


def _blank_values(table: Table, ours: str, theirs: str) -> int | None:
    """How many values a column has if none is usable; None as soon as one is."""
    seen = 0
    for chunk in table.chunks([theirs], 10_000):
        try:
            values = as_column(theirs, chunk[theirs])
        except InputError:  # text, say
            return _TELLING
        if informative(ours, values):
            return None
        seen += len(flat_values(values))
    return seen


def _unfit(sources: list[Source], name: str) -> str | None:
    """Why an optional column cannot serve the whole sample, if it cannot."""
    if lacking := [source.path for source in sources if name not in source.matched]:
        return f"is missing from {listing(lacking, 3)}"
    if can_be_empty(name):
        return None
    blanks = {}
    for source in sources:
        with explained(source.path), source.open() as table:
            blanks[source.path] = _blank_values(table, name, source.matched[name])
    nowhere = None not in blanks.values()
    empty = [path for path, count in blanks.items() if count and (nowhere or count >= _TELLING)]
    return f"has no usable value in {listing(empty, 3)}" if empty else None


def survey(
    sample: Sample, files: Mapping[str, Format], find: LayoutFinder, stack: ExitStack
) -> list[Source]:
    """Check the files' columns against the settings, and settle which optional ones to use."""
    sources: list[Source] = []
    for path, kind in files.items():
        with explained(path), ExitStack() as opened:
            table = opened.enter_context(open_table(path, kind, sample.tree))
            if not table.names:
                warn(f"{path}: the file is empty, and adds no events.")
                continue
            names = Names(table.names)
            matched = match_columns(sample, names)
            source = Source(path, kind, sample.tree, names, matched, find(matched, names))
            if unused := [name for name in sample.columns if name not in source.layout.names]:
                raise InputError(
                    f"The setting columns maps {listing(unused)}, which these events cannot use, "
                    f"or not without its other components. In use: {listing(source.layout.names)}."
                )
            for setting, prefix in (("cut", None), ("lepton_cut", sample.leptons)):
                if text := getattr(sample, setting):
                    source.cuts[setting] = parse_cut(text)
                    source.cut_columns[setting] = {
                        name: names.require(name, setting, prefix)
                        for name in source.cuts[setting].columns()
                    }
            if len(sources) < _KEPT_OPEN:
                source.table = table
                stack.push(opened.pop_all())
            sources.append(source)
    _settle_optional(sources, find)
    return sources


def _settle_optional(sources: list[Source], find: LayoutFinder) -> None:
    settled: set[str] = set()
    while name := next((n for s in sources for n in s.layout.optional if n not in settled), None):
        settled.add(name)
        if reason := _unfit(sources, name):
            theirs = next(source.matched[name] for source in sources if name in source.matched)
            label = name if theirs == name else f"{name} ({theirs})"
            warn(f"The optional column {label} {reason}. The whole sample is read without it.")
            for source in sources:
                source.matched.pop(name, None)
                source.layout = find(source.matched, source.names)
