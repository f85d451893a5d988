"""Names, paths and comments as TOML, in which a user's text stays text."""

from __future__ import annotations

import os
import textwrap
from pathlib import Path
from typing import Any

from d0recoil.errors import InputError
from d0recoil.io.files import is_url


def printable(text: str) -> str:
    """Text that cannot end a line, or a comment."""
    return "".join(char if char.isprintable() else f"\\U{ord(char):08X}" for char in text)


def as_toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {as_toml(each)}" for key, each in value.items()) + " }"
    if isinstance(value, float):
        return repr(value)
    if isinstance(value, list):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    if any(0xD800 <= ord(char) <= 0xDFFF for char in value):
        raise InputError(f"The name {value!r} is not valid Unicode, which TOML needs. Rename it.")
    return '"' + printable(value.replace("\\", "\\\\").replace('"', '\\"')) + '"'


def as_written(path: str, folder: Path) -> str:
    """Relative to the folder, unless the two share nothing but the root."""
    if is_url(path):
        return path
    file, base = Path(path).parent.resolve() / Path(path).name, folder.resolve()
    if file.parts[:2] != base.parts[:2]:
        return file.as_posix()
    relative = Path(os.path.relpath(file, base)).as_posix()
    return f"./{relative}" if relative.startswith("~") else relative


def comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(printable(text), 98, break_long_words=False)]
