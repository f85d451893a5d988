"""The calorimeter on synthetic pools, whose answers are known in closed form."""

import awkward as ak
import numpy as np
import pytest
from scipy import stats

from d0recoil.errors import InputError
from d0recoil.events import recoil
from d0recoil.events.records import invariant_mass
from d0recoil.kinematics import column, u_parallel, u_perpendicular
from d0recoil.simulation import Generator
from d0recoil.simulation.full import Calorimeter, FullSimulation, Pool, Shower
from d0recoil.simulation.full import simulation as simulation_module
from d0recoil.simulation.full.pool import (
    ELECTROMAGNETIC,
    NEUTRAL_HADRON,
    POSITIVE_HADRON,
    Particles,
)

POINT = Shower(plateau=1, loss=0, sampling=0, constant=0, core=0, halo=0, halo_fraction=0)
PERFECT = Calorimeter(
    electromagnetic=POINT, hadronic=POINT, field=0, noise=0, pile_up_noise=0, threshold=0
)


def pool(process, particles=(), boson_px=1.0, pz=0.0):
    """One event. Each particle is (pT, η, φ, species)."""
    pt, eta, phi, species = np.array(particles, dtype=np.float32).reshape(-1, 4).T.copy()
    listed = Particles(np.array([0, len(pt)]), pt, np.sinh(eta), phi, species.astype(np.int8))
    mass = 80.45 if process == "W" else 91.1876
    boson = np.array([[boson_px], [0.0], [pz], [np.linalg.norm([mass, boson_px, pz])]])
    ones = np.ones(1, np.int8)
    return Pool(process, listed, boson, ones if process == "W" else -ones, ones, mass, 2.071)


EMPTY = pool("minimum_bias")


def simulate(hard, size=4000, *, calorimeter=None, settings=None, minimum_bias=EMPTY, **options):
    simulation = FullSimulation(
        calorimeter=PERFECT.replace(**calorimeter or {}),
        **{"fsr": False, "eta_resolution": 0, "phi_resolution": 0} | (settings or {}),
    )
    return simulation.simulate(hard, size, minimum_bias=minimum_bias, rng=1, **options).events


def assert_mean(values, expected):
    values = column(values)
    assert abs(values.mean() - expected) < 4 * stats.sem(values)


def test_a_perfect_calorimeter_returns_the_truth():
    events = simulate(pool("W", [(20, 2.5, np.pi, NEUTRAL_HADRON)], 20.0), truth=True)
    for axis in ("px", "py", "pz", "E"):
        assert np.allclose(events.lepton[axis], events.generated.l1[axis], atol=1e-3)
    assert np.allclose(events.sum_et, 20)
    # The particle turns with its boson, and is seen at the centre of its tower.
    assert np.allclose(u_parallel(recoil(events), events.boson), -20, atol=0.03)
    assert np.abs(u_perpendicular(recoil(events), events.boson)).max() < 20 * np.pi / 64
    assert np.allclose(events.hadrons.px, recoil(events).px, atol=1e-4)
    assert stats.kstest(column(events.boson.phi), "uniform", (-np.pi, 2 * np.pi)).pvalue > 1e-3


@pytest.mark.parametrize("species", [ELECTROMAGNETIC, NEUTRAL_HADRON])
def test_response_and_resolution_follow_their_formulas(species):
    shower = POINT.replace(plateau=0.7, loss=2.0, sampling=0.6, constant=0.1)
    name = "hadronic" if species else "electromagnetic"
    events = simulate(pool("W", [(3, 2.0, 0, species)]), 20_000, calorimeter={name: shower})
    energy = 3 * np.cosh(2.0)
    mean = 3 * 0.7 * energy / (energy + 2)
    assert_mean(events.sum_et, mean)
    variance = 0.6**2 / np.tanh(2.0) / energy + 0.1**2
    assert_mean((events.sum_et / mean - 1) ** 2, variance)


def test_zero_suppression_acts_on_the_sum_in_a_tower():
    soft, noise = (0.1, 3.0, 0, NEUTRAL_HADRON), {"threshold": 0.15}
    assert np.all(column(simulate(pool("W", [soft]), calorimeter=noise).sum_et) == 0)
    assert np.allclose(simulate(pool("W", [soft, soft]), calorimeter=noise).sum_et, 0.2)


def test_noise_above_threshold_is_that_of_independent_gaussian_towers():
    noise = {"noise": 0.05, "pile_up_noise": 0.04, "threshold": 0.15}
    events = simulate(pool("W"), 10_000, calorimeter=noise)
    sigma, towers = np.sqrt(0.05**2 + 0.04**2 * column(events.luminosity)), 84 * 64 - 13
    cut = 0.15 / sigma
    first = sigma * stats.norm.pdf(cut)
    second = sigma**2 * (cut * stats.norm.pdf(cut) + stats.norm.sf(cut))
    assert_mean(column(events.sum_et) - towers * first, 0)
    assert_mean(column(recoil(events).px) ** 2 - towers * (second - first**2) / 2, 0)


def test_pile_up_is_poisson_in_the_luminosity():
    collision = pool("minimum_bias", [(1, 3.0, 0, NEUTRAL_HADRON)])
    settings = {"collisions": 2.0, "luminosity_mean": 1.5, "luminosity_rms": 0.5}
    events = simulate(pool("W"), 10_000, settings=settings, minimum_bias=collision)
    assert_mean(events.luminosity, 1.5)
    assert_mean((events.luminosity - 1.5) ** 2, 0.25)
    assert_mean(events.sum_et - 2 * events.luminosity, 0)
    assert_mean((events.sum_et - 2 * events.luminosity) ** 2, 3.0)
    assert_mean(recoil(events).pt ** 2, 3.0)  # each collision has its own azimuth


def test_the_field_turns_charged_hadrons_and_traps_the_softest():
    def seen(pt):
        hard = pool("W", [(pt, 0.0, np.pi, POSITIVE_HADRON)])
        return simulate(hard, calorimeter={"field": 2.0}, truth=True)

    assert np.all(column(seen(0.15).sum_et) == 0)
    events = seen(2.0)
    events = events[events.lepton.underlying == 0]
    bend = np.abs(u_perpendicular(recoil(events), events.boson)) / 2
    # An arc to the coil at 0.6 m, and then a straight line to 0.92 m.
    sine = 0.6 / (2 * 2.0 / (0.2998 * 2))
    exact = 2 * np.arcsin(sine) - np.arcsin(sine * 0.6 / 0.92)
    assert bend.mean() == pytest.approx(np.sin(exact), rel=0.03)


def test_what_leaks_from_the_window_is_in_the_recoil():
    wide = {"electromagnetic": POINT.replace(halo=8.0, halo_fraction=0.2)}
    events = simulate(pool("W"), calorimeter=wide, truth=True, probes=True)
    assert ak.mean(events.lepton.leakage) > 0.3
    assert np.allclose(events.lepton.pt + events.sum_et, events.generated.l1.pt, rtol=1e-5)
    assert np.allclose(events.lepton.leakage, events.lepton.isolation)
    # The truth counts within the isolation's cone, whose edge is over 0.3 from the shower's axis.
    beyond = 0.2 * ak.mean(events.lepton.pt) * np.exp(-0.5 * (0.3 * 92 / 8) ** 2)
    assert 0 <= ak.mean(events.sum_et - events.lepton.leakage) < beyond


def carpet(process, et):
    """The same ET in each central tower."""
    grid = [(0.1 * i + 0.05, 2 * np.pi * j / 64) for i in range(-17, 17) for j in range(64)]
    return pool(process, [(et, eta, phi, NEUTRAL_HADRON) for eta, phi in grid])


def test_windows_have_13_towers_and_isolation_counts_the_36_around_them():
    options = {"settings": {"vertex_spread": 0}, "size": 600}
    probes = simulate(carpet("W", 0.08), probes=True, truth=True, **options)
    lepton = probes.lepton
    assert np.allclose(lepton.underlying, 13 * 0.08)
    assert np.allclose(lepton.pt - probes.generated.l1.pt, 13 * 0.08, atol=1e-3)
    assert np.allclose(lepton.isolation, 36 * 0.08)
    assert np.allclose(ak.flatten(probes.windows.et), 13 * 0.08)
    assert np.array_equal(lepton.passed, lepton.pt > 36)
    assert ak.all(probes.windows.passed == lepton.passed)
    identified = simulate(carpet("W", 0.08), **options)
    assert 0 < len(identified) < len(probes)
    assert np.array_equal(identified.lepton.px, lepton.px[lepton.passed])


def test_rotated_windows_avoid_both_electrons():
    events = simulate(pool("Z", boson_px=40.0), probes=True)
    assert 3 <= ak.min(ak.num(events.windows)) < 5
    assert ak.all(events.windows.et == 0)
    assert ak.all(events.windows.passed)


def test_photons_outside_the_window_are_in_the_recoil():
    events = simulate(pool("W"), 20_000, settings={"fsr": True}, probes=True, truth=True)
    single = events[ak.num(events.generated.photons) == 1]
    photon = single.generated.photons[:, 0]
    distance = column(photon.deltaR(single.generated.l1))
    assert ak.all(events.hadrons.sum_et == 0)
    assert np.allclose(single.sum_et, single.unmerged_photon_et, atol=1e-4)
    far = (distance > 0.5) & (np.abs(column(photon.eta)) < 3.5)
    assert far.sum() > 50
    assert np.allclose(single.unmerged_photon_et[far], photon.pt[far], rtol=1e-5)
    assert np.all(column(single.unmerged_photon_et)[distance < 0.05] == 0)


def test_the_loose_acceptance_loses_no_event_within_the_cuts_and_is_counted():
    def run(**loose):
        simulation = FullSimulation(**loose)
        events, flow = simulation.simulate(pool("W", pz=40.0), 6000, minimum_bias=EMPTY, rng=2)
        assert [n.events for n in flow.steps.values()][::2] == [6000, len(events)]
        slope = events.lepton.pz / events.lepton.pt + events.vertex_z / 92
        return events[(events.lepton.pt > 25) & (abs(slope) < np.sinh(1.05))], flow

    (tight, few), (wide, many) = run(), run(loose_pt=0, loose_eta=3)
    assert few.passed < many.passed
    assert np.array_equal(tight.lepton.px, wide.lepton.px)


def test_reuse_draws_the_line_shape_and_mirrors_by_cp():
    hard = pool("W", boson_px=7.0, pz=50.0)
    generated = FullSimulation().generate(hard, 20_000, rng=3)
    reference = Generator(mass=80.45, width=2.071).w(20_000, rng=4)
    masses = [invariant_mass(each.boson) for each in (generated, reference)]
    assert stats.ks_2samp(*masses).pvalue > 1e-3
    assert np.allclose(generated.boson.pt, 7)
    rapidity = np.arctanh(50 / hard.boson[3, 0])
    assert np.allclose(generated.boson.rapidity * generated.charge, rapidity)
    assert_mean(generated.charge, 0)
    kept = FullSimulation(new_mass=False, fsr=False).generate(hard, 100, rng=3)
    assert np.allclose(invariant_mass(kept.boson), 80.45)
    assert ak.sum(ak.num(kept.photons)) == 0


def test_pool_events_are_used_evenly_and_threads_change_nothing(monkeypatch):
    monkeypatch.setattr(simulation_module, "_CHUNK", 250)
    one, ones = pool("W"), np.ones(3, np.int8)
    boson = np.array([[3.0, 6, 9], [0, 0, 0], [0, 0, 0], [81, 81, 81]])
    three = Pool("W", one.particles._replace(offsets=np.zeros(4, int)), boson, ones, ones, 80, 2)
    generated = FullSimulation().generate(three, 900, rng=1)
    assert np.bincount(generated.pool_index).tolist() == [300] * 3
    serial, threaded = (simulate(three, 900, threads=n) for n in (1, 3))
    assert np.allclose(serial.boson.pt, 3 * (serial.pool_index + 1))
    assert serial.tolist() == threaded.tolist()
    assert len(np.unique(serial.lepton.px)) == len(serial)


def test_the_display_holds_the_event():
    hard = pool("W", [(20, 2.5, np.pi, NEUTRAL_HADRON)], 20.0)
    towers, event = FullSimulation().display(hard, minimum_bias=EMPTY, rng=5)
    assert towers.sum() == pytest.approx(event.lepton.pt + event.sum_et, rel=1e-5)
    row, position = np.unravel_index(towers.values().argmax(), towers.shape)
    assert (
        abs(np.angle(np.exp(1j * (towers.axes["phi"].centers[position] - event.lepton.phi)))) < 0.1
    )
    eta = np.arcsinh(event.lepton.pz / event.lepton.pt + event.vertex_z / 92)
    assert abs(towers.axes["eta"].centers[row] - eta) < 0.1


def test_no_events_and_wrong_pools():
    assert len(simulate(pool("Z"), 0, probes=True, truth=True)) == 0
    assert len(FullSimulation().generate(pool("W"), 0)) == 0
    with pytest.raises(InputError, match="W or Z"):
        simulate(EMPTY)
    with pytest.raises(InputError, match="minimum_bias"):
        simulate(pool("W"), minimum_bias=pool("W"))
    with pytest.raises(InputError, match="integer"):
        simulate(pool("W"), 1e3)
    with pytest.raises(InputError, match="flat_mass"):
        simulate(pool("W"), flat_mass=(90, 70))
