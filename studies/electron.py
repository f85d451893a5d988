"""How far the fast electron is from the full simulation's, in the four fits.

    python studies/electron.py PAPER_JSON [--batches 12] [--workers N]

It takes the detector that `d0recoil paper` measured for its largest closure. The fast electron is
put into the full simulation's own events, over their own hadrons, which cancels most of the noise.
Shifts are printed in MeV.
"""

from __future__ import annotations

import argparse
import json
from functools import partial
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np

from d0recoil._random import fresh_keys
from d0recoil.analysis.workers import open_workers
from d0recoil.detector import Detector
from d0recoil.detector.smearing import scatter
from d0recoil.events import Selection, recoil
from d0recoil.fitting import Binning
from d0recoil.kinematics import column, components, direction, magnitude
from d0recoil.paper import Setup, Size
from d0recoil.paper.particle_level import MASS, WIDTH
from d0recoil.recoil import ParameterizedRecoil
from d0recoil.simulation import Generator
from d0recoil.simulation.full import FullSimulation, build_pool
from d0recoil.simulation.reconstruction import Truth
from d0recoil.simulation.spectra import load_collider, propagator
from d0recoil.uncertainties.linear_response import Scores

# The width rests on rare heavy bosons, so a flat spectrum of masses is mixed in and weighted down.
ON_PEAK, FLAT, FLAT_MASS = 1_000_000, 400_000, (60.0, 200.0)
STEPS = ("Energy and leakage", "Δu∥ and efficiency", "FSR photons")


def mass_weights(masses: Any) -> Any:
    collider = load_collider("tevatron")

    def shape(m: Any) -> Any:
        return collider.channels("W")[0].luminosity(m) * propagator(m, MASS, WIDTH)

    grid = np.linspace(*collider.mass_range, 400_001)
    on_peak = ON_PEAK * shape(masses) / (shape(grid).sum() * (grid[1] - grid[0]))
    is_flat = (masses > FLAT_MASS[0]) & (masses < FLAT_MASS[1])
    return on_peak / (on_peak + FLAT * is_flat / np.ptp(FLAT_MASS))


def ranked_like(errors: Any, real: Any, cells: Any) -> Any:
    """The errors, sorted within each cell as the real ones are. Their distribution stays."""
    paired = np.empty_like(errors)
    paired[np.lexsort((real, cells))] = errors[np.lexsort((errors, cells))]
    return paired


def mean_scores(scores: Scores, pt: Any, along: Any, across: Any, weight: Any) -> Any:
    cuts, bins, met = Selection(), Binning(), magnitude(pt + along, across)
    mt = np.sqrt(np.abs(2 * pt * (met + pt + along)))
    passed = (pt > cuts.lepton_pt) & (met > cuts.min_met) & (mt > cuts.mt[0]) & (mt < cuts.mt[1])
    ends = bins.max_mt, bins.max_pt, bins.max_pt
    found = sum(
        table[(np.clip(values, 0, end) / bins.bin_width).astype(int)]
        for table, values, end in zip(scores.table, (mt, pt, met), ends, strict=True)
    )
    return np.average(found, 0, weight * passed * (magnitude(along, across) < cuts.max_recoil))


def fit_values(events: ak.Array, detector: Detector, scores: Scores, seed: int) -> Any:
    """The mean scores of the full simulation, and after each of the steps to the fast one."""
    lepton, truth = events["lepton"], Truth.of(events["generated"], 1, detector)
    pt, (cos, sin) = magnitude(*components(lepton)), direction(lepton)
    sinh_eta, underlying = column(lepton["pz"]) / pt, column(lepton["underlying"])
    cosh_eta, true = np.hypot(1, sinh_eta), magnitude(*truth.leptons[0, :2])
    slope = detector.slope_from_centre(sinh_eta, column(events["vertex_z"]))
    keys, terms, window = fresh_keys(len(pt), seed), detector.resolution, detector.window

    def turned(x: Any, y: Any) -> Any:
        return x * cos + y * sin, y * cos - x * sin

    narrow = Detector(preset="ideal", merge_radius=0.1, photon_eta=detector.photon_eta)
    has_photon = Truth.of(events["generated"], 1, narrow).out_of_cone[2] > 0.1
    cells = np.minimum(true, 100) // 0.5 * 8 + np.abs(sinh_eta) // 0.25
    errors = scatter(keys, 0, 1.0, terms.skewness)
    real = ((pt - underlying - true) / np.sqrt(true))[~has_photon]
    errors[~has_photon] = ranked_like(errors[~has_photon], real, cells[~has_photon])
    energy = true * cosh_eta
    sampling = terms.sampling * np.exp(terms.sampling_growth * (cosh_eta - 1))
    sigma = np.sqrt((terms.constant * energy) ** 2 + sampling**2 * energy + terms.noise**2)
    own = (detector.scale * energy + detector.offset + sigma * errors) / cosh_eta

    along, across = turned(*(components(events["hadrons"]) + truth.out_of_cone[:2]))
    gain = window.net_gain(own, along, slope, column(events["luminosity"]))
    gain += scatter(keys, 1, window.scatter, window.skewness)
    tables, sum_et = detector.efficiency, column(events["hadrons"]["sum_et"]) + truth.out_of_cone[2]
    efficiency = tables.of_activity([along - gain], sum_et, [own + gain]) * tables.pt(own + gain)
    efficiency *= tables.eta.at_sinh_eta(slope) * (truth.isolated if len(truth.isolated) else 1)
    passed, real_gain = column(lepton["passed"]), underlying - window.leakage
    real_gain -= window.leakage_fraction * own
    efficiency *= passed[~has_photon].sum() / efficiency[~has_photon].sum()

    full = np.array([pt, *turned(*components(recoil(events))), passed])
    energy_only = np.array([own + real_gain, along - real_gain, across, passed])
    fast = np.array([own + gain, along - gain, across, efficiency])
    stages = full, np.where(has_photon, full, energy_only), np.where(has_photon, full, fast), fast
    weight = mass_weights(column(events["boson"].mass))
    weight *= np.abs(slope) < np.sinh(Selection().lepton_eta)
    return np.array([mean_scores(scores, *each[:3], each[3] * weight) for each in stages])


def batch(pools: Any, detector: Detector, scores: Scores, number: int) -> Any:
    options = {"minimum_bias": pools[1], "probes": True, "truth": True}
    simulate = partial(FullSimulation().simulate, pools[0], **options)
    parts = simulate(ON_PEAK, rng=[number, 0]), simulate(FLAT, flat_mass=FLAT_MASS, rng=[number, 1])
    events = ak.concatenate([part.events for part in parts])
    has_direction = magnitude(*components(events["lepton"])) > 0
    return fit_values(ak.to_packed(events[has_direction]), detector, scores, number)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paper", type=Path, help="the paper.json of a run with the closure")
    parser.add_argument("--batches", type=int, default=12)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    closure = json.loads(arguments.paper.read_text("utf-8"))["closure"]
    detector = Detector.model_validate(closure.get("precise", closure)["detector"])
    sizes = {"W": Size().pool_events, "minimum_bias": Size().minimum_bias_events}
    pools = [build_pool(*each, mass=MASS, width=WIDTH) for each in sizes.items()]
    setup = Setup(generator=Generator(mass=MASS, width=WIDTH), detector=detector)
    with open_workers(arguments.workers) as workers:
        templates = setup.templates(ParameterizedRecoil(), 60_000_000, workers, 0)
        scores = Scores.of(setup.fit_expected(templates, templates), templates)
        job = partial(batch, pools, detector, scores)
        found = 1000 * np.array(list(workers.map("", job, range(arguments.batches))))

    rows = dict(zip(STEPS, -np.diff(found, axis=1).swapaxes(0, 1), strict=True))
    rows["All"] = found[:, 0] - found[:, -1]
    for label, shifts in rows.items():
        errors = shifts.std(axis=0, ddof=1) / np.sqrt(len(shifts))
        cells = (f"{v:.1f} ± {e:.1f}" for v, e in zip(shifts.mean(axis=0), errors, strict=True))
        print(f"| {label} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
