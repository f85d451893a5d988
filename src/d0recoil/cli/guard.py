"""Before any command runs: can its output be written, and which files must it spare?"""

from __future__ import annotations

import glob
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from d0recoil._writing import protecting, require_no_input
from d0recoil.errors import InputError

# Only so that a clash is found before the work. Each file is tested again as it is written.
_USUAL_OUTPUTS = ("result.json", "report.html", "library.zip", "templates.zip", "correction.zip")
_MAX_SETTINGS_BYTES = 10_000_000


@contextmanager
def guarding(arguments: Mapping[str, Any], *, folder: bool) -> Iterator[None]:
    """Test the argument ``out``, a file or a ``folder``, and spare what the others name.

    An input is an argument that is a path, or a list of paths and patterns.
    """
    if (out := arguments.get("out")) is None:
        yield
        return
    _require_writable(out, folder=folder)
    inputs = []
    for value in (value for name, value in arguments.items() if name != "out"):
        if isinstance(value, Path):
            inputs += _with_its_inputs(value, out)
        elif isinstance(value, list | tuple):
            inputs += _files_named(value, Path())
    with protecting(inputs):
        for path in [out / name for name in _USUAL_OUTPUTS] if folder else [out]:
            require_no_input(path)
        yield


def _require_writable(path: Path, *, folder: bool) -> None:
    """Find out before a long job that its output has nowhere to go."""
    exists = os.path.exists  # Path.exists raises for a name that is too long
    nearest = next(each for each in (path.absolute(), *path.absolute().parents) if exists(each))
    if exists(path) and not folder:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder. Give --out the name of a file.")
        nearest = nearest.parent
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise InputError(f"{path}: {nearest} is not a folder one can write to. Change --out.")


def _with_its_inputs(path: Path, out: Path) -> list[str]:
    """Settings, an archive or the folder of a run, and the files that they name."""
    parts, own = [path], [path]
    if os.path.isdir(path):  # noqa: PTH112 (as for exists)
        parts = [path / "result.json", *path.glob("*.zip")]
        # A run that is asked to write into the folder that it starts from renews that folder.
        own = [] if os.path.realpath(path) == os.path.realpath(out) else parts
    elif path.name in _USUAL_OUTPUTS:  # templates name no files, but the run beside them does
        parts.append(path.with_name("result.json"))
    named = [x for each in parts for x in _files_named(_content(each), each.parent, Path())]
    return [*map(str, own), *named, *[str(out)] * _has_moved_here(named, out, path)]


def _has_moved_here(named: list[str], out: Path, naming: Path) -> bool:
    """A stored path leads nowhere once the project has moved, but its end stays the same."""
    alike, folder = [Path(x) for x in named if Path(x).name == out.name], out.absolute().parent
    if not alike or any(map(os.path.exists, alike)):
        return False
    return folder == naming.absolute().parent or any(x.parent.name == folder.name for x in alike)


def _content(path: Path) -> Any:
    """What a file says of its inputs. If it cannot be read, the command will say why."""
    from d0recoil.io import read_toml
    from d0recoil.storage import read_metadata

    with suppress(OSError, ValueError, LookupError, TypeError):
        if not path.is_file():  # a pipe can be read only once
            return None
        if (metadata := read_metadata(path)) is not None:
            return metadata
        if path.name == "result.json":
            return json.loads(path.read_bytes())["settings"]
        if path.stat().st_size < _MAX_SETTINGS_BYTES:
            return read_toml(path)
    return None


def _files_named(content: Any, *folders: Path) -> list[str]:
    """The local files that any text names or matches, so that no list of settings is needed."""
    from d0recoil.io import Sample
    from d0recoil.io.files import is_url

    found = []
    for text in {text.removeprefix("file://") for text in _texts(content)}:
        for folder in () if is_url(text) else folders:
            with suppress(OSError, ValueError):
                (name,) = Sample(files=(text,)).relative_to(folder).files
                found += [name, *glob.glob(name, recursive=True)]  # noqa: PTH207
    return found


def _texts(content: Any) -> Iterator[str]:
    if isinstance(content, str | Path):
        yield str(content)
    elif isinstance(content, dict | list | tuple):
        for each in content.values() if isinstance(content, dict) else content:
            yield from _texts(each)
