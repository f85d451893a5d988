"""A Parquet file as a table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import awkward as ak
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from d0recoil.io.tables import Span, leaves, spans_between


def _plain_field(field: Any) -> Any:
    """Extension types only label how the numbers are stored, so they give way to their storage."""
    kind = field.type
    while isinstance(kind, pa.BaseExtensionType | pa.DictionaryType):  # pandas's categories too
        kind = kind.value_type if isinstance(kind, pa.DictionaryType) else kind.storage_type
    if pa.types.is_struct(kind):
        kind = pa.struct([_plain_field(each) for each in kind])
    elif pa.types.is_large_list(kind):
        kind = pa.large_list(_plain_field(kind.value_field))
    elif pa.types.is_list(kind) or pa.types.is_fixed_size_list(kind):
        kind = pa.list_(_plain_field(kind.value_field), getattr(kind, "list_size", -1))
    return field.with_type(kind)


def _plain_schema(schema: Any) -> Any:
    return pa.schema([_plain_field(each) for each in schema], schema.metadata)


class ParquetTable:
    def __init__(self, stream: Any) -> None:
        self._file = pq.ParquetFile(stream, page_checksum_verification=True)
        empty = self._arrays(self._empty())
        paths = list(leaves(empty))
        stored = [self._file.schema.column(i).path for i in range(self._file.metadata.num_columns)]
        schema = self._file.schema_arrow
        # Types with no plain leaves, and extension types, are read as whole top-level columns.
        if len(stored) != len(paths) or _plain_schema(schema) != schema:
            stored = [path[0] for path in paths]
        self._columns = {"_".join(p): (p, leaf) for p, leaf in zip(paths, stored, strict=True)}
        self.names = list(self._columns)

    def _empty(self) -> Any:
        return _plain_schema(self._file.schema_arrow).empty_table()

    @staticmethod
    def _arrays(table: Any) -> ak.Array:
        plain = _plain_schema(table.schema)
        return ak.from_arrow(table if plain == table.schema else table.cast(plain))

    def spans(self, names: Sequence[str], size: int) -> list[Span]:  # noqa: ARG002
        groups = range(self._file.num_row_groups)
        ends = np.cumsum([0, *(self._file.metadata.row_group(i).num_rows for i in groups)])
        spans = spans_between(ends.tolist(), ends[-1], size)
        return [tuple(np.searchsorted(ends, each).tolist()) for each in filter(None, spans)]

    def chunks(
        self, names: Sequence[str], size: int, span: Span = None
    ) -> Iterator[dict[str, Any]]:
        wanted = list(dict.fromkeys(self._columns[name][1] for name in names))
        batches = self._file.iter_batches(size, span and range(*span), wanted, use_threads=False)
        if self._file.metadata.num_rows == 0:
            batches = [self._empty()]
        for batch in batches:
            arrays = self._arrays(batch)
            yield {name: arrays[self._columns[name][0]] for name in names}
