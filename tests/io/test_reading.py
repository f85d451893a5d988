import awkward as ak
import numpy as np
import pytest
import uproot
from event_samples import FORMATS, assert_same, columns_of, counts, gather, store
from pydantic import ValidationError

from d0recoil.errors import AnalysisWarning, InputError
from d0recoil.events import w_events, z_events
from d0recoil.io import Sample, read_w, read_z

W = columns_of("l")


def w_from(files, chunk_size=1000, **settings):
    return gather(read_w(Sample(files=files, **settings), chunk_size=chunk_size))


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("size", [7, 1000])
def test_every_format_and_chunk_size_gives_the_same_events(tmp_path, kind, size):
    columns = columns_of("l1", "l2", weight=(-1, 2), quality=(0, 1))
    expected = z_events(columns).events[columns["quality"] > 0.3]
    columns["metpt"] = columns.pop("met_pt")
    path = store(tmp_path, kind, columns)
    sample = Sample(
        files=path, columns={"met_pt": "metpt", "quality": "quality"}, cut="quality > 0.3"
    )
    chunks = list(read_z(sample, chunk_size=size))
    assert max(chunk.cutflow.steps["all"].events for chunk in chunks) == min(size, 60)
    events, cutflow = gather(chunks)
    assert_same(events, expected, 0)
    assert counts(cutflow) == [60, len(expected), len(expected)]
    assert cutflow.steps["all"].weight == pytest.approx(columns["weight"].sum())


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize(
    "setting", [{"columns": {"weight": "wgt"}}, {"cut": "wgt > 0"}], ids=["mapped", "cut"]
)
def test_a_named_column_must_exist(tmp_path, kind, setting):
    with pytest.raises(InputError, match=r"sample\.\w+: The setting .* names 'wgt', which is not"):
        w_from(store(tmp_path, kind, W), **setting)


def test_only_the_needed_branches_are_read(tmp_path, monkeypatch):
    path, read = store(tmp_path, "ttree", W | {"other": W["l_pt"]}), set()
    original = uproot.TBranch.array
    monkeypatch.setattr(
        uproot.TBranch, "array", lambda self, **k: read.add(self.name) or original(self, **k)
    )
    w_from(path)
    assert read == set(W)


def test_many_baskets_are_read_whole_and_in_order(tmp_path):
    columns = columns_of("l", rows=45_000)
    with uproot.recreate(tmp_path / "w.root") as file:
        tree = file.mktree("events", dict.fromkeys(columns, np.float64))
        for part in np.s_[:3000, 3000:7000, 7000:40_000, 40_000:]:
            tree.extend({name: each[part] for name, each in columns.items()})
    assert_same(w_from(tmp_path / "w.root", 9000)[0], w_events(columns).events, 0)


def test_a_mapped_recoil_wins_over_the_files_met(tmp_path):
    path = store(tmp_path, "csv", W | {"ux": W["l_eta"], "uy": W["l_phi"]})
    events, _ = w_from(path, columns={"u_px": "ux", "u_py": "uy"})
    np.testing.assert_allclose(-(events.lepton.px + events.met.px), W["l_eta"], atol=1e-12)
    with pytest.raises(InputError, match="recoil needs MET"):
        w_from(path, columns={"u_px": "ux"})
    with pytest.raises(InputError, match="maps boson_pt, which these events cannot use"):
        w_from(path, columns={"boson_pt": "ux"})


MUONS = {
    "pt": [[40.0, 45.0], [30.0], [], [40.0, 50.0], [35.0, 36.0], [31.0, 10.0]],
    "eta": [[0.1, 0.2], [0.3], [], [0.0, 0.1], [0.5, 0.6], [0.2, 0.2]],
    "phi": [[0.0, 3.0], [1.0], [], [1.0, 2.0], [1.0, -2.0], [0.0, 1.0]],
    "charge": [[1, -1], [1], [], [1, 1], [1, -1], [1, -1]],
    "tight": [[1, 1], [1], [], [1, 1], [0, 1], [1, 1]],
}
MET = {"MET_pt": np.arange(1.0, 7.0), "MET_phi": np.zeros(6), "trigger": np.arange(6) < 5}


@pytest.mark.parametrize(
    ("kind", "nested"), [*((kind, False) for kind in FORMATS), ("parquet", True), ("rntuple", True)]
)
def test_a_jagged_collection_is_counted(tmp_path, kind, nested):
    muons = {f"Muon_{part}": ak.Array(values) for part, values in MUONS.items()}
    path = store(tmp_path, kind, ({"Muon": ak.zip(MUONS)} if nested else muons) | MET)
    sample = Sample(
        files=path, leptons="Muon", lepton_cut="tight & (Muon_pt > MET_pt)", cut="trigger"
    )
    z, cutflow = gather(read_z(sample, chunk_size=2))
    assert counts(cutflow) == [6, 5, 5, 2, 1, 1]
    np.testing.assert_allclose([z.l1.pt, z.l2.pt, z.met.pt], [[45], [40], [1]])
    np.testing.assert_allclose(gather(read_w(sample))[0].lepton.pt, [30, 36])
    with pytest.raises(InputError, match=r"set leptons to a jagged collection \(Muon\)"):
        w_from(path)
    with pytest.raises(InputError, match=r"no collection 'Mu'.*found: Muon"):
        w_from(path, leptons="Mu")


def test_atlas_open_data_needs_only_its_collection_and_unit(tmp_path):
    columns = {f"lep_{part}": ak.Array(values) for part, values in MUONS.items()}
    columns["lep_pt"] = columns["lep_pt"] * 1000
    columns["lep_E"] = columns["lep_pt"] * np.cosh(columns["lep_eta"])
    columns |= {
        "met_et": MET["MET_pt"] * 1e4,
        "met_phi": MET["MET_phi"],
        "mcWeight": np.ones(6) / 2,
    }
    path = store(tmp_path, "ttree", columns)
    events, _ = w_from(path, leptons="lep", unit="MeV")
    np.testing.assert_allclose([events.lepton.pt, events.met.pt], [[30, 31], [20, 60]])
    np.testing.assert_allclose(events.lepton.E, events.lepton.p)
    assert events.weight.to_list() == [0.5, 0.5]
    with pytest.raises(InputError, match=r'sample\.root: .*unit = "MeV"'):
        w_from(path, leptons="lep", chunk_size=1)


@pytest.mark.filterwarnings("ignore:.*have a duplicate")
def test_dropped_rows_are_reported_once_with_totals(tmp_path):
    columns = columns_of("l", sum_et=(20, 90))
    columns["sum_et"][:14], columns["l_eta"][20] = np.nan, -999
    files = [store(tmp_path, kind, columns, kind) for kind in FORMATS]
    with pytest.warns(AnalysisWarning, match=r"60 of 240 rows.*sum_et \(56\), l_eta \(4\)") as seen:
        events, cutflow = w_from(files, 7)
    told = [each for each in seen if "duplicate" not in str(each.message)]
    assert (len(told), len(events), counts(cutflow)) == (1, 180, [240, 180])


def test_no_usable_row_is_an_error(tmp_path):
    with pytest.raises(InputError, match=r"sample\.csv: no event is left.*l_pt"):
        w_from(store(tmp_path, "csv", W | {"l_pt": [None] * 60}), 7)


@pytest.mark.parametrize("second", [{}, {"sum_et": np.full(200, -999.0)}], ids=["absent", "blank"])
def test_an_optional_column_that_one_file_lacks_is_left_out_of_all(tmp_path, second):
    files = [
        store(tmp_path, "ttree", columns_of("l", sum_et=(20, 90)), "first"),
        store(tmp_path, "parquet", columns_of("l", rows=200) | second, "second"),
    ]
    with pytest.warns(AnalysisWarning, match=r"sum_et .*second\.parquet") as seen:
        chunks = list(read_w(Sample(files=files), chunk_size=50))
    assert len(seen) == 1
    assert {tuple(chunk.events.fields) for chunk in chunks} == {("lepton", "met")}
    assert gather(chunks)[1].passed == 260


@pytest.mark.filterwarnings("ignore:.*have a duplicate")
def test_more_files_than_stay_open(tmp_path):
    for i in range(20):
        store(tmp_path, "parquet", W | {"weight": np.full(60, i + 1.0)}, f"{i:02}")
    assert w_from(tmp_path / "*.parquet")[0].weight[::60].to_list() == list(range(1, 21))


@pytest.mark.parametrize("size", [1, 7])
def test_a_run_of_hard_events_is_no_wrong_unit_in_any_chunking(tmp_path, size):
    columns = columns_of("l")
    columns["l_pt"][:7] = 10_000
    assert len(w_from(store(tmp_path, "ttree", columns), size)[0]) == 60


def test_one_file_in_another_unit_is_named(tmp_path):
    few = {name: each[:9] * (1000 if "pt" in name else 1) for name, each in W.items()}
    with pytest.raises(InputError, match=r"odd\.csv: .*looks like MeV"):
        w_from([store(tmp_path, "csv", W), store(tmp_path, "csv", few, "odd")], 1)


@pytest.mark.parametrize("kind", FORMATS)
def test_a_file_with_no_rows_merges_as_nothing(tmp_path, kind):
    empty = store(tmp_path, kind, {name: each[:0] for name, each in W.items()}, "empty")
    assert counts(w_from([empty, store(tmp_path, kind, W)])[1]) == [60, 60]
    with pytest.raises(InputError, match=r"empty.*there are no events"):
        w_from(empty)


def test_a_file_of_no_bytes_merges_as_nothing_with_a_warning(tmp_path):
    (tmp_path / "failed.root").touch()
    with pytest.warns(AnalysisWarning, match=r"failed\.root: the file is empty"):
        assert len(w_from([tmp_path / "failed.root", store(tmp_path, "ttree", W)])[0]) == 60


def test_several_trees_are_listed_and_the_newest_cycle_is_read(tmp_path):
    with uproot.recreate(path := tmp_path / "w.root") as file:
        file.mktree("w", {name: each[:5] for name, each in W.items()})
        file.mktree("w", W)
    assert len(w_from(path)[0]) == 60
    with uproot.update(path) as file:
        file.mktree("folder/other", {name: each[:9] for name, each in W.items()})
    with pytest.raises(InputError, match="several trees: w, folder/other"):
        w_from(path)
    with pytest.raises(InputError, match=r"no tree 'x'.*w, folder/other"):
        w_from(path, tree="x")
    assert len(w_from(path, tree="folder/other")[0]) == 9


def test_duplicate_branch_names_do_not_shift_the_others(tmp_path):
    path = store(tmp_path, "ttree", {"twin_a": W["l_eta"], "twin_b": W["l_phi"]} | W)
    path.write_bytes(path.read_bytes().replace(b"twin_b", b"twin_a"))
    with uproot.open(path) as file:
        assert file["events"].keys().count("twin_a") == 2
    assert_same(w_from(path)[0], w_events(W).events, 0)


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("name", ["a:b", "a::b", "x.root:events", "W+ é 1", "w[1]*", "<script>"])
def test_an_odd_name_means_that_exact_file(tmp_path, kind, name):
    store(tmp_path, kind, columns_of("l", rows=5), "w1")
    path = store(tmp_path, kind, W, name)
    assert len(gather(read_w(Sample(files=path.name).relative_to(tmp_path)))[0]) == 60


@pytest.mark.parametrize("kind", ["ttree", "rntuple", "parquet"])
def test_a_truncated_file_is_named(tmp_path, kind):
    path = store(tmp_path, kind, columns_of("l", rows=3000))
    path.write_bytes(path.read_bytes()[:20_000])
    with pytest.raises(InputError, match=r"sample\.\w+: the file cannot be read"):
        w_from(path)


def test_globs_work_in_a_folder_whose_name_looks_like_one(tmp_path):
    (folder := tmp_path / "run[1]" / "data").mkdir(parents=True)
    paths = [str(store(folder, "csv", W, name)) for name in "ab"]
    assert Sample(files="data/*.csv").relative_to(folder.parent).paths() == paths
    assert Sample(files="data\\a.csv").relative_to(folder.parent).paths() == paths[:1]
    for files, message in [
        ("*.root", "no file matches"),
        (tmp_path / "c.csv", "no such file"),
        (".", "is a folder"),
        (["a.csv", "*.csv"], "listed twice"),
    ]:
        with pytest.raises(InputError, match=message):
            Sample(files=files).relative_to(folder).paths()


@pytest.mark.parametrize("kind", ["ttree", "parquet", "csv"])
def test_urls_and_their_globs(tmp_path, kind):
    path = store(tmp_path, kind, W)
    for url in (path.as_uri(), f"file://{tmp_path}/*{path.suffix}"):
        assert len(gather(read_w(Sample(files=url).relative_to("elsewhere")))[0]) == 60


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"files": []}, "at least 1"),
        ({"colums": {}}, "Did you mean 'columns'"),
        ({"columns": {"metpt": "x"}}, "Did you mean 'met_pt'"),
        ({"columns": {"MET": "met_pt"}}, "Our name goes on the left"),
        ({"unit": "keV"}, "'GeV' or 'MeV'"),
        ({"lepton_cut": "x > 1"}, "lepton_cut needs leptons"),
        ({"cut": '__import__("os").getcwd()'}, "no function '__import__'"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValidationError, match=message):
        Sample(**{"files": "a.root"} | settings)
