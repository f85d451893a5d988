"""The whole chain on the full simulation, judged by that simulation's truth."""

import awkward as ak
import numpy as np
import pytest
from scipy import stats

from d0recoil.calibration import measure_detector
from d0recoil.detector import Detector
from d0recoil.events import recoil, select_w
from d0recoil.kinematics import column, u_parallel, u_perpendicular
from d0recoil.recoil import ParameterizedRecoil
from d0recoil.simulation import simulate_w
from d0recoil.simulation.full import FullSimulation, build_pool

pytest.importorskip("pythia8mc")

RADIUS = 92.0


@pytest.fixture(scope="module")
def samples():
    simulation = FullSimulation()
    w, z, soft = build_pool("W", 1000), build_pool("Z", 1000), build_pool("minimum_bias", 300)
    options = {"minimum_bias": soft, "probes": True}
    return {
        "z": simulation.simulate(z, 80_000, rng=1, **options).events,
        "w": simulation.simulate(w, 50_000, rng=2, truth=True, **options).events,
        "generated_z": simulation.generate(z, 300_000, rng=3),
        "response": simulation.simulate(
            w, 40_000, rng=4, truth=True, flat_mass=(60, 120), **options
        ).events,
        "generated_w": simulation.generate(w, 200_000, rng=5),
    }


@pytest.fixture(scope="module")
def calibration(samples):
    inputs = [samples[name] for name in ("z", "w", "generated_z", "response")]
    return measure_detector(*inputs, radius=RADIUS, rng=6)


@pytest.fixture(scope="module")
def candidates(samples):
    w = samples["w"]
    return select_w(w[w.lepton.passed], radius=RADIUS).events


def test_the_simulation_is_d0_like(samples, calibration):
    w = samples["w"]
    u, pt = recoil(w), column(w.boson.pt)
    assert 0.45 < -u_parallel(u, w.boson).sum() / pt.sum() < 0.8
    assert 2.5 < u_perpendicular(u, w.boson)[pt < 5].std() < 3.5
    assert 60 < ak.mean(w.sum_et) < 100
    assert 0.05 < calibration.window.mean < 0.25
    assert 0.9 < calibration.efficiency.mean < 0.99
    efficiency = calibration.detector.efficiency
    assert efficiency.u_parallel(10.0) < efficiency.u_parallel(0.0) - 0.02


def test_the_scatter_is_that_under_the_candidates_electrons(candidates, calibration):
    true = column(candidates.lepton.underlying).std()
    assert calibration.detector.window.scatter == pytest.approx(true, rel=0.1)


def test_rotated_windows_measure_what_lies_under_the_electron(candidates, calibration):
    lepton, window = candidates.lepton, calibration.detector.window
    own = column(lepton.underlying - lepton.leakage)
    slope = column(lepton.pz / lepton.pt + candidates.vertex_z / RADIUS)
    along = u_parallel(recoil(candidates), lepton) + own
    gain = window.net_gain(column(lepton.pt), along, slope, column(candidates.luminosity))
    error = np.hypot(stats.sem(own - gain), calibration.window.mean_error)
    assert abs(np.mean(own - gain)) < 4 * error < 0.015


def test_the_fast_electron_matches_the_full_one(samples, candidates, calibration):
    def loss(events):
        """The measured pT, less that of the electron with all its photons."""
        truth = events.generated
        x, y = (truth.l1[axis] + ak.sum(truth.photons[axis], axis=1) for axis in ("px", "py"))
        return column(events.lepton.pt - np.hypot(x, y))

    def fast(detector):
        generated = samples["generated_w"]
        events = simulate_w(generated, detector, ParameterizedRecoil(), rng=7, weighted=True)
        events = select_w(ak.with_field(events, generated, "generated"), radius=RADIUS).events
        return np.average(loss(events), weights=column(events.weight))

    full, peak = loss(candidates), calibration.peak
    error = np.hypot(1.2 * stats.sem(full), 37 * peak.scale_error)
    assert peak.valid
    assert abs(fast(calibration.detector) - full.mean()) < 4 * error
    assert abs(fast(Detector()) - full.mean()) > 4 * error
    assert calibration.detector.uncertainty.scale == pytest.approx(peak.scale_error / peak.scale)


def test_a_stated_response_takes_the_place_of_the_truth(samples):
    stated = Detector(offset=-0.5, merge_radius=0.25, window={"leakage": 0.08})
    inputs = samples["z"], samples["w"][:5000], samples["generated_z"][:100_000]
    detector = measure_detector(*inputs, stated, rng=8).detector
    assert (detector.offset, detector.merge_radius, detector.window.leakage) == (-0.5, 0.25, 0.08)
    assert detector.radius == stated.radius
    assert detector.window.energy != stated.window.energy
    assert detector.efficiency.sum_et_z is None


def test_a_joint_efficiency_spares_the_hard_electrons(samples):
    inputs = samples["z"], samples["w"][:20_000], samples["generated_z"][:100_000]
    found = measure_detector(
        *inputs, samples["response"], radius=RADIUS, joint_efficiency=True, rng=9
    )
    table = found.detector.efficiency.u_parallel_pt
    soft, hard = table(np.full(2, 15.0), np.array([30.0, 50.0])) / table(
        np.zeros(2), np.array([30.0, 50.0])
    )
    assert found.peak.valid
    assert soft < hard - 0.03
