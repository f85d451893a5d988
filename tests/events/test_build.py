import awkward as ak
import numpy as np
import pytest
import vector
from event_samples import assert_same, columns_of, counts, gather
from hypothesis import given, settings
from hypothesis import strategies as st

from d0recoil.errors import AnalysisWarning, InputError
from d0recoil.events import flat_columns, generator_events, recoil, w_events, z_events


def four(columns, name, mass=0.0):
    parts = {part: columns[f"{name}_{part}"] for part in ("pt", "eta", "phi")}
    return vector.zip(parts | {"mass": parts["pt"] * 0 + mass})


def cartesian(name, vectors, parts=("px", "py", "pz")):
    return {f"{name}_{part}": getattr(vectors, part) for part in parts}


def assert_vectors(found, expected):
    assert found.fields == ["px", "py", "pz", "E"]
    for part in found.fields:
        np.testing.assert_allclose(
            ak.ravel(found[part]), ak.ravel(getattr(expected, part)), atol=1e-11
        )


@pytest.mark.parametrize("container", [dict, ak.Array, lambda c: ak.to_numpy(ak.Array(c))])
def test_float32_columns_are_converted_in_float64(container):
    narrow = {name: each.astype(np.float32) for name, each in columns_of("l1", "l2").items()}
    wide = {name: each.astype(np.float64) for name, each in narrow.items()}
    events = z_events(container(narrow)).events
    assert events.fields == ["l1", "l2", "met"]
    assert_vectors(events.l2, four(wide, "l2"))


def test_any_angle_is_as_exact_as_numpy_makes_it():
    columns = columns_of("l", rows=5000)
    special = [0, np.pi, -np.pi, np.pi / 2, -np.pi / 2, float(np.float32(np.pi)), 7.0]
    columns["l_phi"] = np.concatenate([special, np.linspace(-12, 12, 5000 - len(special))])
    lepton = w_events(columns).events.lepton
    expected = np.exp(1j * columns["l_phi"])
    np.testing.assert_allclose(
        (lepton.px + 1j * lepton.py) / columns["l_pt"], expected, atol=3e-15, rtol=0
    )


@pytest.mark.parametrize("name", ["u", "recoil"])
@pytest.mark.parametrize("parts", [("pt", "phi"), ("px", "py")])
def test_cartesian_leptons_and_the_recoil_give_the_same_records(name, parts):
    events = z_events(columns_of("l1", "l2")).events
    columns = cartesian("l1", events.l1) | cartesian("l2", events.l2)
    assert_same(z_events(columns | cartesian(name, recoil(events), parts)).events, events)


def test_a_mass_or_an_energy_is_used_where_given():
    columns = columns_of("l")
    heavy = four(columns, "l", 5.0)
    assert_vectors(w_events(columns | {"l_mass": heavy.mass}).events.lepton, heavy)
    assert_vectors(w_events(columns | {"l_E": heavy.E}).events.lepton, heavy)


def test_units_scale_momenta_and_angles_but_nothing_else():
    extras = {"sum_et": (20, 90), "weight": (-1, 2), "luminosity": (0, 3), "vertex_z": (-9, 9)}
    columns = columns_of("l", boson_pt=(0, 30), boson_phi=(-3, 3), l_mass=(0, 1), **extras)
    factors = {"pt": 1000, "et": 1000, "mass": 1000, "phi": 180 / np.pi}
    scaled = {name: each * factors.get(name.split("_")[-1], 1) for name, each in columns.items()}
    events = w_events(scaled, unit="MeV", angles="degrees").events
    assert_same(events, w_events(columns).events)
    np.testing.assert_allclose(events.boson.pt, columns["boson_pt"])
    np.testing.assert_array_equal(events.vertex_z, columns["vertex_z"])


@pytest.mark.parametrize("name", ["l_pt", "l_eta", "met_phi", "weight", "sum_et"])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, None, -999, "masked"])
def test_unusable_rows_are_dropped_counted_and_reported(name, bad):
    columns = columns_of("l", weight=(-1, 2), sum_et=(20, 90))
    expected = w_events(columns).events[np.arange(60) != 3]
    if bad == "masked":
        columns[name] = np.ma.masked_array(columns[name], np.arange(60) == 3)
    else:
        columns[name] = [*columns[name][:3], bad, *columns[name][4:]]
    with pytest.warns(AnalysisWarning, match=rf"1 of 60 rows .* {name} \(1\)"):
        events, cutflow = w_events(columns)
    assert counts(cutflow) == [60, 59]
    assert np.isfinite(cutflow.steps["all"].weight)
    assert_same(events, expected, 0)


def test_no_usable_row_is_an_error():
    with pytest.raises(InputError, match=r"No event is left.*met_pt"):
        w_events(columns_of("l") | {"met_pt": np.full(60, -999.0)})


@pytest.mark.parametrize(("name", "value"), [("sum_et", np.nan), ("l_mass", -999), ("weight", 0)])
def test_an_optional_column_that_is_unusable_throughout_is_left_out(name, value):
    with pytest.warns(AnalysisWarning, match=name):
        events, _ = w_events(columns_of("l") | {name: np.full(60, value)})
    assert_same(events, w_events(columns_of("l")).events, 0)


@pytest.mark.parametrize("rows", [7, 2000])
@pytest.mark.parametrize(
    ("suffix", "factor", "options", "remedy"),
    [
        ("pt", 1000, {}, 'unit = "MeV"'),
        ("met_pt", 1000, {}, 'met_pt looks like MeV.*unit = "MeV"'),
        ("pt", 1, {"unit": "MeV"}, 'unit = "GeV"'),
        ("phi", 180 / np.pi, {}, 'angles = "degrees"'),
        ("phi", 1, {"angles": "degrees"}, 'angles = "radians"'),
    ],
)
def test_a_wrong_unit_is_an_error_that_names_the_setting(rows, suffix, factor, options, remedy):
    columns = columns_of("l", rows=rows)
    columns |= {name: each * factor for name, each in columns.items() if name.endswith(suffix)}
    with pytest.raises(InputError, match=remedy):
        w_events(columns, **options)


@pytest.mark.parametrize("rows", [1, 7])
def test_one_event_at_10_tev_is_no_wrong_unit(rows):
    columns = columns_of("l", rows=rows)
    columns["l_pt"][0] = columns["met_pt"][0] = 10_000
    assert w_events(columns).events.lepton.pt[0] == pytest.approx(10_000)


@settings(derandomize=True, deadline=None, database=None, max_examples=15)
@given(st.integers(1, 40), st.permutations(range(40)))
def test_chunks_and_order_change_no_bit(size, order):
    columns = columns_of("l1", "l2", rows=40, sum_et=(20, 90))
    columns["sum_et"][:12] = np.nan
    table = ak.Array(columns)[order]
    events, cutflow = gather(
        z_events(table[i : i + size], partial=True) for i in range(0, 40, size)
    )
    whole = z_events(columns, partial=True)
    assert cutflow == whole.cutflow
    assert_same(events, whole.events[[row - 12 for row in order if row >= 12]], 0)


def test_no_rows_give_no_records():
    events, cutflow = z_events({name: [] for name in columns_of("l1", "l2", weight=(0, 1))})
    assert (len(events), counts(cutflow)) == (0, [0, 0])
    assert events.fields == ["l1", "l2", "met", "weight"]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (columns_of("l", met=False), "recoil needs MET.*found: l_pt, l_eta, l_phi"),
        (columns_of("l") | {"l_pt": np.ones(3)}, "differ in length"),
        (columns_of("l") | {"l_pt": ["a"] * 60}, "'l_pt' must hold a number"),
        (columns_of("l") | {"l_pt": [[30.0]] * 60}, "l_pt holds a list"),
        ([1, 2], "Expected a mapping"),
    ],
)
def test_bad_columns_are_named(columns, message):
    with pytest.raises(InputError, match=message):
        w_events(columns)


def with_photons():
    number = np.arange(60) % 3
    photons = columns_of("photon", rows=60, seed=1, met=False)
    jagged = {name: ak.unflatten(each, number) for name, each in photons.items()}
    return columns_of("l", "nu", met=False) | jagged


def test_the_boson_is_rebuilt_from_leptons_and_photons():
    columns = with_photons()
    events = generator_events(columns).events
    photons = four(columns, "photon")
    assert_vectors(events.photons, photons)
    assert_vectors(events.l2, four(columns, "nu"))
    assert_vectors(events.boson, four(columns, "l") + four(columns, "nu") + ak.sum(photons, axis=1))


@pytest.mark.parametrize("blank", [0, np.nan, -999])
def test_a_flat_photon_column_may_be_blank(blank):
    columns = columns_of("l1", "l2", "photon", met=False)
    columns["photon_pt"][::2] = blank
    events = generator_events(columns).events
    assert ak.num(events.photons).to_list() == [0, 1] * 30
    assert_vectors(events.boson[::2], (events.l1 + events.l2)[::2])


@pytest.mark.parametrize(
    "parts", ["px py pz E", "pt phi rapidity mass", "pt eta phi mass", "pt phi rapidity E"]
)
def test_the_bosons_own_columns_win(parts):
    boson = four(columns_of("boson", seed=2), "boson", 80.0)
    columns = columns_of("l", "nu", met=False) | cartesian("boson", boson, parts.split())
    events = generator_events(columns).events
    assert_vectors(events.boson, boson)
    assert str(events.photons.type).startswith("60 * var * Momentum4D[px: float64")


def test_decay_products_supply_what_the_bosons_columns_leave_open():
    columns = columns_of("l", "nu", met=False, boson_mass=(70, 90))
    events = generator_events(columns).events
    np.testing.assert_allclose(events.boson.mass, columns["boson_mass"])
    np.testing.assert_allclose(events.boson.pt, (events.l1 + events.l2).pt)
    np.testing.assert_allclose(events.boson.rapidity, (events.l1 + events.l2).rapidity)


def test_flat_columns_undo_the_records():
    z = z_events(columns_of("l1", "l2", l1_mass=(0, 1), boson_pt=(0, 9), boson_phi=(-3, 3))).events
    assert_same(z_events(flat_columns(z)).events, z)
    at_rest = {"boson_px": np.zeros(60), "boson_py": np.zeros(60)}
    generated = generator_events(with_photons() | at_rest).events
    for boson, name in (("W", "nu_pt"), ("Z", "l2_pt")):
        columns = flat_columns(generated, boson=boson)
        assert name in columns
        assert_same(generator_events(columns).events, generated)
