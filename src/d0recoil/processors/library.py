"""From Z events under coffea to a library."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from d0recoil.analysis import library_stage
from d0recoil.analysis.data_stage import ZStage, z_on_workers
from d0recoil.analysis.library_checks import luminosity_match, z_notices
from d0recoil.analysis.library_stage import checked_library, origin
from d0recoil.analysis.passes import HistogramOutput, ZData, ZPass
from d0recoil.analysis.run import Run
from d0recoil.analysis.settings import AnalysisSettings
from d0recoil.analysis.workers import open_workers
from d0recoil.detector import Detector
from d0recoil.errors import InputError, gathered_warnings, warn
from d0recoil.events import Selection
from d0recoil.parsing.plan import Request
from d0recoil.parsing.tally import Chunk
from d0recoil.processors.outputs import Columns, Processor, Reader
from d0recoil.processors.w import w_data
from d0recoil.recoil import BosonResponse, Conditions, LibraryBinning, RecoilLibrary

_RECORDED = {"generator", "detector", "selection", "library", "seed"}


class LibraryOutput(ZData):
    """One dataset's output of a `LibraryProcessor`. Outputs merge by ``+``.

    Attributes
    ----------
    measured
        The binned Z events.
    cutflow
        The number of events after each step of reading and selection.
    faults, counts
        The number of unusable rows in each column, and other numbers of events by name.
    detector, selection, match
        The lepton model, the cuts, and any weights for the luminosity that were used.
    luminosity
        The luminosity profile below the cut on the recoil, if the events have that column.
    checks, tails
        What shows whether the sample is as the method assumes.
    fields, first
        Internal. What `library` needs besides.
    """

    def library(
        self,
        response: BosonResponse | None = None,
        *,
        collider: str = "tevatron",
        fsr: bool = True,
        seed: int = 1,
        scheduler: Any = None,
        **options: Any,
    ) -> RecoilLibrary:
        """Unfold the Z events into a library, with the checks of `Analysis.build_library`.

        Parameters
        ----------
        response
            From your own simulation. By default it is simulated with the processor's detector and
            selection.
        collider, fsr, seed
            For the built-in generator that makes the Z events of the response.
        scheduler
            A Dask client or address on which to simulate them, in place of this machine's cores.
        **options
            ``unfolding``, ``iterations`` and ``response_events``, as in ``[library]``.

        Returns
        -------
        RecoilLibrary
            The library.
        """
        binning = self.measured.binning
        if fixed := sorted(
            options.keys()
            & {*LibraryBinning.model_fields, *Conditions.model_fields, "reweight_luminosity"}
        ):
            raise InputError(f"The events are binned already, so {fixed[0]} cannot be set here.")
        settings = AnalysisSettings.model_validate(
            {
                "z": Reader().sample,
                "generator": {"collider": collider, "fsr": fsr, "lepton": self.detector.lepton},
                "detector": self.detector,
                "selection": self.selection,
                "library": binning.model_dump() | self.measured.conditions.model_dump() | options,
                "seed": seed,
            }
        )
        if self.measured.effective_events <= 0:
            raise InputError(
                f"The library would be empty. Check the cuts and the weights:\n{self.cutflow}"
            )
        with gathered_warnings(), open_workers(scheduler=scheduler) as workers:
            run, match = Run(settings, workers), self.match
            warn(*z_notices(self))
            run.give(z_on_workers, (workers.submit(replace, self), ZStage(self, match, {})))
            run.give(origin, {"settings": settings.model_dump(mode="json", include=_RECORDED)})
            if response is not None:
                run.give(library_stage.response, response)
            return checked_library(run)


class LibraryProcessor(Processor[LibraryOutput]):
    """Select and correct Z events, and bin them. Each dataset gives a `LibraryOutput`.

    Parameters
    ----------
    reader
        A `Reader` or a dict of its keys, such as ``{"leptons": "Muon"}``.
    detector, selection, binning
        The lepton model, the cuts and the library's bins. The defaults are the paper's.
    conditions
        What the recoil is to depend on, as `Conditions` or its arguments. The reader's ``columns``
        say where the file has them.
    match
        The outputs ``(z, w)`` of an earlier `LibraryProcessor` and of a `WProcessor`. The Z events
        are then reweighted to the luminosity of the W events, as `Analysis` does.

    Examples
    --------
    This continues the example of `~d0recoil.events.z_events`. coffea's Runner calls `process`
    for each chunk, and adds the outputs up.

    >>> import awkward as ak
    >>> processor = LibraryProcessor()
    >>> chunk = ak.Array(columns)
    >>> total = processor.process(chunk[:1]) + processor.process(chunk[1:])
    >>> total["events"].measured.counts["events"]
    2
    """

    def __init__(
        self,
        reader: Reader | Mapping[str, Any] | None = None,
        *,
        detector: Detector | None = None,
        selection: Selection | None = None,
        binning: LibraryBinning | None = None,
        conditions: Conditions | Mapping[str, Any] | None = None,
        match: tuple[LibraryOutput, HistogramOutput] | None = None,
    ) -> None:
        self.detector = Detector.model_validate(detector or {})
        self.selection = Selection.model_validate(selection or {})
        self.binning = LibraryBinning.model_validate(binning or {})
        self._conditions = Conditions.of(conditions)
        wanted = tuple((name, name) for name in self._conditions.names)
        super().__init__(reader, Request("Z", self.selection, self.detector.radius, wanted=wanted))
        self._match = match and luminosity_match(match[0], w_data(match[1]), used=True)

    def _fill(self, chunk: Chunk, table: Columns) -> LibraryOutput:  # noqa: ARG002
        found = ZPass(
            self.detector, self.selection, self.binning, self._match, conditions=self._conditions
        )(chunk)
        return LibraryOutput(**vars(found))
