"""Files that are whole or absent, and versioned archives of histograms."""

from __future__ import annotations

import contextlib
import json
import os
import secrets
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from d0recoil.errors import InputError

if TYPE_CHECKING:
    import hist

__all__ = ["Archive", "atomic_path", "read_archive", "write_archive"]

_MANIFEST = "d0recoil.json"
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
    try:
        target = Path(os.path.realpath(path))  # write through a link, as open() would
        if target.exists() and not target.is_file():
            obstacle = "a folder" if target.is_dir() else "a device or pipe"
            raise InputError(f"Cannot write {path}: it is {obstacle}. Give the name of a file.")
        target.parent.mkdir(parents=True, exist_ok=True)
        # Only the end of the name, so that the longest legal name still leaves room.
        temporary = target.with_name(f".{secrets.token_hex(6)}-{Path(path).name[-50:]}")
        try:
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            temporary.replace(target)
        finally:
            with contextlib.suppress(OSError):
                temporary.unlink()
    except OSError as error:
        blocked = isinstance(error, FileExistsError | NotADirectoryError)
        cause = "a file stands where a folder is needed" if blocked else error.strerror or error
        raise InputError(
            f"Cannot write {path}: {cause}. Choose a folder that is writable and has room."
        ) from error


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
    import hist
    import uhi.io.zip

    content = uhi.io.zip.read(archive, name)
    content.setdefault("metadata", {})["_variance_known"] = variances_known
    return hist.Hist(content)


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
