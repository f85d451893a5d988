import json
from dataclasses import replace
from functools import cache

import awkward as ak
import matplotlib.pyplot as plt
import numpy as np
import pytest

from d0recoil import InputError
from d0recoil.checks import RecoilControl, recoil_check
from d0recoil.detector import Detector
from d0recoil.events import Selection, recoil, select_w
from d0recoil.kinematics import momenta, u_parallel
from d0recoil.recoil import ParameterizedRecoil
from d0recoil.simulation import Generator, simulate_w

CUTS = Selection()


@cache
def candidates(seed, size=200_000, mass=80.419, cuts=CUTS, **changes):
    generated = Generator(mass=mass).w(size, rng=seed)
    events = simulate_w(
        generated, Detector(), ParameterizedRecoil(**changes), rng=seed, max_eta=1.1
    )
    return select_w(events, cuts, radius=Detector().radius).events


def control(events, cuts=CUTS):
    return RecoilControl.of(events, cuts, columns=["npv"])


def test_sound_data_have_a_calibrated_chi2():
    events, simulated = candidates(1), control(candidates(2))
    weight = np.random.default_rng(1).choice([-1.0, 1, 1, 1, 1, 2], len(events))
    parts = [ak.with_field(events, weight, "weight")[i::40] for i in range(40)]
    checks = [recoil_check(control(each), simulated, z_events=1e7) for each in parts]
    assert all(each.passed for each in checks)
    found = [check.comparisons[name] for check in checks for name in ("u", "u_parallel")]
    assert np.mean([each.chi2 / each.ndf for each in found]) == pytest.approx(0.95, abs=0.15)


def test_the_noise_of_a_small_library_is_allowed_for():
    """The stand-in for a library has 150 recoils, each at every angle to the lepton."""
    events, rng, ratios = candidates(2)[:30_000], np.random.default_rng(1), []
    data, lepton, sizes = control(candidates(1)), events.lepton, np.asarray(recoil(events).pt)
    (x, y), turn = (np.asarray(lepton[n]) for n in ("px", "py")), recoil(events).phi.to_numpy()
    for _ in range(10):
        u = rng.choice(rng.choice(sizes, 150), len(events))
        met = momenta(px=-x - u * np.cos(turn), py=-y - u * np.sin(turn))
        simulated = control(ak.with_field(events, met, "met"))
        check = recoil_check(data, simulated, z_events=200)
        assert check.passed
        assert not recoil_check(data, simulated, z_events=1e6).passed
        ratios += [
            check.comparisons[n].chi2 / check.comparisons[n].ndf for n in ("u", "u_parallel")
        ]
    assert 0.3 < np.mean(ratios) < 1.1


def test_more_pile_up_is_caught():
    data = control(candidates(3, 15_000, zero_bias_et=80))
    check = recoil_check(data, control(candidates(2)), z_events=7000)
    assert len(check.failures) == 1
    assert "trend in |u|: χ²/ndf" in check.failures[0]
    assert check.trend > 4
    assert "FAILED" in repr(check)
    assert not json.loads(json.dumps(check.to_dict()))["passed"]


def test_a_tiny_difference_passes_among_a_billion_events():
    def many(events, slope):
        weight = 1 + slope * (np.asarray(recoil(events).pt) - 6)
        found = control(ak.with_field(events, weight, "weight"))
        spectra = {k: replace(s, squares=s.squares / 2e4) for k, s in found.spectra.items()}
        return replace(found, spectra=spectra)

    simulated = many(candidates(1), 0)
    assert recoil_check(many(candidates(1), 0.002), simulated, z_events=1e9).passed
    assert not recoil_check(many(candidates(1), 0.01), simulated, z_events=1e9).passed


def test_another_mass_passes_even_with_cuts_near_the_jacobian_edge():
    cuts = Selection(lepton_pt=38)
    data, simulated = (control(candidates(4, mass=m, cuts=cuts), cuts) for m in (78.4, 80.419))
    assert recoil_check(data, simulated, z_events=1e7).passed
    blind = replace(simulated, marginal=control(candidates(1)[:0]).marginal)
    assert not recoil_check(data, blind, z_events=1e7).passed


def test_named_columns_and_the_direction_of_met():
    rng, events = np.random.default_rng(1), candidates(1)
    data = ak.with_field(events, rng.poisson(20, len(events)), "npv")
    data = data[rng.random(len(data)) < 0.7 + 0.3 * np.cos(data.met.phi)]
    simulated = ak.with_field(candidates(2), rng.poisson(23, len(candidates(2))), "npv")
    check = recoil_check(control(data), control(simulated), z_events=1e4)
    assert [each.quantity for each in check.findings() if not each.passed] == ["MET φ", "npv"]
    excused = recoil_check(
        control(data), control(candidates(2)), z_events=1e4, untested=["met_phi"]
    )
    assert excused.passed
    assert "not tested" in excused.summary()["MET φ"]
    drawn = check.plot()
    x, y = drawn["npv"].lines[0].get_data()
    assert np.average(x, weights=y) == pytest.approx(20, abs=0.1)
    plt.close(drawn["axes"][0][0].figure)


def test_the_histograms_merge_and_hold_the_recoil_along_the_lepton():
    events = candidates(1)
    merged = control(events[900:]) + control(events[:0]) + control(events[:900])
    check = recoil_check(merged, control(candidates(2)), z_events=1e4)
    assert (
        check.to_dict()
        == recoil_check(control(events), control(candidates(2)), z_events=1e4).to_dict()
    )
    found = check.comparisons["u_parallel"]
    counts = np.bincount(
        np.searchsorted(found.inner_edges, u_parallel(recoil(events), events.lepton))
    )
    assert found.data == pytest.approx(counts / len(events), abs=1e-4)


def test_too_few_events_and_wrong_arguments():
    few = control(candidates(1)[:10])
    assert recoil_check(few, few, z_events=200).comparisons == {}
    with pytest.raises(InputError, match="z_events"):
        recoil_check(few, few, z_events=0)
    with pytest.raises(InputError, match="different selections"):
        recoil_check(few, control(candidates(1), Selection(min_met=30)), z_events=200)
