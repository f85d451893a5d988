"""How far the fits of W events move if their templates come from a corrected simulation.

    python studies/correction.py FOLDER [--batches 8] [--z-events 1000000] [WORLD ...]

Each world has data and a mistuned simulation of the same collisions, so most noise cancels. A batch
makes each correction from new Z events and tries it on new W events. The shift of a fit is the
difference of the mean scores of data and corrected simulation. Finished batches are kept in FOLDER.
"""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import awkward as ak
import hist
import numpy as np
from correctionlib import CorrectionSet

from d0recoil._random import fresh_keys
from d0recoil.analysis.workers import open_workers
from d0recoil.calibration._fields import identified
from d0recoil.correction import CorrectionInput, build_correction
from d0recoil.detector import Detector
from d0recoil.events import recoil, select_library_z, select_w
from d0recoil.events.records import record
from d0recoil.export import cms_correction_set
from d0recoil.fitting import scores
from d0recoil.kinematics import column
from d0recoil.paper.particle_level import MASS, WIDTH
from d0recoil.paper.size import Size
from d0recoil.paper.testbed import Setup, Testbed
from d0recoil.recoil import LibraryInput, ParameterizedRecoil, correct_z
from d0recoil.recoil.conditions import Conditions
from d0recoil.recoil.model import Columns, KeyedModel, NoRecoil
from d0recoil.simulation import simulate_w, simulate_z
from d0recoil.simulation.full import Calorimeter, FullSimulation, build_pool
from d0recoil.simulation.lhc_toy import HIGH_PILE_UP, SELECTION, LhcToy

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import recoil_baselines as baselines
from skewed_toy import SkewedToy, number, vector

FITS = ("mass_mt", "mass_pt", "mass_met", "width_mt")
OURS = "RecoilCorrection"
CHUNK, TEMPLATE_EVENTS, USES = 300_000, 20_000_000, 6
COMPARED = 2  # batches also try the baselines
LHC = Setup(generator=LhcToy().generator, detector=LhcToy().detector, selection=SELECTION)
PILE_UP_AND_JETS = Conditions(conditions=("npv",), categories={"njets": (0, 1, 2)})
Pair = tuple[ak.Array, ak.Array]


class Candidates(NamedTuple):
    """W events before the cuts on recoil, MET and MT. Complex numbers stand for vectors."""

    lepton: Any
    boson: Any
    fsr: Any
    data: Any  # the hadrons' recoil
    simulation: Any
    columns: dict[str, Any]


class World(KeyedModel):
    """As a recoil model it gives the data's recoil of W events, for the scores."""

    setup, conditions, pile_up, radius, top_fraction = LHC, PILE_UP_AND_JETS, "npv", None, 0.0
    w_for_each_z, tables = 6, None

    def hadrons(self, boson: Any, seed: list[int], *, data: bool) -> tuple[Any, Any, Any]:
        """A W event's recoil, npv and njets."""
        raise NotImplementedError

    def draw(self, px: Any, py: Any, keys: Any) -> Columns:
        u = self.hadrons(px + 1j * py, [int(keys[0])], data=True)[0]
        return {"px": u.real.copy(), "py": u.imag.copy()}

    def bare(self, kind: str, seed: list[int]) -> ak.Array:
        rng, simulate = np.random.default_rng(seed), simulate_z if kind == "z" else simulate_w
        generated = getattr(LHC.generator, kind)(CHUNK, rng=rng)
        return simulate(generated, LHC.detector, NoRecoil(), rng=rng, max_eta=2.4)

    def z(self, seed: list[int]) -> Pair:
        """A chunk of data, and its simulation."""
        raise NotImplementedError

    def w(self, seed: list[int]) -> Iterator[Candidates]:
        """The same leptons with several recoils."""
        cuts = SELECTION.replace(max_recoil=1e9, min_met=0, mt=(0, 1e9))
        bare = select_w(self.bare("w", seed), cuts).events
        lepton, boson, fsr = (number(bare[name]) for name in ("lepton", "boson", "fsr"))
        for use in range(USES):
            data, other = (self.hadrons(boson, [*seed, 1 + use], data=x) for x in (True, False))
            columns = {"npv": other[1], "njets": other[2]}
            yield Candidates(lepton, boson, fsr, data[0], other[0], columns)

    def tally(self, w: Candidates, u: Any, folder: Path) -> Any:
        """What adds up over chunks: the number of candidates, and the sums of their scores."""
        self.tables = self.tables or score_tables(self, folder / "scores.npz")
        return score_sums(self, self.tables, w.lepton, u + w.fsr)

    def count(self, tally: Any) -> float:
        return tally[0]

    def mean_scores(self, tally: Any) -> Any:
        return tally[1:] / tally[0]


@dataclass
class Lhc(World):
    data: LhcToy
    spectra: bool = False  # whether the simulated Z events' pT and pile-up are mistuned too

    def __post_init__(self) -> None:
        self.top_fraction = self.data.top_fraction

    def hadrons(self, boson: Any, seed: list[int], *, data: bool) -> tuple[Any, Any, Any]:
        toy = self.data if data else self.data.simulation(pile_up=False)
        u, columns = toy.hadrons(boson.real, boson.imag, fresh_keys(len(boson), seed), 1.0, 0)
        return u[0] + 1j * u[1], columns["npv"], columns["njets"]

    def z(self, seed: list[int]) -> Pair:
        other = self.data.simulation(lepton=False, boson_pt=self.spectra, pile_up=self.spectra)
        return self.data.z(CHUNK, rng=seed), other.z(CHUNK, rng=seed)


@dataclass
class Skewed(World):
    data: SkewedToy

    def hadrons(self, boson: Any, seed: list[int], *, data: bool) -> tuple[Any, Any, Any]:
        return (self.data if data else self.data.simulation()).draw(boson, seed)

    def z(self, seed: list[int]) -> Pair:
        bare, found = self.bare("z", seed), []
        for toy in (self.data, self.data.simulation()):
            u, npv, njets = toy.draw(number(bare.boson), [*seed, 1], activity=1.06)
            found.append(ak.with_field(bare, vector(number(bare.met) - u), "met"))
            found[-1]["npv"], found[-1]["njets"] = npv, njets
        return tuple(found)


class Particles(World):
    """Pythia in two calorimeters. Both take the data's electrons, so only the recoil differs."""

    setup, conditions, pile_up = Setup(), Conditions(conditions=("luminosity",)), "luminosity"
    radius, w_for_each_z = Calorimeter().radius, 1

    @cached_property
    def pools(self) -> dict[str, Any]:
        size = Size.quick()
        found = {k: build_pool(k.upper(), size.pool_events, mass=MASS, width=WIDTH) for k in "wz"}
        return found | {"pile-up": build_pool("minimum_bias", size.minimum_bias_events)}

    def pair(self, kind: str, seed: list[int]) -> Pair:
        hadronic = Calorimeter().hadronic.replace(plateau=0.79, loss=0.35, sampling=0.6)
        mistuned = Calorimeter(hadronic=hadronic, noise=0.056, pile_up_noise=0.024)
        data, other = (
            each.simulate(
                self.pools[kind], CHUNK // 6, minimum_bias=self.pools["pile-up"], rng=seed,
                probes=True,
            ).events
            for each in (FullSimulation(), FullSimulation(calorimeter=mistuned))
        )  # fmt: skip
        data = data[[name for name in data.fields if name != "windows"]]
        met = number(data.met) + number(recoil(data)) - number(recoil(other))
        passed = identified(data)
        return data[passed], ak.with_field(data, vector(met), "met")[passed]

    def z(self, seed: list[int]) -> Pair:
        return self.pair("z", seed)

    def w(self, seed: list[int]) -> Iterator[Candidates]:
        data, other = self.pair("w", seed)
        vectors = map(number, (data.lepton, data.boson, recoil(data), recoil(other)))
        lepton, boson, *recoils = vectors
        yield Candidates(
            lepton, boson, 0 * boson, *recoils, {"luminosity": column(data.luminosity)}
        )

    @cached_property
    def bed(self) -> Testbed:
        with open_workers(1) as workers:
            return Testbed.prepare(
                self.setup, ParameterizedRecoil(), workers, events=TEMPLATE_EVENTS
            )

    def tally(self, w: Candidates, u: Any, folder: Path) -> Any:  # noqa: ARG002
        """Showers are dear, so the scores are averaged over the fast simulation's decays."""
        known = record(measured_boson=vector(w.boson), recoil=vector(u))
        return LibraryInput.from_events(known).on(self.bed.linear.axes).values()

    def count(self, tally: Any) -> float:
        return tally.sum()

    def mean_scores(self, tally: Any) -> Any:
        return -1e3 * self.bed.shift_of_map(hist.Hist(*self.bed.linear.axes, data=tally))


WORLDS = {
    "lhc_low": Lhc(LhcToy()),
    "lhc_high": Lhc(LhcToy(pile_up=HIGH_PILE_UP)),
    "skewed_low": Skewed(SkewedToy()),
    "skewed_high": Skewed(SkewedToy(pile_up=HIGH_PILE_UP)),
    "lhc_low_top_and_spectra": Lhc(LhcToy(top_fraction=0.005), spectra=True),
    "particles": Particles(),
}


def score_tables(world: World, path: Path) -> dict[str, Any]:
    """For each observable, (bin, fit) in MeV."""
    if not path.exists():
        with open_workers(1) as workers:
            templates = world.setup.templates(world, TEMPLATE_EVENTS, workers, 0)
        found = scores(world.setup.fit_expected(templates, templates), templates)
        np.savez(
            path, **{k: 1e3 * np.array([found[f][k] for f in FITS]).T for k in templates.hists}
        )
    return dict(np.load(path))


def score_sums(world: World, tables: dict[str, Any], lepton: Any, u: Any) -> Any:
    """The number of candidates, and the sums of their scores."""
    cuts, met = world.setup.selection, -lepton - u
    pt, size = abs(lepton), abs(met)
    mt = np.sqrt(np.maximum(2 * (pt * size - (lepton * met.conj()).real), 0))
    kept = (
        (abs(u) < cuts.max_recoil) & (size > cuts.min_met) & (mt > cuts.mt[0]) & (mt < cuts.mt[1])
    )
    total = 0
    for name, values in {"mt": mt, "pt": pt, "met": size}.items():
        bins = np.minimum(2 * values[kept], len(tables[name]) - 1).astype(int)
        total += np.bincount(bins, minlength=len(tables[name])) @ tables[name]
    return np.append(kept.sum(), total)


def pile_up_and_jets(world: World, columns: Any) -> tuple[Any, Any]:
    """What the baselines take."""
    pile_up = column(columns[world.pile_up])
    return pile_up, column(columns["njets"]) if world.conditions.categories else 0 * pile_up


def in_cms_form(exported: CorrectionSet, w: Candidates) -> Any:
    method, pt = exported["Recoil_correction_QuantileMapHist"], abs(w.boson)
    old, jets = -(w.simulation + w.boson) * pt / w.boson, 1.0 * w.columns.get("njets", 0 * pt)
    parts = {"Upara": old.real.copy(), "Uperp": old.imag.copy()}
    along, across = (method.evaluate("NLO", jets, pt, *each) for each in parts.items())
    return -(along + 1j * across) * w.boson / pt - w.boson


def batch(world: World, folder: Path, index: int, z_events: int) -> dict[str, Any]:
    cuts, ideal, chunks = world.setup.selection, Detector(preset="ideal"), []

    def prepared(events: ak.Array) -> ak.Array:
        return correct_z(select_library_z(events, cuts, radius=world.radius).events, ideal)

    while sum(len(pair[0]) for pair in chunks) < z_events:
        chunks.append([*map(prepared, world.z([index, 0, len(chunks)]))])
    sides = [ak.concatenate(side) for side in zip(*chunks, strict=True)]
    backgrounds = {}
    if world.top_fraction:
        top = prepared(world.data.top(z_events // 20, rng=[index, 2]))
        backgrounds["top"] = CorrectionInput.from_events(top, world.conditions), world.top_fraction
    inputs = (CorrectionInput.from_events(each, world.conditions) for each in sides)
    ours = build_correction(*inputs, backgrounds=backgrounds, check=False)
    assert ours.fit.converged
    binned = [
        baselines.Side(number(z.measured_boson), number(z.recoil), *pile_up_and_jets(world, z))
        for z in (sides if index < COMPARED else ())
    ]

    if binned:
        exported = CorrectionSet.from_string(json.dumps(cms_correction_set(ours)))

    def corrected(w: Candidates, u: Any) -> Any:
        return number(ours.apply(vector(w.boson), vector(u), conditions=w.columns))

    sums: dict[str, Any] = {}
    chunk = 0
    while not sums or world.count(sums[OURS][0]) < world.w_for_each_z * z_events:
        for use, w in enumerate(world.w([index, 1, chunk := chunk + 1])):
            recoils = {}
            if binned and use == 0:  # their shifts are large, and need fewer events
                given = *binned, w.boson, w.simulation, *pile_up_and_jets(world, w.columns)
                recoils = {
                    "uncorrected": w.simulation,
                    "rescaling": baselines.correct("rescaling", *given),
                    "quantile map": baselines.correct("quantiles", *given),
                    f"{OURS}, in CMS's form": in_cms_form(exported, w),
                }
                if w.fsr.any():
                    recoils[f"{OURS}, FSR corrected too"] = (
                        corrected(w, w.simulation + w.fsr) - w.fsr
                    )
            recoils[OURS] = corrected(w, w.simulation)
            data = world.tally(w, w.data, folder)
            for name, u in recoils.items():
                both = np.array([data, world.tally(w, u, folder)])
                sums[name] = sums.get(name, 0) + both
    return {
        name: np.subtract(*map(world.mean_scores, each)).tolist() for name, each in sums.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("worlds", nargs="*", help=", ".join(WORLDS))
    parser.add_argument("--batches", type=int, default=8)
    parser.add_argument("--z-events", type=int, default=1_000_000, help="on each side of a batch")
    arguments = parser.parse_intermixed_args()
    print(
        "| Simulation | Recoil | Mass, MT | Mass, pT | Mass, MET | Width, MT |\n" + "|---" * 6 + "|"
    )
    for name in arguments.worlds or WORLDS:
        folder, found = arguments.folder / name, []
        folder.mkdir(parents=True, exist_ok=True)
        for index in range(arguments.batches):
            path = folder / f"{arguments.z_events}-{index}.json"
            if not path.exists():
                path.write_text(json.dumps(batch(WORLDS[name], folder, index, arguments.z_events)))
            found.append(json.loads(path.read_text()))
        for method in found[0]:
            shifts = np.array([each[method] for each in found if method in each])
            if len(shifts) < 2:
                continue
            errors = shifts.std(axis=0, ddof=1) / np.sqrt(len(shifts))
            cells = (f"{a:.1f} ± {b:.1f}" for a, b in zip(shifts.mean(axis=0), errors, strict=True))
            print(f"| {name} | {method} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
