"""What the processors return. Warnings on a worker reach nobody, so outputs carry the counts."""

from __future__ import annotations

from abc import abstractmethod
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import awkward as ak
import hist
import numpy as np

from d0recoil.errors import InputError, import_extra, warn
from d0recoil.events import CutFlow
from d0recoil.fitting import Templates, check_line_shape
from d0recoil.kinematics import components, magnitude
from d0recoil.parsing.build import unusable_rows
from d0recoil.parsing.convert import USABLE, Converted, dropped_message
from d0recoil.processors.chunks import Chunk, Reader, metadata

if TYPE_CHECKING:
    from abc import ABC as ProcessorABC
else:
    ProcessorABC = import_extra("coffea.processor", "coffea").ProcessorABC

_NO_PT = 0.01  # GeV


def added(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    """Both mappings in one, with the sum where they share a key."""
    return {**first, **second} | {k: first[k] + second[k] for k in first if k in second}


@dataclass(frozen=True, eq=False, kw_only=True)
class Output:
    """The ``cutflow``, the unusable rows in each column, and other ``counts`` that add."""

    cutflow: CutFlow
    faults: Mapping[str, int]
    counts: Mapping[str, int]

    def __add__(self, other: Self) -> Self:
        if type(other) is not type(self):
            return NotImplemented
        return replace(
            self,
            cutflow=self.cutflow + other.cutflow,
            faults=added(self.faults, other.faults),
            counts=added(self.counts, other.counts),
            **self._merged(other),
        )

    def _merged(self, other: Self) -> dict[str, Any]:
        raise NotImplementedError

    def notices(self) -> list[str]:
        """What was dropped or looks wrong. coffea's Runner gives each as a warning."""
        flow, counts, found = self.cutflow, Counter(self.counts), []
        rows = flow.steps["all"].events
        if dropped := unusable_rows(flow):
            found.append(dropped_message(dropped, rows, dict(sorted(self.faults.items()))))
        if rows and not flow.passed:
            steps = ", ".join(f"{name}: {count.events:,}" for name, count in flow.steps.items())
            found.append(f"No event is left ({steps}). Check the cuts and the columns.")
        elif counts["skipped"]:
            found.append(
                f"{counts['skipped']:,} of {rows:,} events were skipped, as they do not hold "
                "exactly one decay of the boson to the detector's lepton."
            )
        if counts["at_rest"] > max(1, 0.01 * flow.passed):
            found.append(
                f"{counts['at_rest']:,} of {flow.passed:,} bosons have no pT, so their recoil is "
                "far too soft. Shower these events first, or use a resummed generator."
            )
        if counts["without_vertex_z"]:
            found.append(
                "The events have no vertex_z, so the cut is on plain η and not on detector η. "
                "Give every processor detector.replace(radius=None), so that the simulation agrees."
            )
        return found


def generator_counts(read: Converted) -> dict[str, int]:
    flow = read.cutflow
    return {
        "skipped": sum(flow.lost(step) for step in flow.steps if step not in ("cut", USABLE)),
        "at_rest": int(np.count_nonzero(magnitude(*components(read.events["boson"])) < _NO_PT)),
        "photons": int(ak.sum(ak.num(read.events["photons"]))),
    }


@dataclass(frozen=True, eq=False, kw_only=True)
class HistogramOutput(Output):
    """Histograms by name in ``hists``, with the ``cutflow``."""

    hists: Mapping[str, hist.Hist[Any]]

    def _merged(self, other: Self) -> dict[str, Any]:
        mine, theirs = ({k: h.axes for k, h in each.hists.items()} for each in (self, other))
        if mine != theirs:
            raise InputError("Histograms on different axes cannot merge. Use one set for all.")
        return {"hists": added(self.hists, other.hists)}


@dataclass(frozen=True, eq=False, kw_only=True)
class TemplateOutput(Output):
    """The ``templates``, with the ``cutflow`` of reading the generator events."""

    templates: Templates

    def _merged(self, other: Self) -> dict[str, Any]:
        return {"templates": self.templates + other.templates}

    def notices(self) -> list[str]:
        found = [*super().notices(), check_line_shape(self.templates)]
        if self.cutflow.passed and not self.counts["photons"]:
            found.append(
                "The generator events hold no FSR photons, so the templates have none. If the "
                "data have FSR, the mass comes out low by 100 MeV or so."
            )
        return [each for each in found if each]


Kind = TypeVar("Kind", bound=Output)


class ByDataset(dict[str, Kind]):
    """An output for each of coffea's datasets. These merge by ``+``, each dataset with itself."""

    def __add__(self, other: Mapping[str, Kind]) -> ByDataset[Kind]:
        return ByDataset(added(self, other))


class Processor(ProcessorABC, Generic[Kind]):
    """A processor that turns each chunk into an output."""

    def __init__(self, reader: Reader | Mapping[str, Any] | None) -> None:
        self.reader = Reader.model_validate(reader or {})

    @abstractmethod
    def _fill(self, chunk: Chunk, origin: Mapping[str, Any]) -> Kind: ...

    def process(self, events: ak.Array) -> ByDataset[Kind]:
        """The output of one chunk under its dataset's name, which is "events" if it has none."""
        if not events.fields and not len(events):
            return ByDataset()
        origin = metadata(events)
        output = self._fill(Chunk(events, self.reader), origin)
        return ByDataset({origin.get("dataset", "events"): output})

    def postprocess(self, accumulator: ByDataset[Kind]) -> ByDataset[Kind]:
        """Warn of what was dropped or looks wrong in each dataset as a whole."""
        for dataset, output in accumulator.items():
            for notice in output.notices():
                warn(f"{dataset}: {notice}")
        return accumulator
