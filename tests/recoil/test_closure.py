"""Statistical claims, at sizes that run in seconds. studies/bias.py has the full ones."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from experiment import TRUTH, response, testbed, z_events

from d0recoil.analysis.workers import open_workers
from d0recoil.paper.testbed import Setup
from d0recoil.recoil import LibraryBinning, LibraryInput, build_library, correct_z
from d0recoil.recoil.unfold import Method, smooth_prior, start_of_replicas, unfold_recoils
from d0recoil.uncertainties.linear_response import replica_covariance

LARGE = 720_000
SPREAD = np.array([5.5, 5.5, 17.0, 27.0]) / 1000  # of the four fits, for 18,000 Z events


def full_response():
    return response(LibraryBinning(), 1_000_000)


def binned(events):
    return LibraryInput.from_events(correct_z(events))


@cache
def large_library(unfolding):
    return build_library(binned(z_events(LARGE)), full_response(), unfolding=unfolding)


def closes(unfolding):
    """Within four times the noise of the Z sample, the draws and the response."""
    shift = testbed().shift(large_library(unfolding), 10_000_000, 1)
    return bool(np.all(abs(shift) < 4 * SPREAD * np.sqrt(18_000 / LARGE + 0.006)))


def test_a_large_library_closes_on_the_parameterized_model():
    assert closes("smooth")


def test_it_does_not_close_without_unfolding():
    assert not closes("none")


def test_an_efficiency_in_set_shifts_the_fits_only_if_set_ignores_the_angle():
    library = large_library("smooth")
    ours, without = (
        testbed().shift_through_sum_et(each, 2_000_000, 1)
        for each in (library, replace(library, sum_et_angles=None))
    )
    assert np.all(abs(ours) < [0.001, 0.001, 0.002, 0.004])
    assert np.all(without[[0, 2]] < [-0.0015, -0.005])


def test_the_table_predicts_a_full_refit():
    with open_workers(1) as workers:
        true, biased = (
            Setup().templates(each, 6_000_000, workers, 5)
            for each in (TRUTH, large_library("none"))
        )
    before, after = (Setup().fit_expected(true, each) for each in (true, biased))
    table = testbed().shift_of_map(large_library("none").hist)
    assert table[2] < -0.07
    for name, predicted in zip(testbed().names, table, strict=True):
        noise = before[name].uncertainties["template_statistics"]
        assert after[name].value - before[name].value == pytest.approx(predicted, abs=3.5 * noise)


def test_the_fsr_correction_takes_out_the_photons_variance():
    library = large_library("smooth")
    left_in = type(library.prior)(library.prior.coefficients)
    uncorrected = unfold_recoils(library.measured, full_response(), Method(), prior=left_in).hist
    change = testbed().shift_of_map(library.hist) - testbed().shift_of_map(uncorrected)
    assert -0.006 < change[0] < -0.002


def ensemble(samples):
    events, size = z_events(LARGE), 18_000
    return [binned(events[i * size : (i + 1) * size]) for i in range(samples)]


def test_small_samples_overfit_in_the_papers_unfolding_and_not_in_ours():
    shifts = {}
    for name in ("smooth", "paper"):
        maps = (
            unfold_recoils(each, full_response(), Method(unfolding=name)) for each in ensemble(3)
        )
        shifts[name] = np.mean([testbed().shift_of_map(each.hist, 18_000) for each in maps], axis=0)
    assert np.all(abs(shifts["smooth"]) < 3.5 * SPREAD / 3**0.5)
    assert np.all((shifts["paper"] - shifts["smooth"])[[0, 2, 3]] < [-0.01, -0.025, -0.03])


def test_the_bootstrap_gives_the_spread_of_independent_samples():
    def spread(inputs, prior):
        maps = (
            unfold_recoils(x, full_response(), Method(), coarse=True, near=prior) for x in inputs
        )
        fit_values = np.array([testbed().linear.fits_with(each.hist, 18_000) for each in maps])
        return np.sqrt(np.diag(replica_covariance(fit_values)))

    samples = ensemble(40)
    independent = spread(samples, large_library("smooth").prior)
    prior = smooth_prior(samples[0], full_response())
    prior = start_of_replicas(samples[0], full_response(), prior)
    bootstrap = spread((samples[0].resampled(i) for i in range(60)), prior)
    # Each ratio has a statistical error of 15%, and their mean about 9%.
    assert bootstrap / independent == pytest.approx(1, abs=0.45)
    assert np.mean(bootstrap / independent) == pytest.approx(1, abs=0.27)
