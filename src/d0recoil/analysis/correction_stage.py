"""The stages that fit a full simulation's recoil and boson pT to the Z data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple, cast

import awkward as ak
import numpy as np

from d0recoil._typing import Floats
from d0recoil.analysis.extra_photons import ExtraPhoton
from d0recoil.analysis.lepton_stage import applying, lepton_calibration, lepton_corrections
from d0recoil.analysis.library_stage import origin
from d0recoil.analysis.passes import CorrectionPass
from d0recoil.analysis.reading import (
    ZSums,
    for_w_like,
    over_z_backgrounds,
    over_z_data,
    recoil_half,
    request,
    samples,
)
from d0recoil.analysis.run import Run, shared
from d0recoil.analysis.workers import Held
from d0recoil.calibration import BosonPtWeights, LeptonCorrection, ZSpectrum, fit_boson_pt
from d0recoil.correction import CorrectionInput, RecoilCorrection, build_correction
from d0recoil.correction.weights import ConditionWeights
from d0recoil.errors import holding_warnings
from d0recoil.events.records import Boson, true_mass, weights
from d0recoil.kinematics import components, magnitude
from d0recoil.recoil import Conditions

_SMALL = 500_000  # simulated Z events. A fit takes about 0.7 GB for a million on each side


@dataclass(frozen=True)
class Tuning:
    """All that brings a full simulation's events to the data. What is None is left as it is."""

    leptons: LeptonCorrection | None = None
    recoil: RecoilCorrection | None = None
    conditions: ConditionWeights | None = None
    boson_pt: BosonPtWeights | None = None
    photon: ExtraPhoton | None = None  # only in a `Change`

    def moved(self, events: ak.Array) -> ak.Array:
        """With the calibrated leptons."""
        return self.leptons.apply(events) if self.leptons else events

    def weights(self, events: ak.Array, boson: Boson) -> Floats:
        true, weight = np.array(components(events["boson"])), weights(events)
        if self.conditions:
            weight = weight * self.conditions(
                true, self.conditions.model.conditions.of_events(events)
            )
        if self.boson_pt:
            weight = weight * self.boson_pt.weights(magnitude(*true), boson, true_mass(events))
        return weight

    def corrected(self, events: ak.Array, recoil: ak.Array) -> ak.Array:
        """The recoil of these events. It marks the ``extrapolated``, for the caller to count."""
        if self.recoil is None:
            return recoil
        given = {name: events[name] for name in self.recoil.conditions.names}
        photons = events["fsr"] if "fsr" in events.fields else None
        with holding_warnings():
            return self.recoil.apply(events["boson"], recoil, conditions=given, fsr=photons)


class Fitted(NamedTuple):
    correction: RecoilCorrection
    weights: ConditionWeights | None


def correction_pass(run: Run) -> CorrectionPass:
    settings = run.settings
    return CorrectionPass(
        settings.selection, settings.detector.radius, Conditions.of(settings.library)
    )


def fit_correction(
    fractions: Mapping[str, float],
    options: Mapping[str, Any],
    simulation: CorrectionInput,
    data: CorrectionInput,
    *backgrounds: CorrectionInput,
) -> Fitted:
    subtracted = dict(
        zip(fractions, zip(backgrounds, fractions.values(), strict=True), strict=True)
    )
    found = build_correction(data, simulation, backgrounds=subtracted, **options)
    if not found.conditions.names:
        return Fitted(found, None)
    return Fitted(found, ConditionWeights.of(found, data, simulation, list(subtracted.values())))


@shared
def data_inputs(run: Run) -> list[Held[CorrectionInput]]:
    """Of the data, and then of each background."""
    job, label = correction_pass(run), run.label("Z recoils of the data")
    smearing = lepton_corrections(run)[0]
    data = samples(run)["z"].collect(label, job.binned, recoil_half(run), applying(smearing))
    return [data, *over_z_backgrounds(run, label, job.binned).values()]


@shared
def _simulation_input(run: Run) -> Held[CorrectionInput]:
    steps, job = Tuning(lepton_corrections(run)[1]).moved, correction_pass(run)
    return samples(run)["z_simulation"].collect("Z recoils of the simulation", job.binned, steps)


def _checks(run: Run) -> bool:
    return run.settings.uncertainties.split_check and not run.parent


@shared
def _submitted(run: Run) -> Held[Fitted]:
    created = datetime.now(UTC).isoformat(timespec="seconds")
    calibration = lepton_calibration(run)
    made_of = origin(run.root) | {
        "created": created,
        "calibration": calibration and calibration.to_dict(),
    }
    options = {"check": _checks(run), "provenance": made_of}
    job = partial(fit_correction, run.settings.z_fractions, options)
    return run.workers.submit(job, _simulation_input(run.root), *data_inputs(run))


def _correction_inputs(run: Run) -> tuple[Any, ...]:
    return request(run.settings, "Z"), lepton_calibration(run), _checks(run)


def start_correction(run: Run) -> None:
    """Let a worker fit it beside the other stages."""
    if run.settings.z_simulation is None:
        return
    stages = run.stages
    if not (
        stages
        and stages.take_over("correction", stages.key("correction", *_correction_inputs(run)))
    ):
        _submitted(run)


def _start_w_like(run: Run) -> None:
    """Its correction, on a worker that would otherwise wait, if two fits at once are small."""
    settings = run.settings
    if run.stages and settings.w_simulation and settings.uncertainties.w_like:
        with holding_warnings():
            counts = run.workers.submit(attrgetter("counts"), _simulation_input(run)).result()
            if counts["events"] < _SMALL:
                _submitted(for_w_like(run))


@shared
def correction(run: Run) -> Fitted | None:
    def finish() -> Fitted:
        held = _submitted(run)
        _start_w_like(run)
        with run.workers.step(run.label("Fitting the correction")):
            return held.result()

    if run.settings.z_simulation is None:
        return None
    return run.stage("correction", finish, *_correction_inputs(run))


def fill_spectrum(run: Run, *, truth: bool) -> partial[ZSpectrum]:
    cuts, radius = run.settings.selection, run.settings.detector.radius
    return partial(ZSpectrum.from_events, selection=cuts, radius=radius, truth=truth)


def reweighted(tuning: Tuning, events: ak.Array) -> ak.Array:
    return ak.with_field(tuning.moved(events), tuning.weights(events, "Z"), "weight")


@shared
def data_spectra(run: Run) -> ZSums:
    smearing = lepton_corrections(run)[0] if run.settings.uses_z_simulation_for_pt else None
    fill = fill_spectrum(run, truth=False)
    return over_z_data(run, "Boson pT of the data", fill, applying(smearing))


def fit_spectrum(run: Run, simulated: ZSpectrum, fractions: Any = ()) -> BosonPtWeights:
    options, data = run.settings.calibration, data_spectra(run)
    return fit_boson_pt(
        data.less(run.settings.z_fractions | dict(fractions)),
        simulated,
        transfer=options.transfer_uncertainty,
        mass_scaling=options.mass_scaling,
    )


def z_tuning(run: Run) -> Tuning:
    """Without the weights in boson pT, which are fitted with it."""
    fitted = correction(run)
    return Tuning(lepton_corrections(run)[1], *(fitted or (None, None)))


def simulated_spectrum(run: Run) -> ZSpectrum:
    chunks, steps = samples(run)["z_simulation"], partial(reweighted, z_tuning(run))
    held = chunks.collect("Boson pT of the simulation", fill_spectrum(run, truth=True), steps)
    return cast("ZSpectrum", held.result())
