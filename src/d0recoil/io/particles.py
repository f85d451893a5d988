"""The particles of each event in LHE and HepMC files."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from d0recoil.errors import InputError, import_extra
from d0recoil.io.files import open_decompressed
from d0recoil.parsing.decays import BOSONS, PHOTON, Particles

_TRUNCATED = "The file is truncated: it does not end with {}. Fetch or generate it again."


def _count_events(path: str, marker: bytes, ending: bytes) -> int:
    """A quick pass over the bytes, because the parsers take a broken file for a shorter one."""
    events, closed, tail = 0, False, b""
    with open_decompressed(path) as stream:
        try:
            while block := stream.read(1 << 20):
                text = tail + block
                events += text.count(marker) - tail.count(marker)
                last_event, last_ending = text.rfind(marker), text.rfind(ending)
                if last_event != last_ending:
                    closed = last_ending > last_event
                tail = text[-64:]
        except EOFError:
            closed = False
    if not closed:
        raise InputError(_TRUNCATED.format(ending.decode()))
    return events


def _check_count(read: int, expected: int) -> None:
    if read != expected:
        raise InputError(
            f"Only {read:,} of its {expected:,} events can be read. The file is damaged there, or "
            "is several files joined: list those one by one."
        )


def lhe_events(path: str) -> Iterator[Particles]:
    pylhe = import_extra("pylhe", "lhe")
    expected, read = _count_events(path, b"</event>", b"</LesHouchesEvents>"), 0
    with open_decompressed(path) as stream:
        try:
            for event in pylhe.LHEFile.frombuffer(stream, with_attributes=False).events:
                particles = event.particles
                read += 1
                yield Particles(
                    [int(each.id) for each in particles],
                    [each.status == 1 for each in particles],
                    [int(each.mother1) - 1 for each in particles],
                    np.array([(each.px, each.py, each.pz, each.e) for each in particles]),
                    event.eventinfo.weight,
                )
        except RuntimeWarning:  # pylhe's report of broken XML, where warnings are errors
            pass
    _check_count(read, expected)


def _hepmc_mother(particle: Any) -> int:
    """Of the particles that enter its vertex, the one that this one continues or comes from."""
    parents = particle.parents
    if len(parents) > 1:
        same = [each for each in parents if each.pid == particle.pid]
        others = [each for each in parents if not 11 <= abs(each.pid) <= 16]
        # A photon from a vertex that partons enter too, as in Sherpa's shower, is not FSR.
        parents = same or sorted(others, key=lambda p: abs(p.pid) not in BOSONS.values()) or parents
    return int(parents[0].id) - 1 if parents else -1


def _hepmc_particles(event: Any, to_gev: float) -> Particles:
    arrays = event.numpy.particles
    pdg = arrays.pid
    mother = np.full(len(pdg), -1)
    particles = event.particles
    for index in np.flatnonzero((np.abs(pdg) <= 16) | (pdg == PHOTON)):
        mother[index] = _hepmc_mother(particles[index])
    return Particles(
        pdg.tolist(),
        (arrays.status == 1).tolist(),
        mother.tolist(),
        np.column_stack([arrays.px, arrays.py, arrays.pz, arrays.e]) * to_gev,
        event.weights[0] if len(event.weights) else 1.0,
    )


def hepmc_events(path: str) -> Iterator[Particles]:
    pyhepmc = import_extra("pyhepmc", "hepmc")
    expected, read = _count_events(path, b"\nE ", b"END_EVENT_LISTING"), 0
    with open_decompressed(path) as stream, pyhepmc.open(stream) as file:
        for event in file:
            read += 1
            yield _hepmc_particles(event, 1e-3 if event.momentum_unit == pyhepmc.Units.MEV else 1.0)
    _check_count(read, expected)
