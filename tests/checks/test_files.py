"""Faults that only some of a sample's files, or only some of the samples, have."""

from functools import cache, reduce
from operator import add

import awkward as ak
import numpy as np
import pytest
from checks.test_sample_checks import DETECTOR, checks, made
from shortcuts import rough_fits
from small_analysis import bare_analysis, run_quietly

from d0recoil.analysis import codec
from d0recoil.checks import files as files_module
from d0recoil.events import dilepton, flat_columns, recoil
from d0recoil.io import write_events
from d0recoil.parsing.tally import Chunk
from d0recoil.simulation import Generator


def of_files(role, files, chunks=1):
    parts = (
        checks(Chunk.of(events[start::chunks]).from_file(name, ()).events, role)
        for start in range(chunks)
        for name, events in files.items()
    )
    return reduce(add, parts)


def failed(role, files):
    return [each for each in of_files(role, files).findings(DETECTOR) if not each.passed]


def with_one_cut(role, keep):
    events = made(role[0])
    part = events[: len(events) // 4]
    return {"whole.root": events[len(part) :], "cut.root": part[keep(part)]}


@pytest.mark.parametrize(
    ("role", "keep", "quantity", "value"),
    [
        ("W data", lambda x: x.met.pt > 30, "MET", 30),
        ("W data", lambda x: x.lepton.pt > 30, "lepton pT", 30),
        ("W data", lambda x: abs(x.lepton.eta) < 0.8, "lepton |η|", 0.8),
        ("W data", lambda x: recoil(x).pt < 10, "recoil", 10),
        ("Z data", lambda x: x.met.pt < 8, "MET", 8),
        ("generator W", lambda x: x.l1.pt > 25, "lepton pT", 25),
        ("W simulation", lambda x: x.met.pt > 30, "MET", 30),
    ],
)
def test_a_cut_in_one_file_is_found_and_the_file_named(role, keep, quantity, value):
    found = {each.quantity: each for each in failed(role, with_one_cut(role, keep))}[quantity]
    assert found.value == pytest.approx(value, rel=0.02)
    assert "1 of the 2 tested (cut.root)" in found.message


@cache
def _jets(role):
    events = made(role[0])
    pt = (dilepton(events) if role == "Z data" else events.boson).pt
    return pt * np.random.default_rng(1).normal(1, 0.3, len(events)) > 12


SPLITS = {
    "at random": lambda _, x: np.arange(len(x)) % 7,
    "by jets": lambda role, _: _jets(role),
    "by the boson's pT": lambda _, x: np.digitize(x.boson.pt, [10, 30]),
    "by η": lambda _, x: abs(x["lepton" if "lepton" in x.fields else "l1"].eta) < 0.6,
    "by mass": lambda _, x: np.digitize(x.boson.mass, [75, 90]),
}


@pytest.mark.parametrize(
    ("role", "split"),
    [(role, name) for role in ("Z data", "W data") for name in ("at random", "by jets")]
    + [("W data", "by η"), ("W simulation", "by jets"), ("W simulation", "by the boson's pT")]
    + [("generator W", name) for name in SPLITS],
)
def test_a_whole_sample_passes_however_it_is_split(role, split):
    events = made(role[0])
    labels = np.asarray(SPLITS[split](role, events))
    assert not failed(role, {f"{k}.root": events[labels == k] for k in np.unique(labels)})


def test_neither_chunks_nor_order_matter_and_the_size_is_bounded(monkeypatch):
    files = with_one_cut("W data", lambda x: x.met.pt > 30)
    one, other = of_files("W data", files), of_files("W data", dict(reversed(files.items())), 3)
    assert codec.digest(one.files) == codec.digest(other.files)
    monkeypatch.setattr(files_module, "_FILES", 3)
    files = {f"{k}.root": made("W")[k * 500 : (k + 1) * 500] for k in range(6)}
    one, other = (of_files("W data", dict(x)).files for x in (files, reversed(files.items())))
    assert list(one.files) == list(other.files)
    assert len(one.files) == 3


@rough_fits()
def test_a_run_names_the_files_and_the_kinds_of_met(tmp_path):
    def written(name, events, met="met"):
        columns = {k.replace("met_", f"{met}_"): x for k, x in flat_columns(events).items()}
        write_events(tmp_path / name, columns)
        return tmp_path / name

    generated = Generator().w(40_000, rng=5)
    generated = {"a.parquet": generated[::2], "b.parquet": generated[1::2]}
    generated["b.parquet"] = ak.to_packed((b := generated["b.parquet"])[b.l1.pt > 25])
    w = with_one_cut("W data", lambda x: x.met.pt > 30)
    analysis = bare_analysis(
        tmp_path,
        z={"files": written("z.root", made("Z")[:3000], "MET")},
        w={"files": [written(*each, "PuppiMET") for each in w.items()]},
        generator={"files": [written(*x) for x in generated.items()], "mass": 80.4, "width": 2.1},
        library={"unfolding": "none"},
        templates={"events": 40_000},
        fits={"mass_mt": (60, 90)},
    )
    said = run_quietly(analysis).warnings
    for parts in (
        ("W data: The files differ", "cut.root", "MET"),
        ("generator W: The files differ", "b.parquet"),
        ("MET_pt in [z], PuppiMET_pt in [w]",),
    ):
        assert any(all(part in each for part in parts) for each in said), parts
