import pickle
import re
from dataclasses import replace

import awkward as ak
import numpy as np
import pytest
from fitting import toy
from pydantic import ValidationError
from scipy import integrate

from d0recoil.errors import InputError
from d0recoil.events.records import record
from d0recoil.fitting import (
    Binning,
    LineShape,
    Templates,
    binned,
    check_line_shape,
    fit_mass,
    histogram_w,
)
from d0recoil.fitting.propagation import scores
from d0recoil.kinematics import momenta
from d0recoil.templates.binning import mass_axis

SHAPE = LineShape(mass=toy.MASS, width=toy.WIDTH)


def test_mass_axis_is_fine_at_the_peak():
    axis = mass_axis(SHAPE)
    assert 250 < axis.size < 400
    assert axis.widths[np.abs(axis.centers - toy.MASS) < 4] == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"bin_width": 1e-6}, "limit is 4000"), ({"max_pt": 99.9}, "multiple")],
)
def test_bad_binning(settings, message):
    with pytest.raises(ValidationError, match=message):
        Binning(**settings)


@pytest.mark.parametrize("kind", ["running", "fixed"])
def test_reweighting_equals_a_weight_for_each_event(kind):
    rng = np.random.default_rng(1)
    m, pt = toy.generate(300_000, rng, kind=kind)
    mt = toy.detect(pt, rng)["mt"]
    templates = Templates.empty(SHAPE.replace(kind=kind))
    templates.hists["mt"].fill(mt, m)
    weight = toy.spectrum(m, 80.7, 2.4) / toy.spectrum(m, kind=kind)
    twin = toy.histograms({"mt": mt}, weight)["mt"]
    ours = templates.at("mt", 80.7, 2.4)
    norm = twin.sum().value / ours.sum().value
    assert norm * ours.values(flow=True) == pytest.approx(twin.values(flow=True), rel=5e-3)
    assert norm**2 * ours.variances() == pytest.approx(twin.variances(), rel=1e-2)


def test_flow_bins_are_reweighted_like_their_neighbours():
    weights = Templates.empty(SHAPE).reweighting(80.9, 2.6)
    assert weights[[0, -1]] == pytest.approx(weights[[1, -2]], rel=0.01)


def test_merge_pickle_and_save(tmp_path):
    rng = np.random.default_rng(2)
    first = replace(toy.make_templates(500, rng), counts={"generated": np.int64(500)})
    second = replace(toy.make_templates(300, rng), counts={"generated": 300, "<b>": 1.5})
    total = first + Templates.empty(SHAPE) + second
    assert total == second + first
    assert total.counts == {"generated": 800, "<b>": 1.5}
    assert total.at("pt").sum(flow=True).value == pytest.approx(800)
    assert total.groups["met"].sum(flow=True) == 800
    assert pickle.loads(pickle.dumps(total)) == total
    total.save(tmp_path / "templates.zip")
    assert Templates.load(tmp_path / "templates.zip") == total
    assert "&lt;b&gt;" in total._repr_html_()


def test_bad_requests():
    empty = Templates.empty(SHAPE)
    with pytest.raises(InputError, match="line shapes"):
        empty + Templates.empty(SHAPE.replace(width=2.0))
    with pytest.raises(InputError, match="different bins"):
        empty + Templates.empty(SHAPE, Binning(bin_width=1))
    with pytest.raises(InputError, match="Did you mean 'met'"):
        empty.at("mets")
    with pytest.raises(InputError, match="width must be a positive"):
        empty.at("mt", width=-1)


def test_template_error_is_the_spread_with_reuse_reweighting_and_unequal_groups():
    rng = np.random.default_rng(3)
    data = toy.expected(toy.large_templates(), 1e6, 82.0)["mt"]
    groups = 3 * rng.geometric(0.3, 8000)
    results = [
        fit_mass(data, toy.make_templates(8000, rng, reuse=6, groups=groups), fit_range=(60, 86))
        for _ in range(100)
    ]
    quoted = np.sqrt(np.mean([each.uncertainties["template_statistics"] ** 2 for each in results]))
    # 100 samples know the ratio to 7%.
    assert np.std([each.value for each in results], ddof=1) / quoted == pytest.approx(1, abs=0.22)


def test_the_template_error_grows_as_reweighting_costs_effective_events(monkeypatch):
    """Against Σ (weight × score)² of the single events."""
    templates = toy.make_templates(200_000, np.random.default_rng(6))
    monkeypatch.setattr(binned, "is_rough", lambda *_: False)
    result = fit_mass(toy.expected(templates, 1e6, 82.5)["mt"], templates)
    score = scores({"mass_mt": result}, templates)["mass_mt"]["mt"]
    matrix, weights = templates.matrix("mt"), templates.reweighting(82.5, toy.WIDTH)
    direct = np.sqrt(score**2 @ matrix @ weights**2) / np.sum(matrix @ weights)
    assert result.uncertainties["template_statistics"] == pytest.approx(direct, rel=0.2)


def test_exact_copies_of_events_do_not_shrink_the_variances():
    once = toy.make_templates(50_000, np.random.default_rng(4))
    thrice = once + once + once
    assert thrice.at("mt").variances() == pytest.approx(9 * once.at("mt").variances())
    assert once.at("mt").sum().variance == pytest.approx(50_000, rel=0.05)


def test_one_group_leaves_the_template_error_unknown():
    templates = toy.make_templates(50_000, np.random.default_rng(5), groups=np.zeros(50_000, int))
    result = fit_mass(toy.expected(templates, 1e4)["mt"], templates)
    assert result.uncertainties == {"template_statistics": None}


def w_events(pt, **fields):
    pt = np.array(pt, dtype=float)
    lepton, met = momenta(px=pt, py=0 * pt), momenta(px=-pt, py=0 * pt)
    return record(lepton=lepton, met=met, **fields)


def test_histogram_w_keeps_edges_weights_and_overflow():
    events = w_events([28, 29, 29, 1e30], weight=ak.Array([1.0, 2.0, -1.0, 3.0]))
    mt = histogram_w(events, Binning(bin_width=2))["mt"]
    assert mt.values(flow=True)[[28, 29, 100]].tolist() == [1, 1, 3]
    assert mt.variances(flow=True)[[28, 29, 100]].tolist() == [1, 5, 9]
    assert histogram_w(events[:0])["met"].sum(flow=True).value == 0
    with pytest.raises(InputError, match="1 W events"):
        histogram_w(w_events([30, np.nan]))


def test_rounded_momenta_do_not_shift_the_spectra():
    rng, size = np.random.default_rng(1), 50_000
    exact, phi = rng.normal(40, 5, (2, size)), rng.uniform(-np.pi, np.pi, size)

    def means(pt, met):
        events = record(lepton=momenta(pt=pt, phi=phi), met=momenta(pt=met, phi=phi + 3))
        hists = histogram_w(events)
        return [np.average(hists[k].axes[0].centers, weights=hists[k].values()) for k in hists]

    # With all values on an edge in the upper bin, pT and MET would move by 0.05 GeV.
    assert means(*exact.round(1)) == pytest.approx(means(*exact), abs=0.003)


def generated(n, power=0, **truth):
    templates = Templates.empty(SHAPE)
    edges = templates.generated_mass.axes[0].edges
    points = np.linspace(edges[:-1], edges[1:], 21)
    shares = integrate.simpson(toy.spectrum(points, **truth) * points**-power, x=points, axis=0)
    counts = np.random.default_rng(6).poisson(n * shares / shares.sum())
    templates.generated_mass[...] = np.column_stack([counts, counts])
    return templates


@pytest.mark.parametrize("n", [0, 20, 200, 1e5, 1e9, 1e12])
@pytest.mark.parametrize("power", [0, 3])
def test_a_right_line_shape_passes(n, power):
    assert check_line_shape(generated(n, power)) is None


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        ({"mass": 80.45}, r"mass 80\.4[45]"),
        ({"width": 2.0}, r"and width (2\.00|1\.99)"),
        ({"kind": "fixed"}, r"mass 80\.42"),
        ({"mass": 91.19}, "of them lie within"),
        ({"width": 0.02}, "their peak"),
    ],
)
def test_a_wrong_line_shape_is_named(truth, message):
    assert re.search(message, check_line_shape(generated(1e7, **truth)))
