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


LHE_EVENT = """ 3 1 1.5E+00 8.0E+01 7.8E-03 1.2E-01
 24 2 0 0 0 0 5.0E+00 0 1.5E+01 8.2E+01 8.046E+01 0 9
 -13 1 1 1 0 0 4.0E+01 0 9.0E+00 4.1E+01 0 0 9
 14 1 1 1 0 0 -3.5E+01 0 6.0E+00 3.551E+01 0 0 9
"""


def lhe_file(folder, header="", tails=("",), beams="2212 2212 6500 6500", name="a.lhe"):
    """One W event for each of the ``tails`` that follow its particles."""
    events = "".join(f"<event>\n{LHE_EVENT}{tail}</event>\n" for tail in tails)
    text = f'<LesHouchesEvents version="3.0">\n<header>\n{header}\n</header>\n<init>\n{beams} '
    text += f"0 0 0 0 -4 1\n1.0 0.1 1.0 1\n</init>\n{events}</LesHouchesEvents>\n"
    (folder / name).write_bytes(text.encode("latin1"))
    return folder / name
