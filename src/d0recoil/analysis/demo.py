"""Pseudo-data for 1 fb⁻¹ at the Tevatron, or for the LHC, and the analysis.toml that fits them."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np

from d0recoil._writing import staged
from d0recoil.analysis import lhc_demo
from d0recoil.analysis.seeds import stream
from d0recoil.analysis.workers import Progress
from d0recoil.detector import Detector
from d0recoil.errors import InputError
from d0recoil.events import Selection, select_library_z, select_w
from d0recoil.io import flat_columns, write_events
from d0recoil.recoil import ParameterizedRecoil
from d0recoil.simulation import Generator, simulate_w, simulate_z

MASS, WIDTH = 80.419, 2.039
Z_EVENTS, W_EVENTS = 18_000, 500_000
_CHUNK = 100_000
_FIRST_LINE = "# Written by d0recoil demo, which replaces this file each time."
_SETTINGS = f"""\
# The pseudo-data have a mass of {MASS} GeV, a width of {WIDTH} GeV and the parameterized recoil.
seed = SEED

[z]
files = ["z.root"]

[w]
files = ["w.root"]

[generator]  # the templates start from other values than the pseudo-data have
mass = 80.35
width = 2.1

[detector]
preset = "d0"
"""
# The files hold more than the analysis selects, as real ones do.
_PRESELECTION = {
    "z": Selection(lepton_pt=20, lepton_eta=1.6, library_min_mass=70),
    "w": Selection(lepton_pt=20, lepton_eta=1.1, min_met=20, max_recoil=30, mt=(40, 1000)),
}


def _pseudo_data(
    boson: str, wanted: int, seed: int, progress: Progress
) -> Iterator[dict[str, Any]]:
    """Chunks of preselected events, until ``wanted`` of them pass the analysis's cuts."""
    generator, detector = Generator(mass=MASS, width=WIDTH), Detector()
    generate, simulate, select = {
        "z": (generator.z, simulate_z, select_library_z),
        "w": (generator.w, simulate_w, select_w),
    }[boson]
    rng, loose, passed = stream(seed, f"demo {boson}"), _PRESELECTION[boson], 0
    while passed < wanted:
        generated = generate(_CHUNK, rng=rng)
        events = simulate(
            generated, detector, ParameterizedRecoil(), rng=rng, max_eta=loose.lepton_eta
        )
        events = select(events, loose, radius=detector.radius).events
        numbered = ak.with_field(events, np.arange(len(events)), "row")
        rows = select(numbered, radius=detector.radius).events["row"][: wanted - passed]
        passed += len(rows)
        events = events[: rows[-1] + 1] if passed == wanted else events
        progress(f"Simulating {boson.upper()} events", passed, wanted)
        columns = flat_columns(events)
        yield {
            k: v
            for k, v in columns.items()
            if not k.startswith(("boson", "fsr")) and "mass" not in k
        }


def write_demo(
    folder: str | os.PathLike[str],
    *,
    collider: str = "tevatron",
    z_events: int | None = None,
    w_events: int | None = None,
    seed: int = 1,
    progress: Progress = lambda *_: None,
) -> Path:
    """Write the files of events and analysis.toml, and return the path of the last."""
    if collider == "lhc13":
        text, sizes = (
            lhc_demo.SETTINGS,
            (z_events or lhc_demo.Z_EVENTS, w_events or lhc_demo.W_EVENTS),
        )
        files = lhc_demo.samples(lhc_demo.DATA, *sizes, seed, progress)
    else:
        text, wanted = _SETTINGS, {"z": z_events or Z_EVENTS, "w": w_events or W_EVENTS}
        files = {f"{k}.root": _pseudo_data(k, size, seed, progress) for k, size in wanted.items()}
    settings = Path(folder, "analysis.toml")
    is_ours = settings.is_file() and settings.read_bytes().startswith(_FIRST_LINE.encode())
    for name in ("analysis.toml", *files):
        if Path(folder, name).exists() and not (is_ours and _names(settings, name)):
            raise InputError(
                f"{Path(folder, name)}: the demo would replace this file, which it did not write. "
                "Choose another folder."
            )
    with staged(folder) as aside:
        for name, chunks in files.items():
            write_events(aside / name, chunks)
        (aside / settings.name).write_text(
            f"{_FIRST_LINE}\n{text}".replace("SEED", str(seed)), "utf-8"
        )
    return settings


def _names(settings: Path, name: str) -> bool:
    return name == settings.name or f'"{name}"'.encode() in settings.read_bytes()
