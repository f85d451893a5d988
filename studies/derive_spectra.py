"""Derive the generator's collider presets from Pythia 8, and print the quality of each fit.

    python studies/derive_spectra.py --cache DIR --out src/d0recoil/simulation/colliders

The boson's pT needs multiparton interactions, which are slow, so it has a small sample of its own.
Everything else comes from a larger one with the initial-state shower alone. At the Tevatron only
the W's charge asymmetry and quark direction are fitted: the other spectra are fixed below.
"""

import argparse
import math
from collections.abc import Callable
from pathlib import Path

import awkward as ak
import numpy as np
from iminuit import Minuit, cost
from scipy.optimize import least_squares

from d0recoil.simulation.generator import Generator
from d0recoil.simulation.pythia import batches, configure_pythia, generator_events
from d0recoil.simulation.spectra import (
    REFERENCE_MASS,
    Z_MASS,
    Z_WIDTH,
    Luminosity,
    PtSpectrum,
    RapiditySpectrum,
    propagator,
)

SHOWERED_EVENTS = {"W": 80_000, "Z": 40_000}
FULL_EVENTS = 10_000
PEAK = {"W": (Generator().mass, Generator().width), "Z": (Z_MASS, Z_WIDTH)}

BEAMS = {
    "tevatron": {
        "energy": 1960.0,
        "antiproton": True,
        "mass_range": [40.0, 500.0],
        "max_pt": 400.0,
    },
    "lhc8": {"energy": 8000.0, "antiproton": False, "mass_range": [40.0, 1000.0], "max_pt": 1e3},
    "lhc13": {"energy": 13000.0, "antiproton": False, "mass_range": [40.0, 1000.0], "max_pt": 1e3},
}
TEVATRON_NOTE = """\
# The Z's pT is a fit to CDF's table (arXiv:1207.7138), and the W's is 0.96 of it.
# The W's rapidity is the Z's, stretched from an RMS of 1.19 to 1.29.
# The Z's A4 is taken as already diluted, so its quark always follows the proton.
"""
TEVATRON_Z = {
    "luminosity": {"power": 1.0, "slope": 0.0115},
    "pt": {"core": 3.725, "power": 1.140, "tail": 29.38},
    "rapidity": {"curvature": 2.93**-2, "edge": 2.33, "power": 6.4},
    "quark_direction": [1.0],
}
W_PT_SCALE, W_RAPIDITY_SCALE = 0.96, 1.29 / 1.19


def sample(cache: Path, collider: str, kind: str, *, multiparton: bool) -> dict:
    """The bosons' mass, pT, reduced rapidity, charge and quark direction."""
    path = cache / f"{collider}-{kind}-{'full' if multiparton else 'showered'}.npz"
    if not path.exists():
        seed = 1 + 4 * list(BEAMS).index(collider) + 2 * (kind == "Z") + multiparton
        pythia = configure_pythia(
            kind,
            collider=collider,
            fsr=False,
            seed=seed,
            hadrons=False,
            multiparton=multiparton,
            commands=[] if multiparton else ["PartonLevel:FSR = off"],
        )
        parts = []
        for batch in batches(pythia, FULL_EVENTS if multiparton else SHOWERED_EVENTS[kind]):
            events = generator_events([batch], kind)
            boson, quark = events.boson, np.sign(batch["info"]["id1"])
            columns = boson.mass, boson.pt, boson.rapidity, events.charge, quark
            parts.append(np.stack([ak.to_numpy(each) for each in columns]))
        np.savez(path, columns=np.concatenate(parts, axis=1))
    mass, pt, rapidity, charge, quark = np.load(path)["columns"]
    reduced = rapidity / np.log(BEAMS[collider]["energy"] / mass)
    return {"mass": mass, "pt": pt, "reduced": reduced, "charge": charge, "quark": quark}


def fit_shape(
    label: str,
    values: np.ndarray,
    edges: np.ndarray,
    density: Callable[..., np.ndarray],
    **start: float,
) -> dict:
    """A binned likelihood fit of ``density(x, **parameters)``, normalised within the edges."""
    counts = np.histogram(values, edges)[0]
    nodes, node_weights = np.polynomial.legendre.leggauss(40)
    points = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2

    def deviance(*parameters: float) -> float:
        cells = density(points, **dict(zip(start, parameters, strict=True))) @ node_weights
        cells *= np.diff(edges)
        return cost.multinomial_chi2(counts, cells * counts.sum() / cells.sum())

    fit = Minuit(deviance, *start.values(), name=list(start))
    for name in {"core", "tail", "tail_power", "edge"} & set(start):
        fit.limits[name] = (0.1, None)
    if not fit.migrad().hesse().valid:
        raise RuntimeError(f"The fit of {label} failed:\n{fit.fmin}")
    found = ", ".join(f"{p.name} {p.value:.4g} ± {p.error:.2g}" for p in fit.params)
    print(f"{label}: χ²/ndf {fit.fval:.0f}/{len(counts) - 1 - len(start)}, {found}")
    return fit.values.to_dict()


def fit_luminosity(label: str, kind: str, masses: np.ndarray) -> dict:
    mass, width = PEAK[kind]
    edges = mass + width * np.sinh(np.linspace(*np.arcsinh((np.r_[40, 300] - mass) / width), 41))

    def density(m: np.ndarray, **parameters: float) -> np.ndarray:
        return Luminosity(**parameters)(m) * propagator(m, mass, width)

    return fit_shape(f"{label} mass", masses, edges, density, power=1.0, slope=0.005)


def fit_pt(label: str, pts: np.ndarray) -> dict:
    edges = np.concatenate([np.arange(10.0), np.geomspace(10, 250, 24), [1000]])

    def density(q: np.ndarray, **parameters: float) -> np.ndarray:
        return PtSpectrum(**parameters)(q)

    start = {"core": 4.0, "power": 1.0, "tail": 55.0, "tail_power": 1.7}
    return fit_shape(f"{label} pT", pts, edges, density, **start)


def fit_rapidity(label: str, rapidities: np.ndarray, limit: float) -> dict:
    edges = np.append(np.linspace(0, np.quantile(np.abs(rapidities), 0.999), 30), limit)

    def density(y: np.ndarray, **parameters: float) -> np.ndarray:
        return RapiditySpectrum(**parameters)(y)

    start = {"curvature": 0.0, "edge": 0.8 * limit, "power": 7.0}
    return fit_shape(f"{label} rapidity", np.abs(rapidities), edges, density, **start)


def fit_mean_sign(
    label: str,
    x: np.ndarray,
    signs: np.ndarray,
    model: Callable[..., np.ndarray],
    start: list[float],
) -> list[float]:
    """The parameters of ``model(x, *parameters)``, fitted to the mean of signs in 20 bins of x."""
    bins = np.digitize(x, np.quantile(x, np.linspace(0, 1, 21)[1:-1]))
    counts = np.bincount(bins)
    means = np.bincount(bins, signs) / counts
    errors = np.sqrt((1 - means**2 + 1 / counts) / counts)
    fit = least_squares(
        lambda p: (np.bincount(bins, model(x, *p)) / counts - means) / errors, start
    )
    print(
        f"{label}: χ²/ndf {2 * fit.cost:.0f}/{len(counts) - len(start)}, {fit.x.round(3)}, "
        f"largest residual {np.abs(fit.fun * errors).max():.3f}"
    )
    return fit.x.tolist()


def limited_polynomial(x: np.ndarray, *coefficients: float) -> np.ndarray:
    return np.clip(np.polynomial.polynomial.polyval(x, coefficients), -1, 1)


def derive_lhc(cache: Path, name: str) -> dict:
    preset = dict(BEAMS[name])
    for kind, channels in ("W", {"w_plus": 1, "w_minus": -1}), ("Z", {"z": -1}):
        bosons = sample(cache, name, kind, multiparton=False)
        luminosity = fit_luminosity(f"{name} {kind}", kind, bosons["mass"])
        pt = fit_pt(f"{name} {kind}", sample(cache, name, kind, multiparton=True)["pt"])
        limit = math.log(preset["energy"] / REFERENCE_MASS[kind])
        if kind == "W":
            preset["positive_fraction"] = np.mean(bosons["charge"] > 0)
        for channel, charge in channels.items():
            reduced, quark = (
                bosons[key][bosons["charge"] == charge] for key in ("reduced", "quark")
            )
            a, b, c = fit_mean_sign(
                f"{name} {channel} quark direction",
                np.abs(reduced),
                quark * np.sign(reduced),
                lambda x, a, b, c: limited_polynomial(x, 0, a, 0, b, 0, c),
                [1.0, 0.0, 0.0],
            )
            preset[channel] = {
                "luminosity": luminosity,
                "pt": pt,
                "rapidity": fit_rapidity(f"{name} {channel}", reduced * limit, limit),
                "quark_direction": [0.0, a, 0.0, b, 0.0, c],
            }
    return preset


def derive_tevatron(cache: Path) -> dict:
    preset = BEAMS["tevatron"] | {"positive_fraction": 0.5}
    bosons = sample(cache, "tevatron", "W", multiparton=False)
    # CP turns a W⁻ at y into a W⁺ at -y, and leaves the quark's direction as it is.
    reduced = bosons["reduced"] * bosons["charge"]
    rapidity = reduced * math.log(preset["energy"] / REFERENCE_MASS["W"])
    asymmetry = fit_mean_sign(
        "tevatron W asymmetry",
        np.abs(rapidity),
        np.sign(rapidity),
        lambda y, linear, cubic: np.tanh(linear * y + cubic * y**3),
        [0.1, 0.0],
    )
    direction = fit_mean_sign(
        "tevatron W quark direction",
        reduced,
        bosons["quark"],
        limited_polynomial,
        [0.7, 0, 0, 0, 0],
    )
    pt, shape = TEVATRON_Z["pt"], TEVATRON_Z["rapidity"]
    for channel, charge in ("w_plus", 1), ("w_minus", -1):
        preset[channel] = {
            "luminosity": TEVATRON_Z["luminosity"],
            "pt": pt | {key: pt[key] * W_PT_SCALE for key in ("core", "tail")},
            "rapidity": shape
            | {
                "curvature": shape["curvature"] / W_RAPIDITY_SCALE**2,
                "edge": shape["edge"] * W_RAPIDITY_SCALE,
                "asymmetry": [charge * term for term in asymmetry],
            },
            "quark_direction": [term * charge**power for power, term in enumerate(direction)],
        }
    return preset | {"z": TEVATRON_Z}


def toml_value(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {toml_value(each)}' for key, each in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml_value, value))}]"
    return str(value).lower() if isinstance(value, bool) else repr(float(f"{value:.5g}"))


def write(path: Path, preset: dict, note: str = "") -> None:
    text = "# Written by studies/derive_spectra.py. In GeV; docs/generator.md has the formulas.\n"
    tables = {key: value for key, value in preset.items() if isinstance(value, dict)}
    top = {key: value for key, value in preset.items() if key not in tables}
    for heading, entries in [(note, top), *((f"\n[{key}]\n", tables[key]) for key in tables)]:
        text += heading + "".join(f"{key} = {toml_value(each)}\n" for key, each in entries.items())
    path.write_text(text, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cache", type=Path, required=True, help="keeps the Pythia samples")
    parser.add_argument("--out", type=Path, required=True, help="receives the presets")
    arguments = parser.parse_args()
    for folder in arguments.cache, arguments.out:
        folder.mkdir(parents=True, exist_ok=True)
    write(arguments.out / "tevatron.toml", derive_tevatron(arguments.cache), TEVATRON_NOTE)
    for name in "lhc8", "lhc13":
        write(arguments.out / f"{name}.toml", derive_lhc(arguments.cache, name))


if __name__ == "__main__":
    main()
