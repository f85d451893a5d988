"""Templates and budget from a full simulation, whose recoil is corrected."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, cast

import awkward as ak
import numpy as np

from d0recoil._typing import Floats
from d0recoil.analysis.boson_stage import boson_pt
from d0recoil.analysis.chunks import Chunks
from d0recoil.analysis.correction_stage import (
    Tuning,
    correction,
    correction_pass,
    data_inputs,
    fill_spectrum,
    fit_correction,
    fit_spectrum,
    reweighted,
    z_tuning,
)
from d0recoil.analysis.lepton_stage import lepton_calibration
from d0recoil.analysis.reading import portion, request, samples
from d0recoil.analysis.reconstructed import Change, Reconstructed
from d0recoil.analysis.run import Run, shared
from d0recoil.analysis.seeds import stream
from d0recoil.calibration import BosonPtWeights
from d0recoil.correction import RecoilCorrection
from d0recoil.errors import InputError, holding_warnings, warn
from d0recoil.fitting import FitResult, Templates, check_line_shape
from d0recoil.fitting.propagation import stat_correlation, variation_shifts
from d0recoil.templates.spectra import with_changes
from d0recoil.uncertainties.budget import Budget

# A change of the correction is far less noisy than the correction, so fewer events serve for it.
_REFIT_DATA, _REFIT_SIMULATION = 60_000, 100_000
_LEAST_STEP = 0.002  # of a background's fraction, which stands out from the tolerance of the fit
_MANY_EXTRAPOLATED = 0.05
REPLICAS, BACKGROUND = "recoil_statistics", "z_backgrounds"
_IN_THE_SIMULATION = "the full simulation stands for it"


def tuning(run: Run) -> Tuning:
    spectrum = boson_pt(run)
    return replace(z_tuning(run), boson_pt=spectrum and spectrum.weights)


def reconstructed(run: Run) -> Reconstructed:
    settings = run.settings
    assert settings.w_simulation is not None
    return Reconstructed(
        settings.selection, settings.detector.radius, settings.templates.binning, settings.channels,
        settings.w_simulation.shape, settings.seed,
    )  # fmt: skip


def fill(run: Run, source: Reconstructed, chunks: Chunks, variations: Any) -> Templates:
    job = partial(source.templates, tuning(run), boson_pt(run), variations)
    found = chunks.sum(run.label("Templates"), job).result()
    chunks.report(found)
    made: Templates = found.output
    if not made.counts["selected"]:
        raise InputError(
            f"{chunks.sample.files[0]}: none of {made.counts['generated']:,} simulated events "
            "passes the W selection. Check [selection], the columns and the unit."
        )
    plans = [each.plan for each in chunks.pieces("Templates") if each.plan]
    has_photons = all(
        plan.truth or "fsr_px" in plan.columns or "fsr_pt" in plan.columns for plan in plans
    )
    if run.settings.z_simulation and run.settings.generator.fsr and not (has_photons or run.parent):
        warn(
            "[w_simulation] has neither GenPart nor the columns fsr_pt and fsr_phi, so any FSR "
            "photons in its recoil are corrected as if they were hadrons. With bare muons, each 1% "
            "by which the correction widens the recoil then lowers the MT fit by about 1.5 MeV and "
            "the MET fit by 5. Give those columns, or if there is no FSR set fsr = false in "
            "[generator]."
        )
    if (share := made.counts["extrapolated"] / made.counts["generated"]) > _MANY_EXTRAPOLATED:
        warn(
            f"{share:.0%} of the simulated events lie outside what the Z events cover in boson pT "
            "or in a condition, so the correction of their recoil is extrapolated."
        )
    return made


@shared
def templates(run: Run) -> Templates:
    settings, chunks, fitted = run.settings, samples(run)["w_simulation"], correction(run)
    assert settings.w_simulation is not None
    variations = settings.w_simulation.weight_variations

    def compute() -> Templates:
        if not all(each.plan and each.plan.gives_mass for each in chunks.pieces("Templates")):
            raise InputError(
                f"{chunks.sample.files[0]}: templates are reweighted in the true mass, so "
                "[w_simulation] needs the column boson_mass, or GenPart."
            )
        return fill(run, reconstructed(run), chunks, variations)

    inputs = request(settings, "W"), fitted and run.key("correction"), boson_pt(run)
    made = run.stage("full templates", compute, *inputs)
    warn(check_line_shape(made))
    if fitted is None:
        warn(
            "The recoil of [w_simulation] is not corrected, which can move the mass by hundreds of "
            "MeV. Add [z_simulation], with Z events of the same simulation."
        )
    return made


def replicas(run: Run) -> dict[str, Change]:
    nominal, count = tuning(run), run.settings.uncertainties.replicas
    if nominal.recoil is None:
        return {}
    drawn = nominal.recoil.replicas(count, rng=stream(run.settings.seed, "replica"))
    return {REPLICAS: Change(tuple(replace(nominal, recoil=each) for each in drawn), nominal)}


def _z_inputs(binned: Any, spectrum: Any, tunings: Mapping[str, Tuning], events: ak.Array) -> Any:
    return {
        "recoils": {name: binned(each.moved(events)) for name, each in tunings.items()},
        "spectra": {name: spectrum(reweighted(each, events)) for name, each in tunings.items()},
    }


def _refit(fractions: Mapping[str, float], name: str, inputs: Any, *data: Any) -> RecoilCorrection:
    with holding_warnings():  # the nominal fit has given them
        found = fit_correction(
            fractions, {"check": False}, inputs["recoils"][name], *data
        ).correction
    if not found.fit.converged:
        warn("A varied correction did not converge, so the budget's rows from it are rough.")
    return found


def _refitted(run: Run) -> dict[str, Change]:
    """Each lepton calibration and background fraction, with the recoil and boson pT fitted anew."""
    settings, nominal, calibration = run.settings, tuning(run), lepton_calibration(run)
    leptons = (
        calibration.variations(by_eta=settings.channels.eta is not None) if calibration else {}
    )
    steps = {
        x.name: (max(x.uncertainty, _LEAST_STEP), x)
        for x in settings.z_backgrounds
        if x.uncertainty
    }
    if nominal.recoil is None or not (leptons or steps):
        return {}
    # A scale that varies with η averages to nothing in the Z boson, and needs no fit.
    refits = {k: each for k, each in leptons.items() if "η" not in k}
    base, job, fractions = z_tuning(run), correction_pass(run), settings.z_fractions
    tunings = {"": base} | {k: replace(base, leptons=each.correction) for k, each in refits.items()}
    share = _REFIT_SIMULATION / nominal.recoil.counts["simulation"]["events"]
    inputs = samples(run)["z_simulation"].collect(
        "Z events with varied leptons",
        partial(_z_inputs, job.binned, fill_spectrum(run, truth=True), tunings),
        partial(portion, 0.0, share, settings.seed),
    )
    data = data_inputs(run, replace(job, capacity=_REFIT_DATA), "Z events for the variations")
    tasks = [(fractions, name, inputs, *data) for name in tunings]
    tasks += [
        (fractions | {k: x.fraction + step}, "", inputs, *data) for k, (step, x) in steps.items()
    ]
    found = iter([each.result() for each in run.workers.hold("Varied corrections", _refit, tasks)])
    spectra = run.workers.submit(itemgetter("spectra"), inputs).result()

    def weights(name: str) -> BosonPtWeights | None:
        with holding_warnings():
            return fit_spectrum(run, spectra[name]) if nominal.boson_pt else None

    varied = {
        k: replace(each, recoil=next(found), boson_pt=weights(k)) for k, each in tunings.items()
    }
    changes = {
        f"{each.source}: {name}": Change((varied[name],), varied[""], each.factor)
        if name in varied
        else Change((replace(nominal, leptons=each.correction),), nominal, each.factor)
        for name, each in leptons.items()
    }
    for name, (step, each) in steps.items():
        more = replace(varied[""], recoil=next(found))
        changes[f"{BACKGROUND}: {name}"] = Change((more,), varied[""], each.uncertainty / step)
    return changes


def vary(
    run: Run, source: Reconstructed, chunks: Chunks, made: Templates, changes: Mapping[str, Change]
) -> dict[str, Floats]:
    """What each change adds to the spectra of these templates."""
    if not changes:
        return {}
    share = min(run.settings.uncertainties.events / 2 / made.counts["selected"], 1.0)
    held = chunks.collect(run.label("Variations"), partial(source.changes, changes, share))
    return cast("dict[str, Floats]", held.result())


def budget(run: Run, fits: Mapping[str, FitResult]) -> tuple[Budget, Floats]:
    """With the statistical correlation of the fits."""
    made, chunks = templates(run), samples(run)["w_simulation"]

    def compute() -> dict[str, Floats]:
        return vary(run, reconstructed(run), chunks, made, replicas(run) | _refitted(run))

    changes = run.stage("full variations", compute, run.key("full templates"))
    found, varied = Budget(tuple(fits)), with_changes(made, changes)
    for name in changes:
        shifts = np.array(list(variation_shifts(fits, varied, name).values()))
        source, _, label = name.partition(": ")
        if label:
            found.add_variation(source, {label: shifts[0]})
        else:
            found.add_covariance(source, shifts.T @ shifts)
    for source in ("fsr", "efficiency", "window"):
        found.leave_out(_IN_THE_SIMULATION, source)
    for source in ("unfolding", "acceptance"):  # of a library
        del found.sources[source]
    if REPLICAS not in changes:
        found.leave_out("needs [z_simulation]", REPLICAS)
    found.leave_out("needs lepton = true in [calibration]")
    return found, stat_correlation(fits, made)
