"""Time each piece of work beside its baseline, and check that both give the same answer.

    python benchmarks/run.py [NAME ...]

With no name, everything but "scale", "billion" and "lhc_scale" runs, which take minutes each.
"""

from __future__ import annotations

import argparse
import importlib
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
# The module of each benchmark, and whether it is held to one core.
BENCHMARKS = {
    "templates": ("overlay", True),
    "two_cores": ("overlay", False),
    "sample": ("overlay", True),
    "correction": ("correction", True),
    "generator": ("generator", True),
    "general": ("unfolding", True),
    "library": ("unfolding", True),
    "reading": ("reading", True),
    "lzma": ("workers", False),
    "start": ("commands", False),
    "demo": ("commands", False),
    "lhc": ("commands", False),
    "ensemble": ("overlay", False),
    "scale": ("commands", False),
    "billion": ("commands", False),
    "lhc_scale": ("commands", False),
}
LONG = ("scale", "billion", "lhc_scale")


def line(row: dict[str, Any]) -> str:
    cells = [row["work"], f"{row['seconds']:.3g} s", "", "", ""]
    if row.get("baseline"):
        ratio = row["baseline_seconds"] / row["seconds"]
        cells[2:4] = f"{row['baseline']}: {row['baseline_seconds']:.3g} s", f"{ratio:.3g}"
    if row.get("target"):
        cells[4] = f"{row['target']:.3g}"
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(BENCHMARKS))
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"unknown benchmarks: {', '.join(unknown)}")
    if arguments.here:
        (name,) = arguments.names
        sys.path.append(str(HERE.parent / "tests"))  # the plain twins live there
        print(json.dumps(getattr(importlib.import_module(BENCHMARKS[name][0]), name)()))
        return
    print("| Work | Time | Baseline | Speed-up | Target |\n|---|---|---|---|---|")
    for name in arguments.names or [each for each in BENCHMARKS if each not in LONG]:
        # A process for each, so that none inherits another's memory or threads.
        limit = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} if BENCHMARKS[name][1] else {}
        command = [sys.executable, __file__, "--here", name]
        output = subprocess.check_output(command, env=os.environ | limit, text=True)
        print(*map(line, json.loads(output.splitlines()[-1])), sep="\n", flush=True)


if __name__ == "__main__":
    main()
