"""The settings that say where a sample's events are, and how to read them."""

from __future__ import annotations

import glob
import os
import re
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, field_validator

from d0recoil.errors import InputError
from d0recoil.io.files import explained, is_url
from d0recoil.parsing.reader import Name, Reader


class Sample(Reader):
    """Files of events, and how to read them.

    Parameters
    ----------
    files
        Paths, globs or URLs of ROOT, Parquet or CSV files; for a generator also LHE and HepMC.
    tree
        The TTree or RNTuple, where a file holds several.
    unit, angles, columns, leptons, lepton_cut, lepton_veto, cut, weight_sets, truth, ignore
        As in `d0recoil.processors.Reader`.

    Examples
    --------
    Muons in NanoAOD, with a trigger and a further column:

    >>> sample = Sample(
    ...     files=["data/*.root"],
    ...     leptons="Muon",
    ...     lepton_cut="Muon_tightId",
    ...     cut="HLT_IsoMu24",
    ...     columns={"npv": "PV_npvs"},
    ... )
    >>> sample.unit
    'GeV'
    """

    files: Annotated[tuple[Name, ...], Field(min_length=1)]
    tree: Name | None = None

    @field_validator("files", mode="before")
    @classmethod
    def _listed(cls, files: Any) -> Any:
        if isinstance(files, str | os.PathLike):
            files = [files]
        if isinstance(files, list | tuple):
            return [os.fspath(each) if isinstance(each, os.PathLike) else each for each in files]
        return files

    def relative_to(self, folder: str | os.PathLike[str]) -> Self:
        """A copy whose relative paths start from ``folder``.

        Parameters
        ----------
        folder
            The folder, such as that of a settings file.

        Returns
        -------
        Sample
            The copy. Absolute paths and URLs stay as they are.
        """
        base = Path(folder).absolute()
        return self.replace(files=[_anchored(name, base) for name in self.files])

    def paths(self) -> list[str]:
        """Every file once, with the globs expanded in sorted order."""
        found: dict[str, str] = {}
        for name in self.files:
            for path in _expand(name):
                identity = path if is_url(path) else os.path.realpath(path)
                if identity in found:
                    raise InputError(
                        f"{path}: the file is listed twice, so its events would count twice. "
                        "Remove one entry from files."
                    )
                found[identity] = path
        return list(found.values())


def _is_glob(name: str) -> bool:
    return re.search(r"[*?\[]", name) is not None


def _exists(path: str | Path) -> bool:
    return os.path.exists(path)  # noqa: PTH110 (Path.exists raises for a name that is too long)


def _anchored(name: str, base: Path) -> str:
    if is_url(name):
        return name
    if "\\" in name and not _exists(base / name):
        name = name.replace("\\", "/")  # as typed on Windows
    path = Path(os.path.expanduser(name))  # noqa: PTH111 (leaves an unknown ~name alone)
    if not _exists(base / path):  # a pattern perhaps, but the folder is none
        base = Path(glob.escape(str(base)))
    return str(base / path)


def _expand(name: str) -> list[str]:
    if is_url(name):
        if "*" not in name.partition("?")[0]:
            return [name]
        import fsspec

        with explained(name):
            system, pattern = fsspec.core.url_to_fs(name)
            matches = [system.unstrip_protocol(path) for path in system.glob(pattern)]
    elif _exists(name):
        if Path(name).is_dir():
            raise InputError(f"{name}: this is a folder. Name its files, as in {name}/*.root.")
        return [name]
    elif _is_glob(name):
        matches = [path for path in glob.glob(name, recursive=True) if Path(path).is_file()]  # noqa: PTH207
    else:
        raise InputError(f"{name}: there is no such file. Check the path in files.")
    if not matches:
        raise InputError(f"{name}: no file matches. Check the pattern in files.")
    return sorted(matches)
