"""Pools of Pythia events, cached on disk in blocks."""

from __future__ import annotations

import hashlib
import json
import math
import numbers
import os
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from d0recoil._typing import Floats, Integers
from d0recoil.errors import InputError, warn
from d0recoil.simulation.pythia import (
    BOSON_ID,
    MAX_SEED,
    Process,
    batches,
    configure_pythia,
    particle_columns,
)
from d0recoil.simulation.spectra import Z_MASS, Z_WIDTH, check_choice
from d0recoil.storage import atomic_path, check_sizes

ELECTROMAGNETIC, NEUTRAL_HADRON, POSITIVE_HADRON, NEGATIVE_HADRON = range(4)

_FORMAT = 1
_BLOCK = 5000
# Beyond the calorimeter's edge, since vertices are displaced and showers are wide.
_MAX_ETA = 4.8
_UNSEEN = (12, 13, 14, 16, 23, 24)  # neutrinos, muons and the undecayed boson
_NEUTRAL = (130, 310, 2112)
_COLUMNS = ("counts", "pt", "sinh_eta", "phi", "species", "boson", "charge", "quark_direction")


class Particles(NamedTuple):
    """The particles of many events, end to end. Event i has ``offsets[i]:offsets[i + 1]``."""

    offsets: Integers
    pt: Floats
    sinh_eta: Floats
    phi: Floats
    species: Integers


@dataclass(frozen=True, repr=False)
class Pool:
    """Events whose boson has not yet decayed. `build_pool` makes them.

    Attributes
    ----------
    process
        "W", "Z" or "minimum_bias".
    boson
        The rows px, py, pz, E in GeV. Minimum-bias events have zeros.
    charge, quark_direction
        The charge of the first lepton, and the sign of the incoming quark's pz.
    mass, width
        M and Γ in GeV that the bosons were generated with.
    particles
        Internal. Everything but the boson that can reach the calorimeter.
    """

    process: Process
    particles: Particles
    boson: Floats
    charge: Integers
    quark_direction: Integers
    mass: float
    width: float

    def __len__(self) -> int:
        return len(self.charge)

    def __repr__(self) -> str:
        return f"<Pool of {len(self):,} {self.process} events>"


def _columns(batch: ak.Array, process: Process) -> dict[str, Any]:
    event, momentum, pdg, status = particle_columns(batch, "id", "status")
    event, momentum, pdg = (each[..., status > 0] for each in (event, momentum, pdg))
    px, py, pz, _ = momentum
    pt, code = np.hypot(px, py), np.abs(pdg)
    seen = ~np.isin(code, _UNSEEN) & (np.abs(pz) < pt * math.sinh(_MAX_ETA))
    # Of the charged hadrons that live long enough, π, K and p have the sign of their code.
    species = np.select(
        [np.isin(code, (11, 22)), np.isin(code, _NEUTRAL), pdg > 0],
        [ELECTROMAGNETIC, NEUTRAL_HADRON, POSITIVE_HADRON],
        NEGATIVE_HADRON,
    )
    boson, charge, quark = np.zeros((len(batch), 4)), np.zeros(len(batch)), np.zeros(len(batch))
    if process != "minimum_bias":
        is_boson = code == BOSON_ID[process]
        boson[:] = momentum[:, is_boson].T
        charge[:] = np.sign(pdg[is_boson]) if process == "W" else -1
        # Entry 3 of Pythia's record is the parton from the beam that moves along +z.
        quark[:] = np.sign(ak.to_numpy(batch["prt"]["id"][:, 3]))
    return {
        "counts": np.bincount(event[seen], minlength=len(batch)),
        "pt": pt[seen].astype(np.float32),
        "sinh_eta": (pz[seen] / pt[seen]).astype(np.float32),
        "phi": np.arctan2(py[seen], px[seen]).astype(np.float32),
        "species": species[seen].astype(np.int8),
        "boson": boson,
        "charge": charge.astype(np.int8),
        "quark_direction": quark.astype(np.int8),
    }


def _joined(parts: Iterable[dict[str, Any]]) -> dict[str, Any]:
    pieces = list(parts)
    return {name: np.concatenate([each.pop(name) for each in pieces]) for name in list(pieces[0])}


def _read_block(path: Path) -> dict[str, Any] | None:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            check_sizes(arrays.zip)
            return {name: arrays[name] for name in _COLUMNS}
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        warn(f"The cached block {path} cannot be read ({error}), and is generated again.")
        return None


def _block(folder: Path, settings: dict[str, Any], index: int, size: int) -> dict[str, Any]:
    process = settings["process"]
    digest = hashlib.sha256(json.dumps([_FORMAT, _BLOCK, settings]).encode()).hexdigest()[:12]
    path = folder / f"{process}-{digest}" / f"block-{index:04}-{size}.npz"
    if (cached := _read_block(path)) is not None:
        return cached
    seed = int(np.random.default_rng([int(digest, 16), index]).integers(1, MAX_SEED))
    if process == "minimum_bias":
        pythia = configure_pythia(process, seed=seed)
    else:
        shape = {"mass": settings["mass"], "width": settings["width"]} if process == "W" else {}
        undecayed = [f"{BOSON_ID[process]}:mayDecay = off"]
        pythia = configure_pythia(process, seed=seed, commands=undecayed, **shape)
    arrays = _joined(_columns(batch, process) for batch in batches(pythia, size))
    with atomic_path(path) as temporary:
        np.savez(temporary, **arrays)
    return arrays


def check_size(size: Any, least: int) -> int:
    if not isinstance(size, numbers.Integral) or int(size) < least:
        raise InputError(
            f"The number of events must be an integer, {least} or more, but is {size!r}."
        )
    return int(size)


def build_pool(
    process: Process,
    size: int,
    *,
    mass: float = 80.450,
    width: float = 2.071,
    seed: int = 1,
    cache: str | os.PathLike[str] | None = None,
    progress: Callable[[int], object] | None = None,
) -> Pool:
    """Read a pool of Tevatron events from the cache, and generate with Pythia what is missing.

    Each block of 5,000 events is saved once it is whole, so an interrupted call resumes, and a
    larger pool reuses the whole blocks of a smaller one.

    Parameters
    ----------
    process
        "W", "Z" or "minimum_bias".
    size
        The number of events.
    mass, width
        The W's, in GeV. The other processes ignore them.
    seed
        Pools of different seeds, or of different processes, share no events.
    cache
        A folder. The default is ``$D0RECOIL_CACHE``, or else ``~/.cache/d0recoil``.
    progress
        Called after each block with its number of events.

    Returns
    -------
    Pool
        The events, for `FullSimulation`.
    """
    check_choice("process", process, Process)
    size = check_size(size, 1)
    folder = Path(cache or os.environ.get("D0RECOIL_CACHE") or "~/.cache/d0recoil").expanduser()
    mass, width = (float(mass), float(width)) if process == "W" else (Z_MASS, Z_WIDTH)
    settings = {"process": process, "mass": mass, "width": width, "seed": int(seed)}
    blocks = []
    for index, first in enumerate(range(0, size, _BLOCK)):
        blocks.append(_block(folder, settings, index, min(_BLOCK, size - first)))
        if progress is not None:
            progress(len(blocks[-1]["counts"]))
    arrays = _joined(blocks)
    offsets = np.concatenate([[0], np.cumsum(arrays["counts"])])
    particles = Particles(offsets, *(arrays[name] for name in Particles._fields[1:]))
    boson = np.ascontiguousarray(arrays["boson"].T)
    return Pool(process, particles, boson, arrays["charge"], arrays["quark_direction"], mass, width)
