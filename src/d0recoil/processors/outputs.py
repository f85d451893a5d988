"""What the processors share. Warnings on a worker reach nobody, so outputs carry the counts."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import awkward as ak

from d0recoil.errors import InputError, import_extra, warn
from d0recoil.io import Sample
from d0recoil.parsing import reader
from d0recoil.parsing.naming import Names
from d0recoil.parsing.plan import Plan, Request
from d0recoil.parsing.tally import Chunk, Tally, added, why_empty

if TYPE_CHECKING:
    from abc import ABC as ProcessorABC
else:
    ProcessorABC = import_extra("coffea.processor", "coffea").ProcessorABC

Kind = TypeVar("Kind", bound=Tally)


class Reader(reader.Reader):
    __doc__ = reader.Reader.__doc__

    @property
    def sample(self) -> Sample:
        """The same keys as a sample, whose one file stands for a chunk."""
        return Sample(files=("chunk",), **dict(self))


def _paths(form: Any, prefix: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    """The path to each leaf. Walking the form touches no data."""
    while hasattr(form, "content") and not form.is_record:
        form = form.content
    if not form.is_record:
        yield prefix
        return
    for field, content in zip(form.fields, form.contents, strict=True):
        yield from _paths(content, (*prefix, field))


class Columns(dict[str, Any]):
    """NanoEvents under the names that the file has. A column is fetched when it is asked for."""

    def __init__(self, events: ak.Array) -> None:
        self._events = events
        self._paths = {"_".join(path): path for path in _paths(events.layout.form)}
        # NanoAODSchema folds the counters away, but cuts name them.
        lists = [path[0] for path in self._paths.values() if path[1:] == ("pt",)]
        self._counters = {f"n{name}": name for name in lists if f"n{name}" not in self._paths}
        self.names = Names([*self._paths, *self._counters])
        self.origin: Mapping[str, Any] = events.layout.purelist_parameter("metadata") or {}
        self.dataset: str = self.origin.get("dataset", "events")

    def __missing__(self, name: str) -> ak.Array:
        if name in self._counters:
            return ak.num(self._events[self._counters[name]])
        return self._events[self._paths[name]]


class ByDataset(dict[str, Kind]):
    """An output for each of coffea's datasets. These merge by ``+``, each dataset with itself."""

    def __add__(self, other: Mapping[str, Kind]) -> ByDataset[Kind]:
        return ByDataset(added(self, other))


class Processor(ProcessorABC, Generic[Kind]):
    """Schedules a pass under coffea, on chunks that are read as those of a file are."""

    def __init__(self, reader: Reader | Mapping[str, Any] | None, request: Request) -> None:
        self.reader = Reader.model_validate(reader or {})
        self._request = request

    @abstractmethod
    def _fill(self, chunk: Chunk, table: Columns) -> Kind: ...

    def _reader(self, dataset: str) -> Reader:  # noqa: ARG002
        return self.reader

    def process(self, events: ak.Array) -> ByDataset[Kind]:
        """Process one chunk, as coffea's Runner does for each.

        Parameters
        ----------
        events
            NanoEvents, or any awkward record with the file's columns.

        Returns
        -------
        ByDataset
            The output under the dataset's name, which is "events" if it has none.
        """
        if not isinstance(events, ak.Array):
            raise InputError(
                f"Expected events in memory, but got a {type(events).__module__} array. d0recoil "
                "does not build dask-awkward graphs. Use coffea's Runner, with a DaskExecutor for "
                'a cluster, or NanoEventsFactory.from_root(..., mode="virtual").'
            )
        if not events.fields and not len(events):
            return ByDataset()
        columns = Columns(events)
        plan = Plan.of(self._reader(columns.dataset), self._request, columns.names)
        chunk = plan.convert(columns).from_file(columns.origin.get("filename"), plan.met_columns)
        return ByDataset({columns.dataset: self._fill(chunk, columns)})

    def postprocess(self, accumulator: ByDataset[Kind]) -> ByDataset[Kind]:
        """Warn of what was dropped or looks wrong in each dataset as a whole.

        Parameters
        ----------
        accumulator
            The sum of all chunks' outputs.

        Returns
        -------
        ByDataset
            The same outputs, unchanged.
        """
        for dataset, output in accumulator.items():
            why = why_empty(output)
            warn(*(f"{dataset}: {notice}" for notice in ([why] if why else output.notices())))
        return accumulator
