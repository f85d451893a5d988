"""Reading ROOT and selecting, against uproot reading the same columns.

Run as ``python benchmarks/reading.py``. Times are CPU seconds, the best of several runs.
"""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
import uproot
import vector

from d0recoil.events import Selection, select_w
from d0recoil.io import Sample, read_w

TARGET = 1 / 1.5
BASKET = 100_000
Columns = dict[str, Any]


def _flat(rng: np.random.Generator) -> Columns:
    pt, phi = rng.normal(36, 8, BASKET).clip(5), rng.uniform(-np.pi, np.pi, BASKET)
    met = -pt * np.exp(1j * phi) + rng.normal(0, 7, BASKET) + 1j * rng.normal(0, 7, BASKET)
    columns = {"l_pt": pt, "l_eta": rng.normal(0, 1, BASKET), "l_phi": phi}
    columns |= {"met_pt": np.abs(met), "met_phi": np.angle(met)}
    return {name: values.astype(np.float32) for name, values in columns.items()}


def _jagged(rng: np.random.Generator) -> Columns:
    """The same lepton first, and mostly soft ones after it."""
    flat, counts = _flat(rng), 1 + rng.poisson(0.5, BASKET)
    total, first = counts.sum(), np.cumsum(counts) - counts
    muons = {
        "pt": 3 + rng.exponential(10, total),
        "eta": rng.normal(0, 1, total),
        "phi": rng.uniform(-np.pi, np.pi, total),
    }
    for part, values in muons.items():
        values[first] = flat[f"l_{part}"]
    muons = {part: values.astype(np.float32) for part, values in muons.items()}
    muons["tightId"] = rng.random(total) < 0.9
    collection = ak.unflatten(ak.zip(muons), counts)
    return {"Muon": collection, "met_pt": flat["met_pt"], "met_phi": flat["met_phi"]}


def _plain_selection(arrays: ak.Array, cuts: Selection) -> ak.Array:
    """The selected leptons' pT, by awkward and vector alone."""
    arrays = ak.values_astype(arrays, np.float64)
    prefix = "Muon" if "Muon_pt" in arrays.fields else "l"
    lepton = vector.zip({part: arrays[f"{prefix}_{part}"] for part in ("pt", "eta", "phi")})
    met = vector.zip({"pt": arrays["met_pt"], "phi": arrays["met_phi"]})
    accepted = (lepton.pt > cuts.lepton_pt) & (abs(lepton.eta) < cuts.lepton_eta)
    if prefix == "Muon":
        lepton = lepton[accepted & (arrays["Muon_tightId"] != 0)]
        accepted = ak.num(lepton) == 1
        lepton = lepton[accepted][:, 0].to_Vector2D()
    else:
        lepton = lepton[accepted].to_Vector2D()
    met = met[accepted]
    mt = np.sqrt(2 * lepton.pt * met.pt * (1 - np.cos(lepton.deltaphi(met))))
    passed = (met.pt > cuts.min_met) & ((lepton + met).pt < cuts.max_recoil)
    return lepton.pt[passed & (mt > cuts.mt[0]) & (mt < cuts.mt[1])]


def _seconds(job: Callable[[], Any]) -> float:
    start = time.process_time()
    job()
    return time.process_time() - start


def _compare(work: str, sample: Sample, names: list[str], repeats: int) -> dict[str, Any]:
    cuts = Selection()

    def ours() -> list[ak.Array]:
        return [select_w(chunk.events, cuts).events for chunk in read_w(sample, cuts)]

    def baseline() -> ak.Array:
        with uproot.open(sample.files[0], array_cache=None) as file:
            return file["events"].arrays(names)

    found, expected = ak.concatenate(ours()).lepton.pt, _plain_selection(baseline(), cuts)
    np.testing.assert_allclose(ak.to_numpy(found), ak.to_numpy(expected), rtol=1e-12)
    seconds = np.min([(_seconds(ours), _seconds(baseline)) for _ in range(repeats)], axis=0)
    return {
        "work": work,
        "baseline": "uproot reading the same columns",
        "seconds": float(seconds[0]),
        "baseline_seconds": float(seconds[1]),
        "target": TARGET,
    }


def reading(events: int = 2_000_000, repeats: int = 5) -> list[dict[str, Any]]:
    """Time a flat and a jagged file of W events, in float32 with uproot's default compression."""
    rng, rows = np.random.default_rng(1), []
    collection = {"leptons": "Muon", "lepton_cut": "Muon_tightId"}
    with tempfile.TemporaryDirectory() as folder:
        for label, make, settings in (("flat", _flat, {}), ("jagged", _jagged, collection)):
            path = Path(folder) / f"{label}.root"
            with uproot.recreate(path) as file:
                tree = file.mktree("events", make(rng))
                for _ in range(events // BASKET - 1):
                    tree.extend(make(rng))
            with uproot.open(path) as file:
                names = [name for name in file["events"].keys() if name != "nMuon"]  # noqa: SIM118
            work = f"Reading ROOT and selecting, {label}"
            rows.append(_compare(work, Sample(files=path, **settings), names, repeats))
    return rows


if __name__ == "__main__":
    for row in reading():
        ours, theirs = row["seconds"], row["baseline_seconds"]
        print(f"{row['work']}: {ours:.3f} s, uproot {theirs:.3f} s, ratio {ours / theirs:.2f}")
