"""The full simulation, from pools to event records."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from operator import add
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import awkward as ak
import numpy as np
from pydantic import Field
from scipy.special import ndtr, ndtri

from d0recoil._random import fresh_keys
from d0recoil._settings import NonNegative, Positive, Range, Settings
from d0recoil._typing import Floats, Integers, Seed
from d0recoil.errors import InputError
from d0recoil.events.cutflow import Count, CutFlow, Selected
from d0recoil.kinematics import column, components, magnitude
from d0recoil.simulation.full.calorimeter import MAX_ETA, N_ETA, N_PHI, Calorimeter
from d0recoil.simulation.full.crossing import MAX_VERTEX_Z, Crossings, run
from d0recoil.simulation.full.pool import ELECTROMAGNETIC, Particles, Pool, check_size
from d0recoil.simulation.full.reconstruction import Showered, reconstruct
from d0recoil.simulation.full.reuse import Reused, boson_kind, line_shape_masses, reuse

if TYPE_CHECKING:
    import hist

_CHUNK = 100_000
_LOOSE_DRESSING = 0.5  # ΔR


class Display(NamedTuple):
    """One event of the particle-level simulation, for `d0recoil.plotting.plot_event`.

    Attributes
    ----------
    towers
        The towers' ET in GeV, over detector η and φ in [0, 2π).
    event
        Its W or Z record.
    """

    towers: hist.Hist[Any]
    event: ak.Record


def _polar(vectors: ak.Array) -> list[Floats]:
    """pT, sinh η and φ."""
    px, py = components(vectors)
    pt = magnitude(px, py)
    return [pt, column(vectors["pz"]) / pt, np.arctan2(py, px)]


def _photons(generated: ak.Array) -> Particles:
    offsets = np.concatenate([[0], np.cumsum(ak.to_numpy(ak.num(generated["photons"])))])
    pt, sinh_eta, phi = (
        each.astype(np.float32) for each in _polar(ak.flatten(generated["photons"]))
    )
    return Particles(offsets, pt, sinh_eta, phi, np.full(len(pt), ELECTROMAGNETIC, np.int8))


def _dressed_pt(electrons: Floats, photons: Particles) -> Floats:
    """Each electron's pT, plus that of every photon that might reach its window."""
    size = electrons.shape[2]
    event = np.repeat(np.arange(size), np.diff(photons.offsets))
    dressed = electrons[:, 0].copy()
    for k, (_, sinh_eta, phi) in enumerate(electrons[..., event]):
        along = np.arcsinh(photons.sinh_eta) - np.arcsinh(sinh_eta)
        across = (photons.phi - phi + np.pi) % (2 * np.pi) - np.pi
        near = magnitude(along, across) < _LOOSE_DRESSING
        dressed[k] += np.bincount(event, photons.pt * near, size)
    return dressed


def _pieces(pool: Pool, size: int, rng: Seed) -> Iterator[tuple[Integers, np.random.Generator]]:
    """Pool indices and a generator for each chunk. All pool events are used equally often."""
    boson_kind(pool)
    size, rng = check_size(size, 0), np.random.default_rng(rng)
    start, seed = int(rng.integers(len(pool))), int(rng.integers(2**63))
    for first in range(0, max(size, 1), _CHUNK):
        numbers = start + np.arange(first, min(first + _CHUNK, size))
        yield numbers % len(pool), np.random.default_rng([seed, first])


class FullSimulation(Settings):
    """Pythia's particles in a calorimeter, reconstructed as W or Z events with electrons.

    Parameters
    ----------
    calorimeter
        Showers, noise and zero suppression.
    fsr
        Whether the electrons radiate.
    new_mass
        Whether each use of a pool event draws the boson's mass anew from the line shape.
    luminosity_mean, luminosity_rms
        The gamma law of the luminosity, in units of 36e30/cm²/s.
    collisions
        The mean number of further inelastic collisions at a luminosity of 1.
    vertex_spread
        The Gaussian spread of the collisions in z, in cm.
    eta_resolution, phi_resolution
        The Gaussian errors of η, and of φ in radians, of the track that gives an electron its
        direction.
    isolation
        An electron is identified if the ET within ΔR = 0.4 but outside its window is below this
        fraction of the window's.
    loose_pt, loose_eta
        Events are showered only if each electron, with the photons within ΔR = 0.5, has a true pT
        above ``loose_pt`` in GeV and a detector η within ``loose_eta``. Keep both looser than any
        cut.
    """

    calorimeter: Calorimeter = Calorimeter()
    fsr: bool = True
    new_mass: bool = True
    luminosity_mean: Positive = 1.2
    luminosity_rms: Positive = 0.7
    collisions: Annotated[float, Field(ge=0, le=200)] = 1.25
    vertex_spread: Annotated[float, Field(ge=0, le=40)] = 25.0
    eta_resolution: Annotated[float, Field(ge=0, le=0.1)] = 0.002
    phi_resolution: Annotated[float, Field(ge=0, le=0.1)] = 0.0005
    isolation: Positive = 0.08
    loose_pt: NonNegative = 18.0
    loose_eta: Annotated[float, Field(gt=0, le=3)] = 1.15

    def generate(self, pool: Pool, size: int, *, rng: Seed = None) -> ak.Array:
        """Decay the pool's bosons anew, with no detector.

        Parameters
        ----------
        pool
            The W or Z events, from `build_pool`.
        size
            The number of bosons. The pool's events are reused as often as that takes.
        rng
            A seed or a NumPy random generator. Without it, each call gives other random numbers.

        Returns
        -------
        awkward.Array
            Generator records in GeV, with the ``pool_index`` of each.
        """
        parts = (self._reuse(pool, index, None, each) for index, each in _pieces(pool, size, rng))
        return ak.concatenate(
            [ak.with_field(part.generated, part.pool_index, "pool_index") for part in parts]
        )

    def simulate(
        self,
        pool: Pool,
        size: int,
        *,
        minimum_bias: Pool,
        rng: Seed = None,
        probes: bool = False,
        truth: bool = False,
        flat_mass: Range | None = None,
        threads: int = 1,
        progress: Callable[[int], object] | None = None,
    ) -> Selected:
        """Decay, shower and reconstruct ``size`` bosons.

        Parameters
        ----------
        pool, minimum_bias
            The W or Z events, and the collisions that pile up on them.
        size
            The number of bosons. The pool's events are reused as often as that takes.
        rng
            A seed or a NumPy random generator. Without it, each call gives other random numbers.
        probes
            Keep the events whose electrons fail the identification. Each electron then has
            ``isolation`` and ``passed``, and each event has the rotated ``windows``.
        truth
            Add ``generated``, ``hadrons`` and ``unmerged_photon_et`` to each event, and
            ``underlying`` and ``leakage`` to each electron.
        flat_mass
            Draw the boson's mass evenly between these limits in GeV, to study the energy response.
        threads
            How many chunks run at once. The result does not depend on it.
        progress
            Called after each chunk with its number of bosons.

        Returns
        -------
        Selected
            W or Z records before the kinematic selection, with ``sum_et``, ``luminosity``,
            ``vertex_z``, ``boson`` and ``pool_index``, and the count of what was left out.
        """
        if flat_mass is not None and not 1 < flat_mass[0] < flat_mass[1] < 500:
            raise InputError(f"flat_mass must rise, between 1 and 500 GeV, but is {flat_mass}.")

        def work(piece: tuple[Integers, np.random.Generator]) -> Selected:
            index, own = piece
            reused = self._reuse(pool, index, flat_mass, own)
            showered = self._shower(reused, pool, minimum_bias, own)
            events, passed = reconstruct(showered, self.isolation, probes=probes, truth=truth)
            steps = {"generated": len(index), "loose acceptance": len(events)}
            if not probes:
                events = events[passed]
                steps["identified"] = len(events)
            if progress is not None:
                progress(len(index))
            counts = {name: Count(n, float(n)) for name, n in steps.items()}
            return Selected(ak.to_packed(events), CutFlow(counts))

        with ThreadPoolExecutor(max(threads, 1)) as executor:
            parts = list(executor.map(work, _pieces(pool, size, rng)))
        return Selected(
            ak.concatenate([part.events for part in parts]),
            reduce(add, (part.cutflow for part in parts)),
        )

    def display(self, pool: Pool, *, minimum_bias: Pool, rng: Seed = None) -> Display:
        """The zero-suppressed towers and the record of one random event that is identified.

        Parameters
        ----------
        pool
            The W or Z events, from `build_pool`.
        minimum_bias
            The collisions that pile up on them.
        rng
            A seed or a NumPy random generator. Without it, each call gives other random numbers.

        Returns
        -------
        Display
            The towers and the record.
        """
        import hist

        rng = np.random.default_rng(rng)
        for _ in range(1000):
            ((index, own),) = _pieces(pool, 1, rng)
            showered = self._shower(self._reuse(pool, index, None, own), pool, minimum_bias, own)
            events, identified = reconstruct(showered, self.isolation)
            if identified.any():
                towers: hist.Hist[Any] = hist.Hist(
                    hist.axis.Regular(N_ETA, -MAX_ETA, MAX_ETA, name="eta", label="Detector η"),
                    hist.axis.Regular(N_PHI, 0, 2 * np.pi, name="phi", label="φ", circular=True),
                )
                et = showered.readout.towers.reshape(N_ETA, N_PHI)
                towers.values()[...] = np.where(et > self.calorimeter.threshold, et, 0.0)
                return Display(towers, events[0])
        raise InputError("None of 1,000 events was identified. Loosen the acceptance or isolation.")

    def _reuse(
        self, pool: Pool, index: Integers, flat_mass: Range | None, rng: np.random.Generator
    ) -> Reused:
        masses: Floats | None = None
        if flat_mass is not None:
            masses = rng.uniform(*flat_mass, len(index))
        elif self.new_mass:
            masses = line_shape_masses(pool, len(index), rng)
        return reuse(pool, index, masses, self.fsr, rng)

    def _shower(
        self, reused: Reused, pool: Pool, minimum_bias: Pool, rng: np.random.Generator
    ) -> Showered:
        if not isinstance(minimum_bias, Pool) or minimum_bias.process != "minimum_bias":
            raise InputError(f"minimum_bias must be a pool of such events, not {minimum_bias!r}.")
        generated, size = reused.generated, len(reused.generated)
        names = ("l1",) if pool.process == "W" else ("l1", "l2")
        # Everything is drawn for every boson, so that the acceptance changes no other event.
        tail = ndtr(-MAX_VERTEX_Z / self.vertex_spread) if self.vertex_spread else 0.25
        vertex_z = self.vertex_spread * ndtri(rng.uniform(tail, 1 - tail, size))
        keys, errors = fresh_keys(size, rng), rng.normal(size=(len(names), 2, size))
        shape = (self.luminosity_mean / self.luminosity_rms) ** 2
        luminosity = rng.gamma(shape, self.luminosity_mean / shape, size)
        collisions = rng.poisson(self.collisions * luminosity)

        electrons = np.array([_polar(generated[name]) for name in names])
        slopes = electrons[:, 1] + vertex_z / self.calorimeter.radius
        inside = np.abs(slopes) < np.sinh(self.loose_eta)
        inside &= _dressed_pt(electrons, _photons(generated)) > self.loose_pt
        rows = np.flatnonzero(inside.all(axis=0))
        kept, electrons = generated[rows], electrons.take(rows, axis=2)
        columns: tuple[Any, ...] = (keys, *reused[1:], vertex_z, luminosity, collisions)
        crossings = Crossings(*(each[rows] for each in columns))
        readout = run(
            crossings, pool.particles, minimum_bias.particles, electrons, _photons(kept),
            self.vertex_spread, self.calorimeter.constants(),
        )  # fmt: skip
        tracks = errors[..., rows] * np.array([[self.eta_resolution], [self.phi_resolution]])
        tracks[:, 0] += np.arcsinh(electrons[:, 1])
        tracks[:, 1] += electrons[:, 2]
        return Showered(kept, crossings, tracks, readout)
