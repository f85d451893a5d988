"""A folder whose files are replaced together."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from d0recoil.errors import InputError


@contextmanager
def staged(folder: str | os.PathLike[str]) -> Iterator[Path]:
    """A place to write files, which move into ``folder`` once all are written."""
    target = Path(folder)
    try:
        target.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=target) as aside:
            yield Path(aside)
            moves = {
                path: target / path.relative_to(aside)
                for path in sorted(Path(aside).rglob("*"), key=lambda path: path.suffix == ".json")
                if path.is_file()
            }
            for final in moves.values():
                final.parent.mkdir(exist_ok=True)
                if final.is_dir():
                    raise IsADirectoryError(0, f"{final.name} is a folder")
            for path, final in moves.items():
                path.replace(final)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write here ({error.strerror}). Choose another folder, or make room."
        ) from error
