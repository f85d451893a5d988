"""Files as experiments and tools write them, from `describe_files` to events."""

import functools
import http.server
import sys
import threading
import tomllib
from pathlib import Path
from unittest import mock

import awkward as ak
import numpy as np
import pyarrow.parquet
import pytest
import uproot
from event_samples import assert_same, columns_of, gather, lhe_file, store

from d0recoil.errors import AnalysisWarning, InputError
from d0recoil.events import Selection, w_events, z_events_from_leptons
from d0recoil.io import Sample, describe_files, read_generator, read_w, read_z
from d0recoil.io.tables import _branch_array
from d0recoil.parsing.naming import Names
from d0recoil.parsing.plan import Plan, Request
from d0recoil.parsing.reader import Reader

CUTS = Selection()
W = columns_of("l")
# Six times: a Z, a W, a W with a second, soft lepton, and an event with no lepton.
PT = ak.Array([[46.0, 44], [40], [41, 12], []] * 6)
ETA, PHI, ONE = PT / 100, PT / 20 - 1, ak.values_astype(ak.ones_like(PT), int)
CHARGE = 1 - 2 * ak.local_index(PT)
MET, ANGLE, FACTOR = np.linspace(20, 43, 24), np.linspace(-3, 3, 24), np.linspace(0.8, 1.2, 24)


def delphes():
    muons = ak.zip({"PT": PT, "Eta": ETA, "Phi": PHI, "Charge": CHARGE})
    met = ak.unflatten(ak.zip({"MET": MET, "Eta": ANGLE, "Phi": ANGLE}), 1)
    met, event = map(ak.from_regular, (met, ak.unflatten(ak.zip({"Weight": FACTOR**2}), 1)))
    return {"Muon": muons, "MissingET": met, "Event": event}


def hep_tutorial():
    parts = {"Px": PT * np.cos(PHI), "Py": PT * np.sin(PHI), "Pz": PT * np.sinh(ETA)}
    parts |= {"E": PT * np.cosh(ETA), "Charge": CHARGE, "Iso": PT / 50}
    met = {"MET_px": MET * np.cos(ANGLE), "MET_py": MET * np.sin(ANGLE)}
    return {f"Muon_{k}": v for k, v in parts.items()} | met | {"EventWeight": FACTOR**2}


def atlas(year):
    unit, stem = (1, "ScaleFactor") if year == 2025 else (1000, "scaleFactor")
    parts = {"pt": PT * unit, "eta": ETA, "phi": PHI, "charge": CHARGE, "type": 13 * ONE}
    parts |= {"flag": 513 * ONE} if year == 2016 else {"isTightID": ONE > 0}
    columns = {f"lep_{k}": v for k, v in parts.items()} | {"met_phi": ANGLE}
    columns |= {"met" if year == 2025 else "met_et": MET * unit, "mcWeight": FACTOR}
    columns |= {f"{stem}_PILEUP": FACTOR / 2, f"{stem}_BTAG": MET, f"{stem}_ELE": np.ones(24)}
    if year == 2025:
        columns |= {f"{stem}_{each}TRIGGER": MET for each in ("El", "Lep", "ML")}
        columns |= dict.fromkeys(("xsec", "kfac", "filteff"), np.full(24, 3.0))
        columns |= {"sum_of_weights": np.full(24, 27.0)}
    trigger = {2016: "TRIGGER", 2020: "LepTRIGGER", 2025: "MuTRIGGER"}[year]
    return columns | {f"{stem}_{trigger}": np.full(24, 2.0)}


def write(folder, columns):
    with uproot.recreate(folder / "a.root") as file:
        types = {name: ak.Array(each).type.content for name, each in columns.items()}
        file.mktree("t", types, field_name=lambda outer, inner: f"{outer}.{inner}").extend(columns)
    return folder / "a.root"


def described(paths, folder):
    return tomllib.loads(describe_files(paths, relative_to=folder))


@pytest.mark.parametrize("columns", [delphes(), hep_tutorial(), *map(atlas, (2016, 2020, 2025))])
def test_open_data_are_read_with_their_weights_and_a_veto(tmp_path, columns):
    settings = described([write(tmp_path, columns)], tmp_path)
    for reader, role, first in ((read_z, "z", 0), (read_w, "w", 1)):
        events, _ = gather(reader(Sample(**settings[role]).relative_to(tmp_path), CUTS))
        lepton = events.l1 if role == "z" else events.lepton
        found = [lepton.pt, events.met.pt, events.met.phi, events.weight]
        expected = [ak.firsts(PT[first::4]), *np.array([MET, ANGLE, FACTOR**2])[:, first::4]]
        np.testing.assert_allclose(found, expected)


def test_atlas_data_go_before_simulation_and_have_no_weight(tmp_path):
    data = store(tmp_path, "ttree", atlas(2020) | {"mcWeight": np.zeros(24)}, "data")
    with pytest.warns(AnalysisWarning, match=r"a\.root: its events are simulated"):
        w = described([write(tmp_path, atlas(2020)), data], tmp_path)["w"]
    assert w["files"] == ["data.root"]
    assert "weight" not in gather(read_w(Sample(**w).relative_to(tmp_path), CUTS))[0].fields


def test_data_and_simulation_of_one_layout_are_not_mixed(tmp_path):
    data = store(tmp_path, "ttree", hep_tutorial() | {"EventWeight": np.ones(24)}, "data")
    with pytest.warns(AnalysisWarning, match="its events are simulated"):
        assert described([write(tmp_path, hep_tutorial()), data], tmp_path)["z"]["files"] == [
            data.name
        ]


def test_a_z_needs_two_leptons_of_one_flavour(tmp_path):
    kinds = ak.where(np.arange(24) < 8, 13 * ONE, 12 + CHARGE)
    path = write(tmp_path, atlas(2025) | {"lep_type": kinds})
    _, cutflow = gather(read_z(Sample(files=path, leptons="lep", ignore=["weight"]), CUTS))
    assert (cutflow.passed, cutflow.lost("same flavour")) == (2, 4)
    leptons = ak.zip({"pt": PT, "eta": ETA, "phi": PHI, "charge": CHARGE, "pdgId": -CHARGE * kinds})
    assert len(z_events_from_leptons(leptons, {"pt": MET, "phi": ANGLE}, CUTS).events) == 2
    leptons = ak.zip({"pt": PT, "eta": ETA, "phi": PHI, "charge": CHARGE, "flavor": kinds})
    assert len(z_events_from_leptons(leptons, {"pt": MET, "phi": ANGLE}, CUTS).events) == 2


def family(name, size):
    return {f"{name}_pt": MET + size, f"{name}_phi": ANGLE / size, f"{name}_sumEt": MET * size}


LEPTON = columns_of("l", rows=24, met=False)


@pytest.mark.parametrize(
    "given",
    [
        {"met_pt": "PuppiMET_pt"},
        {"met_phi": "PuppiMET_phi"},
        {"met_pt": "PuppiMET_pt", "met_phi": "PuppiMET_phi"},
        {"met_pt": "1000 * PuppiMET_pt / 1000"},
        {"met_pt": "PuppiMET_pt + 0 * l_pt"},
    ],
)
def test_one_column_of_a_met_brings_its_family(tmp_path, given):
    path = store(tmp_path, "ttree", LEPTON | family("MET", 2) | family("PuppiMET", 3))
    events, _ = gather(read_w(Sample(files=path, columns=given)))
    found = [events.met.pt, events.met.phi, events.sum_et]
    np.testing.assert_allclose(found, list(family("", 3).values()))


def test_families_of_met_are_not_mixed_in_silence(tmp_path):
    both = LEPTON | family("PuppiMET", 3) | {"TkMET_pt": MET}
    old, new = (store(tmp_path, "ttree", both | family(n, 2), n) for n in ("MET", "PFMET"))
    with pytest.raises(InputError, match=r"different kinds of MET.*PuppiMET_pt"):
        list(read_w(Sample(files=[old, new])))
    with pytest.raises(InputError, match="needs MET: met_pt, met_phi"):
        list(read_w(Sample(files=old, columns={"met_pt": "TkMET_pt"})))
    with pytest.warns(AnalysisWarning, match="one kind of MET"):
        list(read_w(Sample(files=old, columns={"met_pt": "PuppiMET_pt", "met_phi": "MET_phi"})))


@pytest.mark.parametrize("tree", ["tlv", "math", "vec", "vtlv"])
def test_lorentz_vectors_as_root_writes_them(tree):
    """ROOT wrote TLorentzVector and Math::LorentzVector branches, alone and in std::vector."""
    sample = Sample(files=Path(__file__).with_name("lorentz-vectors.root"), tree=tree)
    if tree == "tlv":
        names = {f"l{n}_p{axis}": f"lep{n}_p{axis}" for n in "12" for axis in "xyz"}
        sample = sample.replace(columns=names)
    events, _ = gather(read_z(sample.replace(leptons="Muon" if tree[0] == "v" else None), CUTS))
    np.testing.assert_allclose(events.l1.pt, 40 + np.arange(10))
    found = [events.l2.pt, events.l2.eta, events.l2.phi, events.met.pt, events.met.phi]
    np.testing.assert_allclose(np.transpose(found), [[35, 0.3, 3, 30, 1]] * 10, rtol=1e-6)


def test_parquet_with_extension_types(tmp_path):
    muons = ak.zip({"pt": PT, "eta": ETA, "phi": PHI, "unused": ONE})
    table = ak.to_arrow_table(ak.Array({"Muon": muons, "met_pt": MET, "met_phi": ANGLE}))
    pyarrow.parquet.write_table(table, tmp_path / "a.parquet")
    events, _ = gather(read_w(Sample(files=tmp_path / "a.parquet", leptons="Muon"), CUTS))
    np.testing.assert_allclose(events.lepton.pt, [40, 41] * 6)


def test_unknown_columns_give_a_skeleton_and_other_trees_are_listed(tmp_path):
    columns = {name: W[name] for name in ("l_pt", "l_eta", "l_phi")}
    with uproot.recreate(tmp_path / "a.root") as file:
        file.mktree("big", columns | {"hole": W["met_pt"], "hole_angle": W["met_phi"]})
        file.mktree("log", {"x": np.ones(3)})
    with pytest.warns(AnalysisWarning, match=r"Replace each FILL_IN in \[w\]"):
        text = describe_files([tmp_path / "a.root"], relative_to=tmp_path)
    assert "hole, hole_angle" in text
    assert "Other trees: log (3 entries)" in text
    filled = text.replace('"FILL_IN"', '"hole"', 1).replace('"FILL_IN"', '"hole_angle"', 1)
    sample = Sample(**tomllib.loads(filled)["w"]).relative_to(tmp_path)
    assert_same(gather(read_w(sample))[0], w_events(W).events)


SLHA = "Block yukawa\n 24 1\nBLOCK MASS # x\n# y\n 23 91.2\n 24 7.98e+01\nDECAY 24 2.04"
POWHEG = "file generated with POWHEG-BOX-V2\n! Wmass 1\nWmass 79.8d0\nWwidth 2.04 ! GeV\n"
PYTHIA = "File written by Pythia8\n24:m0 = 79.8\n24:mWidth = 2.04\n24:doForceWidth = on"


@pytest.mark.parametrize(
    ("header", "beams", "shape", "collider"),
    [
        (f"<MGVersion>3.5</MGVersion>\n{SLHA}", "2212 2212 6500 6500", "fixed", "lhc13"),
        (f"{POWHEG}#running_width 1", "2212 2212 4.0E+03 4.0E+03", "fixed", "lhc8"),
        (f"{POWHEG}running_width 1", "2212 -2212 980 980", "running", "tevatron"),
        (PYTHIA, "2212 2212 6800 6800", "running", "lhc13"),
    ],
)
def test_the_lhe_header_gives_the_generator_settings(tmp_path, header, beams, shape, collider):
    expected = {"mass": 79.8, "width": 2.04, "line_shape": shape, "collider": collider}
    found = described([lhe_file(tmp_path, header, beams=beams)], tmp_path)["generator"]
    assert found == expected | {"files": ["a.lhe"], "lepton": "muon"}


def test_a_generator_of_another_lepton_than_the_data_draws_a_warning(tmp_path):
    data = write(tmp_path, atlas(2020) | {"lep_type": 11 * ONE})
    with pytest.warns(AnalysisWarning, match="The data hold electrons"):
        assert described([data, lhe_file(tmp_path)], tmp_path)["generator"]["lepton"] == "electron"


def test_lhe_files_of_another_mass_are_not_mixed_in(tmp_path):
    paths = [lhe_file(tmp_path, POWHEG.replace("79.8", m), name=f"{m}.lhe") for m in ("80", "81")]
    with pytest.warns(AnalysisWarning, match=r"81\.lhe: its generated mass"):
        assert described(paths, tmp_path)["generator"]["files"] == ["80.lhe"]


class Files(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture
def address(tmp_path):
    handler = functools.partial(Files, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_url_is_read_or_the_missing_package_is_named(tmp_path, address, monkeypatch):
    pytest.importorskip("aiohttp")
    store(tmp_path, "parquet", W), lhe_file(tmp_path)
    assert gather(read_w(Sample(files=f"http://{address}/sample.parquet")))[1].passed == 60
    assert gather(read_generator(Sample(files=f"http://{address}/a.lhe")))[1].passed == 1
    monkeypatch.setitem(sys.modules, "fsspec_xrootd", None)
    monkeypatch.setitem(sys.modules, "XRootD", None)
    with pytest.raises(InputError, match=r"missing\. Run: pip install fsspec-xrootd xrootd$"):
        list(read_w(Sample(files=f"root://{address}//a.root")))


def test_a_sample_that_names_no_leptons_is_read_like_the_data():
    data = Reader(
        leptons="Muon",
        lepton_cut="tightId",
        cut="trigger",
        columns={"met_pt": "PuppiMET_pt", "weight": "prescale"},
    )
    muons = [f"Muon_{part}" for part in ("pt", "eta", "phi", "charge", "tightId")]
    others = ["MET_pt", "MET_phi", "PuppiMET_pt", "PuppiMET_phi", "genWeight", "trigger"]
    request = Request("W", like=data)
    found = set(Plan.of(Reader(), request, Names(muons + others)).needed())
    assert found == {*muons, *others[2:]}
    flat = ["l_pt", "l_eta", "l_phi"]
    found = set(Plan.of(Reader(), request, Names(flat + muons + others)).needed())
    assert found == {*flat, "MET_pt", "MET_phi", "genWeight"}


def test_an_unsplit_math_vector_is_not_called_damaged():
    branch = mock.Mock(typename="ROOT::Math::LorentzVector<ROOT::Math::PtEtaPhiM4D<double>>")
    branch.array.side_effect = NotImplementedError("memberwise serialization")
    with pytest.raises(InputError, match="not split"):
        _branch_array(branch, 0, 1)


def test_a_flat_z_needs_one_flavour_too(tmp_path):
    kinds = {"l1_pdgId": np.full(60, 11), "l2_pdgId": np.resize([-11, -11, -13], 60)}
    path = store(tmp_path, "parquet", columns_of("l1", "l2") | kinds)
    assert gather(read_z(Sample(files=path)))[1].lost("same flavour") == 20


def test_parquet_with_categories_and_the_fields_of_vector(tmp_path):
    muons = ak.zip({"rho": PT, "eta": ETA, "phi": PHI, "tau": PT / 400, "q": CHARGE})
    table = ak.to_arrow_table(ak.Array({"GoodMuon": muons, "met": ak.zip({"x": MET, "y": ANGLE})}))
    labels = pyarrow.DictionaryArray.from_arrays(np.zeros(24, np.int8), ["2018"])
    pyarrow.parquet.write_table(table.append_column("era", labels), tmp_path / "a.parquet")
    settings = described([tmp_path / "a.parquet"], tmp_path)
    events, _ = gather(read_z(Sample(**settings["z"]).relative_to(tmp_path), CUTS))
    found = [events.l1.pt, events.l1.mass, events.met.px]
    np.testing.assert_allclose(found, [[46] * 6, [0.115] * 6, MET[::4]])


def test_delphes_as_coffea_names_it():
    assert Names(["MissingET_Phi", "MissingET_phi"]).find("MissingET.Phi") == "MissingET_Phi"
    assert Names(["Muon/Muon.PT"]).find("Muon_pt") == "Muon/Muon.PT"


def test_an_rntuple_converted_by_root_has_each_list_once(tmp_path):
    hidden = {"_collection0": ak.zip({"PSWeight": PT})}
    weights = {"genWeight": FACTOR, "PSWeight": PT, "otherWeight": PT[:, :0], "isSF": MET > 30}
    path = store(tmp_path, "rntuple", columns_of("l", rows=24) | weights | hidden)
    assert "_collection" not in describe_files([path], relative_to=tmp_path)
    assert described([path], tmp_path)["w"]["columns"] == {"weight": "genWeight"}


def test_init_takes_no_true_met_and_names_the_weights_that_it_leaves(tmp_path):
    true = {"GenMET_pt": MET, "GenMET_phi": ANGLE, "EventWeight": FACTOR, "puWeight": MET}
    path = store(tmp_path, "parquet", LEPTON | true | {"MET": MET, "METPhi": ANGLE})
    with pytest.warns(AnalysisWarning, match="EventWeight alone. Multiply it by puWeight"):
        found = described([path], tmp_path)["w"]["columns"]
    assert found == {"met_pt": "MET", "met_phi": "METPhi", "weight": "EventWeight"}


def test_simulations_that_stand_in_for_data_keep_to_their_own_boson(tmp_path):
    for name, pdg in (("z", [23, 13, -13]), ("w", [24, -13, 14])):
        parts = {"PID": pdg, "Status": [62, 1, 1], "M1": [-1, 0, 0], "PT": [9.0, 40, 40]}
        parts |= {"Eta": [0.0] * 3, "Phi": [0.0, 0, 3], "Mass": [85.0, 0, 0]}
        particles = ak.zip({key: [values] * 24 for key, values in parts.items()})
        write(tmp_path, delphes() | {"Particle": particles}).rename(tmp_path / f"{name}.root")
    settings = described([tmp_path / "z.root", tmp_path / "w.root"], tmp_path)
    assert [settings[name]["files"] for name in "zw"] == [["z.root"], ["w.root"]]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("<header>", "<header><!-- After <init> ... </init> come <event> ... </event>. -->"),
        ("</event>", "# this <event> is sound\n</event>\n<!-- no further <event> -->"),
        ("<event>", "<event> # the first"),
    ],
)
def test_lhe_comments_may_name_the_tags(tmp_path, old, new):
    path = lhe_file(tmp_path, tails=("", ""))
    path.write_text(path.read_text().replace(old, new))
    assert gather(read_generator(Sample(files=path)))[1].passed == 2
