"""Errors of small samples, and what makes a fit valid. studies/pulls.py is the long version."""

import gc
import weakref
from dataclasses import replace

import hist
import numpy as np
import pytest
from fitting import toy

from d0recoil.detector import Detector
from d0recoil.errors import AnalysisWarning
from d0recoil.events import Selection
from d0recoil.fitting import (
    Blinding,
    LineShape,
    Templates,
    fill_templates,
    fit_all,
    fit_joint,
    fit_mass,
    fit_width,
    scores,
    validity,
)
from d0recoil.fitting.likelihood import Likelihood
from d0recoil.recoil import ParameterizedRecoil
from d0recoil.simulation import Generator
from d0recoil.templates.binning import N_GROUPS


def wide(n, rng, **shape):
    """The generated mass, and MT with 10 GeV more noise."""
    m, pt = toy.generate(n, rng, **shape)
    return m, np.abs(2 * pt + rng.normal(0, 10, n))


def wide_templates(n, rng):
    templates, (m, mt) = Templates.empty(LineShape(mass=toy.MASS, width=toy.WIDTH)), wide(n, rng)
    templates.hists["mt"].fill(mt, m)
    templates.groups["mt"].fill(mt, np.arange(n) % N_GROUPS)
    return templates


def test_pulls_of_500_candidates_with_templates_of_three_times_as_many():
    rng, results = np.random.default_rng(1), []
    for _ in range(40):
        data = toy.histograms({"mt": wide(500, rng, mass=81.4)[1]})["mt"]
        results.append(fit_mass(data, wide_templates(1500, rng)))
    assert all(each.valid and each.smoothed for each in results)
    pulls = np.array([(each.value - 81.4) / each.total for each in results])
    # 40 samples know the mean to 0.16 and the width to 0.11.
    assert pulls.mean() == pytest.approx(0, abs=0.48)
    assert pulls.std() == pytest.approx(1, abs=0.33)
    large = wide_templates(1_000_000, rng)
    exact = fit_mass(toy.from_values("mt", large.at("mt", 81.4).values(flow=True)), large)
    expected = exact.stat * np.sqrt(1_000_000 / 500)
    assert np.median([each.stat for each in results]) == pytest.approx(expected, rel=0.15)


def test_the_templates_error_grows_only_with_a_distance_beyond_chance():
    rng, shares = np.random.default_rng(5), {3: [], 8: []}  # one standard deviation is 2 GeV
    large = wide_templates(300_000, rng)
    for sign in (1, -1) * 6:
        small = wide_templates(900, rng)
        for distance, found in shares.items():
            values = large.at("mt", toy.MASS + sign * distance).values(flow=True)
            fit = fit_mass(toy.from_values("mt", 300 * values / values.sum()), small)
            if fit.valid:
                found.append(fit.uncertainties["template_statistics"] / fit.stat)
    # Three times as many events have 0.58 of the error. At the fitted mass it would be 0.8.
    assert np.median(shares[3]) == pytest.approx(3**-0.5, abs=0.1)
    assert np.median(shares[8]) > 0.8


def test_smoothing_follows_a_sharp_edge_to_another_mass_and_width():
    small = toy.make_templates(100_000, np.random.default_rng(2))
    shifts = [
        fit_all(toy.expected(toy.large_templates(), 1e5, *point), small)
        for point in ((80.4, 2.1), (81.0, 2.4))
    ]
    assert shifts[0]["mass_mt"].smoothed
    moved = [shifts[1][name].value - each.value for name, each in shifts[0].items()]
    assert moved == pytest.approx([0.6, 0.6, 0.6, 0.3], abs=0.03)
    assert not fit_mass(toy.expected(small, 1e5)["mt"], toy.large_templates()).smoothed


def test_smoothing_leaves_the_width_alone_where_the_mass_is_not_the_generated_one():
    # At the LHC the peak reaches far into the tail, and the splines alone miss by 70 MeV here.
    generator = Generator(collider="lhc8", fsr=False)
    templates = fill_templates(
        generator.w(1_000_000, rng=3),
        Detector(preset="ideal", resolution={"constant": 0.02}),
        ParameterizedRecoil(soft_variance=5),
        line_shape=LineShape(mass=generator.mass, width=generator.width),
        selection=Selection(lepton_eta=2.4, max_recoil=30),
        rng=4,
    )
    values = {mass: templates.at("mt", mass).values(flow=True) for mass in (80.1, 80.7)}
    low, high = (
        fit_width(toy.from_values("mt", each / 3), templates, mass=mass)
        for mass, each in values.items()
    )
    assert low.smoothed
    assert high.value == pytest.approx(low.value, abs=0.025)


def distorted(n, size):
    values = toy.expected(toy.large_templates(), n)["mt"].values(flow=True)
    return toy.from_values("mt", values * (1 + size * np.sin(np.arange(len(values)))))


def test_a_gross_chi2_condemns_a_fit_but_leaves_its_numbers():
    templates = toy.large_templates()
    data = toy.expected(templates, 1e5) | {"mt": distorted(1e5, 0.3)}
    with pytest.warns(AnalysisWarning, match="mass_mt is not valid"):
        results = fit_all(data, templates)
    result, joint = results["mass_mt"], fit_joint(data["mt"], templates)
    assert (result.valid, joint.valid, results["mass_pt"].valid) == (False, False, True)
    assert "do not describe" in result.reason
    assert "do not describe" in joint.reason
    assert result.hesse < result.stat < 1.1 * result.hesse  # it includes the fitted width
    assert result.prediction is not None
    assert list(scores(results, templates)) == ["mass_pt", "mass_met", "width_mt"]
    assert 0.1 < abs(Blinding("x").apply(result).value - result.value) < 0.5


def test_millions_of_events_show_a_slight_flaw_without_condemning_the_fit():
    result = fit_mass(distorted(4e6, 0.02), toy.large_templates())
    assert result.p_value < 1e-10
    assert result.valid


def test_a_likelihood_that_is_no_parabola_gives_its_interval():
    templates = toy.large_templates()
    result = fit_width(toy.expected(templates, 1e5)["mt"], templates)
    assert result.parabolic
    skewed = fit_width(toy.expected(templates, 500)["mt"], templates)
    assert (skewed.valid, skewed.parabolic) == (True, False)
    low, high = skewed.interval
    assert np.interp([low, high], *skewed.scan) == pytest.approx(1, abs=0.1)
    assert skewed.stat == pytest.approx((high - low) / 2)
    assert f"{low:.3f} to {high:.3f}" in repr(skewed)
    assert replace(skewed, minos=None).interval is None


def test_a_weak_fit_is_not_held_near_the_reference():
    templates = wide_templates(1_000_000, np.random.default_rng(4))
    values = templates.at("mt", 68).values(flow=True)
    weak, strong = (
        fit_mass(toy.from_values("mt", n * values / values.sum()), templates) for n in (40, 1e4)
    )
    assert weak.valid
    assert weak.value == pytest.approx(68, abs=0.1 * weak.stat)
    assert "lower limit" in strong.reason


def test_an_interval_that_reaches_a_limit_is_given_unless_blinded():
    templates = toy.large_templates()
    data = toy.expected(templates, 100, width=0.8)["mt"]
    result = fit_width(data, templates)
    assert (result.valid, result.parabolic, result.minos) == (False, False, None)
    low, high = result.interval
    assert low == toy.WIDTH / 20
    likelihood = Likelihood(data, templates, "mt", (100, 200), normalisation=(50, 100), free=[1])
    best, end = (likelihood(np.array([toy.MASS, each])) for each in (result.value, high))
    assert end - best == pytest.approx(0.5, abs=0.01)
    assert f"{high:.3f}" in repr(result)
    assert Blinding("x").apply(result).interval is None


def test_a_fit_leaves_nothing_behind_in_memory():
    templates = wide_templates(1500, np.random.default_rng(5))
    fit_mass(toy.from_values("mt", templates.at("mt", 80).values(flow=True)), templates)
    watched = weakref.ref(templates)
    del templates
    gc.collect()
    assert watched() is None


@pytest.mark.parametrize("weight", [1940.8, 0.3, 20])
def test_a_histogram_that_lost_its_squared_weights(weight):
    counts = toy.histograms(toy.observe(5000, np.random.default_rng(3)))["mt"]
    bare = hist.Hist(counts.axes[0], data=weight * counts.values())
    with pytest.warns(AnalysisWarning, match="no variances of its own"):
        fit_mass(bare, toy.large_templates())


def test_integer_weights_show_in_the_scatter_of_the_bins():
    rng, templates = np.random.default_rng(4), toy.large_templates()
    spectrum = templates.at("mt")
    shape = spectrum.values() / spectrum.values().sum()
    x = spectrum.axes[0].centers
    peak = (x > 50) * np.where(x < 78, np.exp((x - 78) / 12), 1 / (1 + ((x - 78) / 4) ** 3))
    for height in 3.0 ** np.arange(17):  # a cut, a sharp peak and a long tail, with no weights
        counts = hist.Hist(spectrum.axes[0], data=rng.poisson(height * peak))
        assert not validity._lost_its_weights(counts)
        assert not validity._lost_its_weights(counts[:: hist.rebin(4)])
    prescaled = rng.poisson(10_000 * shape) + 10 * rng.poisson(10_000 * shape)
    with pytest.warns(AnalysisWarning, match="no variances of its own"):
        fit_mass(hist.Hist(spectrum.axes[0], data=prescaled), templates)
