"""Whole measurements from a simulation whose recoil, pile-up, muons and boson pT are all mistuned.

    python studies/full_chain.py shifts FOLDER [--batches 4] [--z 450000] [--w 1800000]
    python studies/full_chain.py steps FOLDER [--batches 3] [--z 150000] [--w 600000]
    python studies/full_chain.py pulls FOLDER [--batches 30] [--z 40000] [--w 150000]

The sizes count collisions. In `shifts` and `steps` the data and the simulation share theirs, so
most noise cancels. In `pulls` the simulation has three times as many of its own, and another mass
and width. Finished batches are kept in FOLDER.
"""

from __future__ import annotations

import argparse
import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from lhc_experiment import FITS, TOP, TOYS, changed, fitted, shifts, without, write

SIZES = {"shifts": (4, 450_000, 1_800_000), "steps": (3, 150_000, 600_000)}
SIZES["pulls"] = 30, 40_000, 150_000
OF_THE_Z = (
    "recoil_statistics", "z_backgrounds", "lepton_scale", "lepton_resolution", "boson_pt_statistics"
)  # fmt: skip
NO_BUDGET = {"budget": False}
# What each step adds, from the last to the first, and the settings without it.
STEPS: dict[str, dict[str, Any]] = {
    "Boson pT": {"calibration": {"boson_pt": False}},
    "Lepton calibration": {"calibration": {"lepton": False}},
    "Z background": {"z_backgrounds": None},
    "Pile-up and jets": {"library": None},
    "Recoil correction": {"z_simulation": None},
    "Nothing": {},
}


def batch(study: str, toy: str, index: int, z: int, w: int, folder: Path) -> dict[str, Any]:
    data = TOYS[toy]
    simulation, seed = data.simulation(), 2 * index + list(TOYS).index(toy)
    if study == "pulls":
        # The background is as far from its stated fraction as its uncertainty says.
        data = data.replace(top_fraction=np.random.default_rng(seed).normal(TOP, TOP / 10))
        simulation = simulation.replace(generator=data.generator.replace(mass=80.35, width=2.1))
        sections = write(folder, data, simulation, z, w, seed, times=3)
        fits = fitted(changed(sections, uncertainties={"replicas": 50}))["fits"]
        shift, total = shifts(fits, data), np.array([1e3 * fits[k].total for k in FITS])
        # The same W collisions with a right simulation leave what the calibrations add.
        right = data.replace(top_fraction=0.0, generator=simulation.generator)
        sections = write(folder, data, right, z, w, seed, times=3)
        left_out = dict.fromkeys(("z_simulation", "z_backgrounds", "library", "calibration"))
        control = fitted(changed(sections, **left_out, uncertainties=NO_BUDGET))["fits"]
        rows = np.array([[1e3 * fits[k].uncertainties[row] for k in FITS] for row in OF_THE_Z])
        added, quoted = shift - shifts(control, data), np.linalg.norm(rows, axis=0)
        found = {"Shift": shift, "Quoted total": total, "Pull": shift / total}
        return found | {"Added shift": added, "Added error": quoted, "Added pull": added / quoted}
    sections = changed(write(folder, data, simulation, z, w, seed), uncertainties=NO_BUDGET)
    found = {}
    if study == "steps":
        for name, undone in STEPS.items():
            found[name] = shifts(fitted(sections)["fits"], data)
            sections = changed(sections, **undone)
        return dict(reversed(found.items()))
    unnamed = without(sections, "fsr", "z_simulation", "w_simulation")
    for name, each in {"Shift": sections, "Shift, no fsr columns": unnamed}.items():
        found[name] = shifts(fitted(each)["fits"], data)
    return found | {"The second less the first": np.diff([*found.values()], axis=0)[0]}


def show(label: str, values: Any, errors: Any, digits: int) -> None:
    cells = (f"{a:.{digits}f} ± {b:.{digits}f}" for a, b in zip(values, errors, strict=True))
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=SIZES)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--toys", nargs="*", choices=TOYS, default=list(TOYS))
    for name in ("batches", "z", "w"):
        parser.add_argument(f"--{name}", type=int)
    given = parser.parse_args()
    asked = given.batches, given.z, given.w
    batches, z, w = (a or b for a, b in zip(asked, SIZES[given.study], strict=True))
    given.folder.mkdir(parents=True, exist_ok=True)
    found: dict[str, list[Any]] = {toy: [] for toy in given.toys}
    for index in range(batches):
        for toy, done in found.items():
            path = given.folder / f"{given.study}-{toy}-{z}-{w}-{index}.json"
            if not path.exists():
                with tempfile.TemporaryDirectory() as files:
                    made = batch(given.study, toy, index, z, w, Path(files))
                path.write_text(json.dumps({k: list(v) for k, v in made.items()}))
            done.append(json.loads(path.read_text()))
    if len(found) > 1:
        found["both"] = [each for done in found.values() for each in done]
    print("| Toy | | Mass, MT | Mass, pT | Mass, MET | Width, MT |\n" + "|---" * 6 + "|")
    for toy, done in found.items():
        for name in done[0]:
            values = np.array([each[name] for each in done])
            spread, digits = values.std(axis=0, ddof=1), 1 + name.lower().endswith("pull")
            show(f"{toy} | {name}", values.mean(axis=0), spread / np.sqrt(len(done)), digits)
            if name.lower().endswith("pull"):
                rms = np.sqrt(np.mean(values**2, axis=0))
                show(f"{toy} | {name}, RMS", rms, rms / np.sqrt(2 * len(done)), 2)


if __name__ == "__main__":
    main()
