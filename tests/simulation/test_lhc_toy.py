import numpy as np
import pytest

from d0recoil.events import select_library_z
from d0recoil.events.records import kind_of, recoil
from d0recoil.kinematics import column, components, u_perpendicular
from d0recoil.simulation.lhc_toy import SELECTION, LhcToy


def test_toys_with_one_seed_measure_the_same_collisions():
    data = LhcToy()
    ours, theirs = (toy.w(5000, rng=1) for toy in (data, data.simulation(boson_pt=False)))
    assert kind_of(ours) == "W"
    assert np.array_equal(ours.event, theirs.event)
    across = [u_perpendicular(recoil(each), each.boson) for each in (ours, theirs)]
    assert np.corrcoef(across)[0, 1] > 0.95
    assert across[0].std() > 1.08 * across[1].std()


def test_the_lepton_scale_and_the_hardness_change_nothing_else():
    plain, scaled, hard = (
        LhcToy(**changes).w(2000, rng=2)
        for changes in ({}, {"lepton_scale_eta": 0.01}, {"hardness": 1.1})
    )
    expected = 1 + 0.01 * (column(plain.lepton.eta) / 2.4) ** 2
    assert column(scaled.lepton.pt / plain.lepton.pt) == pytest.approx(expected)
    assert np.allclose(components(recoil(scaled)), components(recoil(plain)))
    _, ours, theirs = np.intersect1d(column(plain.event), column(hard.event), return_indices=True)
    assert column(hard.boson.pt[theirs] / plain.boson.pt[ours]) == pytest.approx(1.1)
    assert np.allclose(hard.boson_mass[theirs], plain.boson_mass[ours])


def test_the_background_and_the_pile_up_are_as_asked():
    events = select_library_z(LhcToy(pile_up=25, top_fraction=0.02).z(20_000, rng=3), SELECTION)
    top = column(events.events.event) < 0
    assert top.mean() == pytest.approx(0.02, abs=1e-4)
    signal = events.events[~top]
    assert np.mean(signal.npv) == pytest.approx(26, abs=0.4)
    assert np.mean(components(recoil(signal))[0]) == pytest.approx(0.35 * 26, abs=1.2)
    assert np.mean(events.events.met.pt[top]) > 2 * np.mean(signal.met.pt)
