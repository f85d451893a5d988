"""The particles and weights of the events in HepMC 2 and 3 files."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from d0recoil.errors import InputError, import_extra, warn
from d0recoil.io.files import open_decompressed
from d0recoil.io.lhe import TRUNCATED
from d0recoil.parsing.columns import Numbers, listing
from d0recoil.parsing.decays import BOSONS, PHOTON, Particles, mother_positions
from d0recoil.parsing.weights import NamedWeights, WeightChoice

_START, _END = b"\nE ", b"END_EVENT_LISTING"
_NOMINAL = ("nominal", "default", "weight", "", "0")  # as generators name it, in any case
_MOST_PARTICLES = 1_000_000  # in one chunk


def _count_events(path: str) -> int:
    """A quick pass over the bytes, because the parser takes a broken file for a shorter one."""
    events, closed, tail = 0, False, b""
    with open_decompressed(path) as stream:
        try:
            while block := stream.read(1 << 20):
                text = tail + block
                events += text.count(_START) - tail.count(_START)
                last_event, last_ending = text.rfind(_START), text.rfind(_END)
                if last_event != last_ending:
                    closed = last_ending > last_event
                tail = text[-64:]
        except EOFError:
            closed = False
    if not closed:
        raise InputError(TRUNCATED.format(_END.decode()))
    return events


def _mother(particle: Any) -> int:
    """Of the particles that enter its vertex, the one that this one continues or comes from."""
    parents = particle.parents
    if len(parents) > 1:
        same = [each for each in parents if each.pid == particle.pid]
        others = [each for each in parents if not 11 <= abs(each.pid) <= 16]
        # A photon from a vertex that partons enter too, as in Sherpa's shower, is not FSR.
        parents = same or sorted(others, key=lambda p: abs(p.pid) not in BOSONS.values()) or parents
    return int(parents[0].id) - 1 if parents else -1


def _arrays(event: Any, to_gev: float) -> tuple[Numbers, ...]:
    arrays, particles = event.numpy.particles, event.particles
    pdg = arrays.pid
    mother = np.full(len(pdg), -1)
    for index in np.flatnonzero((np.abs(pdg) <= 16) | np.isin(np.abs(pdg), (PHOTON, BOSONS["W"]))):
        mother[index] = _mother(particles[index])
    momenta = np.column_stack([arrays.px, arrays.py, arrays.pz, arrays.e]) * to_gev
    return pdg.astype(np.int64), arrays.status == 1, mother, momenta


def _choose_weights(path: str, event: Any, weights: NamedWeights) -> WeightChoice:
    names = list(event.run_info.weight_names) if event.run_info else []
    if len(names) != len(event.weights):
        names = [str(number) for number in range(len(event.weights))]
    if weights.nominal is not None or not names:
        return weights.among([(name,) for name in names])
    # HepMC 2 sorts the weights by name, so the nominal one need not be the first.
    plain = [name.strip().lower() for name in names]
    nominal = next((plain.index(name) for name in _NOMINAL if name in plain), None)
    if nominal is None and len(names) > 1:
        warn(
            f"{path}: no weight has the name of a nominal one, so the first is taken: "
            f'{listing(names, 8)}. Choose one, as in columns = {{ weight = "{names[0]}" }}.'
        )
    return weights.among([(name,) for name in names], nominal or 0)


def _chunk(events: Sequence[tuple[Numbers, ...]], choice: WeightChoice) -> Particles:
    counts = np.array([len(event[0]) for event in events])
    pdg, final, mother, momenta, weights = map(np.concatenate, zip(*events, strict=True))
    columns = choice.columns(weights, np.ones(len(events)))
    mother = mother_positions(counts, mother, "A particle")
    return Particles(counts, pdg, final, mother, momenta.__getitem__, columns)


def hepmc_events(path: str, size: int, weights: NamedWeights | None = None) -> Iterator[Particles]:
    """The particles of at most ``size`` events at a time."""
    pyhepmc = import_extra("pyhepmc", "hepmc")
    expected, read, held, choice = _count_events(path), 0, 0, None
    events = []
    with open_decompressed(path) as stream, pyhepmc.open(stream) as file:
        for read, event in enumerate(file, 1):
            choice = choice or _choose_weights(path, event, weights or NamedWeights())
            values = np.array(event.weights, dtype=np.float64)
            if len(values) <= max(choice.wanted, default=-1):
                raise InputError(f"Event {read:,} has fewer weights than the first event.")
            to_gev = 1e-3 if event.momentum_unit == pyhepmc.Units.MEV else 1.0
            events.append((*_arrays(event, to_gev), values[None, choice.wanted]))
            held += len(events[-1][0])
            if len(events) == size or held > _MOST_PARTICLES or read == expected:
                yield _chunk(events, choice)
                events, held = [], 0
    if read != expected:
        raise InputError(
            f"Only {read:,} of its {expected:,} events can be read. The file is damaged there, or "
            "is several files joined: list those one by one."
        )
