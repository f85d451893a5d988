"""W and Z events from Pythia 8, which needs the extra ``pythia``."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any, Literal, TypeAlias

import awkward as ak
import numpy as np

from d0recoil._typing import Seed
from d0recoil.errors import InputError, import_extra
from d0recoil.kinematics import column
from d0recoil.simulation.decay import generator_record
from d0recoil.simulation.generator import Generator
from d0recoil.simulation.spectra import (
    Z_MASS,
    Z_WIDTH,
    ColliderName,
    Kind,
    Lepton,
    check_choice,
    load_collider,
)

__all__ = ["PythiaGenerator", "configure_pythia"]

Process: TypeAlias = Literal["W", "Z", "minimum_bias"]

MAX_SEED = 900_000_000
_BATCH = 250  # a whole event with multiparton interactions takes about 100 kB
_LEPTON_ID = {"electron": 11, "muon": 13}
BOSON_ID = {"W": 24, "Z": 23}
_PHOTON = 22


def _switch(on: bool) -> str:
    return "on" if on else "off"


def configure_pythia(
    process: Process,
    *,
    collider: ColliderName = "tevatron",
    lepton: Lepton = "electron",
    mass: float = 80.419,
    width: float = 2.039,
    fsr: bool = True,
    seed: int = 1,
    hadrons: bool = True,
    multiparton: bool = True,
    commands: Iterable[str] = (),
) -> Any:
    """An initialised, quiet ``pythia8mc.Pythia`` with the default tune.

    Parameters
    ----------
    process
        "W", "Z" (without the photon's exchange) or "minimum_bias" (all inelastic collisions).
    collider, lepton, mass, width, fsr
        As for `Generator`. The mass and width are the W's, whatever the process.
    seed
        From 1 to 900,000,000.
    hadrons
        Whether partons hadronize and hadrons decay.
    multiparton
        Whether to simulate multiparton interactions. Without them the boson's pT is too soft.
    commands
        Further Pythia settings, read last.
    """
    check_choice("process", process, Process)
    settings = Generator(collider=collider, lepton=lepton, mass=mass, width=width, fsr=fsr)
    if not 1 <= seed <= MAX_SEED:
        raise InputError(f"Pythia's seed must lie from 1 to {MAX_SEED:,}, but is {seed}.")
    preset = load_collider(collider)
    lines = [
        "Print:quiet = on",
        f"Beams:idB = {-2212 if preset.antiproton else 2212}",
        f"Beams:eCM = {preset.energy}",
        "Random:setSeed = on",
        f"Random:seed = {int(seed)}",
        f"HadronLevel:all = {_switch(hadrons)}",
        f"PartonLevel:MPI = {_switch(multiparton)}",
    ]
    boson = BOSON_ID["W" if process == "W" else "Z"]
    peak = (settings.mass, settings.width) if process == "W" else (Z_MASS, Z_WIDTH)
    if process == "minimum_bias":
        lines.append("SoftQCD:inelastic = on")
    else:
        low, high = preset.mass_range
        lines += [
            f"WeakSingleBoson:{'ffbar2W' if process == 'W' else 'ffbar2gmZ'} = on",
            f"{boson}:m0 = {peak[0]!r}",
            f"{boson}:mWidth = {peak[1]!r}",
            f"{boson}:doForceWidth = on",  # or else Pythia computes its own
            "WeakZ0:gmZmode = 2",  # with the photon's exchange, it ignores a forced Z width
            f"{boson}:onMode = off",
            f"{boson}:onIfAny = {_LEPTON_ID[lepton]}",
            f"PhaseSpace:mHatMin = {low}",
            f"PhaseSpace:mHatMax = {high}",
            f"TimeShower:QEDshowerByL = {_switch(fsr)}",
            "TimeShower:QEDshowerByGamma = off",  # the records have no place for further pairs
        ]

    pythia = import_extra("pythia8mc", "pythia").Pythia("", False)
    for line in [*lines, *commands]:
        if not pythia.readString(line):
            raise InputError(f"Pythia does not understand {line!r}. See its manual for the name.")
    if not pythia.init():
        raise InputError(
            "Pythia failed to initialise. Add 'Print:quiet = off' to the commands to see why."
        )
    used = pythia.particleData.m0(boson), pythia.particleData.mWidth(boson)
    if process != "minimum_bias" and not all(map(math.isclose, used, peak)):
        raise InputError(
            f"Pythia uses the mass and width {used} instead of {peak}. "
            "Set them with mass= and width=, and not among the commands."
        )
    return pythia


def batches(pythia: Any, size: int) -> Iterator[ak.Array]:
    """Exactly ``size`` events, in batches as ``nextBatch`` returns them."""
    while size > 0:
        batch = pythia.nextBatch(min(size, _BATCH))
        if len(batch) == 0:
            raise InputError("Pythia could not generate any event. Check its settings.")
        size -= len(batch)
        yield batch


def particle_columns(batch: ak.Array, *names: str) -> tuple[Any, ...]:
    """For all particles of a batch: the event of each, the rows px, py, pz, E, and these fields."""
    event = np.repeat(np.arange(len(batch)), ak.to_numpy(ak.num(batch["prt"])))
    flat = ak.flatten(batch["prt"][["p", *names]])
    momentum = np.stack([column(flat["p"][name]) for name in ("px", "py", "pz", "e")])
    return event, momentum, *(ak.to_numpy(flat[name]) for name in names)


def _decay_columns(batch: ak.Array, kind: Kind) -> tuple[Any, ...]:
    """l1, l2, boson and photons as rows px, py, pz, E; each event's photon count; the charge."""
    event, momentum, pdg, status, mother = particle_columns(batch, "id", "status", "mother1")
    mother = mother + np.searchsorted(event, event)  # counted from the start of the batch

    # The last copy of the boson has taken the whole recoil of the initial-state shower.
    copies = np.flatnonzero(np.abs(pdg) == BOSON_ID[kind])
    boson = copies[np.diff(event[copies], append=len(batch)) > 0]

    # Follow the final particles that come after it up their mothers, to it or past it.
    final = np.flatnonzero((status > 0) & (np.arange(len(pdg)) > boson[event]))
    ancestor, target = mother[final], boson[event[final]]
    while np.any(later := ancestor > target):
        ancestor[later] = mother[ancestor[later]]
    products = final[ancestor == target]

    photons, leptons = products[pdg[products] == _PHOTON], products[pdg[products] != _PHOTON]
    if not np.array_equal(event[leptons], np.repeat(np.arange(len(batch)), 2)):
        raise InputError("A boson did not decay to two leptons and photons. Check the settings.")
    is_first = pdg[leptons] % 2 == 1 if kind == "W" else pdg[leptons] > 0
    first, second = leptons[is_first], leptons[~is_first]
    return (
        *(momentum[:, rows] for rows in (first, second, boson, photons)),
        np.bincount(event[photons], minlength=len(batch)),
        -np.sign(pdg[first]).astype(np.int8),
    )


def generator_events(events: Iterable[ak.Array], kind: Kind) -> ak.Array:
    """Generator records from batches of Pythia's W or Z events."""
    nothing = (*[np.empty((4, 0))] * 4, np.empty(0, np.int64), np.empty(0, np.int8))
    parts = [nothing, *(_decay_columns(batch, kind) for batch in events)]
    l1, l2, boson, photons, counts, charge = (
        np.ascontiguousarray(np.concatenate(pieces, axis=-1)) for pieces in zip(*parts, strict=True)
    )
    offsets = np.concatenate([[0], np.cumsum(counts)])
    return generator_record(kind, l1, l2, boson, photons, offsets, charge)


class PythiaGenerator(Generator):
    """Pythia 8 behind the settings, methods and records of `Generator`.

    Each call starts a new Pythia, so ask for many events at once. Partons do not hadronize, which
    changes nothing in the records.

    Parameters
    ----------
    multiparton
        Whether to simulate multiparton interactions. Without them Pythia is several times faster,
        but too many bosons have a pT below 2.5 GeV.
    collider, lepton, fsr, mass, width
        As in `Generator`. The mass and the width are in GeV.
    """

    multiparton: bool = True

    def _generate(self, kind: Kind, size: int, rng: Seed) -> ak.Array:
        seed = int(np.random.default_rng(rng).integers(1, MAX_SEED, endpoint=True))
        pythia = configure_pythia(kind, seed=seed, hadrons=False, **self.model_dump())
        return generator_events(batches(pythia, size), kind)
