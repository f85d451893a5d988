import json
import zipfile

import awkward as ak
import hist
import numpy as np
import pytest
import uhi.io.json
import uhi.io.zip
import uproot
from event_samples import FORMATS, assert_same, columns_of, gather, store

from d0recoil.errors import AnalysisWarning, InputError
from d0recoil.events import generator_events, z_events
from d0recoil.io import (
    Sample,
    flat_columns,
    read_generator,
    read_generator_with_columns,
    read_histogram,
    read_z,
    write_events,
)

SUFFIXES = pytest.mark.parametrize("suffix", [".root", ".parquet", ".csv"])


@SUFFIXES
def test_z_events_come_back(tmp_path, suffix):
    events = z_events(columns_of("l1", "l2", l2_mass=(0, 1), weight=(-1, 1), sum_et=(9, 99))).events
    path = tmp_path / f"W+ é::1{suffix}"
    assert write_events(path, (flat_columns(events[part]) for part in np.s_[:0, :7, 7:7, 7:])) == 60
    assert list(tmp_path.iterdir()) == [path]
    assert_same(gather(read_z(Sample(files=path)))[0], events)


@SUFFIXES
def test_generator_events_come_back_even_if_the_first_chunk_has_no_photon(tmp_path, suffix):
    photons = columns_of("photon", seed=1, met=False)
    lists = {name: ak.unflatten(each, np.arange(60) // 20) for name, each in photons.items()}
    events = generator_events(columns_of("l", "nu", met=False) | lists).events
    write_events(path := tmp_path / f"gen{suffix}", map(flat_columns, (events[:7], events[7:])))
    found, _ = gather(read_generator(Sample(files=path), chunk_size=7))
    assert ak.num(found.photons).to_list() == ak.num(events.photons).to_list()
    assert_same(found, events)


@SUFFIXES
@pytest.mark.parametrize("kind", FORMATS)
def test_every_row_and_column_of_the_input_can_be_kept(tmp_path, kind, suffix):
    columns = columns_of("l", "nu", rows=9, met=False)
    columns["l_pt"][4] = -999
    columns["event"] = 2**55 + np.arange(9)
    columns["tag"] = ak.Array(["a", "b, c", "é"] * 3)
    columns["jets"] = ak.Array([[], [1.5], [2.5, 3.0]] * 3)
    with pytest.warns(AnalysisWarning, match="1 of 9 rows"):
        chunks = list(
            read_generator_with_columns(Sample(files=store(tmp_path, kind, columns)), chunk_size=4)
        )
    usable = np.concatenate([chunk.usable for chunk in chunks])
    assert np.flatnonzero(~usable) == [4]
    pt = np.concatenate([chunk.events.l1.pt for chunk in chunks])
    np.testing.assert_allclose(pt, columns["l_pt"][usable])

    write_events(path := tmp_path / f"out{suffix}", (chunk.columns for chunk in chunks))
    with pytest.warns(AnalysisWarning):
        (again,) = read_generator_with_columns(Sample(files=path))
    for name, values in columns.items():
        assert ak.to_list(again.columns[name]) == ak.to_list(values)


@SUFFIXES
def test_no_rows_make_a_file_with_the_columns(tmp_path, suffix):
    columns = columns_of("l", "nu", rows=0, met=False)
    path = tmp_path / f"none{suffix}"
    assert write_events(path, columns) == 0
    (chunk,) = read_generator_with_columns(Sample(files=path))
    assert (list(chunk.columns), len(chunk.events)) == (list(columns), 0)


def test_root_gets_nan_for_missing_values_and_columns_for_nested_records(tmp_path):
    events = ak.Array({"x": [1.5, None], "Muon": [[{"pt": 3.0}], []], "nMuon": [1, 0]})
    write_events(tmp_path / "a.root", events)
    with uproot.open(tmp_path / "a.root") as file:
        arrays = file["events"].arrays()
    assert sorted(arrays.fields) == ["Muon_pt", "nMuon", "x"]
    np.testing.assert_array_equal(arrays.x, [1.5, np.nan])


@SUFFIXES
def test_a_failure_leaves_the_earlier_file_whole(tmp_path, suffix):
    (path := tmp_path / f"out{suffix}").write_text("earlier")
    with pytest.raises(InputError, match="Only some of the events have the columns y"):
        write_events(path, [{"x": [1.0]}, {"x": [2.0], "y": [3.0]}])
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "earlier")


@pytest.mark.parametrize("suffix", [".root", ".parquet"])
def test_fractions_are_never_cut_to_the_first_chunks_integers(tmp_path, suffix):
    with pytest.raises(InputError, match="one"):
        write_events(tmp_path / f"out{suffix}", [{"x": [1]}, {"x": [2.5]}])


def test_an_unknown_suffix_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"\.root, \.parquet, \.csv"):
        write_events(tmp_path / "out.txt", [{"x": [1.0]}])


@pytest.mark.parametrize("suffix", [".root", ".json", ".zip"])
def test_histograms(tmp_path, suffix):
    table = hist.Hist.new.Var([0, 1, 3], name="pt").Reg(2, -1, 1, name="eta").Weight()
    table.fill([0.5, 2, 2, 9], [-0.5, 0.5, 0.5, 0], weight=[1, 2, 3, 4])
    path, tables = tmp_path / f"a::b{suffix}", {"first": table * 2, "efficiency": table}
    if suffix == ".root":
        with path.open("w+b") as stream, uproot.recreate(stream) as file:
            file.update(tables)
    elif suffix == ".json":
        path.write_text(json.dumps(tables, default=uhi.io.json.default))
    else:
        with zipfile.ZipFile(path, "w") as archive:
            for name, each in tables.items():
                uhi.io.zip.write(archive, name, each)
    found = read_histogram(path, "efficiency")
    np.testing.assert_array_equal(found.view(flow=True), table.view(flow=True))
    assert (found.axes.label, found.axes[0].edges.tolist()) == (("pt", "eta"), [0, 1, 3])
    with pytest.raises(InputError, match="Did you mean 'efficiency'"):
        read_histogram(path, "eficiency")
    with pytest.raises(InputError, match="several histograms: first, efficiency"):
        read_histogram(path)


def test_parquet_pages_carry_checksums(tmp_path):
    import pyarrow.parquet as pq

    path, values = tmp_path / "a.parquet", np.random.default_rng(1).random(2000)
    write_events(path, {"x": values})
    assert pq.read_table(path, page_checksum_verification=True)["x"].to_pylist() == list(values)
    damaged = bytearray(path.read_bytes())
    damaged[4096:4608] = bytes(512)
    path.write_bytes(damaged)
    with pytest.raises(OSError, match="checksum"):
        pq.read_table(path, page_checksum_verification=True)


def test_a_ttree_cannot_hold_dates(tmp_path):
    with pytest.raises(InputError, match=r"'day'\. Write Parquet"):
        write_events(tmp_path / "a.root", {"day": np.zeros(3, "datetime64[s]")})
