"""The tunings of a full simulation that follow from other leptons, backgrounds or photons."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import awkward as ak
import numpy as np

from d0recoil.analysis.boson_stage import boson_pt
from d0recoil.analysis.chunks import Chunks, Step
from d0recoil.analysis.correction_stage import (
    Tuning,
    correction_pass,
    data_inputs,
    fill_spectrum,
    fit_spectrum,
    reweighted,
    z_tuning,
)
from d0recoil.analysis.extra_photons import ExtraPhoton, photon_sums
from d0recoil.analysis.lepton_stage import lepton_calibration
from d0recoil.analysis.reading import portion, samples
from d0recoil.analysis.reconstructed import Change
from d0recoil.analysis.run import Run, shared
from d0recoil.analysis.seeds import stream
from d0recoil.analysis.workers import Held
from d0recoil.calibration import BosonPtWeights
from d0recoil.calibration.lepton import LeptonVariation
from d0recoil.correction import RecoilCorrection
from d0recoil.correction.refit import Refit
from d0recoil.errors import holding_warnings, warn
from d0recoil.events.records import weights

REPLICAS, BACKGROUND = "recoil_statistics", "z_backgrounds"
# A change of the correction is far less noisy than the correction, so fewer events serve for it.
_SIMULATED = 200_000
_PHOTONS = "photons"
_SEEN = 2.0  # standard deviations of the photons' rate
_MOST_PHOTONS = 0.1  # bare electrons radiate with a strength of 0.05


def tuning(run: Run) -> Tuning:
    spectrum = boson_pt(run)
    return replace(z_tuning(run), boson_pt=spectrum and spectrum.weights)


def replicas(run: Run) -> dict[str, Change]:
    nominal, count = tuning(run), run.settings.uncertainties.replicas
    if nominal.recoil is None:
        return {}
    drawn = nominal.recoil.replicas(count, rng=stream(run.settings.seed, "replica"))
    return {REPLICAS: Change(tuple(replace(nominal, recoil=each) for each in drawn), nominal)}


def names_photons(chunks: Chunks) -> bool:
    plans = [each.plan for each in chunks.pieces("Opening the files") if each.plan]
    return all(plan.truth or {"fsr_px", "fsr_pt"} & plan.columns.keys() for plan in plans)


def _part(run: Run) -> Step:
    recoil = z_tuning(run).recoil
    assert recoil is not None
    share = _SIMULATED / recoil.counts["simulation"]["events"]
    return partial(portion, 0.0, share, run.settings.seed)


@shared
def photon_strength(run: Run) -> float:
    """Of the radiation that reaches the simulation's recoil, if a sample does not name it."""
    settings, found = run.settings, samples(run)
    if not settings.z_simulation or all(
        names_photons(found[name]) for name in ("z_simulation", "w_simulation")
    ):
        return 0.0
    fill = partial(photon_sums, settings.selection, settings.detector.radius)
    held = found["z_simulation"].collect("FSR photons in the recoil", fill, _part(run))
    echo, variance, for_each = held.result()
    if echo <= _SEEN * np.sqrt(variance):
        return 0.0
    if echo > _MOST_PHOTONS * for_each:
        warn(
            "The recoil of [z_simulation] holds more of what its leptons lack than FSR explains, "
            "so nothing is done about its photons. Check that MET was made with these leptons and "
            "that the true boson is the one before FSR, or give the columns fsr_pt and fsr_phi."
        )
        return 0.0
    return float(echo / for_each)


def _lepton_variations(run: Run) -> dict[str, LeptonVariation]:
    calibration, by_eta = lepton_calibration(run), run.settings.channels.eta is not None
    return calibration.variations(by_eta=by_eta) if calibration else {}


def _z_inputs(
    binned: Any, spectrum: Any, tunings: Mapping[str, Tuning], strength: float, events: ak.Array
) -> dict[str, Any]:
    recoils = {name: binned(each.moved(events)) for name, each in tunings.items()}
    if strength:
        moved = tunings[""].moved(events)
        right, wrong = (ExtraPhoton(strength, known)(moved) for known in (True, False))
        wrong = ak.with_field(wrong, -weights(wrong), "weight")
        recoils[_PHOTONS] = recoils[""] + binned(right) + binned(wrong)
    spectra = {name: spectrum(reweighted(each, events)) for name, each in tunings.items()}
    return {"recoils": recoils, "spectra": spectra}


@shared
def _inputs(run: Run) -> Held[Any]:
    """Of the same simulated Z events: "" as they are, and then each variation by its name."""
    base, chunks = z_tuning(run), samples(run)["z_simulation"]
    # A scale that varies with η averages to nothing in the Z boson, and needs no fit.
    tunings = {"": base} | {
        name: replace(base, leptons=each.correction)
        for name, each in _lepton_variations(run).items()
        if "η" not in name
    }
    strength = 0.0 if names_photons(chunks) else photon_strength(run)
    # With room for all events, since thinning would not cancel between the variations.
    job = replace(correction_pass(run), capacity=10 * _SIMULATED)
    fill = partial(_z_inputs, job.binned, fill_spectrum(run, truth=True), tunings, strength)
    return chunks.collect("Varied Z events", fill, _part(run))


def _linearised(found: RecoilCorrection, inputs: Any, data: Any, *backgrounds: Any) -> Refit:
    subtracted = [*zip(backgrounds, found.backgrounds.values(), strict=True)]
    return Refit.of(found, data, inputs["recoils"][""], subtracted)


@shared
def _refit(run: Run) -> Held[Refit]:
    return run.workers.submit(_linearised, z_tuning(run).recoil, _inputs(run), *data_inputs(run))


def _following(
    name: str, fractions: Mapping[str, float], refit: Refit, inputs: Any, *backgrounds: Any
) -> RecoilCorrection:
    subtracted = [*zip(backgrounds, fractions.values(), strict=True)]
    return refit.following(inputs["recoils"][name], subtracted)


def _refitted(run: Run, name: str = "", fractions: Any = ()) -> Held[RecoilCorrection]:
    given = run.settings.z_fractions | dict(fractions), _refit(run), _inputs(run)
    return run.workers.submit(_following, name, *given, *data_inputs(run)[1:])


def photon_changes(run: Run, chunks: Chunks) -> dict[str, Change]:
    """What it would change to know the photons of these events, and those of the Z events."""
    changes = {}
    if strength := photon_strength(run.root):
        nominal = tuning(run.root)
        if not names_photons(chunks):
            right, wrong = (
                replace(nominal, photon=ExtraPhoton(strength, x)) for x in (True, False)
            )
            changes["in these events"] = Change((right,), wrong)
        if not names_photons(samples(run)["z_simulation"]):
            right = replace(nominal, recoil=_refitted(run.root, _PHOTONS).result())
            changes["in the correction"] = Change((right,), nominal)
    return changes


def calibration_changes(run: Run) -> dict[str, Change]:
    """Each lepton calibration and background fraction, with the recoil and boson pT fitted anew."""
    nominal, leptons = tuning(run), _lepton_variations(run)
    raised = {
        x.name: x.fraction + x.uncertainty for x in run.settings.z_backgrounds if x.uncertainty
    }
    if nominal.recoil is None or not (leptons or raised):
        return {}
    spectra = run.workers.submit(itemgetter("spectra"), _inputs(run)).result()
    recoils = {name: _refitted(run, name) for name in spectra if name}
    backgrounds = {name: _refitted(run, "", {name: x}) for name, x in raised.items()}

    def pt_weights(name: str) -> BosonPtWeights | None:
        with holding_warnings():  # the nominal fit has given them
            return fit_spectrum(run, spectra[name]) if nominal.boson_pt else None

    changes, reference = {}, replace(nominal, boson_pt=pt_weights(""))
    with run.workers.step("Varied corrections"):
        for name, each in leptons.items():
            varied = replace(reference, leptons=each.correction)
            if name in recoils:
                varied = replace(varied, recoil=recoils[name].result(), boson_pt=pt_weights(name))
            changes[f"{each.source}: {name}"] = Change((varied,), reference, each.factor)
        for name, held in backgrounds.items():
            varied = replace(nominal, recoil=held.result())
            changes[f"{BACKGROUND}: {name}"] = Change((varied,), nominal)
    return changes
