"""Channels, variations, the note of the selection, and sources of the budget."""

from dataclasses import replace
from functools import cache

import awkward as ak
import matplotlib.pyplot as plt
import numpy as np
import pytest
import uproot
from fitting import toy
from scipy import optimize

from d0recoil.analysis.tables import budget_table
from d0recoil.detector import Detector
from d0recoil.errors import AnalysisWarning, InputError
from d0recoil.events import Selection, select_w
from d0recoil.events.records import invariant_mass
from d0recoil.export import write_root
from d0recoil.fitting import (
    Background,
    Binning,
    Channels,
    Fits,
    LineShape,
    Templates,
    WeightVariation,
    binned,
    fill_templates,
    fill_templates_from_w,
    fit_all,
    fit_channels,
    fit_joint,
    fit_mass,
    histogram_w,
)
from d0recoil.plotting import plot_nuisances
from d0recoil.recoil import LibraryBinning, ParameterizedRecoil
from d0recoil.simulation import Generator, simulate_w
from d0recoil.uncertainties.budget import Budget
from d0recoil.uncertainties.linear_response import Scores, measure_linear_response

SHAPE = LineShape(mass=Generator().mass, width=Generator().width)
CHANNELS = Channels(charge=True, eta=(0, 0.5, 1.05))
DETECTOR, RECOIL = Detector(), ParameterizedRecoil()
HEAVIER = {"heavier": WeightVariation(column="heavier")}


@pytest.fixture(autouse=True)
def unsmoothed(monkeypatch):
    """Exact comparisons need the templates as they were filled, which are small to save time."""
    monkeypatch.setattr(binned, "is_rough", lambda *_: False)


@cache
def generated():
    """With weights that raise the mass by 30 and by 40 MeV."""
    events = Generator().w(400_000, rng=1)
    mass = invariant_mass(events.boson)
    events["boson_mass"] = mass
    shapes = [toy.spectrum(mass, SHAPE.mass + step, SHAPE.width) for step in (0, 0.03, 0.04)]
    events["heavier"] = np.column_stack(shapes[1:]) / shapes[0][:, None]
    return events


def fill(events, detector=DETECTOR, **options):
    return fill_templates(events, detector, RECOIL, line_shape=SHAPE, rng=2, **options)


@cache
def templates():
    return fill(generated(), channels=CHANNELS, variations=HEAVIER)


@cache
def measured():
    return simulate_w(generated()[:100_000], DETECTOR, RECOIL, rng=3)


@cache
def data():
    return histogram_w(select_w(measured(), radius=DETECTOR.radius).events, channels=CHANNELS)


def test_a_channel_holds_the_events_of_its_charge_and_detector_eta():
    events = select_w(measured(), radius=DETECTOR.radius).events
    eta = abs(np.arcsinh(np.sinh(events.lepton.eta) + events.vertex_z / DETECTOR.radius))
    own = histogram_w(events[(events.l_charge > 0) & (eta < 0.5)])
    for name, each in own.items():
        assert data()[name][:, "plus_eta_0_0.5"] == each
    plus = ak.with_field(generated(), 1.0 * (generated().charge > 0), "weight")
    inner = fill(plus, selection=Selection(lepton_eta=0.5)).hists["pt"]
    assert templates().hists["pt"][:, :, "plus_eta_0_0.5"].values() == pytest.approx(inner.values())


def test_bad_channels_and_variations_are_named():
    with pytest.raises(InputError, match="Widen their edges"):
        fill(generated()[:500], channels=Channels(eta=(0, 0.5)))
    with pytest.raises(InputError, match="column l_charge"):
        histogram_w(ak.without_field(measured(), "l_charge"), channels=CHANNELS)
    with pytest.raises(InputError, match="same Channels"):
        fit_mass(data()["mt"].project("mt"), templates())
    with pytest.raises(InputError, match="needs a column 'pdf'"):
        fill(generated()[:500], variations={"x": WeightVariation(column="pdf")})
    with pytest.raises(InputError, match="Did you mean 'heavier'"):
        fit_all(data(), templates(), profile=["heavy"])
    with pytest.raises(InputError, match="cannot merge"):
        templates() + fill(generated()[:500], channels=CHANNELS)


def test_the_likelihood_is_a_sum_over_channels_with_free_normalisations():
    uneven = data()["pt"].copy()
    uneven.view()[:, 0] = uneven.view()[:, 3]
    uneven.view()[:, 1] = np.zeros((200, 2))

    def chi2(mass):
        shapes = templates().at("pt", mass).values()[60:96]
        return -2 * np.sum(uneven.values()[60:96] * np.log(shapes / shapes.sum(axis=0)))

    result = fit_mass(uneven, templates(), "pt")
    best = optimize.minimize_scalar(chi2, bounds=(78, 83), method="bounded")
    assert result.value == pytest.approx(best.x, abs=5e-4)
    assert chi2(result.value + result.stat) - best.fun == pytest.approx(1, abs=0.05)
    assert result.ndf == 3 * 35 - 1
    assert result.prediction.values()[60:96].sum() == pytest.approx(uneven.values()[60:96].sum())


def test_every_fit_finds_the_truth_in_channels_with_a_background():
    jets, asimov = Background("jets", toy.falling(40), 0.02, 0.002), {}
    for name, shape in jets.hists.items():
        asimov[name] = templates().at(name, 80.5, 2.2)
        signal, falling = asimov[name].values(flow=True), shape.values(flow=True)
        shares = templates().at(name).values(flow=True).sum(axis=0)
        mixed = 0.98 * signal / signal.sum()
        mixed += 0.02 * np.outer(falling / falling.sum(), shares / shares.sum())
        asimov[name][...] = 1e5 * np.stack([mixed, mixed], axis=-1)
    results = fit_all(asimov, templates(), backgrounds=[jets])
    joint = fit_joint(asimov["mt"], templates(), backgrounds=[jets])
    found = [*(each.value for each in results.values()), joint.mass, joint.width]
    assert found == pytest.approx([80.5, 80.5, 80.5, 2.2, 80.5, 2.2], abs=0.002)


def test_the_linearised_response_in_channels_equals_a_refit():
    asimov = {name: templates().at(name) for name in data()}
    results, scaled = fit_all(asimov, templates()), DETECTOR.replace(scale=DETECTOR.scale * 1.003)
    linear = measure_linear_response(
        [generated()], DETECTOR, RECOIL, scored=Scores.of(results, templates()),
        axes=LibraryBinning().coarse_axes(), selection=Selection(), binning=Binning(),
        variants={"scale": scaled}, rng=5,
    )  # fmt: skip
    assert linear.variant_shift("scale")[0] == pytest.approx(-0.003 * SHAPE.mass, rel=0.12)


def test_profiled_weights_that_mimic_the_mass_add_their_error():
    asimov = templates().at("mt")
    plain, profiled = (fit_mass(asimov, templates(), profile=p) for p in ([], ["heavier"]))
    assert profiled.uncertainties["heavier"] == pytest.approx(0.05, rel=0.03)
    assert profiled.stat == pytest.approx(plain.stat, rel=0.03)
    assert list(profiled.nuisances) == ["heavier[0]", "heavier[1]"]


def test_variations_equal_separate_fills_and_survive_a_file(tmp_path):
    events, other = generated()[:20_000], DETECTOR.replace(scale=1.01)
    both = fill(events, channels=CHANNELS, variations={**HEAVIER, "scale": other})
    twins = {
        "heavier[1]": fill(
            ak.with_field(events, events.heavier[:, 1], "weight"), channels=CHANNELS
        ),
        "scale": fill(events, other, channels=CHANNELS),
    }
    for label, twin in twins.items():
        expected = twin.hists["met"].project("met", "channel").values()
        assert both.varied["met"][:, label, :].values() == pytest.approx(expected)
    total = fill([], channels=CHANNELS, variations=HEAVIER) + both + both
    assert total.varied["pt"].sum() == pytest.approx(2 * both.varied["pt"].sum())
    total.save(tmp_path / "templates.zip")
    assert Templates.load(tmp_path / "templates.zip") == total
    write_root(tmp_path / "templates.root", total)
    with uproot.open(tmp_path / "templates.root") as file:
        assert file["templates/pt_vs_variation"].values().shape == (200, 3, 4)


def test_measured_records_fill_the_same_templates():
    options = {"radius": DETECTOR.radius, "channels": CHANNELS, "variations": HEAVIER}
    chunks = [measured()[:999], measured()[:0], measured()[999:]]
    filled = fill_templates_from_w(chunks, line_shape=SHAPE, **options)
    assert filled.at("mt").values() == pytest.approx(data()["mt"].values())
    assert filled.at("mt").sum().variance == pytest.approx(filled.counts["selected"], rel=0.1)
    result = fit_mass(filled.at("mt", 80.6), filled, profile=["heavier"])
    assert result.uncertainties["heavier"] == pytest.approx(0.05, rel=0.1)
    with pytest.raises(InputError, match="boson_mass"):
        fill_templates_from_w(ak.without_field(measured(), "boson_mass"), line_shape=SHAPE)


def test_a_fit_names_the_cuts_that_differ():
    def fit(events, against):
        return fit_mass(histogram_w(events, channels=CHANNELS)["mt"] + data()["mt"] * 0, against)

    with pytest.warns(AnalysisWarning, match="Pass radius=detector.radius"):
        plain = select_w(measured()).events
    with pytest.warns(AnalysisWarning, match=f"radius is None against {DETECTOR.radius}"):
        fit(plain[:9000], templates())
    tight = select_w(measured(), Selection(max_recoil=12), radius=DETECTOR.radius).events
    with pytest.warns(AnalysisWarning, match=r"fit: max_recoil is 12.0 against 15.0\. "):
        fit(select_w(tight, radius=DETECTOR.radius).events, templates())
    assert fit(plain, replace(templates(), selection={})).valid


def test_a_named_source_reaches_every_total():
    results = fit_all(data(), templates())
    budget, shift = Budget(tuple(results)), np.array([0.3, 0.3, 0.3, 0.0])
    budget.add_variation("pdf", {"up": shift}, label="Parton densities", group="W production")
    budget.leave_out("not asked for")
    applied = budget.apply(results)
    assert applied["mass_pt"].total == pytest.approx(np.hypot(results["mass_pt"].total, 0.3))
    assert budget.combine(results, templates(), np.eye(4)).uncertainties["pdf"] == pytest.approx(
        0.3
    )
    rows = {row[0]: row[1] for row in budget_table(applied, budget).rows}
    assert rows["Parton densities"] == rows["W production total"] == "300.0"
    assert float(rows["Systematic total"]) > 300
    assert budget.to_dict()["sources"]["pdf"]["group"] == "W production"
    assert "fsr" in budget.notes
    assert "pdf" not in budget.notes


def test_a_budget_combines_the_fits_with_their_statistical_correlation():
    results = fit_all(data(), templates(), Fits(mass_mt=(60, 90), mass_pt=(30, 48)))
    budget, stat = Budget(tuple(results)), [each.stat for each in results.values()]
    combined = budget.combine(results, templates(), np.array([[1, 0.6], [0.6, 1]]))
    first, second = np.multiply(list(combined.weights.values()), stat)
    assert combined.stat**2 == pytest.approx(first**2 + second**2 + 2 * 0.6 * first * second)


def test_measured_records_enter_the_templates_with_their_weights():
    events = measured()[:5000]
    events = ak.with_field(events, np.where(events.lepton.pt > 40, -0.5, 2.0), "weight")
    filled = fill_templates_from_w(events, line_shape=SHAPE, radius=DETECTOR.radius)
    direct = histogram_w(select_w(events, radius=DETECTOR.radius).events)
    assert filled.matrix("pt").sum(axis=1) == pytest.approx(direct["pt"].values(flow=True))


def with_members(kind, masses):
    """Templates whose variation has the shapes of these shifted masses."""
    members = {
        name: templates().matrix(name)
        @ np.transpose([templates().reweighting(SHAPE.mass + m, SHAPE.width) for m in masses])
        for name in templates().hists
    }
    return templates()._with_variation("x", kind, members)


@pytest.mark.parametrize(
    ("kind", "masses", "size"),
    [
        ("hessian", [0, 0.03, -0.04], 0.05),
        ("hessian", [0.05, *[0.06, 0.04] * 8], 0.04),
        ("replicas", [0.03, 0.05, 0.07], 0.02),
        ("envelope", [0.01, -0.04, 0.03], 0.04),
        ("envelope", [-0.01, 0.04, 0.03], 0.04),
    ],
)
def test_each_kind_of_weights_is_a_row_of_the_budget_or_profiled(kind, masses, size):
    varied = with_members(kind, masses)
    asimov = {name: varied.at(name) for name in varied.hists}
    for profile in ([], ["x"]):
        results = fit_all(asimov, varied, profile=profile)
        budget = Budget(tuple(results))
        budget.add_from_templates("x", results, varied, group="W production")
        found = [each.uncertainties["x"] for each in budget.apply(results).values()]
        assert found == pytest.approx([size, size, size, 0], abs=0.002)
        if kind == "envelope" and not profile:  # heavier templates give a lighter fit
            assert budget.shifts["x"]["x[2]"][0] == pytest.approx(-0.03, abs=0.002)


def test_a_channel_with_another_mass_disagrees():
    asimov = {name: templates().at(name) for name in templates().hists}
    for name, each in asimov.items():
        each.view(flow=True)[:, 2] = templates().at(name, SHAPE.mass + 1).view(flow=True)[:, 2]
    results = fit_all(asimov, templates(), Fits(mass_mt=(60, 90)), profile=["heavier"])
    (found,) = fit_channels(asimov, templates(), results).values()
    values = np.array(list(found.differences.values()))
    assert values - values[0] == pytest.approx([0, 0, 1, 0], abs=0.01)
    assert found.ndf == 3
    assert found.p_value < 1e-6
    assert found.plot()["channels"].lines[0].get_xdata() == pytest.approx(1000 * values)
    bars = plot_nuisances(results["mass_mt"])["impacts"]
    assert [each.get_width() for each in bars] == pytest.approx([-40, -30], rel=0.15)
    plt.close("all")


def test_channels_with_their_own_backgrounds_agree():
    signal = templates().at("mt")
    jets = signal.copy().reset()
    jets.fill(50 + np.random.default_rng(1).exponential(20, 50_000), "plus_eta_0_0.5")
    mixed = signal + jets * (0.03 / 0.97 * signal.sum(flow=True).value / 50_000)
    options = {"backgrounds": [Background("jets", {"mt": jets}, 0.03, 0.003)]}
    results = fit_all({"mt": mixed}, templates(), Fits(mass_mt=(60, 90)), **options)
    found = fit_channels({"mt": mixed}, templates(), results, **options)["mass_mt"]
    assert list(found.differences.values()) == pytest.approx([0] * 4, abs=0.002)
