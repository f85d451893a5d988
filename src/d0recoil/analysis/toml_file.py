"""From analysis.toml to settings: paths, histograms in files, and messages for mistakes."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from d0recoil._settings import Settings, explain
from d0recoil.errors import InputError
from d0recoil.io import Sample, read_histogram, read_toml

Loaded = TypeVar("Loaded", bound=Settings)


class _HistogramFile(Settings):
    file: str
    name: str | None = None


class _BackgroundFile(Settings):
    name: str
    file: str
    fraction: float
    uncertainty: float = 0.0
    mt: str | None = None
    pt: str | None = None
    met: str | None = None


def load(kind: type[Loaded], path: str | os.PathLike[str], *sections: str) -> Loaded:
    """The settings in a TOML file; if ``sections`` are named, only those of it."""
    table, folder, where = read_toml(path), Path(path).parent, ""
    if sections:
        table = {name: table[name] for name in sections if name in table}
    try:
        for where, content in table.items():  # noqa: B007 (it names the section of a mistake)
            for section in content if isinstance(content, list) else [content]:
                if isinstance(section, dict) and "files" in section:
                    section["files"] = Sample(files=section["files"]).relative_to(folder).files
        if isinstance(table.get("z_backgrounds"), dict):
            table["z_backgrounds"] = [table["z_backgrounds"]]
        if (where := "detector") in table:
            table[where] = _with_histograms(table[where], folder)
        if (where := "backgrounds") in table:
            entries = table[where] if isinstance(table[where], list) else [table[where]]
            table[where] = [_background(each, folder) for each in entries]
        where = ""
        return kind.model_validate(table)
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error, where)}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _with_histograms(value: Any, folder: Path) -> Any:
    if not isinstance(value, dict):
        return value
    if "file" in value:
        source = _HistogramFile.model_validate(value)
        return read_histogram(folder / source.file, source.name)
    return {key: _with_histograms(each, folder) for key, each in value.items()}


def _background(entry: Any, folder: Path) -> dict[str, Any]:
    given = _BackgroundFile.model_validate(entry)
    names = given.model_dump(include={"mt", "pt", "met"}, exclude_none=True)
    if not names:
        raise InputError(f"Background {given.name!r}: name its histograms as mt, pt or met.")
    hists = {key: read_histogram(folder / given.file, name) for key, name in names.items()}
    return given.model_dump(include={"name", "fraction", "uncertainty"}) | {"hists": hists}
