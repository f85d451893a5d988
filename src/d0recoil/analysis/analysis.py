"""The whole measurement, wired from its stages."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, Self

import numpy as np

from d0recoil.analysis import toml_file
from d0recoil.analysis.budget_stage import evaluate_budget
from d0recoil.analysis.check_stage import start_check
from d0recoil.analysis.data import WData, detector_for, read_w_data
from d0recoil.analysis.library_stage import LibraryStage, make_library, prepare_library
from d0recoil.analysis.result import Result
from d0recoil.analysis.settings import AnalysisSettings
from d0recoil.analysis.w_simulation import WSimulation
from d0recoil.analysis.workers import Progress, Workers, open_workers
from d0recoil.errors import AnalysisWarning, InputError, warn
from d0recoil.fitting import (
    Combination,
    FitResult,
    JointResult,
    Templates,
    check_line_shape,
    combine,
    fit_all,
    fit_covariances,
    fit_joint,
)
from d0recoil.fitting.results import goodness
from d0recoil.recoil import RecoilLibrary
from d0recoil.templates.fill import fill_templates
from d0recoil.uncertainties.budget import OTHER_SOURCES, RECOIL_SOURCES, Budget
from d0recoil.uncertainties.influence import Scores, measure_influence
from d0recoil.uncertainties.variations import detector_variations

_TEMPLATE_FACTOR, _MIN_TEMPLATE = 30, 3_000_000
_POOR_FIT = 1e-3
_MANY_BORROWED = 0.1


class Analysis(AnalysisSettings):
    """The settings of a measurement, and the way to carry it out.

    Each argument is a section of analysis.toml, given as a dict, or as a `Sample`, `Detector`,
    `Selection` or `Fits`:
    ``Analysis(z={"files": ["z.root"]}, w={"files": ["w.root"]}, detector={"preset": "ideal"})``.
    """

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str]) -> Self:
        """Read the settings. Paths in the file are relative to it."""
        return toml_file.load(cls, path)

    def build_library(
        self, *, workers: int | None = None, scheduler: Any = None, progress: Progress | None = None
    ) -> RecoilLibrary:
        """The library alone, with a check of the Z peak. The arguments are those of `run`.

        W files are read only to match the luminosity.
        """
        with _gathered_warnings(), open_workers(workers, scheduler, progress) as pool:
            stage = prepare_library(self, pool)
            finish_check = start_check(self, stage, pool, peak_only=True)
            library = make_library(self, stage, pool)
            finish_check()
        return library

    def run(
        self, *, workers: int | None = None, scheduler: Any = None, progress: Progress | None = None
    ) -> Result:
        """Build the library and the templates, fit, and evaluate the uncertainties.

        For one ``seed`` the result is the same for any workers.

        Parameters
        ----------
        workers
            The number of threads. The default is one for each core.
        scheduler
            The address of a Dask scheduler, or a client, to use instead.
        progress
            Called with a step's label, the tasks done, and their number or None.
        """
        if self.w is None:
            raise InputError("There are no W events to fit. Add a [w] section with their files.")
        for sample in filter(None, (self.z, self.w, self.response, self.generator.sample)):
            sample.paths()  # a missing file should not be found out minutes later
        with _gathered_warnings() as notices, open_workers(workers, scheduler, progress) as pool:
            with pool.step("Reading W events"):
                w = read_w_data(self, self.w)
            stage = prepare_library(self, pool, w, varied=self.uncertainties.budget)
            finish_check = start_check(self, stage, pool)
            library = make_library(self, stage, pool)
            parts = _measure(self, stage, library, w, pool)
            check = finish_check()
        if self.blinding is not None:
            for name in ("fits", "joint", "combination"):
                parts[name] = parts[name] and self.blinding.blinding.apply(parts[name])
        return Result(
            **parts,
            library=library,
            data=w.hists,
            cutflows={"z": stage.z.cutflow, "w": w.cutflow},
            check=check,
            warnings=tuple(notices),
            settings=self.model_dump(mode="json"),
        )


@contextmanager
def _gathered_warnings() -> Iterator[list[str]]:
    """Hold warnings back, then give each once, and list ours."""
    notices: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AnalysisWarning)
            yield notices
    finally:
        for text, each in {str(each.message): each for each in caught}.items():
            if issubclass(each.category, AnalysisWarning):
                notices.append(text)
            warnings.warn(each.message, stacklevel=4)


def _measure(
    settings: Analysis, stage: LibraryStage, library: RecoilLibrary, w: WData, pool: Workers
) -> dict[str, Any]:
    detector = detector_for(settings, "W", w.fields)
    if (profile := w.luminosity) is not None:
        window = detector.window.averaged(profile.values, profile.sums[0])
        detector = detector.replace(window=window)
    simulation = WSimulation(settings.generator, settings.seed, pool)
    common: dict[str, Any] = {
        "detector": detector,
        "recoil": library.sampler,
        "selection": settings.selection,
        "binning": settings.templates.binning,
    }
    fill = partial(fill_templates, line_shape=settings.generator.shape, **common)
    acceptance = simulation.acceptance(fill)
    wanted = max(_TEMPLATE_FACTOR * w.effective_events, _MIN_TEMPLATE)
    events = settings.templates.events or math.ceil(wanted / acceptance)
    templates = simulation.run("Templates", fill, events)
    with pool.step("Fits"):
        fits = fit_all(w.hists, templates, settings.fits, backgrounds=settings.backgrounds)
        joint = _joint(settings, w, templates)
    _warn_of_fits(fits, templates)

    valid = {name: each for name, each in fits.items() if each.valid}
    budget, combination = Budget(tuple(valid)), None
    if valid and settings.uncertainties.budget:
        signal = 1 - sum(each.fraction for each in settings.backgrounds)
        measure = partial(
            measure_influence,
            scored=Scores.of(fits, templates, signal),
            axes=settings.library.binning.coarse_axes(),
            variants={name: each.detector for name, each in detector_variations(detector).items()},
            **common,
        )
        events = math.ceil(settings.uncertainties.events / acceptance)
        influence = simulation.run("Sensitivity of the fits", measure, events)
        budget = evaluate_budget(settings, stage, library, detector, influence, pool)
        combination = _combine(valid, templates, budget, influence.correlation)
    else:
        why = "budget is false in [uncertainties]" if valid else "no fit is valid"
        budget.notes = dict.fromkeys([*RECOIL_SOURCES, "lepton_resolution", "lepton_scale"], why)
    if not settings.backgrounds:
        budget.notes["backgrounds"] = "none is given in [[backgrounds]]"
    return {
        "fits": budget.apply(fits),
        "joint": joint,
        "combination": combination,
        "budget": budget,
        "templates": templates,
    }


def _joint(settings: Analysis, w: WData, templates: Templates) -> JointResult | None:
    peak, tail = settings.fits.mass_mt, settings.fits.width_mt
    if peak is None or tail is None:
        return None
    limits = min(peak[0], tail[0]), max(peak[1], tail[1])
    try:
        return fit_joint(w.hists["mt"], templates, limits, backgrounds=settings.backgrounds)
    except InputError as error:
        return JointResult(limits, reason=str(error))


def _combine(
    valid: Mapping[str, FitResult], templates: Templates, budget: Budget, correlation: Any
) -> Combination | None:
    if sum(each.parameter == "mass" for each in valid.values()) < 2:
        return None
    stat = [each.stat for each in valid.values()]
    covariances = {
        "stat": correlation * np.outer(stat, stat),
        **dict.fromkeys(RECOIL_SOURCES | OTHER_SOURCES),
        **budget.covariances,
        **fit_covariances(valid, templates),
    }
    combination = combine(valid, covariances)
    if combination.p_value < _POOR_FIT:
        warn(
            f"The mass fits disagree (χ²/ndf {goodness(combination.chi2, combination.ndf)}), so "
            "their combination means little. The pT and MET fits depend most on the W's pT."
        )
    return combination


def _warn_of_fits(fits: Mapping[str, FitResult], templates: Templates) -> None:
    if message := check_line_shape(templates):
        warn(message)
    if (
        share := templates.counts["borrowed"] / max(templates.counts["selected"], 1)
    ) > _MANY_BORROWED:
        warn(
            f"The library is small: {share:.0%} of the simulated candidates borrowed their recoil "
            "from neighbouring bins of boson pT."
        )
    for name, fit in fits.items():
        if not fit.valid:
            warn(f"The fit {name} is not valid. {fit.reason}")
            continue
        if fit.p_value < _POOR_FIT:
            warn(
                f"The templates describe the data of {name} poorly (χ²/ndf "
                f"{goodness(fit.chi2, fit.ndf)}). W files with tighter cuts than [selection], a "
                "missing background, a wrong lepton model or a small library can each cause that."
            )
        if (error := fit.uncertainties["template_statistics"] or 0.0) > fit.stat / 4:
            warn(
                f"The templates' own error in {name} is {error / fit.stat:.0%} of the statistical "
                "error. More generator events would reduce it."
            )
