import io

import matplotlib.pyplot as plt
import numpy as np
import pile_up_toys as toys
import pytest
from experiment import library

from d0recoil import InputError
from d0recoil.plotting import plot_conditions


def test_the_library_follows_the_data_in_every_slice():
    artists = plot_conditions(toys.library())
    plt.gcf().savefig(io.BytesIO(), dpi=20)
    plt.close()
    assert artists["axes"].shape == (2, 3)
    pulls = []
    for name in ("npv", "njets"):
        for points, line in zip(artists["data"][name], artists["library"][name], strict=True):
            errors = np.array([np.ptp(each[:, 1]) / 2 for each in points[2][0].get_segments()])
            pulls += list((points[0].get_ydata().astype(float) - line.get_ydata()) / errors)
    assert len(pulls) == 5 * (12 + 3)
    assert 0.4 < np.sqrt(np.mean(np.square(pulls))) < 1.3
    offset, npv = artists["library"]["npv"][3].get_ydata(), artists["library"]["npv"][3].get_xdata()
    np.testing.assert_allclose(offset, 0.2 * npv + 0.003 * npv**2, atol=0.6)


def test_a_library_without_conditions_is_refused():
    with pytest.raises(InputError, match="no conditions"):
        plot_conditions(library(200))
