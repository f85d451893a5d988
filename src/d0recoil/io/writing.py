"""Events to ROOT, Parquet or CSV, in chunks."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import IO, Any

import awkward as ak
import numpy as np

from d0recoil.errors import InputError
from d0recoil.events.records import common_length
from d0recoil.io.tables import leaves
from d0recoil.parsing.columns import field_names
from d0recoil.storage import atomic_path

Columns = dict[str, ak.Array]


def _columns(chunk: Any) -> Columns:
    """Plain arrays, with each field of a nested record as a column of its own."""
    columns = {}
    for name in field_names(chunk):
        values = chunk[name]
        array = ak.Array(values if isinstance(values, ak.Array | list) else np.asanyarray(values))
        for path in list(leaves(array)) or [()]:
            columns["_".join((name, *path))] = ak.to_packed(array[path] if path else array)
    if not columns:
        raise InputError("There are no columns to write.")
    common_length(columns)
    return columns


def _uniform(chunks: Iterable[Any]) -> Iterator[Columns]:
    """The chunks that have rows, in the first one's order of columns; or else one empty chunk."""
    names, empty = None, None
    for columns in map(_columns, chunks):
        if common_length(columns) == 0:
            empty = columns
            continue
        names = names or list(columns)
        if odd := sorted(set(names) ^ set(columns)):
            raise InputError(
                f"Only some of the events have the columns {', '.join(odd)}, so they cannot go "
                "into one file. Write them to separate files."
            )
        yield {name: columns[name] for name in names}
    if names is None and empty is not None:
        yield empty


def _is_text(values: ak.Array) -> bool:
    return "string" in str(values.type)


def _filled(values: ak.Array) -> ak.Array:
    """A TTree has no missing values: they become NaN, empty lists and empty text."""
    if values.ndim > 1:  # fill_none with [] would make a union where items can be missing too
        values = ak.unflatten(ak.flatten(values), ak.fill_none(ak.num(values), 0))
    if "unknown" in str(values.type):
        values = ak.values_astype(values, np.float64, including_unknown=True)
    if ak.any(ak.is_none(values, axis=-1)):
        return ak.fill_none(values, "" if _is_text(values) else np.nan, axis=-1)
    return ak.drop_none(values)


def _check_types(first: Columns, later: Columns) -> None:
    """uproot would cast silently to the types of the first chunk."""
    for name, values in later.items():
        if _is_text(values):
            continue
        stored = ak.to_numpy(ak.ravel(first[name][:0])).dtype
        numbers = ak.to_numpy(ak.ravel(values))
        if not np.can_cast(numbers.dtype, stored, "same_kind") or (
            stored.kind in "iu" and np.any(numbers.astype(stored) != numbers)
        ):
            raise InputError(
                f"The column {name!r} starts as {stored} and goes on as {numbers.dtype}, or with "
                "missing values. Give it one type throughout, or write Parquet."
            )


def _write_root(stream: IO[bytes], chunks: Iterator[Columns]) -> None:
    import uproot

    with uproot.recreate(stream, compression=uproot.ZSTD(1)) as file:
        tree, first = None, {}
        for chunk in chunks:
            columns = {name: _filled(values) for name, values in chunk.items()}
            if tree is None:
                first = {name: values[:0] for name, values in columns.items()}
                counters = _counters(columns)
                types = {
                    name: "string" if _is_text(values) and values.ndim == 1 else values.type.content
                    for name, values in columns.items()
                    if name not in counters.values()
                }
                tree = file.mktree("events", types, counter_name=counters.__getitem__)
            _check_types(first, columns)
            if common_length(columns):
                tree.extend({name: columns[name] for name in types})


def _counters(columns: Columns) -> dict[str, str]:
    """The branch that counts each jagged column: nMuon for Muon_pt, if it is there."""
    counters = {}
    for name, values in columns.items():
        odd = re.search("datetime|timedelta|bytes|union", str(values.type))
        if odd or values.ndim > 2 or (values.ndim == 2 and _is_text(values)):
            raise InputError(f"A TTree cannot hold the column {name!r}. Write Parquet instead.")
        if not isinstance(values.type.content, ak.types.ListType) or _is_text(values):
            continue
        for counter in (f"n{name.partition('_')[0]}", f"n{name}"):
            if counter in columns and ak.array_equal(
                columns[counter], ak.num(values), dtype_exact=False
            ):
                break
        else:
            while counter in columns:
                counter += "_"
        counters[name] = counter
    return counters


def _arrow_table(columns: Columns) -> Any:
    import pyarrow as pa

    def nullable(kind: Any) -> Any:
        is_list = pa.types.is_list(kind) or pa.types.is_large_list(kind)
        return pa.large_list(nullable(kind.value_type)) if is_list else kind

    arrays = {name: ak.to_arrow(values, extensionarray=False) for name, values in columns.items()}
    return pa.table({name: array.cast(nullable(array.type)) for name, array in arrays.items()})


def _write_parquet(stream: IO[bytes], chunks: Iterator[Columns]) -> None:
    import pyarrow as pa
    import pyarrow.parquet

    tables = map(_arrow_table, chunks)
    first = next(tables, pa.table({}))
    with pyarrow.parquet.ParquetWriter(stream, first.schema, write_page_checksum=True) as writer:
        for table in chain([first], tables):
            try:
                writer.write_table(table.cast(first.schema))
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
                raise InputError(
                    f"A column changes its type between chunks ({error}). Give it one throughout."
                ) from error


def _write_csv(stream: IO[bytes], chunks: Iterator[Columns]) -> None:
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.csv

    def cells(name: str, values: ak.Array) -> Any:
        if values.ndim > 2:
            raise InputError(f"CSV cannot hold the column {name!r}. Write Parquet instead.")
        values = _filled(values)
        if "float32" in str(values.type):  # its shortest digits would read back as another number
            values = ak.values_astype(values, np.float64)
        array = ak.to_arrow(values, extensionarray=False)
        if values.ndim == 1:
            return array
        items = pc.binary_join(array.cast(pa.list_(pa.string())), " ")
        return pc.binary_join_element_wise("[", items, "]", "")

    for index, chunk in enumerate(chunks):
        table = pa.table({name: cells(name, values) for name, values in chunk.items()})
        pyarrow.csv.write_csv(table, stream, pyarrow.csv.WriteOptions(include_header=index == 0))


_WRITERS: Mapping[str, Callable[[IO[bytes], Iterator[Columns]], None]] = {
    ".root": _write_root,
    ".parquet": _write_parquet,
    ".csv": _write_csv,
}


def write_events(path: str | os.PathLike[str], chunks: Iterable[Any]) -> int:
    """Write events to a file. An earlier file stays whole until the new one is.

    Parameters
    ----------
    path
        Ends in ``.root`` (a TTree named ``events``), ``.parquet`` or ``.csv``.
    chunks
        Awkward records or mappings of columns, flat or jagged; or just one of them. Pass Z, W and
        generator records through `flat_columns` first.

    Returns
    -------
    int
        The number of events written.
    """
    writer = _WRITERS.get(Path(path).suffix.lower())
    if writer is None:
        raise InputError(f"{path}: the name must end in one of {', '.join(_WRITERS)}.")
    rows = 0

    def counted() -> Iterator[Columns]:
        nonlocal rows
        for columns in _uniform([chunks] if isinstance(chunks, Mapping | ak.Array) else chunks):
            rows += common_length(columns)
            yield columns

    with atomic_path(path) as aside, Path(aside).open("w+b") as stream:
        writer(stream, counted())
    return rows
