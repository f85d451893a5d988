"""Δu∥ and the efficiencies, measured on events that were made with known tables."""

import awkward as ak
import numpy as np
import pytest

from d0recoil.calibration import measure_efficiency, measure_leakage, measure_window
from d0recoil.detector import Detector, Table
from d0recoil.errors import AnalysisWarning, InputError
from d0recoil.events.records import record
from d0recoil.kinematics import momenta

WINDOW = {
    "energy": Table(points=(-10, 0, 10), values=(0.15, 0.1, 0.3)),
    "luminosity": Table(points=(0, 2), values=(-0.04, 0.04)),
    "eta": Table(points=(0, 1), values=(0.8, 1.2)),
}
EFFICIENCY = {
    "u_parallel": Table(points=(-10, 0, 12), values=(1, 0.98, 0.6)),
    "sum_et": Table(points=(30, 150), values=(1, 0.7)),
    "pt": Table(points=(30, 50), values=(0.85, 1)),
    "eta": Table(points=(0, 1), values=(1, 0.9)),
}


def points(tables):
    return {name: table.points for name, table in tables.items()}


def electron(pt, eta, phi, **extra):
    px, py = pt * np.cos(phi), pt * np.sin(phi)
    return momenta(px=px, py=py, pz=pt * np.sinh(eta), E=pt * np.cosh(eta), **extra)


def w_events(size, rng, copies=1):
    """Three windows an event. Those that fail hold 5 GeV more."""
    eta, luminosity = rng.uniform(-1, 1, size), rng.uniform(0, 2, size)
    ux, uy = rng.normal(0, 4 + 2 * luminosity, (2, size))
    phi = rng.uniform(-np.pi, np.pi, (size, 3))
    along = ux[:, None] * np.cos(phi) + uy[:, None] * np.sin(phi)
    mean = WINDOW["energy"](along) + WINDOW["luminosity"](luminosity)[:, None]
    et = rng.exponential(mean * WINDOW["eta"](np.abs(eta))[:, None])
    passed = rng.random(et.shape) < 0.9
    columns = {"phi": phi, "et": et + 5 * ~passed, "passed": passed}
    windows = record(**{name: np.repeat(x, copies) for name, x in columns.items()})
    return record(
        lepton=electron(np.full(size, 40.0), eta, np.zeros(size)),
        met=momenta(px=-40 - ux, py=-uy),
        luminosity=luminosity,
        windows=ak.unflatten(windows, np.full(size, 3 * copies)),
    )


def z_events(size, rng, tables=EFFICIENCY):
    """SET rises with u∥ on the first lepton, and each lepton's pT falls with its own."""
    ux, uy = rng.normal(0, 6, (2, size))
    sum_et = rng.gamma(6, 12, size) + 4 * np.abs(ux)
    pair = {}
    for name, phi in (("l1", 0.0), ("l2", np.pi)):
        along, eta = ux * np.cos(phi), rng.uniform(-1, 1, size)
        pt = np.abs(rng.normal(42 - 0.8 * along, 4))
        variables = {"u_parallel": along, "sum_et": sum_et, "pt": pt, "eta": np.abs(eta)}
        chance = 0.95 * np.prod([table(variables[key]) for key, table in tables.items()], axis=0)
        pair[name] = electron(pt, eta, np.full(size, phi), passed=rng.random(size) < chance)
    met = momenta(px=-ux - pair["l1"].px - pair["l2"].px, py=-uy)
    return record(**pair, met=met, sum_et=sum_et)


def window_pulls(fit):
    return np.concatenate(
        [
            (np.array(getattr(fit.window, name).values) - table.values) / fit.errors[name]
            for name, table in WINDOW.items()
        ]
    )


def test_rotated_windows_close():
    fit = measure_window(w_events(60_000, np.random.default_rng(1)), points=points(WINDOW))
    assert np.abs(window_pulls(fit)).max() < 4
    assert fit.errors["energy"].max() < 0.003
    assert Detector(window=fit.window).window == fit.window


def test_the_scatter_is_that_about_the_tables():
    rng = np.random.default_rng(1)
    events = w_events(30_000, rng)
    et = events["windows"]["et"]
    noise = ak.unflatten(rng.normal(0, 0.3, 3 * len(events)), 3)
    fits = [
        measure_window(ak.with_field(events, each, ("windows", "et")), points=points(WINDOW))
        for each in (et, et + noise)
    ]
    # An exponential's variance is half of its mean square.
    expected = ak.mean(et[events["windows"]["passed"]] ** 2) / 2
    assert fits[0].window.scatter ** 2 == pytest.approx(expected, rel=0.03)
    assert fits[1].window.scatter ** 2 == pytest.approx(expected + 0.09, rel=0.03)
    # Its third central moment is a third of its mean cube.
    third = ak.mean(et[events["windows"]["passed"]] ** 3) / 3
    assert fits[0].window.skewness == pytest.approx(third / expected**1.5, rel=0.1)


def test_window_errors_have_unit_pulls_even_if_an_event_repeats_its_windows():
    rng = np.random.default_rng(2)
    fits = [measure_window(w_events(1500, rng, 2), points=points(WINDOW)) for _ in range(60)]
    pulls = np.array([window_pulls(fit)[:3] for fit in fits])
    assert abs(pulls.mean()) < 0.3
    assert 0.8 < pulls.std() < 1.2  # √2 if the copies counted as independent


def test_tag_and_probe_closes():
    fit = measure_efficiency(z_events(100_000, np.random.default_rng(3)), points=points(EFFICIENCY))
    for name, table in EFFICIENCY.items():
        found, errors = np.array(getattr(fit.efficiency, name).values), fit.errors[name]
        assert errors.max() < 0.01
        # A point is divided by the peak, and their errors may add in full.
        assert np.all(np.abs(found - table.values) < 4 * (errors + errors[found.argmax()]))
    assert fit.normalisation == pytest.approx(0.95, abs=0.02)
    assert Detector(efficiency=fit.efficiency).efficiency.sum_et_z is None


def test_a_held_table_in_pt_leaves_the_others_right():
    events = z_events(100_000, np.random.default_rng(2))
    free, held = (
        measure_efficiency(events, points=points(EFFICIENCY), pt=table)
        for table in (None, EFFICIENCY["pt"])
    )
    assert held.efficiency.pt == EFFICIENCY["pt"]
    assert held.mean == pytest.approx(free.mean)
    assert held.normalisation == pytest.approx(0.95, abs=0.015)
    assert held.efficiency.u_parallel.values == pytest.approx((1, 0.98, 0.6), abs=0.015)


def test_a_loss_is_not_counted_twice():
    events = z_events(60_000, np.random.default_rng(4), {"u_parallel": EFFICIENCY["u_parallel"]})
    together = measure_efficiency(events, points=points(EFFICIENCY))
    alone = measure_efficiency(events, points=points(EFFICIENCY) | {"u_parallel": []})
    for name in ("pt", "sum_et"):
        slopes = [np.ptp(getattr(fit.efficiency, name).values) for fit in (together, alone)]
        assert slopes[0] < 4 * together.errors[name].sum() < slopes[1]


def test_negative_weights_subtract_a_background():
    rng = np.random.default_rng(5)
    signal = z_events(5000, rng)
    fakes = z_events(2000, rng, {"eta": Table(points=(0,), values=(0.3,))})
    weight = np.repeat([0.1, 0.1, -0.1], [5000, 2000, 2000])
    mixed = ak.with_field(ak.concatenate([signal, fakes, fakes]), weight, "weight")
    pure, subtracted = (measure_efficiency(x, points=points(EFFICIENCY)) for x in (signal, mixed))
    assert subtracted.mean == pytest.approx(pure.mean)
    assert np.allclose(subtracted.efficiency.sum_et.values, pure.efficiency.sum_et.values)
    assert subtracted.mean_error > pure.mean_error


def test_points_without_events_and_absent_columns_are_left_out():
    events = w_events(3000, np.random.default_rng(6))
    fit = measure_window(ak.without_field(events, "luminosity"))
    assert fit.window.luminosity is None
    assert -50 < min(fit.window.energy.points) < 0 < max(fit.window.energy.points) < 50
    constant = measure_window(ak.with_field(events, np.full(3000, 1.5), "luminosity"))
    assert constant.window.luminosity.values == pytest.approx([0], abs=1e-9)
    with pytest.warns(AnalysisWarning, match="luminosity"):
        unusable = measure_window(ak.with_field(events, np.full(3000, np.nan), "luminosity"))
    assert unusable.window == fit.window


def test_missing_values_are_counted():
    events = z_events(2000, np.random.default_rng(7))
    holes = ak.with_field(events, np.where(np.arange(2000) < 7, np.nan, events.sum_et), "sum_et")
    with pytest.warns(AnalysisWarning, match="7 of 2,000"):
        fit = measure_efficiency(holes)
    assert fit.efficiency == measure_efficiency(events[7:]).efficiency


def test_leakage_is_the_ratio_of_sums_for_identified_leptons():
    pt, leakage = np.array([30.0, 50, 40]), np.array([0.1, 0.3, 9])
    lepton = electron(pt, np.zeros(3), np.zeros(3), leakage=leakage, passed=leakage < 1)
    fraction, error = measure_leakage(record(lepton=lepton))
    assert (fraction, error) == pytest.approx((0.4 / 80, np.hypot(0.05, 0.05) / 80))


def test_bad_input_is_named():
    rng = np.random.default_rng(8)
    w, z = w_events(500, rng), z_events(1000, rng)
    for call, message in [
        (lambda: measure_window(z), "windows"),
        (lambda: measure_window(w[:0]), "Only 0"),
        (lambda: measure_window(w, points={"energi": [0]}), "Did you mean 'energy'"),
        (lambda: measure_window(w, points={"eta": [1, 0]}), "rise"),
        (lambda: measure_efficiency(w), "Z events"),
        (lambda: measure_efficiency(z[:20]), "Give more events"),
        (lambda: measure_efficiency(ak.without_field(z, ("l1", "passed"))), "passed"),
        (lambda: measure_efficiency(ak.with_field(z, z.sum_et, ("l1", "passed"))), "true or"),
        (lambda: measure_leakage(w), "leakage"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    with pytest.warns(AnalysisWarning, match="Every probe passed"):
        measure_efficiency(z[z.l1.passed & z.l2.passed])


def isolation(along, pt):
    """A ring's energy is exponential, and must lie below 0.08 pT: its mean, and that cut."""
    return 0.9 + 0.04 * along, 0.08 * pt


CORNERS = [each.ravel() for each in np.meshgrid([0.0, 15.0], [30.0, 55.0])]


@pytest.mark.parametrize("joint", [True, False])
def test_only_a_joint_window_follows_a_relative_isolation(joint):
    rng, size = np.random.default_rng(7), 300_000
    pt, ux = rng.uniform(25, 60, size), rng.uniform(-5, 20, size)
    mean, cut = isolation(ux, pt)
    ring = rng.exponential(mean)
    events = record(
        lepton=electron(pt, np.zeros(size), np.full(size, np.pi / 2)),
        met=momenta(px=-ux, py=-pt),
        windows=ak.unflatten(record(phi=np.zeros(size), et=0.1 * ring, passed=ring < cut), 1),
    )
    window, (along, at) = measure_window(events, joint=joint, points={"eta": []}).window, CORNERS
    mean, cut = isolation(along, at)
    wanted = 0.1 * (mean - cut / np.expm1(cut / mean))
    assert (np.abs(window.net_gain(at, along, 0 * at, None) / wanted - 1).max() < 0.08) == joint


@pytest.mark.parametrize("joint", [True, False])
def test_only_a_joint_efficiency_follows_a_relative_isolation(joint):
    rng, size, pair = np.random.default_rng(7), 200_000, {}
    ux = rng.uniform(-20, 20, size)
    for name, side in (("l1", 1), ("l2", -1)):
        mean, cut = isolation(side * ux, pt := rng.uniform(25, 60, size))
        phi = np.full(size, np.arccos(side))
        pair[name] = electron(pt, np.zeros(size), phi, passed=rng.exponential(mean) < cut)
    events = record(**pair, met=momenta(px=-ux - pair["l1"].px - pair["l2"].px, py=np.zeros(size)))
    fit, (along, at) = measure_efficiency(events, joint=joint, points={"eta": []}), CORNERS
    found = fit.efficiency.pt(at) * fit.efficiency.of_activity([along], None, [at])
    mean, cut = isolation(along, at)
    assert (np.abs(fit.normalisation * found + np.expm1(-cut / mean)).max() < 0.012) == joint
