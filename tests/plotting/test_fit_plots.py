import io

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from fitting import toy

from d0recoil.errors import InputError
from d0recoil.fitting import Background, Blinding, FitResult, fit_all, fit_joint
from d0recoil.plotting import plot_contours, plot_fit, plot_scan
from d0recoil.plotting.style import literal


@pytest.fixture(scope="module")
def templates():
    return toy.make_templates(300_000, np.random.default_rng(1))


@pytest.fixture(scope="module")
def results(templates):
    jets = Background("jets", toy.falling(25), 0.02, 0.002)
    data = toy.expected(templates, 1e5, mixed=[(jets, 0.02)])
    return fit_all(data, templates, backgrounds=[jets])


@pytest.fixture(autouse=True)
def _leaves_no_trace(caplog):
    plt.close(plt.figure())  # the first figure chooses the backend, which is a setting
    before = dict(mpl.rcParams)
    yield
    for number in plt.get_fignums():
        plt.figure(number).savefig(io.BytesIO(), format="png", dpi=30)
    plt.close("all")
    assert dict(mpl.rcParams) == before
    assert not [each for each in caplog.get_records("call") if "findfont" in each.message]


def test_mass_fit_on_given_axes(results):
    result = results["mass_mt"]
    _, axes = plt.subplots(2)
    artists = plot_fit(result, axes)
    assert len(plt.get_fignums()) == 1
    assert axes[0].get_xlim() == (50, 100)
    assert axes[0].get_yscale() == "linear"
    drawn = artists["data"][0].errorbar.lines[0].get_ydata()
    assert drawn == pytest.approx(result.data[50j:100j].values())
    assert artists["chi"].get_data().values == pytest.approx(result.chi[100:200])


def test_width_fit_shows_merged_bins_as_densities(results):
    result = results["width_mt"]
    artists = result.plot()
    assert artists["axes"][0].get_yscale() == "log"
    values, edges, _ = artists["prediction"][0].stairs.get_data()
    assert values @ np.diff(edges) / 0.5 == pytest.approx(result.prediction[50j:].values().sum())


def test_a_blinded_scan_shows_only_shifted_values(results):
    blind = Blinding("x").apply(results["mass_pt"])
    artists = plot_scan(blind)
    assert artists["scan"].get_xdata() == pytest.approx(blind.scan.values)
    assert "hidden offset" in artists["ax"].get_xlabel()
    assert f"{blind.value:.3f}" in artists["ax"].get_title("left")


def test_contours(templates):
    joint = fit_joint(toy.expected(templates, 1e5)["mt"], templates)
    drawn = plot_contours(joint)["contours"]
    assert drawn[0.68].get_xy()[:40] == pytest.approx(joint.contours[0.68][:40])


def test_templates_rise_with_the_mass(templates):
    curves = [each[0].stairs.get_data() for each in templates.plot("pt")["templates"].values()]
    means = [values @ edges[1:] for values, edges, _ in curves]
    assert means[0] < means[1] < means[2]


@pytest.mark.parametrize("plot", [plot_fit, plot_scan])
def test_a_fit_that_was_not_done_says_why(plot):
    with pytest.raises(InputError, match="No data"):
        plot(FitResult("mass_mt", (60, 90), reason="No data."))


def test_users_text_is_not_mathtext():
    title = plt.subplots()[1].set_title(literal(r"$\nonsense$"))
    assert title.get_window_extent().width > 0
