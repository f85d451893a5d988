"""Whole commands, by the clock on the wall and with their peak memory."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

Rows = list[dict[str, Any]]
INPUTS = {"mass": 80.419, "width": 2.039}


def timed(*arguments: Any, **environment: str) -> tuple[float, float]:
    """The seconds and the peak memory in GB of Python with these arguments."""
    start, quiet = time.perf_counter(), subprocess.DEVNULL
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(
        command, stdout=quiet, stderr=quiet, env=os.environ | environment
    ) as child:
        _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, command
    return time.perf_counter() - start, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def measurement(work: str, folder: str, *arguments: Any, **environment: str) -> dict[str, Any]:
    seconds, memory = timed("-m", "d0recoil", *arguments, "--out", folder, **environment)
    for name, fit in json.loads(Path(folder, "result.json").read_text())["fits"].items():
        others = fit["uncertainties"]
        errors = fit["stat"], others["recoil_statistics"] or 0.04, others["lepton_scale"] or 0.0
        assert abs(fit["value"] - INPUTS[name.partition("_")[0]]) < 3 * sum(errors), fit
    return {"work": f"{work}; {memory:.2f} GB", "seconds": seconds}


def start() -> Rows:
    commands = {
        "`import d0recoil`": ("-c", "import d0recoil"),
        "`d0recoil --help`": ("-m", "d0recoil", "-h"),
    }
    return [
        {"work": k, "seconds": min(timed(*v)[0] for _ in range(3))} for k, v in commands.items()
    ]


def demo() -> Rows:
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as cache:
        return [
            measurement(f"`demo` with its budget, {when}", folder, "demo", NUMBA_CACHE_DIR=cache)
            for when in ("first run", "once compiled")
        ]


def scale() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        sizes = "--z-events", 180_000, "--w-events", 5_000_000
        return [measurement("`demo` at ten times the size", folder, "demo", *sizes)]


def billion() -> Rows:
    from d0recoil.analysis.demo import write_demo

    with tempfile.TemporaryDirectory() as folder:
        settings = write_demo(folder)
        settings.write_text(
            settings.read_text("utf-8") + "[templates]\nevents = 1_000_000_000\n", "utf-8"
        )
        return [measurement("`run` with a billion template events", folder, "run", settings)]


def lhc() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        return [measurement("`demo --collider lhc13`", folder, "demo", "--collider", "lhc13")]


def lhc_scale() -> Rows:
    from d0recoil.analysis.demo import write_demo

    with tempfile.TemporaryDirectory() as folder:
        settings = write_demo(folder, collider="lhc13", z_events=1_000_000, w_events=4_000_000)
        work = "`run` on 4 million W, a million Z, and three times as much full simulation"
        return [measurement(work, folder, "run", settings)]
