import numpy as np
import pytest

from d0recoil._series import series_exp, series_log


def test_the_series_have_their_stated_accuracy():
    x = np.linspace(-10, 10, 401)
    assert [series_exp(each) for each in x] == pytest.approx(np.exp(x), rel=1e-10)
    assert [series_log(each) for each in np.exp(5 * x)] == pytest.approx(5 * x, abs=1e-9)
