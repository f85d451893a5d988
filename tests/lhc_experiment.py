"""Whole experiments at the LHC: files of data and of a mistuned simulation, and their analysis."""

import warnings

import awkward as ak
import numpy as np

from d0recoil import Analysis, AnalysisWarning
from d0recoil._random import normals, uniforms
from d0recoil.analysis.fit_stage import fit
from d0recoil.analysis.run import Run
from d0recoil.analysis.stages import Stages
from d0recoil.analysis.workers import open_workers
from d0recoil.events import select_library_z, select_w
from d0recoil.io import flat_columns, write_events
from d0recoil.simulation.lhc_toy import SELECTION, LhcToy

FITS = ("mass_mt", "mass_pt", "mass_met", "width_mt")
TOP = 0.005
LOOSE = SELECTION.replace(
    lepton_pt=20, lepton_eta=2.5, z_mass=(60, 120), library_min_mass=0, min_met=0, max_recoil=1e4,
    mt=(0, 1e4),
)  # fmt: skip
_CHUNK = 300_000


def _poisson(mean, level):
    count, term = np.zeros(len(level), np.int64), np.exp(-mean)
    left = level - term
    while (left > 0).any() and term.max() > 1e-14:
        count += left > 0
        term = term * mean / count.max()
        left -= term
    return count


class SkewedLhcToy(LhcToy):
    """With the recoil of `skewed_toy`, whose random numbers here belong to the collisions."""

    def hadrons(self, px, py, keys, activity, more_jets):
        boson, pt = px + 1j * py, np.hypot(px, py)
        flat, normal = (
            [uniforms(keys, n) for n in range(9)],
            [normals(keys, 20 + n) for n in range(4)],
        )
        simulated = self.tail_fraction < LhcToy().tail_fraction
        base, growth, loss, angle, soft, freedom, crossing, power, offset = (
            (0.57, 0.075, 0.24, 0.18, 3.3, 10.0, 2.3, 0.54, -0.05 + 0.3j)
            if simulated
            else (0.52, 0.085, 0.30, 0.22, 3.4, 6.0, 2.4, 0.56, -0.2 + 0.25j)
        )
        npv = 1 + _poisson(self.pile_up * (0.5 + flat[0]), flat[1])
        njets = (pt * (0.6 + 0.6 * flat[2]) > 30) + _poisson(0.03 + pt / 300, flat[3]) + more_jets
        skewed = (-np.log(flat[4] * flat[5] * flat[6]) - 3) / np.sqrt(3)
        spread = loss * (1 + pt / 15) ** -0.35 * (1 + 0.15 * njets)
        turn = angle * normal[0] / np.sqrt(1 + pt / 10)
        u = -boson * (base + growth * np.log1p(pt)) * (1 - spread * skewed)
        u *= 1 - turn**2 / 2 + 1j * turn
        radius = np.sqrt(freedom * (flat[7] ** (-2 / freedom) - 1) * activity * (1 + 0.5 * njets))
        u += soft * radius * np.exp(2j * np.pi * uniforms(keys, 9))
        lumps = np.sqrt(1 + (-np.log(flat[8]) - 1) / np.sqrt(npv))
        u += crossing * (npv - 1) ** power * lumps * (normal[1] + 1j * normal[2])
        u += offset * npv / (1 + npv / 100)
        counted = {"sum_et": 60 + 30 * npv + pt, "npv": npv, "njets": njets}
        return np.array([u.real, u.imag]), counted


TOYS = {"gaussian": LhcToy(top_fraction=TOP), "skewed": SkewedLhcToy(top_fraction=TOP)}


def columns(events, *hidden):
    """Without the columns whose names start with one of ``hidden``."""
    hidden = ("event", "l_mass", "l1_mass", "l2_mass", *hidden)
    return {k: v for k, v in flat_columns(events).items() if not k.startswith(hidden)}


def chunks(toy, boson, collisions, seed):
    make, select = (toy.w, select_w) if boson == "w" else (toy.z, select_library_z)
    for start in range(0, collisions, _CHUNK):
        yield select(make(min(_CHUNK, collisions - start), rng=[*seed, start]), LOOSE).events


def write(folder, data, simulation, z, w, seed, *, times=None):
    """Of ``z`` and ``w`` collisions. The simulation shares them, or has ``times`` as many."""
    for number, (boson, size) in enumerate({"z": z, "w": w}.items()):
        seen = chunks(data, boson, size, [seed, number, 0])
        write_events(folder / f"{boson}.parquet", (columns(x, "boson", "fsr") for x in seen))
        made = chunks(simulation, boson, size * (times or 1), [seed, number, bool(times)])
        write_events(folder / f"{boson}_simulation.parquet", map(columns, made))
    write_events(folder / "top.parquet", columns(simulation.top(z // 50, rng=[seed, 2])))
    return settings(folder, simulation)


def settings(folder, simulation):
    """With every calibration, and nothing about how the simulation is mistuned."""
    files = {
        name: {"files": [folder / f"{name}.parquet"]}
        for name in ("z", "w", "z_simulation", "w_simulation", "top")
    }
    top = files.pop("top") | {"name": "top", "fraction": TOP, "uncertainty": TOP / 10}
    files["w_simulation"] |= {
        "mass": simulation.generator.mass,
        "width": simulation.generator.width,
    }
    return files | {
        "z_backgrounds": [top],
        "generator": {"collider": "lhc13", "lepton": "muon"},
        "selection": SELECTION.model_dump(),
        "library": {"conditions": ["npv"], "categories": {"njets": [0, 1, 2]}},
        "calibration": {"lepton": True, "boson_pt": True},
        "uncertainties": {"split_check": False},
    }


def changed(sections, **changes):
    """A dict changes those keys of its section, and None removes the section."""
    merged = {k: sections.get(k, {}) | v if isinstance(v, dict) else v for k, v in changes.items()}
    return {k: v for k, v in (sections | merged).items() if v is not None}


def fitted(sections, stage=fit, earlier=None):
    """The fits and their budget as a run makes them, without the library that it makes beside.

    ``earlier`` is a dict of stages to take over, which gains those that it lacks.
    """
    analysis = Analysis(**sections)
    stages = None if earlier is None else Stages(analysis, dict(earlier))
    with warnings.catch_warnings(), open_workers(1) as workers:
        warnings.simplefilter("ignore", AnalysisWarning)
        found = stage(Run(analysis, workers, stages))
    if stages:
        earlier |= stages.done | earlier
    return found


def shifts(fits, data):
    """Fitted less true, in MeV."""
    return np.array(
        [1e3 * (fits[k].value - getattr(data.generator, k.split("_")[0])) for k in FITS]
    )


def rewritten(sections, name, label, change):
    """The section ``name`` with a copy of its file, whose columns went through ``change``."""
    path = sections[name]["files"][0]
    table, copy = ak.from_parquet(path), path.with_stem(f"{path.stem} {label}")
    write_events(copy, change({k: ak.to_numpy(table[k]) for k in table.fields}))
    return changed(sections, **{name: {"files": [copy]}})


def without(sections, prefix, *names):
    """With no column of these samples that starts with ``prefix``."""
    for name in names:
        sections = rewritten(
            sections, name, f"no {prefix}",
            lambda table: {k: v for k, v in table.items() if not k.startswith(prefix)},
        )  # fmt: skip
    return sections
