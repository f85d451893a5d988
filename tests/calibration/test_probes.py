"""Leptons fail at random or for a photon, so the true efficiency in u∥ and pT is flat."""

import awkward as ak
import numpy as np
import pytest

from d0recoil.calibration import measure_efficiency, measure_response, measure_window
from d0recoil.calibration.chain import with_efficiency
from d0recoil.calibration.window import failing_excess
from d0recoil.detector import Detector
from d0recoil.detector.photons import dress, ring_fractions
from d0recoil.errors import AnalysisWarning, InputError
from d0recoil.events import Selection
from d0recoil.events.records import record
from d0recoil.kinematics import column, momenta
from d0recoil.recoil import ParameterizedRecoil
from d0recoil.simulation import Generator, simulate_w, simulate_z

PASSING, EXCESS = 0.8, 3.0
PHOTONS = {"points": [0.005, 0.02], "values": [1, 0.1]}
OPTICS = Detector(preset="ideal", merge_radius=0.002, resolution={"sampling": 0.15})


def with_excess(lepton, passed, excess):
    """Those that fail take this much from the recoil on average."""
    gained = np.random.default_rng(passed.sum()).exponential(excess, len(passed)) * ~passed
    factor = 1 + gained / np.maximum(column(lepton.pt), 1)
    scaled = {name: factor * column(lepton[name]) for name in ("px", "py", "pz", "E")}
    return momenta(**scaled, passed=passed, underlying=gained, leakage=0 * gained)


def windows(excess, size=20_000):
    rng = np.random.default_rng(1)
    passed, pt = rng.random(size) < PASSING, np.full(size, 40.0)
    et = 0.2 + rng.exponential(excess, size) * ~passed
    rotated = record(phi=np.zeros(size), et=et, passed=passed)
    return record(
        lepton=momenta(px=0 * pt, py=pt, pz=0 * pt, E=pt),
        met=momenta(px=rng.normal(0, 10, size), py=-pt),
        windows=ak.unflatten(rotated, 1),
    )


@pytest.mark.parametrize(("excess", "photons"), [(EXCESS, None), (0.0, PHOTONS)])
def test_probes_that_fail_do_not_bend_the_joint_efficiency(excess, photons):
    rng, detector = np.random.default_rng(2), OPTICS.replace(efficiency={"photons": photons})
    generated, other = (Generator().z(300_000, rng=rng) for _ in range(2))
    z = simulate_z(generated, OPTICS, ParameterizedRecoil(), rng=rng, weighted=True)
    fractions = ring_fractions(generated, dress(generated, 2, OPTICS), OPTICS)
    for name, fraction in zip(("l1", "l2"), fractions, strict=True):
        chance = PASSING * (detector.efficiency.photons(fraction) if photons else 1)
        z[name] = with_excess(z[name], rng.random(len(z)) < chance, excess)
    along, pt = np.array([-4.0, 0.0, 7.0]), np.array([45.0, 42.0, 37.0])

    def worst(joint):
        inputs = detector, z, windows(excess), other, Selection()
        fit = with_efficiency(*inputs, joint=joint, rng=3)[1]
        tables = fit.efficiency
        found = tables.of_activity([along], np.full(3, 80.0), [pt]) * tables.pt(pt)
        return np.abs(fit.normalisation * found * tables.eta(0.5) - PASSING).max()

    assert worst(joint=True) < 0.02  # the noise is 0.007
    assert worst(joint=False) > 0.05


def test_electrons_that_fail_do_not_bend_the_efficiency_in_pt():
    rng, generated = np.random.default_rng(4), Generator().w(300_000, rng=5)
    detector = OPTICS.replace(merge_radius=0.2)
    events = simulate_w(generated, detector, ParameterizedRecoil(), rng=rng, weighted=True)
    events["lepton"] = with_excess(events.lepton, rng.random(len(events)) < PASSING, EXCESS)
    events["generated"] = generated
    flat, bent = (
        np.ptp(measure_response(events, radius=None, joint=joint).efficiency.pt([30.0, 37.0, 43.0]))
        for joint in (True, False)
    )
    assert flat < 0.02
    assert bent > 0.06


def test_windows_that_cannot_give_the_excess_are_reported():
    with pytest.warns(AnalysisWarning, match="rotated windows failed the isolation"):
        assert not failing_excess(windows(EXCESS, 500)).et.any()
    events = windows(EXCESS)
    signed = ak.with_field(events, np.where(np.arange(len(events)) % 10, 1.0, -1.0), "weight")
    with pytest.warns(AnalysisWarning, match="have a negative weight"):
        assert failing_excess(signed).weight.min() == 0
    events["windows"] = ak.without_field(events.windows, "passed")
    with pytest.raises(InputError, match="passed"):
        measure_window(events, joint=True)


def test_tag_and_probe_needs_no_energies():
    rng, size = np.random.default_rng(6), 5000
    passed = rng.random((2, size)) < PASSING
    px, py, pz = rng.uniform(30, 50, size), *rng.normal(0, 5, (2, size))
    pair = {
        name: ak.zip({"px": side * px, "py": side * py, "pz": pz, "passed": flag})
        for name, side, flag in zip(("l1", "l2"), (1, -1), passed, strict=True)
    }
    z = ak.zip(pair | {"met": momenta(px=rng.normal(0, 4, size), py=0 * py)}, depth_limit=1)
    assert measure_efficiency(z).mean == pytest.approx(2 * passed.all(axis=0).sum() / passed.sum())
