from itertools import pairwise

import awkward as ak
import numpy as np
import pydantic
import pytest
import vector
from scipy import integrate, optimize, stats

from d0recoil.errors import InputError
from d0recoil.kinematics import momenta
from d0recoil.simulation import production, radiation
from d0recoil.simulation.decay import decay
from d0recoil.simulation.generator import Generator
from d0recoil.simulation.spectra import load_collider

COLLIDERS = ["tevatron", "lhc8", "lhc13"]
COMPONENTS = ["px", "py", "pz", "E"]


def plain(vectors):
    return vector.array({name: ak.to_numpy(vectors[name]) for name in COMPONENTS})


def bosons_at(size, pt=0.0, rapidity=0.0, mass=80.0):
    mt, ones = np.hypot(mass, pt), np.ones(size)
    return momenta(
        px=0.6 * pt * ones,
        py=-0.8 * pt * ones,
        pz=mt * np.sinh(rapidity) * ones,
        E=mt * np.cosh(rapidity) * ones,
    )


def line_shape(m, mass=80.419, width=2.039):
    return m * np.exp(-0.0115 * m) / ((m**2 - mass**2) ** 2 + m**4 * width**2 / mass**2)


def assert_follows(values, density, edges):
    expected = np.array([integrate.quad(density, *pair)[0] for pair in pairwise(edges)])
    counts = np.histogram(values, edges)[0]
    assert counts.sum() == len(values)
    assert stats.chisquare(counts, expected * len(values) / expected.sum()).pvalue > 1e-4


def assert_mean(values, expected):
    values = np.asarray(values, dtype=float)
    assert values.mean() == pytest.approx(expected, abs=4 * stats.sem(values))


def collins_soper(events):
    """cos θ and φ of the first lepton, from the beams as the boson sees them."""
    boson = plain(events.boson)

    def seen(momentum):
        return momentum.boostCM_of_p4(boson).to_Vector3D().unit()

    zeros, ones = np.zeros(len(boson)), np.ones(len(boson))
    forward, backward = (
        seen(vector.array({"px": zeros, "py": zeros, "pz": sign * ones, "E": ones}))
        for sign in (1, -1)
    )
    z, x = (forward - backward).unit(), -(forward + backward).unit()
    lepton = seen(plain(events.l1))
    return lepton.dot(z), np.arctan2(lepton.dot(z.cross(x)), lepton.dot(x))


@pytest.mark.parametrize("collider", COLLIDERS)
@pytest.mark.parametrize("kind", ["w", "z"])
def test_records_conserve_four_momentum(collider, kind):
    events = getattr(Generator(collider=collider), kind)(50_000, rng=1)
    assert events.fields == ["l1", "l2", "boson", "photons", "charge"]
    photons = ak.flatten(events.photons)
    for name in COMPONENTS:
        total = events.l1[name] + events.l2[name] + ak.sum(events.photons[name], axis=1)
        np.testing.assert_allclose(total.to_numpy(), events.boson[name].to_numpy(), atol=1e-9)
    for particles in events.l1, events.l2, photons:
        assert particles.fields == COMPONENTS
        assert ak.all(particles.E > 0)
        assert ak.max(abs(particles.mass2)) < 1e-5


def test_seeds_and_sizes():
    generator = Generator()
    assert generator.w(50, rng=3).tolist() == generator.w(80, rng=3)[:50].tolist()
    assert generator.w(50, rng=3).tolist() != generator.w(50, rng=4).tolist()
    assert generator.z(0).type.content == generator.z(5, rng=1).type.content
    for size in -1, 2.5, "10":
        with pytest.raises(InputError, match="number of events"):
            generator.w(size)


@pytest.mark.parametrize(
    "settings", [{"mass": 80419}, {"width": 2039}, {"width": 0}, {"collider": "lep"}]
)
def test_bad_settings(settings):
    with pytest.raises(pydantic.ValidationError):
        Generator(**settings)


@pytest.mark.parametrize(("mass", "width"), [(80.419, 2.039), (79.0, 3.0)])
def test_w_line_shape(mass, width):
    events = Generator(mass=mass, width=width, fsr=False).w(1_000_000, rng=2)
    edges = [40, 50, 60, 70, *range(74, 88), 90, 100, 120, 150, 200, 250, 300, 500]
    assert_follows(plain(events.boson).mass, lambda m: line_shape(m, mass, width), edges)


def test_the_tables_bias_neither_mass_nor_width():
    # Evenly spaced probabilities stand for an endless sample, free of noise.
    tables = production.quantile_tables("tevatron", "W", 80.419, 2.039)
    masses = (np.arange(200_000) + 0.5) / 200_000
    production._look_up(tables, np.zeros(len(masses), np.uint8), 0, masses)

    def nll(point):
        norm = integrate.quad(line_shape, 40, 500, args=tuple(point), points=[80], epsabs=0)[0]
        return -np.mean(np.log(line_shape(masses, *point) / norm))

    fit = optimize.minimize(nll, [80.3, 2.1], method="Nelder-Mead", options={"xatol": 1e-6})
    np.testing.assert_allclose(fit.x, [80.419, 2.039], rtol=0, atol=2e-5)


def test_tevatron_spectra():
    generator = Generator(fsr=False, mass=70, width=5)
    z, w = plain(generator.z(400_000, rng=3).boson), plain(generator.w(400_000, rng=4).boson)
    edges = [0, 0.5, 1, 2.5, 5, 7.5, 10, 15, 20, 30, 50, 100, 150, 400]

    def pt_density(q):
        return q * (1 + (q / 3.725) ** 2) ** -1.140 * np.exp(-q / 29.38)

    assert_follows(z.pt, pt_density, edges)
    assert_follows(w.pt, lambda q: pt_density(q / 0.96), edges)
    assert_follows(z.mass, lambda m: line_shape(m, 91.1876, 2.4952), [40, *range(80, 102), 500])
    assert_follows(z.phi, lambda _: 1, np.linspace(-np.pi, np.pi, 33))
    assert_follows(
        z.rapidity * np.log(1960 / 91.2) / np.log(1960 / z.mass),
        lambda y: np.exp(-((y / 2.93) ** 2) - (abs(y) / 2.33) ** 6.4),
        np.linspace(-1, 1, 21) * np.log(1960 / 91.2),
    )
    peak = plain(Generator(fsr=False).w(400_000, rng=5).boson)
    assert peak.rapidity.std() == pytest.approx(1.29, abs=0.01)


@pytest.mark.parametrize("collider", COLLIDERS)
def test_each_charge_follows_its_preset(collider):
    preset = load_collider(collider)
    events = Generator(collider=collider, fsr=False).w(300_000, rng=6)
    assert_mean(events.charge > 0, preset.positive_fraction)
    limit = np.log(preset.energy / 80.4)
    for charge, channel in (1, preset.w_plus), (-1, preset.w_minus):
        boson = plain(events.boson[events.charge == charge])
        scaled = boson.rapidity * limit / np.log(preset.energy / boson.mass)
        assert_follows(scaled, channel.rapidity, [-limit, *np.linspace(-2.5, 2.5, 11), limit])
        assert_follows(boson.pt, channel.pt, [0, 2, 5, 10, 20, 50, 100, preset.max_pt])


@pytest.mark.parametrize(
    ("kind", "charge", "direction", "pt", "a4"),
    [
        ("W", -1, 1, 1e-3, 2),
        ("W", 1, 1, 30, -2),
        ("W", 1, -0.5, 120, 1),
        ("Z", -1, 1, 20, 0.11),
        ("Z", 1, 1, 60, -0.11),
    ],
)
def test_angular_moments(kind, charge, direction, pt, a4):
    bosons = bosons_at(200_000, pt, rapidity=-1.3)
    events = decay(bosons, kind, charge=charge, quark_direction=direction, fsr=False, rng=7)
    cos, phi = collins_soper(events)
    sin, a0 = np.sqrt(1 - cos**2), pt**2 / (80**2 + pt**2)
    assert_mean(4 - 10 * cos**2, a0)
    assert_mean(10 * sin**2 * np.cos(2 * phi), a0)
    assert_mean(4 * cos, a4 * np.sqrt(1 - a0))
    for absent in sin * cos * np.cos(phi), sin * np.cos(phi), sin * np.sin(phi), np.sin(2 * phi):
        assert_mean(absent, 0)


def test_charge_correlations():
    events = Generator(fsr=False).w(50_000, rng=8)
    charge = events.charge.to_numpy()
    # The W⁺ follows the proton, and throws its lepton back.
    assert np.mean(charge * plain(events.boson).rapidity) > 0.1
    assert np.mean(4 * charge * collins_soper(events)[0]) < -1

    events = Generator(collider="lhc13", fsr=False).w(100_000, rng=9)
    charge, rapidity = events.charge.to_numpy(), plain(events.boson).rapidity
    outward = -4 * charge * collins_soper(events)[0] * np.sign(rapidity)
    assert charge.mean() > 0.1
    assert rapidity[charge > 0].std() > rapidity[charge < 0].std()
    assert abs(outward[abs(rapidity) < 0.3].mean()) < 0.15
    assert outward[abs(rapidity) > 3].mean() > 1


@pytest.mark.parametrize("collider", COLLIDERS)
def test_decay_repeats_the_generator(collider):
    events = Generator(collider=collider, lepton="muon").w(2000, rng=10)
    again = decay(events.boson, "W", charge=events.charge, collider=collider, lepton="muon", rng=10)
    np.testing.assert_allclose(again.l1.pz.to_numpy(), events.l1.pz.to_numpy(), atol=1e-9)


@pytest.mark.parametrize("kind", ["W", "Z"])
@pytest.mark.parametrize(("lepton", "lepton_mass"), [("electron", 0.000511), ("muon", 0.10566)])
def test_first_photon_follows_the_first_order_spectrum(kind, lepton, lepton_mass):
    events = decay(bosons_at(400_000), kind, charge=1, lepton=lepton, rng=11)
    fraction = ak.fill_none(ak.firsts(events.photons.E), 0).to_numpy() / 40

    def rate(x):
        log, splitting = np.log((1 - x) * (80 / lepton_mass) ** 2), 1 + (1 - x) ** 2
        shape = 2 * splitting * (log - 1) if kind == "Z" else splitting * (log - 2) + x**2 / 3
        return shape / x / (2 * np.pi * 137.036)

    for least in 2e-4, 0.01, 0.1, 0.5, 0.9:
        assert_mean(fraction > least, 1 - np.exp(-integrate.quad(rate, least, 1)[0]))


def test_radiation_is_symmetric_about_the_decay_axis():
    bosons = bosons_at(200_000, pt=70, rapidity=1.5)
    born, events = (decay(bosons, "Z", fsr=fsr, rng=12) for fsr in (False, True))
    single = ak.num(events.photons) == 1
    boson = plain(events.boson[single])
    axis, photon = (
        plain(each).boostCM_of_p4(boson).to_Vector3D().unit()
        for each in (born.l1[single], events.photons[single][:, 0])
    )
    x = axis.cross(boson.to_Vector3D()).unit()
    azimuth = np.arctan2(photon.dot(axis.cross(x)), photon.dot(x))
    assert_follows(azimuth, lambda _: 1, np.linspace(-np.pi, np.pi, 17))
    assert_mean(photon.dot(axis), 0)


def test_no_photon_is_lost_when_the_buffer_grows():
    # So heavy a boson has more photons than the first buffer holds.
    events = decay(bosons_at(20_000, mass=1e4), "Z", quark_direction=0, rng=13)
    assert len(ak.flatten(events.photons)) > len(events) + radiation._MAX_PHOTONS
    total = events.l1.E + events.l2.E + ak.sum(events.photons.E, axis=1)
    np.testing.assert_allclose(total.to_numpy(), 1e4, rtol=1e-12)


def test_decay_takes_any_coordinates():
    columns = {"pt": [0.0, 20], "phi": [0.0, 1], "pz": [5.0, -80], "mass": [91.0, 85]}
    for bosons in vector.array(columns), vector.zip(columns):
        events = decay(bosons, "Z", fsr=False, rng=14)
        np.testing.assert_allclose((events.l1 + events.l2).mass.to_numpy(), [91, 85])
        assert len(decay(bosons[:0], "Z")) == 0


@pytest.mark.parametrize(
    ("bosons", "settings", "message"),
    [
        (bosons_at(3), {"charge": None}, "Pass charge"),
        (bosons_at(3), {"charge": 0}, "must be"),
        (bosons_at(3), {"charge": [1, -1]}, "shape"),
        (bosons_at(3), {"quark_direction": np.nan}, "must lie"),
        (bosons_at(3), {"lepton": "muons"}, "Did you mean 'muon'"),
        (bosons_at(3), {"collider": "lhc14"}, "Unknown collider"),
        (bosons_at(3, mass=np.nan), {}, "3 of 3 bosons"),
        (bosons_at(3, pt=10, mass=0), {}, "lighter"),
        (bosons_at(3, mass=80_000), {}, "in GeV"),
        (momenta(px=np.ones(3), py=np.ones(3)), {}, "four-momentum"),
        (ak.unflatten(bosons_at(4), 2), {}, "four-momentum"),
        ([1, 2], {}, "four-momentum"),
    ],
)
def test_decay_refuses_bad_input(bosons, settings, message):
    with pytest.raises(InputError, match=message):
        decay(bosons, "W", **({"charge": 1} | settings))
