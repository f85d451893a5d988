"""Guess from a file's names and first rows what it holds, and the settings that read it."""

from __future__ import annotations

import re
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Literal

import numpy as np

from d0recoil.errors import InputError
from d0recoil.events.records import Boson
from d0recoil.io.files import explained, file_format
from d0recoil.io.particles import hepmc_events, lhe_events
from d0recoil.io.sample import Sample
from d0recoil.io.tables import Table, close_tables, open_root, open_table, tree_names
from d0recoil.parsing.columns import Column, Lists, as_column, flat_values
from d0recoil.parsing.decays import TELLING_EVENTS, commoner_boson
from d0recoil.parsing.genpart import GENPART, genpart_events
from d0recoil.parsing.layout import Layout
from d0recoil.parsing.naming import Names, match_columns
from d0recoil.parsing.plan import Request, choose_layout
from d0recoil.parsing.values import UnitCheck, Units

Role = Literal["z", "w", "generator"]

_ROWS = 5000
_LEPTON = "(?:l|lep|lepton|e|el|ele|elec|electron|mu|muon)"
# Patterns for names in lower case and without separators.
_OBJECTS = {
    "l1": f"{_LEPTON}?1|lead(?:ing)?{_LEPTON}?",
    "l2": f"{_LEPTON}?2|(?:sublead|trail)(?:ing)?{_LEPTON}?",
    "l": f"{_LEPTON}?",
    "nu": "nu|neutrino",
    "met": "met|etmiss|missinget|ptmiss",
    "u": "u|recoil",
}
_SINGLES = {
    "met_pt": "met|etmiss|missinget|ptmiss|metet",
    "met_px": "metx|mex",
    "met_py": "mety|mey",
    "u_pt": "ut",
    "u_px": "ux",
    "u_py": "uy",
    "sum_et": "(?:met)?sumet|set|scalaret",
    "weight": "w|wt|wgt|(?:evt|event)weight",
    "luminosity": "instlumi|instlum",
    "vertex_z": "vtxz|zvtx|zvertex|vertexz",
}
_IDENTIFICATION = {
    "Muon_tightId": "Muon_tightId",
    "Muon_pfRelIso04_all": "(Muon_pfRelIso04_all >= 0) & (Muon_pfRelIso04_all < 0.15)",
    "Electron_cutBased": "(Electron_cutBased >= 3)",
    "Electron_cutBasedId": "Electron_cutBasedId",
    "lep_isTightID": "lep_isTightID",
}


@dataclass
class Guess:
    """The ``settings`` of a sample, of which those in ``doubts`` are guesses, with the reason."""

    roles: tuple[Role, ...]
    settings: dict[str, Any] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)
    collider: str | None = None
    lepton: str = "electron"
    has_w_truth: bool = False

    def assume(self, setting: str, value: Any, reason: str) -> None:
        self.settings[setting], self.doubts[setting] = value, reason


def _first_rows(table: Table, names: dict[str, str], rows: int = _ROWS) -> dict[str, Column]:
    chunk = next(table.chunks(list(dict.fromkeys(names.values())), rows))
    return {ours: as_column(theirs, chunk[theirs]) for ours, theirs in names.items()}


def _likely_columns(names: Names, matched: dict[str, str]) -> dict[str, str]:
    """Columns whose names resemble ours, such as pt1, el_eta or phiMET."""
    patterns = {
        f"{prefix}_{part}": f"(?:gen)?(?:(?:{spelling}){part}|{part}(?:{spelling}))"
        for prefix, spelling in _OBJECTS.items()
        for part in ("pt", "eta", "phi", "px", "py", "pz")
    }
    for ours, spelling in _SINGLES.items():
        patterns[ours] = f"{patterns[ours]}|{spelling}" if ours in patterns else spelling
    taken = set(matched.values())
    bare = {
        name: re.sub(r"[(\[].*|[\W_]", "", name.lower())  # a unit in brackets goes too
        for name in names.all
        if name not in taken
    }
    likely = {}
    for ours, pattern in patterns.items():
        fitting = [name for name, short in bare.items() if re.fullmatch(pattern, short)]
        if ours not in matched and len(fitting) == 1:
            likely[ours] = fitting[0]
    return likely


def _guess_units(guess: Guess, columns: dict[str, Column]) -> None:
    def fits(parts: tuple[str, ...], units: Units) -> bool:
        check = UnitCheck(units)
        try:
            check.add({name: each for name, each in columns.items() if name.endswith(parts)})
            check.conclude()
        except InputError:
            return False
        return True

    unit = "GeV" if fits(("_pt", "_px"), Units()) else "MeV"
    guess.assume("unit", unit, "from the size of the momenta")
    if not fits(("_phi",), Units()):
        guess.assume("angles", "degrees", "from the size of the angles")


def _hard_leptons(table: Table, names: Names, prefix: str) -> int:
    """How many of the collection's leptons are hard and identified; -1 if it is not jagged."""
    flags = [name for name in (f"{prefix}_tightId", f"{prefix}_cutBasedId") if name in names.all]
    columns = _first_rows(table, {"pt": names.require("pt", "", prefix)} | {f: f for f in flags})
    if not isinstance(columns["pt"], Lists):
        return -1
    identified = np.all([flat_values(columns[flag]) != 0 for flag in flags], axis=0)
    return int(np.count_nonzero((columns["pt"].values > 25) & identified))


def _guess_collection(guess: Guess, table: Table, names: Names) -> None:
    prefixes = [name for name in names.collections() if re.fullmatch(f"{_LEPTON}s?", name.lower())]
    counts = {prefix: _hard_leptons(table, names, prefix) for prefix in prefixes}
    if max(counts.values(), default=-1) < 0:
        return
    prefix = max(counts, key=lambda each: counts[each])
    guess.assume("leptons", prefix, "the collection with the most hard leptons")
    guess.lepton = "muon" if prefix.lower().startswith("mu") else "electron"
    cuts = [
        cut
        for name, cut in _IDENTIFICATION.items()
        if name.startswith(f"{prefix}_") and name in names.all
    ]
    if prefix == "lep" and "lep_type" in names.all:
        kinds = np.abs(flat_values(_first_rows(table, {"type": "lep_type"})["type"]))
        code = 13 if np.sum(kinds == 13) >= np.sum(kinds == 11) else 11
        guess.lepton = "muon" if code == 13 else "electron"
        cuts.append(f"(abs(lep_type) == {code})")
    if cuts:
        guess.assume("lepton_cut", " & ".join(cuts), "a common identification")
    if "luminosityBlock" in names.all and "run" in names.all:  # CMS ended its 8 TeV runs by 210000
        runs = flat_values(_first_rows(table, {"run": "run"}, 1)["run"])
        guess.collider = "lhc8" if len(runs) and 1 < runs[0] < 210_000 else "lhc13"
    elif prefix == "lep" and {"met_et", "lep_type"} & set(names.all):
        guess.collider = "lhc8" if "pvxp_n" in names.all else "lhc13"  # only ATLAS's 8 TeV release
    elif names.find("MET_pt", "PuppiMET_pt") in ("MET_pt", "PuppiMET_pt"):
        guess.collider = "lhc13"


def _guess_table(path: str, table: Table | None) -> Guess:
    if table is None:
        raise InputError("The file is empty.")
    names, guess = Names(table.names), Guess(())
    own = match_columns(Sample(files=(path,)), names)
    if not any(name.startswith(("l_", "l1_")) for name in own):
        _guess_collection(guess, table, names)
    if all(name in names.all for name in GENPART):
        truth = _first_rows(table, {name: name for name in GENPART}, TELLING_EVENTS)
        guess.has_w_truth = commoner_boson(list(genpart_events(truth, Units()))) == "W"
    sample = Sample(files=(path,), leptons=guess.settings.get("leptons"))
    matched = match_columns(sample, names)
    likely = _likely_columns(names, matched)

    trials: list[tuple[tuple[Role, ...], Boson]] = [
        (("z",), "Z"),
        (("w",), "W"),
        (("generator",), "W"),
    ]
    if sample.leptons:
        trials = [(("z", "w"), "Z"), (("w",), "W")]
    layout: Layout | None = None
    errors = []
    for roles, boson in trials:
        request = Request(boson, generator=roles == ("generator",))
        try:
            layout, guess.roles = choose_layout(sample, request, matched | likely, names), roles
            break
        except InputError as error:
            errors.append((roles, error))
    if layout is None or not layout.leptons:
        if guess.has_w_truth:
            return Guess(("generator",))
        prefixes = {name.partition("_")[0] for name in matched | likely}
        role = "generator" if "nu" in prefixes else "z" if "l1" in prefixes else "w"
        raise next(error for roles, error in errors[::-1] if role in roles or sample.leptons)

    used = {name: (matched | likely)[name] for name in layout.names}
    if renamed := {
        ours: theirs
        for ours, theirs in used.items()
        if ours != theirs and not ours.startswith("lepton_")
    }:
        guess.assume("columns", renamed, "from the names")
    _guess_units(guess, _first_rows(table, used))
    return guess


def guess_file(path: str) -> list[Guess]:
    """A guess for each tree of the file that we can read."""
    with explained(path), ExitStack() as stack:
        stack.callback(close_tables)
        kind = file_format(path)
        if kind in ("LHE", "HepMC"):
            events = (lhe_events if kind == "LHE" else hepmc_events)(path)
            if commoner_boson(list(islice(events, TELLING_EVENTS))) != "W":
                raise InputError("A generator sample needs W decays to electrons or muons.")
            return [Guess(("generator",))]
        trees: list[Any] = [None]
        if kind == "ROOT":
            with open_root(path) as file:
                trees = sorted(tree_names(file), key=lambda n: -file[n].num_entries) or [None]
        guesses, errors = [], []
        for tree in trees:
            try:
                with open_table(path, kind, tree) as table:
                    guesses.append(_guess_table(path, table))
            except InputError as error:
                errors.append(error)
                continue
            if len(trees) > 1:
                guesses[-1].assume("tree", tree, "the largest tree with such columns")
        if not guesses:
            raise errors[0]
        return guesses
