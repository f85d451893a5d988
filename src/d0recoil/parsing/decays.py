"""Find a boson's leptons and FSR photons in a generator's list of particles."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from d0recoil._typing import Booleans, Floats
from d0recoil.events.records import GENERATED, Boson
from d0recoil.parsing.columns import Column, Lists

PHOTON = 22
BOSONS = {"Z": 23, "W": 24}
FLAVOURS = {None: (11, 13), "electron": (11,), "muon": (13,)}
TELLING_EVENTS = 200
"""The events at the start of a file that decide which boson it holds."""
_LIGHT_LEPTONS = {11, 12, 13, 14}
_HARD_PARENTS = {1, 2, 3, 4, 5, 6, 21, 2212}
_PARTS = ("px", "py", "pz", "E")


class Particles(NamedTuple):
    """One event. ``mother`` is an index or -1, and ``momenta`` has rows of px, py, pz, E."""

    pdg: Sequence[int]
    final: Sequence[bool]
    mother: Sequence[int]
    momenta: Floats
    weight: float


class Decay(NamedTuple):
    l1: int
    l2: int
    photons: list[int]
    boson: int | None


def _copies(event: Particles, index: int) -> list[int]:
    """A particle and its earlier copies, back to where it was made."""
    chain = [index]
    while (up := event.mother[chain[-1]]) >= 0 and event.pdg[up] == event.pdg[index]:
        if up in chain:
            break
        chain.append(up)
    return chain


def _is_pair(first: int, second: int, boson: Boson, flavours: Collection[int]) -> bool:
    charged, other = sorted((abs(first), abs(second)))
    return first * second < 0 and charged in flavours and other == charged + (boson == "W")


def find_decays(event: Particles, boson: Boson, flavours: Collection[int]) -> list[Decay]:
    """Each decay of the boson to these leptons. Those from taus and hadrons do not count."""
    pdg, mother = event.pdg, event.mother
    final = [i for i, stable in enumerate(event.final) if stable]
    chains: dict[int, list[int]] = {}
    leptons = [i for i in final if abs(pdg[i]) in _LIGHT_LEPTONS]
    for index in sorted(leptons, key=lambda i: event.momenta[i, 3]):
        chain = _copies(event, index)
        chains[chain[-1]] = chain  # where a lepton radiated a pair, the hardest is the lepton

    # Sherpa records no boson, and MadGraph none that is far off its mass shell.
    recorded = any(abs(code) in BOSONS.values() for code in pdg)
    families: dict[int | None, list[list[int]]] = {}
    for origin, chain in chains.items():
        parent = mother[origin]
        if parent >= 0 and abs(pdg[parent]) == BOSONS[boson]:
            families.setdefault(parent, []).append(chain)
        elif not recorded and (parent < 0 or abs(pdg[parent]) in _HARD_PARENTS):
            families.setdefault(None, []).append(chain)

    # A photon that the shower turned into a pair still carried its energy away.
    split = {up for up, code in zip(mother, pdg, strict=True) if 0 < abs(code) <= 16}
    light = [i for i, code in enumerate(pdg) if code == PHOTON and (event.final[i] or i in split)]
    decays = []
    for source, family in families.items():
        pairs = [
            pair
            for pair in combinations(family, 2)
            if _is_pair(pdg[pair[0][0]], pdg[pair[1][0]], boson, flavours)
        ]
        if source is not None and len(pairs) > 1:  # PHOTOS hangs radiated pairs on the boson
            pairs = [max(pairs, key=lambda pair: sum(event.momenta[c[0], 3] for c in pair))]
        for pair in pairs:
            first, second = sorted(pair, key=lambda chain: (abs(pdg[chain[0]]), -pdg[chain[0]]))
            emitters = {*first, *second, source}
            photons = [i for i in light if mother[_copies(event, i)[-1]] in emitters]
            decays.append(Decay(first[0], second[0], photons, source))
    return decays


def commoner_boson(events: Sequence[Particles]) -> Boson | None:
    """The boson of which more of these events hold a leptonic decay; None if none holds one."""
    w, z = (sum(bool(find_decays(each, b, FLAVOURS[None])) for each in events) for b in ("W", "Z"))
    return "Z" if z > w else "W" if w else None


def decay_columns(
    events: Iterable[Particles], boson: Boson, flavours: Collection[int]
) -> tuple[dict[str, Column], dict[str, Booleans]]:
    """Our Cartesian columns with a row for each event, and the cuts that skip the unfit ones."""
    photons: list[Floats] = [np.empty((0, 4))]
    vectors, counts, weights, has_lepton, found = [], [], [], [], []
    for event in events:
        decays = find_decays(event, boson, flavours)
        weights.append(event.weight)
        has_lepton.append(any(11 <= abs(code) <= 16 for code in event.pdg))
        found.append(len(decays))
        if len(decays) != 1:
            vectors.append(np.zeros((3, 4)))
            counts.append(0)
            continue
        l1, l2, radiated, parent = decays[0]
        momenta = event.momenta
        total = momenta[[l1, l2, *radiated]].sum(axis=0)
        if parent is not None and np.isfinite(momenta[parent]).all():
            total = momenta[parent]
        vectors.append(np.array([momenta[l1], momenta[l2], total]))
        photons.append(momenta[radiated])
        counts.append(len(radiated))

    table, radiation = np.reshape(vectors, (-1, 3, 4)), np.concatenate(photons)
    columns: dict[str, Column] = {"weight": np.array(weights, dtype=np.float64)}
    for i, prefix in enumerate((*GENERATED[boson], "boson")):
        columns |= {f"{prefix}_{part}": table[:, i, j] for j, part in enumerate(_PARTS)}
    for j, part in enumerate(_PARTS[:3]):
        columns[f"photon_{part}"] = Lists(np.array(counts, dtype=np.int64), radiation[:, j])
    names = " or ".join({11: "e", 13: "μ"}[code] for code in flavours)
    return columns, {
        "has a lepton": np.array(has_lepton, dtype=bool),
        f"has a {boson} decay to {names}": np.array(found) > 0,
        "has only one": np.array(found) == 1,
    }
