import awkward as ak
import numpy as np
import pytest
import uproot

from d0recoil.analysis.demo import write_demo
from d0recoil.detector import Detector
from d0recoil.events import flat_columns, select_library_z
from d0recoil.io import Sample, read_z, write_events
from d0recoil.recoil import (
    LibraryBinning,
    LibraryInput,
    ParameterizedRecoil,
    build_library,
    correct_z,
)
from d0recoil.simulation import Generator, simulate_w, simulate_z


@pytest.fixture(scope="session")
def bins():
    return LibraryBinning(pt_width=2, angles=16, recoil_width=1)


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    """Flat files: z.root, w.root, and gen.root with event numbers and a column of no use."""
    folder = tmp_path_factory.mktemp("processors")
    write_demo(folder, z_events=2000, w_events=2000)
    columns = flat_columns(Generator(mass=80.4, width=2.1).w(3000, rng=1))
    extra = {"event": 7 * np.arange(3000), "spare": np.zeros(3000)}
    write_events(folder / "gen.root", [columns | extra])
    return folder


@pytest.fixture(scope="session")
def library(folder, bins):
    """Made without the processors."""
    ((events, _),) = read_z(Sample(files=folder / "z.root"))
    corrected = correct_z(select_library_z(events, radius=Detector().radius).events)
    return build_library(LibraryInput.from_events(corrected, bins), None, unfolding="none")


def particles(*vectors, **constants):
    """A list for each event, as NanoAOD has them."""
    fields = {
        name: np.column_stack([v[name] for v in vectors]) for name in ("pt", "eta", "phi", "mass")
    }
    fields |= {name: np.tile(values, (len(fields["pt"]), 1)) for name, values in constants.items()}
    return ak.zip({name: ak.from_regular(values) for name, values in fields.items()})


def nano_columns(measured, generated, first):
    def vector(records):
        x, y, z, energy = (ak.to_numpy(records[name]) for name in ("px", "py", "pz", "E"))
        pt = np.hypot(x, y)
        mass = np.sqrt(np.maximum(energy**2 - pt**2 - z**2, 0))
        return {"pt": pt, "eta": np.arcsinh(z / pt), "phi": np.arctan2(y, x), "mass": mass}

    leptons = [vector(measured[name]) for name in ("l1", "l2", "lepton") if name in measured.fields]
    number = np.arange(len(measured))
    ones = [True] * len(leptons)
    return {
        "run": np.ones_like(number),
        "luminosityBlock": np.ones_like(number),
        "event": first + number,
        "HLT_IsoMu24": number % 10 > 0,
        "MET_pt": ak.to_numpy(measured.met.pt),
        "MET_phi": ak.to_numpy(measured.met.phi),
        "Muon": particles(*leptons, charge=[1, -1][: len(ones)], tightId=ones, dxy=ones),
        "GenPart": particles(
            *(vector(generated[name]) for name in ("boson", "l1", "l2")),
            pdgId=[-24, 13, -14],
            status=[2, 1, 1],
            genPartIdxMother=[-1, 0, 0],
        ),
    }


@pytest.fixture(scope="session")
def nano(folder):
    """NanoAOD files: data.root with Z and W events, simulation.root with W events."""
    generator = Generator(collider="lhc13", lepton="muon", fsr=False, mass=80.4, width=2.1)
    detector = Detector(preset="ideal", lepton="muon", resolution={"constant": 0.015})
    parts = []
    for number, (boson, simulate) in enumerate(
        [("z", simulate_z), ("w", simulate_w), ("w", simulate_w)]
    ):
        generated = getattr(generator, boson)(3000, rng=number)
        measured = simulate(generated, detector, ParameterizedRecoil(), rng=number + 10)
        parts.append(nano_columns(measured, generated, 3000 * number))
    for name, chunks in (("data", parts[:2]), ("simulation", parts[2:])):
        with uproot.recreate(folder / f"{name}.root") as file:
            tree = file.mktree("Events", chunks[0])
            for chunk in chunks[1:]:
                tree.extend(chunk)
    return folder
