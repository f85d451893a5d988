"""The built-in generator with FSR, against Pythia without hadrons or multiparton interactions."""

import time

import awkward as ak
import numpy as np
from scipy import stats

from d0recoil.simulation.decay import decay
from d0recoil.simulation.generator import Generator
from d0recoil.simulation.pythia import batches, configure_pythia, generator_events

PYTHIA_EVENTS = 20_000
CHUNK, CHUNKS = 130_000, 30

# Each distribution, and the largest gap allowed between the two cumulative ones. Chance alone gives
# up to 0.014. The boson's pT is a fit to data here, and comes from the shower in Pythia.
DISTRIBUTIONS = {
    "boson mass": (lambda events: events.boson.mass, 0.015),
    "boson pT": (lambda events: events.boson.pt, 0.05),
    "charge × boson rapidity": (lambda events: events.charge * events.boson.rapidity, 0.025),
    "lepton pT": (lambda events: events.l1.pt, 0.025),
    "charge × lepton η": (lambda events: events.charge * events.l1.eta, 0.025),
    "radiated energy above 0.1 GeV": (
        lambda events: np.maximum(ak.sum(events.photons.E, axis=1), 0.1),
        0.015,
    ),
}


def generator() -> list[dict]:
    """CPU seconds for the same number of W events, without compilation and initialisation."""
    # The coupling of real photons is α(0), where Pythia by default lets it run.
    fixed = ["TimeShower:alphaEMorder = 0"]
    pythia = configure_pythia("W", hadrons=False, multiparton=False, commands=fixed)
    start = time.process_time()
    theirs = generator_events(batches(pythia, PYTHIA_EVENTS), "W")
    baseline_seconds = time.process_time() - start

    built_in = Generator()
    built_in.w(1, rng=0)
    start = time.process_time()
    for seed in range(CHUNKS):
        ours = built_in.w(CHUNK, rng=seed)
    seconds = (time.process_time() - start) * PYTHIA_EVENTS / (CHUNK * CHUNKS)

    for name, (observable, tolerance) in DISTRIBUTIONS.items():
        gap = stats.ks_2samp(*(ak.to_numpy(observable(each)) for each in (ours, theirs))).statistic
        if gap > tolerance:
            raise AssertionError(f"The {name} differs from Pythia's by {gap:.3f} > {tolerance}.")
    return [
        {
            "work": f"Built-in generator with FSR, for each {PYTHIA_EVENTS:,} W events",
            "baseline": "Pythia without hadronization and multiparton interactions",
            "seconds": seconds,
            "baseline_seconds": baseline_seconds,
            "target": 300,
        }
    ]


def radiation_figures(events: ak.Array, kind: str, cone: float) -> dict:
    """Each event's value of the FSR figures, where photons within ``cone`` join their lepton."""
    photons, dressed = events.photons, []
    for lepton in [events.l1, events.l2][: 1 + (kind == "Z")]:
        near = photons.deltaR(lepton) < cone
        dressed.append(lepton + ak.sum(photons[near], axis=1))
        photons = photons[~near]
    wide = ak.any(photons.pt > 0.4, axis=1)
    figures = {
        "share of the energy radiated": ak.sum(events.photons.E, axis=1) / events.boson.E,
        "unmerged photon above 0.4 GeV": wide,
    }
    if kind == "Z":
        mass = (dressed[0] + dressed[1]).mass
        central = np.all([(each.pt > 25) & (abs(each.eta) < 1.05) for each in dressed], axis=0)
        for low in 70, 85:
            figures[f"the same, central, {low} to 110"] = wide[
                central & (mass > low) & (mass < 110)
            ]
    return {name: ak.to_numpy(values).astype(float) for name, values in figures.items()}


def print_radiation(label: str, kind: str, cone: float, *samples: ak.Array) -> None:
    columns = [radiation_figures(events, kind, cone) for events in samples]
    for name in columns[0]:
        cells = [f"{np.mean(each[name]):.2%} ± {stats.sem(each[name]):.2%}" for each in columns]
        print(f"{label}, ΔR {cone}, {name}: {', Pythia '.join(cells)}")


def compare_radiation(size: int = 120_000, repeats: int = 4) -> None:
    """Print the FSR of Pythia's own decays beside ours of the same bosons, which have no pT."""
    bare = ["PartonLevel:ISR = off", "PartonLevel:Remnants = off", "Check:event = off"]
    cases = [("Z", "electron", 1), ("Z", "electron", 0), ("W", "electron", 0), ("W", "muon", 0)]
    for seed, (kind, lepton, running) in enumerate(cases, start=2):
        commands = [*bare, f"TimeShower:alphaEMorder = {running}"]
        pythia = configure_pythia(
            kind, lepton=lepton, seed=seed, hadrons=False, multiparton=False, commands=commands
        )
        theirs = generator_events(batches(pythia, size), kind)
        again = theirs[np.tile(np.arange(size), repeats)]
        ours = decay(again.boson, kind, charge=again.charge, lepton=lepton, rng=seed)
        label = f"{kind}, {lepton}, {'running' if running else 'fixed'} α"
        print_radiation(label, kind, 0.3, ours, theirs)
    events = Generator().z(1_000_000, rng=1)
    for cone in 0.3, 0.2:
        print_radiation("Built-in Z", "Z", cone, events)


if __name__ == "__main__":
    for row in generator():
        print(row, f"{row['baseline_seconds'] / row['seconds']:.0f} times faster", sep="\n")
    compare_radiation()
