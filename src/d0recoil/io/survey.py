"""A sample as pieces that can be read anywhere and in any order, all with the same columns."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from d0recoil.errors import InputError, warn
from d0recoil.io.files import Format, explained, file_format
from d0recoil.io.hepmc import hepmc_events
from d0recoil.io.lhe import lhe_events
from d0recoil.io.sample import Sample
from d0recoil.io.tables import Span, Table, open_table
from d0recoil.parsing.columns import flat_values, listing
from d0recoil.parsing.formula import Formula
from d0recoil.parsing.naming import Names
from d0recoil.parsing.plan import Plan, Request
from d0recoil.parsing.tally import MIXED_MET, Chunk, Tally, unused_weights_notices, why_empty
from d0recoil.parsing.values import UnitCheck, can_be_empty, informative
from d0recoil.parsing.weights import NamedWeights

STREAMS = {"LHE": lhe_events, "HepMC": hepmc_events}
_TELLING = 100  # values without a usable one, which show that a file never filled the column
_FIRST_ROWS = 1000  # which show what a column of weights holds
WIDE_CHUNK = 20_000  # rows, where each may have a thousand columns or particles


class Place(NamedTuple):
    """Rows of one file, to be read ``size`` at a time."""

    path: str
    format: Format
    tree: str | None
    span: Span
    size: int


@dataclass(frozen=True)
class Piece:
    """A place, and what to make of it. LHE and HepMC files have no columns, and so no ``plan``."""

    place: Place
    request: Request
    plan: Plan | None
    weights: NamedWeights | None = None


def read_pieces(pieces: Sequence[Piece]) -> Iterator[list[Chunk]]:
    """Chunk by chunk, the records of each piece. They lie in one place, which is read once."""
    path, kind, tree, span, size = pieces[0].place
    plans = [each.plan for each in pieces if each.plan]
    with explained(path):
        if not plans:
            for particles in STREAMS[kind](path, size, pieces[0].weights):
                yield [pieces[0].request.decays(particles, {})]
            return
        checks = [UnitCheck(plan.units) for plan in plans]
        needed = list(dict.fromkeys(name for plan in plans for name in plan.needed()))
        with open_table(path, kind, tree) as table:
            for columns in table.chunks(needed, size, span) if table else ():
                yield [plan.convert(columns, c) for plan, c in zip(plans, checks, strict=True)]
        for check in checks:
            check.conclude()


class _File(NamedTuple):
    pieces: list[Piece]
    blanks: dict[str, int | None]  # `_blank_values` of each optional column
    unused_weights: Sequence[str] = ()


def _blank_values(table: Table, name: str, formula: Formula) -> int | None:
    """How many values a column has if none is usable; None as soon as one is."""
    if name.startswith("photon_"):
        return None
    seen = 0
    for chunk in table.chunks(list(formula.inputs.values()), 10_000):
        try:
            values = formula(chunk)
        except InputError:  # text, say
            return _TELLING
        if can_be_empty(name) or informative(name, values):
            return None
        seen += len(flat_values(values))
    return seen


def _look(
    sample: Sample, request: Request, size: int, without: Collection[str], path: str
) -> _File:
    with explained(path):
        kind = file_format(path)
        if kind in STREAMS and request.generator:
            nominal = sample.columns.get("weight")
            plain = Sample(files=sample.files, weight_sets=sample.weight_sets, truth=sample.truth)
            plain = plain.replace(columns={"weight": nominal} if nominal else {})
            if given := [name for name, value in sample if value != getattr(plain, name)]:
                beside = " other than weight" * (given[0] == "columns")
                raise InputError(f"LHE and HepMC take no setting {given[0]}{beside}. Remove it.")
            weights = NamedWeights(nominal, sample.weight_sets)
            return _File([Piece(Place(path, kind, None, None, size), request, None, weights)], {})
        with open_table(path, kind, sample.tree) as table:
            if table is None:
                warn(f"{path}: the file is empty, and adds no events.")
                return _File([], {})
            plan, unused = Plan.of(sample, request, Names(table.names), without), []
            if plan.spare or not all(each.known for each in plan.weight_sets):
                rows = next(table.chunks([*plan.needed(), *plan.spare], _FIRST_ROWS))
                plan, unused = plan.settled(rows), plan.unused_weights(rows)
            if not plan.layout.leptons or plan.truth or plan.weight_sets:
                size = min(size, WIDE_CHUNK)
            spans = table.spans(plan.needed(), size)
            return _File(
                [Piece(Place(path, kind, sample.tree, s, size), request, plan) for s in spans],
                {k: _blank_values(table, k, plan.columns[k]) for k in plan.layout.optional},
                unused,
            )


def _unfit(files: dict[str, _File], name: str) -> str | None:
    """Why an optional column cannot serve the whole sample, if it cannot."""
    if lacking := [path for path, each in files.items() if name not in each.blanks]:
        return f"is missing from {listing(lacking, 3)}"
    blanks = {path: each.blanks[name] for path, each in files.items()}
    nowhere = None not in blanks.values()
    empty = [path for path, count in blanks.items() if count and (nowhere or count >= _TELLING)]
    return f"has no usable value in {listing(empty, 3)}" if empty else None


def survey(
    sample: Sample, request: Request, size: int, run: Callable[..., Iterable[Any]] = map
) -> list[Piece]:
    """Check each file against the settings, and settle which optional columns to use.

    ``run`` is a `map`, which may open the files elsewhere.
    """
    if size < 1:
        raise InputError(f"chunk_size must be at least 1, not {size}.")
    paths, without = sample.paths(), list[str]()
    while True:
        looks = run(partial(_look, sample, request, size, tuple(without)), paths)
        files = {path: each for path, each in zip(paths, looks, strict=True) if each.pieces}
        paths, plans = list(files), [each.pieces[0].plan for each in files.values()]
        if len({plan and bool(plan.layout.leptons) for plan in plans}) > 1:
            raise InputError(
                f"{listing(sample.files, 3)}: flat files, NanoAOD, and LHE or HepMC files cannot "
                "be mixed in one sample."
            )
        optional = {k: plan.columns[k] for plan in plans if plan for k in plan.layout.optional}
        unfit = {name: why for name in optional if (why := _unfit(files, name))}
        if not unfit:
            label = listing(sample.files, 3)
            if len({plan.reads_puppi for plan in plans if plan}) > 1:
                raise InputError(f"{label}: {MIXED_MET}")
            marks = (mark for each in files.values() for mark in each.unused_weights)
            warn(*(f"{label}: {notice}" for notice in unused_weights_notices(marks)))
            return [piece for each in files.values() for piece in each.pieces]
        for name, why in unfit.items():
            theirs = listing(optional[name].inputs.values())
            label = name if theirs == name else f"{name} ({theirs})"
            warn(f"The optional column {label} {why}. The whole sample is read without it.")
        without += unfit


def report(sample: Sample, tally: Tally, *, may_be_cut: bool = False) -> None:
    """Warn of what the whole sample lost, and refuse one of which nothing is left."""
    label = listing(sample.files, 3)
    if why := why_empty(tally, may_be_cut=may_be_cut):
        raise InputError(f"{label}: {why}")
    warn(*(f"{label}: {notice}" for notice in tally.notices()))
