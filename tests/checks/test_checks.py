import numpy as np
import pytest
from experiment import COARSE, response, z_events

from d0recoil import InputError
from d0recoil.analysis.workers import open_workers
from d0recoil.checks import recoil_edge, split_check
from d0recoil.detector import Detector
from d0recoil.events import recoil
from d0recoil.kinematics import momenta
from d0recoil.paper.testbed import Setup
from d0recoil.simulation import Generator

GENERATED = Generator().z(150_000, rng=1)


def test_a_sound_sample_passes_with_a_calibrated_chi2():
    events = z_events(20_000)
    checks = [
        split_check(events[i::4], GENERATED, Detector(), response(), spectrum=True, rng=i)
        for i in range(4)
    ]
    assert all(each.passed for each in checks)
    found = [each for check in checks for each in check.comparisons.values()]
    ndf = sum(each.ndf for each in found)
    # The comparisons of one check overlap, which about doubles the variance of the sum.
    assert sum(each.chi2 for each in found) == pytest.approx(ndf, abs=3 * np.sqrt(4 * ndf))


@pytest.mark.parametrize("factor", [0.5, 2.0])
def test_a_badly_wrong_lepton_resolution_fails(factor):
    wrong = Detector(resolution=Detector().resolution.scaled(factor))
    with open_workers(1) as workers:
        assumed = Setup(detector=wrong, binning=COARSE).response(60_000, workers, 0)
    check = split_check(z_events(20_000)[:8000], GENERATED, wrong, assumed, rng=1)
    assert any("resolution" in each for each in check.failures)
    assert "FAILED" in repr(check)


def test_a_cut_on_the_recoil_fails():
    events = z_events(20_000)[:8000]
    check = split_check(events[recoil(events).pt < 15], GENERATED, Detector(), response(), rng=1)
    assert "stop abruptly at 15.0 GeV" in check.failures[0]
    assert not check.to_dict()["passed"]


@pytest.mark.parametrize(("size", "cut"), [(2000, 15), (20_000, 15), (20_000, 30), (20_000, 50)])
def test_the_edge_is_found(size, cut):
    u = recoil(z_events(size))
    assert recoil_edge(u).message is None
    assert recoil_edge(u[u.pt < cut]).message is not None


def test_the_edge_p_value_is_uniform_for_an_exponential_tail():
    sizes = np.random.default_rng(2).exponential(10, (1000, 700))
    p = np.array([recoil_edge(momenta(px=each, py=0 * each)).p_value for each in sizes])
    assert np.mean(p < 0.1) == pytest.approx(0.1, abs=0.03)


def test_too_few_events_are_refused():
    with pytest.raises(InputError, match="needs 100 Z events"):
        split_check(z_events(200)[:50], GENERATED, Detector(), response())
