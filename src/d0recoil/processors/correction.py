"""From Z events of data and simulation under coffea to a recoil correction."""

from __future__ import annotations

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from d0recoil.analysis.correction_stage import fit_correction
from d0recoil.analysis.passes import CorrectionPass, failures, sample_checks, warn_of_failures
from d0recoil.analysis.reading import request
from d0recoil.analysis.settings import AnalysisSettings
from d0recoil.calibration import LeptonCorrection
from d0recoil.checks import SampleChecks
from d0recoil.checks.scales import met_kinds
from d0recoil.correction import CorrectionInput, RecoilCorrection
from d0recoil.detector import Detector
from d0recoil.errors import InputError, gathered_warnings, warn
from d0recoil.events import Selection
from d0recoil.parsing.tally import Chunk, Tally
from d0recoil.processors.outputs import ByDataset, Columns, Processor, Reader
from d0recoil.recoil import Conditions


@dataclass(frozen=True, eq=False, kw_only=True)
class CorrectionOutput(Tally):
    """One dataset's output of a `CorrectionProcessor`. Outputs merge by ``+``.

    Attributes
    ----------
    recoils
        The selected Z events, as a `~d0recoil.correction.CorrectionInput`.
    selection, detector
        The cuts that they passed, and the lepton model.
    cutflow
        The number of events after each step of reading and selection.
    faults, counts
        The number of unusable rows in each column, and other numbers of events by name.
    """

    _SHARED = ("selection", "detector")

    recoils: CorrectionInput
    selection: Selection
    detector: Detector
    _checks: SampleChecks
    _readers: frozenset[str]  # as JSON, for `d0recoil apply` to find the same columns

    def correction(
        self,
        simulation: CorrectionOutput,
        backgrounds: Mapping[str, tuple[CorrectionOutput, float]] | None = None,
    ) -> RecoilCorrection:
        """Fit the correction of a simulation to these data, as `Analysis.build_correction` does.

        Parameters
        ----------
        simulation
            The output for the simulated Z events.
        backgrounds
            By name: the output for a background, and its fraction of the selected data.

        Returns
        -------
        RecoilCorrection
            The correction.
        """
        backgrounds = backgrounds or {}
        others = [each for each, _ in backgrounds.values()]
        for each in (simulation, *others):
            if not isinstance(each, CorrectionOutput):
                raise InputError(
                    "Expected a CorrectionProcessor's output for one dataset, not a "
                    f"{type(each).__name__}."
                )
            self._require_alike(each)
        settings = {
            "z": json.loads(min(self._readers)),
            "z_simulation": json.loads(min(simulation._readers)),
            "selection": self.selection.model_dump(mode="json"),
        }
        created = datetime.now(UTC).isoformat(timespec="seconds")
        with gathered_warnings():
            for checks in (self._checks, simulation._checks):
                warn_of_failures(checks, self.detector, met_offset=False)
            own, other = self._checks, simulation._checks
            met = met_kinds({"the data": own.met_columns, "the simulation": other.met_columns})
            warn(*failures(own, [own.shared_with(other), met]))
            return fit_correction(
                {name: fraction for name, (_, fraction) in backgrounds.items()},
                {"provenance": {"settings": settings, "created": created}},
                *(each.recoils for each in (simulation, self, *others)),
            ).correction


class CorrectionProcessor(Processor[CorrectionOutput]):
    """Select the Z events of data, simulation and backgrounds. Each gives a `CorrectionOutput`.

    Parameters
    ----------
    reader
        A `Reader` or a dict of its keys, for every dataset.
    simulation
        The name of the dataset of simulated Z events, or several. They are read with their true
        boson and FSR photons, from GenPart or from the columns ``boson_*`` and ``fsr_*``.
    readers
        By dataset, the keys in which it differs from ``reader``. Its ``columns`` are added to
        those, as in ``{"dy": {"columns": {"weight": "genWeight * puWeight"}}}``.
    detector, selection
        The cuts, and a lepton model for its ``radius``. By default the cut is on plain η.
    conditions
        What the correction is to depend on, as `Conditions` or its arguments. The reader's
        ``columns`` say where the files have them.
    leptons
        By dataset, a `LeptonCorrection` to apply first: a `LeptonCalibration`'s ``for_data`` and
        ``for_simulation``. Without it the simulation's leptons must match the data's already.

    Examples
    --------
    This continues the example of `~d0recoil.events.z_events`. coffea's Runner names each dataset.
    With its outputs ``out``, the correction is ``out["data"].correction(out["dy"])``.

    >>> import awkward as ak
    >>> processor = CorrectionProcessor(simulation="dy")
    >>> processor.process(ak.Array(columns))["events"].recoils.counts["events"]
    2
    """

    def __init__(
        self,
        reader: Reader | Mapping[str, Any] | None = None,
        *,
        simulation: str | Collection[str],
        readers: Mapping[str, Reader | Mapping[str, Any]] | None = None,
        detector: Detector | None = None,
        selection: Selection | None = None,
        conditions: Conditions | Mapping[str, Any] | None = None,
        leptons: Mapping[str, LeptonCorrection | None] | None = None,
    ) -> None:
        common, known = Reader.model_validate(reader or {}), Conditions.of(conditions)
        model = Detector.model_validate(detector or {"preset": "ideal"})
        self._leptons = dict(leptons or {})
        settings = AnalysisSettings.model_validate(
            {
                "z": common.sample,
                "z_simulation": dict(common.sample),
                "detector": model,
                "generator": {"lepton": model.lepton},
                "selection": selection or {},
                "library": known.model_dump(),
                "calibration": {"lepton": bool(self._leptons)},
            }
        )
        super().__init__(common, request(settings, "Z"))
        self.detector, self.selection = settings.detector, settings.selection
        self._simulation = [simulation] if isinstance(simulation, str) else list(simulation)
        self._pass = CorrectionPass(self.selection, self.detector.radius, known)
        self._readers = {}
        for name, own in (readers or {}).items():
            keys = own.model_dump(exclude_unset=True) if isinstance(own, Reader) else dict(own)
            keys["columns"] = {**common.columns, **keys.get("columns", {})}
            self._readers[name] = common.replace(**keys)
        for name in self._simulation:
            self._readers[name] = self._reader(name).replace(truth=True)

    def _reader(self, dataset: str) -> Reader:
        return self._readers.get(dataset, self.reader)

    def _fill(self, chunk: Chunk, table: Columns) -> CorrectionOutput:
        leptons, reader = self._leptons.get(table.dataset), self._reader(table.dataset)
        role: Any = "Z simulation" if table.dataset in self._simulation else "Z data"
        options = self.selection, self.detector.radius, bool(reader.leptons)
        events, flow = self._pass.selected(leptons.apply(chunk.events) if leptons else chunk.events)
        return CorrectionOutput.of(
            chunk,
            flow,
            recoils=self._pass.of_selected(events),
            selection=self.selection,
            detector=self.detector,
            _checks=sample_checks(role, *options, chunk.events),
            _readers=frozenset([reader.model_dump_json()]),
        )

    def postprocess(self, accumulator: ByDataset[CorrectionOutput]) -> ByDataset[CorrectionOutput]:
        """Warn of what was dropped or looks wrong, and of a name that is no dataset's.

        Parameters
        ----------
        accumulator
            The sum of all chunks' outputs.

        Returns
        -------
        ByDataset
            The same outputs, unchanged.
        """
        # A job may well run over one dataset, but one with several has probably misspelt a name.
        unknown = sorted((self._readers.keys() | self._leptons.keys()) - accumulator.keys())
        if unknown and len(accumulator) > 1:
            warn(f"There is no dataset {unknown[0]!r}, but only {', '.join(sorted(accumulator))}.")
        return super().postprocess(accumulator)
