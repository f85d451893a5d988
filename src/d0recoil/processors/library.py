"""From Z events under coffea to a library."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from d0recoil.analysis.library_checks import luminosity_match
from d0recoil.analysis.passes import HistogramOutput, ZData, ZPass
from d0recoil.analysis.pipeline import Pipeline
from d0recoil.analysis.settings import AnalysisSettings
from d0recoil.analysis.workers import open_workers
from d0recoil.detector import Detector
from d0recoil.errors import InputError, gathered_warnings
from d0recoil.events import Selection
from d0recoil.parsing.plan import Request
from d0recoil.parsing.tally import Chunk
from d0recoil.processors.outputs import Columns, Processor, Reader
from d0recoil.processors.w import w_data
from d0recoil.recoil import BosonResponse, LibraryBinning, RecoilLibrary


class LibraryOutput(ZData):
    """The binned Z events as ``measured``, their ``cutflow``, and what `library` needs besides."""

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
        """
        binning = self.measured.binning
        if fixed := sorted(options.keys() & {*LibraryBinning.model_fields, "reweight_luminosity"}):
            raise InputError(f"The events are binned already, so {fixed[0]} cannot be set here.")
        settings = AnalysisSettings.model_validate(
            {
                "z": Reader().sample,
                "generator": {"collider": collider, "fsr": fsr, "lepton": self.detector.lepton},
                "detector": self.detector,
                "selection": self.selection,
                "library": binning.model_dump() | options,
                "seed": seed,
            }
        )
        if self.measured.effective_events <= 0:
            raise InputError(
                f"The library would be empty. Check the cuts and the weights:\n{self.cutflow}"
            )
        with gathered_warnings(), open_workers(scheduler=scheduler) as workers:
            run = Pipeline(
                settings, workers, library_only=True, binned=self, given_response=response
            )
            return run.checked_library()


class LibraryProcessor(Processor[LibraryOutput]):
    """Select and correct Z events, and bin them. Each dataset gives a `LibraryOutput`.

    Parameters
    ----------
    reader
        A `Reader` or a dict of its keys, such as ``{"leptons": "Muon"}``.
    detector, selection, binning
        The lepton model, the cuts and the library's bins. The defaults are the paper's.
    match
        The outputs ``(z, w)`` of an earlier `LibraryProcessor` and of a `WProcessor`. The Z events
        are then reweighted to the luminosity of the W events, as `Analysis` does.
    """

    def __init__(
        self,
        reader: Reader | Mapping[str, Any] | None = None,
        *,
        detector: Detector | None = None,
        selection: Selection | None = None,
        binning: LibraryBinning | None = None,
        match: tuple[LibraryOutput, HistogramOutput] | None = None,
    ) -> None:
        self.detector = Detector.model_validate(detector or {})
        self.selection = Selection.model_validate(selection or {})
        self.binning = LibraryBinning.model_validate(binning or {})
        super().__init__(reader, Request("Z", self.selection, self.detector.radius))
        self._match = match and luminosity_match(match[0], w_data(match[1]), used=True)

    def _fill(self, chunk: Chunk, table: Columns) -> LibraryOutput:  # noqa: ARG002
        found = ZPass(self.detector, self.selection, self.binning, self._match)(chunk)
        return LibraryOutput(**vars(found))
