"""The Z mass, measured as if it were the W's: the one closure test that real data allow."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import awkward as ak
import numpy as np
from scipy import optimize

from d0recoil._typing import Floats
from d0recoil.analysis import full_source
from d0recoil.analysis.boson_stage import built_in_weights
from d0recoil.analysis.correction_stage import Tuning, correction
from d0recoil.analysis.data_stage import z_data
from d0recoil.analysis.detector_stage import detector_for
from d0recoil.analysis.lepton_stage import applying, lepton_corrections, simulated_peaks
from d0recoil.analysis.library_stage import library
from d0recoil.analysis.passes import averaged
from d0recoil.analysis.reading import fitted_half, for_w_like, lottery, over_z_data, samples
from d0recoil.analysis.reconstructed import Reconstructed
from d0recoil.analysis.refit_stage import replicas
from d0recoil.analysis.run import Run
from d0recoil.analysis.seeds import stream
from d0recoil.analysis.w_simulation import WSimulation
from d0recoil.analysis.z_simulation import ZSimulation
from d0recoil.calibration._peak_moments import quartiles
from d0recoil.calibration.z_peaks import MASS_STEP, mass_edges
from d0recoil.detector import Detector
from d0recoil.errors import InputError, holding_warnings, warn
from d0recoil.events import Selection, dilepton, select_library_z, select_w
from d0recoil.events.records import hide_lepton, invariant_mass
from d0recoil.fitting import (
    Channels,
    FitResult,
    Fits,
    LineShape,
    Templates,
    check_line_shape,
    fit_all,
    histogram_w,
)
from d0recoil.fitting.propagation import variation_shifts
from d0recoil.parsing.tally import Chunk, added
from d0recoil.recoil import RecoilModel
from d0recoil.recoil.model import NoRecoil
from d0recoil.simulation import simulate_z
from d0recoil.simulation.spectra import Z_MASS, Z_WIDTH
from d0recoil.templates.spectra import end_to_end, with_changes

_MASS_RATIO = Z_MASS / 80.4
_FACTOR, _FEWEST = 10, 1_000_000  # simulated candidates
_VARIED_SHARE = 0.2
_NEIGHBOURS = 100
_ALARM = 4.0  # standard deviations


@dataclass(frozen=True)
class _Hiding:
    """From Z records to W records. A simulation gives one for each lepton, and data only one."""

    selection: Selection
    radius: float | None
    seed: int | None = None
    masses: Floats | None = None  # rows of a reconstructed mass, rising, and a true one for it

    def __call__(self, events: ak.Array) -> ak.Array:
        cuts = self.selection.replace(library_min_mass=0.0)
        z = select_library_z(events, cuts, radius=self.radius).events
        if self.masses is not None and "boson_mass" not in z.fields:
            near = np.searchsorted(self.masses[0], invariant_mass(dilepton(z)))
            near += (_NEIGHBOURS * (lottery(z, 0) - 0.5)).astype(int)
            z = ak.with_field(z, self.masses[1].take(near, mode="clip"), "boson_mass")
        both, rows = ak.concatenate([hide_lepton(z, "l2"), hide_lepton(z, "l1")]), np.arange(len(z))
        if (
            self.seed is None
        ):  # neighbours, so that the templates' groups know that they are one event
            return ak.to_packed(both[np.column_stack([rows, rows + len(z)]).ravel()])
        return ak.to_packed(both[rows + len(z) * (lottery(z, self.seed + 1) < 0.5)])


@dataclass(frozen=True)
class _Spectra:
    hists: Mapping[str, Any]

    def __add__(self, other: _Spectra) -> _Spectra:
        return _Spectra(added(self.hists, other.hists))

    def scaled(self, factor: float) -> _Spectra:
        return _Spectra({name: each * factor for name, each in self.hists.items()})


def _data_spectra(source: Reconstructed, events: ak.Array) -> _Spectra:
    w = _Hiding(source.selection, source.radius, source.seed)(events)
    selected = select_w(w, source.selection, radius=source.radius).events
    return _Spectra(histogram_w(selected, source.binning))


class _Prepared(NamedTuple):
    data: Mapping[str, Any]
    templates: Templates
    changes: Mapping[str, Floats]  # of the spectra, from the recoil's statistical errors


def _likely_masses(run: Run) -> Floats:
    """For a simulation that lacks its true masses: those of built-in events with a like peak.

    They decide only how fast the templates follow the mass, and not where they lie at the Z's.
    """
    settings, rng = run.settings, stream(run.settings.seed, "true masses")
    generated = settings.generator.built_in.z(400_000, rng=rng)
    generated["boson_mass"] = invariant_mass(generated["boson"])
    exact = simulate_z(
        generated, Detector(preset="ideal", lepton=settings.generator.lepton), NoRecoil(), rng=rng
    )
    z = select_library_z(
        exact, settings.selection.replace(library_min_mass=0.0), radius=None
    ).events
    edges, noise = mass_edges(settings.selection), rng.standard_normal(len(z))
    x, bare = edges[:-1] + MASS_STEP / 2, np.log(invariant_mass(dilepton(z)) / Z_MASS)
    low, middle, high = quartiles(x, simulated_peaks(run.root).sums[0].sum(axis=(0, 1, 2)))

    def peak(resolution: float) -> Floats:
        return quartiles(x, np.histogram(bare + resolution * noise, edges)[0].astype(float))

    best = optimize.minimize_scalar(lambda r: abs(np.ptp(peak(r)) - high + low), bounds=(0, 0.1)).x
    measured = Z_MASS * np.exp(bare + best * noise + middle - peak(best)[1])
    order = np.argsort(measured)
    return np.array([measured[order], np.asarray(z["boson_mass"])[order]])


def _from_full_simulation(run: Run, source: Reconstructed) -> tuple[Templates, dict[str, Floats]]:
    chunks, settings = samples(run)["z_simulation"], run.settings
    assert settings.z_simulation is not None
    known = all(each.plan and each.plan.gives_mass for each in chunks.pieces("Opening the files"))
    hiding = _Hiding(source.selection, source.radius, masses=None if known else _likely_masses(run))
    source = replace(
        source, as_w=hiding, line_shape=settings.z_simulation.shape if known else source.line_shape
    )
    made = full_source.fill(run, source, chunks, {})
    warn(check_line_shape(made) if known and not settings.moves_leptons else None)
    return made, full_source.vary(run, source, chunks, made, replicas(run))


def _simulate(
    source: Reconstructed,
    detector: Detector,
    models: Mapping[str, RecoilModel],
    tuning: Tuning,
    chunks: Iterable[ak.Array],
    uses: int,  # noqa: ARG001
    rng: np.random.Generator,
) -> dict[str, Any]:
    """The templates as "", and what each other recoil model adds to their spectra."""

    def fill(generated: ak.Array, model: RecoilModel, seed: int) -> Templates:
        z = simulate_z(
            generated, detector, model, rng=seed, weighted=True, max_eta=source.selection.lepton_eta
        )
        found: Templates = source.templates(tuning, None, {}, Chunk.of(z), seed).output
        return found

    generated, seed = ak.concatenate(list(chunks)), int(rng.integers(2**63))
    generated["boson_mass"] = invariant_mass(generated["boson"])
    few = generated[: round(_VARIED_SHARE * len(generated))]
    nominal, *others = (end_to_end(fill(few, each, seed)) for each in models.values())
    changes = ((each - nominal)[None] / _VARIED_SHARE for each in others)
    return dict(zip(models, (fill(generated, models[""], seed), *changes), strict=True))


def _from_fast_simulation(
    run: Run, source: Reconstructed, candidates: float
) -> tuple[Templates, dict[str, Floats]]:
    settings, z, made = run.settings, z_data(run).data, library(run)
    detector = averaged(detector_for(run, z), z.luminosity)
    models = {"": made.sampler, **{k: v for k, v in made.variations().items() if k.endswith("_up")}}
    source = replace(source, as_w=_Hiding(source.selection, source.radius))
    job = partial(_simulate, source, detector, models, Tuning(boson_pt=built_in_weights(run.root)))
    events = max(_FACTOR * candidates, _FEWEST) / ZSimulation.of(settings, detector).acceptance()
    generator = settings.generator.without_files
    simulation = WSimulation(generator, settings.seed, run.workers, generate=generator.built_in.z)
    found = simulation.run(run.label("Templates"), job, math.ceil(events))
    return found.pop(""), found


def _prepare(parent: Run) -> _Prepared:
    settings, run = parent.settings, for_w_like(parent)
    source = Reconstructed(
        settings.selection, settings.detector.radius, settings.templates.binning, Channels(),
        LineShape(mass=Z_MASS, width=Z_WIDTH), settings.seed,
    )  # fmt: skip
    smearing = lepton_corrections(run)[0] if settings.w_simulation else None
    steps = fitted_half(run), applying(smearing)
    sums = over_z_data(run, run.label("Reading Z events"), partial(_data_spectra, source), *steps)
    data = sums.less(settings.z_fractions).hists
    with holding_warnings():  # half of the Z events warn of what all of them did
        (correction if settings.w_simulation else library)(run)
        run.known = {function: (value, ()) for function, (value, _) in run.known.items()}
    if settings.w_simulation:
        return _Prepared(data, *_from_full_simulation(run, source))
    total = data["mt"].sum(flow=True)
    return _Prepared(
        data, *_from_fast_simulation(run, source, total.value**2 / max(total.variance, 1e-300))
    )


def w_like(run: Run, *inputs: Any) -> dict[str, FitResult]:
    """The mass fits over ranges that are higher by the ratio of the masses, at the Z's width."""
    settings, step = run.settings, run.settings.templates.bin_width
    try:
        data, made, changes = run.stage("W-like", partial(_prepare, run), *inputs)
    except InputError as cause:  # the W fits are done, and should not be lost
        warn(f"There is no W-like Z mass, for which each half of the Z events must do. {cause}")
        return {}
    ranges: dict[str, Any] = {}
    for name, limits in (Fits().ranges | settings.fits.ranges).items():
        end = settings.templates.max_mt if name == "mass_mt" else settings.templates.max_pt
        if name != "width_mt":
            ranges[name] = tuple(min(step * round(_MASS_RATIO * x / step), end) for x in limits)
    fits = fit_all(data, made, Fits(**ranges, width=made.line_shape.width))
    valid, varied = {k: fit for k, fit in fits.items() if fit.valid}, with_changes(made, changes)
    shifts = [each for name in changes for each in variation_shifts(valid, varied, name).values()]
    for row, (name, fit) in enumerate(valid.items()):
        recoil = {"recoil_statistics": math.hypot(*(each[row] for each in shifts))}
        fits[name] = replace(fit, uncertainties=recoil | dict(fit.uncertainties))
        if abs(fit.value - Z_MASS) > _ALARM * (error := fits[name].total):
            warn(
                f"The W-like fit {name} gives {fit.value:.3f} ± {error:.3f} GeV for the Z mass of "
                f"{Z_MASS} GeV. The W mass is likely to be off by as much. Look at the "
                "calibration, the backgrounds and the checks."
            )
    warn(
        *(
            f"The W-like fit {k} is not valid. {fit.reason}"
            for k, fit in fits.items()
            if not fit.valid
        )
    )
    return fits
