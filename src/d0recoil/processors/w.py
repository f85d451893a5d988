"""W candidates and templates under coffea."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from d0recoil.detector import Detector
from d0recoil.errors import InputError
from d0recoil.events import Selection, select_w
from d0recoil.fitting import Binning, LineShape, histogram_w
from d0recoil.kinematics import components
from d0recoil.parsing.counting import Acceptance
from d0recoil.processors.chunks import Chunk, Reader
from d0recoil.processors.outputs import (
    HistogramOutput,
    Processor,
    TemplateOutput,
    generator_counts,
)
from d0recoil.recoil import RecoilLibrary, RecoilModel
from d0recoil.templates.fill import fill_templates


def portable(recoil: RecoilModel) -> RecoilModel:
    """Of a library, only the part that draws, which is much less to send to workers."""
    if not hasattr(recoil, "sample"):
        raise InputError(
            f"Expected a recoil model, but got a {type(recoil).__name__}. "
            "Read a library with RecoilLibrary.load."
        )
    return recoil.sampler if isinstance(recoil, RecoilLibrary) else recoil


def checked_seed(seed: int) -> int:
    # A generator would be copied to each chunk, and None would not repeat.
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"The seed must be an integer of 0 or more, not {seed!r}.")
    return int(seed)


def digest(content: bytes) -> int:
    """64 bits that are the same in every process, as those of `hash` are not."""
    return int.from_bytes(hashlib.blake2b(content, digest_size=8).digest())


class WProcessor(Processor[HistogramOutput]):
    """Select W candidates, and fill the histograms ``"mt"``, ``"pt"`` and ``"met"`` for the fits.

    The arguments are those of `LibraryProcessor`, with the templates' ``binning``.
    """

    def __init__(
        self,
        reader: Reader | Mapping[str, Any] | None = None,
        *,
        detector: Detector | None = None,
        selection: Selection | None = None,
        binning: Binning | None = None,
    ) -> None:
        super().__init__(reader)
        self.radius = Detector.model_validate(detector or {}).radius
        self.selection = Selection.model_validate(selection or {})
        self.binning = Binning.model_validate(binning or {})

    def _fill(self, chunk: Chunk, origin: Mapping[str, Any]) -> HistogramOutput:  # noqa: ARG002
        read = chunk.measured("W", Acceptance(self.selection, self.radius))
        selected, flow = select_w(read.events, self.selection, radius=self.radius)
        plain_eta = self.radius is not None and "vertex_z" not in selected.fields
        return HistogramOutput(
            cutflow=read.cutflow.then(flow),
            faults=read.faults,
            counts={"without_vertex_z": plain_eta * len(selected)},
            hists=histogram_w(selected, self.binning),
        )


class TemplateProcessor(Processor[TemplateOutput]):
    """Simulate generator W events, from GenPart or flat columns, and fill templates.

    A chunk's random numbers come from the ``seed``, its first entry and its events. Chunks are
    therefore independent, and one seed and one chunk size give the same templates on any executor.

    Parameters
    ----------
    recoil
        A library, of which only the sampler is kept, or any other recoil model.
    reader
        A `Reader` or a dict of its keys.
    line_shape, detector, selection, binning, uses
        As in `fill_templates`. From GenPart, only decays to ``detector.lepton`` are taken.
    """

    def __init__(
        self,
        recoil: RecoilModel,
        reader: Reader | Mapping[str, Any] | None = None,
        *,
        line_shape: LineShape,
        detector: Detector | None = None,
        selection: Selection | None = None,
        binning: Binning | None = None,
        uses: int = 1,
        seed: int = 1,
    ) -> None:
        super().__init__(reader)
        self.recoil, self.seed = portable(recoil), checked_seed(seed)
        self.detector = Detector.model_validate(detector or {})
        self.options: dict[str, Any] = {
            "line_shape": LineShape.model_validate(line_shape),
            "selection": Selection.model_validate(selection or {}),
            "binning": Binning.model_validate(binning or {}),
            "uses": uses,
        }
        fill_templates([], self.detector, self.recoil, **self.options)  # fail here, not on a worker

    def _fill(self, chunk: Chunk, origin: Mapping[str, Any]) -> TemplateOutput:
        read = chunk.generated("W", self.detector.lepton)
        # Single precision, since machines may round the last bit of a cosine differently.
        content = digest(components(read.events["l1"])[0][:100].astype("<f4").tobytes())
        rng = np.random.default_rng([self.seed, origin.get("entrystart", 0), content])
        templates = fill_templates(read.events, self.detector, self.recoil, rng=rng, **self.options)
        return TemplateOutput(
            cutflow=read.cutflow,
            faults=read.faults,
            counts=generator_counts(read),
            templates=templates,
        )
