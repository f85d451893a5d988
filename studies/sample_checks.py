"""The false alarms of the checks of samples and of the W recoil, and what they catch.

python studies/sample_checks.py {slopes,alarms,files,power,control,split,split_tails} [--events N]
"""

from __future__ import annotations

import argparse
import warnings
from collections import Counter
from collections.abc import Iterator
from functools import reduce
from itertools import product
from operator import add
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from d0recoil import AnalysisWarning
from d0recoil.checks import RecoilControl, SampleChecks, recoil_check, split_check
from d0recoil.checks.cuts import steepest
from d0recoil.checks.needs import needs
from d0recoil.checks.split import _compare
from d0recoil.detector import Detector
from d0recoil.events import Selection, dilepton, recoil, select_library_z, select_w
from d0recoil.kinematics import transverse_mass
from d0recoil.parsing.tally import Chunk
from d0recoil.recoil import (
    BosonResponse,
    LibraryBinning,
    LibraryInput,
    ParameterizedRecoil,
    build_library,
    correct_z,
)
from d0recoil.simulation import Generator, simulate_w, simulate_z

ROLES = ("Z data", "Z simulation", "W data", "W simulation", "generator W")
SMALL_SAMPLES = ((200, 30), (2000, 10), (20_000, 3))  # events in each, and how many
BINNING = LibraryBinning(pt_width=1, recoil_width=0.5, angles=48)


class Experiment(NamedTuple):
    generator: Generator
    detector: Detector
    model: ParameterizedRecoil
    cuts: Selection

    def events(self, role: str, size: int, rng: Any, model: Any = None) -> ak.Array:
        generated = (self.generator.z if role[0] == "Z" else self.generator.w)(size, rng=rng)
        if role == "generator W":
            return generated
        simulate, reach = simulate_z if role[0] == "Z" else simulate_w, self.cuts.lepton_eta + 0.1
        return simulate(generated, self.detector, model or self.model, rng=rng, max_eta=reach)

    def select(self, role: str, events: ak.Array) -> Any:
        select = {"Z": select_library_z, "W": select_w}.get(role[0])
        return select and select(events, self.cuts, radius=self.detector.radius).events

    def checks(self, role: Any, events: ak.Array) -> SampleChecks:
        selected, radius = self.select(role, events), self.detector.radius
        return SampleChecks.of(events, selected, self.cuts, role=role, radius=radius)

    def failed(self, checks: SampleChecks) -> list[str]:
        found = checks.findings(self.detector)
        return [f"{each.check} {each.quantity}" for each in found if not each.passed]

    def response(self, rng: Any) -> BosonResponse:
        events = self.select("Z", self.events("Z", 300_000, rng))
        return BosonResponse.from_events(correct_z(events, self.detector), BINNING)


EXPERIMENTS = {
    "Tevatron": Experiment(Generator(), Detector(), ParameterizedRecoil(), Selection()),
    "LHC": Experiment(
        Generator(collider="lhc13", lepton="muon"),
        Detector(preset="ideal", lepton="muon", resolution={"constant": 0.015}),
        ParameterizedRecoil(zero_bias_et=1200, response=(0.5, 0.08)),
        Selection(lepton_eta=2.4, max_recoil=30),
    ),
}
OTHER_CUTS = [
    {},
    {"lepton_pt": 35, "min_met": 35, "mt": (60, 150)},
    {"lepton_pt": 30, "min_met": 0, "mt": (0, 1000), "max_recoil": 200, "library_min_mass": 70},
    {"lepton_pt": 15, "min_met": 40, "max_recoil": 5},
    {"lepton_pt": 20, "min_met": 20, "mt": (70, 120), "lepton_eta": 0.6},
]


def weighted(events: ak.Array, rng: np.random.Generator) -> ak.Array:
    """As at NLO, with 15% of negative weights, times scale factors that spread by 40%."""
    size = len(events)
    weight = np.where(rng.random(size) < 0.15, -1, 1) * rng.lognormal(0, 0.4, size)
    return ak.with_field(events, weight, "weight")


def slopes(size: int) -> None:
    """The least ratio of the events found beyond an edge to what the steepest slope leaves there.

    The test halves that expectation, so its p-values are upper bounds where this is above 0.5.
    """
    for name, experiment in EXPERIMENTS.items():
        samples = {r: experiment.events(r, size, 1) for r in ("Z", "W", "generator W")}
        for changes in OTHER_CUTS:
            varied = experiment._replace(cuts=experiment.cuts.replace(**changes))
            for role in ROLES:
                checks = varied.checks(role, samples.get(role, samples.get(role[0])))
                least = sorted(_ratios(checks, varied.detector))[:2]
                print(name, OTHER_CUTS.index(changes), role, least, varied.failed(checks))


def _ratios(checks: SampleChecks, detector: Detector) -> Iterator[tuple[float, str, float]]:
    vertex = "detector |η|" in checks.spectra
    for need in needs(checks.role, checks.selection, detector, counted=False, vertex=vertex):
        if (spectrum := checks.spectra.get(need.quantity)) is None:
            continue
        order = slice(None, None, -1 if need.upper else 1)
        density, tried = steepest(need, spectrum.grid)
        seen, shape = spectrum.sums[order].cumsum(), density[order].cumsum()
        border = np.flatnonzero(tried[order])
        inner = np.minimum(border + 3 ** np.arange(6)[:, None], len(seen) - 2)
        with np.errstate(all="ignore"):
            bound = (seen[inner] - seen[border]) * shape[border] / (shape[inner] - shape[border])
            ratio = np.where(
                (bound > 50) & (seen[inner] - seen[border] > 100), seen[border] / bound, np.inf
            )
        if ratio.size:
            place = spectrum.grid.centres[order][border[ratio.min(axis=0).argmin()]]
            yield round(float(ratio.min()), 2), need.quantity, round(float(place), 2)


def alarms(size: int) -> None:
    """Sound samples, weighted and not: disjoint small ones, and one of ``size`` selected events."""
    rng, tried, failed = np.random.default_rng(1), Counter[int](), Counter[Any]()
    for name, experiment in EXPERIMENTS.items():
        for roles in (ROLES[:2], ROLES[2:4], ROLES[4:]):
            wholes: dict[Any, SampleChecks] = {}
            while min((each.repeats.events for each in wholes.values()), default=0) < size:
                plain = experiment.events(roles[0], size // 2, rng)
                for key in product(roles, (False, True)):
                    events = weighted(plain, rng) if key[1] else plain
                    checks = experiment.checks(key[0], events)
                    for wanted, most in () if key in wholes else SMALL_SAMPLES:
                        step = round(wanted * len(events) / checks.repeats.events)
                        for start in range(0, len(events) - step + 1, step)[:most]:
                            small = experiment.checks(key[0], events[start : start + step])
                            tried[wanted] += 1
                            failed.update((name, key, wanted, x) for x in experiment.failed(small))
                    wholes[key] = wholes[key] + checks if key in wholes else checks
            tried[size] += len(wholes)
            for key, whole in wholes.items():
                failed.update((name, key, size, x) for x in experiment.failed(whole))
            print(
                f"Up to {name}, {roles}: samples {dict(tried)}, alarms {dict(failed)}", flush=True
            )


def files(size: int) -> None:
    """Sound samples that are split into files in several ways, each against its whole."""
    rng, tried, failed = np.random.default_rng(4), Counter[str](), Counter[Any]()
    for (name, experiment), role, share in product(EXPERIMENTS.items(), ROLES, (1, 10, 10, 100)):
        events = experiment.events(role, size // share, rng)
        splits = {"at random": rng.integers(10, size=len(events))}
        splits["by jets"] = np.digitize(_jet(events), [25, 60])
        if "data" not in role:
            splits["by pT"] = np.digitize(events.boson.pt, [15, 50, 100])
        if role == "generator W":
            splits["by mass"] = np.digitize(events.boson.mass, [70, 100, 130])
        for how, labels in splits.items():
            parts = (Chunk.of(events[labels == k]).from_file(str(k), ()) for k in np.unique(labels))
            whole = reduce(add, (experiment.checks(role, each.events) for each in parts))
            tried[how] += 1
            failed.update((name, role, how, size // share, x) for x in experiment.failed(whole))
    print(f"Samples {dict(tried)}, alarms {dict(failed)}")


FAULTS = {
    "W data": {
        "pT > 27": lambda e: e.lepton.pt > 27,
        "pT > 30": lambda e: e.lepton.pt > 30,
        "|η| < 0.8": lambda e: abs(e.lepton.eta) < 0.8,
        "MET > 30": lambda e: e.met.pt > 30,
        "MT > 60": lambda e: transverse_mass(e.lepton, e.met) > 60,
        "MT < 120": lambda e: transverse_mass(e.lepton, e.met) < 120,
        "recoil < 12": lambda e: recoil(e).pt < 12,
    },
    "Z data": {
        "pT > 30": lambda e: np.minimum(e.l1.pt, e.l2.pt) > 30,
        "dilepton pT < 15": lambda e: dilepton(e).pt < 15,
        "dilepton pT < 40": lambda e: dilepton(e).pt < 40,
        "dilepton pT > 5": lambda e: dilepton(e).pt > 5,
        "mass < 100": lambda e: dilepton(e).mass < 100,
        "jet veto": lambda e: _jet(e) < 25,
        "required jet": lambda e: _jet(e) > 25,
    },
    "generator W": {
        "pT > 25": lambda e: e.l1.pt > 25,
        "|η| < 1.05": lambda e: abs(e.l1.eta) < 1.05,
        "neutrino pT > 25": lambda e: e.l2.pt > 25,
        "boson pT < 30": lambda e: e.boson.pt < 30,
        "boson pT > 1": lambda e: e.boson.pt > 1,
        "mass < 110": lambda e: e.boson.mass < 110,
    },
}


def _jet(events: ak.Array) -> Any:
    """A stand-in for the leading jet: 85% of the boson's pT, with a resolution of 25%."""
    return events.boson.pt * np.random.default_rng(1).normal(0.85, 0.25 * 0.85, len(events))


def power(size: int) -> None:
    """The fewest selected events, in steps of a factor 2, from which each cut is found."""
    for name, experiment in EXPERIMENTS.items():
        for role, faults in FAULTS.items():
            events = experiment.events(role, size, 2)
            for fault, keep in faults.items():
                cut, least = events[keep(events)], None
                for step in (len(cut) >> k for k in range(14)):
                    checks = experiment.checks(role, cut[:step])
                    if not (found := experiment.failed(checks)):
                        break
                    least = checks.repeats.events, found
                print(name, role, fault, least, sep=" | ")


def control(size: int) -> None:
    """The W control with a fresh library for each sample, and data of another mass."""
    warnings.simplefilter("ignore", AnalysisWarning)  # of single events beyond the library's axes
    rng = np.random.default_rng(3)
    for name, experiment in EXPERIMENTS.items():
        response, detector = experiment.response(rng), experiment.detector

        def histograms(source: Experiment, events: int, model: Any = None) -> RecoilControl:
            selected = source.select("W", source.events("W", events, rng, model))
            return RecoilControl.of(selected, source.cuts)

        heavier = experiment._replace(generator=experiment.generator.replace(mass=81.0))
        data = [histograms(heavier, events) for events in (1000, 30_000, size)]
        noisier = experiment.model.replace(soft_variance=1.2 * experiment.model.soft_variance)
        wrong = histograms(experiment, size // 4, noisier)
        z = experiment.select("Z", experiment.events("Z", size, rng))
        for count, repeats in ((200, 10), (2000, 6), (20_000, 2), (len(z), 1)):
            p_values, caught = [], []
            for part in range(repeats):
                corrected = correct_z(z[part * count : (part + 1) * count], detector)
                library = build_library(LibraryInput.from_events(corrected, BINNING), response)
                simulated = histograms(experiment, max(min(20 * count, size), 100_000), library)
                options = {"simulated": simulated, "z_events": library.measured.effective_events}
                found = [f for each in data for f in recoil_check(each, **options).findings()]
                p_values += [(each.p_value, each.quantity) for each in found]
                caught.append(not recoil_check(wrong, **options).passed)
            print(
                f"{name}, {count} Z events: {len(p_values)} tests, the least p {min(p_values)}, "
                f"{np.mean([p < 0.05 for p, _ in p_values]):.1%} below 0.05. "
                f"20% more soft variance is caught in {sum(caught)} of {repeats}",
                flush=True,
            )


def split(size: int) -> None:
    """The p-values of the split check on small sound samples, every second one weighted."""
    rng = np.random.default_rng(4)
    for name, experiment in EXPERIMENTS.items():
        response, generated = experiment.response(rng), experiment.generator.z(60_000, rng=rng)
        z = experiment.select("Z", experiment.events("Z", size, rng))
        for count in (200, 2000):
            p_values = []
            for part in range(4):
                events = z[part * count : (part + 1) * count]
                events = weighted(events, rng) if part % 2 else events
                options = {"selection": experiment.cuts, "spectrum": True, "rng": rng}
                check = split_check(events, generated, experiment.detector, response, **options)
                p_values += [each.p_value for each in check.comparisons.values()]
            low = np.mean(np.array(p_values) < 0.05)
            print(f"{name}, {count}: least p {min(p_values):.2g}, {low:.1%} below 0.05", flush=True)


def split_tails(size: int) -> None:
    """The far tail of the split check's χ², with one half of the events as the library itself."""
    rng = np.random.default_rng(5)
    for half, negative in ((100, 0.0), (100, 0.15), (1000, 0.15)):
        p_values = []
        for _ in range(size // 250):
            values = rng.normal(size=(2, half))
            weight = np.where(rng.random((2, half)) < negative, -1.0, 1.0)
            weight *= rng.lognormal(0, 0.4 * (negative > 0), (2, half))
            # The replicas carry the library's noise, so the prediction must not count it again.
            ratios = list(np.tile(rng.poisson(1, (40, half)), uses := 2000 // half + 4))
            predicted = np.tile(values[1], uses), np.tile(weight[1], uses)
            p_values.append(_compare("", (values[0], weight[0]), predicted, ratios).p_value)
        below = {level: int(np.sum(np.array(p_values) < level)) for level in (1e-2, 1e-3, 1e-4)}
        print(f"Halves of {half}, {negative:.0%} negative weights: of {len(p_values)}, {below}")


def main() -> None:
    studies = {
        each.__name__: each for each in (slopes, alarms, files, power, control, split, split_tails)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--events", type=int, default=1_000_000, help="generated for each sample")
    arguments = parser.parse_args()
    studies[arguments.study](arguments.events)


if __name__ == "__main__":
    main()
