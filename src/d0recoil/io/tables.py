"""ROOT, Parquet and CSV files behind one interface: column names, and chunks of some of them."""

from __future__ import annotations

import re
import weakref
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any, Protocol, TypeAlias

import awkward as ak
import numpy as np

from d0recoil.errors import InputError
from d0recoil.io.files import Format, file_stamp, is_url, open_binary
from d0recoil.parsing.columns import listing

_FEWEST_ROWS = 10_000  # to fetch from ROOT at once, however small the chunks that are asked for
_HUGE_BASKET = 500_000  # rows
_KEPT_OPEN = 16  # a process may hold only so many files
_MEMBER = re.compile(r"(fCoordinates|fP)\.|f[EXY]$")  # of a vector, without the vector's name
_BOOKKEEPING = {"Runs", "LuminosityBlocks", "MetaData", "ParameterSets"}

Span: TypeAlias = tuple[int, int] | None  # of entries in ROOT, and of row groups in Parquet


class Table(Protocol):
    """A field of a nested record is a column of its own, named as in NanoAOD: ``Muon_pt``."""

    names: list[str]

    def spans(self, names: Sequence[str], size: int) -> list[Span]:
        """Parts of about ``size`` rows that can be read apart, none unpacking what another does."""

    def chunks(
        self, names: Sequence[str], size: int, span: Span = None
    ) -> Iterator[dict[str, Any]]:
        """These columns of a part or of the whole, at most ``size`` rows at a time."""


def _slices(block: dict[str, Any], size: int) -> Iterator[dict[str, Any]]:
    rows = len(next(iter(block.values())))
    if rows <= size:
        yield block
        return
    for start in range(0, rows, size):
        yield {name: values[start : start + size] for name, values in block.items()}


def leaves(array: ak.Array, prefix: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    """The path to each field of nested records."""
    for field in array.fields:
        if array[field].fields:
            yield from leaves(array[field], (*prefix, field))
        else:
            yield (*prefix, field)


def _branches(tree: Any) -> dict[str, Any]:
    """By name, or by path where that is ambiguous. Of true duplicates the first, as in ROOT."""
    by_path: dict[str, Any] = {}
    for path, branch in tree.iteritems(recursive=True, full_paths=True):
        if not branch.branches:
            by_path.setdefault(path, branch)
    uses = Counter(branch.name for branch in by_path.values())
    return {
        path if uses[each.name] > 1 or _MEMBER.match(each.name) else each.name: each
        for path, each in by_path.items()
    }


def _members(branch: Any) -> list[tuple[str, ...]]:
    """The fields of a branch that holds whole vectors, such as TLorentzVector's; else none."""
    try:
        if not isinstance(branch.member("fClassName", none_if_missing=True), str):
            return []
        if "Vector" not in branch.typename:
            return []
        form = branch.interpretation.awkward_form(branch.file)
        return list(leaves(ak.Array(form.length_zero_array())))
    except Exception:  # noqa: BLE001 (uproot cannot read every class, and says so when asked to)
        return []


class RootTable:
    """A TTree or an RNTuple."""

    def __init__(self, tree: Any) -> None:
        self._tree = tree
        self._branches: dict[str, Any] = {}
        self._members: dict[str, tuple[str, ...]] = {}
        self._paths: dict[str, tuple[str, ...]] = {}
        if "RNTuple" in tree.classname:
            form, _ = tree.to_akform()
            paths = leaves(ak.Array(form.length_zero_array()))
            # ROOT's converter keeps each list in a _collection, and shows it under its old name.
            shown = (p for p in paths if not (p[0].startswith("_coll") and p[-1] in form.fields))
            self._paths = {"_".join(path): path for path in shown}
        else:
            for name, branch in _branches(tree).items():
                members = {"_".join((name, *path)): path for path in _members(branch)}
                self._members |= members
                self._branches |= dict.fromkeys(members or [name], branch)
        self.names = [*self._paths, *self._branches]

    def _read(self, names: Sequence[str], start: int, stop: int) -> dict[str, Any]:
        if self._paths:
            wanted = {".".join(self._paths[name]) for name in names}
            arrays = self._tree.arrays(
                filter_field=lambda field: field.path in wanted, entry_start=start, entry_stop=stop
            )
            return {name: arrays[self._paths[name]] for name in names}
        branches = {id(self._branches[name]): self._branches[name] for name in names}
        read = {key: _branch_array(branch, start, stop) for key, branch in branches.items()}
        columns = {name: read[id(self._branches[name])] for name in names}
        return columns | {k: columns[k][path] for k, path in self._members.items() if k in columns}

    def spans(self, names: Sequence[str], size: int) -> list[Span]:
        rows = int(self._tree.num_entries)
        first = self._branches.get(names[0])
        if first and type(first.compression).__name__ == "LZMA":  # ten times slower than the others
            size //= 4
        step = max(size, _FEWEST_ROWS)
        if self._paths:
            choices = [[cluster.num_first_entry for cluster in self._tree.cluster_summaries]]
        else:
            choices = sorted((self._branches[name].entry_offsets for name in names), key=len)
        # The largest baskets that are not huge. One of the finest is unpacked whole in any case.
        fitting = (each for each in choices if np.diff([0, *each, rows]).max() <= _HUGE_BASKET)
        return spans_between([*next(fitting, choices[-1]), rows], rows, step)

    def chunks(
        self, names: Sequence[str], size: int, span: Span = None
    ) -> Iterator[dict[str, Any]]:
        for start, stop in filter(None, [span] if span else self.spans(names, size)):
            yield from _slices(self._read(names, start, stop), size)


def spans_between(natural: Sequence[int], rows: int, step: int) -> list[Span]:
    """Ranges between ``natural`` edges, each as near to ``step`` rows from below as they allow."""
    choices, edges = np.array(natural).clip(max=rows), [0]
    while edges[-1] < rows:
        ahead = choices[choices > edges[-1]]
        edges.append(int(ahead[ahead <= edges[-1] + step].max(initial=ahead[0])))
    return list(zip(edges, edges[1:] or [0], strict=False))


def _branch_array(branch: Any, start: int, stop: int) -> Any:
    import uproot

    plain = type(branch.interpretation) is uproot.AsDtype
    try:
        return branch.array(
            entry_start=start, entry_stop=stop, library="np" if plain else "ak", array_cache=None
        )
    except (uproot.DeserializationError, NotImplementedError) as error:
        if "ROOT::Math::" not in branch.typename:
            raise
        raise InputError(
            f"uproot cannot read {branch.name}, a ROOT::Math vector whose branch is not split. "
            "Write it with ROOT's default split level, or as plain numbers."
        ) from error


@contextmanager
def open_root(path: str) -> Iterator[Any]:
    import uproot

    with ExitStack() as stack:
        source = {path: None} if is_url(path) else stack.enter_context(open_binary(path))
        yield stack.enter_context(uproot.open(source, array_cache=None))


def tree_names(file: Any) -> list[str]:
    """The trees of events in a ROOT file, each once whatever its cycles."""
    classes = file.classnames(cycle=False)
    kinds = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")
    names = [name for name, kind in classes.items() if kind in kinds]
    return ["Events"] if set(names) - _BOOKKEEPING == {"Events"} else names


def _find_tree(file: Any, tree: str | None) -> Table | None:
    names = tree_names(file)
    if tree is None and len(names) > 1:
        raise InputError(
            f'The file holds several trees: {listing(names)}. Pick one, as in tree = "{names[0]}".'
        )
    if not file.keys():
        return None
    name = tree or next(iter(names), "")
    if not name or name not in file or not hasattr(file[name], "num_entries"):
        raise InputError(
            f"There is no tree{f' {tree!r}' if tree else ''} in the file. Its trees: "
            f"{listing(names)}. Check the settings files and tree."
        )
    return RootTable(file[name])


@lru_cache(maxsize=_KEPT_OPEN)
def _root_table(path: str, tree: str | None, stamp: object) -> Table | None:  # noqa: ARG001
    """Opening a NanoAOD file is slow, so threads share it. The last to let go of it closes it."""
    with ExitStack() as stack:
        if table := _find_tree(stack.enter_context(open_root(path)), tree):
            weakref.finalize(table, stack.pop_all().close)
        return table


close_tables = _root_table.cache_clear


@contextmanager
def open_table(path: str, kind: Format, tree: str | None) -> Iterator[Table | None]:
    """The table, or None for an empty file. Call `close_tables` after the last."""
    if kind == "ROOT":
        yield _root_table(path, tree, file_stamp(path))
    elif kind == "Parquet":
        from d0recoil.io.parquet_table import ParquetTable

        with open_binary(path) as stream:
            yield ParquetTable(stream)
    elif kind == "CSV":
        from d0recoil.io.csv_table import CsvTable

        yield table if (table := CsvTable(path)).names else None
    elif kind == "empty":
        yield None
    else:
        raise InputError(
            f"An {kind} file holds events before the detector. List it under [generator]."
        )
