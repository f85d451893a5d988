"""Les Houches event files. They only look like XML, so they are read by lines, as Pythia does."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np

from d0recoil._typing import Floats
from d0recoil.errors import InputError
from d0recoil.io.files import open_decompressed
from d0recoil.parsing.decays import Particles, mother_positions
from d0recoil.parsing.weights import Labels, NamedWeights

TRUNCATED = "The file is truncated: it does not end with {}. Fetch or generate it again."
_END = "</LesHouchesEvents>"
_BLOCK = 1 << 20
_MOST_TEXT = 1 << 25  # characters of events in one chunk
_INIT_END = re.compile(r"</init\s*>(?=[ \t\r]*[\n<#])")  # and no mention of it in a sentence
_EVENT = re.compile(r"<event(?:\s[^>]*)?>(?:[ \t]*(?:#|<!--).*)?\s*")
_COMMENT = re.compile(r"<!--(?s:.*?)-->|#.*")
_ID = r"""\b(?:id|name)\s*=\s*["']?\s*([^"'>]*?)\s*(?:["'][^>]*)?>"""
_DECLARED = re.compile(r"<(weightgroup|/weightgroup|weightinfo|weight)\b([^>]*>)([^<]*)")
_WEIGHT = re.compile(r"<wgt([^>]*>)([^<]*)")
_COMPRESSED = re.compile(r"<weights\b[^>]*>([^<]*)")


def _sections(path: str) -> Iterator[str]:
    """The text up to the end of the init block, and then that of each event."""
    rest, mark, closed = "", "</init>", True
    with open_decompressed(path) as stream:
        try:
            while block := stream.read(_BLOCK):
                rest += block.decode("latin1")
                if mark == "</init>" and (end := _INIT_END.search(rest)):
                    header, rest, mark = rest[: end.start()], rest[end.end() :], "</event>"
                    yield header
                if mark == "</event>":
                    *events, rest = rest.split(mark)
                    yield from events
        except EOFError:
            closed = False
    if closed and mark == "</init>" and _END in rest:
        raise InputError("The file has no <init> block, which every LHE file needs.")
    if not closed or _END not in rest or "<LesHouchesEvents" in rest.rpartition(_END)[2]:
        raise InputError(TRUNCATED.format(_END))
    if _EVENT.search(_COMMENT.sub("", rest.partition(_END)[0])):
        raise InputError("The file is damaged: its last event does not end with </event>.")


def lhe_header(path: str) -> str:
    """The text up to the end of the init block."""
    return next(_sections(path))


def _identifier(attributes: str) -> str:
    found = re.search(_ID, attributes) or re.search(_ID.replace("id|name", "type"), attributes)
    return found[1] if found else ""


def _declared_weights(header: str) -> list[Labels]:
    weights, group = list[Labels](), ""
    for tag, attributes, text in _DECLARED.findall(header):
        if tag.endswith("group"):
            group = _identifier(attributes)
        else:
            weights.append((_identifier(attributes), " ".join(text.split()), group))
    return weights


def _numbers(lines: Sequence[str], columns: Sequence[int] | None) -> Floats:
    if not lines:
        return np.empty((0, len(columns or ())))
    try:
        table = np.loadtxt(lines, usecols=columns, ndmin=2, comments=None)
    except ValueError:  # Fortran may write 1.5D+00, and 1.5-100 where the exponent has no room
        plain = [re.sub(r"[Dd]|(?<=\d)(?=[+-]\d{3}\b)", "E", line) for line in lines]
        table = np.loadtxt(plain, usecols=columns, ndmin=2)
    if len(table) != len(lines):
        raise ValueError("a line is blank")
    return table


def _between_brackets(event: str) -> list[str]:
    """From the first weight to the last: a tag, its value, the closing tag, blanks, and so on."""
    return event[event.find("<wgt") + 1 : event.rfind("</wgt>")].replace("<", ">").split(">")


class _Events:
    """Turns the text of events into particles and weights."""

    def __init__(self, header: str, first: str, weights: NamedWeights) -> None:
        labels = _declared_weights(header)
        written = [_identifier(attributes) for attributes, _ in _WEIGHT.findall(first)]
        if compressed := not written and _COMPRESSED.search(first):
            written = [str(number) for number in range(len(compressed[1].split()))]
        if not compressed or len(labels) != len(written):
            known = {each[0]: each for each in labels}
            labels = [known.get(name, (name,)) for name in written]
        self.ids = [each[0] for each in labels]
        self.choice = weights.among(labels)
        self.positions: dict[tuple[str, ...], list[int]] = {}
        parts, values = _between_brackets(first), [value for _, value in _WEIGHT.findall(first)]
        self.usual_tags = parts[::2] if values and parts[1::4] == values else None

    def _weights(self, text: str) -> str:
        """The wanted weights of an event, which need not be in the order of the first one's."""
        wanted = self.choice.wanted
        values: Sequence[str]
        if self.usual_tags and (parts := _between_brackets(text))[::2] == self.usual_tags:
            values = parts[1::4]  # three times as fast as the search
        elif found := _WEIGHT.findall(text):
            tags, values = zip(*found, strict=True)
            if tags not in self.positions:
                ids = {_identifier(tag): position for position, tag in enumerate(tags)}
                self.positions[tags] = [ids.get(self.ids[each], len(tags)) for each in wanted]
            wanted = self.positions[tags]
        else:
            values = " ".join(_COMPRESSED.findall(text)).split()
        if max(wanted) >= len(values):
            raise InputError("It lacks some of the weights that the first event has.")
        return " ".join([values[each] for each in wanted]).replace("\n", " ").replace("\r", " ")

    def parse(self, events: Sequence[str]) -> Particles:
        heads, rows, counts, weights = [], [], [], []
        for text in events:
            if "<LesHouchesEvents" in text:  # files that were joined end to end
                if _END not in text.partition("<LesHouchesEvents")[0]:
                    raise InputError("Another file starts here, so the one before is truncated.")
                text = text.rpartition("</init>")[2]  # noqa: PLW2901
            if text.count("<event") > 1:  # a comment may name the tag
                text = _COMMENT.sub("", text)  # noqa: PLW2901
            if not (start := _EVENT.search(text)) or _EVENT.search(text, start.end()):
                raise ValueError("<event> and </event> do not pair up")
            head, _, body = text[start.end() :].partition("\n")
            count = int(head.split(None, 1)[0] if head else head)
            *lines, rest = (body + "\n").split("\n", count)
            if len(lines) != count:
                raise ValueError("particles are missing")
            heads.append(head)
            rows += lines
            counts.append(count)
            if self.choice.wanted:
                weights.append(self._weights(rest))
        # The mass is read only to see that the line is whole.
        table, sizes = _numbers(rows, (0, 1, 2, 6, 7, 8, 9, 10)), np.array(counts, dtype=np.int64)
        pdg, status, mother = table[:, :3].T.astype(np.int64)
        columns = self.choice.columns(_numbers(weights, None), _numbers(heads, (2,))[:, 0])
        mother = mother_positions(sizes, mother - 1, "A particle")
        return Particles(sizes, pdg, status == 1, mother, table[:, 3:7].__getitem__, columns)

    def explained(self, events: Sequence[str], before: int) -> Particles:
        """Parse, and on failure find the event that is at fault."""
        try:
            return self.parse(events)
        except ValueError as error:
            if len(events) > 1:
                half = len(events) // 2
                self.explained(events[:half], before)
                self.explained(events[half:], before + half)
                raise
            if isinstance(error, InputError):
                raise InputError(f"Event {before + 1:,}: {error}") from None
            cause = str(error).partition(" at row")[0]
            raise InputError(f"The file is damaged in event {before + 1:,}: {cause}.") from None


def lhe_events(path: str, size: int, weights: NamedWeights | None = None) -> Iterator[Particles]:
    """The particles of at most ``size`` events at a time."""
    sections = _sections(path)
    header, events, done = next(sections), None, 0
    for first in sections:
        events = events or _Events(header, first, weights or NamedWeights())
        most = min(size, 1 + _MOST_TEXT // max(len(first), 500))
        texts = list(chain([first], islice(sections, most - 1)))
        yield events.explained(texts, done)
        done += len(texts)
