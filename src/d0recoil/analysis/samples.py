"""Samples of simulated events, as columns for a file."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from typing import Any, Literal, Self

import awkward as ak
from pydantic import Field

from d0recoil._settings import Settings
from d0recoil.analysis import toml_file
from d0recoil.analysis.sample_settings import GeneratorSettings
from d0recoil.analysis.seeds import stream
from d0recoil.analysis.workers import Progress
from d0recoil.detector import Detector
from d0recoil.errors import InputError
from d0recoil.io import flat_columns
from d0recoil.recoil import ParameterizedRecoil, RecoilModel
from d0recoil.simulation import Generator, PythiaGenerator, simulate_w, simulate_z
from d0recoil.simulation.full import FullSimulation, build_pool

_CHUNK = 100_000
_MINIMUM_BIAS = 20_000


class SimulationSettings(Settings):
    """The two sections of analysis.toml that a simulation needs."""

    generator: GeneratorSettings = GeneratorSettings()
    detector: Detector = Field(default_factory=Detector)

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str]) -> Self:
        return toml_file.load(cls, path, *cls.model_fields)

    @property
    def lepton_model(self) -> Detector:
        return self.detector.replace(lepton=self.generator.lepton)


def simulate_chunks(
    boson: Literal["W", "Z"],
    events: int,
    generator: Generator,
    detector: Detector,
    recoil: RecoilModel | None,
    *,
    level: str,
    pythia: bool,
    seed: int,
    progress: Progress,
    conditions: Mapping[str, float] | None = None,
) -> Iterator[dict[str, Any]]:
    source = PythiaGenerator(**generator.model_dump()) if pythia else generator
    generate, simulate = (source.w, simulate_w) if boson == "W" else (source.z, simulate_z)
    rng, label = stream(seed, f"simulate {boson}"), f"Simulating {boson} events"
    for done in range(0, events, _CHUNK):
        progress(label, done, events)
        chunk = generate(min(_CHUNK, events - done), rng=rng)
        for name, value in (conditions or {}).items():
            chunk = ak.with_field(chunk, value, name)
        if level == "fast":
            chunk = simulate(chunk, detector, recoil or ParameterizedRecoil(), rng=rng)
        yield flat_columns(chunk, boson=boson)
    progress(label, events, events)


def full_chunks(
    boson: Literal["W", "Z"],
    events: int,
    generator: Generator,
    *,
    pool_events: int,
    seed: int,
    progress: Progress,
) -> Iterator[dict[str, Any]]:
    """From the particle-level simulation, which decays a pool's bosons as often as it takes."""
    if (generator.collider, generator.lepton) != ("tevatron", "electron"):
        raise InputError(
            "The particle level has only electrons at the Tevatron. Use --level fast for "
            f"{generator.lepton}s at {generator.collider}."
        )
    progress("Pythia events", 0, None)
    pool = build_pool(boson, pool_events, mass=generator.mass, width=generator.width)
    soft = build_pool("minimum_bias", min(pool_events, _MINIMUM_BIAS))
    progress("Pythia events", 1, 1)
    simulation = FullSimulation(fsr=generator.fsr)
    rng, label = stream(seed, f"simulate {boson}"), f"Showering {boson} events"
    for done in range(0, events, _CHUNK):
        progress(label, done, events)
        chunk, _ = simulation.simulate(pool, min(_CHUNK, events - done), minimum_bias=soft, rng=rng)
        yield flat_columns(chunk, boson=boson)
    progress(label, events, events)
