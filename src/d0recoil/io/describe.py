"""The text of an analysis.toml for a user's files."""

from __future__ import annotations

import os
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from d0recoil.errors import InputError, warn
from d0recoil.io.files import is_url
from d0recoil.io.guess import BLANK, Guess, Role, guess_file
from d0recoil.io.run_card import Stated
from d0recoil.io.sample import Sample

_TITLES: dict[Role, str] = {
    "z": "Z events, from which the recoil library is built.",
    "w": "W events, to which the mass and width are fitted.",
    "generator": "W events before the detector, from which the templates are made.",
}
_ORDER = ("tree", "unit", "angles", "leptons", "lepton_cut", "lepton_veto", "columns", "ignore")
_LINE_SHAPE = {
    "mass": Stated(80.4, "GUESS: put the W mass that these files were generated with"),
    "width": Stated(2.1, "GUESS: and their width"),
    "line_shape": Stated("running", "GUESS: as in Pythia. MadGraph's and POWHEG's is \"fixed\""),
}
_RESOLUTIONS = {"muon": "constant = 0.015", "electron": "constant = 0.015, sampling = 0.1"}
_LHC = """\
[detector]
preset = "ideal"  # GUESS: no efficiencies or corrections of D0's kind
resolution = {{ {resolution} }}  # GUESS: σ/E of the lepton

[selection]
lepton_eta = 2.1  # GUESS: a common acceptance
max_recoil = 30  # GUESS: wider than the default, for the LHC's broader recoil

[fits]
mass_mt = [60, 100]  # GUESS: the ranges to fit, in GeV
mass_pt = [30, 48]  # GUESS"""
_DEFAULTS = """\
# GUESS: the files do not name their detector, so the D0-like default applies. For another one:
# [detector]
# preset = "ideal"
# resolution = { constant = 0.02, sampling = 0.2, noise = 0.3 }
#
# [selection]
# lepton_eta = 1.05
# max_recoil = 15"""


def _printable(text: str) -> str:
    """Text that cannot end a line, or a comment."""
    return "".join(char if char.isprintable() else f"\\U{ord(char):08X}" for char in text)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + " }"
    if isinstance(value, float):
        return repr(value)
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if any(0xD800 <= ord(char) <= 0xDFFF for char in value):
        raise InputError(f"The name {value!r} is not valid Unicode, which TOML needs. Rename it.")
    return '"' + _printable(value.replace("\\", "\\\\").replace('"', '\\"')) + '"'


def _as_written(path: str, folder: Path) -> str:
    """Relative to the folder, unless the two share nothing but the root."""
    if is_url(path):
        return path
    file, base = Path(path).parent.resolve() / Path(path).name, folder.resolve()
    if file.parts[:2] != base.parts[:2]:
        return file.as_posix()
    relative = Path(os.path.relpath(file, base)).as_posix()
    return f"./{relative}" if relative.startswith("~") else relative


def _comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(_printable(text), 98, break_long_words=False)]


def _shape(guess: Guess) -> list[Any]:
    """What the header states of the line shape."""
    return [guess.generated[name].value for name in _LINE_SHAPE if name in guess.generated]


def _sample_lines(role: Role, entries: list[tuple[str, Guess]]) -> list[str]:
    """The settings of the first file, with the files that share them."""
    first = entries[0][1]
    alike = [(name, guess) for name, guess in entries if guess.settings == first.settings]
    if role != "generator":
        alike = [(name, guess) for name, guess in alike if guess.simulated == first.simulated]
    files = [name for name, guess in alike if _shape(guess) == _shape(first)]
    lines = [f"files = {_toml(files)}"]
    if len(first.roles) > 1:
        lines[0] += "  # GUESS: they hold both Z and W events"
    lines += [
        f"{name} = {_toml(first.settings[name])}  # GUESS: {_printable(first.doubts[name])}"
        for name in _ORDER
        if name in first.settings and (role == "w" or name != "lepton_veto")
    ]
    lines += [line for note in first.notes for line in _comment(note)]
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


def _generator_lines(own: Guess | None, lhc: Guess | None) -> list[str]:
    """What the generator's files say, and where they are silent what the data's layout suggests."""
    lines, stated = [], dict[str, Stated]()
    if own:
        lines += _comment("The fits reweight from this line shape, so an error moves the result.")
        stated |= _LINE_SHAPE
    if lhc:
        stated["collider"] = Stated(str(lhc.collider), "GUESS: from the files' layout")
        stated["lepton"] = Stated(lhc.lepton, "GUESS: from the collection")
    stated |= own.generated if own else {}
    if lhc and stated["lepton"].value != lhc.lepton:
        if "GUESS" not in stated["lepton"].reason:
            warn(f"The data hold {lhc.lepton}s, but the generator's first W decays have none.")
        stated["lepton"] = Stated(lhc.lepton, "GUESS: from the data's collection")
    return lines + [
        f"{name} = {_toml(each.value)}  # {each.reason}" for name, each in stated.items()
    ]


def _left_out(reason: str) -> str:
    warn(f"Left out of the settings: {reason}")
    return f"# Left out: {_printable(reason)}"


def describe_files(
    paths: Iterable[str | os.PathLike[str]], *, relative_to: str | os.PathLike[str]
) -> str:
    """The text of a commented analysis.toml for these files, with each guess marked GUESS.

    ``relative_to`` is the folder in which the text will be saved. Columns that are not recognised
    are listed beside blanks to fill in, unless another file serves. Any other file that is not
    understood is left out with a warning and a comment; if all are, the first error is raised.
    """
    given = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not given:
        raise InputError("There are no files to look at. Name at least one.")
    guesses, errors = [], []
    for path in Sample.model_validate({"files": given}).paths():
        try:
            guesses += [(_as_written(path, Path(relative_to)), each) for each in guess_file(path)]
        except InputError as error:
            errors.append(error)
    if not guesses:
        raise errors[0]
    served = {role for _, guess in guesses if not guess.incomplete for role in guess.roles}
    for name, guess in list(guesses):
        if guess.incomplete and served >= set(guess.roles):
            errors.append(InputError(f"{name}: {guess.incomplete}"))
            guesses.remove((name, guess))
    guesses.sort(key=lambda entry: (bool(entry[1].incomplete), entry[1].simulated))
    lhc = next((guess for _, guess in guesses if guess.collider), None)
    if any("w" in guess.roles and not guess.truth for _, guess in guesses):
        # Beside data, a W simulation is there for its truth.
        guesses = [(name, guess.truth or guess) for name, guess in guesses]

    heading = (
        "# Settings for d0recoil. Check each line marked GUESS. Paths are relative to this file."
    )
    blocks = [[heading, *(_left_out(str(error)) for error in errors)]]
    for role, title in _TITLES.items():
        entries = [(name, guess) for name, guess in guesses if role in guess.roles]
        block = [f"# {title}", f"[{role}]"]
        if entries:
            block += _sample_lines(role, entries)
        elif role != "generator":
            block[1:] = [
                "# None of the files holds them.",
                f"# [{role}]",
                f'# files = ["{role}.root"]',
            ]
        elif not lhc:
            block[1:] = ["# GUESS: the built-in generator for the Tevatron. Otherwise:"]
            block += ["# [generator]", '# collider = "lhc13"', '# lepton = "muon"']
        if role == "generator":
            block += _generator_lines(entries[0][1] if entries else None, lhc)
        blocks.append(block)
    blocks.append([_LHC.format(resolution=_RESOLUTIONS[lhc.lepton]) if lhc else _DEFAULTS])
    return "\n\n".join("\n".join(block) for block in blocks) + "\n"
