import numpy as np
import pytest
from experiment import TRUTH, bosons
from scipy import stats

from d0recoil.kinematics import u_parallel, u_perpendicular

SIZE = 400_000


@pytest.mark.parametrize("q", [1.0, 8.0, 40.0])
def test_moments_equal_their_closed_forms(q):
    boson = bosons(np.full(SIZE, q), 2.0)
    u = TRUTH.sample(boson, rng=1)
    along, across = u_parallel(u, boson), u_perpendicular(u, boson)
    mean = q * (0.182 + 0.118 * np.log(max(q, 2))) * (0.9845 + 0.648 * np.exp(-q / 5.1))
    soft = 0.15 * (0.646 * 50 + 26 * 1.06)
    assert along.mean() == pytest.approx(-mean, abs=4 * along.std() / SIZE**0.5)
    for values, (a, b, c) in ((along, (0.82, 0.44, 0.104)), (across, (0.98, 0.34, 0.022))):
        hard = 1.106**2 * (a**2 + b**2 * q + (c * q) ** 2)
        assert values.var() == pytest.approx(soft + hard, rel=0.012)


def test_the_soft_part_follows_the_luminosity_and_has_wide_tails():
    u = TRUTH.sample(bosons(np.zeros(SIZE)), rng=2)
    luminosity = np.asarray(u.luminosity)
    assert (luminosity.mean(), luminosity.std()) == pytest.approx((1.06, 0.67), rel=0.006)
    assert np.polyfit(luminosity, u.px**2, 1)[0] == pytest.approx(0.15 * 26, rel=0.05)
    assert stats.kurtosis(np.asarray(u.px)) > 0.5
