"""W candidates and templates under coffea."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import awkward as ak
import numpy as np

from d0recoil.analysis.passes import (
    HistogramOutput,
    WData,
    WPass,
    averaged,
    failures,
    lepton_model,
    sample_checks,
)
from d0recoil.analysis.sample_checks import CONTROL_STRIDE, fast_control
from d0recoil.analysis.w_simulation import photon_notices, template_notices
from d0recoil.checks import RecoilCheck, RecoilControl, SampleChecks, recoil_check
from d0recoil.detector import Detector
from d0recoil.errors import InputError
from d0recoil.events import Selection
from d0recoil.fitting import Binning, Channels, LineShape, Templates, fill_templates
from d0recoil.kinematics import components
from d0recoil.parsing.plan import Request
from d0recoil.parsing.tally import Chunk, Tally, added
from d0recoil.processors.outputs import Columns, Processor, Reader
from d0recoil.recoil import LuminosityProfile, RecoilLibrary, RecoilModel

_AS_GOOD_AS_EXACT = 1e9  # Z events, for a recoil model that was not made from any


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


class _WOutput(WData):
    def notices(self) -> list[str]:
        """The mean MET is left to the Z events, since this knows of no library's conditions."""
        assert self.checks is not None
        found = self.checks.findings(self.detector, met_offset=False)
        return [*super().notices(), *failures(self.checks, found)]


def w_data(output: HistogramOutput) -> WData:
    if not isinstance(output, WData):
        raise InputError(
            f"Expected a WProcessor's output for one dataset, not a {type(output).__name__}."
        )
    return output


@dataclass(frozen=True, eq=False)
class _Control:
    """The arguments of `recoil_check`. Only the simulated side adds up."""

    data: RecoilControl
    z_events: float
    untested: tuple[str, ...]
    simulated: RecoilControl | None = None

    @classmethod
    def of(cls, data: WData, recoil: RecoilModel) -> _Control:
        library = recoil if isinstance(recoil, RecoilLibrary) else None
        has_offset = library is not None and bool(library.conditions.names)
        z_events = library.measured.effective_events if library else _AS_GOOD_AS_EXACT
        return cls(data.control, z_events, () if has_offset else ("met_phi",))

    def __add__(self, other: _Control) -> _Control:
        return replace(self, simulated=added(self.simulated, other.simulated))


@dataclass(frozen=True, eq=False, kw_only=True)
class TemplateOutput(Tally):
    """One dataset's output of a `TemplateProcessor`. Outputs merge by ``+``.

    Attributes
    ----------
    templates
        The templates.
    fsr
        Whether the generator events are expected to have FSR photons.
    checks, detector
        What shows whether the events are as the method assumes, and the lepton model.
    cutflow
        The number of generator events after each step of reading them.
    faults, counts
        The number of unusable rows in each column, and other numbers of events by name.
    """

    _SHARED = ("fsr", "detector")

    templates: Templates
    fsr: bool = True
    checks: SampleChecks | None = None
    detector: Detector | None = None
    _control: _Control | None = None

    def recoil_check(self, background: float = 0.0) -> RecoilCheck | None:
        """Compare the recoil of the processor's ``data`` with that of the simulated candidates.

        Parameters
        ----------
        background
            The share of the data that is known to be background, which widens the tolerance.

        Returns
        -------
        RecoilCheck or None
            The comparisons, which ``plot()`` draws. None if the processor was given no ``data``.
        """
        if (given := self._control) is None or given.simulated is None:
            return None
        data = replace(given.data, selection=given.simulated.selection)
        options: dict[str, Any] = {"z_events": given.z_events, "untested": given.untested}
        return recoil_check(data, given.simulated, background=background, **options)

    def notices(self) -> list[str]:
        found = photon_notices(self, fsr=self.fsr)
        if self.checks and self.detector:
            found += failures(self.checks, self.checks.findings(self.detector))
        found += check.failures if (check := self.recoil_check()) else []
        return [*super().notices(), *found, *template_notices(self.templates)]


class WProcessor(Processor[HistogramOutput]):
    """Select W candidates, and fill the histograms ``"mt"``, ``"pt"`` and ``"met"`` for the fits.

    Each dataset gives a `HistogramOutput`.

    Parameters
    ----------
    reader
        A `Reader` or a dict of its keys, such as ``{"leptons": "Muon"}``.
    detector, selection
        The lepton model and the cuts. The defaults are the paper's.
    binning, channels
        Those of the templates.

    Examples
    --------
    This continues the example of `~d0recoil.events.w_events`.

    >>> import awkward as ak
    >>> output = WProcessor({"cut": "l_pt > 30"}).process(ak.Array(columns))["events"]
    >>> output.hists["mt"].sum().value
    1.0
    """

    def __init__(
        self,
        reader: Reader | Mapping[str, Any] | None = None,
        *,
        detector: Detector | None = None,
        selection: Selection | None = None,
        binning: Binning | None = None,
        channels: Channels | None = None,
    ) -> None:
        self.detector = Detector.model_validate(detector or {})
        self.selection = Selection.model_validate(selection or {})
        self.binning = Binning.model_validate(binning or {})
        self.radius, self._channels = self.detector.radius, Channels.model_validate(channels or {})
        super().__init__(reader, Request("W", self.selection, self.radius))

    def _fill(self, chunk: Chunk, table: Columns) -> HistogramOutput:  # noqa: ARG002
        return _WOutput(
            **vars(WPass(self.detector, self.selection, self.binning, self._channels)(chunk))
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
    line_shape, detector, selection, binning, channels, uses
        As in `fill_templates`. From GenPart, only decays to ``detector.lepton`` are taken.
    seed
        Chooses the random numbers.
    data
        The output of the `WProcessor` that is to be fitted. The simulation then follows its
        luminosity and its kind of η cut, and is compared with its recoil, as in `Analysis`. Without
        it, the luminosity is the mean that a library has recorded.

    Examples
    --------
    >>> import awkward as ak
    >>> from d0recoil.events import flat_columns
    >>> from d0recoil.fitting import LineShape
    >>> from d0recoil.recoil import ParameterizedRecoil
    >>> from d0recoil.simulation import Generator
    >>> chunk = ak.Array(flat_columns(Generator(mass=80.4, width=2.1).w(1000, rng=1)))
    >>> shape = LineShape(mass=80.4, width=2.1)
    >>> processor = TemplateProcessor(ParameterizedRecoil(), line_shape=shape, uses=3)
    >>> int(processor.process(chunk)["events"].templates.counts["simulated"])
    3000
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
        channels: Channels | None = None,
        data: HistogramOutput | None = None,
    ) -> None:
        self.recoil, self.seed = portable(recoil), checked_seed(seed)
        model = Detector.model_validate(detector or {})
        super().__init__(reader, Request("W", generator=True, lepton=model.lepton))
        made = recoil.provenance if isinstance(recoil, RecoilLibrary) else {}
        self._fsr, profile = made.get("settings", {}).get("generator", {}).get("fsr", True), None
        if data is not None:
            model, profile = lepton_model(w_data(data), model), w_data(data).luminosity
        elif made.get("mean_luminosity") is not None:
            profile = LuminosityProfile.of([made["mean_luminosity"]])
        self.detector: Detector = averaged(model, profile)
        self._control = None if data is None else _Control.of(w_data(data), recoil)
        self.options: dict[str, Any] = {
            "line_shape": LineShape.model_validate(line_shape),
            "selection": Selection.model_validate(selection or {}),
            "binning": Binning.model_validate(binning or {}),
            "channels": Channels.model_validate(channels or {}),
            "uses": uses,
        }
        fill_templates([], self.detector, self.recoil, **self.options)  # fail here, not on a worker

    def _fill(self, chunk: Chunk, table: Columns) -> TemplateOutput:
        # Single precision, since machines may round the last bit of a cosine differently.
        content = digest(components(chunk.events["l1"])[0][:100].astype("<f4").tobytes())
        rng = np.random.default_rng([self.seed, table.origin.get("entrystart", 0), content])
        found = fill_templates(chunk.events, self.detector, self.recoil, rng=rng, **self.options)
        checks = sample_checks("generator W", self.options["selection"], None, False, chunk.events)
        more: dict[str, Any] = {"fsr": self._fsr, "checks": checks, "detector": self.detector}
        if self._control and len(part := ak.to_packed(chunk.events[::CONTROL_STRIDE])):
            model = self.detector, self.recoil, self.options["selection"]
            more["_control"] = replace(self._control, simulated=fast_control([part], *model, rng))
        return TemplateOutput.of(chunk, templates=found, **more)
