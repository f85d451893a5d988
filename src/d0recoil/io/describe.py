"""The text of an analysis.toml for a user's files."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from d0recoil.errors import InputError, warn
from d0recoil.io.guess import BLANK, Guess, guess_file
from d0recoil.io.run_card import Stated
from d0recoil.io.sample import Sample
from d0recoil.io.sections import BACKGROUND, Entry, sort_files
from d0recoil.io.toml_text import as_toml, as_written, comment, printable
from d0recoil.parsing.columns import listing
from d0recoil.simulation.spectra import Z_MASS, Z_WIDTH

_TITLES = {
    "z": "Z events, from which the recoil library is built.",
    "w": "W events, to which the mass and width are fitted.",
    "z_simulation": "Simulated Z events, whose recoil is corrected to the data's.",
    "w_simulation": "Simulated W events, which get that correction and make the templates.",
    "generator": "W events before the detector, from which the templates are made.",
}
_ORDER = ("tree", "unit", "angles", "leptons", "lepton_cut", "lepton_veto", "columns", "ignore")
_LINE_SHAPE = {
    "mass": Stated(80.4, "GUESS: put the W mass that these files were generated with"),
    "width": Stated(2.1, "GUESS: and their width"),
    "line_shape": Stated("running", "GUESS: as in Pythia. MadGraph's and POWHEG's is \"fixed\""),
}
_RESOLUTIONS = {"muon": "constant = 0.015", "electron": "constant = 0.015, sampling = 0.1"}
_Z_SHAPE = {
    "mass": Stated(Z_MASS, "GUESS: the Z mass that these files were generated with"),
    "width": Stated(Z_WIDTH, "GUESS: and their width"),
    "line_shape": _LINE_SHAPE["line_shape"],
}
_CONDITIONS = {
    "npv": 'conditions = ["npv"]  # GUESS: the recoil varies smoothly with the vertex count',
    "njets": "categories = { njets = [0, 1, 2] }  # GUESS: and freely between these jet counts",
}
_KINDS = {
    "hessian": 'if the set has Monte Carlo replicas, put "replicas"',
    "envelope": "the largest shift among these weights",
}
_CENTRAL = 2.0  # leptons beyond this η suggest the LHC
_LHC_DETECTOR = """\
[detector]
preset = "ideal"  # GUESS: no efficiencies or corrections of D0's kind
resolution = {{ {resolution} }}  # GUESS: σ/E of the lepton"""
_LHC_CUTS = """\
[selection]
lepton_eta = {eta}  # GUESS: a common acceptance
max_recoil = 30  # GUESS: wider than the default, for the LHC's broader recoil

[fits]
mass_mt = [60, 100]  # GUESS: the ranges to fit, in GeV
mass_pt = [30, 48]  # GUESS"""
_LHC_TAILS = """\
mass_met = [30, 48]  # GUESS
width_mt = [100, 200]  # GUESS. Without it, the mass fits take the simulation's width"""
_DEFAULT_CUTS = """\
[selection]
lepton_eta = 1.05  # GUESS: a central calorimeter
max_recoil = 15  # GUESS: as at the Tevatron"""
_DEFAULTS = """\
# GUESS: the files do not name their detector, so the D0-like default applies. For another one:
# [detector]
# preset = "ideal"
# resolution = { constant = 0.02, sampling = 0.2, noise = 0.3 }
#
# [selection]
# lepton_eta = 1.05
# max_recoil = 15"""


def _shape(guess: Guess) -> list[Any]:
    """What the header states of the line shape."""
    return [guess.generated[name].value for name in _LINE_SHAPE if name in guess.generated]


def _sample_lines(role: str, entries: list[Entry], conditions: list[str]) -> list[str]:
    """The settings of the first file, with the files that share them."""
    first = entries[0][1]
    alike = [(name, guess) for name, guess in entries if guess.settings == first.settings]
    if role != "generator":
        alike = [(name, guess) for name, guess in alike if guess.simulated == first.simulated]
    files = [name for name, guess in alike if _shape(guess) == _shape(first)]
    lines = [f"files = {as_toml(files)}"]
    if len(first.roles) > 1 and role in first.roles:
        lines[0] += "  # GUESS: they hold both Z and W events"
    settings, own = dict(first.settings), first.contents.conditions
    if named := {name: own[name] for name in conditions if own.get(name, name) != name}:
        settings["columns"] = settings.get("columns", {}) | named
    doubts = {"columns": "from the names"} | first.doubts
    lines += [
        f"{name} = {as_toml(settings[name])}  # GUESS: {printable(doubts[name])}"
        for name in _ORDER
        if name in settings and (role.startswith("w") or name != "lepton_veto")
    ]
    lines += [line for note in first.notes for line in comment(note)]
    if first.incomplete:
        cause = str(first.incomplete).partition(" Columns found")[0]
        warn(f"{files[0]}: {cause} Replace each {BLANK} in [{role}].")
    for name, guess in dict(entries).items():
        if name in files:
            continue
        cause = "tree, columns or unit differ from"
        if _shape(guess) != _shape(first):
            cause = "generated mass, width or line shape differ from"
        elif guess.simulated and not first.simulated:
            cause = "events are simulated, unlike"
        lines.append(_left_out(f"{name}: its {cause} {files[0]}'s."))
    return lines


def _stated_lines(stated: dict[str, Stated]) -> list[str]:
    return [f"{name} = {as_toml(each.value)}  # {each.reason}" for name, each in stated.items()]


def _simulation_lines(section: str, guess: Guess) -> list[str]:
    fitted = guess.contents.line_shape
    if section == "z_simulation":
        lines = _stated_lines(_Z_SHAPE)
        if fitted:
            found = ", ".join(f"{name} = {each.value}" for name, each in fitted.items())
            lines.append(f"# A fit to boson_mass gives {found}.")
        return lines
    lines = comment("The fits reweight from this line shape, so an error moves the result.")
    kind = {"line_shape": Stated("running", "GUESS: as in that fit")} if fitted else {}
    lines += _stated_lines(_LINE_SHAPE | fitted | kind)
    return lines + [
        f"variations.{name} = {as_toml(each)}  # GUESS: {_KINDS[each['kind']]}"
        for name, each in guess.contents.variations.items()
    ]


def _background_lines(section: str, entries: list[Entry], conditions: list[str]) -> list[str]:
    """Commented, since no file tells its share of the data."""
    names = listing((name for name, _ in entries), 3)
    warn(f"{names} seems a background of the Z. To subtract it, give its fraction in the settings.")
    lines = [
        "[[z_backgrounds]]",
        f"name = {as_toml(section.removeprefix(BACKGROUND))}",
        *_sample_lines(section, entries, conditions),
        "fraction = 0.005  # GUESS: put its share of the Z data that pass the library's selection",
        "uncertainty = 0.001  # GUESS: absolute",
    ]
    title = (
        "# GUESS: neither Z nor W events. To subtract them from the Z data, remove each first #."
    )
    return [title, *(f"# {line}" for line in lines)]


def _generator_lines(own: Guess | None, lhc: Guess | None) -> list[str]:
    """What the generator's files say, and where they are silent what the data's layout suggests."""
    lines, stated = [], dict[str, Stated]()
    if own:
        lines += comment("The fits reweight from this line shape, so an error moves the result.")
        stated |= _LINE_SHAPE
    if lhc:
        source = "from the collection" if "leptons" in lhc.settings else 'or "muon"'
        stated["collider"] = Stated(str(lhc.collider), "GUESS: from the files' layout")
        stated["lepton"] = Stated(lhc.lepton, f"GUESS: {source}")
    stated |= own.generated if own else {}
    if lhc and stated["lepton"].value != lhc.lepton:
        if "GUESS" not in stated["lepton"].reason:
            warn(f"The data hold {lhc.lepton}s, but the generator's first W decays have none.")
        stated["lepton"] = Stated(lhc.lepton, "GUESS: from the data's collection")
    return lines + _stated_lines(stated)


def _left_out(reason: str) -> str:
    warn(f"Left out of the settings: {reason}")
    return f"# Left out: {printable(reason)}"


def describe_files(
    paths: Iterable[str | os.PathLike[str]], *, relative_to: str | os.PathLike[str]
) -> str:
    """The text of a commented analysis.toml for these files, with each guess marked GUESS.

    Columns that are not recognised are listed beside blanks to fill in, unless another file serves.
    Any other file that is not understood is left out with a warning and a comment; if all are, the
    first error is raised.

    Parameters
    ----------
    paths
        The files to look at: paths, globs or URLs.
    relative_to
        The folder in which the text will be saved.

    Returns
    -------
    str
        The settings as TOML.
    """
    given = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not given:
        raise InputError("There are no files to look at. Name at least one.")
    found, errors = {}, []
    for path in Sample.model_validate({"files": given}).paths():
        try:
            found[path] = guess_file(path)
        except InputError as error:
            errors.append(error)
    every = [guess for each in found.values() for guess in each]
    if data := next((x for x in every if "leptons" in x.settings and not x.simulated), None):
        found |= {
            path: guess_file(path, data)
            for path, each in found.items()
            if any(guess.simulated and "leptons" in guess.settings for guess in each)
        }
    folder = Path(relative_to)
    guesses = [(as_written(path, folder), x) for path, each in found.items() for x in each]
    if not guesses:
        raise errors[0]
    served = {role for _, guess in guesses if not guess.incomplete for role in guess.roles}
    for name, guess in list(guesses):
        if guess.incomplete and served >= set(guess.roles):
            errors.append(InputError(f"{name}: {guess.incomplete}"))
            guesses.remove((name, guess))
    guesses.sort(key=lambda entry: (bool(entry[1].incomplete), entry[1].simulated))
    sections, reasons = sort_files(guesses)
    heading = (
        "# Settings for d0recoil. Check each line marked GUESS. Paths are relative to this file."
    )
    blocks = [[heading, *map(_left_out, [*map(str, errors), *reasons])], *_blocks(sections)]
    return "\n\n".join("\n".join(block) for block in blocks) + "\n"


def _blocks(sections: dict[str, list[Entry]]) -> Iterator[list[str]]:
    firsts = {name: entries[0][1] for name, entries in sections.items()}
    measured = [firsts[name] for name in _TITLES if name in firsts and name != "generator"]
    lhc = next((guess for guess in measured if guess.collider), None)
    simulated = "z_simulation" in sections
    conditions = [
        name
        for name in _CONDITIONS
        if simulated and all(name in guess.contents.conditions for guess in measured)
    ]
    reach = min((x for guess in measured if (x := guess.contents.eta_reach)), default=None)
    if simulated and not lhc and (reach or 0) > _CENTRAL:
        lhc = replace(firsts["z"], collider="lhc13")

    for name, title in _TITLES.items():
        block = [f"# {title}", f"[{name}]"]
        if name in sections:
            block += _sample_lines(name, sections[name], conditions)
        elif name in ("z", "w"):
            block[1:] = [
                "# None of the files holds them.",
                f"# [{name}]",
                f'# files = ["{name}.root"]',
            ]
        elif name != "generator":
            continue
        elif "w_simulation" in sections:
            block[0] = "# The collider and the lepton. The templates come from [w_simulation]."
        elif not lhc:
            block[1:] = ["# GUESS: the built-in generator for the Tevatron. Otherwise:"]
            block += ["# [generator]", '# collider = "lhc13"', '# lepton = "muon"']
        if name == "generator":
            block += _generator_lines(firsts.get(name), lhc)
        elif name.endswith("simulation"):
            block += _simulation_lines(name, firsts[name])
        if len(block) > 2:
            yield block
    for name in (name for name in sections if name.startswith(BACKGROUND)):
        yield _background_lines(name, sections[name], conditions)

    eta = min(round(reach, 1), 2.4) if reach and reach > _CENTRAL and simulated else 2.1
    if "w_simulation" not in sections and lhc:
        yield [_LHC_DETECTOR.format(resolution=_RESOLUTIONS[lhc.lepton])]
    elif "w_simulation" not in sections:
        yield [
            '[detector]\npreset = "d0"  # GUESS: the files name none' if simulated else _DEFAULTS
        ]
    if lhc or simulated:
        tails = [_LHC_TAILS] * bool(lhc and simulated)  # they need a recoil that fits the data
        yield [_LHC_CUTS.format(eta=eta) if lhc else _DEFAULT_CUTS, *tails]
    if conditions:
        yield ["[library]", *(_CONDITIONS[name] for name in conditions)]
    if simulated:
        yield from _measurement_blocks(firsts)
    elif "z" in firsts:
        yield _suggestions(firsts["z"])


def _suggestions(z: Guess) -> list[str]:
    """Without a simulation these are the user's choice, since they need many Z events."""
    lines = ["# With some thousands of Z events or more, let them tune the fast simulation:"]
    lines += ["# [calibration]", "# lepton = true", "# boson_pt = true"]
    if vertices := z.contents.conditions.get("npv"):
        lines += ["#", "# [library]", f"# conditions = [{as_toml(vertices)}]  # the vertex count"]
    return lines


def _measurement_blocks(firsts: dict[str, Guess]) -> Iterator[list[str]]:
    """What a simulation of the Z events allows."""
    yield [
        "[calibration]",
        "lepton = true  # the simulation's lepton scale and resolution, from the Z peak",
        "boson_pt = true  # its boson pT, from the Z data",
    ]
    if "w" not in firsts:
        return
    charged = [firsts[name].contents.has_charge for name in ("w", "w_simulation") if name in firsts]
    if all(charged) and "generator" not in firsts:
        yield ["[channels]", "charge = true  # W⁺ and W⁻ are fitted together, and compared"]
    yield [
        "[uncertainties]",
        "w_like = true  # a check: the Z mass, measured as if it were the W's",
    ]
