"""NanoAOD's GenPart: its particles, and the true boson with its visible part."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import awkward as ak
import numpy as np

from d0recoil._typing import Booleans, Floats, Integers
from d0recoil.errors import InputError
from d0recoil.events.cutflow import CutFlow, count_cuts
from d0recoil.kinematics import momenta
from d0recoil.parsing.columns import Column, Lists, as_column, field_names, flat_values, listing
from d0recoil.parsing.convert import four_vector
from d0recoil.parsing.decays import (
    BOSONS,
    FLAVOURS,
    ONLY_ONE,
    PARTS,
    TAU,
    Decays,
    Particles,
    boson_momenta,
    commoner_boson,
    event_sums,
    find_decays,
    fsr_photons,
    lone_decays,
    mother_positions,
)
from d0recoil.parsing.naming import Names
from d0recoil.parsing.rounding import within_step
from d0recoil.parsing.values import Units

GENPART = tuple(
    f"GenPart_{part}"
    for part in ("pt", "eta", "phi", "mass", "pdgId", "status", "genPartIdxMother")
)
FLAGS = "GenPart_statusFlags"
_DELPHES = tuple(f"Particle.{part}" for part in ("PT", "Eta", "Phi", "Mass", "PID", "Status", "M1"))
_TOP, _HIGGS = 6, 25
_NEUTRINOS = (12, 14, 16)
_PRODUCTS: dict[Any, tuple[int, ...]] = {"W": (11, 13, TAU), "Z": (11, 13, TAU, *_NEUTRINOS)}
_KEPT_BITS = 8  # of the mantissa, in NanoAOD's GenPart
_CLUSTER = 0.1  # ΔR within which a calorimeter counts a photon as part of an electron


def genpart_names(names: Names) -> dict[str, str]:
    """GenPart's names → the table's, which may be Delphes's. Empty if it lists no particles."""
    for theirs in (GENPART, _DELPHES):
        found = {ours: names.find(name) or "" for ours, name in zip(GENPART, theirs, strict=True)}
        if all(found.values()):
            return found | ({FLAGS: FLAGS} if FLAGS in names.all else {})
    return {}


def _unrounded(pdg: Integers, parts: Mapping[str, Any]) -> Floats:
    """The masses, with each W's or Z's that NanoAOD rounded drawn from within its step."""
    mass = np.array(parts["GenPart_mass"], dtype=float)
    pt, eta, phi, own = (parts[k].astype(np.float32).view(np.uint32) for k in GENPART[:4])
    dropped = np.finfo(np.float32).nmant - _KEPT_BITS
    rounded = ((pt | phi | own) % 2**dropped == 0) & (mass > 0)
    keys = (pt.astype(np.uint64) << 32 | phi) ^ (eta.astype(np.uint64) << 16)
    for boson, code in BOSONS.items():
        if len(rows := np.flatnonzero(rounded & (np.abs(pdg) == code))):
            half = np.ldexp(0.25, np.frexp(mass[rows])[1] - _KEPT_BITS)
            mass[rows] = within_step(mass[rows], half, boson, keys[rows])
    return mass


def genpart_events(
    columns: Mapping[str, Column], units: Units, *, unround: bool = False
) -> Particles:
    """The particles of these columns. Those that are not GenPart's stay with the events."""
    own = {name: values for name, values in columns.items() if name in (*GENPART, FLAGS)}
    shape = own["GenPart_pt"]
    counts = shape.counts if isinstance(shape, Lists) else np.zeros(0, dtype=np.int64)
    for name, values in own.items():
        if len(values) and not np.array_equal(getattr(values, "counts", ()), counts):
            raise InputError(f"{name} must hold a list for each event, as long as GenPart_pt's.")
    flat = {name: flat_values(values) for name, values in own.items()}

    def rows(index: Integers) -> Floats:
        some = {name: flat[name][index] for name in GENPART[:4]}
        if unround:
            some["GenPart_mass"] = _unrounded(pdg[index], some)
        # A particle along the beam has a huge η in NanoAOD, and its pz is lost.
        along_beam = np.abs(some["GenPart_eta"]) > 50
        some["GenPart_eta"][along_beam] = 0
        vectors = np.column_stack(list(four_vector(some, "GenPart", units).values()))
        vectors[along_beam, 2:] = np.nan
        return vectors

    pdg, final = flat["GenPart_pdgId"].astype(np.int64), flat["GenPart_status"] == 1
    mother = mother_positions(counts, flat[GENPART[-1]].astype(np.int64), GENPART[-1])
    if FLAGS in flat:  # pruning makes orphans of some leptons from hadrons
        orphan = (mother < 0) & (flat[FLAGS].astype(np.int64) & 1 == 0)
        final &= ~orphan
        pdg[orphan & (np.abs(pdg) == TAU)] = 0
    others = {name: values for name, values in columns.items() if name not in own}
    return Particles(counts, pdg, final, mother, rows, others)


class TrueBoson(NamedTuple):
    """What `true_boson` finds, with a row for every event.

    Attributes
    ----------
    boson, visible
        Four-vectors in GeV: the boson before FSR, and its visible part. NaN where not ``found``.
    found
        Whether the event has exactly one such boson, and no top quark.
    cutflow
        How many events have none, and how many have several.
    fsr
        The part of ``visible`` that a detector sees in the recoil: the FSR photons of muons and
        taus, and those of electrons beyond ΔR = 0.1.
    """

    boson: ak.Array
    visible: ak.Array
    found: Booleans
    cutflow: CutFlow
    fsr: ak.Array


def _less_neutrinos(particles: Particles, parents: Integers) -> Floats:
    """Each event's sum of these particles, less the neutrinos that do not come through hadrons."""
    species = particles.species
    is_parent = np.zeros(len(species), dtype=bool)
    is_parent[parents] = True
    neutrinos = np.flatnonzero(np.isin(species[:-1], _NEUTRINOS) & particles.final)
    up: Integers = neutrinos
    escaped = [neutrinos[:0]]
    for _ in range(particles.counts.max(initial=0)):
        escaped.append(neutrinos[is_parent[up]])
        going = ~is_parent[up] & np.isin(species[up], (*range(11, 17), 23, 24))
        neutrinos, up = neutrinos[going], particles.mother[up[going]]
        if not len(up):
            break
    return event_sums(particles, parents) - event_sums(particles, np.concatenate(escaped))


def _in_clusters(particles: Particles, decays: Decays, photons: Integers) -> Integers:
    def direction(index: Integers) -> tuple[Floats, Any]:
        px, py, pz, _ = particles.momenta(index).T
        with np.errstate(all="ignore"):
            return np.arcsinh(pz / np.hypot(px, py)), px + 1j * py

    decay = np.searchsorted(particles.owner[decays.l1], particles.owner[photons])
    (eta, across), near = direction(photons), np.zeros(len(photons), dtype=bool)
    for lepton in (decays.l1[decay], decays.l2[decay]):
        lepton_eta, lepton_across = direction(lepton)
        distance = np.hypot(eta - lepton_eta, np.angle(across * lepton_across.conj()))
        near |= (particles.species[lepton] == 11) & (distance < _CLUSTER)
    return photons[near]


def _as_seen(particles: Particles, photons: Integers) -> Integers:
    """With its pair for a photon that split, since the shower gives the pair another momentum."""
    split = photons[~particles.final[photons]]
    pairs = np.flatnonzero(np.isin(particles.mother, split))
    return np.concatenate([photons[particles.final[photons]], pairs])


def _out_of_cone(particles: Particles, decays: Decays, photons: Integers) -> Floats:
    outside = np.setdiff1d(photons, _in_clusters(particles, decays, photons))
    return event_sums(particles, _as_seen(particles, outside))


def _find(particles: Particles, kind: str | None) -> tuple[list[Floats], dict[str, Booleans]]:
    """Rows of the boson, its visible part and its out-of-cone FSR, and the cuts on them."""
    higgs = particles.last_copies(_HIGGS)[: None if kind in (None, "H") else 0]
    kinds = [each for each in _PRODUCTS if kind in (None, each)]
    some = [find_decays(particles, each, _PRODUCTS[each]) for each in kinds]
    every = Decays(*np.concatenate([np.empty((3, 0), dtype=np.int64), *some], axis=1))
    every = every.where(particles.count(higgs)[particles.owner[every.l1]] == 0)
    decays = lone_decays(particles, every)
    photons = fsr_photons(particles, decays)
    boson = boson_momenta(particles, decays, photons) + event_sums(particles, higgs)
    parts = [higgs, decays.l1, decays.l2, _as_seen(particles, photons)]
    visible = _less_neutrinos(particles, np.concatenate(parts))
    outside = _out_of_cone(particles, decays, photons)
    number = particles.count(higgs) + particles.count(every.l1)
    cuts = {f"has a true {kind or 'boson'}": number > 0, ONLY_ONE: number == 1}
    # The hadrons of a top event do not recoil against its boson.
    cuts["has no top quark"] = particles.count(particles.species[:-1] == _TOP) == 0
    return [boson, visible, outside], cuts


def process_of(particles: Particles) -> str:
    """What most of these events are: "Z" or "W" to electrons or muons, "top", or "other"."""

    def mostly(species: tuple[int, ...], least: int = 1) -> bool:
        found = np.concatenate([particles.last_copies(each) for each in species])
        return bool(2 * np.count_nonzero(particles.count(found) >= least) > len(particles))

    if mostly((_TOP,)):
        return "top"
    if mostly((_HIGGS,)) or mostly(tuple(BOSONS.values()), 2):
        return "other"
    boson = commoner_boson(particles)
    if boson is None:
        return "other"
    # An inclusive sample has each flavour in a third of its events, and one of QCD has few decays.
    decays = find_decays(particles, boson, FLAVOURS[None]).l1
    return boson if 10 * len(decays) > len(particles) else "other"


def truth_columns(
    particles: Particles, kind: str, units: Units
) -> tuple[dict[str, Column], dict[str, Booleans]]:
    """Our ``boson_*`` and ``fsr_*`` columns in the table's unit, and the cuts where they hold."""
    decays = find_decays(particles, "W" if kind == "W" else "Z", _PRODUCTS[kind])
    number, decays = particles.count(decays.l1), lone_decays(particles, decays)
    photons = fsr_photons(particles, decays)
    rows = boson_momenta(particles, decays, photons) / units.to_gev
    outside = _out_of_cone(particles, decays, photons)
    px, py, pz, energy = rows.T
    mass = np.sqrt(np.maximum(energy**2 - pz**2 - px**2 - py**2, 0))
    cuts = {f"has a {kind} decay to leptons": number > 0, ONLY_ONE: number == 1}
    fsr = dict(zip(("fsr_px", "fsr_py"), outside.T / units.to_gev, strict=False))
    return {"boson_px": px, "boson_py": py, "boson_mass": mass, **fsr}, cuts


def true_boson(particles: Any, boson: Literal["W", "Z", "H"] | None = None) -> TrueBoson:
    """The true boson of each simulated event and its visible part, from NanoAOD's GenPart.

    Parameters
    ----------
    particles
        ``events.GenPart``, or a mapping or awkward record with the ``GenPart_*`` columns ``pt``,
        ``eta``, ``phi``, ``mass``, ``pdgId``, ``status`` and ``genPartIdxMother``, in GeV.
    boson
        "W" or "Z", which must decay to leptons of any flavour, or "H". By default it is the
        Higgs boson of an event that has one, and otherwise its W or Z.

    Returns
    -------
    TrueBoson
        The visible part of a W or Z is its charged leptons with all their FSR photons, less the
        neutrinos of taus: all that `RecoilCorrection.met` must leave as it is. That of a Higgs
        boson is the boson less the neutrinos from its taus, W and Z bosons.

    Examples
    --------
    A W boson that decays to a muon and a neutrino. With coffea, give ``events.GenPart``.

    >>> import awkward as ak
    >>> particles = ak.Array({
    ...     "GenPart_pdgId": [[24, -13, 14]], "GenPart_status": [[62, 1, 1]],
    ...     "GenPart_genPartIdxMother": [[-1, 0, 0]], "GenPart_mass": [[79.4, 0.0, 0.0]],
    ...     "GenPart_pt": [[10.0, 45.0, 35.0]], "GenPart_eta": [[0.0, 0.0, 0.0]],
    ...     "GenPart_phi": [[0.0, 0.0, 3.14159]],
    ... })
    >>> truth = true_boson(particles)
    >>> round(float(truth.boson.pt[0])), round(float(truth.visible.pt[0]))
    (10, 45)
    """
    if boson not in (None, "W", "Z", "H"):
        raise InputError(f"The boson must be 'W', 'Z' or 'H', not {boson!r}.")
    if "GenPart" in field_names(particles):
        particles = particles["GenPart"]
    fields = field_names(particles)
    prefix = "" if "pdgId" in fields else "GenPart_"
    theirs = {name: name.replace("GenPart_", prefix) for name in (*GENPART, FLAGS)}
    if missing := [theirs[name] for name in GENPART if theirs[name] not in fields]:
        raise InputError(f"The true boson needs {listing(missing)}. Found: {listing(fields)}.")
    columns = {k: as_column(name, particles[name]) for k, name in theirs.items() if name in fields}
    return find_true_boson(genpart_events(columns, Units()), boson)


def find_true_boson(particles: Particles, kind: str | None = None) -> TrueBoson:
    parts, cuts = _find(particles, kind)
    found, cutflow = count_cuts(len(particles), None, cuts)
    boson, visible, fsr = (
        momenta(**dict(zip(PARTS, np.where(found, rows.T, np.nan), strict=True))) for rows in parts
    )
    return TrueBoson(boson, visible, found, cutflow, fsr)
