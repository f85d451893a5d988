"""What a pass over a sample counts, and the way in which its results merge."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, NamedTuple, Self, cast

import awkward as ak

from d0recoil._typing import Booleans
from d0recoil.errors import InputError
from d0recoil.events.cutflow import CutFlow, count_cuts

USABLE, USABLE_LEPTONS = "usable values", "usable leptons"
UNUSED = "unused weight "  # counts the chunks that have one
PUPPI, WEIGHTED = "puppi", "weighted"  # count rows
_ORIGIN = "d0recoil.origin"
SKIPPED = "skipped with "  # starts the name of a count, and goes on with the cause
MIXED_MET = (
    "the files give different kinds of MET, PUPPI's and another. Name one that all have, as in "
    'columns = { met_pt = "PuppiMET_pt" }.'
)


class Chunk(NamedTuple):
    """The ``events`` made of those rows of the input that ``passed``."""

    events: ak.Array
    cutflow: CutFlow
    passed: Booleans
    faults: Mapping[str, int]  # for each column with unusable values, the rows that have one
    counts: Mapping[str, int]

    @classmethod
    def of(cls, events: ak.Array) -> Chunk:
        """Of records that were never columns."""
        passed, cutflow = count_cuts(len(events), None, {})
        return cls(events, cutflow, passed, {}, {})

    def from_file(self, path: str | None, met_columns: Iterable[str]) -> Chunk:
        """With the `origin` of its events, which stays with them through cuts."""
        attrs = {_ORIGIN: (path, frozenset(met_columns))}
        return self._replace(events=ak.Array(self.events, attrs=attrs))


def origin(events: ak.Array) -> tuple[str | None, frozenset[str]]:
    """The file of these events and the columns of their MET, if a pass is reading them."""
    return cast("tuple[str | None, frozenset[str]]", events.attrs.get(_ORIGIN, (None, frozenset())))


def added(first: Any, second: Any) -> Any:
    """The sum of values, either of which may be None: of mappings by key, of sets the union."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, Mapping):
        return {key: added(first.get(key), second.get(key)) for key in {**first, **second}}
    return first | second if isinstance(first, frozenset) else first + second


@dataclass(frozen=True, eq=False, kw_only=True)
class Tally:
    """The ``cutflow``, the unusable rows in each column as ``faults``, and other ``counts``.

    Every field of a subclass adds up too, apart from those in ``_SHARED``, which must be equal.
    Checks are methods of the sum, so that they do not depend on who scheduled the chunks.
    """

    _SHARED: ClassVar[tuple[str, ...]] = ()

    cutflow: CutFlow = field(default_factory=CutFlow)
    faults: Mapping[str, int] = field(default_factory=dict)
    counts: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, chunk: Chunk, later: CutFlow | None = None, **rest: Any) -> Self:
        """The tally of a chunk, and of the ``later`` cuts on its events."""
        cutflow = chunk.cutflow.then(later or CutFlow())
        return cls(cutflow=cutflow, faults=chunk.faults, counts=chunk.counts, **rest)

    def __add__(self, other: Self) -> Self:
        if type(other) is not type(self):
            return NotImplemented
        self._require_alike(other)
        names = [each.name for each in fields(self) if each.name not in self._SHARED]
        return replace(self, **{n: added(getattr(self, n), getattr(other, n)) for n in names})

    def _require_alike(self, other: Self) -> None:
        for name in self._SHARED:
            mine, theirs = getattr(self, name), getattr(other, name)
            if mine != theirs and repr(mine) != repr(theirs):
                raise InputError(f"Events of another {name} cannot merge. Use one for all.")

    def notices(self) -> list[str]:
        """What was dropped or looks wrong. coffea's Runner gives each as a warning."""
        counts, passed, found = Counter(self.counts), self.cutflow.passed, _losses(self)
        if counts["at_rest"] > max(1, 0.01 * passed):
            found.append(
                f"{counts['at_rest']:,} of {passed:,} bosons have no pT, as in a fixed-order "
                "calculation before the parton shower. The recoil is drawn for the boson's pT, so "
                "it would be far too soft, and the lepton's pT spectrum too sharp. Shower these "
                "events first, or use a resummed generator."
            )
        if counts["beyond_default_eta"]:
            found.append(
                f"{counts['beyond_default_eta']:,} hard leptons were not counted, since they lie "
                "beyond the η cut of the default Selection(). Give the reader your own."
            )
        found += unused_weights_notices(counts)
        if 0 < counts[PUPPI] < rows_read(self):
            found.append(MIXED_MET)
        if 0 < counts[WEIGHTED] < rows_read(self):
            found.append(
                f"only {counts[WEIGHTED]:,} of {rows_read(self):,} rows have a weight, and the "
                'others count as 1. Give all files one, or use none with ignore = ["weight"].'
            )
        return found


def unused_weights_notices(marks: Iterable[str]) -> list[str]:
    """Of the columns that vary, if only between files, as the weights of slices do."""
    levels = Counter(k.rpartition("=")[0] for k in set(marks) if k.startswith(UNUSED))
    if not (names := sorted(k.removeprefix(UNUSED) for k, n in levels.items() if n > 1)):
        return []
    product = " * ".join(dict.fromkeys(["genWeight", names[0]]))
    notice = (
        f"the weights in {', '.join(names)} are not used. Name the product of all that apply, as "
        f'in columns = {{ weight = "{product}" }}, or none with ignore = ["weight"].'
    )
    return [notice]


def rows_read(tally: Tally) -> int:
    return tally.cutflow.steps["all"].events if tally.cutflow.steps else 0


def _losses(tally: Tally) -> list[str]:
    flow, rows, found = tally.cutflow, rows_read(tally), []
    if dropped := flow.lost(USABLE) + flow.lost(USABLE_LEPTONS):
        where = ", ".join(f"{name} ({count:,})" for name, count in tally.faults.items())
        found.append(
            f"{dropped:,} of {rows:,} rows were dropped for values that are missing, not finite, "
            f"impossible or a placeholder such as -999, in: {where}."
        )
    if skipped := {k: n for k, n in sorted(tally.counts.items()) if k.startswith(SKIPPED) and n}:
        causes = ", ".join(f"{n:,} with {k.removeprefix(SKIPPED)}" for k, n in skipped.items())
        found.append(f"{sum(skipped.values()):,} of {rows:,} events were skipped: {causes}.")
    return found


def why_empty(tally: Tally, *, may_be_cut: bool = False) -> str | None:
    """Why nothing is left, if so. With ``may_be_cut``, only faults of the input count."""
    flow, losses = tally.cutflow, " ".join(_losses(tally))
    if not rows_read(tally):
        return "there are no events. Check the settings files and tree."
    if not flow.passed and losses:
        return f"no event is left. {losses} Check the columns, and which boson the sample holds."
    if may_be_cut or (flow.passed and list(flow.steps.values())[-1].weight > 0):
        return None
    why = "the weights do not add up to more than 0" if flow.passed else "no event is left"
    steps = ", ".join(f"{name}: {count.events:,}" for name, count in flow.steps.items())
    return f"{why} ({steps}). Check the selection, the columns and the unit."
