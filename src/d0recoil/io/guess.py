"""Guess from a file's names and first rows what it holds, and the settings that read it."""

from __future__ import annotations

import re
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from d0recoil.errors import InputError
from d0recoil.events.records import Boson
from d0recoil.io import experiments
from d0recoil.io.contents import Contents, look_inside
from d0recoil.io.experiments import LEPTON, FirstRows
from d0recoil.io.files import Format, explained, file_format
from d0recoil.io.lhe import lhe_header
from d0recoil.io.run_card import Stated, generator_settings
from d0recoil.io.survey import STREAMS
from d0recoil.io.tables import Table, close_tables, open_root, open_table, tree_names
from d0recoil.parsing.columns import Column, flat_values, listing
from d0recoil.parsing.decays import FLAVOURS, TELLING_EVENTS, Particles, commoner_boson, find_decays
from d0recoil.parsing.families import match_columns
from d0recoil.parsing.genpart import genpart_events, genpart_names, process_of
from d0recoil.parsing.layout import Layout
from d0recoil.parsing.naming import Names, folded
from d0recoil.parsing.plan import Request, choose_layout
from d0recoil.parsing.reader import Reader
from d0recoil.parsing.values import UnitCheck, Units

Role = Literal["z", "w", "generator"]

_NO_W = "A generator sample needs W decays to electrons or muons."
_TELL_UNITS = ("_pt", "_px", "_phi")
_XYZ = (("pt", "px"), ("phi", "py"), ("eta", "pz"))
BLANK = "FILL_IN"
# Patterns for names in lower case and without separators.
_OBJECTS = {
    "l1": f"{LEPTON}?1|lead(?:ing)?{LEPTON}?",
    "l2": f"{LEPTON}?2|(?:sublead|trail)(?:ing)?{LEPTON}?",
    "l": f"{LEPTON}?",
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
_NEEDED: dict[Role, str] = {
    "z": "l1_pt l1_eta l1_phi l2_pt l2_eta l2_phi met_pt met_phi",
    "w": "l_pt l_eta l_phi met_pt met_phi",
    "generator": "l_pt l_eta l_phi nu_pt nu_eta nu_phi",
}
_TRIALS: list[tuple[tuple[Role, ...], Boson]] = [
    (("z",), "Z"),
    (("w",), "W"),
    (("generator",), "W"),
]


@dataclass
class Guess:
    """The ``settings`` of a sample, each with its reason in ``doubts``.

    ``generated`` holds the keys of ``[generator]`` that the file suggests, and ``notes`` are for
    comments. A skeleton, whose columns are still to be filled in, says why it is ``incomplete``.
    """

    roles: tuple[Role, ...]
    settings: dict[str, Any] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)
    collider: str | None = None
    lepton: str = "electron"
    simulated: bool = False
    truth: Guess | None = None  # the same file as a generator sample, if it lists W decays
    generated: dict[str, Stated] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    incomplete: InputError | None = None
    contents: Contents = field(default_factory=Contents)

    def assume(self, setting: str, value: Any, reason: str) -> None:
        self.settings[setting], self.doubts[setting] = value, reason


def _likely_columns(names: Names, matched: dict[str, str]) -> dict[str, str]:
    """Columns whose names resemble ours, such as pt1, el_eta or phiMET."""
    patterns = {
        f"{prefix}_{part}": "(?:gen)?" * (prefix not in ("met", "u"))  # GenMET is no measured MET
        + f"(?:(?:{spelling}){part}|{part}(?:{spelling}))"
        for prefix, spelling in _OBJECTS.items()
        for part in ("pt", "eta", "phi", "px", "py", "pz")
    }
    for prefix in ("l", "l1", "l2"):
        spelling = _OBJECTS[prefix]
        for ours, part in (("charge", "(?:charge|q)"), ("type", "(?:pdgid|pdg|flavou?r)")):
            patterns[f"{prefix}_{ours}"] = f"(?:{spelling}){part}|{part}(?:{spelling})"
    for ours, spelling in _SINGLES.items():
        patterns[ours] = f"{patterns[ours]}|{spelling}" if ours in patterns else spelling
    taken = set(matched.values())
    bare = {
        name: re.sub(r"[(\[].*|[\W_]", "", folded(name))  # a unit in brackets goes too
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


def _guess_generator(particles: Particles | None) -> Guess | None:
    if not particles or commoner_boson(particles) != "W":
        return None
    kinds = particles.species[find_decays(particles, "W", FLAVOURS[None]).l1]
    lepton = "muon" if np.sum(kinds == 13) > np.sum(kinds == 11) else "electron"
    doubt = "from" if len(set(kinds)) == 1 else "GUESS: the commoner lepton in"
    stated = {"lepton": Stated(lepton, f"{doubt} the file's first W decays")}
    return Guess(("generator",), lepton=lepton, simulated=True, generated=stated)


def _guess_collection(guess: Guess, rows: FirstRows, data: Guess | None) -> None:
    if data and data.settings["leptons"] not in rows.names.collections():
        data = None
    if prefix := data.settings["leptons"] if data else experiments.likeliest_collection(rows):
        reason = "as in the data" if data else "the collection with the most hard leptons"
        guess.assume("leptons", prefix, reason)
        guess.lepton, cut = experiments.identification(rows, prefix, data.lepton if data else None)
        if data and (own := data.settings.get("lepton_cut")):
            with suppress(InputError):  # Even if no lepton passes: the file has the other flavour.
                rows(own)
                cut = own
        if cut:
            guess.assume("lepton_cut", cut, "a common identification")
        guess.collider = experiments.collider(rows, prefix)


def _skeleton(guess: Guess, found: dict[str, str], names: Names, errors: dict[Role, Any]) -> Guess:
    """Settings with blanks for the columns that were not recognised."""
    prefixes = {name.partition("_")[0] for name in found}
    role: Role = "generator" if "nu" in prefixes else "z" if "l1" in prefixes else "w"
    if "leptons" in guess.settings:
        role, guess.roles, needed = "w", ("z", "w"), ["met_pt", "met_phi"]
    else:
        guess.roles, needed = (role,), _NEEDED[role].split()
    swaps = {f"{k[:-3]}_{a}": f"{k[:-3]}_{b}" for k in found if k[-3:] == "_px" for a, b in _XYZ}
    needed = [name if name in found else swaps.get(name, name) for name in needed]
    blanks = [name for name in needed if name not in found]
    if len(names.all) - len(set(found.values())) < len(blanks):  # no setting could help
        raise errors[role]
    guess.incomplete = errors[role]
    columns = {name: found.get(name, BLANK) for name in needed}
    guess.assume("columns", columns, f"put a column or an expression for each {BLANK}")
    guess.notes.append(f"Columns found: {listing(names.all, 300)}.")
    if guess.roles == ("w",) and "l" not in prefixes:
        guess.notes.append(f"For Z events, move this to [z] and name {_NEEDED['z']}.")
    return guess


def _guess_table(table: Table | None, data: Guess | None) -> Guess:
    if table is None:
        raise InputError("The file is empty.")
    rows, guess = FirstRows(table), Guess(())
    names = rows.names
    if not any(name.startswith(("l_p", "l1_p")) for name in match_columns(Reader(), names)):
        _guess_collection(guess, rows, data)
    process = None
    if particles := genpart_names(names):
        listed = genpart_events(rows.of(particles, TELLING_EVENTS), Units())
        guess.truth, process = _guess_generator(listed), process_of(listed)
    reader = Reader(leptons=guess.settings.get("leptons"))
    found = match_columns(reader, names)
    found |= _likely_columns(names, found)

    layout: Layout | None = None
    errors: dict[Role, InputError] = {}
    for roles, boson in [(("z", "w"), "Z"), _TRIALS[1]] if reader.leptons else _TRIALS:
        request = Request(boson, generator=roles == ("generator",))
        try:
            layout, guess.roles = choose_layout(reader, request, found, names), roles
            break
        except InputError as error:
            errors[roles[0]] = error
    if layout is None or not layout.leptons:
        if particles and not (guess.truth or reader.leptons):
            raise InputError(_NO_W)
        return guess.truth or _skeleton(guess, found, names, errors)

    used = {name: found[name] for name in layout.names if name != "weight"}
    _guess_units(guess, rows.of({k: v for k, v in used.items() if k.endswith(_TELL_UNITS)}))
    if weight := experiments.event_weight(rows, found.get("weight"), guess.lepton):
        used["weight"] = weight
    elif "weight" in found:
        guess.assume("ignore", ["weight"], f"{found['weight']} is 0 throughout, as in data")
    # CMS's outreach files have GenPart, but without the mothers that tell the boson.
    some = "GenPart_pt" in names.all and len(flat_values(rows("GenPart_pt")))
    guess.simulated = bool(particles or some or (weight and np.any(flat_values(rows(weight)) != 1)))
    if renamed := {k: v for k, v in used.items() if k != v and not k.startswith("lepton_")}:
        guess.assume("columns", renamed, "from the names")
    if reader.leptons:
        veto = experiments.veto(rows, reader.leptons, guess.settings["unit"])
        guess.assume("lepton_veto", veto, "a second, softer lepton marks a Z")
    if "generator" not in guess.roles:
        guess.contents = look_inside(
            rows, guess.settings, "Z" if "z" in guess.roles else "W", process
        )
        guess.simulated |= guess.contents.has_truth
    return guess


def _guess_stream(path: str, kind: Format) -> Guess:
    if not (guess := _guess_generator(next(STREAMS[kind](path, TELLING_EVENTS), None))):
        raise InputError(_NO_W)
    if kind == "LHE":
        guess.generated |= generator_settings(lhe_header(path))
    return guess


def guess_file(path: str, data: Guess | None = None) -> list[Guess]:
    """A guess for each tree of the file that we can read, or else a skeleton for one.

    A simulation holds both flavours, so it takes the collection of leptons that ``data`` has.
    """
    with explained(path), ExitStack() as stack:
        stack.callback(close_tables)
        if (kind := file_format(path)) in STREAMS:
            return [_guess_stream(path, kind)]
        sizes: dict[Any, int] = {}
        if kind == "ROOT":
            with open_root(path) as file:
                sizes = {name: file[name].num_entries for name in tree_names(file)}
        guesses, errors = [], []
        for tree in sorted(sizes, key=lambda name: -sizes[name]) or [None]:
            try:
                with open_table(path, kind, tree) as table:
                    guesses.append(guess := _guess_table(table, data))
            except InputError as error:
                errors.append(error)
                continue
            others = [f"{name} ({rows:,} entries)" for name, rows in sizes.items() if name != tree]
            for each in filter(None, (guess, guess.truth)) if others else ():
                each.assume("tree", tree, "the largest tree with such columns")
                each.notes.append(f"Other trees: {listing(others)}.")
        if not guesses:
            raise errors[0]
        return [each for each in guesses if not each.incomplete] or guesses[:1]
