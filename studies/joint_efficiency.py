"""What it gains to let the efficiency and Δu∥ depend on u∥ and pT together, at the particle level.

    python studies/joint_efficiency.py PAPER_JSON [--batches 10]

It measures the tables in several ways, puts them into the detector of `d0recoil paper --quick`, and
repeats the step "Δu∥ and efficiency" of electron.py with each. Shifts are printed in MeV. Their
errors leave out the noise of the tables and of the pools.
"""

from __future__ import annotations

import argparse
import json
from functools import partial
from pathlib import Path

import awkward as ak
import numpy as np
from electron import FLAT, FLAT_MASS, ON_PEAK, levels

from d0recoil.analysis.workers import open_workers
from d0recoil.calibration import measure_efficiency, measure_window
from d0recoil.detector import Detector
from d0recoil.events import Selection, select_library_z, select_w
from d0recoil.kinematics import components, magnitude
from d0recoil.paper import Setup, Size
from d0recoil.paper.particle_level import MASS, WIDTH
from d0recoil.recoil import ParameterizedRecoil
from d0recoil.simulation import Generator
from d0recoil.simulation.full import FullSimulation, build_pool
from d0recoil.uncertainties.influence import Scores

EVENTS, SAMPLES = 400_000, 4  # of each boson, for the tables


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

    radius, held = detector.radius, detector.efficiency
    z = (simulate(z_pool, EVENTS, rng=number).events for number in range(SAMPLES))
    z = ak.concatenate([select_library_z(each, radius=radius).events for each in z])
    w = (simulate(w_pool, EVENTS, rng=number).events for number in range(SAMPLES))
    w = ak.concatenate([select_w(x, Selection(max_recoil=1e9), radius=radius).events for x in w])

    def measured(*, joint: bool, window: bool) -> Detector:
        tables = measure_efficiency(z, radius=radius, pt=held.pt, joint=joint).efficiency
        found = measure_window(w, radius=radius, joint=window).window
        parts = {name: getattr(found, name) for name in ("energy", "luminosity", "eta", "pt")}
        return detector.replace(
            efficiency=tables.replace(photons=held.photons), window=detector.window.replace(**parts)
        )

    detectors = {
        "A product of tables": measured(joint=False, window=False),
        "The efficiency in u∥ and pT together": measured(joint=True, window=False),
        "and Δu∥ with a factor in pT": measured(joint=True, window=True),
    }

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
        stages = [levels(events, each, scores, number) for each in detectors.values()]
        found.append([1000 * (each[1] - each[2]) for each in stages])

    means, errors = np.mean(found, axis=0), np.std(found, axis=0, ddof=1) / np.sqrt(len(found))
    for label, mean, error in zip(detectors, means, errors, strict=True):
        cells = (f"{v:.1f} ± {e:.1f}" for v, e in zip(mean, error, strict=True))
        print(f"| {label} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
