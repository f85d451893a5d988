"""The search for decays in lists of particles, and the true boson of reconstructed events."""

from types import SimpleNamespace

import awkward as ak
import numpy as np
import plain_decays
import pytest
import uproot
from event_samples import columns_of, counts, gather, store

from d0recoil.errors import AnalysisWarning, InputError
from d0recoil.events import true_boson
from d0recoil.io import Sample, read_generator, read_w, read_z
from d0recoil.parsing.decays import Particles, decay_columns, mother_positions

# What each kind of particle may turn into.
DAUGHTERS = {
    2: [[24], [23], [-11, 12], [13, -13], [24, 23], [2, 511], [-13, 14, 22]],
    24: [[24, 22], [-11, 12], [-13, 14, 22], [-11, 12, 11, -11], [-15, 16], [1]],
    23: [[23], [11, -11, 22], [13, -13], [13, -13, 11, -11], [12, -12]],
    -15: [[-11, 12, -16]],
    511: [[-11, 12, 22]],
    22: [[], [], [22], [11, -11]],
    **{code: [[], [], [code, 22], [code, 11, -11]] for code in (11, -11, 13, -13)},
}


def random_event(rng):
    pdg, mother, final = [2], [-1], []
    for index, code in enumerate(pdg):
        choices = DAUGHTERS.get(code, [[]]) if len(pdg) < 25 else [[]]
        daughters = choices[rng.integers(len(choices))]
        final.append(not daughters)
        pdg += daughters
        mother += [index] * len(daughters)
    return SimpleNamespace(pdg=pdg, mother=mother, final=final, momenta=rng.random((len(pdg), 4)))


@pytest.mark.parametrize(("boson", "prefixes"), [("W", ("l", "nu")), ("Z", ("l1", "l2"))])
def test_random_records_give_the_decays_that_a_loop_finds(boson, prefixes):
    rng = np.random.default_rng(0)
    events = [random_event(rng) for _ in range(600)]
    sizes = np.array([len(event.pdg) for event in events])
    pdg, final, mother, momenta = (
        np.concatenate([getattr(event, name) for event in events])
        for name in ("pdg", "final", "mother", "momenta")
    )
    mother = mother_positions(sizes, mother, "")
    chunk = Particles(sizes, pdg, final, mother, momenta.__getitem__)
    columns, cuts = decay_columns(chunk, boson, (11, 13))
    found = [plain_decays.find_decays(event, boson, (11, 13)) for event in events]
    assert cuts["has only one"].tolist() == [len(each) == 1 for each in found]
    assert cuts["has only one"].sum() > 100
    photons = np.split(columns["photon_px"].values, np.cumsum(columns["photon_px"].counts))
    for row in np.flatnonzero(cuts["has only one"]):
        (l1, l2, radiated, parent), px = found[row][0], events[row].momenta[:, 0]
        whole = px[[l1, l2, *radiated]].sum() if parent is None else px[parent]
        ours = [columns[f"{prefix}_px"][row] for prefix in (*prefixes, "boson")]
        assert ours == pytest.approx([px[l1], px[l2], whole])
        assert photons[row].tolist() == px[radiated].tolist()
        assert columns[f"{prefixes[0]}_charge"][row] == -np.sign(events[row].pdg[l1])


def genpart(*events):
    """From rows of pdg, mother, px and py. A particle with no daughter is stable."""

    def particle(rows, index, pdg, mother, px, py):
        stable = all(row[1] != index for row in rows)
        mass = {23: 91.0, 24: 79.5, 25: 125.0}.get(abs(pdg), 0.0)
        polar = {"pt": np.hypot(px, py), "eta": 0.0, "phi": np.arctan2(py, px), "mass": mass}
        return polar | {"pdgId": pdg, "status": 1 if stable else 2, "genPartIdxMother": mother}

    return ak.Array([[particle(rows, i, *row) for i, row in enumerate(rows)] for rows in events])


W_MUON = [(24, -1, 1, 1), (24, 0, 8, 3), (-13, 1, 40, 0), (14, 1, -35, 3), (22, 1, 3, 0)]
Z_ELECTRONS = [(23, -1, 9, 5), (11, 0, 40, 0), (-11, 0, -34, 0), (22, 0, 3, 0.0), (22, 0, 0, 5)]
W_TAU = [(24, -1, 8, 3), (-15, 0, 42, 0), (16, 0, -34, 3), (-15, 1, 40, 0), (22, 1, 2, 0)]
W_TAU += [(-16, 3, 10, 0), (24, 3, 30, 0), (-11, 6, 18, 0), (12, 6, 12, 0)]  # Tauola's virtual W
H_TAUS = [(25, -1, 20, 0), (15, 0, 70, 0), (-15, 0, -50, 0), (16, 1, 25, 0), (-211, 1, 45, 0)]
H_TAUS += [(-16, 2, -10, 1), (211, 2, -40, -1), (511, -1, 9, 9), (12, 7, 4, 4)]
H_WW = [(25, -1, 20, 0), (24, 0, 15, 0), (-24, 0, 5, 0), (-11, 1, 45, 0), (12, 1, -30, 0)]
H_WW += [(13, 2, 5, 20), (-14, 2, 0, -20)]
NO_BOSON = [(2, -1, 1, 0), (13, 0, 30, 0), (-13, 0, -20, 4)]
Z_NEUTRINOS = [(23, -1, 9, 5), (16, 0, 40, 0), (-16, 0, -31, 5)]
QUARKS = [(24, -1, 8, 3), (2, 0, 40, 0), (-1, 0, -32, 3)]
TWO = [*W_MUON, (-24, -1, 0, 1), (11, 5, 30, 0), (-12, 5, -30, 1)]


def test_the_true_boson_and_its_visible_part():
    events = genpart(W_MUON, Z_ELECTRONS, W_TAU, H_TAUS, H_WW, NO_BOSON, Z_NEUTRINOS, QUARKS, TWO)
    truth = true_boson(events)
    nothing = [complex(np.nan, np.nan)] * 2
    boson, visible = (np.asarray(each.px + 1j * each.py) for each in truth[:2])
    np.testing.assert_allclose(boson, [8 + 3j, 9 + 5j, 8 + 3j, 20, 20, 10 + 4j, 9 + 5j, *nothing])
    np.testing.assert_allclose(truth.fsr.px[:4] + 1j * truth.fsr.py[:4], [3, 5j, 2, 0], atol=1e-12)
    expected = [43, 9 + 5j, 20, 5 - 1j, 50 + 20j, 10 + 4j, 0, *nothing]
    np.testing.assert_allclose(visible, expected, atol=1e-12)
    assert (truth.found.tolist(), counts(truth.cutflow)) == ([True] * 7 + [False] * 2, [9, 8, 7, 7])
    assert not true_boson(genpart([*W_MUON, (6, -1, 50, 0)])).found[0]
    flat = {f"GenPart_{name}": events[name] for name in events.fields}
    assert np.flatnonzero(true_boson(flat, "H").found).tolist() == [3, 4]
    assert np.flatnonzero(true_boson(flat, "W").found).tolist() == [0, 2]
    assert len(true_boson(events[:0]).boson) == 0


def test_a_stale_mother_is_named(tmp_path):
    path = store(tmp_path, "parquet", {"GenPart": genpart([(24, -1, 8, 3), (-13, 12, 40, 0)])})
    with pytest.raises(InputError, match="GenPart_genPartIdxMother points to a mother beyond"):
        list(read_generator(Sample(files=path)))


def test_reconstructed_events_get_their_boson_when_asked(tmp_path):
    columns = columns_of("l", rows=3) | {"GenPart": genpart(W_MUON, QUARKS, W_TAU)}
    sample = Sample(files=store(tmp_path, "ttree", columns))
    assert "boson" not in gather(read_w(sample))[0].fields
    with pytest.warns(AnalysisWarning, match="1 of 3 events were skipped: 1 with no W decay"):
        events, _ = gather(read_w(sample.replace(truth=True)))
    np.testing.assert_allclose(events.lepton.pt, columns["l_pt"][::2])
    found = [events.boson.px, events.boson.py, events.boson_mass]
    np.testing.assert_allclose(found, [[8, 8], [3, 3], [79.5, 79.5]])


def test_flat_events_name_their_true_mass_or_are_refused(tmp_path):
    columns = columns_of("l1", "l2", m=(85, 95), boson_pt=(0, 30), boson_phi=(-3, 3))
    in_mev = {k: v * (1000 if k.endswith(("pt", "m")) else 1) for k, v in columns.items()}
    sample = Sample(files=store(tmp_path, "csv", in_mev), unit="MeV", columns={"boson_mass": "m"})
    np.testing.assert_allclose(gather(read_z(sample))[0].boson_mass, columns["m"])
    with pytest.raises(InputError, match="need their true boson"):
        list(read_w(Sample(files=store(tmp_path, "parquet", columns_of("l")), truth=True)))


def test_nanoaod_gives_the_visible_part_that_its_status_flags_mark(data_dir):
    with uproot.open(data_dir / "nanoaod" / "nano_dy.root") as file:
        events = file["Events"].arrays(filter_name="GenPart_*")
    truth = true_boson(events)
    assert truth.found.all()
    species, flags = abs(events.GenPart_pdgId), events.GenPart_statusFlags
    muons = (species == 13) & (events.GenPart_status == 1) & (flags & 1 << 8 > 0)
    of_taus = (flags & 1 << 10 > 0) & (species != 12) & (species != 14) & (species != 16)
    pt, phi = events.GenPart_pt[muons | of_taus], events.GenPart_phi[muons | of_taus]
    bare = truth.visible - truth.fsr
    miss = np.abs(bare.px + 1j * bare.py - ak.sum(pt * np.exp(1j * phi), axis=1))
    assert ak.sum(ak.any(of_taus, axis=1)) == 18
    assert ak.max(miss[ak.num(pt) > 0]) < 0.7  # rounding: 0.004 in φ, for taus of up to 90 GeV


def test_masses_that_nanoaod_rounded_are_spread_over_their_steps(tmp_path):
    rng, size = np.random.default_rng(3), 40_000
    true = 80.398 + 1.04 * np.tan(np.linspace(-1.4, 1.4, size))
    stored = np.where(np.arange(size) % 100, np.round(4 * true) / 4, true).astype(np.float32)
    pt, phi = rng.integers(256, 512, (2, size)) / [[16], [256]]  # with the 8 bits that are kept
    rows = {"pt": [pt, 40, 40], "eta": [0, 0, 0], "phi": [phi, 0, 3], "mass": [stored, 0, 0]}
    rows |= {"pdgId": [24, -13, 14], "status": [62, 1, 1], "genPartIdxMother": [-1, 0, 0]}
    columns = {
        f"GenPart_{name}": ak.from_regular(np.column_stack(np.broadcast_arrays(pt, *row)[1:]))
        for name, row in rows.items()
    }
    flat = {name: np.resize(values, size) for name, values in columns_of("l").items()}
    sample = Sample(files=store(tmp_path, "parquet", columns | flat), truth=True)
    mass = np.asarray(gather(read_w(sample))[0].boson_mass)
    assert np.all(abs(mass - stored) < 0.12501)
    np.testing.assert_allclose(mass[::100], stored[::100])
    edges = 80.398 + 0.05 * np.arange(-60, 61)
    found, expected = (np.histogram(each, edges)[0] for each in (mass, true))
    assert np.sum((found - expected) ** 2 / expected) < 1.3 * len(expected)
    generated, _ = gather(read_generator(Sample(files=store(tmp_path, "parquet", columns, "g"))))
    np.testing.assert_allclose(generated.boson.mass, mass)


@pytest.mark.parametrize(("step", "unit"), [(0.25, "GeV"), (0.1, "MeV"), (0.001, "GeV")])
def test_a_rounded_column_of_masses_is_spread_too(tmp_path, step, unit):
    size, scale = 40_000, 1000 if unit == "MeV" else 1
    true = np.random.default_rng(3).permutation(80.4 + 1.04 * np.tan(np.linspace(-1.4, 1.4, size)))
    columns = columns_of("l", rows=size, boson_pt=(1, 9), boson_phi=(0, 1))
    columns["boson_mass"] = stored = (np.round(true / step) * step).astype(np.float32)
    columns = {k: v * scale if k.endswith(("pt", "mass")) else v for k, v in columns.items()}
    sample = Sample(files=store(tmp_path, "parquet", columns), truth=True, unit=unit)
    mass = np.asarray(gather(read_w(sample))[0].boson_mass)
    assert np.array_equal(mass, stored) == (step < 0.01)
    found, expected = (np.histogram(x, np.linspace(77.4, 83.4, 121))[0] for x in (mass, true))
    assert np.sum((found - expected) ** 2 / expected) < 1.3 * len(expected)
