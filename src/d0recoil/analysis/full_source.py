"""Templates and budget from a full simulation, whose recoil is corrected."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, cast

import numpy as np

from d0recoil._typing import Floats
from d0recoil.analysis.boson_stage import boson_pt
from d0recoil.analysis.chunks import Chunks
from d0recoil.analysis.correction_stage import correction
from d0recoil.analysis.reading import request, samples
from d0recoil.analysis.reconstructed import Change, Reconstructed
from d0recoil.analysis.refit_stage import (
    REPLICAS,
    calibration_changes,
    photon_changes,
    replicas,
    tuning,
)
from d0recoil.analysis.run import Run, shared
from d0recoil.errors import InputError, warn
from d0recoil.fitting import FitResult, Templates, check_line_shape
from d0recoil.fitting.propagation import stat_correlation, variation_shifts
from d0recoil.templates.spectra import moved_by, with_changes
from d0recoil.uncertainties.budget import Budget

_MANY_EXTRAPOLATED = 0.05
_VARIED = 0.1  # of the candidates, or of events in [uncertainties] if that is more
_FSR_SHARE = 0.3  # of the correction for photons, whose stand-ins lie along the lepton
_IN_THE_SIMULATION = "taken as the full simulation has them"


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
    if (share := made.counts["extrapolated"] / made.counts["generated"]) > _MANY_EXTRAPOLATED:
        warn(
            f"{share:.0%} of the simulated events lie outside what the Z events cover in boson pT "
            "or in a condition, so the correction of their recoil is extrapolated."
        )
    if photons := photon_changes(run, chunks):
        held = chunks.collect(run.label("FSR photons"), partial(source.changes, photons, 1.0))
        change = np.sum(list(held.result().values()), axis=0)
        made = with_changes(moved_by(made, change), {"fsr": _FSR_SHARE * change})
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


def vary(
    run: Run, source: Reconstructed, chunks: Chunks, made: Templates, changes: Mapping[str, Change]
) -> dict[str, Floats]:
    """What each change adds to the spectra of these templates."""
    if not changes:
        return {}
    share = _VARIED * max(run.settings.uncertainties.events / made.counts["selected"], 1.0)
    share = min(share, 1.0)
    held = chunks.collect(run.label("Variations"), partial(source.changes, changes, share))
    return cast("dict[str, Floats]", held.result())


def budget(run: Run, fits: Mapping[str, FitResult]) -> tuple[Budget, Floats]:
    """With the statistical correlation of the fits."""
    made, chunks = templates(run), samples(run)["w_simulation"]

    def compute() -> dict[str, Floats]:
        changes = replicas(run) | calibration_changes(run)
        return vary(run, reconstructed(run), chunks, made, changes)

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
    if "fsr" in made.variations:
        label = f"{_FSR_SHARE:.0%} of the correction for photons that the simulation does not name"
        found.add_variation("fsr", {label: variation_shifts(fits, made, "fsr")["fsr"]})
    for source in ("unfolding", "acceptance"):  # of a library
        del found.sources[source]
    if REPLICAS not in changes:
        found.leave_out("needs [z_simulation]", REPLICAS)
    found.leave_out("needs lepton = true in [calibration]")
    return found, stat_correlation(fits, made)
