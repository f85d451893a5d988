"""Whether the split check's χ² is calibrated, and what it catches.

python studies/split_check.py [--samples N] [--workers N]
"""

from __future__ import annotations

import argparse
from functools import partial

import numpy as np

from d0recoil.analysis.workers import open_workers
from d0recoil.checks import SplitCheck, split_check
from d0recoil.detector import Detector
from d0recoil.events import recoil
from d0recoil.paper.testbed import Setup
from d0recoil.recoil import BosonResponse, ParameterizedRecoil

Z_EVENTS, GENERATED, RESPONSE_EVENTS = 18_000, 400_000, 500_000


def check(detector: Detector, response: BosonResponse, cut: float, seed: int) -> SplitCheck:
    """``detector`` is what the analyst assumes. The events are always the preset's."""
    setup, rng = Setup(), np.random.default_rng(seed)
    events = setup.z_sample(ParameterizedRecoil(), Z_EVENTS, rng)
    generated = setup.generator.z(GENERATED, rng=rng)
    events = events[recoil(events).pt < cut]
    return split_check(events, generated, detector, response, spectrum=True, rng=rng)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=40)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    with open_workers(arguments.workers) as workers:
        response = Setup().response(RESPONSE_EVENTS, workers, 0)
        job = partial(check, Detector(), response, np.inf)
        checks = list(workers.map("", job, range(arguments.samples)))
        print(f"{sum(not each.passed for each in checks)} of {len(checks)} sound samples fail")
        for name in checks[0].comparisons:
            ratios = [each.comparisons[name].chi2 / each.comparisons[name].ndf for each in checks]
            print(
                f"{name}: χ²/ndf {np.mean(ratios):.2f} ± {np.std(ratios) / len(ratios) ** 0.5:.2f}"
            )
        for cut in (15, 30, 60):
            print(f"recoil < {cut}:", check(Detector(), response, cut, 0).summary())
        for factor in (0.8, 1.2, 2.0):
            wrong = Detector(resolution=Detector().resolution.scaled(factor))
            assumed = Setup(detector=wrong).response(RESPONSE_EVENTS, workers, 0)
            print(f"resolution × {factor}:", check(wrong, assumed, np.inf, 0).summary())


if __name__ == "__main__":
    main()
