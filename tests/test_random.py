import numpy as np
from scipy import stats

from d0recoil._random import fresh_keys, keys_from_numbers, normals, uniforms


def test_normals_follow_the_normal_law_into_the_tails():
    values = normals(fresh_keys(4_000_000, 1), 0)
    edges = np.array([-np.inf, *np.arange(-4, 4.1, 0.25), np.inf])
    expected = len(values) * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(values, edges)[0], expected).pvalue > 1e-3


def test_consecutive_numbers_and_streams_are_independent():
    keys = keys_from_numbers(np.arange(400_000, dtype=np.uint64), 0)
    first, second = uniforms(keys, 0), uniforms(keys, 1)
    for x, y in ((first, second), (first[1:], first[:-1]), (second[:-1], first[1:])):
        assert stats.chisquare(np.histogram2d(x, y, 20)[0].ravel()).pvalue > 1e-3
