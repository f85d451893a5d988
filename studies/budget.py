"""The rows of a library's budget that are noisy, over an ensemble of Z samples.

    python studies/budget.py --out DIR [--truth skewed] [--samples 40] [--workers N]

No recoil here depends on the boson's rapidity, so the true `acceptance` is zero. Each finished
sample is kept in DIR, so an interrupted run resumes. Tables are printed in MeV.
"""

from __future__ import annotations

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from bias import Record, kept, mean_row, row
from truths import TRUTHS

from d0recoil.analysis.budget_stage import beyond_noise, bootstrap, error_of_extension
from d0recoil.analysis.library_variations import CoarseMap
from d0recoil.analysis.passes import select_z
from d0recoil.analysis.workers import Workers, open_workers
from d0recoil.analysis.z_simulation import ZSimulation
from d0recoil.fitting import Binning
from d0recoil.paper.testbed import Setup, Testbed
from d0recoil.recoil import (
    BosonResponse,
    LibraryInput,
    RecoilLibrary,
    RecoilModel,
    build_library,
    correct_z,
)
from d0recoil.recoil.prior import COMPONENTS, INTERVALS
from d0recoil.recoil.unfold import Method, reshaped_prior, unfold_recoils
from d0recoil.simulation import simulate_z
from d0recoil.uncertainties.linear_response import (
    LinearResponse,
    Scores,
    measure_linear_response,
    replica_covariance,
)

Z_EVENTS, SECOND_ETA, REPLICAS = 18_000, 1.6, 8
W_EVENTS, OWN_W_EVENTS, RESPONSE_EVENTS, DRAWS = 16_000_000, 6_000_000, 300_000, 1_000_000
EVERY = 5  # of so many samples, one also gets the slower steps
PRIORS = {
    "fewer iterations": {"rounds": 1},
    "fewer components": {"components": COMPONENTS - 1},
    "more knots": {"intervals": INTERVALS * 3 // 2},
}


def z_inputs(setup: Setup, truth: RecoilModel, size: int, rng: Any) -> list[LibraryInput]:
    """Of this many generated events: those with both leptons central, and with one or both."""
    detector = setup.detector
    events = simulate_z(
        setup.generator.z(size, rng=rng), detector, truth, rng=rng, max_eta=SECOND_ETA
    )
    both = (select_z(events, setup.selection, detector.radius, eta) for eta in (None, SECOND_ETA))
    return [LibraryInput.from_events(correct_z(each, detector)) for each in both]


def response_of_fits(
    setup: Setup, scored: Scores, library: RecoilLibrary, events: int, workers: Workers, seed: int
) -> LinearResponse:
    measure = partial(
        measure_linear_response,
        detector=setup.detector,
        recoil=library.sampler,
        scored=scored,
        axes=setup.binning.coarse_axes(),
        selection=setup.selection,
        binning=Binning(),
        variants={},
    )
    return setup.simulation(workers, seed).run("Sensitivity of the fits", measure, events)


def one_sample(
    bed: Testbed, scored: Scores, responses: Any, generated: int, workers: Workers, number: int
) -> Record:
    setup, rng, table = bed.setup, np.random.default_rng([1, number]), bed.linear
    central, wide = z_inputs(setup, bed.truth, generated, rng)
    library = build_library(central, responses[0])

    def coarse(measured: LibraryInput, response: BosonResponse, prior: Any = None) -> CoarseMap:
        true = unfold_recoils(measured, response, Method(), coarse=True, prior=prior)
        return CoarseMap.of(true.hist, measured)

    nominal, wider = coarse(central, responses[0], library.prior), coarse(wide, responses[1])
    replicas, priors = bootstrap(library, table, number, [None] * REPLICAS, workers)
    share = nominal.events / wider.events
    found = {
        "coarse": nominal.fits_with(table),
        "drawn": bed.shift(library, DRAWS, rng),
        "sum_et": bed.shift_through_sum_et(library, DRAWS, rng),
        "bootstrap": np.diag(replica_covariance(replicas)),
        "acceptance": (wider.fits_with(table) - nominal.fits_with(table)).mean(axis=0),
        "error": error_of_extension(replicas, share),
    }
    if number % EVERY:
        return found
    for name, shape in PRIORS.items():
        prior = reshaped_prior(library.prior, central, responses[0], **shape)
        found[name] = coarse(central, responses[0], prior).fits_with(table) - found["coarse"]
    # As in a run, where the fits' response is measured with the library and not with the truth.
    own = response_of_fits(setup, scored, library, OWN_W_EVENTS, workers, 2 + number)
    for name, each in {"own": own, "gaps": replace(own, probes=0 * own.probes)}.items():
        fit_values = bootstrap(library, each, number, priors, workers)[0]
        found[f"acceptance, {name}"] = (wider.fits_with(each) - nominal.fits_with(each)).mean(
            axis=0
        )
        found[f"bootstrap, {name}"] = np.diag(replica_covariance(fit_values))
    return found


def summarise(records: list[Record]) -> None:
    def column(name: str, where: str = "coarse") -> Any:
        return np.array([each[name] for each in records if name in each and where in each])

    def resampled_row(label: str, statistic: Any, *columns: Any) -> None:
        """With the error from resampling the samples, which holds for heavy tails too."""
        picks = np.random.default_rng(0).integers(len(columns[0]), size=(500, len(columns[0])))
        scatter = [statistic(*(each[pick] for each in columns)) for pick in picks]
        row(label, statistic(*columns), np.std(scatter, axis=0))

    def spread(values: Any) -> Any:
        return values.std(axis=0, ddof=1)

    def rms(values: Any) -> Any:
        return np.sqrt(np.mean(values**2, axis=0))

    def ratio(size: Any) -> Any:
        return lambda a, b: 100 * size(a) / size(b)

    coarse, drawn = column("coarse").mean(axis=1), column("drawn")
    quoted, own = np.sqrt(1000 * column("bootstrap")), "bootstrap, own"
    resampled_row("Spread of the libraries' draws", spread, drawn)
    resampled_row(
        "Spread of their coarse maps", lambda x: np.diag(replica_covariance(x)) ** 0.5,
        column("coarse"),
    )  # fmt: skip
    resampled_row("Bootstrap, RMS", rms, quoted)
    resampled_row("Draws over maps, %", ratio(spread), drawn, coarse)
    resampled_row("Spread of draws less maps", spread, drawn - coarse)
    resampled_row("Spread through SET", spread, column("sum_et"))
    resampled_row("With SET over without, %", ratio(spread), drawn + column("sum_et"), drawn)
    for name in ("bootstrap", "bootstrap, gaps"):
        pair = (np.sqrt(column(each, own)) for each in (name, own))
        resampled_row(f"{name} over that with the own response, %", ratio(rms), *pair)

    shift, error = column("acceptance"), column("error")
    mean_row("Acceptance: mean shift", shift)
    resampled_row("RMS of the shift", rms, shift)
    resampled_row("RMS of its error", rms, error)
    mean_row("Mean of the row", np.abs(beyond_noise(shift, rms(error))))
    mean_row("Samples with a row of zero, %", 100.0 * (beyond_noise(shift, rms(error)) == 0))
    for name in ("own", "gaps"):
        more = column(f"acceptance, {name}") - column("acceptance", own)
        mean_row(f"Shift, {name} less true response", more)
        resampled_row("its spread", spread, more)
    for name in PRIORS:
        mean_row(f"Unfolding, {name}: mean", column(name).mean(axis=1))
        resampled_row("its spread", spread, column(name).mean(axis=1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--truth", choices=TRUTHS, default="skewed")
    parser.add_argument("--samples", type=int, default=40)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    setup, truth = TRUTHS[arguments.truth]
    with open_workers(arguments.workers) as workers:
        bed = Testbed.prepare(setup, truth, workers, events=W_EVENTS)
        templates = setup.templates(truth, W_EVENTS // 2, workers, 0)
        scored = Scores.of(setup.fit_expected(templates, templates), templates)
        simulation = ZSimulation(setup.generator, setup.detector, setup.selection, 0)
        responses = [
            BosonResponse.from_residuals(
                each.residuals(RESPONSE_EVENTS, workers).result(), setup.binning
            )
            for each in (simulation, replace(simulation, second_eta=SECOND_ETA))
        ]
        # The true recoil leaves cells of its tails empty too.
        library = build_library(setup.binned(setup.z_sample(truth, Z_EVENTS, 0)), responses[0])
        probes = response_of_fits(setup, scored, library, W_EVENTS // 2, workers, 1).probes
        bed = replace(bed, linear=replace(bed.linear, probes=probes))
        size = round(Z_EVENTS / simulation.acceptance())
        sample = partial(one_sample, bed, scored, responses, size, workers)
        summarise(
            [
                kept(arguments.out / f"{arguments.truth}-{n}.json", partial(sample, n))
                for n in range(arguments.samples)
            ]
        )


if __name__ == "__main__":
    main()
