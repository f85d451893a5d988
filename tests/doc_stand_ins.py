"""Small stand-ins for the files and variables that the manual's Python blocks take as given."""

import warnings
from functools import cache

import awkward as ak
import numpy as np
import pytest
import uproot
from experiment import bosons, library_of, response, z_events
from processors.conftest import nano_columns
from shortcuts import empty_pictures

from d0recoil import Analysis, AnalysisWarning
from d0recoil.analysis.demo import write_demo
from d0recoil.correction import CorrectionInput, build_correction
from d0recoil.detector import Detector
from d0recoil.events import select_library_z, select_w
from d0recoil.fitting import LineShape, fill_templates
from d0recoil.recoil import Conditions, LibraryBinning, ParameterizedRecoil, correct_z
from d0recoil.simulation import Generator, simulate_w, simulate_z
from d0recoil.simulation.lhc_toy import SELECTION, LhcToy

WIDE_BINS = LibraryBinning(pt_width=2, angles=16, recoil_width=2)
DATA = LhcToy()
SIMULATION = DATA.simulation(lepton=False, boson_pt=False, pile_up=False)
SMALL = """
[library]
pt_width = 2
angles = 16
recoil_width = 2
response_events = 20000
[templates]
events = 500000
[uncertainties]
replicas = 10
events = 20000
split_check = false
"""


@cache
def write_demo_run(folder):
    """What ``d0recoil demo --out demo`` leaves."""
    settings = write_demo(folder / "demo", z_events=2000, w_events=20_000)
    settings.write_text(settings.read_text("utf-8") + SMALL, "utf-8")
    with warnings.catch_warnings(), empty_pictures():
        warnings.simplefilter("ignore", AnalysisWarning)
        Analysis.from_toml(settings).run(workers=1).save(folder / "demo")


def nano_chunk(boson, size, rng, *, first=0, recoil_scale=1.0):
    generator = Generator(collider="lhc13", lepton="muon", fsr=False, mass=80.4, width=2.1)
    detector = Detector(preset="ideal", lepton="muon", resolution={"constant": 0.015})
    generated = getattr(generator, boson)(size, rng=rng)
    simulate = simulate_z if boson == "z" else simulate_w
    measured = simulate(generated, detector, ParameterizedRecoil(scale=recoil_scale), rng=rng)
    columns = nano_columns(measured, generated, first)
    if boson == "z":
        ids = ak.from_regular(np.tile([23, -13, 13], (size, 1)))
        columns["GenPart"] = ak.with_field(columns["GenPart"], ids, "pdgId")
    columns |= {f"PV_{axis}": np.zeros(size) for axis in "xyz"}
    columns |= {name: np.ones(size) for name in ("genWeight", "puWeight")}
    return columns | {"PV_npvs": 1 + rng.poisson(DATA.pile_up, size)}


@cache
def write_nanoaod(folder):
    """Data with Z and W events, and simulated W, Z and top-like events."""
    rng = np.random.default_rng(1)
    files = {
        "data.root": [nano_chunk("z", 5000, rng), nano_chunk("w", 3000, rng, first=5000)],
        "simulation.root": [nano_chunk("w", 3000, rng)],
        "dy.root": [nano_chunk("z", 5000, rng, recoil_scale=1.1)],
        "top.root": [nano_chunk("z", 1000, rng, recoil_scale=1.5)],
    }
    for name, chunks in files.items():
        with uproot.recreate(folder / name) as file:
            tree = file.mktree("Events", chunks[0])
            for chunk in chunks[1:]:
                tree.extend(chunk)


def nano_events():
    """Those of simulation.root in the working folder."""
    nano = pytest.importorskip("coffea.nanoevents")
    with uproot.open("simulation.root") as file:
        source = nano.NanoEventsFactory.from_root(
            file, treepath="Events", schemaclass=nano.NanoAODSchema, mode="eager"
        )
        return source.events()


@cache
def lhc():
    """Records at the LHC, before any selection."""
    return {
        "z_data": DATA.z(20_000, rng=1),
        "z_simulation": SIMULATION.z(20_000, rng=2),
        "z_background": SIMULATION.top(300, rng=3),
        "w_data": DATA.w(2000, rng=4),
        "w_simulation": SIMULATION.w(2000, rng=5),
    }


def selected_z(name, size=6000):
    return select_library_z(lhc()[name][:size], SELECTION).events


def for_calibration():
    return lhc() | {"selection": SELECTION}


def for_conditions():
    w = lhc()["w_simulation"]
    corrected, top = (correct_z(selected_z(k), DATA.detector) for k in ("z_data", "z_background"))
    return {
        "corrected": corrected,
        "top": top,
        "response": response(WIDE_BINS),
        "boson": w.boson,
        "npv": w.npv,
        "njets": w.njets,
        "w_npv": lhc()["w_data"].npv,
    }


def for_correction():
    data, simulation, events = selected_z("z_data"), selected_z("z_simulation"), nano_events()
    known = Conditions(conditions=["npv"], categories={"njets": [0, 1, 2]})
    inputs = (
        CorrectionInput.from_events(correct_z(z, DATA.detector), known) for z in (data, simulation)
    )
    build_correction(*inputs, check=False).save("correction.zip")
    return {
        "events": events,
        "njets": np.arange(len(events)) % 3,
        "boson": events.GenPart[:, 0],
        "muons": events.Muon,
        "photons": events.GenPart[events.GenPart.pdgId == 22],
        "recoil": bosons(0.7 * events.GenPart.pt[:, 0], events.GenPart.phi[:, 0] + np.pi),
        "detector": DATA.detector,
        "z_data": data,
        "z_simulation": simulation,
        "z_top": selected_z("z_background"),
    }


def for_fits():
    generator, detector, recoil = Generator(), Detector(), ParameterizedRecoil()
    generated, shape = generator.w(200_000, rng=1), LineShape(mass=80.419, width=2.039)
    fill_templates(generated, detector, recoil, line_shape=shape, rng=2).save("templates.zip")
    slopes = np.outer(generated.boson.pz / 5000, [1, -1])
    measured = simulate_w(generator.w(30_000, rng=3), detector, recoil, rng=4)
    candidates = select_w(measured, radius=detector.radius).events
    return {
        "generated": ak.with_field(generated, 1 + slopes, "LHEPdfWeight"),
        "detector": detector,
        "library": library_of(z_events(2000), WIDE_BINS),
        "shape": shape,
        "candidates": candidates,
        "jet_events": candidates[candidates.met.pt < 35],
    }


def for_uncertainties():
    return {"library": library_of(z_events(200), WIDE_BINS), "boson": bosons([9.0]), "event": [7]}
