"""Z and W events from files, in chunks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any

from d0recoil._typing import Booleans
from d0recoil.errors import InputError, warn
from d0recoil.events.cutflow import CutFlow, Selected
from d0recoil.events.records import Boson
from d0recoil.events.selection import Selection
from d0recoil.io.files import explained
from d0recoil.io.sample import Sample
from d0recoil.io.survey import LayoutFinder, Source, formats, survey
from d0recoil.parsing.build import unusable_rows
from d0recoil.parsing.columns import Lists, listing
from d0recoil.parsing.convert import Converted, convert, dropped_message
from d0recoil.parsing.counting import Acceptance, convert_collection
from d0recoil.parsing.evaluate import passing_events, passing_items
from d0recoil.parsing.layout import COLLECTION, Layout, find_layout
from d0recoil.parsing.naming import Names
from d0recoil.parsing.values import UnitCheck, Units

CHUNK_SIZE = 200_000


def check_chunk_size(chunk_size: int) -> None:
    if chunk_size < 1:
        raise InputError(f"chunk_size must be at least 1, not {chunk_size}.")


class Totals:
    """What all chunks of a sample lost, to be told once at the end."""

    def __init__(self, sample: Sample) -> None:
        self.label = listing(sample.files, 3)
        self.cutflow = CutFlow()
        self.faults: Counter[str] = Counter()

    @property
    def rows(self) -> int:
        return self.cutflow.steps["all"].events if self.cutflow.steps else 0

    def add(self, chunk: Converted) -> None:
        self.cutflow += chunk.cutflow
        self.faults.update(chunk.faults)

    def report(self, *, may_be_empty: bool = False) -> None:
        if self.rows == 0 and not may_be_empty:
            raise InputError(
                f"{self.label}: there are no events. Check the settings files and tree."
            )
        if dropped := unusable_rows(self.cutflow):
            message = dropped_message(dropped, self.rows, self.faults)
            if self.cutflow.passed == 0:
                raise InputError(f"{self.label}: no event is left. {message} Check these columns.")
            warn(f"{self.label}: {message}")


def layout_finder(sample: Sample, boson: Boson, *, generator: bool = False) -> LayoutFinder:
    def find(matched: Mapping[str, str], names: Names) -> Layout:
        try:
            return find_layout(
                boson,
                matched,
                generator=generator,
                jagged=sample.leptons is not None,
                named=[name for name in sample.columns if name in matched],
                found=names.all,
            )
        except InputError as error:
            remedy = 'Map the file\'s names to ours, as in columns = { met_pt = "metpt" }'
            if not (generator or sample.leptons) and (collections := names.collections()):
                remedy += f", or set leptons to a jagged collection ({listing(collections)})"
            raise InputError(f"{error} {remedy}.") from None

    return find


def event_cuts(source: Source, chunk: Mapping[str, Any]) -> dict[str, Booleans]:
    if "cut" not in source.cuts:
        return {}
    return {"cut": passing_events(source.cuts["cut"], source.for_cut("cut", chunk))}


def _read(sample: Sample, boson: Boson, acceptance: Acceptance, size: int) -> Iterator[Selected]:
    check_chunk_size(size)
    units = Units(sample.unit, sample.angles)
    check, totals = UnitCheck(units), Totals(sample)
    with ExitStack() as stack:
        for source in survey(sample, formats(sample), layout_finder(sample, boson), stack):
            with explained(source.path), source.open() as table:
                for chunk in table.chunks(source.needed(), size):
                    columns, cuts = source.ours(chunk), event_cuts(source, chunk)
                    check.add(columns)
                    if sample.leptons is None:
                        result = convert(source.layout, columns, units, cuts)
                    else:
                        lists = next(v for k, v in columns.items() if k.startswith(COLLECTION))
                        identified = None
                        if "lepton_cut" in source.cuts and isinstance(lists, Lists):
                            inputs = source.for_cut("lepton_cut", chunk)
                            identified = passing_items(source.cuts["lepton_cut"], inputs, lists)
                        result = convert_collection(
                            source.layout, columns, units, cuts, acceptance, identified
                        )
                    totals.add(result)
                    yield Selected(result.events, result.cutflow)
                check.conclude()
    totals.report()


def read_z(
    sample: Sample,
    selection: Selection | None = None,
    *,
    radius: float | None = None,
    chunk_size: int = CHUNK_SIZE,
) -> Iterator[Selected]:
    """Read Z records in chunks, before any Z selection.

    Parameters
    ----------
    sample
        The files, and how to read them.
    selection, radius
        Only for a jagged collection: the pT and η cuts that a lepton must pass to be counted, and
        the calorimeter's radius in cm for detector η.
    chunk_size
        The most rows of a file that go into one chunk.

    Yields
    ------
    Selected
        Records in GeV, and the cut flow of reading them. The cut flows merge by ``+``. Warnings
        and errors about the sample as a whole come after the last chunk.
    """
    return _read(sample, "Z", Acceptance(selection or Selection(), radius), chunk_size)


def read_w(
    sample: Sample,
    selection: Selection | None = None,
    *,
    radius: float | None = None,
    chunk_size: int = CHUNK_SIZE,
) -> Iterator[Selected]:
    """Read W records in chunks, before any W selection. See `read_z`."""
    return _read(sample, "W", Acceptance(selection or Selection(), radius), chunk_size)
