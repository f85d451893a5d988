"""The calibrations on Z events, against a toy that shares nothing with the package's simulation.

Data and simulation mostly share their collisions, so a bias shows far below the statistical error.
"""

import json
import pickle
from dataclasses import replace

import awkward as ak
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

from d0recoil import AnalysisWarning, InputError
from d0recoil.calibration import (
    ZPeaks,
    ZSpectrum,
    calibrate_detector,
    calibrate_leptons,
    fit_boson_pt,
)
from d0recoil.detector import Detector
from d0recoil.events import Selection, dilepton, recoil
from d0recoil.events.records import invariant_mass, kind_of, record
from d0recoil.kinematics import column, components, momenta
from d0recoil.recoil.model import NoRecoil
from d0recoil.simulation import Generator, simulate_z

CUTS = Selection(lepton_eta=2.4)
SIZE = 150_000


class Toy:
    """Bosons of gamma-distributed pT, and leptons with heavy-tailed errors."""

    def __init__(self, size, seed, mass=None, power=0):
        rng = np.random.default_rng(seed)
        if mass is None:
            mass = 91.19 + 1.25 * np.tan(rng.uniform(-1.53, 1.53, size))
        self.boson_pt, rapidity = rng.gamma(2, 6, size), rng.normal(0, 1, size)
        self.boson_pt *= (mass / 91.19) ** power
        mt = np.hypot(mass, self.boson_pt)
        boson = np.array([self.boson_pt, 0 * mt, mt * np.sinh(rapidity)])
        energy, rest = mt * np.cosh(rapidity), rng.normal(size=(3, size))
        rest *= mass / 2 / np.linalg.norm(rest, axis=0)
        first = rest + boson * ((boson * rest).sum(axis=0) / (energy + mass) + mass / 2) / mass
        self.true = np.array([first, boson - first])
        self.pt = np.hypot(self.true[:, 0], self.true[:, 1])
        self.eta = np.arcsinh(self.true[:, 2] / self.pt)
        self.error = 0.012 * rng.standard_t(5, self.pt.shape)
        self.extra = rng.normal(size=self.pt.shape)

    def events(self, scale=1, extra=0, weight=None):
        factor = scale * np.exp(self.error + extra * self.extra - extra**2 / 2)
        l1, l2 = (
            momenta(px=x, py=y, pz=z, E=np.sqrt(x * x + y * y + z * z))
            for x, y, z in self.true * factor[:, None]
        )
        boson = momenta(px=self.boson_pt, py=0 * self.boson_pt)
        return record("Z", l1=l1, l2=l2, met=boson, boson=boson, weight=weight)

    def smeared(self, extra, **changes):
        """Opposite random numbers cancel most of their noise."""
        return peaks(self.events(extra=extra, **changes)) + peaks(
            self.events(extra=-extra, **changes)
        )


def peaks(events):
    return ZPeaks.from_events(events, CUTS)


def harder(pt, factor=1.05):
    return stats.gamma.pdf(pt, 2, scale=6 * factor) / stats.gamma.pdf(pt, 2, scale=6)


@pytest.fixture(scope="module")
def toy():
    return Toy(SIZE, 1)


@pytest.fixture(scope="module")
def plain(toy):
    return peaks(toy.events())


@pytest.fixture(scope="module")
def fitted(toy, plain):
    scale = np.where(toy.eta > 0, 1.004, 0.998)
    return calibrate_leptons(toy.smeared(0.015, scale=scale), plain + plain)


@pytest.mark.parametrize("scale", [1.002, 0.98])
def test_neither_cuts_nor_harder_bosons_bias_the_scale(toy, plain, scale):
    data = peaks(toy.events(scale, weight=harder(toy.boson_pt, 1.1)))
    assert calibrate_leptons(data, plain).to_dict()["scale"] == pytest.approx(scale, abs=2e-5)


def test_the_scale_is_found_by_signed_eta_beside_the_resolution(fitted):
    true = np.where(fitted.eta_edges[:-1] >= 0, 1.004, 0.998)
    assert len(true) >= 6
    assert fitted.scale == pytest.approx(true, abs=3e-4)
    assert fitted.shares @ (fitted.scale - true) == pytest.approx(0, abs=5e-5)
    assert fitted.to_dict()["variance"] == pytest.approx(0.015**2, rel=0.04)
    assert fitted.for_data.changes_nothing


def test_a_step_in_the_scale_gets_an_edge_and_fakes_no_offset(toy, plain):
    edges = calibrate_leptons(plain, plain).eta_edges
    step = 1.0
    assert np.abs(edges - step).min() > 0.1
    found = calibrate_leptons(peaks(toy.events(1 - 0.01 * (np.abs(toy.eta) > step))), plain)
    assert np.abs(found.eta_edges - step).min() < 0.01
    assert found.offset == pytest.approx(0, abs=0.007)  # 0.02 without that edge


def test_better_data_are_smeared_to_match(toy, plain):
    simulation = toy.smeared(0.02)
    found = calibrate_leptons(plain, simulation)
    assert found.to_dict()["variance"] == pytest.approx(-(0.02**2), rel=0.04)
    assert found.to_dict()["scale"] == pytest.approx(1, abs=6e-5)
    assert not found.for_simulation.variance.any()
    assert "smeared" in found.summary()
    again = calibrate_leptons(peaks(found.for_data.apply(toy.events())), simulation).to_dict()
    assert abs(again["variance"]) < 3 * again["variance_error"] < 0.2 * 0.02**2


def test_an_offset_is_measured_and_applied(toy, plain):
    data = toy.events(1 + 0.3 / toy.pt)
    found = calibrate_leptons(peaks(data), plain, offset_uncertainty=3)
    assert found.offset == pytest.approx(0.3, abs=0.02)
    moved = found.for_simulation
    moved = type(moved)(**vars(moved) | {"variance": 0 * moved.variance}).apply(toy.events())
    for low, high in ((25, 30), (50, 60)):
        kept = (toy.pt[0] > low) & (toy.pt[0] < high)
        assert np.mean(column(moved.l1.pt - data.l1.pt)[kept]) == pytest.approx(0, abs=0.01)
    assert "offset" not in calibrate_leptons(plain, plain, offset_uncertainty=0).variations()


def test_a_background_is_subtracted_and_a_forgotten_one_is_noticed(plain):
    other = Toy(10_000, 2, mass=np.random.default_rng(3).normal(82, 2.5, 10_000))
    background = peaks(other.events())
    subtracted = plain + background + background.scaled(-1)
    assert calibrate_leptons(subtracted, plain).to_dict()["scale"] == pytest.approx(1, abs=1e-6)
    with pytest.warns(AnalysisWarning, match="background"):
        calibrate_leptons(plain + background, plain)


def test_small_samples_have_pulls_of_unit_width(toy):
    data, simulation, found = toy.events(1.01, 0.01), toy.events(), []
    for start in range(0, 60 * 1000, 1000):
        own, other = data[start : start + 500], simulation[start + 500 : start + 1000]
        fit = calibrate_leptons(peaks(own), peaks(other)).to_dict()
        assert len(fit["bins"]["scale"]) == 1
        found.append((fit["scale"] - 1.01) / fit["scale_error"])
    # Without the simulation's share of the error, the width would be 1.4.
    assert np.std(found) == pytest.approx(1, abs=0.25)
    assert abs(np.mean(found)) < 0.4


def test_the_correction_keeps_the_recoil_and_ignores_chunks(toy, fitted):
    z = ak.with_field(toy.events()[:1000], np.arange(1000), "npv")
    z = ak.with_field(z, np.ones(1000, dtype=bool), ("l1", "passed"))
    correction = pickle.loads(pickle.dumps(fitted.for_simulation))
    whole = correction.apply(z)
    assert np.allclose(components(recoil(whole)), components(recoil(z)), atol=1e-9)
    assert (kind_of(whole), whole.npv[7], whole.l1.passed[7]) == ("Z", 7, True)
    assert np.std(np.log(column(whole.l1.pt / z.l1.pt))) == pytest.approx(0.015, rel=0.15)
    assert np.array_equal(correction.apply(z[:600:-1]).l2.px, whole.l2.px[:600:-1])
    w = correction.apply(record("W", lepton=z.l1, met=z.met))
    assert np.array_equal(w.lepton.px, whole.l1.px)
    assert len(correction.apply(z[:0])) == 0


def test_the_corrections_smearing_keeps_the_mean_pt(toy, fitted):
    """A smearing of 30% magnifies what would be 9 MeV in the mass at one of 1.5%."""
    z, own = toy.events()[:20_000], fitted.for_simulation
    wide = replace(own, scale=0 * own.scale + 1, variance=0 * own.variance + 0.09, offset=0.0)
    assert np.mean(wide.apply(z).l1.pt / z.l1.pt) == pytest.approx(1, abs=0.008)


def test_the_variations_rebuild_the_covariance(fitted):
    nominal, steps = fitted.for_simulation, {}
    for name, each in fitted.variations(by_eta=True).items():
        own = each.correction
        change = np.log(own.scale / nominal.scale), own.variance - nominal.variance
        steps[name] = each.factor * np.append(change, own.offset - nominal.offset)
    size, table = len(fitted.scale), np.array(list(steps.values()))
    averages = np.column_stack(
        [table[:, :size] @ fitted.shares, table[:, size:-1] @ fitted.shares, table[:, -1]]
    )
    errors = [fitted.to_dict()[f"{name}_error"] for name in ("scale", "variance", "offset")]
    assert np.linalg.norm(averages, axis=0) == pytest.approx(errors, rel=2e-3)
    in_bins = np.linalg.norm(table[:, :size], axis=0)
    assert in_bins == pytest.approx(fitted.to_dict()["bins"]["scale_error"], rel=0.15)


def test_chunks_add_up(toy, plain):
    events = toy.events()
    assert np.allclose(
        (peaks(events[999:]) + peaks(events[:999]) + peaks(events[:0])).sums, plain.sums
    )
    with pytest.raises(InputError, match="different selections"):
        plain + ZPeaks.from_events(events[:9])


def test_cuts_on_the_mass_are_noticed(toy, plain):
    events = toy.events(1.002)
    mass = invariant_mass(dilepton(events))
    for size in (800, SIZE):
        with pytest.raises(InputError, match="both sides"):
            calibrate_leptons(peaks(events[mass > 85][:size]), plain)
    with pytest.warns(AnalysisWarning, match="keeps to that range"):
        found = calibrate_leptons(peaks(events[abs(mass - 91) < 10]), plain)
    assert found.to_dict()["scale"] == pytest.approx(1.002, abs=2e-5)
    with pytest.raises(InputError, match="needs 100"):
        calibrate_leptons(peaks(events[:50]), plain)


def test_a_detector_is_tuned_to_better_data():
    generated = Generator(collider="lhc13", lepton="muon").z(100_000, rng=1)
    start = Detector(preset="ideal", resolution={"constant": 0.015, "curvature": 5e-4})

    def simulate(detector):
        return peaks(simulate_z(generated, detector, NoRecoil(), rng=2, max_eta=2.4))

    data = simulate(start.replace(scale=1.003, resolution=start.resolution.scaled(0.7)))
    found = calibrate_detector(data, simulate, start, offset_uncertainty=0)
    tuning = found.detector.tuning
    assert tuning.scale.values == pytest.approx([1.003] * len(found.scale), abs=5e-5)
    assert tuning.resolution.values == pytest.approx([0.7] * len(found.scale), abs=0.015)
    assert found.for_data.changes_nothing
    variation = found.variations()["resolution"]
    wider = np.divide(variation.detector.tuning.resolution.values, tuning.resolution.values)
    assert found.shares @ wider == pytest.approx(variation.response["resolution"], rel=0.01)
    json.dumps(found.to_dict(), allow_nan=False)


def spectrum(events, truth=False):
    return ZSpectrum.from_events(events, CUTS, truth=truth)


@pytest.fixture(scope="module")
def simulated(toy):
    return spectrum(toy.events(extra=0.04), truth=True)


@pytest.mark.parametrize("shape", [harder, lambda pt: 1 - 0.3 * np.exp(-((pt / 5) ** 2))])
def test_the_weight_is_unfolded(toy, simulated, shape):
    data = spectrum(toy.events(extra=0.04, weight=shape(toy.boson_pt)))
    found, pt = fit_boson_pt(data.scaled(3), simulated), np.array([2, 5, 10, 20, 40.0])
    true = shape(pt) * simulated.total / data.total
    fitted = found.weights(pt, "Z")
    assert fitted[:-1] == pytest.approx(true[:-1], abs=0.015)
    # In the thin tail the smoothing pulls towards a constant, which the error allows for.
    assert abs(fitted[-1] - true[-1]) < 1.5 * np.linalg.norm(
        found.variations(pt, "Z")[-1] - fitted[-1]
    )
    assert found.weights(pt) == pytest.approx(found.weights(pt * (91.19 / 80.4) ** 0.5, "Z"), 1e-3)
    assert found.weights([1e4]) == pytest.approx(found.weights([2 * found.last_pt]))


def test_the_weights_variations_have_the_right_size(toy):
    rng, events = np.random.default_rng(4), toy.events()
    signs = rng.choice([1.0, -1.0], SIZE // 2, p=[0.85, 0.15])
    data = ak.with_field(events[: SIZE // 2], signs, "weight")
    found = fit_boson_pt(spectrum(data), spectrum(events[SIZE // 2 :], truth=True), transfer=0.01)
    pt = rng.gamma(2, 6, 50_000)
    weights = np.column_stack([found.weights(pt), found.variations(pt)])
    means = np.log(pt) @ weights / weights.sum(axis=0)
    shifts = dict(zip(found.sources(), means[1:] - means[0], strict=True))
    assert shifts.pop("W harder than Z") == pytest.approx(0.01, rel=0.1)
    # The error of a difference of two means.
    error = np.log(pt).std() * np.sqrt(np.sum(1 / np.array(found.events)))
    assert np.linalg.norm(list(shifts.values())) == pytest.approx(error, rel=0.12)
    assert abs(np.log(found.to_dict()["hardness"])) < 3 * error


@pytest.mark.parametrize("power", [0, 1])
def test_the_weights_leave_the_line_shape_alone_if_heavier_bosons_are_harder(power):
    rng = np.random.default_rng(6)
    toy = Toy(SIZE, 5, rng.uniform(60, 140, SIZE), power)
    data = spectrum(toy.events(weight=harder(toy.boson_pt, 1.2)))
    found = fit_boson_pt(data, spectrum(toy.events(), truth=True))
    assert found.power == pytest.approx(power, abs=0.08)
    pt = rng.gamma(2, 6, 20_000)
    light, heavy = (found.weights(pt * (m / 80) ** power, mass=m + 0 * pt) for m in (80, 120))
    assert heavy.mean() / light.mean() == pytest.approx(1, abs=0.01)
    assert power == 0 or found.weights(1.5 * pt).mean() / light.mean() > 1.1


def test_few_events_give_tame_weights_and_bad_ones_are_refused(toy, simulated):
    events = toy.events()
    found = fit_boson_pt(spectrum(events[:300]), simulated)
    assert np.abs(found.logarithm).max() < 0.3
    with pytest.raises(InputError, match="truth=True"):
        fit_boson_pt(spectrum(events[:300]), spectrum(events[:300]))
    with pytest.raises(InputError, match="boson_pt"):
        spectrum(events[["l1", "l2", "met"]], truth=True)
    with pytest.raises(InputError, match="NaN"):
        found.weights([np.nan])


def test_the_plots_show_the_results(toy, fitted, simulated):
    weights = fit_boson_pt(spectrum(toy.events(extra=0.04, weight=harder(toy.boson_pt))), simulated)
    assert np.allclose(fitted.plot()["scale"].lines[0].get_ydata(), fitted.scale)
    line = weights.plot()["Z"]
    assert np.allclose(line.get_ydata(), weights.weights(line.get_xdata(), "Z"))
    plt.close("all")
    json.dumps([fitted.to_dict(), weights.to_dict()], allow_nan=False)
