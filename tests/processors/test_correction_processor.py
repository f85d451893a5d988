"""Corrections and libraries with conditions under coffea."""

import re
import warnings
from pathlib import Path

import awkward as ak
import hist
import numpy as np
import pile_up_toys
import pytest
import skewed_toy
import uproot

pytest.importorskip("coffea")

from coffea import processor
from coffea.nanoevents import NanoAODSchema, NanoEventsFactory

from d0recoil import Analysis, AnalysisWarning, RecoilCorrection
from d0recoil.events import flat_columns, true_boson
from d0recoil.kinematics import components
from d0recoil.processors import OverlayProcessor
from d0recoil.simulation import Generator
from d0recoil.simulation.lhc_toy import LhcToy

pytestmark = [
    pytest.mark.filterwarnings(f"ignore:{start}:RuntimeWarning")
    for start in ("Missing cross-reference", "Branch Photon_")
]


def lists(**fields):
    return ak.zip({k: ak.from_regular(np.column_stack(each)) for k, each in fields.items()})


def write_nano(path, events, simulated=False):
    flat, ones = flat_columns(events), np.ones(len(events), int)
    pairs = {k: [flat[f"l1_{k}"], flat[f"l2_{k}"]] for k in ("pt", "eta", "phi", "charge")}
    columns = dict.fromkeys(("run", "luminosityBlock", "event"), ones) | {
        "MET_pt": flat["met_pt"],
        "MET_phi": flat["met_phi"],
        "PV_npvs": flat["npv"],
        **dict.fromkeys(("PV_x", "PV_y", "PV_z"), 0.0 * ones),
        "Muon": lists(**pairs, mass=[0.0 * ones] * 2, tightId=[ones > 0] * 2),
    }
    if simulated:
        columns |= {"genWeight": 2.0 * ones, "puWeight": 1 + 0.02 * flat["npv"]}
        columns["GenPart"] = lists(
            **{k: [flat[f"boson_{k}"], *pairs[k], flat[f"fsr_{k}"]] for k in ("pt", "phi")},
            eta=[0.0 * ones, *pairs["eta"], 0.0 * ones],
            mass=[flat["boson_mass"], *[0.0 * ones] * 3],
            pdgId=[each * ones for each in (23, 13, -13, 22)],
            status=[each * ones for each in (2, 1, 1, 1)],
            genPartIdxMother=[each * ones for each in (-1, 0, 0, 0)],
        )
    with uproot.recreate(path) as file:
        file.mktree("Events", columns)


def nano_events(file):
    return NanoEventsFactory.from_root(file, treepath="Events", schemaclass=NanoAODSchema).events()


def test_the_manuals_correction_is_that_of_an_analysis(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    toy = LhcToy()
    data = toy.z(2500, rng=1)
    write_nano("data.root", ak.concatenate([data, data[:300]]))  # the repeats must be noticed
    write_nano("dy.root", toy.simulation().z(2500, rng=2), simulated=True)
    write_nano("top.root", toy.top(100, rng=3))
    page = (Path(__file__).parents[2] / "docs" / "coffea-dask.md").read_text("utf-8")
    code = re.search(r"## Correcting.*?```python\n(.*?)```", page, re.DOTALL)[1]
    muons = {"leptons": "Muon", "lepton_cut": "Muon_tightId", "columns": {"npv": "PV_npvs"}}
    analysis = Analysis(
        z=muons | {"files": "data.root"},
        z_simulation=muons | {"files": "dy.root", "columns": {"weight": "genWeight * puWeight"}},
        z_backgrounds=[muons | {"files": "top.root", "name": "top", "fraction": 0.005}],
        selection={"lepton_eta": 2.4},
        library={"conditions": ["npv"]},
    )
    with pytest.warns(AnalysisWarning, match="duplicate") as ours:
        exec(code.replace("schema=", "chunksize=1500, schema="), names := {})
    with pytest.warns(AnalysisWarning, match="duplicate") as theirs:
        expected = analysis.build_correction(workers=1)
    told = [
        [str(x.message) for x in each if x.category is AnalysisWarning] for each in (ours, theirs)
    ]
    assert sorted(told[0]) == sorted(told[1])
    found = RecoilCorrection.load("correction.zip")
    assert np.abs(expected.fit.parameters).max() > 0.01
    np.testing.assert_array_equal(found.fit.parameters, expected.fit.parameters)
    assert (found.counts, found.backgrounds) == (expected.counts, {"top": 0.005})
    assert found.provenance["settings"]["z_simulation"]["columns"]["npv"] == "PV_npvs"

    with uproot.open("dy.root") as file, warnings.catch_warnings(action="ignore"):
        events = nano_events(file)
        boson, photon = events.GenPart[:, 0], events.GenPart[:, 3]
        met, given = names["corrected_met"](events), {"npv": events.PV.npvs}
        right, stretched = (
            components(found.met(events.MET, boson, visible, conditions=given))
            for visible in ([events.Muon, photon], events.Muon)
        )
    np.testing.assert_allclose(components(met), right, atol=1e-4)
    assert np.abs(np.subtract(right, stretched)).max() > 0.01  # a hundred times that tolerance


@pytest.mark.filterwarnings("ignore:.*is extrapolated")
def test_the_met_of_a_whole_nanoaod_file_is_corrected_in_one_line(data_dir):
    made, given = skewed_toy.correction(), {"npv": 3, "njets": 0}
    with uproot.open(data_dir / "nanoaod" / "nano_dy.root") as file:
        events = nano_events(file)
        met = made.met(events.MET, *true_boson(events)[:2], conditions=given)
        particles, old = events.GenPart, np.array(components(events.MET))
        # The hard process's own neutrinos, which CMS's flags mark, are all that is invisible.
        boson = particles[(particles.pdgId == 23) & particles.hasFlags("isLastCopy")][:, 0]
        unseen = particles[ak.any([abs(particles.pdgId) == k for k in (12, 14, 16)], axis=0)]
        unseen = unseen[unseen.hasFlags("isDirectHardProcessTauDecayProduct")]
        seen = np.array(
            [getattr(boson, x) - ak.sum(getattr(unseen, x), axis=1) for x in ("px", "py")]
        )
        u = made.apply(boson, skewed_toy.vector([1, 1j] @ (-old - seen)), conditions=given)
    assert np.abs(np.array(components(met)) - old).mean() > 1
    np.testing.assert_allclose(components(met), -seen - components(u), atol=0.15)


def test_an_overlay_takes_conditions_and_keys_of_several_columns():
    library, number = pile_up_toys.library(), np.arange(400)
    generated = Generator(fsr=False).w(400, rng=1)
    more = {"run": number // 100, "event": number % 100, "vertices": 10 + number % 30}
    events = ak.Array(flat_columns(generated) | more)
    axis = hist.axis.Regular(200, -60, 60, name="recoil_px")

    def overlaid(key):
        reader = {"columns": {"npv": "vertices"}}
        job = OverlayProcessor(library, reader, histograms={"x": axis}, key=key)
        chunks = (job.process(events[i : i + 100]) for i in range(0, 400, 100))
        return processor.accumulate(chunks)["events"]

    found = overlaid(("run", "event"))
    u = library.sample(
        generated.boson, conditions={"npv": more["vertices"]}, keys=(more["run"], more["event"])
    )
    assert found.hists["x"].values().tolist() == hist.Hist(axis).fill(u.px).values().tolist()
    assert [each[:34] for each in found.notices()] == ["400 of 400 events have no njets, s"]
    assert "about 75% of 400 events" in overlaid("event").notices()[0]  # though in no one chunk
