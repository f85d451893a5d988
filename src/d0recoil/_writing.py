"""Outputs that are whole or absent, and never take the place of an input."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path

from d0recoil.errors import InputError

_inputs: ContextVar[Mapping[tuple[int, int], str] | None] = ContextVar("inputs", default=None)
_unfinished: set[Path] = set()
# Held while outputs move into place, so that a job that is stopped moves all or none.
_moving = threading.RLock()


def _identity(path: str | os.PathLike[str]) -> tuple[int, int] | None:
    """The same for every name and link of one file."""
    try:
        found = Path(path).stat()
    except (OSError, ValueError):
        return None
    return found.st_dev, found.st_ino


@contextlib.contextmanager
def protecting(inputs: Iterable[str | os.PathLike[str]]) -> Iterator[None]:
    """Within the block, `atomic_path` and `staged` refuse to replace any of these files."""
    token = _inputs.set({key: os.fspath(path) for path in inputs if (key := _identity(path))})
    try:
        yield
    finally:
        _inputs.reset(token)


def require_no_input(path: str | os.PathLike[str]) -> None:
    if (key := _identity(path)) and (name := (_inputs.get() or {}).get(key)):
        alias = "" if Path(name).absolute() == Path(path).absolute() else f" (as {name})"
        raise InputError(f"{path}: this is an input{alias}, and would be lost. Change --out.")


def _remove(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with contextlib.suppress(OSError):
        path.unlink()


@contextlib.contextmanager
def _temporary(path: Path) -> Iterator[Path]:
    with _moving:
        _unfinished.add(path)
    try:
        yield path
    finally:
        _remove(path)
        _unfinished.discard(path)


def abandon_outputs() -> None:
    """Remove what is half written, from any thread. The process must end next."""
    _moving.acquire()
    for path in list(_unfinished):
        with contextlib.suppress(OSError):
            # Under another name, nobody can add a file to a folder while it is emptied.
            _remove(path.replace(path.with_name(f"{path.name}-gone")))


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of `path` if the block succeeds.

    The temporary lies beside the target and has its suffix. Missing folders are created. If the
    block fails, an earlier file stays as it was and the temporary is removed.

    Raises
    ------
    InputError
        In place of any `OSError`, such as a full disk or a missing permission.
    """
    require_no_input(path)
    try:
        target = Path(os.path.realpath(path))  # write through a link, as open() would
        if target.exists() and not target.is_file():
            obstacle = "a folder" if target.is_dir() else "a device or pipe"
            raise InputError(f"Cannot write {path}: it is {obstacle}. Give the name of a file.")
        target.parent.mkdir(parents=True, exist_ok=True)
        # Only the end of the name, so that the longest legal name still leaves room.
        temporary = target.with_name(f".{secrets.token_hex(6)}-{Path(path).name[-50:]}")
        with _temporary(temporary):
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            with _moving:
                temporary.replace(target)
    except OSError as error:
        blocked = isinstance(error, FileExistsError | NotADirectoryError)
        cause = "a file stands where a folder is needed" if blocked else error.strerror or error
        raise InputError(
            f"Cannot write {path}: {cause}. Choose a folder that is writable and has room."
        ) from error


@contextlib.contextmanager
def staged(folder: str | os.PathLike[str]) -> Iterator[Path]:
    """A place to write files, which move into ``folder`` once all are written."""
    target = Path(folder)
    try:
        target.mkdir(parents=True, exist_ok=True)
        with _temporary(target / f".partial-{secrets.token_hex(6)}") as aside:
            aside.mkdir()
            yield aside
            moves = {
                path: target / path.relative_to(aside)
                for path in sorted(aside.rglob("*"), key=lambda path: path.suffix == ".json")
                if path.is_file()
            }
            for final in moves.values():
                require_no_input(final)
                final.parent.mkdir(parents=True, exist_ok=True)
                if final.is_dir():
                    raise IsADirectoryError(0, f"{final.name} is a folder")
            with _moving:
                for path, final in moves.items():
                    path.replace(final)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write here ({error.strerror}). Choose another folder, or make room."
        ) from error
