"""The fit, against closed forms and a toy of another form."""

import awkward as ak
import numpy as np
import pytest
from scipy.special import gamma
from skewed_toy import PILE_UP_AND_JETS, SkewedToy, columns, correction, number, vector

from d0recoil import AnalysisWarning, InputError
from d0recoil.correction import CorrectionInput, build_correction
from d0recoil.correction.posterior import Posterior, evidence
from d0recoil.correction.radial import radial_modes
from d0recoil.correction.recoil_map import Residuals
from d0recoil.events.records import record
from d0recoil.recoil import Conditions


def normal(rng, size):
    return rng.normal(size=size) + 1j * rng.normal(size=size)


def gaussian(size, seed, response=0.8, sigma=5.0, hardness=1.0, photons=0.0, **more):
    """Leptons as coarse as the recoil, so that the true and the measured pT differ greatly."""
    rng = np.random.default_rng(seed)
    boson = hardness * rng.gamma(2, 5, size) * np.exp(2j * np.pi * rng.random(size))
    fsr = photons * normal(rng, size)
    u, seen = (
        sigma * normal(rng, size) - response * boson + fsr,
        boson + 4 * normal(rng, size) - fsr,
    )
    vectors = {"measured_boson": seen, "recoil": u, "boson": boson, "fsr": fsr}
    return record(**{name: vector(each) for name, each in vectors.items()}, **more)


def built(data, simulation, conditions=None, capacity=500_000, **options):
    sides = (
        CorrectionInput.from_events(x, conditions, capacity=capacity) for x in (data, simulation)
    )
    return build_correction(*sides, **{"check": False} | options)


def response_and_width(made, response=0.8, sigma=5.0):
    """What it makes of a Gaussian recoil at 10 GeV."""
    rng = np.random.default_rng(0)
    noise = normal(rng, 4000)
    noise = np.append(noise, -noise) / np.sqrt(np.mean(abs(noise) ** 2) / 2)
    turn = np.tile(np.exp(2j * np.pi * rng.random(4000)), 2)
    u = number(made.apply(vector(10 * turn), vector((sigma * noise - 10 * response) * turn))) / turn
    return -u.mean().real / 10, np.sqrt(u.var() / 2)


def test_the_map_holds_at_the_true_pt_whatever_the_leptons_and_the_spectrum_do():
    data = gaussian(30_000, 1, 0.7, 6.0, hardness=1.15, photons=3.0)
    response, width = response_and_width(built(data, gaussian(30_000, 1, photons=3.0)))
    assert response == pytest.approx(0.7, abs=0.006)
    assert width == pytest.approx(6.0, abs=0.04)


def test_a_toy_of_another_form_closes_in_its_tails_and_slices():
    data, simulation = (toy.z(100_000, 2) for toy in (SkewedToy(), SkewedToy().simulation()))
    new = correction().apply(simulation.boson, simulation.recoil, conditions=columns(simulation))
    boson, npv = number(data.boson), np.asarray(data.npv)

    def measures(u):
        turned = number(u) * np.conj(boson) / abs(boson)
        rest = turned + 0.77 * abs(boson)
        soft = abs(boson) < 30
        return np.array([
            turned.real[soft].mean(), rest.imag[npv < 3].std(), rest.imag[npv > 4].std(),
            np.mean(abs(rest[soft]) > 22), np.mean(((rest.real > 8) & (abs(rest.imag) > 8))[soft]),
            number(u).real[npv > 4].mean(),
        ])  # fmt: skip

    wanted, before, after = map(measures, (data.recoil, simulation.recoil, new))
    assert np.all(abs(after - wanted) < 0.3 * abs(before - wanted))


def test_the_tails_follow_a_condition_where_the_width_does_not():
    rng, size = np.random.default_rng(1), 30_000
    boson = rng.gamma(2, 5, size) * np.exp(2j * np.pi * rng.random(size))
    npv, noise = rng.uniform(0, 40, size), normal(rng, size)
    power = 1.2 - 0.01 * npv  # heavier tails than a Gaussian's at low pile-up, and lighter at high
    changed = noise * abs(noise) ** (power - 1) / np.sqrt(2 ** (power - 1) * gamma(1 + power))
    data, simulation = (
        record(measured_boson=vector(boson), boson=vector(boson), recoil=vector(u), npv=npv)
        for u in (5 * each - 0.8 * boson for each in (changed, noise))
    )
    made = built(data, simulation, Conditions(conditions=["npv"]))
    new = number(made.apply(data.boson, simulation.recoil, conditions={"npv": npv}))
    for part in (npv < 10, npv > 30):
        wanted, before, after = (
            np.mean(abs(each[part]) ** 4) / np.mean(abs(each[part]) ** 2) ** 2
            for each in (changed, noise, new + 0.8 * boson)
        )
        assert abs(after - wanted) < 0.25 * abs(before - wanted)


def test_a_radial_mode_of_the_prior_changes_the_residuals_as_a_stretch_does():
    model, rng, size = correction().model, np.random.default_rng(1), 400_000
    z = rng.normal(size=(2, size)) * np.sqrt(6 / rng.chisquare(8, size))
    boson, values, category = (
        np.tile([[10.0], [0.0]], size),
        np.full((2, size), 3.0),
        np.zeros(size, "u1"),
    )
    frame = Residuals.of(model.identity.old, boson, 0 * z, values, category)
    recoil_map = model.tabulate(np.tile(radial_modes(tuple(model.terms))[:, 1], (3, 1)))
    u = recoil_map(boson, frame.widths * z - frame.size, values, category)
    t = np.hypot(*z) / np.sqrt((z**2).sum(axis=0) + 16)
    stretch = np.exp(0.06 * (np.cos(4 * np.arccos(1.5 * t - 0.5 * t**3)) + 0.5))

    def shares(z):
        along, across = abs(z)
        regions = along > 2.5, across > 2.5, (along > 1.5) & (across > 1.5), along + across < 0.5
        return np.mean(regions, axis=1)

    found, wanted = (shares(x) - shares(z) for x in ((u + frame.size) / frame.widths, stretch * z))
    assert found == pytest.approx(wanted, rel=0.2)


def test_small_equal_samples_mostly_give_the_identity_and_keep_their_errors():
    made = [built(gaussian(2000, seed), gaussian(2000, 50 + seed)) for seed in range(6)]
    found = np.array([response_and_width(each) for each in made]) / [0.8, 5.0] - 1
    errors = np.mean([each.errors for each in made], axis=0)
    assert np.sum(abs(found).max(axis=1) < 1e-5) >= 4
    assert np.all(abs(found.mean(axis=0)) < errors)
    # Each side measures the width twice in each event, and the leptons' smearing dilutes that.
    # The difference that was seen and not applied counts too, which doubles the mean variance.
    assert 0.95 < errors[1] / np.sqrt(2 * 2 / (4 * 2000)) < 1.4
    same = built(gaussian(2000, 1), gaussian(2000, 1))
    assert response_and_width(same) == pytest.approx((0.8, 5.0), abs=1e-5)


def test_a_background_is_subtracted():
    signal, top = gaussian(9500, 1, sigma=5.5), gaussian(500, 2, 0.2, 15.0, hardness=3)
    data, simulation = ak.concatenate([signal, top]), gaussian(9500, 1)
    model = CorrectionInput.from_events(gaussian(5000, 3, 0.2, 15.0, hardness=3))
    subtracted = built(data, simulation, backgrounds={"top": (model, 0.05)})
    assert response_and_width(subtracted)[1] == pytest.approx(5.5, abs=0.07)
    assert response_and_width(built(data, simulation))[1] > 5.65


def test_negative_weights_cancel_positive_ones():
    # Together they are a Gaussian of width 5. Without the negative ones the RMS is 6.2.
    signed = ak.concatenate([gaussian(9500, 1), *(gaussian(2000, k, sigma=10.0) for k in (2, 3))])
    signed["weight"] = 1e-3 * np.repeat([1.0, -1.0], [11_500, 2000])
    made = built(gaussian(9500, 1, sigma=6.0), signed)
    assert response_and_width(made)[1] == pytest.approx(6.0, abs=0.25)


def test_chunks_and_their_order_change_no_bit_even_beyond_the_capacity():
    events, rng = SkewedToy().z(20_000, 3), np.random.default_rng(1)
    events["weight"] = rng.normal(1, 0.6, len(events))

    def taken(rows):
        return CorrectionInput.from_events(events[rows], PILE_UP_AND_JETS, capacity=14_000)

    whole = taken(slice(None))
    first, *others = map(taken, np.split(rng.permutation(20_000), [0, 7, 500, 16_000]))
    merged = sum(reversed(others), first)
    assert len(whole.keys) <= 14_000
    assert merged.counts == whole.counts
    for name, values in vars(whole.events(1.0)).items():
        assert np.array_equal(values, vars(merged.events(1.0))[name]), name


def test_thinning_keeps_the_power_of_all_events():
    events = gaussian(200_000, 4)
    kept = CorrectionInput.from_events(events, capacity=15_000).events(1.0)
    squares = abs(number(events.recoil)) ** 2
    mean = kept.weight @ (kept.recoil**2).sum(axis=0)
    assert len(kept) <= 15_000
    assert abs(mean - squares.mean()) < 0.4 * squares.std() / np.sqrt(len(kept))
    assert kept.effective == pytest.approx(200_000)


def test_the_posterior_is_that_of_the_dense_algebra():
    rng = np.random.default_rng(1)
    roots, prior, gradient = (
        rng.normal(size=(2, 3, 3)),
        np.array([[0.5, 0, 0, 0.3], [0, 1, 0, -0.6], [0, 0, 2, 0]]),
        rng.normal(size=(2, 3)),
    )
    blocks = roots @ roots.swapaxes(1, 2)
    before = np.kron(np.ones((2, 2)) + 0.25 * np.eye(2), prior @ prior.T)
    curvature = np.block([[blocks[0], np.zeros((3, 3))], [np.zeros((3, 3)), blocks[1]]])
    after, posterior = np.linalg.inv(np.linalg.inv(before) + curvature), Posterior(blocks, prior)
    flat = gradient.ravel()
    assert posterior.solve(gradient).ravel() == pytest.approx(after @ flat)
    ratio = np.linalg.det(after) / np.linalg.det(before)
    assert evidence(prior.T @ blocks @ prior, gradient @ prior) == pytest.approx(
        0.5 * (flat @ after @ flat + np.log(ratio))
    )
    drawn = posterior.deviations(rng, 100_000).reshape(6, -1)
    assert np.cov(drawn) == pytest.approx(after, abs=0.02 * after.max())


def test_the_check_passes_a_sound_correction_and_sees_a_cut_on_met():
    sound = built(gaussian(4000, 5, sigma=6.5), gaussian(4000, 6), check=True).report
    assert sound.p_value > 0.01
    assert sound.agreement.chi2_uncorrected > 3 * sound.agreement.ndf
    data = gaussian(8000, 5)
    met = number(data.recoil) + number(data.measured_boson)
    with pytest.warns(AnalysisWarning, match="does not describe the Z data"):
        built(data[abs(met.real) < 6], gaussian(4000, 6), check=True)


def test_a_category_with_no_simulation_borrows_and_is_counted():
    era = np.arange(3000) % 10 == 0
    data, simulation = gaussian(3000, 1, sigma=6.0, era=era), gaussian(3000, 1, era=0 * era)
    with pytest.warns(AnalysisWarning, match="10.0% of the Z data lie in categories"):
        made = built(data, simulation, Conditions(categories={"era": (0, 1)}))
    with pytest.warns(AnalysisWarning, match="not era ≥ 1"):
        u = made.apply(vector(np.ones(2) + 0j), vector(np.full(2, 5j)), conditions={"era": [0, 1]})
    assert u.extrapolated.tolist() == [False, True]
    assert 5.5 < u.py[1] < u.py[0] + 0.1


def test_inputs_that_cannot_work_are_refused():
    good, npv = gaussian(500, 1), Conditions(conditions=("npv",))
    with pytest.raises(InputError, match="no true boson"):
        built(good, good[["measured_boson", "recoil"]])
    with pytest.raises(InputError, match="units"):
        built(good, ak.with_field(good, vector(1000 * number(good.boson)), "boson"))
    with pytest.raises(InputError, match="The data has 0 Z events"):
        built(good[:0], good)
    with pytest.raises(InputError, match="no such column"):
        built(good, good, npv)
    with pytest.raises(InputError, match="common range"):
        built(*(ak.with_field(good, np.arange(500) + low, "npv") for low in (0, 600)), npv)
    plain = CorrectionInput.from_events(good)
    with pytest.raises(InputError, match="sum to less than 1"):
        build_correction(plain, plain, backgrounds={"top": (plain, 1.5)})
    with pytest.raises(InputError, match="same conditions"):
        plain + CorrectionInput.from_events(ak.with_field(good, 1, "npv"), npv)
    with pytest.warns(AnalysisWarning, match="1 Z events of the data have a value that is not"):
        built(ak.with_field(good, np.append(np.nan, np.ones(499)), "weight"), good)
