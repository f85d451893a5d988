"""Libraries with conditions and with a subtracted background, on the toys of the tests.

python studies/conditions.py slices [--events 300000] [--samples 4]
python studies/conditions.py inclusive
python studies/conditions.py fits
python studies/conditions.py background [--conditions]
python studies/conditions.py cms FOLDER
"""
# ruff: noqa: ANN001, ANN003, ANN201, ANN202

import argparse
import sys
import time
import warnings
from pathlib import Path

import awkward as ak
import numpy as np
import uproot

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

import pile_up_toys as toys

from d0recoil import Analysis, AnalysisWarning
from d0recoil._random import fresh_keys, uniforms
from d0recoil.analysis.workers import open_workers
from d0recoil.events import select_library_z, select_w
from d0recoil.io import read_w, read_z
from d0recoil.kinematics import momenta
from d0recoil.paper.testbed import Setup, Testbed
from d0recoil.recoil import (
    BosonResponse,
    LibraryBinning,
    LibraryInput,
    ParameterizedRecoil,
    build_library,
    correct_z,
)
from d0recoil.recoil.model import KeyedModel
from d0recoil.recoil.sampler import Sampler
from d0recoil.simulation import Generator, simulate_w

KNOWN = toys.KNOWN
PILE_UP = (0, 18, 25, 32, np.inf)


def boson_response(rng, smearing=2.0):
    events = toys.collisions(1_000_000, rng)
    return BosonResponse.from_events(
        toys.corrected(events, np.zeros((2, 1_000_000)), rng, smearing)
    )


def z_input(toy, size, rng, conditions=KNOWN, **options):
    events = toys.collisions(size, rng)
    corrected = toys.corrected(events, toy(events, rng), rng, **options)
    return LibraryInput.from_events(corrected, conditions=conditions)


def drawn(model, events, names=()):
    boson = momenta(px=events["px"], py=events["py"])
    u = model.sample(boson, conditions={name: events[name] for name in names}, rng=1)
    return np.asarray(u.px), np.asarray(u.py)


def own_errors(events, recoil, chosen, size):
    """Of `toys.moments`, with the widths in %, if so many events like these measured them."""
    px, py, ux, uy = (each[chosen] for each in (events["px"], events["py"], *recoil))
    pt, x, y = np.hypot(px, py), ux + 0.8 * px, uy + 0.8 * py
    along, across = (x * px + y * py) / pt, (y * px - x * py) / pt
    widths = (50 * np.std((each - each.mean()) ** 2) / each.var() for each in (along, across))
    return np.array([along.std(), x.std(), y.std(), *widths]) / np.sqrt(size)


def slices(options):
    """Library − truth in slices of pile-up and jets, over independent Z samples."""
    rng = np.random.default_rng(1)
    response = boson_response(rng)
    # The same number of test events in each category, so that none is limited by them.
    events = toys.collisions(3_000_000, rng)
    jets = events["njets"].clip(0, 2)
    chosen = np.concatenate([np.flatnonzero(jets == j)[:95_000] for j in range(3)])
    events = {name: np.tile(values[chosen], 6) for name, values in events.items()}
    cuts = [
        np.flatnonzero(
            (events["njets"].clip(0, 2) == j) & (np.digitize(events["npv"], PILE_UP) == i)
        )
        for j in range(3)
        for i in range(1, len(PILE_UP))
    ]

    def table(recoil):
        return np.array([toys.moments(events, recoil, cut) for cut in cuts])

    def misses(found, truth):
        return np.hstack([found[:, :3] - truth[:, :3], 100 * (found[:, 3:] / truth[:, 3:] - 1)])

    for name, toy in toys.TOYS.items():
        true = toy(events, rng)
        truth, found = table(true), []
        for _ in range(options.samples):
            measured, start = z_input(toy, options.events, rng), time.process_time()
            library = build_library(measured, response)
            middle, sampler = time.process_time(), library.sampler
            ready, recoil = time.process_time(), drawn(sampler, events, KNOWN.names)
            times = middle - start, ready - middle, len(recoil[0]) / (time.process_time() - ready)
            found.append(misses(table(recoil), truth))
        plain = Sampler(library.hist, None, options.events)
        print(f"\n{name}: maps {times[0]:.1f} s, events {times[1]:.1f} s, {times[2]:.2g} draws/s")
        print("jets, pile-up from: u∥, x, y [GeV], RMS ∥, ⊥ [%]: mean | scatter over Z samples")
        for i, (mean, rms) in enumerate(
            zip(np.mean(found, 0), np.std(found, 0, ddof=1), strict=True)
        ):
            print(i // 4, f"{PILE_UP[i % 4]:2}", mean, rms)
        for j, each in enumerate(np.split(np.array(found), 3, axis=1)):
            size, inside = options.events * np.mean(jets == j), events["njets"].clip(0, 2) == j
            print(f"{j} jets, {size:,.0f} events. Their own errors", end=" ")
            print(own_errors(events, true, inside, size))
            print("  RMS miss", np.sqrt(np.mean(each**2, axis=(0, 1))), end=" ")
            print("worst", np.abs(each).max(axis=(0, 1)))
            print("  largest mean miss of a slice", np.abs(each.mean(axis=0)).max(axis=0), end=" ")
            print("±", np.sqrt(each.var(axis=0, ddof=1).mean(axis=0) / len(each)))
        print("worst without conditions", np.abs(misses(table(drawn(plain, events)), truth)).max(0))


def inclusive(options):
    """Draws without conditions against those from the library's own map, and against the truth."""
    rng = np.random.default_rng(2)
    events = toys.collisions(4_000_000, rng)
    keys, soft = fresh_keys(4_000_000, 0), np.hypot(events["px"], events["py"]) < 30
    for scale in (1.0, 0.3):  # the second has a resolution of 4 GeV
        response = boson_response(rng)
        for name, toy in toys.TOYS.items():
            scaled = toys.quieter(toy, scale)
            library = build_library(z_input(scaled, options.events, rng), response)
            print(f"\n{name} × {scale}: u∥ + 0.8 pT, x, y, RMS ∥, ⊥, share below 30 GeV × scale")
            models = {"map": Sampler(library.hist, None, options.events), "events": library.sampler}
            found = {"truth": scaled(events, rng)}
            for label, model in models.items():
                model.draw(np.ones(1), np.ones(1), keys[:1])  # compiles
                start = time.process_time()
                u = model.draw(events["px"], events["py"], keys)
                found[f"{label}, {4 / (time.process_time() - start):.0f} M/s"] = u["px"], u["py"]
            for label, u in found.items():
                share = np.mean(np.hypot(*u)[soft] < 30 * scale)
                print(f"{label:16}", np.round([*toys.moments(events, u, soft), share], 4).tolist())


class AtAnyAngle(KeyedModel):
    """For bosons along x, the recoil of one in a random direction, which averages the offset."""

    def __init__(self, model):  # noqa: ANN204
        self.model = model

    def draw(self, px, py, keys):  # noqa: ARG002
        turn = np.exp(2j * np.pi * uniforms(keys, 9))
        columns = self.model.draw(px * turn.real, px * turn.imag, keys)
        u = (columns["px"] + 1j * columns["py"]) / turn
        return columns | {"px": u.real.copy(), "py": u.imag.copy()}


def fits(options):
    """How far the fits move if a library has conditions and none is given, with D0's detector."""
    setup, rng, found = Setup(), np.random.default_rng(4), []
    with open_workers(1) as workers:
        testbed = Testbed.prepare(setup, ParameterizedRecoil(), workers, events=10_000_000)
        response = setup.response(500_000, workers, 0)
    for _ in range(options.samples):
        z = correct_z(setup.z_sample(testbed.truth, options.events, rng), setup.detector)
        # Both are tied to the recoil, so that the smooth functions are far from flat.
        jets = np.asarray(z.boson.pt) + 5 * rng.normal(size=len(z)) > 20
        z = ak.with_field(z, 1.0 * jets, "njets")
        conditions = {"conditions": ["sum_et"], "categories": {"njets": [0, 1]}}
        library = build_library(LibraryInput.from_events(z, conditions=conditions), response)
        plain = Sampler(library.hist, None, options.events)
        shifts = [testbed.shift(x, 12_000_000, rng) for x in (AtAnyAngle(library), plain)]
        found.append(1000 * (shifts[0] - shifts[1]))
        print(testbed.names, "with − without conditions [MeV]", found[-1], flush=True)
    print("mean", np.mean(found, 0), "±", np.std(found, 0, ddof=1) / np.sqrt(options.samples))


def background(options):
    """The tail of the imbalance with 0.5% of top-like events, left in and subtracted."""
    rng = np.random.default_rng(3)
    response, events = boson_response(rng), toys.collisions(2_000_000, rng)
    size = round(options.events * 0.005 / 0.995)

    def measures(library):
        ux, uy = drawn(library, events)
        miss = np.hypot(ux + 0.8 * events["px"], uy + 0.8 * events["py"])
        return np.array(
            [np.median(miss), miss[miss < 30].mean(), np.mean(miss > 60), np.mean(miss > 100)]
        )

    conditions = KNOWN if options.conditions else None
    found = []
    for _ in range(options.samples):
        z = z_input(toys.lumpy, options.events, rng, conditions)
        top, simulated = (
            LibraryInput.from_events(
                toys.corrected(*toys.top_like(n, rng), rng), conditions=conditions
            )
            for n in (size, 10 * size)
        )
        inputs = z, z + top, (z + top).subtract(simulated, 0.005)
        clean, *others = (measures(build_library(each, response)) for each in inputs)
        found.append(100 * (np.array(others) / clean - 1))
    print(f"\nconditions: {bool(conditions)}. Change in % of the median imbalance, of its mean")
    print("below 30 GeV, and of the shares above 60 and 100 GeV, which are", clean[2:].tolist())
    errors = np.std(found, 0, ddof=1) / np.sqrt(options.samples)
    for label, mean, error in zip(
        ("left in", "subtracted"), np.mean(found, 0), errors, strict=True
    ):
        print(f"{label:11}", mean, "±", error)


def cms(options):
    """The W candidates' MET φ in CMS's open data, against libraries of its Z events."""
    settings = Analysis.from_toml(options.folder / "analysis.toml")
    cuts, plain = settings.selection, settings.build_library()
    columns = uproot.open(settings.z.paths()[0])["Events"].arrays(["MET_sumet", "PV_npvs"])
    vertices = dict(zip(columns.MET_sumet.tolist(), columns.PV_npvs.tolist(), strict=True))

    def read(reader, sample):
        events = ak.concatenate([chunk.events for chunk in reader(sample, cuts)])
        return ak.with_field(events, [vertices[each] for each in events.sum_et.tolist()], "npv")

    z = correct_z(select_library_z(read(read_z, settings.z), cuts).events, settings.detector)
    w = select_w(read(read_w, settings.w), cuts).events
    library = build_library(LibraryInput.from_events(z, conditions=["npv"]), plain.response)
    generated = Generator(collider="lhc8", lepton="muon").w(300_000, rng=1)

    def shapes(events):
        phi = np.arctan2(np.asarray(events.met.py), np.asarray(events.met.px))
        counts = np.histogram(phi, 8, (-np.pi, np.pi))[0]
        return np.array([np.cos(phi).mean(), np.sin(phi).mean(), *(counts / len(phi))])

    def predicted(model, size=None):
        return shapes(
            select_w(simulate_w(generated[:size], settings.detector, model, rng=2), cuts).events
        )

    seen = shapes(w)
    np.set_printoptions(precision=3)
    print(f"{len(z)} Z and {len(w)} W events. <cos φ>, <sin φ> of MET:", seen[:2], end=" ")
    print(f"± {np.sqrt(0.5 / len(w)):.3f}")
    for label, model in (("without conditions", plain), ("with npv", library)):
        expected = predicted(model)
        # The error hardly depends on the unfolding or the bins, which would take most of the time.
        wide = LibraryBinning(pt_width=2, angles=32, recoil_width=1)
        measured = LibraryInput.from_events(z, wide, conditions=model.conditions)
        replicas = build_library(measured, None, unfolding="none").replicas(30, rng=3)
        spread = np.cov([predicted(each, 60_000) for each in replicas], rowvar=False)
        shares, miss = expected[2:], (seen - expected)[2:-1]
        poisson = (np.diag(shares) - np.outer(shares, shares))[:-1, :-1] / len(w)
        chi2 = [miss @ np.linalg.solve(c, miss) for c in (poisson + spread[2:-1, 2:-1], poisson)]
        print(label, expected[:2], "±", np.sqrt(np.diag(spread)[:2]), end=" ")
        print(f"χ² = {chi2[0]:.1f} / 7, or {chi2[1]:.1f} without the library's error")


if __name__ == "__main__":
    studies = {each.__name__: each for each in (slices, inclusive, fits, background, cms)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--events", type=int, default=300_000)
    parser.add_argument("--conditions", action="store_true")
    parser.add_argument("--samples", type=int, default=4)
    arguments = parser.parse_args()
    np.set_printoptions(precision=2, suppress=True, floatmode="fixed", sign=" ")
    warnings.simplefilter("ignore", AnalysisWarning)
    studies[arguments.study](arguments)
