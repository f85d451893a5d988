import json

import hist
import numpy as np
import pytest
import uproot
from fitting import toy
from pydantic import ValidationError
from scipy import optimize

from d0recoil.errors import AnalysisWarning, InputError
from d0recoil.fitting import Background, Fits, LineShape, Templates, fit_all, fit_mass, fit_width

NAMES = ["mass_mt", "mass_pt", "mass_met", "width_mt"]


@pytest.fixture(scope="module")
def templates():
    return toy.large_templates()


def truth(result, mass, width):
    return mass if result.parameter == "mass" else width


@pytest.mark.parametrize("n", [1e5, 1e9])
def test_fits_follow_a_mass_and_width_far_from_the_reference(templates, n):
    data = toy.expected(templates, n, 80.1, 2.7)
    results = fit_all(data, templates)
    assert list(results) == NAMES
    for result in results.values():
        assert result.valid
        assert result.held_from == "fit"
        assert result.value == pytest.approx(truth(result, 80.1, 2.7), abs=0.01 * result.stat)
    assert abs(fit_mass(data["mt"], templates).value - 80.1) > 0.02


def test_pulls_and_chi2_over_toys(templates):
    rng = np.random.default_rng(1)
    toys = [
        fit_all(toy.histograms(toy.observe(20_000, rng, mass=80.7, width=2.5)), templates)
        for _ in range(100)
    ]
    for name in NAMES:
        results = [each[name] for each in toys]
        pulls = [(each.value - truth(each, 80.7, 2.5)) / each.stat for each in results]
        # The mean has an error of 0.1 from the toys and 0.08 from the templates; the width 0.07.
        assert np.mean(pulls) == pytest.approx(0, abs=0.4)
        assert np.std(pulls, ddof=1) == pytest.approx(1, abs=0.22)
        assert np.mean([each.p_value for each in results]) == pytest.approx(0.5, abs=0.09)


def test_value_errors_and_scan_equal_an_obvious_likelihood(templates):
    data = toy.histograms(toy.observe(3000, np.random.default_rng(2)))["pt"]
    result = fit_mass(data, templates, "pt", (30, 48), width=2.3)

    def chi2(mass):
        shape = templates.at("pt", mass, 2.3).values()[60:96]
        return -2 * data.values()[60:96] @ np.log(shape / shape.sum())

    best = optimize.minimize_scalar(chi2, bounds=(78, 83), method="bounded")
    assert result.value == pytest.approx(best.x, abs=5e-4)
    for side in result.minos:
        assert chi2(result.value + side) - best.fun == pytest.approx(1, abs=0.02)
    assert result.stat == pytest.approx(np.mean(np.abs(result.minos)), rel=0.01)
    expected = [chi2(mass) - best.fun for mass in result.scan.values]
    assert result.scan.delta_chi2 == pytest.approx(expected, abs=1e-3)
    assert (result.held, result.held_from, result.ndf) == (2.3, "given", 34)
    assert np.sum(result.chi[60:96] ** 2) == pytest.approx(result.chi2, rel=1e-6)


def test_chi2_counts_the_variance_of_small_templates():
    rng = np.random.default_rng(3)
    results = [
        fit_width(
            toy.histograms(toy.observe(40_000, rng))["mt"], toy.make_templates(20_000, rng, reuse=3)
        )
        for _ in range(30)
    ]
    assert all(each.valid for each in results)
    chi2, ndf = np.sum([(each.chi2, each.ndf) for each in results], axis=0)
    assert chi2 == pytest.approx(ndf, abs=3.5 * np.sqrt(2 * ndf))


def test_tail_bins_ignore_fluctuations(templates):
    values = toy.expected(templates, 2e4)["mt"].values(flow=True)
    moved = values.copy()
    moved[[150, 390]] += -20, 20
    first, second = (fit_width(toy.from_values("mt", v), templates) for v in (values, moved))
    assert first.data.axes == second.data.axes
    assert first.prediction[100j:].values().min() > 4.9


@pytest.mark.parametrize("mass", [78.4, 82.4])
def test_a_small_sample_far_off_falls_back_on_the_reference_width(templates, mass):
    with pytest.warns(AnalysisWarning, match="width_mt is too weak"):
        results = fit_all(toy.expected(templates, 1000, mass), templates)
    for name in NAMES[:3]:
        assert results[name].value == pytest.approx(mass, abs=0.002)
        assert (results[name].held, results[name].held_from) == (toy.WIDTH, "reference")
    assert results["width_mt"].held == pytest.approx(mass, abs=0.002)


def test_only_named_fits_run_and_given_values_are_held(templates):
    data = toy.expected(templates, 1e5, 80.6, 2.3)
    (alone,) = fit_all(data, templates, Fits(mass_pt=(32, 46))).values()
    assert (alone.name, alone.held) == ("mass_pt", toy.WIDTH)
    assert "width_mt was not asked for" in alone.note
    held = fit_all(
        data, templates, Fits(mass=80.6, width=2.0, mass_mt=(60, 90), width_mt=(90, 200))
    )
    assert held["width_mt"].value == pytest.approx(2.3, abs=1e-3)
    assert held["width_mt"].normalisation == (50, 90)
    assert held["mass_mt"].value == pytest.approx(fit_mass(data["mt"], templates, width=2).value)
    assert [each.held_from for each in held.values()] == ["given", "given"]


@pytest.mark.parametrize("options", [{}, {"exclude_none": True}, {"exclude_defaults": True}])
def test_settings_survive_a_dump(options):
    for fits, names in ((Fits(), NAMES), (Fits(mass_met=(30, 48)), ["mass_met"])):
        assert list(Fits.model_validate_json(fits.model_dump_json(**options)).ranges) == names
        assert list(fits.replace(width=2.0).ranges) == names
    with pytest.raises(ValidationError, match="no fit is left"):
        Fits(**dict.fromkeys(NAMES))


def test_scaling_all_weights_changes_nothing(templates):
    columns = toy.observe(30_000, np.random.default_rng(4))
    plain = fit_all(toy.histograms(columns), templates)
    for name, scaled in fit_all(toy.histograms(columns, weight=0.1), templates).items():
        assert scaled.value == pytest.approx(plain[name].value, abs=1e-4)
        assert (scaled.stat, scaled.chi2, scaled.ndf, *scaled.minos) == pytest.approx(
            (plain[name].stat, plain[name].chi2, plain[name].ndf, *plain[name].minos), rel=2e-3
        )


def test_pulls_with_negative_weights_that_depend_on_the_observable(templates):
    rng = np.random.default_rng(5)
    mean = toy.expected(templates, 2e5)["mt"].values(flow=True)
    negative = np.where(np.arange(len(mean)) > 160, 3 * mean, 0.05 * mean)
    results = []
    for _ in range(150):
        up, down = rng.poisson(mean + negative), rng.poisson(negative)
        data = toy.from_values("mt", up - down)
        data.view(flow=True).variance = up + down
        results.append(fit_mass(data, templates))
    pulls = [(each.value - toy.MASS) / each.hesse for each in results]
    assert np.std(pulls) == pytest.approx(1, abs=0.18)
    assert np.mean([each.chi2 for each in results]) == pytest.approx(58, rel=0.12)


def three_bins(masses):
    """Templates of 10, 0, 10 events from 60 to 61.5 GeV."""
    templates = Templates.empty(LineShape(mass=toy.MASS, width=toy.WIDTH))
    templates.hists["mt"].fill([60.2, 61.2], masses, weight=10)
    return templates


def counts(*values):
    return hist.Hist.new.Reg(3, 60, 61.5).Double().fill(np.repeat([60.2, 60.7, 61.2], values))


def test_data_in_a_bin_predicted_empty():
    templates = three_bins([70.0, 90.0])
    with pytest.raises(InputError, match=r"bin from 60\.5 to 61 GeV holds 5"):
        fit_mass(counts(10, 5, 10), templates, "mt", (60, 61.5))
    result = fit_mass(counts(10, 0, 10), templates, "mt", (60, 61.5))
    assert result.valid
    assert result.value == pytest.approx(toy.MASS, abs=0.01)


def test_templates_that_do_not_depend_on_the_mass():
    result = fit_mass(counts(10, 0, 10), three_bins([80.0, 80.0]), "mt", (60, 61.5))
    assert not result.valid
    assert "do not depend on the mass" in result.reason


def test_a_minimum_at_a_limit(templates):
    data = toy.expected(templates, 1e5)
    data["mt"].view()[200:] = np.zeros((200, 2))
    with pytest.warns(AnalysisWarning, match="width_mt is not valid"):
        results = fit_all(data, templates)
    assert "lower limit of the width" in results["width_mt"].reason
    assert [each.valid for each in results.values()] == [True, True, True, False]
    assert "upper limit" in fit_mass(toy.expected(templates, 1e5, 95)["mt"], templates).reason


def test_a_limit_that_only_minos_reaches_still_falls_back(templates):
    jets = Background("jets", toy.falling(40), 0.05, 0.02)
    data = toy.expected(templates, 5e4, width=0.28, mixed=[(jets, 0.05)])
    with pytest.warns(AnalysisWarning, match="width_mt is not valid"):
        results = fit_all(data, templates, backgrounds=[jets])
    assert results["mass_mt"].valid
    assert results["mass_mt"].held_from == "reference"


def test_one_impossible_fit_does_not_lose_the_others(templates):
    data = toy.expected(templates, 1e5)
    data["pt"].reset()
    del data["met"]
    results = fit_all(data, templates)
    assert [each.valid for each in results.values()] == [True, False, False, True]
    assert "no events with pt between 30 and 48" in results["mass_pt"].reason
    stored = json.loads(json.dumps({k: r.to_dict() for k, r in results.items()}, allow_nan=False))
    assert stored["mass_met"]["value"] is None
    assert stored["mass_met"]["uncertainties"] == {"template_statistics": None}
    assert stored["mass_mt"]["value"] == results["mass_mt"].value
    assert "not valid" in repr(results["mass_pt"])
    assert "&#x27;met&#x27;" in results["mass_met"]._repr_html_()
    assert "80.4000" in results["mass_mt"]._repr_html_()


@pytest.mark.parametrize(
    ("fit_range", "message"),
    [((60.2, 90), "nearest are 60 and 90"), ((60, 210), "outside"), ((90, 60), "empty")],
)
def test_bad_ranges(templates, fit_range, message):
    with pytest.raises(InputError, match=message):
        fit_mass(templates.at("mt"), templates, "mt", fit_range)


def test_any_uhi_histogram_with_the_edges(templates):
    mt = toy.observe(5000, np.random.default_rng(6))["mt"]
    reference = fit_mass(toy.histograms({"mt": mt})["mt"], templates)
    finer = hist.Hist.new.Reg(200, 50, 100).Int64().fill(mt)
    for data in (finer, uproot.to_writable(np.histogram(mt, 60, (60, 90)))):
        result = fit_mass(data, templates)
        assert (result.value, result.chi2) == pytest.approx((reference.value, reference.chi2))
    for data, message in (
        (hist.Hist.new.Reg(200, 0, 200).Double().fill(mt), r"no bin edge at 60\.5"),
        (hist.Hist.new.Reg(400, 0, 200).Double().fill(mt, weight=2), "kept no variances"),
        (toy.histograms({"mt": mt}, np.nan)["mt"], "NaN"),
        (mt, "must be a UHI histogram"),
    ):
        with pytest.raises(InputError, match=message):
            fit_mass(data, templates)
