"""Versioned archives of histograms."""

from __future__ import annotations

import contextlib
import json
import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from d0recoil._writing import atomic_path
from d0recoil.errors import InputError

if TYPE_CHECKING:
    import hist

__all__ = ["Archive", "atomic_path", "read_archive", "write_archive"]

_MANIFEST = "d0recoil.json"
# Sparse maps shrink a hundredfold, but the largest library unpacks to less than this.
_MAX_BYTES, _MAX_TEXT_BYTES = 2**31, 2**26
_MAX_RATIO = 20  # what a zip beyond those limits may have shrunk by
_MAX_UNSTORED_CELLS = 10_000_000  # UHI leaves out the storage of an empty or sparse histogram
# What zipfile, zlib, json, NumPy and boost-histogram raise on bytes that make no sense.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


class Archive(NamedTuple):
    """What an archive holds, and the format version that it was written in."""

    version: int
    metadata: dict[str, Any]
    histograms: dict[str, hist.Hist[Any]]


def write_archive(
    path: str | os.PathLike[str],
    *,
    kind: str,
    version: int,
    metadata: Mapping[str, Any],
    histograms: Mapping[str, hist.Hist[Any]],
) -> None:
    """Save histograms as a zip in UHI's format, with one JSON entry for everything else.

    Parameters
    ----------
    path
        The file. An earlier one is replaced only once the new one is whole.
    kind, version
        What the archive is, such as ``"recoil library"``, and the version of that format.
    metadata
        Anything that JSON can hold. NumPy values and paths are converted; tuples return as lists.
    histograms
        By name. ``uhi.io.zip.read`` finds them under the same names.
    """
    import uhi.io.zip

    if _MANIFEST.removesuffix(".json") in histograms:
        raise InputError(f"Cannot write {path}: the histogram name 'd0recoil' is reserved.")
    manifest = {
        "kind": kind,
        "version": version,
        "histograms": list(histograms),
        # UHI forgets that plain storage was filled with weights, and would claim Poisson errors.
        "unknown_variances": [name for name, h in histograms.items() if h.variances() is None],
        "metadata": metadata,
    }
    text = json.dumps(manifest, indent=1, default=_plain)
    with (
        atomic_path(path) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_MANIFEST, text)
        for name, histogram in histograms.items():
            shrinks = _compresses(histogram.values(flow=True))
            archive.compression = zipfile.ZIP_DEFLATED if shrinks else zipfile.ZIP_STORED
            uhi.io.zip.write(archive, name, histogram)


def read_archive(path: str | os.PathLike[str], *, kind: str, version: int) -> Archive:
    """Load what `write_archive` saved, if it is of this `kind` and no newer than `version`.

    Raises
    ------
    InputError
        If the file is missing, truncated, corrupt, foreign, of another kind or too new.
    """
    with _open_zip(path, kind) as archive:
        if _MANIFEST not in archive.namelist():
            raise InputError(f"{path} is a zip that d0recoil did not write. Give a saved {kind}.")
        try:
            check_sizes(archive)
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["kind"] != kind:
                raise InputError(
                    f"{path} is another kind of d0recoil file: it holds {manifest['kind']!r}, "
                    f"and {kind!r} is needed here."
                )
            if manifest["version"] > version:
                raise InputError(
                    f"{path} has a newer format (version {manifest['version']}) than this "
                    f"d0recoil reads (up to {version}). Upgrade d0recoil."
                )
            histograms = {
                name: _read_histogram(archive, name, name not in manifest["unknown_variances"])
                for name in manifest["histograms"]
            }
            return Archive(manifest["version"], dict(manifest["metadata"]), histograms)
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(f"{path} is corrupt ({error}). Copy or make it again.") from error


def _open_zip(path: str | os.PathLike[str], kind: str) -> zipfile.ZipFile:
    try:
        with Path(path).open("rb") as file:
            start = file.read(4)
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist. Check the path of the {kind}.") from error
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give a saved {kind}.") from error
    try:
        return zipfile.ZipFile(path)
    except _DAMAGE as error:
        if not b"PK\x03\x04".startswith(start):
            raise InputError(
                f"{path} is not a zip, so d0recoil did not write it. Give a saved {kind}."
            ) from error
        # A zip's directory is at its end, so a file that was cut short has none.
        state = "corrupt" if "not a zip file" not in str(error) else "truncated"
        raise InputError(f"{path} is {state}. Copy or make it again.") from error


def _read_histogram(archive: zipfile.ZipFile, name: str, variances_known: bool) -> hist.Hist[Any]:
    import uhi.io.zip

    content = uhi.io.zip.read(archive, name)
    content.setdefault("metadata", {})["_variance_known"] = variances_known
    return histogram_from_uhi(content)


def check_sizes(archive: zipfile.ZipFile) -> None:
    """Raise a `ValueError` for a zip that claims an absurd size, before any memory is taken."""
    entries = archive.infolist()
    for what, limit, chosen in (
        ("content", _MAX_BYTES, entries),
        ("text", _MAX_TEXT_BYTES, [each for each in entries if not each.filename.endswith(".npy")]),
    ):
        claimed = sum(each.file_size for each in chosen)
        # The directory lies behind the entries, so they cannot take more room than is before it.
        if claimed > max(limit, _MAX_RATIO * archive.start_dir):
            raise ValueError(f"it claims {claimed:,} bytes of {what}")
    for entry in entries:
        with archive.open(entry) as stream:
            if stream.peek(6)[:6] != npy.MAGIC_PREFIX:  # type: ignore[attr-defined]
                continue
            is_first = npy.read_magic(stream) == (1, 0)
            read = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
            shape, _, dtype = read(stream)
        if math.prod(shape) * max(dtype.itemsize, 1) > entry.file_size:
            raise ValueError(f"{entry.filename} claims the shape {shape}, but is too short for it")


def histogram_from_uhi(content: dict[str, Any]) -> hist.Hist[Any]:
    """A histogram in UHI's form. Axes that claim far more cells than it holds are refused."""
    import hist

    cells = math.prod(max(_bins(axis), 1) for axis in content["axes"])
    if cells > max(_MAX_UNSTORED_CELLS, *map(np.size, content["storage"].values())):
        raise ValueError(f"its axes claim {cells:,} cells")
    return hist.Hist(content)


def _bins(axis: Mapping[str, Any]) -> int:
    if "edges" in axis:
        return len(axis["edges"]) - 1
    return len(axis["categories"]) if "categories" in axis else int(axis.get("bins", 2))


def read_metadata(path: str | os.PathLike[str]) -> Any:
    """An archive's metadata alone, whatever its kind and version; None for any other file."""
    with contextlib.suppress(*_DAMAGE), zipfile.ZipFile(path) as archive:
        check_sizes(archive)
        return json.loads(archive.read(_MANIFEST))["metadata"]
    return None


def _compresses(values: np.ndarray[Any, Any]) -> bool:
    """Whether deflating pays. On dense floats it takes seconds and saves a few percent."""
    if values.size < 100_000:
        return True
    starts = np.linspace(0, values.size - 512, 64).astype(int)
    sample = np.concatenate([values.T.flat[start : start + 512] for start in starts]).tobytes()
    return len(zlib.compress(sample, 1)) < 0.8 * len(sample)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    raise TypeError(f"Metadata of type {type(value).__name__} cannot be saved as JSON")
