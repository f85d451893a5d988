"""What a user does with a finished correction."""

import json
import pickle
from dataclasses import replace

import awkward as ak
import matplotlib.pyplot as plt
import numpy as np
import pytest
import vector as vectors
from skewed_toy import SkewedToy, columns, correction, number, vector

from d0recoil import AnalysisWarning, InputError, RecoilCorrection, storage

EVENTS = SkewedToy().simulation().z(2000, 7)
USUAL = {"npv": 3, "njets": 0}


def corrected(made, events=EVENTS):
    return number(made.apply(events.boson, events.recoil, conditions=columns(events)))


@pytest.mark.filterwarnings("ignore:.*is extrapolated")
@pytest.mark.parametrize("pt", [0.0, 8.0, 150.0, 10_000.0])
def test_each_component_rises_smoothly_and_no_event_is_thrown_far(pt):
    steps = 3 * np.sinh(np.linspace(-6, 6, 201))
    old = steps[:, None] - 0.8 * pt + 1j * steps
    made = correction()
    wild = made._changed(np.random.default_rng(1).normal(0, 0.1, made.fit.parameters.shape), (1, 1))
    for each in (wild, made):
        boson = vector(np.full(old.size, pt + 0j))
        new = number(each.apply(boson, vector(old.ravel()), conditions=USUAL)).reshape(old.shape)
        slopes = np.diff(new.real, axis=0).T / np.diff(steps), np.diff(new.imag) / np.diff(steps)
        assert np.min(slopes) > 0
    assert 0.7 < np.min(slopes) < np.max(slopes) < 1.6
    assert np.abs(np.diff(slopes)).max() < 0.12
    # The toy's own tails differ by a factor 1.6 where its last event lies.
    assert np.all(abs(new - old) < 1 + 0.5 * abs(old + 0.8 * pt) + 0.1 * pt)


def test_met_takes_every_form_of_visible_and_leaves_photons_alone():
    made, boson, u = correction(), number(EVENTS.boson), number(EVENTS.recoil)
    first, second = 0.3 * boson + 20j, np.where(np.arange(2000) % 2, 5 + 3j, 0)
    met, expected = vector(-u - first - second), -corrected(made) - first - second
    both = ak.from_regular(
        ak.concatenate([vector(first)[:, None], vector(second)[:, None]], axis=1)
    )
    polar = {"pt": abs(first + second), "phi": np.angle(first + second)}
    for visible in (
        vector(first + second), ak.zip(polar), vectors.array(polar), both[both.pt > 0],
        [vector(first), vector(second)],
    ):  # fmt: skip
        new = made.met(met, EVENTS.boson, visible, conditions=columns(EVENTS))
        assert np.allclose(number(new), expected)
    new = made.apply(
        EVENTS.boson, vector(u + second), conditions=columns(EVENTS), fsr=vector(second)
    )
    assert np.allclose(number(new), corrected(made) + second)


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:.*is extrapolated")
def test_met_on_nano_events(data_dir):
    from coffea.nanoevents import NanoEventsFactory

    events = NanoEventsFactory.from_root(
        {str(data_dir / "nanoaod/nano_dy.root"): "Events"}
    ).events()
    bosons = events.GenPart[(events.GenPart.pdgId == 23) & events.GenPart.hasFlags("isLastCopy")]
    events, boson = events[ak.num(bosons) > 0], ak.firsts(bosons[ak.num(bosons) > 0])
    given = {"npv": events.PV.npvs, "njets": ak.sum(events.Jet.pt > 30, axis=1)}
    new = correction().met(events.MET, boson, [events.Muon, events.Electron], conditions=given)
    seen = sum(number(each.sum()) for each in (events.Muon, events.Electron))
    u = correction().apply(boson, vector(-number(events.MET) - seen), conditions=given)
    assert len(new) > 20
    assert np.allclose(number(new), -number(u) - seen, atol=1e-3)


def test_values_out_of_range_are_marked_and_missing_ones_give_nan():
    made, boson, u = correction(), vector(np.full(4, 10 + 0j)), vector(np.full(4, -7 + 4j))
    given = {"npv": [made.ranges["npv"][1], 500, 3, 3], "njets": [0, 0, 0, -1]}
    with pytest.warns(AnalysisWarning, match="2 of 4 events lie outside"):
        new = made.apply(boson, u, conditions=given)
    assert new.extrapolated.tolist() == [False, True, False, True]
    assert number(new)[1::2] == pytest.approx(number(new)[::2])
    with pytest.warns(AnalysisWarning, match="3 of 4 events have a missing"):
        new = made.apply(
            boson.mask[[True, False, True, True]],
            vector(np.array([1, 1, np.inf, 1], complex)),
            conditions={"npv": [3, 3, 3, np.nan], "njets": 0},
        )
    assert np.isnan(number(new)).tolist() == [False, True, True, True]
    assert len(made.apply(boson[:0], u[:0], conditions=USUAL)) == 0
    with pytest.raises(InputError, match="depends on 'npv'"):
        made.apply(boson, u)
    with pytest.raises(InputError, match="4 bosons, but recoils for 3"):
        made.apply(boson, u[:3], conditions=USUAL)


@pytest.mark.parametrize("form", [np.asarray, ak.from_numpy])
def test_a_negative_pt_is_a_missing_value(form):
    lepton = form(np.array([(38, 0), (-999, -999)], [("pt", "f4"), ("phi", "f4")]))
    met, boson = vector(np.full(2, -30 + 5j)), vector(np.full(2, 10 + 0j))
    with pytest.warns(AnalysisWarning, match="1 of 2 events have a missing"):
        new = correction().met(met, boson, lepton, conditions=USUAL)
    assert np.isnan(number(new)).tolist() == [False, True]


def test_met_in_mev_beside_a_boson_in_gev_draws_a_warning():
    boson, met, lepton = (np.full(3, each) for each in (10 + 0j, -30 + 5j, 38 - 2j))
    correction().met(vector(met), vector(boson), vector(lepton), conditions=USUAL)
    with pytest.warns(AnalysisWarning, match="about 8,544 GeV.*must be in GeV"):
        correction().met(vector(1e3 * met), vector(boson), vector(1e3 * lepton), conditions=USUAL)


def test_variations_and_replicas_have_the_stated_sizes():
    made, boson = correction(), number(EVENTS.boson)

    def moments(each):
        turned = corrected(each) * np.conj(boson) / abs(boson)
        scatter = turned - np.polyval(np.polyfit(abs(boson), turned.real, 3), abs(boson))
        return np.array([turned.real.mean(), scatter.std()])

    nominal, varied = moments(made), made.variations(response=0.02, resolution=0.05)
    assert moments(varied["response_down"]) / nominal == pytest.approx([0.98, 1], abs=0.002)
    assert moments(varied["resolution_up"]) / nominal == pytest.approx([1, 1.05], abs=0.002)
    assert made.variations()["response_up"].scales == (1 + made.errors[0], 1)
    spread = np.std([moments(each) / nominal for each in made.replicas(40, rng=1)], axis=0)
    assert spread == pytest.approx(made.errors, rel=0.4)


def test_a_saved_or_pickled_correction_is_the_same(tmp_path):
    made, path = correction(), tmp_path / "correction.zip"
    for each in (made.variations()["resolution_up"], made):
        each.save(path)
        for again in (pickle.loads(pickle.dumps(each)), RecoilCorrection.load(path)):
            assert np.array_equal(corrected(again), corrected(each))
    assert (again.report, again.summary()) == (made.report, made.summary())
    assert np.array_equal(*(corrected(next(x.replicas(1, rng=2))) for x in (again, made)))
    kind = {"kind": "recoil correction", "version": 1}
    _, metadata, histograms = storage.read_archive(path, **kind)
    storage.write_archive(
        path, **kind, metadata=metadata | {"categories": []}, histograms=histograms
    )
    with pytest.raises(InputError, match="damaged"):
        RecoilCorrection.load(path)


def test_the_report_shows_the_correction_at_work():
    made = correction()
    plain = json.loads(json.dumps(made.report.to_dict(), allow_nan=False))
    labels = [each["label"] for each in plain["slices"]]
    assert [sum(name in label for label in labels) for name in ("all", "npv", "njets")] == [1, 3, 3]
    values = plain["slices"][0]["curves"]["resolution_perpendicular"]["values"]
    data, before, after = (np.mean(values[k][:6]) for k in ("data", "simulation", "corrected"))
    assert abs(after - data) < 0.4 * abs(before - data)
    artists = made.plot(slices=labels[0])
    assert artists["corrected"][2].get_data().values.tolist() == values["corrected"]
    plt.close("all")
    assert "&lt;b&gt;" in replace(made, backgrounds={"<b>": 0.1})._repr_html_()
    with pytest.raises(InputError, match="no report"):
        next(made.replicas(1)).plot()


def as_w(events):
    """The boson, the recoil, MET and a lepton, as complex numbers."""
    boson, u = number(events.boson), number(events.recoil)
    lepton = boson / 2 + 35 * np.exp(1j * np.arange(len(u)))
    return {"boson": boson, "u": u, "-u": -u, "met": -u - lepton, "-met": u + lepton, "l": lepton}


@pytest.mark.filterwarnings("ignore:.*is extrapolated")
@pytest.mark.parametrize(
    ("call", "order", "slip"),
    [
        ("apply", "boson -u", "the recoil has the wrong sign"),
        ("apply", "u boson", "swapped"),
        ("met", "boson met l", "swapped"),
        ("met", "met l boson", "swapped"),
        ("met", "-met boson l", "MET has the wrong sign"),
        ("met", "u boson l", "in place of MET"),
    ],
)
def test_a_slip_in_the_arguments_is_named(call, order, slip):
    given = [vector(as_w(EVENTS)[name]) for name in order.split()]
    with pytest.warns(AnalysisWarning, match=slip):
        getattr(correction(), call)(*given, conditions=columns(EVENTS))


@pytest.mark.filterwarnings("ignore:.*is extrapolated")
@pytest.mark.parametrize(
    ("name", "low", "high"),
    [("u", 0, 5), ("u", 0, 15), ("u", 20, np.inf), ("met", 45, np.inf), ("boson", 0, 5)],
)
def test_a_cut_is_not_taken_for_a_slip(name, low, high, recwarn):
    w = as_w(EVENTS)
    kept = (low < abs(w[name])) & (abs(w[name]) < high)
    boson, u, met, lepton = (vector(w[each][kept]) for each in ("boson", "u", "met", "l"))
    given = {key: np.asarray(values)[kept] for key, values in columns(EVENTS).items()}
    correction().apply(boson, u, conditions=given)
    correction().met(met, boson, lepton, conditions=given)
    assert kept.sum() > 50
    assert not [each for each in recwarn if "it seems" in str(each.message)]
