"""Whether the fits' errors are true with few candidates and small templates.

python studies/pulls.py [--samples N] [--resolution GEV] [--offset GEV] [--raw] [DATA:TIMES ...]

Each experiment has its own data, and its own templates with TIMES as many candidates. Both are
random draws from one large simulated sample, so that it is their exact truth. A pull is
(fitted - true) over the statistical errors of data and templates together. The coverage is the
share of all intervals that hold the truth, also of those that reach a limit. Intervals have the
data's error alone, so 68% is expected only with large templates.
"""

from __future__ import annotations

import argparse
import warnings
from typing import Any

import numpy as np

from d0recoil._typing import Floats, Integers
from d0recoil.detector import Detector
from d0recoil.events import Selection
from d0recoil.fitting import LineShape, Templates, binned, fill_templates, fit_all
from d0recoil.recoil import ParameterizedRecoil
from d0recoil.simulation import Generator
from d0recoil.templates.binning import N_GROUPS

SOFT_ET = 60.0  # the mean scalar ET of ParameterizedRecoil's soft parts, in GeV


def population(resolution: float, events: int) -> Templates:
    """At the LHC, with this much noise on each axis of the recoil."""
    generator = Generator(collider="lhc8", fsr=False)
    detector = Detector(preset="ideal", resolution={"constant": 0.02})
    return fill_templates(
        (generator.w(200_000, rng=seed) for seed in range(events // 1_000_000)),
        detector,
        ParameterizedRecoil(soft_variance=resolution**2 / SOFT_ET),
        line_shape=LineShape(mass=generator.mass, width=generator.width),
        selection=Selection(lepton_eta=2.4, max_recoil=30),
        uses=5,
        rng=1,
    )


def drawn(expected: Floats, size: float, rng: np.random.Generator) -> Integers:
    return rng.poisson(expected * size / expected.sum())


def experiment(truth: Templates, mass: float, size: int, times: float, seed: int) -> dict[str, Any]:
    """The three observables are drawn independently, which only the correlations of fits feel."""
    rng, templates, data = np.random.default_rng(seed), Templates.empty(truth.line_shape), {}
    for name in truth.hists:
        matrix = drawn(truth.matrix(name), size * times, rng)
        templates.hists[name].view(flow=True)[...] = matrix
        groups = rng.multinomial(matrix.sum(axis=1), np.full(N_GROUPS, 1 / N_GROUPS))
        templates.groups[name].view(flow=True)[...] = groups
        data[name] = truth.at(name, mass)
        counts = drawn(data[name].values(flow=True), size, rng)
        data[name][...] = np.column_stack([counts, counts])
    templates.generated_mass.view(flow=True)[...] = truth.generated_mass.view(flow=True)
    with warnings.catch_warnings(action="ignore"):
        return fit_all(data, templates)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["300:3", "300:300", "2000:3", "30000:3"])
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--events", type=int, default=100_000_000)
    parser.add_argument("--resolution", type=float, default=17.0)
    parser.add_argument("--offset", type=float, default=0.3, help="true less generated mass")
    parser.add_argument("--raw", action="store_true", help="never smooth the templates")
    options = parser.parse_args()
    if options.raw:
        vars(binned)["is_rough"] = lambda *_: False
    truth = population(options.resolution, options.events)
    true = {"mass": truth.line_shape.mass + options.offset, "width": truth.line_shape.width}
    print("candidates, times, fit, valid, smoothed, parabolic, median stat, mean and RMS of pulls,")
    print("intervals and their coverage")
    for case in options.cases:
        size, times = map(int, case.split(":"))
        runs = [experiment(truth, true["mass"], size, times, i) for i in range(options.samples)]
        for name in runs[0]:
            if len(fits := [each[name] for each in runs if each[name].valid]) < 2:
                print(f"{size:7} {times:5} {name:9} {len(fits):4}")
                continue
            value = true[fits[0].parameter]
            pulls = np.array([(each.value - value) / each.total for each in fits])
            error = np.std(pulls) / np.sqrt(len(fits))
            rms = np.sqrt(np.mean(pulls**2))
            held = [x[0] <= value <= x[1] for each in runs if (x := each[name].interval)]
            print(
                f"{size:7} {times:5} {name:9} {len(fits):4} {sum(f.smoothed for f in fits):4} "
                f"{sum(f.parabolic for f in fits):4} {np.median([f.stat for f in fits]):7.3f} "
                f"{pulls.mean():6.2f} ± {error:.2f} "
                f"{rms:5.2f} ± {np.std(pulls**2) / np.sqrt(len(fits)) / (2 * rms):.2f} "
                f"{len(held):4} {np.mean(held):.2f} ± {np.std(held) / np.sqrt(len(held)):.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
