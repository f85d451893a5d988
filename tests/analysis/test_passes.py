"""Samples are read on the workers, once where the method allows, and checked as a whole."""

from collections import Counter

import awkward as ak
import numpy as np
import pytest
import uproot
import vector
from event_samples import columns_of, store
from experiment import TRUTH

from d0recoil import Analysis, AnalysisWarning, InputError
from d0recoil.analysis import chunks
from d0recoil.analysis.data_stage import w_data, z_data
from d0recoil.analysis.passes import WPass
from d0recoil.analysis.run import Run
from d0recoil.analysis.sample_settings import GeneratorSettings
from d0recoil.analysis.stages import Stages
from d0recoil.analysis.w_simulation import WSimulation
from d0recoil.analysis.workers import open_workers
from d0recoil.detector import Detector
from d0recoil.events import Selection, select_library_z, select_w, w_events, z_events_from_leptons
from d0recoil.io import Sample, flat_columns, read_w, read_z, write_events
from d0recoil.parsing.plan import Request
from d0recoil.recoil import correct_z
from d0recoil.recoil.model import draw_columns
from d0recoil.simulation import Generator, simulate_w, simulate_z

W = columns_of("l")
MUONS = {
    "pt": [[40.0, 45.0], [30.0], [35.0, 50.0]],
    "eta": [[0.1, 0.2], [0.3], [0.5, 2.0]],
    "phi": [[0.0, 3.0], [1.0], [1.0, 2.0]],
    "charge": [[1, -1], [-1], [1, -1]],
    "iso": [[0.1, 0.2], [0.3], [0.4, 0.5]],
}
EVENTS = {"MET_pt": np.full(3, 30.0), "MET_phi": np.zeros(3), "PV_npvs": np.array([7, 8, 9])}


@pytest.fixture
def nano(tmp_path):
    jets = {"Jet_pt": ak.Array([[35.0, 31.0, 20.0], [], [90.0]])}
    return store(tmp_path, "ttree", {"Muon": ak.zip(MUONS)} | jets | EVENTS)


def test_named_columns_and_the_charge_travel_from_the_file_to_the_library(nano):
    columns = {"npv": "PV_npvs", "njets": "sum(Jet_pt > 30)", "lepton_iso": "Muon_iso"}
    sample = Sample(files=nano, leptons="Muon", columns=columns | {"weight": "PV_npvs / 2"})
    wide = Selection(lepton_eta=2.4, z_mass=(1, 200), library_min_mass=0)
    ((z, _),) = read_z(sample, wide)
    corrected = correct_z(select_library_z(z, wide).events, Detector(preset="ideal"))
    names = ["npv", "njets", "l1_charge", "l2_charge", "l1_iso", "weight"]
    assert [corrected[name].to_list() for name in names] == [
        [7, 9], [2, 1], [-1, -1], [1, 1], [0.2, 0.5], [3.5, 4.5],
    ]  # fmt: skip
    ((w, _),) = read_w(sample, wide)
    assert (w.l_charge.to_list(), w.npv.to_list()) == ([-1], [8])


def test_leptons_that_the_default_selection_does_not_count_are_reported(nano):
    with pytest.warns(AnalysisWarning, match="1 hard leptons were not counted.*default Selection"):
        list(read_z(Sample(files=nano, leptons="Muon")))


def test_columns_in_memory_travel_too():
    more = {"njets": np.arange(60), "note": ["text"] * 60, "l_charge": np.full(60, -999)}
    events = w_events(W | more).events
    assert events.njets.to_list() == list(range(60))
    assert np.isnan(events.l_charge).to_list() == [True] * 60
    met = vector.zip({"pt": EVENTS["MET_pt"], "phi": EVENTS["MET_phi"]})
    z = z_events_from_leptons(ak.zip(MUONS), met, npv=EVENTS["PV_npvs"]).events
    assert z.npv.to_list() == [7]


def test_a_named_column_with_no_value_drops_its_row_and_a_misspelt_one_is_reported(tmp_path):
    path = store(tmp_path, "parquet", W | {"n": np.where(np.arange(60) < 3, -999, 2**60)})
    with pytest.warns(AnalysisWarning, match=r"3 of 60 rows .* hash \(3\)"):
        ((events, _),) = read_w(Sample(files=path, columns={"hash": "n"}))
    assert events.hash.to_list() == [2**60] * 57
    with pytest.warns(AnalysisWarning, match="'wieght' is only carried.*'weight'"):
        list(read_w(Sample(files=path, columns={"wieght": "l_pt"})))


def test_events_of_the_wrong_kind_are_refused():
    w, z = Generator().w(50, rng=1), Generator().z(50, rng=1)
    with pytest.raises(InputError, match="Expected generator Z events, but got generator W"):
        simulate_z(ak.concatenate([w, w[w.charge > 0]]), Detector(), TRUTH)
    with pytest.raises(InputError, match="Expected generator W events, but got generator Z"):
        simulate_w(ak.with_field(z, 1.0, "weight"), Detector(), TRUTH)
    with pytest.raises(InputError, match="Expected W events, but got Z"):
        select_w(simulate_z(z, Detector(), TRUTH, rng=1), radius=None)


def test_a_users_recoil_model_draws_the_same_in_any_chunks_if_it_follows_the_keys():
    class Keyed:
        def sample(self, boson, *, rng=None, keys=None):
            return TRUTH.sample(boson, rng=rng, keys=keys)

    class Unkeyed:
        def sample(self, boson, *, rng=None, keys=None):  # noqa: ARG002
            return TRUTH.sample(boson, rng=rng)

    pt, keys = np.full(20, 9.0), np.arange(20, dtype=np.uint64)

    def drawn(model, part):
        return draw_columns(model, pt[part], 0 * pt[part], keys[part])["px"]

    np.testing.assert_array_equal(drawn(Keyed(), np.s_[10:]), drawn(Keyed(), np.s_[:])[10:])
    # One seed for all chunks would give these the same noise over and over.
    assert not np.any(drawn(Unkeyed(), np.s_[10:]) == drawn(Unkeyed(), np.s_[:10]))


@pytest.fixture
def reads(monkeypatch):
    """The entries that were read of each branch."""
    entries, original = Counter(), uproot.TBranch.array

    def array(self, **options):
        entries[self.name] += options["entry_stop"] - options["entry_start"]
        return original(self, **options)

    monkeypatch.setattr(uproot.TBranch, "array", array)
    return entries


def test_z_and_w_events_of_the_same_files_are_read_together(tmp_path, reads):
    pairs = ak.zip(
        {k: [[45.0, 46.0], [40.0]] * 20 if k == "pt" else v[:2] * 20 for k, v in MUONS.items()}
    )
    met = {
        "MET_pt": np.full(40, 40.0),
        "MET_phi": np.full(40, 1 - np.pi),
        "luminosity": np.ones(40),
    }
    sample = {"files": store(tmp_path, "ttree", {"Muon": pairs} | met), "leptons": "Muon"}
    detector = {"preset": "ideal", "resolution": {"constant": 0.01}}
    analysis = Analysis(z=sample, w=sample, detector=detector, selection={"max_recoil": 50})
    with open_workers(1) as workers:
        run = Run(analysis, workers, Stages(analysis))
        assert (w_data(run).cutflow.passed, z_data(run).data.cutflow.passed) == (20, 20)
    assert z_data(run).data.match is not None  # which took a second pass, from memory
    assert reads["Muon_pt"] == reads["MET_pt"] == 40


@pytest.mark.parametrize("kind", ["root", "parquet"])
def test_pieces_and_memory_change_no_digit(tmp_path, kind, reads, monkeypatch):
    columns = columns_of("l", rows=45_000, weight=(0.5, 2))
    parts = [{k: v[i : i + 15_000] for k, v in columns.items()} for i in range(0, 45_000, 15_000)]

    write_events(path := tmp_path / f"w.{kind}", parts)
    job, found = WPass(Detector(preset="ideal"), Selection(max_recoil=200)), []
    for count, room in ((1, 10**9), (2, 10**9), (2, 2_000_000)):
        monkeypatch.setattr(chunks, "KEPT_BYTES", room)
        reads.clear()
        with open_workers(count) as workers:
            sample = chunks.Chunks(Sample(files=path), Request("W"), workers, 10_000, keep=True)
            assert len(sample.pieces("")) == 3
            found += [sample.sum("", job).result().hists["mt"] for _ in range(2)]
        assert reads["l_pt"] == (kind == "root") * (45_000 if room == 10**9 else 90_000)
    assert all(np.array_equal(each.values(), found[0].values()) for each in found)
    whole = select_w(w_events(columns).events, job.selection).events
    assert found[0].sum(flow=True).value == pytest.approx(ak.sum(whole.weight), rel=1e-12)


def test_generator_files_hand_on_the_conditions_that_they_have(tmp_path):
    columns = flat_columns(Generator().w(20, rng=1)) | {
        "njets": np.arange(20),
        "other": np.ones(20),
    }
    write_events(tmp_path / "gen.parquet", [columns])
    settings = GeneratorSettings(files=[tmp_path / "gen.parquet"], mass=80.4, width=2.1)
    with open_workers(1) as workers:
        files = WSimulation(settings, 1, workers, conditions=("npv", "njets")).files
        found = files.collect("", lambda events: [events]).result()[0]
    assert found.njets.to_list() == list(range(20))
    assert not {"npv", "x"} & set(found.fields)
