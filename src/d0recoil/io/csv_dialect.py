"""Find out from its first lines how a CSV file was saved."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from d0recoil.errors import InputError

SPACES = " "
"""The delimiter of columns that are lined up with any amount of white space."""

_NUMBER = re.compile(
    r"[-+−]?(\d[\d.,'’\s]*|[.,]\d+)([eEdD][-+−]?\d+)?|\[.*\]|[-+]?(nan|inf)", re.IGNORECASE
)
_FRACTION = re.compile(r"[-+−]?([\d.,'’\s]*)([.,])(\d+)([eEdD][-+−]?\d+)?")


class Dialect(NamedTuple):
    delimiter: str
    decimal: str | None
    """None if the first rows do not tell."""
    header: list[str]
    header_line: int


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip().strip("\ufeff\u200b") for cell in cells]


def _numbers(cells: Sequence[str]) -> int:
    return sum(_NUMBER.fullmatch(cell) is not None for cell in cells)


def _header(rows: Sequence[list[str]]) -> tuple[int, int]:
    """The index of the header, and how many of its names have a number below them."""

    def names(index: int) -> int:
        return len({cell for cell in rows[index] if cell and not _NUMBER.fullmatch(cell)})

    most = max(map(_numbers, rows))
    first = next((i for i, row in enumerate(rows) if most and 2 * _numbers(row) > most), len(rows))
    if first == 0:
        return -1, 0
    width = len(rows[first]) if first < len(rows) else None
    index = max(range(first), key=lambda i: (len(rows[i]) == width and names(i) > 1, names(i), i))
    if width is None:
        return index, names(index) - 1
    return index, min(names(index), most) * (2 if len(rows[index]) == width else 1)


def _decimal(rows: Sequence[list[str]]) -> str | None:
    """1,234 could be either; 0,234 and 1,23 and 1.234,5 cannot."""
    votes = {".": 0, ",": 0}
    marks = set()
    for cell in (cell for row in rows for cell in row):
        if match := _FRACTION.fullmatch(cell):
            whole, mark, fraction, exponent = match.groups()
            marks.add(mark)
            grouped = len(fraction) == 3 and not exponent and re.fullmatch(r"[1-9]\d{0,2}", whole)
            votes[mark] += mark not in whole and not grouped
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    return None


def sniff(lines: Sequence[str]) -> Dialect:
    """The dialect of a file that starts with these lines. Titles and comments may come first."""
    lines = [line.lstrip("#\ufeff") for line in lines]
    trials = {}
    for delimiter in (";", "\t", "|", ",", SPACES):
        rows = [split(line, delimiter) for line in lines]
        trials[delimiter] = (*_header(rows), rows)
    delimiter = max(trials, key=lambda each: trials[each][1])
    index, _, rows = trials[delimiter]
    if index < 0 or any(each[0] < 0 and _numbers(each[2][0]) > 3 for each in trials.values()):
        raise InputError("The file has no header. Add a first line with the columns' names.")
    decimal = _decimal(rows[index + 1 :]) or ("." if delimiter == "," else None)
    return Dialect(delimiter, decimal, rows[index], index + 1)
