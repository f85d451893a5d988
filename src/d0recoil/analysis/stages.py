"""Taking over the stages of an earlier run whose inputs are unchanged."""

from __future__ import annotations

import hashlib
import os
import zipfile
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

from d0recoil._memory import return_freed_memory
from d0recoil.analysis import codec
from d0recoil.analysis.settings import AnalysisSettings
from d0recoil.errors import InputError, holding_warnings, warn
from d0recoil.fitting import Templates
from d0recoil.io import Sample
from d0recoil.io.files import file_stamp
from d0recoil.recoil import RecoilLibrary

Value = TypeVar("Value")
Sections = Mapping[str, Collection[str]]

PACKAGES = ("awkward", "hist", "iminuit", "numba", "numpy", "scipy", "uproot", "vector")
_ARCHIVES: dict[str, Any] = {"library.zip": RecoilLibrary, "templates.zip": Templates}

# The sections that each stage reads, with those of their keys that it does not. A key or a section
# that is named nowhere counts for every stage, so forgetting one costs time and never a number.
_LEPTONS: Sections = {
    "detector": ["uncertainty"],
    "generator": [*Sample.model_fields, "mass", "width", "line_shape", "variations"],
}
_Z: Sections = {**_LEPTONS, "z": (), "z_backgrounds": (), "selection": ["min_met", "mt"]}
_LIBRARY: Sections = {**_Z, "response": (), "library": (), "seed": ()}
_CALIBRATION: Sections = {
    **_Z,
    "z_simulation": (),
    "calibration": ["boson_pt", "transfer_uncertainty", "mass_scaling"],
    "seed": (),
}
_W: Sections = {
    **_LEPTONS,
    "selection": ["z_mass", "library_min_mass"],
    "templates": ["events"],
    "channels": (),
}
_SECTIONS: dict[str, Sections] = {
    "W events": {**_W, "w": ()},
    "Z events": {
        **_Z,
        "detector": (),
        "library": ["unfolding", "iterations", "response_events"],
        "uncertainties": ["split_check", "replicas", "events", "w_like"],
    },
    "lepton calibration": _CALIBRATION,
    "detector calibration": _CALIBRATION,
    "correction": {**_CALIBRATION, "library": ()},
    "boson pT": {**_CALIBRATION, "calibration": ()},
    "full templates": {**_W, "w_simulation": (), "seed": ()},
    "full variations": {"uncertainties": ["budget", "split_check", "w_like"]},
    "W-like": {**_LIBRARY, **_W, "selection": (), "uncertainties": ["budget", "split_check"]},
    "library": _LIBRARY,
    "check": _LIBRARY,
    "generator checks": {"generator": (), "selection": ()},
    "z_simulation checks": {"z_simulation": (), "selection": ()},
    "w_simulation checks": {"w_simulation": (), "selection": ()},
    "control": {},
    "acceptance": {**_W, "generator": (), "seed": ()},
    "templates": {**_W, "generator": (), "seed": ()},
    "replicas": {"uncertainties": ["budget", "split_check", "events", "w_like"]},
    "variations": {
        "detector": (),
        "uncertainties": ["budget", "split_check", "replicas", "w_like"],
    },
}
_AFTER_THE_STAGES = {"fits", "backgrounds", "blinding"}


class Stage(NamedTuple):
    """What a stage gave and warned of. ``key`` is a digest of everything that went into it."""

    key: str
    value: Any
    warnings: tuple[str, ...]


class _InArchive(NamedTuple):
    """Stands for a value that the run's folder holds anyway."""

    name: str
    checksums: tuple[int, ...]

    @classmethod
    def of(cls, path: Path) -> _InArchive:
        with zipfile.ZipFile(path) as archive:
            return cls(path.name, tuple(entry.CRC for entry in archive.infolist()))


@cache
def code_version() -> str:
    """Changes with any line of the package, and with the libraries that compute for it."""
    total = hashlib.sha256(" ".join(map(metadata.version, PACKAGES)).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*")):
        if path.suffix in (".py", ".toml"):
            total.update(path.read_bytes())
    return total.hexdigest()


def _file_stamps(settings: Any) -> Iterator[str]:
    if isinstance(settings, dict):
        if settings.get("files"):
            yield from (path + file_stamp(path) for path in Sample(files=settings["files"]).paths())
        settings = list(settings.values())
    for each in settings if isinstance(settings, list) else ():
        yield from _file_stamps(each)


def _path(folder: Path, name: str) -> Path:
    return folder / "stages" / f"{name.lower().replace(' ', '-')}.npz"


class Stages:
    """The stages of one run. ``earlier`` is those of another, or the folder that holds them."""

    def __init__(
        self,
        settings: AnalysisSettings,
        earlier: Mapping[str, Stage] | str | os.PathLike[str] | None = None,
    ) -> None:
        self._settings, self._earlier = settings, earlier or {}
        self.done: dict[str, Stage] = {}
        self.reused: list[str] = []
        if not (isinstance(self._earlier, Mapping) or Path(self._earlier, "result.json").exists()):
            raise InputError(f"{earlier}: this is not the folder of a run: it has no result.json.")

    def key(self, name: str, *inputs: Any) -> str:
        """``inputs`` are what the stage takes from others: their keys, or the values themselves."""
        named = _AFTER_THE_STAGES.union(*_SECTIONS.values())
        sections = dict.fromkeys(type(self._settings).model_fields.keys() - named, ()) | {
            **_SECTIONS[name]
        }
        used = self._settings.model_dump(
            mode="json",
            include=set(sections),
            exclude={k: set(v) for k, v in sections.items() if v},
        )
        return codec.digest([code_version(), name, used, list(_file_stamps(used)), inputs])

    def take_over(self, name: str, key: str) -> bool:
        """Whether the earlier run has this very stage, which `once` will then give."""
        if name not in self.done and (stage := self._find(name, key)):
            self.done[name] = stage
            self.reused.append(name)
        return name in self.done

    def once(self, name: str, key: str, compute: Callable[[], Value]) -> Value:
        """What ``compute`` gives, or gave in the earlier run, with the same warnings."""
        if not self.take_over(name, key):
            self.done[name] = Stage(key, *with_warnings(compute))
            return_freed_memory()
        warn(*self.done[name].warnings)
        return cast("Value", self.done[name].value)

    def _find(self, name: str, key: str) -> Stage | None:
        if isinstance(self._earlier, Mapping):
            stage = self._earlier.get(name)
            return stage if stage and stage.key == key else None
        folder = Path(self._earlier)
        try:
            stage = codec.load(_path(folder, name))
            if stage.key == key and isinstance(stage.value, _InArchive):
                if _InArchive.of(path := folder / stage.value.name) != stage.value:
                    return None
                stage = stage._replace(value=_ARCHIVES[path.name].load(path))
        except (InputError, OSError, zipfile.BadZipFile):  # missing or damaged: compute it again
            return None
        return cast("Stage", stage) if stage.key == key else None


def with_warnings(compute: Callable[[], Value]) -> tuple[Value, tuple[str, ...]]:
    """A value, and the warnings that computing it gave. They are given now too."""
    try:
        with holding_warnings() as found:
            return compute(), tuple(found)
    finally:
        warn(*found)


def save_stages(folder: Path, stages: Mapping[str, Stage], archives: Mapping[str, Any]) -> None:
    """Write the ``archives`` under their names, and the stages beside them."""
    stand_ins = {}
    for name, value in archives.items():
        value.save(folder / name)
        stand_ins[id(value)] = _InArchive.of(folder / name)
    for name, stage in stages.items():
        codec.save(
            _path(folder, name), stage._replace(value=stand_ins.get(id(stage.value), stage.value))
        )
