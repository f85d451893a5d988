"""A chunk of NanoEvents as the columns of a file, so that it is read as a file is."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, Literal, Self

import awkward as ak
from pydantic import Field, model_validator

from d0recoil._settings import Settings
from d0recoil._typing import Booleans
from d0recoil.errors import InputError
from d0recoil.events.records import Boson
from d0recoil.io import Sample
from d0recoil.io.reading import layout_finder
from d0recoil.parsing.columns import Column, Lists, as_column, listing
from d0recoil.parsing.convert import Converted, convert
from d0recoil.parsing.counting import Acceptance, convert_collection
from d0recoil.parsing.cuts import parse_cut
from d0recoil.parsing.decays import FLAVOURS, decay_columns
from d0recoil.parsing.evaluate import passing_events, passing_items
from d0recoil.parsing.genpart import GENPART, genpart_events
from d0recoil.parsing.layout import COLLECTION, Layout, find_layout
from d0recoil.parsing.naming import Names, match_columns
from d0recoil.parsing.values import UnitCheck, Units


class Reader(Settings):
    """How to read a chunk: the keys of ``[z]`` in analysis.toml, less ``files`` and ``tree``.

    Columns go by their names in the file, such as ``Muon_pt``, under any schema. ``ignore`` names
    optional columns of ours to leave out, such as a ``weight`` that is 0 throughout.
    """

    unit: str = "GeV"
    angles: str = "radians"
    columns: dict[str, str] = Field(default_factory=dict)
    leptons: str | None = None
    lepton_cut: str | None = None
    cut: str | None = None
    ignore: tuple[Literal["sum_et", "weight", "luminosity", "vertex_z"], ...] = ()

    @model_validator(mode="after")
    def _is_a_sample(self) -> Self:
        _ = self.sample
        return self

    @property
    def sample(self) -> Sample:
        return Sample(files=("chunk",), **self.model_dump(exclude={"ignore"}))


def _paths(form: Any, prefix: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    """The path to each leaf. Walking the form touches no data."""
    while hasattr(form, "content") and not form.is_record:
        form = form.content
    if not form.is_record:
        yield prefix
        return
    for field, content in zip(form.fields, form.contents, strict=True):
        yield from _paths(content, (*prefix, field))


class Chunk:
    """Events of which a column is fetched only when it is asked for."""

    def __init__(self, events: ak.Array, reader: Reader) -> None:
        self._events, self._sample = events, reader.sample
        self._units = Units(self._sample.unit, self._sample.angles)
        self._paths = {"_".join(path): path for path in _paths(events.layout.form)}
        # NanoAODSchema folds the counters away, but cuts name them.
        lists = [path[0] for path in self._paths.values() if path[1:] == ("pt",)]
        self._counters = {f"n{name}": name for name in lists if f"n{name}" not in self._paths}
        self._names = Names([*self._paths, *self._counters])
        matched = match_columns(self._sample, self._names)
        self._matched = {k: name for k, name in matched.items() if k not in reader.ignore}

    def column(self, name: str, setting: str, prefix: str | None = None) -> Column:
        """The column that a setting names."""
        name = self._names.require(name, setting, prefix)
        if name in self._counters:
            return as_column(name, ak.num(self._events[self._counters[name]]))
        return as_column(name, self._events[self._paths[name]])

    def _ours(self, layout: Layout) -> dict[str, Column]:
        mapped = [name for name in self._sample.columns if name in self._matched]
        if unused := [name for name in mapped if name not in layout.names]:
            raise InputError(f"These events cannot use {listing(unused)}: take it out of columns.")
        columns = {k: self.column(self._matched.get(k, k), "columns") for k in layout.names}
        if layout.leptons:
            check = UnitCheck(self._units)
            check.add(columns)
            check.conclude()
        return columns

    def _passing(self, setting: str, evaluate: Any, prefix: str | None = None) -> Booleans | None:
        if (text := getattr(self._sample, setting)) is None:
            return None
        cut = parse_cut(text)
        inputs = {name: self.column(name, setting, prefix) for name in cut.columns()}
        passed: Booleans = evaluate(cut, inputs)
        return passed

    def _cuts(self) -> dict[str, Booleans]:
        passed = self._passing("cut", passing_events)
        return {} if passed is None else {"cut": passed}

    def measured(self, boson: Boson, acceptance: Acceptance) -> Converted:
        """Z or W records, as `read_z` and `read_w` give them."""
        layout = layout_finder(self._sample, boson)(self._matched, self._names)
        columns = self._ours(layout)
        if self._sample.leptons is None:
            return convert(layout, columns, self._units, self._cuts())
        lists = next(each for name, each in columns.items() if name.startswith(COLLECTION))
        identified = None
        if isinstance(lists, Lists):
            evaluate = partial(passing_items, collection=lists)
            identified = self._passing("lepton_cut", evaluate, self._sample.leptons)
        return convert_collection(
            layout, columns, self._units, self._cuts(), acceptance, identified
        )

    def generated(self, boson: Boson, lepton: Any) -> Converted:
        """Generator records from flat columns or else from GenPart, as `read_generator` gives."""
        if self._sample.leptons is not None:
            raise InputError("Generator events take no setting leptons. Remove it.")
        flat = any(name.startswith(("l_", "l1_")) for name in self._matched)
        if flat or not self._paths.keys() >= set(GENPART):
            find = layout_finder(self._sample, boson, generator=True)
            layout = find(self._matched, self._names)
            return convert(layout, self._ours(layout), self._units, self._cuts())
        available = self._paths.keys() | self._matched.keys()
        optional = tuple(available & {"GenPart_statusFlags", "weight"})
        particles = genpart_events(self._ours(Layout((), True, GENPART, optional)), self._units)
        columns, found = decay_columns(particles, boson, FLAVOURS[lepton])
        layout = find_layout(boson, columns, generator=True)
        return convert(layout, columns, Units(), {**self._cuts(), **found})


def metadata(events: ak.Array) -> Mapping[str, Any]:
    """What coffea knows of a chunk; nothing for a plain awkward array."""
    return events.layout.purelist_parameter("metadata") or {}
