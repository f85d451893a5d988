"""CSV files, as programs and spreadsheets save them."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple

import awkward as ak
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from d0recoil.errors import InputError
from d0recoil.io.csv_dialect import SPACES, sniff, split
from d0recoil.io.files import open_decompressed, text_encoding
from d0recoil.parsing.columns import Lists

_ERROR_CELLS = ("#n/a", "#div/0!", "#num!", "#value!")
_MISSING = ["", "-", "na", "n/a", "<na>", "none", "null", *_ERROR_CELLS]
_NUMBER = r"^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)$"
_TOTAL = re.compile(r"\W*(grand total|totals?|sum|mean|average)\W", re.IGNORECASE)


class _Block(NamedTuple):
    text: dict[str, Any]
    lines: list[int]


class CsvTable:
    def __init__(self, path: str) -> None:
        self._path = path
        self.names: list[str] = []
        with self._open() as stream:
            lines = list(islice(stream, 300))
        if any(line.strip() for line in lines):
            self._dialect = sniff(lines)
            self._header_text = lines[self._dialect.header_line - 1].strip().lstrip("\ufeff")
            self.names = list(dict.fromkeys(name for name in self._dialect.header if name))

    @contextmanager
    def _open(self) -> Iterator[io.TextIOWrapper]:
        with open_decompressed(self._path) as stream:
            start = stream.read(65536)
            stream.seek(0)
            encoding = text_encoding(start)
            if encoding == "utf-8-sig" and "\ufffd" in start.decode(errors="replace")[:-1]:
                encoding = "cp1252"  # a guess that no digit depends on
            with io.TextIOWrapper(stream, encoding=encoding, errors="replace") as text:
                yield text

    def _rows(self) -> Iterator[tuple[int, str]]:
        """The lines of data, without blank rows, comments and repeats of the header."""
        filler = f' \t\n"\x1a\0\ufeff\u00a0{self._dialect.delimiter}'
        cell_start = f"(?:^|(?<=[{self._dialect.delimiter}]))"
        closed, opening = re.compile(f'{cell_start}"(?:[^"]|"")*+"'), re.compile(f'{cell_start}"')

        def open_quote(line: str) -> bool:
            return line.count('"') % 2 == 1 and opening.search(closed.sub("", line)) is not None

        with self._open() as stream:
            lines = islice(enumerate(stream, 1), self._dialect.header_line, None)
            for number, start in lines:
                line = start
                while '"' in line and line[0] != "#" and open_quote(line):
                    if (more := next(lines, None)) is None or more[0] > number + 1000:
                        raise InputError(f"A quote on line {number} is never closed. Mend it.")
                    line += more[1]
                bare = line.lstrip(filler)
                if not bare or bare[0] > "9" or bare[0] == "#":
                    if not bare or line.strip().lstrip("\ufeff") == self._header_text:
                        continue
                    if line[0] == "#" and not line.lower().startswith(_ERROR_CELLS):
                        continue
                    if _TOTAL.match(line):
                        raise InputError(f"Line {number} is a summary, not an event. Remove it.")
                yield number, line

    def _blocks(self, names: Sequence[str], size: int) -> Iterator[_Block]:
        header = self._dialect.header
        for name in names:
            if header.count(name) > 1:
                raise InputError(f"Several columns are named {name!r}. Rename all but one.")
        rows = self._rows()
        block = list(islice(rows, size))
        while True:
            cells = self._split(block, [header.index(name) for name in names])
            yield _Block(dict(zip(names, cells, strict=True)), [number for number, _ in block])
            if not (block := list(islice(rows, size))):
                return

    def _split(self, block: list[tuple[int, str]], wanted: list[int]) -> list[Any]:
        delimiter, _, header, _ = self._dialect
        text = "".join(line for _, line in block)
        if block and delimiter != SPACES and f'{delimiter} "' not in text:
            try:
                table = pyarrow.csv.read_csv(
                    pa.py_buffer(text.encode()),
                    pyarrow.csv.ReadOptions(
                        column_names=[str(i) for i in range(len(header))], use_threads=False
                    ),
                    pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
                    pyarrow.csv.ConvertOptions(
                        include_columns=[str(i) for i in wanted],
                        column_types={str(i): pa.string() for i in wanted},
                    ),
                )
                return [pc.utf8_trim_whitespace(each.combine_chunks()) for each in table.columns]
            except pa.ArrowInvalid:
                pass  # ragged rows: the slow way finds out whether that matters, and where
        needed = max(i for i, name in enumerate(header) if name) + 1
        rows = []
        for number, line in block:
            cells = split(line, delimiter)
            if len(cells) < needed or any(cells[len(header) :]):
                raise InputError(
                    f"Line {number} has {len(cells)} values, but the header has {needed} names: "
                    f"{line.strip()[:80]!r}. Mend or remove that line."
                )
            rows.append(cells)
        return [pa.array([cells[i] for cells in rows], pa.string()) for i in wanted]

    def _numbers(self, name: str, text: Any, lines: Any) -> Any:
        decimal = self._dialect.decimal
        if decimal != ",":
            try:
                return pc.cast(text, pa.float64()).to_numpy()
            except pa.ArrowInvalid:
                pass
        if pc.any(pc.starts_with(text, "[")).as_py():
            lists = pc.split_pattern_regex(pc.utf8_trim(text, "[] "), r"[,\s]+")
            items = lists.flatten()
            filled = pc.not_equal(items, "")
            owners = pc.list_parent_indices(lists).filter(filled).to_numpy()
            values = self._numbers(name, items.filter(filled), np.asarray(lines)[owners])
            return Lists(np.bincount(owners, minlength=len(text)), values)
        clean = pc.replace_substring(pc.utf8_lower(text), "−", "-")
        clean = pc.if_else(pc.is_in(clean, pa.array(_MISSING)), "nan", clean)
        for pattern, plain in (("^true$", "1"), ("^false$", "0"), (r"(\d)d([-+]?\d)", r"\1e\2")):
            clean = pc.replace_substring_regex(clean, pattern, plain)
        if decimal:
            marks = "[" + ("," if decimal == "." else ".") + "'’ \u00a0\u202f]"
            grouped = rf"^[-+]?[1-9]\d{{0,2}}({marks}\d{{3}})+(\{decimal}\d*)?$"
            ungrouped = pc.replace_substring_regex(clean, marks, "")
            clean = pc.if_else(pc.match_substring_regex(clean, grouped), ungrouped, clean)
            clean = pc.replace_substring(clean, decimal, ".")
        if (bad := pc.index(pc.match_substring_regex(clean, _NUMBER), False).as_py()) >= 0:
            raise InputError(
                f"Line {lines[bad]} has {text[bad].as_py()[:40]!r} in the column {name!r}, which "
                "is not a number, or not clearly one. Write it as 1234.5, or leave it blank."
            )
        return pc.cast(clean, pa.float64()).to_numpy()

    def spans(self, names: Sequence[str], size: int) -> list[Any]:  # noqa: ARG002
        return [None]

    def chunks(self, names: Sequence[str], size: int, span: Any = None) -> Iterator[dict[str, Any]]:  # noqa: ARG002
        for block in self._blocks(names, size):
            yield {name: self._numbers(name, block.text[name], block.lines) for name in names}

    def _types(self) -> dict[str, str]:
        """A pass over the whole file, since a column's type cannot change between chunks."""
        types = dict.fromkeys(self.names, "integer")
        for block in self._blocks(self.names, 100_000):
            for name, text in block.text.items():
                whole = pc.match_substring_regex(text, r"^-?\d{1,18}$")
                if types[name] == "integer" and not pc.all(whole, min_count=0).as_py():
                    types[name] = "number"
                if types[name] == "number":
                    try:
                        self._numbers(name, text, block.lines)
                    except InputError:
                        types[name] = "text"
        return types

    def whole_rows(self, size: int) -> Iterator[dict[str, Any]]:
        types = self._types()
        for block in self._blocks(self.names, size):
            chunk = {}
            for name, text in block.text.items():
                if types[name] == "text":
                    chunk[name] = ak.drop_none(ak.from_arrow(text))
                elif types[name] == "integer":
                    chunk[name] = pc.cast(text, pa.int64()).to_numpy()
                else:
                    values = self._numbers(name, text, block.lines)
                    chunk[name] = (
                        values.nest(values.values) if isinstance(values, Lists) else values
                    )
            yield chunk
