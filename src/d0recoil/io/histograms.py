"""Users' own histograms, such as efficiency tables and backgrounds."""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from d0recoil._settings import suggest
from d0recoil.errors import InputError
from d0recoil.io.files import explained, open_decompressed, text_encoding
from d0recoil.io.tables import open_root
from d0recoil.parsing.columns import listing
from d0recoil.storage import check_sizes, histogram_from_uhi

if TYPE_CHECKING:
    import hist


def _choose(name: str | None, names: Sequence[str]) -> str:
    if not names:
        raise InputError("The file holds no histogram. In ROOT it must be a TH1, TH2 or TH3.")
    if name is None:
        if len(names) > 1:
            raise InputError(f"The file holds several histograms: {listing(names)}. Name one.")
        return names[0]
    if name not in names:
        raise InputError(f"There is no histogram {name!r}. {suggest(name, names)}")
    return name


def _from_root(path: str, name: str | None) -> Any:
    with open_root(path) as file:
        classes = file.classnames(cycle=False)
        names = [key for key, kind in classes.items() if kind[:3] in ("TH1", "TH2", "TH3")]
        if name in classes and name not in names:
            raise InputError(f"{name!r} is a {classes[name]}. Save it as a TH1, TH2 or TH3.")
        return file[_choose(name, names)].to_hist()


def _from_zip(stream: Any, name: str | None) -> Any:
    import uhi.io.zip

    with zipfile.ZipFile(stream) as archive:
        check_sizes(archive)
        entries = [entry for entry in archive.namelist() if entry.endswith(".json")]
        names = [entry[:-5] for entry in entries if "axes" in json.loads(archive.read(entry))]
        return uhi.io.zip.read(archive, _choose(name, names))


def _from_json(raw: bytes, name: str | None) -> Any:
    import uhi.io.json

    content = json.loads(raw.decode(text_encoding(raw)), object_hook=uhi.io.json.object_hook)
    if "axes" in content and "storage" in content:  # one histogram, which has no name
        return content
    names = [key for key, each in content.items() if isinstance(each, dict) and "axes" in each]
    return content[_choose(name, names)]


def read_histogram(path: str | os.PathLike[str], name: str | None = None) -> hist.Hist[Any]:
    """Read a histogram from a ROOT file, or from UHI's JSON or zip format.

    Parameters
    ----------
    path
        The file.
    name
        The histogram's name in it. It may be left out if the file holds only one.

    Returns
    -------
    hist.Hist
        The histogram, in the file's own units.
    """
    import hist

    file = os.fspath(path)
    with explained(file), open_decompressed(file) as stream:
        start = stream.read(64)
        stream.seek(0)
        if start.startswith(b"root\0"):
            return hist.Hist(_from_root(file, name))
        if start.startswith(b"PK"):
            return histogram_from_uhi(_from_zip(stream, name))
        if start.decode(text_encoding(start), errors="replace").lstrip().startswith("{"):
            return histogram_from_uhi(_from_json(stream.read(), name))
        raise InputError("This is not a ROOT file, nor UHI's JSON or zip. Save it as one of these.")
