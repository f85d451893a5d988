import numpy as np
import pytest
from experiment import TRUTH

from d0recoil import InputError
from d0recoil.detector import Detector, Efficiency
from d0recoil.events import dilepton, recoil
from d0recoil.recoil import LuminosityProfile, correct_z, match_luminosity
from d0recoil.simulation import Generator, simulate_w, simulate_z

GENERATED = Generator().z(30_000, rng=1)


def test_the_windows_are_undone_event_by_event():
    window = {"leakage_fraction": 0.002, "eta": {"points": [0, 1], "values": [1, 0.7]}}
    with_windows = Detector(window=window, efficiency=Efficiency())
    without = with_windows.replace(window=Detector(preset="ideal").window)
    seen, wanted = (
        simulate_z(GENERATED, each, TRUTH, rng=2, max_eta=2) for each in (with_windows, without)
    )
    corrected = correct_z(seen, with_windows)
    assert np.std(recoil(seen).px - recoil(wanted).px) > 0.03
    assert np.max(abs(corrected.recoil.px - recoil(wanted).px)) < 2e-3
    assert np.max(abs(corrected.measured_boson.py - dilepton(wanted).py)) < 2e-3


def test_the_weights_undo_both_efficiencies():
    detector = Detector(efficiency={"vertex_z": None})
    events = simulate_z(GENERATED, detector, TRUTH, rng=3, weighted=True)
    assert np.mean(events.weight) < 0.95
    assert np.asarray(correct_z(events, detector).weight) == pytest.approx(1.0)


def test_a_vanishing_efficiency_is_floored_and_marked():
    events = simulate_z(GENERATED, Detector(preset="ideal"), TRUTH, rng=4)
    cliff = {"sum_et_z": {"edges": [0, 100, 200], "values": [1, 0]}}
    corrected = correct_z(events, Detector(preset="ideal", efficiency=cliff))
    assert np.array_equal(corrected.floored, events.sum_et >= 100)
    assert np.max(corrected.weight) == 20


def test_w_events_are_refused():
    with pytest.raises(InputError, match="one lepton each"):
        correct_z(simulate_w(Generator().w(100, rng=5), Detector(), TRUTH, rng=5))


@pytest.mark.parametrize("whole", [False, True])
def test_luminosity_weights_give_the_w_profile(whole):
    rng = np.random.default_rng(6)
    z, w = (rng.gamma(2.5, scale, n) for scale, n in ((8, 20_000), (9.5, 200_000)))
    z, w = (np.round(z), np.round(w)) if whole else (z, w)
    halves = LuminosityProfile.of(z[:7]) + LuminosityProfile.of(z[7:])
    match = match_luminosity(halves, LuminosityProfile.of(w))
    assert match.p_value < 1e-10
    # What is left comes from within the last, open bin.
    assert abs(np.average(z, weights=match.weights(z)) - w.mean()) < 0.05 * (w.mean() - z.mean())


def test_equal_luminosity_profiles_give_uniform_p_values():
    rng = np.random.default_rng(7)
    p = np.array(
        [
            match_luminosity(
                *(LuminosityProfile.of(rng.gamma(2.5, 1, n)) for n in (2000, 9000))
            ).p_value
            for _ in range(300)
        ]
    )
    assert np.mean(p < 0.2) == pytest.approx(0.2, abs=0.07)
