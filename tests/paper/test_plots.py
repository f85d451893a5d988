"""The public plots, on a library of one's own."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

from d0recoil import plotting
from d0recoil.errors import InputError
from d0recoil.kinematics import column, u_parallel
from d0recoil.paper.shared import on_true_boson
from d0recoil.recoil import (
    BosonResponse,
    LibraryInput,
    ParameterizedRecoil,
    build_library,
    correct_z,
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def events(setup):
    plain = setup.replace(generator=setup.generator.replace(fsr=False))
    return correct_z(plain.z_sample(ParameterizedRecoil(), 150_000, 1))


@pytest.fixture(scope="module")
def library(events, setup):
    measured = LibraryInput.from_events(events, setup.binning)
    return build_library(measured, BosonResponse.from_events(events, setup.binning))


def test_the_posterior_is_where_such_events_come_from(library, events):
    values, edges, _ = plotting.plot_posterior(library, 7, 3.5)["posterior"].get_data()
    pt, u = (column(events[name].pt) for name in ("measured_boson", "recoil"))
    true = column(events["boson"].pt)[(pt // 1 == 7) & (u // 1 == 3)]
    assert values.sum() == pytest.approx(1, abs=1e-3)
    assert abs(values @ (edges[:-1] + 0.5) - true.mean()) < 4 * true.std() / len(true) ** 0.5


def test_the_profile_shows_the_means_of_the_events(library, events, setup):
    truth = on_true_boson(events, setup.binning).hist
    drawn = plotting.plot_profile(library, "mean_parallel", truth=truth, edges=[5, 10])
    inside = events[(events["boson"].pt >= 5) & (events["boson"].pt < 10)]
    mean = np.average(u_parallel(inside["recoil"], inside["boson"]), weights=inside["weight"])
    for name in ("truth", "library"):
        assert drawn[name].get_ydata()[0] == pytest.approx(mean, rel=0.02)


def test_recoils_point_against_the_boson(library):
    along, _ = plotting.plot_recoils(library, 30, rng=1)["recoils"].get_offsets().T
    assert -20 < along.mean() < -15
    angles, density = plotting.plot_angle(library, 10)["library"].get_data()
    assert density.mean() * 2 * np.pi == pytest.approx(1)
    assert abs(angles[density.argmax()] - np.pi) < 0.3


def test_what_cannot_be_drawn_is_refused(library):
    not_unfolded = build_library(library.measured, None, unfolding="none")
    for message, draw in {
        "Did you mean": lambda: plotting.plot_profile(library, "mean_paralel"),
        "must lie in": lambda: plotting.plot_angle(library, -1),
        "not unfolded": lambda: plotting.plot_posterior(not_unfolded, 7, 3.5),
        "all finite": lambda: plotting.plot_ensemble([80.0, np.nan]),
        "'mass' or 'width'": lambda: plotting.plot_convergence([1, 2], "mt"),
    }.items():
        with pytest.raises(InputError, match=message):
            draw()
