"""Which section of analysis.toml each file belongs in: data, simulation or background."""

from __future__ import annotations

from collections import defaultdict

from d0recoil.io.contents import named_background
from d0recoil.io.guess import Guess

Entry = tuple[str, Guess]
BACKGROUND = "z_backgrounds "  # and its name
_SIMULATIONS = {"z": "z_simulation", "w": "w_simulation"}


def _background(name: str, guess: Guess) -> str | None:
    """What to call it, if the file seems to hold neither Z nor W events."""
    contents = guess.contents
    if contents.process in ("top", "other"):
        return named_background(name) or contents.process
    if contents.process and len(guess.roles) > 1:  # its GenPart has spoken
        return None
    return named_background(name) or ("background" if contents.unlike_z else None)


def _simulates(guess: Guess, role: str) -> bool:
    """Whether it has the truth of this boson, as far as one can tell."""
    contents = guess.contents
    return role in guess.roles and contents.has_truth and contents.process in (role.upper(), None)


def sort_files(entries: list[Entry]) -> tuple[dict[str, list[Entry]], list[str]]:
    """The files of each section, and why any are left out.

    Where no file holds data, a simulation stands in for them, each for its own boson.
    """
    sections, reasons = defaultdict[str, list[Entry]](list), []
    signal = [(name, guess) for name, guess in entries if not _background(name, guess)]
    served = {role for _, guess in signal for role in guess.roles}
    rest = []
    for name, guess in entries:
        label = _background(name, guess)
        if not label or guess.roles[0] not in served - {"generator"}:
            rest.append((name, guess))
        elif "z" in guess.roles:
            sections[BACKGROUND + label].append((name, guess))
        else:
            reasons.append(f"{name}: it seems a background of the W, which [[backgrounds]] takes.")

    with_data = {role for _, guess in rest if not guess.contents.has_truth for role in guess.roles}
    corrected = "z" in with_data and any(_simulates(guess, "z") for _, guess in rest)
    processes = {(guess.contents.process or "-").lower() for _, guess in rest}
    for name, guess in rest:
        roles = [role for role in _SIMULATIONS if role in with_data and _simulates(guess, role)]
        if roles == ["z"] or (roles == ["w"] and corrected and guess.contents.has_mass):
            sections[_SIMULATIONS[roles[0]]].append((name, guess))
        elif roles == ["w"] and guess.truth:  # it is there for its truth
            sections["generator"].append((name, guess.truth))
        elif roles == ["w"]:
            need = "the column boson_mass" if corrected else "Z data and simulated Z events too"
            reasons.append(f"{name}: its events are simulated, and [w_simulation] needs {need}.")
        elif roles:
            reasons.append(f"{name}: it is simulated, but does not tell of which boson.")
        else:
            own = (guess.contents.process or "").lower()
            for role in (x for x in guess.roles if x == own or not {x, own} <= processes):
                sections[role].append((name, guess))
    if "w_simulation" in sections:
        unused = sections.pop("generator", [])
        reasons += [f"{name}: the templates come from [w_simulation]." for name, _ in unused]
    return dict(sections), reasons
