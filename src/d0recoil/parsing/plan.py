"""From a table's column names to the way in which its chunks become records."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from d0recoil._typing import Booleans
from d0recoil.errors import InputError, warn
from d0recoil.events.records import GENERATED, Boson
from d0recoil.events.selection import Selection
from d0recoil.kinematics import components, magnitude
from d0recoil.parsing.columns import Column, Lists, as_column, flat_values, listing, unlisted
from d0recoil.parsing.convert import convert
from d0recoil.parsing.counting import convert_collection
from d0recoil.parsing.decays import FLAVOURS, Particles, decay_columns, skipped_counts
from d0recoil.parsing.evaluate import passing_events, passing_items
from d0recoil.parsing.families import WEIGHTS, match_columns, weight_like
from d0recoil.parsing.formula import Formula
from d0recoil.parsing.genpart import genpart_events, genpart_names, truth_columns
from d0recoil.parsing.layout import COLLECTION, KNOWN, Layout, find_layout
from d0recoil.parsing.naming import Names
from d0recoil.parsing.reader import Reader
from d0recoil.parsing.tally import PUPPI, UNUSED, WEIGHTED, Chunk
from d0recoil.parsing.values import UnitCheck, Units
from d0recoil.parsing.weights import WeightColumns

Lepton = Literal["electron", "muon"]
_LISTED = (f"{COLLECTION}_", "photon_", "GenPart_", "l_", "l1_", "l2_", "nu_")  # keep their lists
_BALANCES = ("met_", "u_", "recoil_", "sum_et")
_NO_PT = 0.01  # GeV; rounding leaves a rebuilt boson a little


@dataclass(frozen=True)
class Request:
    """Which records to make. ``selection`` and ``radius`` say which jagged leptons count."""

    boson: Boson
    selection: Selection | None = None
    radius: float | None = None
    generator: bool = False
    lepton: Lepton | None = None  # of the decays to take from a list of particles
    wanted: tuple[tuple[str, str], ...] = ()  # entries of columns, for a table that can give them
    like: Reader | None = None  # the data's, for a sample that names no leptons of its own

    def __post_init__(self) -> None:
        if self.boson not in GENERATED:
            raise InputError(f"The boson must be 'W' or 'Z', not {self.boson!r}.")
        if self.lepton not in FLAVOURS:
            raise InputError(f"The lepton must be 'electron' or 'muon', not {self.lepton!r}.")

    def decays(self, particles: Particles, cuts: Mapping[str, Booleans]) -> Chunk:
        """Generator records from lists of particles."""
        columns, found = decay_columns(particles, self.boson, FLAVOURS[self.lepton])
        layout = find_layout(self.boson, columns, generator=True, named=particles.columns)
        chunk = _with_truth_counts(convert(layout, columns, Units(), {**cuts, **found}))
        return chunk._replace(counts={**chunk.counts, **skipped_counts(chunk.cutflow, found)})


def _with_truth_counts(chunk: Chunk) -> Chunk:
    at_rest = np.count_nonzero(magnitude(*components(chunk.events["boson"])) < _NO_PT)
    photons = chunk.events["photons"].layout.content.length
    return chunk._replace(counts={"at_rest": int(at_rest), "photons": photons})


def _has_flat_leptons(matched: Mapping[str, str]) -> bool:
    return any(name.startswith(("l_", "l1_")) and name in KNOWN for name in matched)


def _completed(reader: Reader, like: Reader | None, names: Names) -> Reader:
    """With the data's collection, cuts and MET, where the reader would find no leptons at all."""
    if reader.leptons or not (like and like.leptons):
        return reader
    if _has_flat_leptons(match_columns(reader, names)):
        return reader
    has_met = any(name.startswith(_BALANCES) for name in reader.columns)
    shared = (f"{COLLECTION}_", *(() if has_met else _BALANCES))
    return reader.replace(
        **like.model_dump(include={"leptons", "lepton_cut", "lepton_veto"}),
        cut=reader.cut or like.cut,
        columns={k: x for k, x in like.columns.items() if k.startswith(shared)} | reader.columns,
    )


def choose_layout(
    reader: Reader, request: Request, matched: Mapping[str, str], names: Names
) -> Layout:
    """Flat columns where there are any, and else for a generator NanoAOD's GenPart."""
    named = [name for name in reader.columns if name in matched]
    named += ["boson_mass"] * reader.truth
    if request.generator:
        if reader.leptons is not None:
            raise InputError("A generator sample takes no setting leptons. Remove it.")
        if not _has_flat_leptons(matched) and (particles := genpart_names(names)):
            required = (*particles, *(name for name in named if name not in KNOWN))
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
    weight_sets: tuple[WeightColumns, ...]
    truth: Mapping[str, Formula]  # the particles that complete a reconstructed event's boson
    spare: tuple[str, ...] = ()  # columns that look like weights, where the user chose none

    @classmethod
    def of(
        cls, reader: Reader, request: Request, names: Names, without: Collection[str] = ()
    ) -> Plan:
        """``without`` names optional columns to leave out, beside those that the reader ignores."""
        reader = _completed(reader, request.like, names)
        for name, text in request.wanted:
            with suppress(InputError):
                Formula.of(text, names, "columns")
                reader = reader.replace(columns={name: text} | reader.columns)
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
        particles = genpart_names(names)
        texts = particles | matched
        columns = {k: Formula.of(texts[k], names, f"columns.{k}") for k in layout.names}
        cuts = {
            setting: Formula.of(text, names, setting, None if setting == "cut" else reader.leptons)
            for setting in ("cut", "lepton_cut", "lepton_veto")
            if (text := getattr(reader, setting))
        }
        nominals = [*filter(None, [*map(names.find, WEIGHTS), matched.get("weight")])]
        sets = [WeightColumns.of(*each, names, nominals) for each in reader.weight_sets.items()]
        has_boson = bool({"boson_pt", "boson_px"} & columns.keys())
        if request.generator or not reader.truth or (has_boson and "boson_mass" in columns):
            particles = {}
        elif not (particles or has_boson):
            raise InputError(
                "These events need their true boson: the columns boson_pt and boson_phi, or "
                f"NanoAOD's GenPart. Columns found: {listing(names.all)}."
            )
        truth = {ours: Formula(None, {ours: theirs}) for ours, theirs in particles.items()}
        units = Units(reader.unit, reader.angles)
        plan = cls(request, units, layout, columns, cuts, tuple(sets), truth)
        chosen = "weight" in (*reader.columns, *reader.ignore)
        return plan if chosen else replace(plan, spare=tuple(weight_like(names, plan.needed())))

    @property
    def gives_mass(self) -> bool:
        return "boson_mass" in self.columns or bool(self.truth)

    @property
    def met_columns(self) -> list[str]:
        size = self.columns.get("met_pt")
        return list(size.inputs.values()) if size else []

    @property
    def reads_puppi(self) -> bool:
        """NanoAOD v15 has no MET_pt, so its files give PUPPI's MET where older ones give PF's."""
        return any("puppi" in name.lower() for name in self.met_columns)

    def unused_weights(self, table: Mapping[str, Any]) -> list[str]:
        """Marks for the spare columns of numbers: one for a constant, and two for any other."""
        used, found = self.columns.get("weight"), []
        for name in self.spare:
            with suppress(InputError):  # text, say
                values = unlisted(as_column(name, table[name]))
                if isinstance(values, Lists):
                    continue
                if not (used and np.array_equal(values, flat_values(used(table)))):
                    marks = levels if len(levels := np.unique(values)) < 2 else "ab"
                    found += [f"{UNUSED}{name}={each}" for each in marks]
        return found

    def needed(self) -> list[str]:
        """The table's columns that are read."""
        formulas = [*self.columns.values(), *self.cuts.values(), *self.truth.values()]
        formulas += [formula for each in self.weight_sets for formula in each.formulas()]
        return list(dict.fromkeys(name for each in formulas for name in each.inputs.values()))

    def settled(self, table: Mapping[str, Any]) -> Plan:
        """With what these rows show of the sets of weights, so that no later chunk differs."""
        return replace(self, weight_sets=tuple(each.settled(table) for each in self.weight_sets))

    def convert(self, table: Mapping[str, Any], check: UnitCheck | None = None) -> Chunk:
        """The records of one chunk. A ``check`` of the units that is given must be concluded."""
        chunk = self._convert(table, check)
        if check is not None:  # The chunk is from a file, whose columns were surveyed.
            return chunk
        counts = dict.fromkeys(self.unused_weights(table), 1)
        counts |= {PUPPI: len(chunk.passed)} if self.reads_puppi else {}
        counts |= {WEIGHTED: len(chunk.passed)} if "weight" in self.columns else {}
        return chunk._replace(counts={**chunk.counts, **counts})

    def _convert(self, table: Mapping[str, Any], check: UnitCheck | None) -> Chunk:
        columns = {name: formula(table) for name, formula in self.columns.items()}
        columns |= {k: unlisted(v) for k, v in columns.items() if not k.startswith(_LISTED)}
        columns |= {each.name: each(table) for each in self.weight_sets}
        cuts = {}
        if (cut := self.cuts.get("cut")) and cut.tree:
            cuts["cut"] = passing_events(cut.tree, cut.arguments(table))
        if not self.layout.leptons:
            return self.request.decays(genpart_events(columns, self.units, unround=True), cuts)
        own = check or UnitCheck(self.units)
        own.add({name: values for name, values in columns.items() if name in KNOWN})
        if check is None:
            own.conclude()
        if not self.truth:
            return self._records(table, columns, cuts)
        listed = {name: formula(table) for name, formula in self.truth.items()}
        particles = genpart_events(listed, self.units, unround=True)
        truth, found = truth_columns(particles, self.request.boson, self.units)
        if "boson_pt" in columns:
            del truth["boson_px"], truth["boson_py"]
        if "fsr_pt" in columns:
            del truth["fsr_px"], truth["fsr_py"]
        chunk = self._records(table, truth | columns, cuts | found)
        return chunk._replace(counts={**chunk.counts, **skipped_counts(chunk.cutflow, found)})

    def _records(
        self, table: Mapping[str, Any], columns: Mapping[str, Column], cuts: Mapping[str, Booleans]
    ) -> Chunk:
        lists = columns.get(f"{COLLECTION}_pt", columns.get(f"{COLLECTION}_px"))
        if lists is None:
            chunk = convert(self.layout, columns, self.units, cuts)
            return _with_truth_counts(chunk) if self.request.generator else chunk
        identified, vetoing = (
            passing_items(cut.tree, cut.arguments(table), lists)
            if (cut := self.cuts.get(setting)) and cut.tree and isinstance(lists, Lists)
            else None
            for setting in ("lepton_cut", "lepton_veto")
        )
        selection, radius = self.request.selection, self.request.radius
        return convert_collection(
            self.layout, columns, self.units, cuts, identified, selection, radius, vetoing
        )


def _warn_if_misspelt(name: str, ours: Collection[str]) -> None:
    near = difflib.get_close_matches(name, ours, n=1, cutoff=0.9)
    for meant in near or [each for each in sorted(ours) if sorted(each) == sorted(name)]:
        warn(f"The column {name!r} is only carried along with the events. Did you mean {meant!r}?")
