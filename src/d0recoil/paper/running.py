"""Where a study runs, and the finished pieces that let it resume."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar, cast

import hist
import numpy as np

from d0recoil._typing import Floats
from d0recoil._version import __version__
from d0recoil.analysis import codec
from d0recoil.analysis.workers import Progress, Workers, open_workers
from d0recoil.errors import InputError, warn
from d0recoil.fitting.results import plain

Saved = TypeVar("Saved")
Item = TypeVar("Item")


@dataclass(frozen=True)
class Piece:
    """Values that JSON can hold, and histograms. It is the same before saving as after loading."""

    values: Mapping[str, Any]
    hists: Mapping[str, hist.Hist[Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", plain(self.values))

    def array(self, name: str) -> Floats:
        return np.array(self.values[name], dtype=float)


def stacked(pieces: Sequence[Piece], name: str) -> Floats:
    return np.array([each.array(name) for each in pieces])


def digest(settings: Any) -> str:
    return codec.digest([__version__, settings])[:16]


@dataclass(frozen=True)
class Run:
    """How a study is run. Only the seed changes its result.

    Parameters
    ----------
    seed
        Of all random numbers.
    folder
        Where finished pieces are kept, each under a digest of its settings. A later run takes up
        those that fit it. By default nothing is kept.
    workers, scheduler
        The number of threads, by default one for each core; or a Dask address or client.
    progress
        Called with a step's label, the number of its tasks that are done, and their total.
    """

    seed: int = 0
    folder: str | os.PathLike[str] | None = None
    workers: int | None = None
    scheduler: Any = None
    progress: Progress | None = None


@dataclass(frozen=True)
class Runner:
    seed: int
    folder: Path | None
    workers: Workers

    def once(self, label: str, settings: Any, compute: Callable[[], Saved]) -> Saved:
        """What ``compute`` gives, which must depend on nothing but ``settings`` and the seed."""
        path = self._path(label, settings, 0)
        return _keep(path, compute()) if (found := _load(path)) is None else cast("Saved", found)

    def each(
        self, label: str, settings: Any, job: Callable[[Item], Piece], items: Sequence[Item]
    ) -> list[Piece]:
        """``job(item)`` for each item, which ``settings`` and its position must determine."""
        paths = [self._path(label, settings, number) for number in range(len(items))]
        found = {number: _load(path) for number, path in enumerate(paths)}
        if missing := [number for number, piece in found.items() if piece is None]:
            results = self.workers.map(label, job, [items[number] for number in missing])
            for number, piece in zip(missing, results, strict=True):
                found[number] = _keep(paths[number], piece)
        return [piece for piece in found.values() if piece is not None]

    def _path(self, label: str, settings: Any, number: int) -> Path | None:
        if self.folder is None:
            return None
        name = "-".join(label.lower().replace(",", "").split())
        return self.folder / f"{name}-{digest([self.seed, settings])}-{number:03}.npz"


def _load(path: Path | None) -> Any:
    if path is None or not path.exists():
        return None
    try:
        return codec.load(path)
    except InputError:
        warn(f"The piece {path} cannot be read, and is computed again.")
        return None


def _keep(path: Path | None, result: Saved) -> Saved:
    if path is not None:
        codec.save(path, result)
    return result


@contextmanager
def start(run: Run | None) -> Iterator[Runner]:
    run = run or Run()
    if not isinstance(run.seed, int) or run.seed < 0:
        raise InputError(f"The seed must be an integer, 0 or more, but is {run.seed!r}.")
    with open_workers(run.workers, run.scheduler, run.progress) as workers:
        yield Runner(run.seed, None if run.folder is None else Path(run.folder), workers)
