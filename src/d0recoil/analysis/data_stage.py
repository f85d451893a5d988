"""The stages that read the measured events: W candidates, and Z events for the library."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import awkward as ak

from d0recoil.analysis.chunks import After, read_together
from d0recoil.analysis.lepton_stage import applying, lepton_corrections
from d0recoil.analysis.library_checks import luminosity_match, z_notices
from d0recoil.analysis.passes import WData, WPass, ZData, ZPass, explained_by
from d0recoil.analysis.reading import over_z_backgrounds, recoil_half, request, samples
from d0recoil.analysis.run import Run, shared
from d0recoil.analysis.workers import Held
from d0recoil.errors import warn
from d0recoil.parsing.tally import Chunk
from d0recoil.recoil import Conditions, LibraryInput
from d0recoil.recoil.luminosity import LuminosityMatch


class ZStage(NamedTuple):
    data: ZData  # without its single events
    match: LuminosityMatch | None  # also if its weights are not used
    backgrounds: dict[str, LibraryInput]


def _wants_w(run: Run) -> bool:
    """Whether the Z events may be reweighted to the W events."""
    settings = run.settings
    return bool(settings.w and settings.library.reweight_luminosity and not run.parent)


@shared
def _reweights(run: Run) -> bool:
    """Weights in luminosity take a second pass, for which the events are kept."""
    chunks = samples(run)["z"]
    plans = [each.plan for each in chunks.pieces("Opening the Z files")[:1] if each.plan]
    twice = _wants_w(run) and any("luminosity" in plan.columns for plan in plans)
    chunks.keep |= twice
    return twice


def _z_pass(run: Run, match: LuminosityMatch | None = None, *, last: bool) -> ZPass:
    settings = run.settings
    varied = (
        last and bool(run.stages) and settings.uncertainties.budget and not settings.w_simulation
    )
    options = settings.library
    return ZPass(
        settings.lepton_model,
        settings.selection,
        options.binning,
        match,
        varied,
        Conditions.of(options),
    )


@shared
def w_data(run: Run) -> WData:
    settings = run.settings
    smearing = lepton_corrections(run)[0] if settings.w_simulation else None
    job = WPass(
        settings.lepton_model,
        settings.selection,
        settings.templates.binning,
        settings.channels,
        settings.library.conditions,
    )

    def read() -> WData:
        w, z, totals = samples(run)["w"], samples(run)["z"], dict[int, Held[Any]]()
        passes: list[Any] = [(w, After((applying(smearing),), job))]
        if run.stages and not smearing and set(w.sample.paths()) & set(z.sample.paths()):
            passes.append((z, _z_pass(run, last=not _reweights(run))))
        w.pieces("Opening the W files")
        for k, held in read_together("Reading W events", passes):
            totals[k] = run.workers.add(totals.get(k), held)
        if 1 in totals:
            run.give(_first_z_pass, totals[1])
        found = totals[0].result() if 0 in totals else None
        with explained_by([found and found.checks], settings.lepton_model):  # such as a wrong unit
            w.report(found)
        return cast("WData", found)

    return run.stage("W events", read, request(settings, "W"), smearing, job.profiles)


@shared
def _first_z_pass(run: Run) -> Held[ZData]:
    job = After((recoil_half(run),), _z_pass(run, last=not _reweights(run)))
    return samples(run)["z"].sum(run.label("Reading Z events"), job)


def _binned(job: ZPass, events: ak.Array) -> LibraryInput:
    return job(Chunk.of(events)).measured


@shared
def z_on_workers(run: Run) -> tuple[Held[ZData], ZStage]:
    """The Z events where the check can have them, and what comes back of them."""
    chunks, settings, twice = samples(run)["z"], run.settings, _reweights(run)
    w = w_data(run) if twice or run.stages else None
    fetch = partial(run.workers.submit, partial(replace, first=None))
    chunks.report(z := fetch(held := _first_z_pass(run)).result())
    match = luminosity_match(z, w, used=twice)
    if twice:
        held = chunks.sum("Reweighting Z events", _z_pass(run, match, last=True))
        z = fetch(held).result()
    if not settings.w_simulation:
        warn(*z_notices(z, calibrated=settings.calibration.lepton))
    fill = partial(_binned, _z_pass(run, z.match, last=False))
    others = over_z_backgrounds(run, "Reading a Z background", fill)
    return held, ZStage(z, match, {name: each.result() for name, each in others.items()})


@shared
def z_data(run: Run) -> ZStage:
    settings = run.settings
    inputs = (
        run.stages and w_data(run).luminosity,
        request(settings, "Z"),
        not settings.w_simulation,
    )
    return run.stage("Z events", lambda: z_on_workers(run)[1], inputs)


def net_recoils(
    run: Run, measured: LibraryInput | None = None, fractions: Any = ()
) -> LibraryInput:
    """Z events minus their backgrounds, at the W events' conditions: what is unfolded."""
    z, settings = z_data(run), run.settings
    measured = measured or z.data.measured
    for name, fraction in (settings.z_fractions | dict(fractions)).items():
        measured = measured.subtract(z.backgrounds[name], fraction, name=name)
    if settings.library.conditions and _wants_w(run):
        for name, profile in w_data(run).profiles.items():
            measured = measured.match(name, profile, max_recoil=settings.selection.max_recoil)
    return measured
