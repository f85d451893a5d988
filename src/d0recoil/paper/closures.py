"""The closure on the full simulation (section 6, table 2 and figure 12)."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np

from d0recoil._typing import Floats
from d0recoil.analysis.seeds import stream
from d0recoil.analysis.w_simulation import TASK
from d0recoil.detector import Detector
from d0recoil.errors import InputError
from d0recoil.fitting import Binning, FitResult, LineShape, fill_templates, fit_all
from d0recoil.kinematics import magnitude
from d0recoil.paper import figures
from d0recoil.paper.closure_tables import closure_tables
from d0recoil.paper.particle_level import MASS, WIDTH, ParticleLevel
from d0recoil.paper.ratio import SPECTRA, ratio_shifts
from d0recoil.paper.running import Run, start
from d0recoil.paper.shared import fit_inputs, fits_of_draws
from d0recoil.paper.size import Size
from d0recoil.paper.study import Study, by_fit, mean_and_error
from d0recoil.paper.testbed import Setup
from d0recoil.paper.z_side import analyse_z, electron_response
from d0recoil.recoil import ParameterizedRecoil
from d0recoil.recoil.sampler import Sampler
from d0recoil.simulation.full import FullSimulation
from d0recoil.simulation.spectra import Z_MASS
from d0recoil.templates.binning import OBSERVABLES
from d0recoil.uncertainties.linear_response import (
    LinearResponse,
    Scores,
    measure_linear_response,
    replica_covariance,
)
from d0recoil.uncertainties.variations import Variation, detector_variations

Output = TypeVar("Output")
_USES = 2  # of each decay, which takes longer than its smearing
_SIMULATED_FOR_EACH = 60  # keeps the templates' error at a quarter of the candidates'


def _total(parts: Iterable[Any]) -> Any:
    return reduce(operator.add, parts)


def _simulate_w(
    full: ParticleLevel, label: str, function: Callable[..., Output], events: float
) -> Output:
    """The fast simulation of the pool's own bosons, so that their spectra are the data's."""
    generate = partial(full.simulation.generate, full.w_pool)
    simulation = replace(
        full.setup.simulation(full.runner.workers, full.runner.seed), generate=generate
    )
    return simulation.run(label, function, math.ceil(events / TASK) * TASK, _USES)


def _error_of_mean(fit_values: Floats) -> Floats:
    """From the fits' values by (group, half, fit)."""
    return np.asarray(np.sqrt(np.diag(replica_covariance(fit_values)) / len(fit_values)))


def _efficiency_variations(detector: Detector, errors: Mapping[str, Any]) -> dict[str, Variation]:
    """Each point of the tables in pT and u∥, lowered by its statistical error."""
    found = {}
    for name in ("pt", "u_parallel"):
        table = getattr(detector.efficiency, name)
        for point, step in enumerate(np.diag(errors.get(name, []))):
            lowered = table.with_values(np.maximum(table.values - step, 0))
            varied = detector.replace(efficiency=detector.efficiency.replace(**{name: lowered}))
            found[f"{name} {point}"] = Variation("efficiency", varied, 1.0, {})
    return found


class _Measurement:
    """One closure: the fits with the default library, and what follows from their table."""

    def __init__(self, full: ParticleLevel, candidates: int, z_events: int) -> None:
        self.full, runner, setup = full, full.runner, full.setup
        self.response = electron_response(full, max(candidates // 4, full.size.closure_w, 100_000))
        form = Detector.model_validate(self.response.values["detector"])
        key = full.key(z_events, form)
        self.z = runner.once("Closure Z", key, lambda: analyse_z(full, z_events, form))
        self.detector = Detector.model_validate(self.z.values["detector"])
        self.z_events = self.z.values["effective_events"]

        events = min(full.size.w_events, _SIMULATED_FOR_EACH * candidates)
        maps = self.z.hists
        recoil = Sampler(maps["smooth"], maps["sum_et"], self.z_events, maps["sum_et_angles"])
        model: Any = {"detector": self.detector, "recoil": recoil, "selection": setup.selection}
        fill = partial(fill_templates, **model, line_shape=LineShape(mass=MASS, width=WIDTH))
        label, key = f"Templates for {candidates:,} W candidates", [*key, events]
        self.templates = runner.once(label, key, lambda: _simulate_w(full, label, fill, events))
        self.w = full.w_spectra(candidates)
        data = {name: _total(each.hists[name] for each in self.w) for name in OBSERVABLES}
        self.results = fit_all(data, self.templates, setup.fits)
        for result in self.results.values():
            if not result.valid:
                raise InputError(f"The closure's fit {result.name} is not valid. {result.reason}")

        measure = partial(
            measure_linear_response, **model, scored=Scores.of(self.results, self.templates),
            axes=setup.binning.coarse_axes(), binning=Binning(),
        )  # fmt: skip
        self.variations = detector_variations(self.detector) | _efficiency_variations(
            self.detector, self.z.values["efficiency_errors"]
        )

        def linear(step: str, share: float, variants: Mapping[str, Detector]) -> LinearResponse:
            label, job = f"{step}, {candidates:,} W candidates", partial(measure, variants=variants)
            simulate = partial(_simulate_w, full, label, job, share * events)
            return runner.once(label, [*key, setup.fits], simulate)

        self.table = linear("Sensitivity", 0.5, {})
        variants = {name: each.detector for name, each in self.variations.items()}
        self.varied = linear("Electron model", 0.02, variants)
        self.names = self.table.names
        self.shift = self._of_fits(lambda fit: fit.value) - fit_inputs(self.names, MASS, WIDTH)

    def _of_fits(self, quantity: Callable[[FitResult], Any]) -> Floats:
        return np.array([quantity(self.results[name]) for name in self.names], dtype=float)

    def _levels(self, maps: list[Any]) -> tuple[Floats, Floats]:
        """The fits' values with the groups' maps together, and with each alone."""
        pool = self.full.size.pool_events
        each = [self.table.fits_with(one, min(pool, self.z_events) / len(maps)) for one in maps]
        return self.table.fits_with(_total(maps), min(pool, self.z_events)), np.array(each)

    def _electron_error(self) -> Floats:
        parts = [self.varied.variant_shift(k) * v.factor for k, v in self.variations.items()]
        # The scale is fixed at the Z's mass, and carried to the W's by the slope of the response.
        parts.append(self.response.array("slope_error") * fit_inputs(self.names, Z_MASS - MASS, 0))
        return np.asarray(np.linalg.norm(parts, axis=0))

    def _ratio_method(self) -> tuple[Floats, Floats]:
        """Its shift from the library's fit, once corrected by the fast simulation; its Z error."""
        groups = range(self.full.size.groups)

        def shifts(*pattern: str) -> Floats:
            spectra = {
                name: _total(self.z.hists[each.format(name)] for each in pattern)
                for name in SPECTRA
            }
            return ratio_shifts(spectra, self.templates, self.full.setup.fits, self.names)

        patterns = [f"ratio {{}} {number}" for number in groups]
        _, error = mean_and_error(np.array([shifts(each) for each in patterns]))
        inflation = math.sqrt(1 + self.z.values["events"] / self.z.values["simulated_events"])
        return shifts(*patterns) - shifts("fast {}"), error * inflation

    def _parameterized_fits(self) -> Floats:
        model = ParameterizedRecoil.model_validate(self.z.values["tune"]["model"])
        boson_pt = np.resize(magnitude(*self.full.w_pool.boson[:2]), TASK)
        rng = stream(self.full.runner.seed, "parameterized recoils")
        rounds = math.ceil(self.templates.counts["simulated"] / (5 * TASK))
        fit_values = [fits_of_draws(self.table, model, boson_pt, rng) for _ in range(rounds)]
        return np.asarray(np.mean(fit_values, axis=0))

    def summary(self) -> dict[str, Any]:
        groups, hists, names = range(self.full.size.groups), self.z.hists, self.names
        w_truth, w_each = self._levels([each.hists["truth"] for each in self.w])
        z_truth, z_each = self._levels([hists[f"truth {number}"] for number in groups])
        _, library_each = self._levels([hists[f"library {number}"] for number in groups])
        fit_values = {
            n: self.table.fits_with(hists[n], self.z_events) for n in ("smooth", "paper", "none")
        }
        fit_values["parameterized"], library = self._parameterized_fits(), fit_values["smooth"]

        template = self._of_fits(lambda fit: fit.uncertainties["template_statistics"])
        errors = {
            "stat": np.hypot(self._of_fits(lambda fit: fit.stat), template),
            "electron": self._electron_error(),
            "z_statistics": _error_of_mean(library_each),
            "w_pool": _error_of_mean(w_each),
        }

        def entry(shift: Floats, *parts: Floats) -> dict[str, dict[str, Any]]:
            """From a shift for each half of the table, whose noise their difference shows."""
            error = np.linalg.norm([*parts, (shift[0] - shift[1]) / 2], axis=0)
            return by_fit(names, shift=shift.mean(axis=0), error=error)

        stat, electron, z_statistics, w_pool = errors.values()
        methods = {
            k: entry(self.shift + v - library, *errors.values()) for k, v in fit_values.items()
        }
        ratio, ratio_error = self._ratio_method()
        methods["ratio"] = entry(np.tile(self.shift + ratio, (2, 1)), stat, ratio_error, w_pool)
        causes = {
            "electron": entry(self.shift - (library - w_truth), stat, electron),
            "recoil": entry(library - w_truth, z_statistics, w_pool),
            "method": entry(library - z_truth, _error_of_mean(library_each - z_each)),
            "bosons": entry(z_truth - w_truth, _error_of_mean(z_each), w_pool),
        }
        chi2, ndf = (self._of_fits(operator.attrgetter(name)) for name in ("chi2", "ndf"))
        return {
            "events": {
                "w": sum(each.values["events"] for each in self.w),
                "z": self.z.values["events"],
            },
            "fits": by_fit(names, shift=self.shift, **errors, chi2=chi2, ndf=ndf.astype(int)),
            "methods": methods,
            "causes": causes,
            **{name: self.z.values[name] for name in ("detector", "peak", "tune")},
        }


def closure(
    setup: Setup | None = None,
    size: Size | None = None,
    *,
    simulation: FullSimulation | None = None,
    systematics: Mapping[str, Any] | None = None,
    run: Run | None = None,
) -> Study:
    """Table 2: measure the particle-level simulation's W mass and width, 80.450 and 2.071 GeV.

    The lepton model is measured from the ``simulation``, so ``setup`` gives only the cuts, the fits
    and the bins. A second, larger closure stands under ``"precise"``. It needs Pythia, or its
    cached pools.

    Parameters
    ----------
    setup
        The experiment. The default is the D0-like one.
    size
        The numbers of events. The default is the full size.
    simulation
        The particle-level simulation. The default is ``FullSimulation()``.
    systematics
        The summary of a `systematics` study, which gives the table's fourth error.
    run
        The seed, the workers, and where finished pieces are kept.

    Returns
    -------
    Study
        The study's numbers, with its tables and figures.
    """
    with start(run) as runner:
        full = ParticleLevel.of(setup, simulation, size, runner)
        size = full.size
        first = _Measurement(full, size.closure_w, size.closure_z)
        summary, results = first.summary(), first.results
        del first
        if size.precise_w is not None:
            summary["precise"] = _Measurement(full, size.precise_w, size.precise_z).summary()
    other = systematics["rows"]["other"] if systematics else {}
    for name, fit in summary["fits"].items():
        fit["other"] = other[name]["size"] if name in other else None
    drawn = {"figure12_closure": partial(figures.closure, results)}
    return Study(summary, closure_tables(summary), drawn)
