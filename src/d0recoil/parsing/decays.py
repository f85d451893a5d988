"""Find a boson's leptons and FSR photons in a generator's lists of particles."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from d0recoil._typing import Booleans, Floats, Integers
from d0recoil.errors import InputError
from d0recoil.events.cutflow import CutFlow
from d0recoil.events.records import GENERATED, Boson
from d0recoil.parsing.columns import Column, Lists
from d0recoil.parsing.tally import SKIPPED

PHOTON, TAU = 22, 15
BOSONS = {"Z": 23, "W": 24}
FLAVOURS = {None: (11, 13), "electron": (11,), "muon": (13,)}
TELLING_EVENTS = 200
"""The events at the start of a file that decide which boson it holds."""
ONLY_ONE = "has only one"
PARTS = ("px", "py", "pz", "E")
_HARD_PARENTS = (1, 2, 3, 4, 5, 6, 21, 2212)


@dataclass(frozen=True)
class Particles:
    """The particles of a chunk of events, end to end.

    ``mother`` is a position in these arrays, or -1. ``momenta`` gives rows of px, py, pz and E in
    GeV for the positions asked for, and ``columns`` are those of the events, such as the weight.
    """

    counts: Integers
    pdg: Integers
    final: Booleans
    mother: Integers
    momenta: Callable[[Integers], Floats]
    columns: Mapping[str, Column] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def owner(self) -> Integers:
        return np.repeat(np.arange(len(self)), self.counts)

    @cached_property
    def species(self) -> Integers:
        """The PDG code without its sign. The position -1 gives 0."""
        return np.append(np.abs(self.pdg), 0)

    def count(self, index: Integers | Booleans) -> Integers:
        """How many of these particles each event has."""
        return np.bincount(self.owner[index], minlength=len(self))

    def first_copy(self, index: Integers, visited: Booleans | None = None) -> Integers:
        """Follow particles back through their earlier copies, to where they were made."""
        first, moving = index.copy(), np.arange(len(index))
        for _ in range(self.counts.max(initial=0)):  # A record can have loops.
            if visited is not None:
                visited[first[moving]] = True
            up = self.mother[first[moving]]
            same = (up >= 0) & (self.pdg[up] == self.pdg[first[moving]])
            moving = moving[same]
            first[moving] = up[same]
            if not len(moving):
                break
        return first

    def last_copies(self, species: int) -> Integers:
        index = np.flatnonzero(self.species == species)
        return np.setdiff1d(index, self.mother[index])


def mother_positions(counts: Integers, within: Integers, source: str) -> Integers:
    """Positions in a chunk, from those within each event, of which a negative one means none."""
    sizes = np.repeat(counts, counts)
    if len(beyond := np.flatnonzero(within >= sizes)):
        raise InputError(
            f"{source} points to a mother beyond the end of its event, which has only "
            f"{sizes[beyond[0]]} particles. Particles were probably removed without renumbering "
            "the mothers. Use files with the whole list."
        )
    return np.where(within < 0, -1, within + np.repeat(np.cumsum(counts) - counts, counts))


class Decays(NamedTuple):
    """Positions of the two leptons of each decay, and of its boson, or -1 if that is unrecorded."""

    l1: Integers
    l2: Integers
    boson: Integers

    def where(self, keep: Integers | Booleans) -> Decays:
        return Decays(*(each[keep] for each in self))


def _hardest(groups: Integers, energy: Floats) -> Integers:
    """For each group in rising order, the position of its most energetic member."""
    order = np.lexsort((energy, groups))
    return order[np.flatnonzero(np.diff(groups[order], append=-1))]


def find_decays(particles: Particles, boson: Boson, flavours: Collection[int]) -> Decays:
    """Each decay of the boson to these leptons. Those from taus and hadrons do not count."""
    species, mother = particles.species, particles.mother
    leptons = np.flatnonzero((species >= 11) & (species <= 16) & (species != TAU))
    leptons = leptons[particles.final[leptons]]
    if TAU in flavours:
        leptons = np.concatenate([leptons, particles.last_copies(TAU)])
    origin, energy = particles.first_copy(leptons), particles.momenta(leptons)[:, 3]
    own = _hardest(origin, energy)  # where a lepton radiated a pair, the hardest is the lepton
    leptons, energy, parent = leptons[own], energy[own], mother[origin[own]]

    # Sherpa records no boson, and MadGraph none that is far off its mass shell.
    bosons = np.flatnonzero((species == BOSONS["Z"]) | (species == BOSONS["W"]))
    bosons = bosons[species[mother[particles.first_copy(bosons)]] != TAU]  # as Tauola writes them
    owner = particles.owner[leptons]
    direct = (species[parent] == BOSONS[boson]) & np.isin(parent, bosons)
    from_partons = (parent < 0) | np.isin(species[parent], _HARD_PARENTS)
    family = np.where(direct, parent, -1 - owner)
    members = np.flatnonzero(direct | (from_partons & (particles.count(bosons)[owner] == 0)))
    # Within a family, a charged lepton comes before its neutrino, and before its antiparticle.
    pdg = particles.pdg[leptons]
    members = members[np.lexsort((-pdg[members], np.abs(pdg[members]), family[members]))]

    pairs = [np.empty((2, 0), dtype=np.int64)]
    for step in range(1, len(members)):
        a, b = members[:-step], members[step:]
        if not (related := family[a] == family[b]).any():
            break
        related &= (pdg[a] * pdg[b] < 0) & np.isin(np.abs(pdg[a]), list(flavours))
        pairs.append(np.stack([a, b])[:, related & (abs(pdg[b]) == abs(pdg[a]) + (boson == "W"))])
    a, b = np.concatenate(pairs, axis=1)
    # PHOTOS hangs radiated pairs on the boson, so each recorded boson keeps its hardest pair.
    groups = np.where(direct[a], parent[a], len(species) + np.arange(len(a)))
    decays = Decays(leptons[a], leptons[b], np.where(direct[a], parent[a], -1))
    return decays.where(_hardest(groups, energy[a] + energy[b]))


def lone_decays(particles: Particles, decays: Decays) -> Decays:
    """The decays that are the only one of their event, in the order of the events."""
    lone = decays.where(particles.count(decays.l1)[particles.owner[decays.l1]] == 1)
    return lone.where(np.argsort(lone.l1))


def fsr_photons(particles: Particles, decays: Decays) -> Integers:
    """The positions of the photons from these decays and their leptons."""
    species, mother = particles.species, particles.mother
    emits, splits = np.zeros((2, len(species)), dtype=bool)
    particles.first_copy(np.concatenate([decays.l1, decays.l2]), visited=emits)
    emits[decays.boson] = True
    emits[-1] = False
    taus = np.concatenate([decays.l1, decays.l2])
    emits[taus[species[taus] == TAU]] = False  # what the last copy gives off is its decay
    # A photon that the shower turned into a pair still carried its energy away.
    splits[mother[(species[:-1] > 0) & (species[:-1] <= 16)]] = True
    photons = np.flatnonzero(species == PHOTON)
    photons = photons[particles.final[photons] | splits[photons]]
    return photons[emits[mother[particles.first_copy(photons)]]]


def event_sums(particles: Particles, index: Integers) -> Floats:
    """The sum of these particles' momenta, in a row for each event."""
    owner = particles.owner[index]
    sums = [np.bincount(owner, each, len(particles)) for each in particles.momenta(index).T]
    return np.stack(sums, axis=1, dtype=np.float64)


def boson_momenta(particles: Particles, decays: Decays, photons: Integers) -> Floats:
    """Each event's boson as it is recorded, or else the sum of its leptons and photons."""
    total = event_sums(particles, np.concatenate([decays.l1, decays.l2, photons]))
    recorded = decays.boson[decays.boson >= 0]
    stated = particles.momenta(recorded)
    sound = np.isfinite(stated).all(axis=1)
    total[particles.owner[recorded[sound]]] = stated[sound]
    return total


def commoner_boson(particles: Particles) -> Boson | None:
    """The boson of which more of these events hold a leptonic decay; None if none holds one."""
    w, z = (
        np.count_nonzero(particles.count(find_decays(particles, boson, FLAVOURS[None]).l1))
        for boson in ("W", "Z")
    )
    return "Z" if z > w else "W" if w else None


def decay_columns(
    particles: Particles, boson: Boson, flavours: Collection[int]
) -> tuple[dict[str, Column], dict[str, Booleans]]:
    """Our Cartesian columns with a row for each event, and the cuts that skip the unfit ones."""
    every = find_decays(particles, boson, flavours)
    found, decays = particles.count(every.l1), lone_decays(particles, every)
    photons = fsr_photons(particles, decays)
    first, second = GENERATED[boson]
    vectors = {
        first: event_sums(particles, decays.l1),
        second: event_sums(particles, decays.l2),
        "boson": boson_momenta(particles, decays, photons),
    }
    charge = np.zeros(len(particles), dtype=np.int64)
    charge[particles.owner[decays.l1]] = -np.sign(particles.pdg[decays.l1])
    columns = {"weight": np.ones(len(particles)), **particles.columns, f"{first}_charge": charge}
    for prefix, rows in vectors.items():
        columns |= {f"{prefix}_{part}": rows[:, j] for j, part in enumerate(PARTS)}
    for part, values in zip(PARTS[:3], particles.momenta(photons).T, strict=False):
        columns[f"photon_{part}"] = Lists(particles.count(photons), values)
    names = " or ".join({11: "e", 13: "μ"}[code] for code in flavours)
    species = particles.species[:-1]
    return columns, {
        "has a lepton": particles.count((species >= 11) & (species <= 16)) > 0,
        f"has a {boson} decay to {names}": found > 0,
        ONLY_ONE: found == 1,
    }


def skipped_counts(cutflow: CutFlow, steps: Iterable[str]) -> dict[str, int]:
    """How many events were lost at these steps, by what they have in place of one decay."""
    causes = {step: step.replace("has a", "no", 1) for step in steps}
    causes[ONLY_ONE] = "more than one such decay"
    return {f"{SKIPPED}{cause}": cutflow.lost(step) for step, cause in causes.items()}
