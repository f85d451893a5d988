"""What it gains to let the efficiency and Δu∥ depend on u∥ and pT together, at the particle level.

    python studies/joint_efficiency.py PAPER_JSON [--batches 10]

Each batch measures the tables anew, in several ways, puts them into the detector of
`d0recoil paper --quick`, and repeats the step "Δu∥ and efficiency" of electron.py with each. Shifts
are printed in MeV. Their errors include the noise of the tables, but not that of the pools.
"""

from __future__ import annotations

import argparse
import json
import sys
from functools import partial
from pathlib import Path

import awkward as ak
import numpy as np
from electron import FLAT, FLAT_MASS, ON_PEAK, fit_values

from d0recoil.analysis.workers import open_workers
from d0recoil.calibration import measure_efficiency, measure_window
from d0recoil.calibration.chain import with_efficiency
from d0recoil.calibration.response import _pt_efficiency, _with_usual_windows
from d0recoil.detector import Detector, Efficiency, Table, Window
from d0recoil.events import Selection, select_library_z, select_w
from d0recoil.kinematics import components, magnitude
from d0recoil.paper import Setup, Size
from d0recoil.paper.particle_level import MASS, WIDTH
from d0recoil.recoil import ParameterizedRecoil
from d0recoil.simulation import Generator
from d0recoil.simulation.full import FullSimulation, build_pool
from d0recoil.uncertainties.linear_response import Scores

Z_EVENTS = 800_000  # in a batch


def models(
    detector: Detector, w: ak.Array, z: ak.Array, generated_z: ak.Array, seed: int
) -> dict[str, Detector]:
    """The detector with tables from these events, measured as `measure_detector` does."""
    radius, cuts = detector.radius, Selection()
    by_pt = _pt_efficiency(w, cuts, radius)
    probes = select_library_z(z, radius=radius).events
    loose = select_w(w, cuts.replace(max_recoil=1e9), radius=radius).events

    def window(*, joint: bool) -> Window:
        found = measure_window(loose, radius=radius, joint=joint).window
        parts = {name: getattr(found, name) for name in ("energy", "luminosity", "eta", "pt")}
        return detector.window.replace(**parts)

    product, together = (
        measure_efficiency(probes, radius=radius, pt=by_pt, joint=joint).efficiency
        for joint in (False, True)
    )
    plain, with_pt, photons = window(joint=False), window(joint=True), detector.efficiency.photons
    by_pt = _pt_efficiency(_with_usual_windows(w, cuts, radius), cuts, radius)

    def corrected(photons: Table | None) -> Efficiency:
        start = detector.replace(window=with_pt, efficiency=Efficiency(pt=by_pt, photons=photons))
        found = with_efficiency(start, z, loose, generated_z, cuts, joint=True, rng=seed)
        return found[1].efficiency

    ways = {
        "A product of tables": (product, plain),
        "The efficiency in u∥ and pT together": (together, plain),
        "and Δu∥ with a factor in pT": (together, with_pt),
        "and failing electrons without their excess": (corrected(None), with_pt),
        "and without the probes that fail for a photon": (corrected(photons), with_pt),
    }
    return {
        name: detector.replace(efficiency=tables.replace(photons=photons), window=gain)
        for name, (tables, gain) in ways.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paper", type=Path, help="the paper.json of a run with the closure")
    parser.add_argument("--batches", type=int, default=10)
    arguments = parser.parse_args()
    closure = json.loads(arguments.paper.read_text("utf-8"))["closure"]
    detector, size = Detector.model_validate(closure["detector"]), Size.quick()
    pool, batches = partial(build_pool, mass=MASS, width=WIDTH), range(arguments.batches)
    w_pool, z_pool = pool("W", size.pool_events), pool("Z", size.pool_events)
    soft = pool("minimum_bias", size.minimum_bias_events)
    simulate = partial(FullSimulation().simulate, minimum_bias=soft, probes=True)

    setup = Setup(generator=Generator(mass=MASS, width=WIDTH), detector=detector)
    with open_workers(1) as workers:
        templates = setup.templates(ParameterizedRecoil(), size.w_events, workers, 0)
    scores, found = Scores.of(setup.fit_expected(templates, templates), templates), []
    for number in batches:
        parts = (
            simulate(w_pool, events, truth=True, flat_mass=flat, rng=[number, n])
            for n, (events, flat) in enumerate(((ON_PEAK, None), (FLAT, FLAT_MASS)))
        )
        events = ak.concatenate([part.events for part in parts])
        events = ak.to_packed(events[magnitude(*components(events["lepton"])) > 0])
        z = simulate(z_pool, Z_EVENTS, rng=[number, 2]).events
        generated = FullSimulation().generate(z_pool, Z_EVENTS, rng=[number, 3])
        detectors = models(detector, events, z, generated, number)
        stages = [fit_values(events, each, scores, number) for each in detectors.values()]
        found.append([1000 * (each[1] - each[2]) for each in stages])
        print(np.round(found[-1], 1).tolist(), file=sys.stderr, flush=True)

    means, errors = np.mean(found, axis=0), np.std(found, axis=0, ddof=1) / np.sqrt(len(found))
    for label, mean, error in zip(detectors, means, errors, strict=True):
        cells = (f"{v:.1f} ± {e:.1f}" for v, e in zip(mean, error, strict=True))
        print(f"| {label} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
