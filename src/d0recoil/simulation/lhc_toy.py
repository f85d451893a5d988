"""A toy of W and Z events at the LHC, as data and as a mistuned simulation of them.

It serves the demo, the tests and the studies. Its numbers are plausible, and describe no detector.
Every random number belongs to a collision, so two toys that are given the same size and seed
measure the same collisions, and most noise cancels between them.
"""

from __future__ import annotations

from typing import Annotated, Any, Self

import awkward as ak
import numpy as np
from pydantic import Field

from d0recoil._random import fresh_keys, normals, uniforms
from d0recoil._settings import NonNegative, Positive, Settings
from d0recoil._typing import Floats, Keys, Seed
from d0recoil.detector import Detector
from d0recoil.events import Selection, select_library_z
from d0recoil.events.records import invariant_mass, record
from d0recoil.kinematics import column, components, magnitude, momenta
from d0recoil.recoil.model import NoRecoil
from d0recoil.simulation.decay import decay_with_keys
from d0recoil.simulation.fast import simulate_w, simulate_z
from d0recoil.simulation.generator import Generator
from d0recoil.simulation.production import produce
from d0recoil.simulation.spectra import Z_MASS, Z_WIDTH, Kind

SELECTION = Selection(lepton_eta=2.4, max_recoil=30)
LOW_PILE_UP, HIGH_PILE_UP = 2.0, 25.0
_MAX_ETA = 2.5  # the records hold a little more than the selection takes
_JET_THRESHOLD = 30.0
_TOP_HARDNESS, _TOP_MASS_SPREAD, _NEUTRINO_SPREAD = 3.5, 0.2, 50.0
_Fraction = Annotated[float, Field(ge=0, lt=1)]


class LhcToy(Settings):
    """Muon events at 13 TeV. The defaults are the data; `simulation` gives their simulation.

    Parameters
    ----------
    generator
        The bosons, with the W's mass and width.
    hardness
        A factor on each boson's pT.
    lepton_scale, lepton_scale_eta
        A muon's momentum is measured times ``lepton_scale + lepton_scale_eta · (η/2.4)²``.
    lepton_resolution
        A factor on the resolution of `detector`.
    pile_up
        The mean number of further vertices. ``npv`` counts the boson's own too.
    response
        A factor on the recoil response, which rises from 0.55 at no pT towards 0.95.
    soft_resolution, pile_up_resolution, hard_resolution, jet_resolution
        The recoil resolution in GeV: from the underlying event, for each further vertex, times
        √(boson pT), and for each jet. They add in quadrature.
    tail_fraction
        The share of events whose recoil resolution is 2.2 times as wide.
    offset
        The mean recoil in x and y of the laboratory, in GeV for each vertex.
    z_activity
        The underlying activity of Z events over that of W events.
    top_fraction
        The share of top-like events among the Z events that pass `SELECTION` for a library.

    Examples
    --------
    >>> data = LhcToy(pile_up=25)
    >>> data.w(1000, rng=1).fields
    ['lepton', 'met', 'sum_et', 'boson', 'fsr', 'boson_mass', 'event', 'l_charge', 'npv', 'njets']
    >>> data.simulation().response
    1.03
    """

    generator: Generator = Generator(collider="lhc13", lepton="muon")
    hardness: Positive = 1.0
    lepton_scale: Positive = 1.0
    lepton_scale_eta: float = 0.0
    lepton_resolution: NonNegative = 1.0
    pile_up: Annotated[float, Field(ge=0, le=200)] = LOW_PILE_UP
    response: Positive = 1.0
    soft_resolution: NonNegative = 4.2
    pile_up_resolution: NonNegative = 3.0
    hard_resolution: NonNegative = 0.7
    jet_resolution: NonNegative = 4.5
    tail_fraction: _Fraction = 0.04
    offset: tuple[float, float] = (0.35, -0.15)
    z_activity: Positive = 1.04
    top_fraction: _Fraction = 0.0

    def simulation(
        self, *, recoil: bool = True, lepton: bool = True, boson_pt: bool = True,
        pile_up: bool = True,
    ) -> Self:  # fmt: skip
        """The simulation of these data: with no background, and mistuned in the chosen parts."""
        changes: dict[str, Any] = {"top_fraction": 0.0}
        if recoil:
            changes |= {
                "response": 1.03 * self.response,
                "soft_resolution": 0.93 * self.soft_resolution,
                "pile_up_resolution": 0.91 * self.pile_up_resolution,
                "hard_resolution": 0.92 * self.hard_resolution,
                "jet_resolution": 0.92 * self.jet_resolution,
                "tail_fraction": 0.5 * self.tail_fraction,
                "offset": (0.5 * self.offset[0], -0.3 * self.offset[1]),
            }
        if lepton:
            changes |= {
                "lepton_scale": self.lepton_scale - 0.0015,
                "lepton_scale_eta": self.lepton_scale_eta - 0.002,
                "lepton_resolution": 0.9 * self.lepton_resolution,
            }
        if boson_pt:
            changes["hardness"] = self.hardness / 1.05
        if pile_up:
            changes["pile_up"] = 0.92 * self.pile_up
        return self.replace(**changes)

    @property
    def detector(self) -> Detector:
        """The lepton model, but for ``lepton_scale`` and ``lepton_scale_eta``."""
        terms = {"constant": 0.012, "curvature": 2.5e-4}
        return Detector.model_validate({
            "preset": "ideal", "lepton": "muon", "photon_eta": 5.0,
            "resolution": {name: self.lepton_resolution * size for name, size in terms.items()},
        })  # fmt: skip

    def w(self, size: int, *, rng: Seed = None) -> ak.Array:
        """W records of those among ``size`` collisions whose muon has abs(η) < 2.5.

        They have the true ``boson`` and its ``boson_mass``, ``npv``, ``njets``, ``sum_et``, the
        charge, and the collision's number as ``event``.
        """
        return self._measure("W", size, np.random.default_rng(rng))

    def z(self, size: int, *, rng: Seed = None) -> ak.Array:
        """Z records likewise. The top-like events among them have a negative ``event``."""
        rng = np.random.default_rng(rng)
        events = self._measure("Z", size, rng)
        if self.top_fraction == 0:
            return events
        signal = len(select_library_z(events, SELECTION).events)
        top = self.top(round(signal * self.top_fraction / (1 - self.top_fraction)), rng=rng)
        places = np.concatenate([np.arange(len(events)), rng.uniform(0, len(events), len(top))])
        return ak.to_packed(ak.concatenate([events, top])[np.argsort(places, kind="stable")])

    def top(self, selected: int, *, rng: Seed = None) -> ak.Array:
        """Z records of ``selected`` top-like events that pass `SELECTION` for a library.

        Their muon pairs are hard and have no peak, and they have two more jets and real MET.
        """
        rng = np.random.default_rng(rng)
        parts: list[ak.Array] = []
        while not parts or sum(map(len, parts)) < selected:
            events = self._measure("Z", 5 * selected + 100, rng, top=True)
            parts.append(select_library_z(events, SELECTION).events)
        return ak.to_packed(ak.concatenate(parts)[:selected])

    def _generate(self, kind: Kind, keys: Keys, hardness: float) -> ak.Array:
        generator = self.generator
        shape = (generator.mass, generator.width) if kind == "W" else (Z_MASS, Z_WIDTH)
        bosons = produce(keys, generator.collider, kind, *shape)
        px, py, pz, energy = bosons.momentum
        # The mass and the rapidity stay as they are.
        stretch = np.sqrt(1 + (hardness**2 - 1) * (px**2 + py**2) / (energy**2 - pz**2))
        bosons.momentum[:2] *= hardness
        bosons.momentum[2:] *= stretch
        return decay_with_keys(keys, bosons, kind, generator.lepton, generator.fsr)

    def _measure(
        self, kind: Kind, size: int, rng: np.random.Generator, *, top: bool = False
    ) -> ak.Array:
        hardness = self.hardness * (_TOP_HARDNESS if top else 1.0)
        generated = self._generate(kind, fresh_keys(size, rng), hardness)
        generated["boson_mass"] = invariant_mass(generated["boson"])
        generated["event"] = np.arange(size)
        simulate = simulate_w if kind == "W" else simulate_z
        bare = simulate(generated, self.detector, NoRecoil(), rng=rng, max_eta=_MAX_ETA)
        fields = {name: bare[name] for name in bare.fields}
        keys = fresh_keys(size, rng)[ak.to_numpy(bare["event"])]
        activity = self.z_activity if kind == "Z" else 1.0
        u, counted = self.hadrons(*components(bare["boson"]), keys, activity, 2 * top)
        met = np.array(components(bare["met"])) - u
        spread = np.exp(_TOP_MASS_SPREAD * normals(keys, 10)) if top else 1.0
        for name in ("lepton",) if kind == "W" else ("l1", "l2"):
            px, py, pz, energy = (column(bare[name][axis]) for axis in ("px", "py", "pz", "E"))
            eta = np.arcsinh(pz / magnitude(px, py))
            scale = spread * (self.lepton_scale + self.lepton_scale_eta * (eta / 2.4) ** 2)
            fields[name] = momenta(px=scale * px, py=scale * py, pz=scale * pz, E=scale * energy)
            met -= (scale - 1) * np.array([px, py])
        if top:
            met += _NEUTRINO_SPREAD * np.array([normals(keys, 11), normals(keys, 12)])
            fields["event"] = -1 - fields["event"]
        fields["met"] = momenta(px=met[0], py=met[1])
        first = {name: fields.pop(name) for name in bare.fields[: 2 + (kind == "Z")]}
        return record(kind, **first, sum_et=counted.pop("sum_et"), **fields, **counted)

    def hadrons(
        self, px: Floats, py: Floats, keys: Keys, activity: float, more_jets: int
    ) -> tuple[Floats, dict[str, Any]]:
        """The recoil's x and y, and the columns that count the event's activity."""
        pt = np.maximum(magnitude(px, py), 1e-9)
        further = np.searchsorted(_vertex_distribution(self.pile_up), uniforms(keys, 0))
        leading = pt * np.exp(0.25 * normals(keys, 1) - 0.15) > _JET_THRESHOLD
        chance = 0.015 + 0.001 * further + 0.35 * pt**2 / (pt**2 + 80.0**2)
        njets = leading + np.floor(np.log(uniforms(keys, 2)) / np.log(chance)) + more_jets

        underlying = activity * np.exp(0.4 * normals(keys, 3) - 0.08)
        crossing = further * np.exp(0.6 * normals(keys, 4) / np.sqrt(1 + further))
        soft = self.soft_resolution**2 * underlying + self.pile_up_resolution**2 * crossing
        soft += self.jet_resolution**2 * njets
        hard = self.hard_resolution**2 * pt
        tail = np.where(uniforms(keys, 5) < self.tail_fraction, 2.2, 1.0)
        mean = self.response * pt * (0.55 + 0.4 * pt / (pt + 25) + 0.02 * (njets > 0))
        along = tail * np.sqrt(soft + hard + (0.05 * pt) ** 2) * normals(keys, 6) - mean
        across = tail * np.sqrt(soft + 0.4 * hard) * normals(keys, 7)
        u = np.array([along * px - across * py, along * py + across * px]) / pt
        u += np.multiply.outer(self.offset, 1 + further)
        sum_et = 60 * underlying + 30 * crossing + 40 * njets + 1.3 * mean
        return u, {"sum_et": sum_et, "npv": 1 + further, "njets": njets.astype(np.int64)}


def _vertex_distribution(mean: float, shape: float = 12.0) -> Floats:
    """The cumulative negative binomial: Poisson, with a luminosity that varies by 1/√shape."""
    counts, odds = np.arange(1, int(6 * mean) + 30), mean / (mean + shape)
    ratios = np.concatenate([[(1 - odds) ** shape], odds * (counts + shape - 1) / counts])
    return np.cumsum(np.cumprod(ratios))
