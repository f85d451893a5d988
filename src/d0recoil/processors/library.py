"""From Z events under coffea to a library."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from d0recoil.analysis.data import detector_for
from d0recoil.analysis.library_stage import warn_of_model
from d0recoil.analysis.settings import AnalysisSettings
from d0recoil.analysis.workers import open_workers
from d0recoil.analysis.z_simulation import response_residuals
from d0recoil.checks.edge import Tails
from d0recoil.detector import Detector
from d0recoil.errors import InputError, warn
from d0recoil.events import Selection, select_library_z
from d0recoil.parsing.counting import Acceptance
from d0recoil.processors.chunks import Chunk, Reader
from d0recoil.processors.outputs import Output, Processor
from d0recoil.recoil import (
    BosonResponse,
    LibraryBinning,
    LibraryInput,
    RecoilLibrary,
    build_library,
    correct_z,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class LibraryOutput(Output):
    """The binned Z events as ``measured``, their ``cutflow``, and what `library` needs besides."""

    measured: LibraryInput
    detector: Detector
    selection: Selection
    fields: frozenset[str]
    tails: Tails

    def _merged(self, other: Self) -> dict[str, Any]:
        for name in ("detector", "selection"):
            if getattr(self, name).model_dump_json() != getattr(other, name).model_dump_json():
                raise InputError(f"Z events of another {name} cannot merge. Use one for all.")
        if uneven := sorted((self.fields ^ other.fields) & {"sum_et", "vertex_z", "luminosity"}):
            raise InputError(
                f"Only some of the Z files have {', '.join(uneven)}, so their events would be "
                f"corrected differently. Give the reader ignore={uneven}."
            )
        return {
            "measured": self.measured + other.measured,
            "fields": self.fields | other.fields,
            "tails": self.tails + other.tails,
        }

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
        """Unfold the Z events into a library, with the warnings that `Analysis` gives.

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
        binning, fields = self.measured.binning, sorted(self.fields)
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
        if message := self.tails.message:
            warn(message)
        if response is None and settings.library.unfolding != "none":
            detector = detector_for(settings, "Z", fields)
            warn_of_model(settings, detector, fields)
            with open_workers(scheduler=scheduler) as workers:
                residuals = response_residuals(settings, detector, workers)
            response = BosonResponse.from_residuals(residuals, binning)
        sections = {"generator", "detector", "selection", "library", "seed"}
        return build_library(
            self.measured,
            response,
            unfolding=settings.library.unfolding,
            iterations=settings.library.iterations,
            provenance={
                "settings": settings.model_dump(mode="json", include=sections),
                "cutflow": self.cutflow.to_list(),
            },
        )


class LibraryProcessor(Processor[LibraryOutput]):
    """Select and correct Z events, and bin them. Each dataset gives a `LibraryOutput`.

    Parameters
    ----------
    reader
        A `Reader` or a dict of its keys, such as ``{"leptons": "Muon"}``.
    detector, selection, binning
        The lepton model, the cuts and the library's bins. The defaults are the paper's.
    """

    def __init__(
        self,
        reader: Reader | Mapping[str, Any] | None = None,
        *,
        detector: Detector | None = None,
        selection: Selection | None = None,
        binning: LibraryBinning | None = None,
    ) -> None:
        super().__init__(reader)
        self.detector = Detector.model_validate(detector or {})
        self.selection = Selection.model_validate(selection or {})
        self.binning = LibraryBinning.model_validate(binning or {})

    def _fill(self, chunk: Chunk, origin: Mapping[str, Any]) -> LibraryOutput:  # noqa: ARG002
        radius = self.detector.radius
        read = chunk.measured("Z", Acceptance(self.selection, radius))
        selected, flow = select_library_z(read.events, self.selection, radius=radius)
        return LibraryOutput(
            cutflow=read.cutflow.then(flow),
            faults=read.faults,
            counts={},
            measured=LibraryInput.from_events(correct_z(selected, self.detector), self.binning),
            detector=self.detector,
            selection=self.selection,
            fields=frozenset(selected.fields),
            tails=Tails.of(selected),
        )
