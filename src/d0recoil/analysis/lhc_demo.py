"""LHC pseudo-data with pile-up and a top background, and a mistuned simulation of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import awkward as ak
import numpy as np

from d0recoil.analysis.seeds import stream
from d0recoil.analysis.workers import Progress
from d0recoil.events import flat_columns, select_library_z, select_w
from d0recoil.simulation.lhc_toy import SELECTION, LhcToy

Z_EVENTS, W_EVENTS = 50_000, 250_000
DATA = LhcToy(top_fraction=0.005)
SIMULATED_MASS, SIMULATED_WIDTH = 80.35, 2.1
_SIMULATED_FOR_EACH = 3
_CHUNK = 200_000
_TRUTH = ("boson", "fsr")
# The files hold more than the analysis selects, as real ones do. A simulation has no cut on the
# recoil or on MET, since the correction changes them.
_LOOSE = SELECTION.replace(lepton_pt=20, lepton_eta=2.5, z_mass=(60, 120), library_min_mass=0)
_LOOSE = _LOOSE.replace(min_met=0, max_recoil=1e4, mt=(0, 1e4))

SETTINGS = f"""\
# The pseudo-data have a mass of {DATA.generator.mass} and a width of {DATA.generator.width} GeV.
# Their simulation has another recoil, pile-up, boson pT, and muon scale and resolution.
seed = SEED

[z]
files = ["z.parquet"]

[w]
files = ["w.parquet"]

[[z_backgrounds]]
name = "top"
files = ["top.parquet"]
fraction = {DATA.top_fraction}
uncertainty = 0.0005

[z_simulation]
files = ["z_simulation.parquet"]

[w_simulation]
files = ["w_simulation.parquet"]
mass = {SIMULATED_MASS}
width = {SIMULATED_WIDTH}

[generator]
collider = "lhc13"
lepton = "muon"

[selection]
lepton_eta = {SELECTION.lepton_eta}
max_recoil = {SELECTION.max_recoil}

[library]
conditions = ["npv"]
categories = {{ njets = [0, 1, 2] }}

[calibration]
lepton = true
boson_pt = true

[channels]
charge = true
eta = [0, 1.2, 2.4]

[uncertainties]
w_like = true
"""


def _chunks(
    name: str, make: Callable[..., ak.Array], wanted: int, seed: int, progress: Progress
) -> Iterator[dict[str, Any]]:
    """Until about ``wanted`` events pass the analysis's cuts."""
    rng, passed = stream(seed, f"demo {name}"), 0.0
    select = select_w if name.startswith("w") else select_library_z
    while passed < wanted:
        events = select(make(min(_CHUNK, wanted), rng=rng), _LOOSE).events
        count = select(events, SELECTION).cutflow.passed
        events = events[: int(np.ceil(len(events) * min((wanted - passed) / max(count, 1), 1)))]
        passed += count
        progress(f"Simulating {name}", int(min(passed, wanted)), wanted)
        columns = flat_columns(events).items()
        hidden = ("event", "l_mass", "l1_mass", "l2_mass", *_TRUTH * ("simulation" not in name))
        yield {k: v for k, v in columns if not k.startswith(hidden)}


def samples(
    data: LhcToy, z_events: int, w_events: int, seed: int, progress: Progress, **mistuned: bool
) -> dict[str, Iterator[dict[str, Any]]]:
    """The chunks of each file. ``mistuned`` are arguments of `LhcToy.simulation`."""
    generator = data.generator.replace(mass=SIMULATED_MASS, width=SIMULATED_WIDTH)
    simulation = data.simulation(**mistuned).replace(generator=generator)
    sources = {
        "z": (data.z, z_events),
        "w": (data.w, w_events),
        "top": (simulation.top, max(z_events // 20, 1000)),
        "z_simulation": (simulation.z, _SIMULATED_FOR_EACH * z_events),
        "w_simulation": (simulation.w, _SIMULATED_FOR_EACH * w_events),
    }
    return {f"{k}.parquet": _chunks(k, *each, seed, progress) for k, each in sources.items()}
