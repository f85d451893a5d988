"""What the header of an LHE file says about how its W events were generated."""

from __future__ import annotations

import re
from typing import NamedTuple

_NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[de][-+]?\d+)?)"
_MASS = (
    rf"^\s*block\s+mass\b.*\n(?:(?!\s*(?:block|decay)\b).*\n)*?\s*24\s+{_NUMBER}",  # SLHA
    rf"^\s*Wmass\s+{_NUMBER}",  # POWHEG
    rf"^\s*24:m0\s*=?\s*{_NUMBER}",  # Pythia
)
_WIDTH = (
    rf"^\s*decay\s+24\s+{_NUMBER}",
    rf"^\s*Wwidth\s+{_NUMBER}",
    rf"^\s*24:mWidth\s*=?\s*{_NUMBER}",
)
_RUNNING = rf"^\s*running_?width\s+{_NUMBER}"  # POWHEG
# The first that matches wins, since a header may also name the shower that is to follow.
_GENERATORS = {
    "POWHEG": r"generated with POWHEG|powheg\.input|<generator[^>]*POWHEG",
    "MadGraph": r"<MG\w*(?:Version|Card)|<generator[^>]*MadGraph",
    "Pythia": r"written by Pythia|<generator[^>]*Pythia",
}
_DEFAULTS = {"POWHEG": (80.398, 2.141), "Pythia": (80.385, 2.09)}
_COLLIDERS = {"tevatron": 1960, "lhc8": 8000, "lhc13": 13000}


class Stated(NamedTuple):
    """The value of a setting, and where it comes from. A guess says so."""

    value: float | str
    reason: str


def _number(header: str, *patterns: str) -> float | None:
    for pattern in patterns:
        if found := re.search(pattern, header, re.IGNORECASE | re.MULTILINE):
            return float(found[1].lower().replace("d", "e"))
    return None


def _collider(header: str) -> dict[str, Stated]:
    beams = re.search(rf"(?i)<init(?:\s[^>]*)?>\s*(\S+)\s+(\S+)\s+{_NUMBER}\s+{_NUMBER}", header)
    if not beams or {beams[1].lstrip("+-"), beams[2].lstrip("+-")} != {"2212"}:
        return {}
    first, second = (float(each.lower().replace("d", "e")) for each in beams.groups()[2:])
    energy = 2 * abs(first * second) ** 0.5
    antiproton = beams[1].startswith("-") != beams[2].startswith("-")
    name = "tevatron" if antiproton else "lhc8" if energy < 10_500 else "lhc13"
    doubt = "from" if abs(energy - _COLLIDERS[name]) < 1 else "GUESS: the nearest to"
    return {"collider": Stated(name, f"{doubt} the file's beams, {energy:g} GeV")}


def generator_settings(header: str) -> dict[str, Stated]:
    """The keys of ``[generator]`` that the header settles, or that its generator suggests."""
    header = re.sub(r"\s*\n", "\n", re.sub(r"[ \t\r]+", " ", header))
    program = next(
        (k for k, mark in _GENERATORS.items() if re.search(mark, header, re.IGNORECASE)), ""
    )
    settings = _collider(header)
    for index, (name, patterns) in enumerate((("mass", _MASS), ("width", _WIDTH))):
        value = _number(header, *patterns)
        if value and value > 0:
            settings[name] = Stated(value, "from the file's header")
        elif program in _DEFAULTS:
            reason = f"GUESS: {program}'s usual default, as the header has none. Check its log"
            settings[name] = Stated(_DEFAULTS[program][index], reason)
    if program == "Pythia" and not re.search(r"(?im)^ ?24:doForceWidth[ =]+(on|true|1)", header):
        settings["width"] = Stated(2.09, "GUESS: Pythia computes the width. Take it from its log")
    if program:
        running = program == "Pythia" or _number(header, _RUNNING) == 1
        kind = "running" if running else "fixed"
        settings["line_shape"] = Stated(kind, f"{program} made these events with a {kind} width")
    return settings
