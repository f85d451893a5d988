import numpy as np
import pytest
from experiment import COARSE, response, z_events
from shortcuts import rough_fits

from d0recoil import InputError
from d0recoil.analysis.workers import open_workers
from d0recoil.checks import Tails, split_check
from d0recoil.detector import Detector
from d0recoil.events import recoil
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
@rough_fits()
def test_a_badly_wrong_lepton_resolution_fails(factor):
    wrong = Detector(resolution=Detector().resolution.scaled(factor))
    with open_workers(1) as workers:
        assumed = Setup(detector=wrong, binning=COARSE).response(60_000, workers, 0)
    check = split_check(z_events(20_000)[:8000], GENERATED, wrong, assumed, rng=1)
    assert any("Z peak" in each and "resolution" in each for each in check.failures)
    assert "FAILED" in repr(check)


@rough_fits()
def test_a_cut_on_the_recoil_fails():
    events = z_events(20_000)[:8000]
    check = split_check(events[recoil(events).pt < 15], GENERATED, Detector(), response(), rng=1)
    assert "upper cut on the recoil at 15.0 GeV" in check.failures[0]
    assert not check.to_dict()["passed"]


@pytest.mark.parametrize(("size", "cut"), [(2000, 15), (20_000, 15), (20_000, 30), (20_000, 50)])
def test_a_cut_on_the_recoil_is_found(size, cut):
    events = z_events(size)
    assert Tails.of(events).message is None
    assert "cut on the recoil" in Tails.of(events[recoil(events).pt < cut]).message


def test_a_cut_on_met_is_found_in_chunks_too():
    events = z_events(20_000)
    for kept, words in (
        (events.met.pt < 15, "upper cut on MET at 15.0"),
        (events.met.pt > 3, "lower"),
    ):
        cut = events[kept]
        merged = Tails.of(cut[:0]) + Tails.of(cut[100:]) + Tails.of(cut[:100])
        assert merged.edges() == Tails.of(cut).edges()
        assert words in merged.message


def test_the_p_values_of_the_edges_are_uniform_where_they_are_exact():
    rng, found = np.random.default_rng(2), []
    for _ in range(1000):
        met = rng.rayleigh(4, 700)
        edges = (Tails() + Tails(700, rng.exponential(10, 700), met, met)).edges()
        found.append([each.p_value for each in edges.values()])
    assert np.mean(np.array(found) < 0.1, axis=0) == pytest.approx(0.1, abs=0.03)


def test_too_few_events_are_refused():
    with pytest.raises(InputError, match="needs 100 Z events"):
        split_check(z_events(200)[:50], GENERATED, Detector(), response())
