"""The bias and the pulls of the calibrations on Z events.

    python studies/z_calibration.py [bias] [pulls] [detector] [boson_pt] [--events 3000000]

The leptons are measured by a toy of this file, with heavy tails and a skewness that the package's
lepton model lacks. For a bias, data and simulation share their collisions, which cancels most of
the noise. Its error is the scatter of independent batches.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import awkward as ak
import numpy as np

from d0recoil.analysis.workers import open_workers
from d0recoil.calibration import (
    ZPeaks,
    ZSpectrum,
    calibrate_detector,
    calibrate_leptons,
    fit_boson_pt,
)
from d0recoil.detector import Detector
from d0recoil.events import Selection
from d0recoil.events.records import record
from d0recoil.kinematics import column, momenta
from d0recoil.paper import Setup
from d0recoil.paper.testbed import Testbed
from d0recoil.recoil import ParameterizedRecoil
from d0recoil.recoil.model import NoRecoil
from d0recoil.simulation import Generator, simulate_z
from d0recoil.simulation.spectra import load_collider

GENERATOR = Generator(collider="lhc13", lepton="muon")
CUTS = Selection(lepton_eta=2.4, max_recoil=30)
BATCHES = 4
AXES = ("px", "py", "pz", "E")


class Collisions:
    """True Z events near the acceptance, and the random numbers of their leptons."""

    def __init__(self, size: int, seed: Any) -> None:
        rng, events = np.random.default_rng(seed), GENERATOR.z(size, rng=seed)
        true = np.array([[column(events[name][axis]) for axis in AXES] for name in ("l1", "l2")])
        pt = np.hypot(true[:, 0], true[:, 1])
        eta = np.arcsinh(true[:, 2] / pt)
        kept = ((pt > 18) & (np.abs(eta) < CUTS.lepton_eta)).all(axis=0)
        self.true, self.pt, self.eta = true[..., kept], pt[:, kept], eta[:, kept]
        self.boson = np.array([column(events["boson"][axis])[kept] for axis in AXES[:2]])
        shape = self.pt.shape
        error = rng.standard_t(6, shape) / 1.22 - 0.4 * (rng.exponential(size=shape) - 1)
        self.error, self.extra = 0.015 * (1 + 0.2 * self.eta**2) * error, rng.normal(size=shape)

    def measured(self, scale: Any = 1, extra: Any = 0, weight: Any = None) -> ak.Array:
        factor = scale * np.exp(self.error + extra * self.extra - extra**2 / 2)
        first, second = self.true * factor[:, None]
        return record(
            "Z",
            l1=momenta(**dict(zip(AXES, first, strict=True))),
            l2=momenta(**dict(zip(AXES, second, strict=True))),
            met=momenta(px=0 * first[0], py=0 * first[0]),
            boson=momenta(px=self.boson[0], py=self.boson[1]),
            weight=weight,
        )


def stretched(factor: float, pt: Any, boson: Any) -> Any:
    density = load_collider("lhc13").channels(boson)[0].pt
    return density(pt / factor) / density(pt) / factor


def peaks(events: ak.Array) -> ZPeaks:
    return ZPeaks.from_events(events, CUTS)


def row(label: str, values: Any, digits: int = 1) -> None:
    errors = np.std(values, axis=0, ddof=1) / np.sqrt(len(values))
    means = np.mean(values, axis=0)
    cells = (f"{v:.{digits}f} ± {e:.{digits}f}" for v, e in zip(means, errors, strict=True))
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def bias(size: int) -> None:
    print("Fitted − true: scale in 1e-5, variance in 1e-6, offset in MeV")
    found: dict[str, list[Any]] = {}
    for batch in range(BATCHES):
        z = Collisions(size, [1, batch])
        plain, harder = peaks(z.measured()), stretched(1.05, np.hypot(*z.boson), "Z")
        by_eta = 1.002 + 0.003 * np.sin(1.5 * z.eta)
        cases: dict[str, dict[str, Any]] = {
            "Scale +0.2%": {"scale": 1.002},
            "Scale −2%": {"scale": 0.98},
            "Bosons 5% harder": {"weight": harder},
            "Data smeared by 1.5%": {"extra": 0.015},
            "Simulation smeared by 1.5%": {"extra": 0.015},
            "Offset 0.1 GeV": {"scale": 1 + 0.1 / z.pt},
            "Scale by η, 1% smearing, harder": {"scale": by_eta, "extra": 0.01, "weight": harder},
        }
        for label, case in cases.items():
            pair, sign = (peaks(z.measured(**case)), plain), -1 if "Simulation" in label else 1
            if "extra" in case:  # the opposite random numbers cancel most of their noise
                opposite = peaks(z.measured(**case | {"extra": -case["extra"]}))
                pair = pair[0] + opposite, plain
            fit = calibrate_leptons(*pair[::sign], offset_uncertainty=1.0)
            numbers, offset = fit.to_dict(), 0.1 * label.startswith("Offset")
            scale = 1 + offset / fit.pivot if offset else np.mean(case.get("scale", 1))
            true = scale, sign * case.get("extra", 0) ** 2, offset
            fitted = [numbers[name] for name in ("scale", "variance", "offset")]
            found.setdefault(label, []).append(np.subtract(fitted, true) * [1e5, 1e6, 1e3])
    print(fit.summary())
    for label, values in found.items():
        row(label, values)


def pulls(size: int) -> None:
    """The two samples of an experiment are drawn from one pool, with replacement."""
    print("Pulls of scale, variance and hardness, and χ²/ndf of the peak and of the pT")
    z, rng = Collisions(size // 2, 2), np.random.default_rng(3)
    harder = stretched(1.05, np.hypot(*z.boson), "Z")
    pools = z.measured(1.002, 0.01), z.measured()
    spectra = (
        ZSpectrum.from_events(each, CUTS, truth=True)
        for each in (z.measured(weight=harder), pools[1])
    )
    hardness = fit_boson_pt(*spectra).to_dict()["hardness"]
    for events, count in ((250, 200), (3000, 150), (60_000, 50)):
        found = []
        for _ in range(count):
            rows = rng.choice(len(harder), events, p=harder / harder.sum())
            data, simulated = pools[0][rows], pools[1][rng.integers(len(harder), size=3 * events)]
            signs = rng.choice([1.0, -1.0], len(simulated), p=[0.9, 0.1])
            simulated = ak.with_field(simulated, signs, "weight")
            lepton = calibrate_leptons(peaks(data), peaks(simulated))
            boson = fit_boson_pt(
                ZSpectrum.from_events(pools[1][rows], CUTS),
                ZSpectrum.from_events(simulated, CUTS, truth=True),
            )
            fit = lepton.to_dict() | boson.to_dict()
            true = {"scale": 1.002, "variance": 1e-4, "hardness": hardness}
            found.append([(fit[key] - value) / fit[f"{key}_error"] for key, value in true.items()])
            found[-1] += [lepton.chi2 / lepton.ndf, boson.chi2 / boson.ndf]
        row(f"{events:,} events: mean pulls, χ²/ndf", found, 2)
        print(
            "  RMS of the pulls", np.std(found, axis=0)[:3].round(2), f"± {(2 * count) ** -0.5:.2f}"
        )


def detector(size: int) -> None:
    print("Fitted − true: scale in 1e-5, factor on the resolution in %; and the passes")
    start = Detector(preset="ideal", resolution={"constant": 0.01, "curvature": 4e-4})
    for factor in (0.8, 1.2):
        found = []
        for batch in range(BATCHES):
            generated, calls = GENERATOR.z(size // 4, rng=[4, batch]), []

            def simulate(each: Detector, events: Any = generated, calls: Any = calls) -> ZPeaks:
                calls.append(each)
                return peaks(simulate_z(events, each, NoRecoil(), rng=5, max_eta=2.4))

            true = start.replace(scale=1.002, resolution=start.resolution.scaled(factor))
            fit = calibrate_detector(simulate(true), simulate, start)
            tuning = fit.detector.tuning
            scale = fit.shares @ tuning.scale.values + tuning.pt_offset / fit.pivot
            resolution = fit.shares @ tuning.resolution.values
            found.append([1e5 * (scale - 1.002), 100 * (resolution - factor), len(calls) - 1])
        row(f"Scale +0.2%, resolution × {factor}", found)


def boson_pt(size: int) -> None:
    """The errors leave out the noise of the W events, which all batches share."""
    print("Shifts in MeV of the MT, pT, MET and width fits")
    muons = Detector(preset="ideal", lepton="muon", resolution={"constant": 0.02})
    setup = Setup(generator=GENERATOR, detector=muons, selection=CUTS)
    with open_workers(1) as workers:
        linear = Testbed.prepare(setup, ParameterizedRecoil(), workers, events=4 * size).linear
    w_pt, sums = linear.axes.pt.centers, linear.cells.sum(axis=(0, 2, 3))

    def fits_with(weight: Any) -> Any:
        return 1000 * (weight.T @ sums[:, 2:]) / (weight.T @ sums[:, 1:2])

    shapes: dict[str, Callable[[Any, str], Any]] = {
        "5% harder": partial(stretched, 1.05),
        "20% softer": partial(stretched, 0.8),
        "A slope in pT": lambda pt, _: 1 + 0.3 * np.tanh(pt / 40),
        "A dip of 15% below 4 GeV": lambda pt, _: 1 - 0.15 * np.exp(-((pt / 4) ** 2)),
        "A bump of 10% at 15 GeV": lambda pt, _: 1 + 0.1 * np.exp(-(((pt - 15) / 6) ** 2)),
    }
    found: dict[str, list[Any]] = {}
    for batch in range(BATCHES):
        z = Collisions(size // 2, [6, batch])
        simulated = ZSpectrum.from_events(z.measured(), CUTS, truth=True)
        for label, shape in shapes.items():
            data = ZSpectrum.from_events(z.measured(weight=shape(np.hypot(*z.boson), "Z")), CUTS)
            true, fit = fits_with(shape(w_pt, "W")), fit_boson_pt(data, simulated)
            matched = fit_boson_pt(data, simulated, mass_scaling=0)
            shifts = fits_with(fit.variations(w_pt)) - fits_with(fit.weights(w_pt))
            named = dict(zip(fit.sources(), shifts, strict=True))
            of_z = [named[k] for k, part in fit.sources().items() if part == "boson_pt_statistics"]
            for name, value in {
                "no weights": true - fits_with(np.ones(len(w_pt))),
                "weights": true - fits_with(fit.weights(w_pt)),
                "weights, with mass_scaling = 0": true - fits_with(matched.weights(w_pt)),
                "quoted: statistics": np.linalg.norm(of_z, axis=0),
                "quoted: W harder": np.abs(named["W harder than Z"]),
                "quoted: scaling": np.abs(named["scaling with mass"]),
            }.items():
                found.setdefault(f"{label}; {name}", []).append(value)
    print(fit.summary())
    for label, values in found.items():
        row(label, values)


def main() -> None:
    parts = {each.__name__: each for each in (bias, pulls, detector, boson_pt)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--events", type=int, default=3_000_000, help="generated in a batch")
    arguments = parser.parse_args()
    warnings.simplefilter("once")
    for name in arguments.parts or parts:
        parts[name](arguments.events)


if __name__ == "__main__":
    main()
