"""Reading a compressed NanoAOD-like file on one worker and on two, by the clock on the wall."""

from __future__ import annotations

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import uproot
from reading import _jagged

from d0recoil import Analysis
from d0recoil.analysis.pipeline import Pipeline
from d0recoil.analysis.workers import open_workers


def lzma(baskets: int = 10, repeats: int = 3) -> list[dict[str, Any]]:
    rng = np.random.default_rng(1)
    with tempfile.TemporaryDirectory() as folder:
        with uproot.recreate(path := Path(folder, "w.root"), compression=uproot.LZMA(1)) as file:
            tree = file.mktree("events", _jagged(rng))
            for _ in range(baskets - 1):
                tree.extend(_jagged(rng))
        sample = {"files": path, "leptons": "Muon", "lepton_cut": "Muon_tightId"}
        analysis, found = Analysis(z=sample, w=sample, detector={"preset": "ideal"}), []

        def seconds(count: int) -> float:
            start = time.perf_counter()
            with open_workers(count) as workers:
                found.append(Pipeline(analysis, workers).w.hists["mt"].values())
            return time.perf_counter() - start

        one, two = np.min([(seconds(1), seconds(2)) for _ in range(repeats)], axis=0)
    assert all(np.array_equal(each, found[0]) for each in found)
    work = "Reading and selecting a million events from one LZMA file, two cores"
    return [
        {
            "work": work,
            "seconds": two,
            "baseline": "One core",
            "baseline_seconds": one,
            "target": 1.6,
        }
    ]
