"""The scale, the resolution and the response, on fast simulation with a known detector."""

import awkward as ak
import numpy as np
import pytest

from d0recoil.calibration import fit_z_peak, measure_response
from d0recoil.detector import Detector, Resolution
from d0recoil.errors import AnalysisWarning, InputError
from d0recoil.events import recoil
from d0recoil.kinematics import momenta
from d0recoil.recoil import ParameterizedRecoil
from d0recoil.recoil.model import NoRecoil
from d0recoil.simulation import Generator, simulate_w, simulate_z

RECOIL, START = ParameterizedRecoil(), Detector()


@pytest.fixture(scope="module")
def generated():
    return Generator().z(400_000, rng=1)


def data(size, rng, scale, factor):
    detector = START.replace(scale=scale, resolution=START.resolution.scaled(factor))
    return simulate_z(Generator().z(size, rng=rng), detector, RECOIL, rng=rng, max_eta=1.1)


@pytest.mark.parametrize(("scale", "factor"), [(1.003, 1.05), (0.95, 1.5)])
def test_the_peak_gives_back_the_scale_and_resolution(generated, scale, factor):
    events = data(200_000, np.random.default_rng(2), scale, factor)
    fit = fit_z_peak(events, generated, START, RECOIL, rng=3)
    assert fit.valid
    assert abs(fit.scale - scale) < 4 * fit.scale_error < 0.002
    assert abs(fit.resolution - factor) < 4 * fit.resolution_error < 0.1
    assert fit.chi2 < fit.ndf + 4 * np.sqrt(2 * fit.ndf)
    assert fit.detector.resolution.constant == pytest.approx(
        START.resolution.constant * fit.resolution
    )
    assert fit.model.sum() == pytest.approx(fit.data.sum().value)


def test_errors_have_unit_pulls_with_the_noise_of_the_simulation():
    rng, pulls = np.random.default_rng(4), []
    for _ in range(40):
        events = data(20_000, rng, START.scale, 1.0)
        fit = fit_z_peak(events, Generator().z(40_000, rng=rng), START, RECOIL, rng=rng)
        pulls += [(fit.scale - START.scale) / fit.scale_error]
        pulls += [(fit.resolution - 1) / fit.resolution_error]
    assert abs(np.mean(pulls)) < 0.35
    assert 0.75 < np.std(pulls) < 1.25


def test_a_common_weight_changes_nothing(generated):
    events = data(20_000, np.random.default_rng(5), 1.0, 1.0)
    weighted = ak.with_field(events, np.full(len(events), 0.1), "weight")
    fits = [fit_z_peak(x, generated[:60_000], START, RECOIL, rng=6) for x in (events, weighted)]
    assert fits[0].scale == pytest.approx(fits[1].scale, abs=1e-6)
    assert fits[0].scale_error == pytest.approx(fits[1].scale_error, rel=1e-2)


def test_a_peak_that_cannot_be_fitted_is_refused(generated):
    events = data(5000, np.random.default_rng(7), 1.0, 1.0)
    with pytest.raises(InputError, match="100 measured"):
        fit_z_peak(events[:50], generated, START, RECOIL)
    with pytest.raises(InputError, match="100 simulated"):
        fit_z_peak(events, generated[:100], START, RECOIL)
    with pytest.raises(InputError, match="resolution is 0"):
        fit_z_peak(events, generated, Detector(preset="ideal"), RECOIL)


def test_the_truth_study_gives_back_the_response():
    known = Detector(
        preset="ideal",
        scale=0.98,
        offset=-0.6,
        resolution=Resolution(constant=0.02, sampling=0.18, sampling_growth=0.6),
        eta_resolution=0.003,
        phi_resolution=0.002,
        vertex_spread=20,
        radius=90,
        merge_radius=0.27,
    )
    generated = ak.concatenate([Generator(mass=m).w(120_000, rng=m) for m in (60, 120)])
    events = simulate_w(generated, known, RECOIL, rng=8, weighted=True)
    for name in ("underlying", "leakage"):
        events["lepton", name] = np.zeros(len(events))
    events["generated"] = generated
    found = measure_response(events, radius=90)
    # About four standard deviations each, for 100,000 electrons.
    assert found.scale == pytest.approx(0.98, abs=0.002)
    assert found.offset == pytest.approx(-0.6, abs=0.08)
    assert found.merge_radius == pytest.approx(0.27, abs=0.03)
    assert found.vertex_spread == pytest.approx(20, rel=0.01)
    assert found.eta_resolution == pytest.approx(0.003, rel=0.02)
    assert found.phi_resolution == pytest.approx(0.002, rel=0.02)

    def sigma(terms, energy, eta):
        sampling = terms.sampling * np.exp(terms.sampling_growth * (np.cosh(eta) - 1))
        return np.sqrt((terms.constant * energy) ** 2 + sampling**2 * energy + terms.noise**2)

    for point in [(30, 0), (50, 0), (60, 1)]:
        expected = sigma(known.resolution, *point)
        assert sigma(found.resolution, *point) == pytest.approx(expected, rel=0.025)
    assert found.efficiency.pt is None
    chance = np.interp(events.lepton.pt, (25, 50), (0.7, 0.9))
    events["lepton", "passed"] = np.random.default_rng(9).random(len(events)) < chance
    table = measure_response(events, radius=90).efficiency.pt
    assert table(np.array([28.0, 55.0])) / table(40.0) == pytest.approx((0.883, 1.098), abs=0.03)
    with pytest.raises(InputError, match="generated"):
        measure_response(ak.without_field(events, "generated"))


def test_the_truth_study_gives_back_the_skewness_the_leakage_and_the_photons():
    known = Detector(
        preset="ideal",
        resolution=Resolution(constant=0.01, sampling=0.05, skewness=0.4),
        merge_radius=0.2,
        photon_loss=0.4,
        window={"leakage": -0.1, "leakage_fraction": 0.006},
        efficiency={"photons": {"points": [0.03, 0.09], "values": [1, 0.2]}},
    )
    generated = ak.concatenate([Generator(mass=m).w(300_000, rng=m) for m in (60, 120)])
    events = simulate_w(generated, known, NoRecoil(), rng=8, weighted=True)
    zeros, pt = np.zeros(len(events)), np.asarray(events.lepton.pt)
    events["lepton", "underlying"] = zeros
    events["lepton", "leakage"] = (pt - 0.1) / 0.994 - pt
    events["lepton", "passed"] = np.random.default_rng(9).random(len(events)) < events.weight
    events["generated"], events["hadrons"] = generated, momenta(px=zeros, py=zeros)
    found = measure_response(ak.without_field(events, "weight"))
    assert found.resolution.skewness == pytest.approx(0.4, abs=0.03)
    assert found.window.leakage == pytest.approx(-0.1, abs=0.003)
    assert found.window.leakage_fraction == pytest.approx(0.006, rel=0.02)
    assert (found.scale, found.offset) == pytest.approx((1, 0), abs=0.02)
    assert found.merge_radius == pytest.approx(0.2, abs=0.01)
    assert found.photon_loss == pytest.approx(0.4, abs=0.08)
    fractions = np.array([0.0, 0.06, 0.3])
    assert found.efficiency.photons(fractions) == pytest.approx((1, 0.6, 0.2), abs=0.08)
    events["hadrons"] = recoil(events)  # as if no photon were seen at all
    with pytest.warns(AnalysisWarning, match="photon_loss is fixed at its limit"):
        measure_response(ak.without_field(events[::4], "weight"))
