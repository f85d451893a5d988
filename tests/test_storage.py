import errno
import io
import os
import tracemalloc
import zipfile
from pathlib import Path

import hist
import numpy as np
import pytest
import uhi.io.zip
from numpy.lib import format as npy

from d0recoil.errors import InputError
from d0recoil.io import read_histogram
from d0recoil.storage import atomic_path, read_archive, write_archive


def example():
    rng = np.random.default_rng(1)
    histogram = hist.Hist(
        hist.axis.Variable([0, 0.25, 1, np.inf], name="pt", label="$p_T$ [GeV]", overflow=False),
        hist.axis.Regular(128, 0, 2 * np.pi, circular=True, name="psi", label="ψ"),
        hist.axis.Regular(3, 0.1, 0.7, name="u"),
        hist.axis.Integer(0, 2, name="n", flow=False),
        storage=hist.storage.Weight(),
        name="map",
        label="A map",
    )
    return histogram.fill(*rng.normal(size=(3, 500)), 1, weight=rng.normal(size=500))


def save(path, **histograms):
    write_archive(path, kind="maps", version=2, metadata={}, histograms=histograms)
    return path


def load(path):
    return read_archive(path, kind="maps", version=2)


def test_round_trip(tmp_path):
    path = tmp_path / "new" / "é a::b+c.zip"
    metadata = {"n": np.int64(3), "edges": np.array([1, np.inf]), "file": Path("z.root")}
    write_archive(path, kind="maps", version=1, metadata=metadata, histograms={"h": example()})
    version, metadata, histograms = load(path)
    assert (version, metadata) == (1, {"n": 3, "edges": [1, np.inf], "file": "z.root"})
    loaded = histograms["h"]
    assert loaded == example()
    assert loaded.axes["psi"].traits.circular
    assert (loaded.name, loaded.label, loaded.axes.label) == ("map", "A map", example().axes.label)
    assert loaded.sum(flow=True) == example().sum(flow=True) != loaded.sum()
    with zipfile.ZipFile(path) as archive:
        assert hist.Hist(uhi.io.zip.read(archive, "h")) == example()


def test_unknown_variances_stay_unknown(tmp_path):
    counts = hist.Hist.new.Reg(2, 0, 2).Double().fill([0.5])
    weighted = counts.copy().fill([0.5], weight=3)
    loaded = load(save(tmp_path / "a.zip", counts=counts, weighted=weighted)).histograms
    assert loaded["counts"].variances().tolist() == [1, 0]
    assert loaded["weighted"].variances() is None


@pytest.mark.parametrize(("filled", "most_bytes"), [(1, 1_300_000), (0.01, 60_000)])
def test_large_histograms(tmp_path, filled, most_bytes):
    rng = np.random.default_rng(1)
    large = hist.Hist.new.Reg(400, 0, 1).Reg(400, 0, 1).Double()
    large.view()[...] = rng.random(large.shape) * (rng.random(large.shape) < filled)
    path = save(tmp_path / "a.zip", large=large)
    assert load(path).histograms["large"] == large
    assert path.stat().st_size < most_bytes


def test_says_what_is_wrong_with_a_file(tmp_path):
    path = save(tmp_path / "a.zip", h=example())
    with pytest.raises(InputError, match="another kind"):
        read_archive(path, kind="templates", version=2)
    with pytest.raises(InputError, match="newer format"):
        read_archive(path, kind="maps", version=1)
    with pytest.raises(InputError, match=r"b\.zip does not exist"):
        load(tmp_path / "b.zip")
    with pytest.raises(InputError, match="Cannot read"):
        load(tmp_path)
    whole = path.read_bytes()
    for length in (0, 3, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="is truncated"):
            load(path)
    path.write_text("pt,phi\n")
    with pytest.raises(InputError, match="not a zip"):
        load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("notes.txt", "")
    with pytest.raises(InputError, match="did not write"):
        load(path)


def test_a_damaged_byte_never_changes_the_content(tmp_path):
    original = example()
    path = save(tmp_path / "a.zip", h=original)
    whole, messages = path.read_bytes(), []
    for position in range(0, len(whole), 41):
        damaged = bytearray(whole)
        damaged[position] ^= 0x55
        path.write_bytes(damaged)
        try:
            assert load(path).histograms["h"] == original
        except InputError as error:
            messages.append(str(error))
    assert sum("is corrupt" in message for message in messages) > 0.8 * len(whole) / 41


def test_pickled_arrays_are_refused(tmp_path):
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}], dtype=object))
    with (
        zipfile.ZipFile(save(tmp_path / "a.zip", h=example())) as source,
        zipfile.ZipFile(tmp_path / "b.zip", "w") as target,
    ):
        for name in source.namelist():
            target.writestr(name, pickled.getvalue() if "values" in name else source.read(name))
    with pytest.raises(InputError, match=r"corrupt.*pickle"):
        load(tmp_path / "b.zip")


def test_atomic_path_writes_an_ordinary_file(tmp_path):
    path = tmp_path / ("x" * 240 + ".lhe.gz")
    with atomic_path(path) as temporary:
        assert (temporary.parent, temporary.suffixes[-2:]) == (tmp_path, [".lhe", ".gz"])
        temporary.write_text("new")
        assert not path.exists()
    assert list(tmp_path.iterdir()) == [path]
    (tmp_path / "plain").write_text("")
    assert path.stat().st_mode == (tmp_path / "plain").stat().st_mode


@pytest.mark.parametrize(
    ("failure", "raised", "message"),
    [
        (OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)), InputError, r"a\.txt: No space"),
        (KeyboardInterrupt("stop"), KeyboardInterrupt, "stop"),
    ],
)
def test_a_failed_write_keeps_the_earlier_file(tmp_path, failure, raised, message):
    path = tmp_path / "a.txt"
    path.write_text("old")

    def write():
        with atomic_path(path) as temporary:
            temporary.write_text("half")
            raise failure

    with pytest.raises(raised, match=message):
        write()
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_obstacles_are_named(tmp_path):
    with pytest.raises(InputError, match="it is a folder"):
        save(tmp_path)
    with pytest.raises(InputError, match="a file stands where a folder is needed"):
        save(save(tmp_path / "a.zip") / "b.zip")


def npy_header(shape):
    stream = io.BytesIO()
    npy.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return stream.getvalue()


CLAIMS = {
    "axis": ("h.json", lambda text: text.replace(b'"bins": 128', b'"bins": 1280000000')),
    "array": ("h_storage_values.npy", lambda _: npy_header((10**6, 10**6))),
    "text": ("h.json", lambda text: text + b" " * 2**26),
    "entry": (None, None),
}


@pytest.mark.parametrize("read", [load, lambda path: read_histogram(path, "h")])
@pytest.mark.parametrize("claim", CLAIMS)
def test_an_absurd_size_is_refused_before_memory_is_taken(tmp_path, claim, read):
    changed, change = CLAIMS[claim]
    with (
        zipfile.ZipFile(save(tmp_path / "a.zip", h=example())) as source,
        zipfile.ZipFile(tmp_path / "b.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as target,
    ):
        for name in source.namelist():
            target.writestr(name, (change if name == changed else bytes)(source.read(name)))
        if claim == "entry":
            target.getinfo("h_storage_values.npy").file_size = 10**12
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"b\.zip.* claims? "):
            read(tmp_path / "b.zip")
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()
