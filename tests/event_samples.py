"""Small samples in our flat columns, and ways to store and compare them, for tests of reading."""

import csv

import awkward as ak
import numpy as np
import pyarrow.parquet
import uproot

from d0recoil.events import CutFlow

FORMATS = ("ttree", "rntuple", "parquet", "csv")


def columns_of(*leptons, rows=60, seed=0, met=True, **extra):
    rng = np.random.default_rng(seed)
    columns = {}
    for name in leptons:
        columns[f"{name}_pt"] = rng.uniform(15, 60, rows)
        columns[f"{name}_eta"] = rng.uniform(-1.5, 1.5, rows)
        columns[f"{name}_phi"] = rng.uniform(-np.pi, np.pi, rows)
    if met:
        columns["met_pt"] = rng.uniform(1, 60, rows)
        columns["met_phi"] = rng.uniform(-np.pi, np.pi, rows)
    return columns | {name: rng.uniform(*limits, rows) for name, limits in extra.items()}


def store(folder, kind, columns, name="sample"):
    """Write a file with the format's own library, not with ours."""
    path = folder / f"{name}.{'root' if kind in ('ttree', 'rntuple') else kind}"
    if kind == "parquet":
        table = ak.to_arrow_table(ak.Array(columns), extensionarray=False)
        with path.open("wb") as stream:
            pyarrow.parquet.write_table(table, stream)
    elif kind == "csv":
        with path.open("w", newline="", encoding="utf-8") as stream:
            rows = zip(*map(ak.to_list, columns.values()), strict=True)
            csv.writer(stream).writerows([list(columns), *rows])
    else:
        with path.open("w+b") as stream, uproot.recreate(stream) as file:
            (file.mktree if kind == "ttree" else file.mkrntuple)("events", columns)
    return path


def gather(chunks):
    chunks = list(chunks)
    events = ak.concatenate([chunk.events for chunk in chunks])
    return events, sum((chunk.cutflow for chunk in chunks), CutFlow())


def counts(cutflow):
    return [count.events for count in cutflow.steps.values()]


def assert_same(found, expected, tolerance=1e-11):
    assert sorted(found.fields) == sorted(expected.fields)
    assert len(found) == len(expected)
    for field in expected.fields:
        if expected[field].fields:
            assert_same(found[field], expected[field], tolerance)
        else:
            one, other = (ak.to_numpy(ak.ravel(each[field])) for each in (found, expected))
            np.testing.assert_allclose(one, other, rtol=0, atol=tolerance, err_msg=field)
