"""Public files whose answers are known from elsewhere."""

import tomllib

import awkward as ak
import numpy as np
import pytest
import uproot
from event_samples import assert_same, counts, gather

from d0recoil.errors import AnalysisWarning, InputError
from d0recoil.events import Selection, dilepton, recoil, select_library_z, select_w, select_z
from d0recoil.io import Sample, describe_files, read_generator, read_toml, read_w, read_z
from d0recoil.kinematics import u_parallel, u_perpendicular


@pytest.fixture(params=["given", "guessed"])
def cms(request, data_dir):
    folder = data_dir / "cms-2012-singlemu"
    settings = read_toml(folder / "analysis.toml")
    if request.param == "guessed":
        guessed = tomllib.loads(describe_files([folder / "*.root"], relative_to=folder))
        assert guessed == settings | {name: settings[name] | {"unit": "GeV"} for name in "zw"}
        settings = guessed
    return Sample(**settings["z"]).relative_to(folder), Selection(**settings["selection"]), folder


def test_cms_muons(cms):
    sample, cuts, _ = cms
    pairs, _ = gather(read_z(sample, cuts, chunk_size=3000))
    z = select_z(pairs, cuts.replace(max_recoil=1e9)).events
    assert (len(z), len(select_library_z(pairs, cuts).events)) == (259, 230)
    u, boson = recoil(z), dilepton(z)
    moments = np.std(u_perpendicular(u, boson)), np.mean(u_parallel(u, boson)), np.mean(boson.pt)
    assert moments == pytest.approx((12.42, -12.31, 17.00), abs=0.005)
    assert len(select_w(gather(read_w(sample, cuts))[0], cuts).events) == 2293


def test_cms_parquet_has_the_root_files_first_events(cms):
    sample, cuts, folder = cms
    events, cutflow = gather(read_w(sample.replace(files=folder / "*.parquet"), cuts))
    first = next(read_w(sample, cuts, chunk_size=1000))
    assert cutflow == first.cutflow
    assert_same(events, first.events, 0)


def test_cms_csv(data_dir):
    path = data_dir / "cms-csv" / "Wenu.csv"
    names = {"l_pt": "pt", "l_eta": "eta", "l_phi": "phi", "met_pt": "MET", "met_phi": "phiMET"}
    guessed = tomllib.loads(describe_files([path], relative_to=data_dir))["w"]
    cuts = Selection(lepton_eta=99, max_recoil=1e9, mt=(50, 1e9))
    for sample in (Sample(files=path, columns=names), Sample(**guessed).relative_to(data_dir)):
        assert len(select_w(gather(read_w(sample))[0], cuts).events) == 530


def test_pairs_without_met(data_dir):
    with pytest.raises(InputError, match=r"recoil needs MET.*Columns found: Run, Event, pt1, eta1"):
        list(read_z(Sample(files=data_dir / "cms-csv" / "Zee_no_met.csv")))


@pytest.mark.parametrize("name", ["nano_dy.root", "nano_dimuon.root"])
def test_nanoaod_needs_only_the_collection(data_dir, name):
    path = data_dir / "nanoaod" / name
    events, _ = gather(read_w(Sample(files=path, leptons="Muon"), Selection()))
    with uproot.open(path) as file:
        arrays = file["Events"].arrays(["Muon_pt", "Muon_eta", "MET_pt", "MET_sumEt"])
    single = ak.sum((arrays.Muon_pt > 25) & (abs(arrays.Muon_eta) < 1.05), axis=1) == 1
    assert len(events) > 0
    np.testing.assert_allclose(events.met.pt, arrays.MET_pt[single], rtol=1e-12)
    np.testing.assert_array_equal(events.sum_et, arrays.MET_sumEt[single])
    assert ("weight" in events.fields) == (name == "nano_dy.root")


def generated(data_dir, name, boson, extra=None):
    if extra:
        pytest.importorskip(extra)
    return gather(read_generator(Sample(files=data_dir / name), boson=boson))


def imbalance(events):
    return events.l1 + events.l2 + ak.sum(events.photons, axis=1) - events.boson


def test_nanoaod_truth_agrees_with_its_matrix_element_leptons(data_dir):
    with pytest.warns(AnalysisWarning, match="18 of 40 events were skipped"):
        events, _ = generated(data_dir, "nanoaod/nano_dy.root", "Z")
    with uproot.open(data_dir / "nanoaod" / "nano_dy.root") as file:
        pdg = abs(file["Events"]["LHEPart_pdgId"].array())
    assert len(events) == ak.sum(ak.any((pdg == 11) | (pdg == 13), axis=1))
    # GenPart rounds pT by up to 0.2% and φ by up to 0.004, for the boson and for each product.
    sizes = events.boson.pt + events.l1.pt + events.l2.pt + ak.sum(events.photons.pt, axis=1)
    assert ak.all(imbalance(events).pt < 0.005 * sizes)


@pytest.mark.parametrize("boson", ["W", "Zj"])
def test_powheg(data_dir, boson):
    events, _ = generated(data_dir, f"lhe/powheg-box-v2-{boson}.lhe", boson[0], "pylhe")
    assert (len(events), ak.sum(events.weight < 0)) == (100, 1)
    assert ak.max(imbalance(events).p) < 1e-5


def test_madgraph(data_dir):
    with pytest.warns(AnalysisWarning, match="4,321 of 10,000 bosons have no pT"):
        events, _ = generated(data_dir, "lhe/madgraph-2.2.1-Z-fxfx.lhe.gz", "Z", "pylhe")
    assert (len(events), ak.sum(events.weight < 0)) == (10_000, 1852)


def test_pythia_events_without_a_light_lepton_are_skipped_and_counted(data_dir):
    with pytest.warns(AnalysisWarning, match="46 fail the test 'has a lepton'"):
        events, cutflow = generated(data_dir, "lhe/pythia-8.3.14-weakbosons.lhe", "W", "pylhe")
    assert counts(cutflow)[:2] == [100, 54]
    assert ak.max(events.l1.mass) < 0.2
    assert ak.max(imbalance(events).p) < 1e-5


def test_a_z_that_hepmc_does_not_record_is_rebuilt_before_fsr(data_dir):
    events, _ = generated(data_dir, "hepmc/tevatron-ee.hepmc", "Z", "pyhepmc")
    masses, weights = [], []
    for block in (data_dir / "hepmc" / "tevatron-ee.hepmc").read_text().split("\nE ")[1:]:
        rows = [line.split() for line in block.splitlines()]
        hard = [r[3:7] for r in rows if r and r[0] == "P" and r[2] in ("11", "-11") and r[8] == "3"]
        px, py, pz, energy = np.array(hard, dtype=float).sum(axis=0)
        masses.append(np.sqrt(energy**2 - px**2 - py**2 - pz**2))
        weights.append(float(rows[0][-1]))
    assert len(events) == 10
    np.testing.assert_allclose(events.boson.mass, masses, atol=1e-5)
    np.testing.assert_allclose(events.weight, weights)
    assert ak.any(events.boson.mass - (events.l1 + events.l2).mass > 0.01)
