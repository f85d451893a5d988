"""From a table's column names to the way in which its chunks become records."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from d0recoil._typing import Booleans
from d0recoil.errors import InputError, warn
from d0recoil.events.records import GENERATED, Boson
from d0recoil.events.selection import Selection
from d0recoil.kinematics import components, magnitude
from d0recoil.parsing.columns import Column, Lists, as_column, listing
from d0recoil.parsing.convert import convert
from d0recoil.parsing.counting import convert_collection
from d0recoil.parsing.cuts import Node, parse_cut
from d0recoil.parsing.decays import FLAVOURS, decay_columns
from d0recoil.parsing.evaluate import evaluate_column, passing_events, passing_items
from d0recoil.parsing.genpart import GENPART, genpart_events
from d0recoil.parsing.layout import COLLECTION, KNOWN, Layout, find_layout
from d0recoil.parsing.naming import Names, match_columns
from d0recoil.parsing.reader import Reader
from d0recoil.parsing.tally import Chunk
from d0recoil.parsing.values import UnitCheck, Units

Lepton = Literal["electron", "muon"]
_NO_PT = 0.01  # GeV; rounding leaves a rebuilt boson a little


@dataclass(frozen=True)
class Request:
    """Which records to make. ``selection`` and ``radius`` say which jagged leptons count."""

    boson: Boson
    selection: Selection | None = None
    radius: float | None = None
    generator: bool = False
    lepton: Lepton | None = None  # of the decays to take from a list of particles

    def __post_init__(self) -> None:
        if self.boson not in GENERATED:
            raise InputError(f"The boson must be 'W' or 'Z', not {self.boson!r}.")
        if self.lepton not in FLAVOURS:
            raise InputError(f"The lepton must be 'electron' or 'muon', not {self.lepton!r}.")

    def decays(self, particles: Any, cuts: Mapping[str, Booleans], named: Any = ()) -> Chunk:
        """Generator records from lists of particles, with further ``named`` columns."""
        columns, found = decay_columns(particles, self.boson, FLAVOURS[self.lepton])
        columns |= dict(named)
        layout = find_layout(self.boson, columns, generator=True, named=dict(named))
        chunk = _with_truth_counts(convert(layout, columns, Units(), {**cuts, **found}))
        skipped = sum(map(chunk.cutflow.lost, found))
        return chunk._replace(counts={**chunk.counts, "skipped": skipped})


def _with_truth_counts(chunk: Chunk) -> Chunk:
    at_rest = np.count_nonzero(magnitude(*components(chunk.events["boson"])) < _NO_PT)
    photons = chunk.events["photons"].layout.content.length
    return chunk._replace(counts={"skipped": 0, "at_rest": int(at_rest), "photons": photons})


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


def choose_layout(
    reader: Reader, request: Request, matched: Mapping[str, str], names: Names
) -> Layout:
    """Flat columns where there are any, and else for a generator NanoAOD's GenPart."""
    named = [name for name in reader.columns if name in matched]
    if request.generator:
        if reader.leptons is not None:
            raise InputError("A generator sample takes no setting leptons. Remove it.")
        flat = any(name.startswith(("l_", "l1_")) and name in KNOWN for name in matched)
        if not flat and set(GENPART) <= set(names.all):
            flags = [name for name in ("GenPart_statusFlags",) if name in names.all]
            required = (*GENPART, *flags, *(name for name in named if name not in KNOWN))
            optional = ("weight",) if "weight" in matched else ()
            return Layout(f"generator {request.boson}", (), required, optional)
    try:
        return find_layout(
            request.boson,
            matched,
            generator=request.generator,
            jagged=reader.leptons is not None,
            named=named,
            found=names.all,
        )
    except InputError as error:
        remedy = 'Map the file\'s names to ours, as in columns = { met_pt = "metpt" }'
        if not (request.generator or reader.leptons) and (collections := names.collections()):
            remedy += f", or set leptons to a jagged collection ({listing(collections)})"
        raise InputError(f"{error} {remedy}.") from None


@dataclass(frozen=True)
class Plan:
    """What to read of one table, and what to make of it. Files, memory and coffea share it."""

    request: Request
    units: Units
    layout: Layout
    columns: Mapping[str, Formula]
    cuts: Mapping[str, Formula]

    @classmethod
    def of(
        cls, reader: Reader, request: Request, names: Names, without: Collection[str] = ()
    ) -> Plan:
        """``without`` names optional columns to leave out, beside those that the reader ignores."""
        matched = match_columns(reader, names)
        matched = {k: text for k, text in matched.items() if k not in (*reader.ignore, *without)}
        layout = choose_layout(reader, request, matched, names)
        if unused := [k for k in reader.columns if k in matched and k not in layout.names]:
            raise InputError(
                f"The setting columns maps {listing(unused)}, which these events cannot use, "
                f"or not without its other components. In use: {listing(layout.names)}."
            )
        for name in reader.columns.keys() - KNOWN:
            _warn_if_misspelt(name, KNOWN - reader.columns.keys())
        columns = {k: Formula.of(matched.get(k, k), names, f"columns.{k}") for k in layout.names}
        cuts = {
            setting: Formula.of(text, names, setting, prefix)
            for setting, prefix in (("cut", None), ("lepton_cut", reader.leptons))
            if (text := getattr(reader, setting))
        }
        return cls(request, Units(reader.unit, reader.angles), layout, columns, cuts)

    def needed(self) -> list[str]:
        """The table's columns that are read."""
        formulas = (*self.columns.values(), *self.cuts.values())
        return list(dict.fromkeys(name for each in formulas for name in each.inputs.values()))

    def convert(self, table: Mapping[str, Any], check: UnitCheck | None = None) -> Chunk:
        """The records of one chunk. A ``check`` of the units that is given must be concluded."""
        columns = {name: formula(table) for name, formula in self.columns.items()}
        cuts = {}
        if (cut := self.cuts.get("cut")) and cut.tree:
            cuts["cut"] = passing_events(cut.tree, cut.arguments(table))
        if not self.layout.leptons:
            named = {k: v for k, v in columns.items() if not k.startswith("GenPart_")}
            return self.request.decays(genpart_events(columns, self.units), cuts, named)
        own = check or UnitCheck(self.units)
        own.add({name: values for name, values in columns.items() if name in KNOWN})
        if check is None:
            own.conclude()
        lists = columns.get(f"{COLLECTION}_pt", columns.get(f"{COLLECTION}_px"))
        if lists is None:
            chunk = convert(self.layout, columns, self.units, cuts)
            return _with_truth_counts(chunk) if self.request.generator else chunk
        identified = None
        if (cut := self.cuts.get("lepton_cut")) and cut.tree and isinstance(lists, Lists):
            identified = passing_items(cut.tree, cut.arguments(table), lists)
        selection, radius = self.request.selection, self.request.radius
        return convert_collection(
            self.layout, columns, self.units, cuts, identified, selection, radius
        )


def _warn_if_misspelt(name: str, ours: Collection[str]) -> None:
    near = difflib.get_close_matches(name, ours, n=1, cutoff=0.9)
    for meant in near or [each for each in sorted(ours) if sorted(each) == sorted(name)]:
        warn(f"The column {name!r} is only carried along with the events. Did you mean {meant!r}?")
