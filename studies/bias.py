"""The shift of the four fits that a library causes, over ensembles of Z samples.

    python studies/bias.py --out DIR [--truth NAME ...] [--scale 0.1] [--workers N]

Each finished sample is kept in DIR, so an interrupted run resumes. Tables are printed in MeV.
"""

from __future__ import annotations

import argparse
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
from truths import TRUTHS

from d0recoil.analysis.workers import Workers, open_workers
from d0recoil.paper.testbed import Testbed
from d0recoil.recoil import BosonResponse, LibraryInput, build_library, correct_z
from d0recoil.recoil.unfold import Method, start_of_replicas, unfold_recoils
from d0recoil.storage import atomic_path
from d0recoil.uncertainties.linear_response import replica_covariance

# Z events: the samples, and how many of them are also unfolded in the other, slower ways.
ENSEMBLES = {18_000: (100, 30), 1_000_000: (10, 3), 2_000: (50, 12)}
W_EVENTS, RESPONSE_EVENTS, REFIT_EVENTS = 80_000_000, 4_000_000, 20_000_000
BOOTSTRAPPED, REPLICAS, REFITTED = 6, 50, 40
ALL_COMPARED = ("parameterized", 18_000)  # for a precise ratio of the spreads
Record = dict[str, Any]


def library_sample(
    bed: Testbed, response: BosonResponse, size: int, number: int, compare: bool
) -> Record:
    setup, rng = bed.setup, np.random.default_rng([size, number])
    z = correct_z(setup.z_sample(bed.truth, size, rng), setup.detector)
    measured = LibraryInput.from_events(z)
    library = build_library(measured, response)
    fits_with = partial(bed.linear.fits_with, events=size)
    found = {
        "drawn": bed.shift(library, max(2_000_000, 20 * size), rng),
        "sum_et": bed.shift_through_sum_et(library, 1_000_000, rng),
        "smooth": fits_with(library.hist),
        "true": bed.linear.fits_with(bed.true_map, np.inf),
        "control": np.zeros(len(bed.names)),
    }
    for name in ("paper", "none") if compare else ():
        found[name] = fits_with(unfold_recoils(measured, response, Method(unfolding=name)).hist)
    if not setup.generator.fsr:  # with FSR, the recoil in Z events is not the true model's
        ideal = LibraryInput.from_events(ak.with_field(z, z["boson"], "measured_boson"))
        found["control"] = bed.control_variate(ideal.on(bed.linear.axes))
    if number < BOOTSTRAPPED and size < 100_000:
        near = start_of_replicas(measured, response, library.prior)
        unfold = partial(unfold_recoils, response=response, method=Method(), near=near)
        fit_values = [
            fits_with(unfold(measured.resampled(rng), coarse=True).hist) for _ in range(REPLICAS)
        ]
        found["bootstrap"] = np.diag(replica_covariance(np.array(fit_values)))
    return found


def refit_sample(bed: Testbed, response: BosonResponse, workers: Workers, number: int) -> Record:
    """A library's shift from the table, and from templates and fits made in full."""
    setup = bed.setup
    z = correct_z(setup.z_sample(bed.truth, 18_000, [0, number]), setup.detector)
    library = build_library(LibraryInput.from_events(z), response)
    true, ours = (
        setup.templates(m, REFIT_EVENTS, workers, 1 + number) for m in (bed.truth, library)
    )
    before, after = (setup.fit_expected(true, each) for each in (true, ours))
    refit = [after[name].value - before[name].value for name in bed.names]
    return {"table": bed.shift_of_map(library.hist, library.events), "refit": np.array(refit)}


def kept(path: Path, compute: Callable[[], Record]) -> Record:
    if not path.exists():
        text = json.dumps({name: value.tolist() for name, value in compute().items()})
        with atomic_path(path) as aside:
            Path(aside).write_text(text)
    return {name: 1000 * np.array(value) for name, value in json.loads(path.read_text()).items()}


def row(label: str, values: Any, errors: Any) -> None:
    cells = " | ".join(f"{v:.1f} ± {e:.1f}" for v, e in zip(values, errors, strict=True))
    print(f"| {label} | {cells} |", flush=True)


def mean_row(label: str, samples: Any) -> None:
    row(label, np.mean(samples, axis=0), np.std(samples, axis=0, ddof=1) / np.sqrt(len(samples)))


def summarise(label: str, records: list[Record], compared: int) -> None:
    def column(name: str, count: int | None = None) -> Any:
        return np.array([each[name] for each in records[:count] if name in each])

    def spread(name: str, count: int | None = None) -> Any:
        return np.sqrt(np.diag(replica_covariance(column(name, count))))

    mean_row(f"{label}: shift, default", column("drawn") + column("sum_et") - column("control"))
    if column("sum_et").any():
        mean_row("of which through SET", column("sum_et"))
    for name in ("paper", "none"):
        shifts = (column(name, compared) - column("true", compared)).mean(axis=1)
        mean_row(f"shift, {name}", shifts - column("control", compared))
    row("spread, default", spread("smooth"), spread("smooth") / np.sqrt(2 * len(records) - 2))
    if compared >= 10:
        ratio = 100 * spread("smooth", compared) / spread("paper", compared)
        both = [column(name, compared).mean(axis=1).T for name in ("smooth", "paper")]
        shared = np.array([np.corrcoef(pair)[0, 1] for pair in zip(*both, strict=True)])
        row("spread, % of paper's", ratio, ratio * np.sqrt((1 - shared**2) / (compared - 1)))
    if len(column("bootstrap")) > 1:
        mean_row("bootstrap", np.sqrt(1000 * column("bootstrap")))


def study(name: str, out: Path, scale: float, workers: Workers) -> None:
    setup, truth = TRUTHS[name]
    bed = Testbed.prepare(setup, truth, workers, events=round(scale * W_EVENTS))
    response = setup.response(round(scale * RESPONSE_EVENTS), workers, 0)

    def sample(size: int, compared: int, number: int) -> Record:
        path = out / f"{name}-{scale:g}-{size}-{number}.json"
        return kept(path, lambda: library_sample(bed, response, size, number, number < compared))

    def refit(number: int) -> Record:
        path = out / f"{name}-{scale:g}-refit-{number}.json"
        return kept(path, lambda: refit_sample(bed, response, workers, number))

    for size, (samples, some) in ENSEMBLES.items():
        compared = samples if (name, size) == ALL_COMPARED else some
        numbers = range(max(round(scale * samples), 3))
        records = list(workers.map(name, partial(sample, size, compared), numbers))
        summarise(f"{name}, {size:,} Z × {len(records)}", records, min(compared, len(records)))
    if name == "parameterized":
        pairs = [refit(number) for number in range(max(round(scale * REFITTED), 3))]
        mean_row("full refit less table", [each["refit"] - each["table"] for each in pairs])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--truth", choices=TRUTHS, nargs="+", default=list(TRUTHS))
    parser.add_argument("--scale", type=float, default=1.0, help="the share of the full size")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    with open_workers(arguments.workers) as workers:
        for name in arguments.truth:
            study(name, arguments.out, arguments.scale, workers)


if __name__ == "__main__":
    main()
