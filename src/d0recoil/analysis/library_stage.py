"""The stages of the library: its response, its unfolding, and the check of the Z events."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import Any, cast

from d0recoil.analysis.check_stage import submit_check
from d0recoil.analysis.data_stage import net_recoils, z_data, z_on_workers
from d0recoil.analysis.detector_stage import detector_calibration, detector_for
from d0recoil.analysis.lepton_stage import lepton_corrections
from d0recoil.analysis.library_checks import warn_of_response
from d0recoil.analysis.passes import warn_of_failures
from d0recoil.analysis.reading import request, samples
from d0recoil.analysis.run import Run, shared
from d0recoil.analysis.workers import Held
from d0recoil.analysis.z_simulation import ZSimulation, residuals_of_files
from d0recoil.checks import SplitCheck
from d0recoil.recoil import BosonResponse, RecoilLibrary, build_library
from d0recoil.recoil.response import Residuals

_PROVENANCE = {"z", "response", "generator", "detector", "selection", "library", "seed"}
_IF_GIVEN = {"z_backgrounds", "z_simulation", "calibration"}


@shared
def residuals(run: Run) -> Held[Residuals] | None:
    """The errors of the measured boson: from the user's simulation, or else the lepton model's."""
    settings, wanted = run.settings, run.settings.library.response_events
    if settings.library.unfolding == "none":
        return None
    detector = detector_for(run, z_data(run).data)
    if settings.response:
        return residuals_of_files(samples(run)["response"], detector, settings.selection, wanted)
    if settings.w_simulation and settings.z_simulation:
        chunks, leptons = samples(run)["z_simulation"], lepton_corrections(run)[1]
        return residuals_of_files(chunks, detector, settings.selection, wanted, leptons, quiet=True)
    return ZSimulation.of(settings, detector).residuals(wanted, run.workers)


@shared
def response(run: Run) -> BosonResponse | None:
    if run.parent or (errors := residuals(run)) is None:
        return response(run.parent) if run.parent else None
    held = run.workers.submit(BosonResponse.from_residuals, errors, run.settings.library.binning)
    return cast("BosonResponse", held.result())


@shared
def _inputs(run: Run) -> tuple[Any, ...]:
    settings, fields = run.settings, z_data(run).data.fields
    full = settings.w_simulation and (request(settings, "Z"), run.key_for("lepton calibration"))
    return net_recoils(run), fields, detector_calibration(run), full


@shared
def library(run: Run) -> RecoilLibrary:
    inputs, options = _inputs(run), run.settings.library

    def unfold() -> RecoilLibrary:
        kernel = response(run)
        with run.workers.step(run.label("Unfolding")):
            made = build_library(
                inputs[0],
                kernel,
                unfolding=options.unfolding,
                iterations=options.iterations,
                provenance={"created": datetime.now(UTC).isoformat(timespec="seconds")},
            )
        warn_of_response(made)
        return made

    found = run.stage("library", unfold, *inputs)
    # Settings that the library does not depend on may have changed since.
    found = replace(found, provenance={**found.provenance, **_provenance(run)})
    if run.stages:
        run.stages.done["library"] = run.stages.done["library"]._replace(value=found)
    return found


@shared
def origin(run: Run) -> dict[str, Any]:
    """The files and settings behind a library or a correction."""
    settings = run.settings
    sections = _PROVENANCE | (_IF_GIVEN & settings.model_fields_set)
    return {
        "files": settings.z.paths(),
        **({"w_files": list(settings.w.files)} if settings.w else {}),
        "settings": settings.model_dump(mode="json", include=sections),
    }


def _provenance(run: Run) -> dict[str, Any]:
    z, match, _ = z_data(run)
    own = z.luminosity.mean if z.luminosity and z.luminosity.effective_events else None
    calibration = detector_calibration(run)
    return origin(run) | {
        "cutflow": z.cutflow.to_list(),
        "luminosity": match
        and match._asdict() | {"weights": match.weights.model_dump(mode="json")},
        "mean_luminosity": match.w_mean if match else own,
        **({"calibration": calibration.to_dict()} if calibration else {}),
    }


def start_check(run: Run) -> Callable[[], SplitCheck | None]:
    """It runs beside the other stages, and the function waits for it.

    It tests the fast simulation, so it is left out where a full one makes the templates.
    """
    settings, stages = run.settings, run.stages
    if settings.w_simulation or not settings.uncertainties.split_check:
        return lambda: None
    spectrum = settings.generator.files is None and not settings.calibration.boson_pt
    inputs = *_inputs(run), spectrum
    if stages and stages.take_over("check", stages.key("check", *inputs)):
        return partial(run.stage, "check", lambda: None, *inputs)
    held, (z, *_) = z_on_workers(run)
    parts = held, z.cutflow.passed, detector_for(run, z), response(run), run.workers
    finish = submit_check(settings, *parts, peak_only=not stages, spectrum=spectrum)
    return partial(run.stage, "check", finish, *inputs)


def checked_library(run: Run) -> RecoilLibrary:
    checks, settings = z_data(run).data.checks, run.settings
    if checks:
        warn_of_failures(checks, settings.lepton_model, met_offset=not settings.models_offset)
    finish_check, made = start_check(run), library(run)
    finish_check()
    return made
