"""A recoil on generator events under coffea, and histograms of the outcome."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import hist
import numpy as np

from d0recoil._random import keys_from_numbers
from d0recoil._settings import suggest
from d0recoil._typing import Keys
from d0recoil.analysis.overlay import (
    SeenKeys,
    condition_counts,
    condition_notices,
    exact_detector,
    key_numbers,
    new_columns,
    warn_unless_keyed,
)
from d0recoil.analysis.passes import HistogramOutput
from d0recoil.analysis.recorded import Recorded
from d0recoil.detector import Detector
from d0recoil.errors import InputError
from d0recoil.events.records import Boson, weights
from d0recoil.kinematics import components, magnitude, momenta, u_parallel, u_perpendicular
from d0recoil.parsing.plan import Request
from d0recoil.parsing.tally import Chunk
from d0recoil.processors.outputs import Columns, Processor, Reader
from d0recoil.processors.w import checked_seed, digest, portable
from d0recoil.recoil import RecoilLibrary, RecoilModel
from d0recoil.recoil.model import KeyedModel


def _default_axes(boson: Boson) -> dict[str, list[Any]]:
    ranges = {
        "recoil_pt": (0, 100),
        "u_parallel": (-100, 50),
        "u_perpendicular": (-50, 50),
        "met_pt": (0, 100),
        **({"mt": (0, 200)} if boson == "W" else {}),
    }
    return {
        name: [hist.axis.Regular(2 * (high - low), low, high, name=name, label=f"{name} [GeV]")]
        for name, (low, high) in ranges.items()
    }


@dataclass(frozen=True, eq=False, kw_only=True)
class _OverlayOutput(HistogramOutput):
    seen: SeenKeys

    def notices(self) -> list[str]:
        conditions = condition_notices(self.counts, self.cutflow.passed)
        return [*super().notices(), *self.seen.notices(), *conditions]


class OverlayProcessor(Processor[HistogramOutput]):
    """Give generator events a recoil, and histogram them with no selection.

    An event gets the same recoil however the sample is chunked. Its weight is the generator's
    times the detector's efficiency.

    Parameters
    ----------
    recoil
        A library, of which only the sampler is kept, or any other recoil model.
    reader
        A `Reader` or a dict of its keys. A library's conditions come from its ``columns``, or as
        the library's Z events had them. One that the events lack is averaged over.
    boson
        "W" or "Z".
    detector
        The lepton model. By default the leptons are exact. From GenPart, only decays to
        ``detector.lepton`` are taken; the default is the library's lepton.
    histograms
        For each name, a list of hist axes. Each is named after a column of ``d0recoil overlay``,
        or ``boson_pt``, ``u_parallel`` or ``u_perpendicular``. All are in GeV.
    key
        A column of event numbers, or several such as ``("run", "luminosityBlock", "event")``.
        By default an event is known by its file and entry.
    seed
        Chooses another draw for every event.

    Examples
    --------
    >>> import awkward as ak
    >>> import hist
    >>> from d0recoil.events import flat_columns
    >>> from d0recoil.recoil import ParameterizedRecoil
    >>> from d0recoil.simulation import Generator
    >>> chunk = ak.Array(flat_columns(Generator().w(1000, rng=1)) | {"event": list(range(1000))})
    >>> axes = {"met": [hist.axis.Regular(50, 0, 100, name="met_pt")]}
    >>> processor = OverlayProcessor(ParameterizedRecoil(), histograms=axes, key="event")
    >>> processor.process(chunk)["events"].hists["met"].sum(flow=True).value
    1000.0
    """

    def __init__(
        self,
        recoil: RecoilModel,
        reader: Reader | Mapping[str, Any] | None = None,
        *,
        boson: Boson = "W",
        detector: Detector | None = None,
        histograms: Mapping[str, Sequence[Any]] | None = None,
        key: str | Sequence[str] | None = None,
        seed: int = 0,
    ) -> None:
        if detector is None and isinstance(recoil, RecoilLibrary):
            detector = exact_detector(recoil)
        self.detector = Detector.model_validate(detector or {"preset": "ideal"})
        made = recoil.provenance if isinstance(recoil, RecoilLibrary) else {}
        recorded = Recorded.of([made.get("settings", {})], ["z"], {})
        names = recoil.conditions.names if isinstance(recoil, KeyedModel) else ()
        wanted = tuple((name, text) for name in names for text in (*recorded.texts(name), name))
        request = Request(boson, generator=True, lepton=self.detector.lepton, wanted=wanted)
        super().__init__(reader, request)
        self.recoil, self.seed = portable(recoil), checked_seed(seed)
        warn_unless_keyed(recoil)
        self.boson, self.key = boson, key
        self.histograms: dict[str, list[Any]] = {
            name: list(axes) if isinstance(axes, list | tuple) else [axes]
            for name, axes in (histograms or _default_axes(boson)).items()
        }

    def _numbers(self, table: Columns, rows: int) -> Keys:
        origin = table.origin
        if self.key:
            key = [self.key] if isinstance(self.key, str) else self.key
            return key_numbers([table.names.require(x, "key") for x in key], table, table.names)
        if rows and origin.get("entrystop", -1) - origin.get("entrystart", 0) != rows:
            raise InputError(
                "These events are not a whole chunk from coffea's Runner, so their entries are not "
                'known. Name a column of event numbers, as in key="event".'
            )
        file = digest(str(origin.get("fileuuid") or origin.get("filename")).encode())
        return np.arange(rows, dtype=np.uint64) + np.uint64(file // 2 + origin.get("entrystart", 0))

    def _fill(self, chunk: Chunk, table: Columns) -> HistogramOutput:
        numbers = self._numbers(table, len(chunk.passed))[chunk.passed]
        keys, boson = keys_from_numbers(numbers, self.seed), chunk.events["boson"]
        columns = new_columns(chunk.events, self.boson == "Z", self.detector, self.recoil, keys)
        u = momenta(px=columns["recoil_px"], py=columns["recoil_py"])
        columns |= {
            "boson_pt": magnitude(*components(boson)),
            "u_parallel": u_parallel(u, boson),
            "u_perpendicular": u_perpendicular(u, boson),
        }
        weight, hists = weights(chunk.events) * columns["efficiency"], {}
        for name, axes in self.histograms.items():
            if unknown := [axis.name for axis in axes if axis.name not in columns]:
                raise InputError(
                    f"The histogram {name!r} has an axis named {unknown[0]!r}, but there is no "
                    f"such column. {suggest(unknown[0], columns)}"
                )
            hists[name] = hist.Hist(*axes, storage=hist.storage.Weight())
            hists[name].fill(*(columns[axis.name] for axis in axes), weight=weight)
        borrowed = int(np.count_nonzero(columns.get("recoil_borrowed", ())))
        counts = {
            **chunk.counts,
            **condition_counts(self.recoil, chunk.events),
            "borrowed": borrowed,
        }
        seen = SeenKeys.of(keys if self.key else keys[:0])
        return _OverlayOutput.of(chunk._replace(counts=counts), hists=hists, seen=seen)
