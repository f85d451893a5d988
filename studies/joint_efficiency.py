"""What an efficiency in u∥ and pT together gains over a product of tables, on the full simulation.

    python studies/joint_efficiency.py PAPER_JSON [--batches 5]

It measures both from the same Z probes, puts them into the detector of `d0recoil paper --quick`,
and repeats the step "Δu∥ and efficiency" of electron.py with each. Shifts are printed in MeV. Their
errors leave out the noise of the Z probes and of the pools, which mostly cancels in the difference.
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
from d0recoil.calibration import measure_efficiency
from d0recoil.detector import Detector
from d0recoil.events import select_library_z
from d0recoil.kinematics import components, magnitude
from d0recoil.paper import Setup, Size
from d0recoil.paper.particle_level import MASS, WIDTH
from d0recoil.recoil import ParameterizedRecoil
from d0recoil.simulation import Generator
from d0recoil.simulation.full import FullSimulation, build_pool
from d0recoil.uncertainties.influence import Scores

Z_EVENTS = 400_000
SHARE = 0.3  # of a batch of electron.py


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paper", type=Path, help="the paper.json of a run with the closure")
    parser.add_argument("--batches", type=int, default=5)
    arguments = parser.parse_args()
    closure = json.loads(arguments.paper.read_text("utf-8"))["closure"]
    detector, size = Detector.model_validate(closure["detector"]), Size.quick()
    pool, batches = partial(build_pool, mass=MASS, width=WIDTH), range(arguments.batches)
    w_pool, z_pool = pool("W", size.pool_events), pool("Z", size.pool_events)
    soft = pool("minimum_bias", size.minimum_bias_events)
    simulate = partial(FullSimulation().simulate, minimum_bias=soft, probes=True)

    z = (simulate(z_pool, Z_EVENTS, rng=number).events for number in batches)
    probes = ak.concatenate([select_library_z(each, radius=detector.radius).events for each in z])
    held, detectors = detector.efficiency, []
    for joint in (False, True):
        fit = measure_efficiency(probes, radius=detector.radius, pt=held.pt, joint=joint)
        detectors.append(detector.replace(efficiency=fit.efficiency.replace(photons=held.photons)))

    setup = Setup(generator=Generator(mass=MASS, width=WIDTH), detector=detector)
    with open_workers(1) as workers:
        templates = setup.templates(ParameterizedRecoil(), size.w_events, workers, 0)
    scores, found = Scores.of(setup.fit_expected(templates, templates), templates), []
    for number in batches:
        parts = (
            simulate(w_pool, round(SHARE * events), truth=True, flat_mass=flat, rng=[number, n])
            for n, (events, flat) in enumerate(((ON_PEAK, None), (FLAT, FLAT_MASS)))
        )
        events = ak.concatenate([part.events for part in parts])
        events = ak.to_packed(events[magnitude(*components(events["lepton"])) > 0])
        stages = [levels(events, each, scores, number) for each in detectors]
        product, together = (1000 * (each[1] - each[2]) for each in stages)
        found.append([product, together, together - product])

    means, errors = np.mean(found, axis=0), np.std(found, axis=0, ddof=1) / np.sqrt(len(found))
    for label, mean, error in zip(("Product", "Joint", "Difference"), means, errors, strict=True):
        cells = (f"{v:.1f} ± {e:.1f}" for v, e in zip(mean, error, strict=True))
        print(f"| {label} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
