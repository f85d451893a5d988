"""Opening a user's file: by its exact name, whatever its compression and encoding."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import os
import re
import struct
import tomllib
import uuid
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, Literal, cast

from d0recoil.errors import InputError

Format = Literal["ROOT", "Parquet", "CSV", "LHE", "HepMC", "empty"]

_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, struct.error)
_DAMAGE_NAMES = ("DeserializationError", "DecompressionError")
_DAMAGE_WORDS = re.compile("magic bytes|corrupt|checksum|footer", re.IGNORECASE)
_URL_PACKAGES = {
    **dict.fromkeys(("http", "https"), "aiohttp requests"),
    **dict.fromkeys(("root", "roots"), "fsspec-xrootd xrootd"),
    "s3": "s3fs",
    "gs": "gcsfs",
}
_SUFFIXES = {".root": "ROOT", ".parquet": "Parquet", ".lhe": "LHE", ".hepmc": "HepMC"}


def is_url(name: str) -> bool:
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", name) is not None


@contextmanager
def explained(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name on every error from reading it."""
    name = os.fspath(path)
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{name}: "):
            raise
        raise InputError(f"{name}: {error}") from error
    except FileNotFoundError as error:
        raise InputError(f"{name}: there is no such file. Check the path.") from error
    except (MemoryError, Warning):
        raise
    except Exception as error:  # a damaged file makes the libraries raise almost anything
        raise InputError(f"{name}: {_diagnosis(name, error)}") from error


def _diagnosis(name: str, error: BaseException) -> str:
    said = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
    causes = [error]
    while (cause := causes[-1].__cause__ or causes[-1].__context__) and cause not in causes:
        causes.append(cause)
    lacking = next((each for each in causes if isinstance(each, ImportError)), None)
    if is_url(name) and (lacking or "Protocol not known" in said):
        scheme = name.partition(":")[0].lower()
        if packages := _URL_PACKAGES.get(scheme, lacking and lacking.name):
            return f"{scheme}:// needs a package that is missing. Run: pip install {packages}"
        return f"there is no way to read {scheme}:// ({said}). Copy the file to a local disk."
    if lacking:
        return f"reading it needs a package that is missing ({said})."
    unreachable = isinstance(error, OSError) and (error.errno or is_url(name))
    if unreachable or type(error).__module__.startswith("aiohttp"):
        return f"the file cannot be reached ({said}). Check its address, and that you may read it."
    # What decompressors, uproot and Arrow raise when the bytes are not what a header promised.
    if (
        isinstance(error, _DAMAGE)
        or type(error).__name__ in _DAMAGE_NAMES
        or _DAMAGE_WORDS.search(said)
    ):
        return f"the file cannot be read, as it is damaged or truncated ({said})."
    return f"the file cannot be read ({said})."


def open_binary(path: str) -> IO[bytes]:
    """Libraries read meaning into ``:`` and ``::`` in a name, so they get the open file."""
    if is_url(path):
        import fsspec

        system, name = fsspec.core.url_to_fs(path)
        return cast("IO[bytes]", system.open(name, "rb"))
    return Path(path).open("rb")


def file_stamp(path: str) -> str:
    """What changes whenever the file does. It is new each time where a server will not say."""
    try:
        if not is_url(path):
            # A copy can keep the time of its last modification, but not that of its last change.
            found = Path(path).stat()
            return f"{found.st_size} {found.st_mtime_ns} {found.st_ctime_ns}"
        import fsspec

        system, name = fsspec.core.url_to_fs(path)
        info = system.info(name)
        marks = [info[key] for key in ("mtime", "ETag", "LastModified") if info.get(key)]
    except (ImportError, OSError, ValueError):
        marks = []
    return f"{info['size']} {marks}" if marks else uuid.uuid4().hex


@contextmanager
def open_decompressed(path: str) -> Iterator[IO[bytes]]:
    with ExitStack() as stack:
        stream = stack.enter_context(open_binary(path))
        start = stream.read(8)
        stream.seek(0)
        for magic, module in _DECOMPRESSORS.items():
            if start.startswith(magic):
                stream = stack.enter_context(module.open(stream, "rb"))
        yield stream


def text_encoding(start: bytes) -> str:
    """The encoding that the start of a text marks, or shows by the zero bytes of UTF-16."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset::2].count(0) > len(start) / 3 and not start[1 - offset :: 2].count(0):
            return encoding
    return "utf-8-sig"


def file_format(path: str) -> Format:
    """What a file is, by its content."""
    if is_url(path) and path.partition("?")[0].endswith(".root"):
        return "ROOT"  # uproot may reach it by means that fsspec lacks
    with open_decompressed(path) as stream:
        start = stream.read(4096)
    if not start:
        return "empty"
    if start.startswith(b"root") and b"\0" in start[:12]:
        return "ROOT"
    if start.startswith(b"PAR1"):
        return "Parquet"
    if b"<LesHouchesEvents" in start:
        return "LHE"
    if b"HepMC::" in start:
        return "HepMC"
    if claimed := _SUFFIXES.get(Path(path).suffix.lower()):
        raise InputError(f"Despite its name this is no {claimed} file. Fetch or write it again.")
    text = start.decode(text_encoding(start), errors="replace")
    if "\0" in text.partition("\n")[0] or text.count("\0") > len(text) / 10:
        raise InputError(
            "This is not a ROOT, Parquet, CSV, LHE or HepMC file. Export a spreadsheet as CSV."
        )
    return "CSV"


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a TOML file, with or without a byte-order mark, in UTF-8, UTF-16 or UTF-32.

    Parameters
    ----------
    path
        The file.

    Returns
    -------
    dict
        Its tables and keys as plain values.
    """
    with explained(path):
        raw = Path(path).read_bytes()
        text = raw.decode(text_encoding(raw), errors="replace").rstrip("\x1a\0")
        if "\0" in text:
            raise InputError("This is a binary file, where settings in TOML are expected.")
        text = re.sub(r"\r+\n|\r", "\n", text)
        try:
            settings = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"This is not valid TOML: {error}.{_advice(text, error)}") from error
        for value in _strings(settings):
            if "\ufffd" in value:  # a legacy code page does no harm in a comment
                raise InputError(f"{value!r} is not in UTF-8. Save the file with that encoding.")
        for value in _strings(settings, within="files"):
            if re.search(r"[\b\t\n\f\r]", value):
                raise InputError(f"The path {value!r} has an escape in it.{_BACKSLASH}")
        return settings


_BACKSLASH = " Write a Windows path with forward slashes, or in single quotes."


def _advice(text: str, error: tomllib.TOMLDecodeError) -> str:
    where = re.search(r"at line (\d+)", str(error))
    if not where:
        return ""
    line = text.split("\n")[int(where[1]) - 1].strip()
    hints = {
        "\ufffd": " It is not in UTF-8: save the file with that encoding.",
        r"\\": _BACKSLASH,
        "[“”„‘’]": " Use straight quotes.",
        "\u00a0": " It has a no-break space: use a plain one.",
        r"=\s*-?\d+,\d": " Use a decimal point.",
        r"=\s*(True|False|TRUE|FALSE)": " Write true and false in lower case.",
        r"=\s*\[?\s*[A-Za-z]": " Text needs quotes.",
    }
    hint = next((hint for pattern, hint in hints.items() if re.search(pattern, line)), "")
    return f" The line is {line[:200]!r}.{hint}"


def _strings(value: Any, within: str | None = None) -> Iterator[str]:
    """Every key and text of the settings, or only those under the key ``within``."""
    if isinstance(value, dict):
        for key, each in value.items():
            yield from _strings(key, within)
            yield from _strings(each, None if key == within else within)
    elif isinstance(value, list):
        for each in value:
            yield from _strings(each, within)
    elif isinstance(value, str) and within is None:
        yield value
