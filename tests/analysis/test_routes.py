"""Whole runs with the calibrations, channels and W-like Z mass, from each kind of input."""

import json

import awkward as ak
import numpy as np
import pytest
import uproot
from lhc_experiment import changed, chunks, fitted, rewritten, shifts, write
from shortcuts import no_joint_fit, rough_correction, unsmoothed
from small_analysis import run_quietly

from d0recoil import Analysis
from d0recoil.analysis import detector_stage, library_variations, w_like
from d0recoil.analysis.correction_stage import Tuning
from d0recoil.analysis.reconstructed import Reconstructed
from d0recoil.fitting import Binning, Channels, Fits, LineShape, fit_all
from d0recoil.parsing.tally import Chunk
from d0recoil.simulation.lhc_toy import SELECTION, LhcToy
from d0recoil.simulation.spectra import Z_MASS, Z_WIDTH

pytestmark = pytest.mark.filterwarnings("ignore::d0recoil.AnalysisWarning")
DATA = LhcToy(top_fraction=0.005)
SIMULATION = DATA.simulation()
COARSE = {"pt_width": 2, "angles": 16, "recoil_width": 2, "response_events": 20_000}
ONE_FIT = {"mass_mt": [60, 90]}


def as_nanoaod(events, simulated):
    """With a soft third muon. GenPart has the boson, its leptons, and their photons as one."""
    is_w, zero = "lepton" in events.fields, np.zeros(len(events))
    seen = [events.lepton] if is_w else [events.l1, events.l2]
    charges = [events.l_charge] if is_w else [events.l1_charge, events.l2_charge]

    def lists(**parts):
        rows = {
            k: ak.from_regular(np.column_stack([zero + x for x in v])) for k, v in parts.items()
        }
        integers = ("charge", "pdgId", "status", "genPartIdxMother")
        return ak.zip(
            {k: ak.values_astype(v, "i4" if k in integers else "f4") for k, v in rows.items()}
        )

    def angles(vectors, *more):
        parts = ("pt", "eta", "phi")
        return {k: [*(np.asarray(getattr(x, k)) for x in vectors), *more] for k in parts}

    muons = angles(seen, 1.0) | {"mass": [0.106] * (len(seen) + 1)}
    table = {
        "Muon": lists(**muons, charge=[*map(np.asarray, charges), 1]),
        "MET_pt": np.asarray(events.met.pt),
        "MET_phi": np.asarray(events.met.phi),
        "PV_npvs": np.asarray(events.npv),
    }
    if simulated:
        sign, parts = np.asarray(charges[0]), [events.boson, seen[0], seen[-1], events.fsr]
        table["GenPart"] = lists(
            **{k: [np.asarray(getattr(x, k)) for x in parts] for k in ("pt", "phi")},
            eta=[0, 0, 0, 0],
            mass=[np.asarray(events.boson_mass), 0, 0, 0],
            pdgId=[24 * sign if is_w else 23, -13 * sign, (14 if is_w else 13) * sign, 22],
            status=[62, 1, 1, 1],
            genPartIdxMother=[-1, 0, 0, 0],
        )
        table["LHEPdfWeight"] = ak.from_regular(
            1 + np.outer(np.tanh(events.boson.pt / 20), [0, 0.1])
        )
    return table


@pytest.fixture(scope="module")
def nanoaod(tmp_path_factory):
    folder = tmp_path_factory.mktemp("nanoaod")
    sections = write(folder, DATA, SIMULATION, 8000, 20_000, 1, times=2)
    for name, size in {
        "z": 8000,
        "w": 20_000,
        "z_simulation": 16_000,
        "w_simulation": 40_000,
    }.items():
        toy, seed = SIMULATION if "_" in name else DATA, [1, int(name[0] == "w"), int("_" in name)]
        table = as_nanoaod(next(chunks(toy, name[0], size, seed)), "_" in name)
        with uproot.recreate(folder / f"{name}.root") as file:
            file.mktree("Events", {k: ak.type(v).content for k, v in table.items()}).extend(table)
        keys = {"files": [folder / f"{name}.root"]}
        if "_" not in name:  # a simulation is read like its data
            keys |= {"leptons": "Muon", "columns": {"npv": "PV_npvs"}}
        sections[f"jagged {name}"] = sections[name] | keys
    jagged = {k[7:]: sections.pop(k) for k in list(sections) if k.startswith("jagged")}
    flat = changed(
        sections,
        library=COARSE | {"categories": {}, "unfolding": "none"},
        channels={"charge": True},
        uncertainties={"replicas": 10, "w_like": True},
    )
    pdf = {"variations": {"pdf": {"column": "LHEPdfWeight"}}}
    top = flat["z_backgrounds"][0] | {"columns": {"npv": "npv"}}
    with rough_correction():  # test_full_chain.py judges the correction itself
        yield flat, changed(flat | jagged, w_simulation=pdf, z_backgrounds=[top]), folder


@pytest.fixture(scope="module")
def first(nanoaod):
    result = run_quietly(Analysis(**nanoaod[1]))
    return result, dict(result._stages)


def test_nanoaod_with_genpart_gives_what_flat_files_give(nanoaod, first):
    result, flat = first[0], changed(nanoaod[0], uncertainties={"budget": False})
    for name in ("z", "w", "z_simulation", "w_simulation"):  # a lepton's digits seed its smearing
        flat = rewritten(flat, name, "single", lambda x: {k: v.astype("f4") for k, v in x.items()})
    with no_joint_fit():
        flat = fitted(flat)["fits"]
    for name, fit in result.fits.items():
        assert fit.value == pytest.approx(flat[name].value, abs=0.1 * fit.stat)
    assert result.fits["mass_pt"].uncertainties["pdf"] > 0.02
    assert result.fits["mass_pt"].uncertainties["fsr"] is None
    assert abs(result.w_like["mass_mt"].value - Z_MASS) < 3 * result.w_like["mass_mt"].total


def test_blinding_hides_the_w_and_not_the_z(nanoaod, first):
    blind = Analysis(**nanoaod[1], blinding={"passphrase": "a long secret"}).run(reuse=first[0])
    seen, hidden = first[0].to_dict(), blind.to_dict()
    assert hidden["w_like"] == seen["w_like"]
    assert hidden["calibration"] == seen["calibration"]
    assert hidden["channels"] == seen["channels"]

    def masses(content):
        found = []
        json.loads(json.dumps(content), parse_float=lambda text: found.append(float(text)))
        return {x for x in found if 79 < x < 82 and round(x, 3) != x}

    assert masses(seen["fits"])
    assert not masses({k: seen[k] for k in ("fits", "joint", "combination", "channels")}) & masses(
        hidden
    )


OF_THE_W = {"full templates", "full variations", "control"}


@pytest.mark.parametrize(
    ("sections", "again"),
    [
        ({"w_simulation": {"mass": 80.41}}, {*OF_THE_W, "w_simulation checks"}),
        ({"calibration": {"transfer_uncertainty": 0.01}}, {*OF_THE_W, "boson pT", "W-like"}),
    ],
    ids=["w_simulation", "calibration"],
)
@unsmoothed()
def test_a_changed_section_repeats_its_stages(nanoaod, first, sections, again):
    other = changed(nanoaod[1], fits=ONE_FIT, **sections)
    result = Analysis(**other).run(workers=1, reuse=first[0])
    assert first[1].keys() - result.reused == again


@unsmoothed()
def test_a_cluster_gives_from_the_start_what_reused_stages_give(nanoaod, first):
    distributed = pytest.importorskip("distributed")
    analysis = Analysis(**changed(nanoaod[1], fits=ONE_FIT, channels={"eta": [0, 1.2, 2.4]}))
    local = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(
            n_workers=1, processes=False, protocol="tcp://", **local,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):  # fmt: skip
        fresh = analysis.run(scheduler=client)
    reused = analysis.run(workers=1, reuse=first[0])
    assert {"correction", "boson pT", "lepton calibration"} <= set(reused.reused)
    assert reused.to_dict() == fresh.to_dict()


def test_the_w_like_mass_follows_the_z_without_true_masses(nanoaod):
    z, cuts = next(chunks(SIMULATION, "z", 150_000, [1])), SELECTION

    def templates(events, masses):
        parts = cuts, None, Binning(), Channels(), LineShape(mass=Z_MASS, width=Z_WIDTH), 1
        source = Reconstructed(*parts, w_like._Hiding(cuts, None, masses=masses))
        return source.templates(Tuning(), None, {}, Chunk.of(events), 0).output

    true = templates(z, None)
    likely = templates(ak.without_field(z, "boson_mass"), fitted(nanoaod[0], w_like._likely_masses))
    options = Fits(
        mass_mt=(74, 102), mass_pt=(36, 54), mass_met=(36, 54), width_mt=None, width=Z_WIDTH
    )
    for step in (-0.3, 0.3):
        fits = fit_all({k: true.at(k, Z_MASS + step) for k in true.hists}, likely, options)
        for each in fits.values():
            assert each.value - Z_MASS == pytest.approx(step, rel=0.1)


@no_joint_fit()
def test_the_fast_simulation_is_calibrated_too(tmp_path, monkeypatch):
    data = LhcToy(lepton_scale=1.01, hardness=1.2, top_fraction=0.005, z_activity=1.0)
    monkeypatch.setattr(w_like, "_FEWEST", 100_000)
    monkeypatch.setattr(detector_stage, "TASK", 100_000)
    monkeypatch.setattr(library_variations, "_unfolding_changes", lambda _: {})  # a slow row
    sections = changed(
        write(tmp_path, data, LhcToy(), 40_000, 100_000, 1),
        z_simulation=None,
        w_simulation=None,
        detector=data.detector.model_dump(),
        library=COARSE | {"categories": {}, "pt_width": 1, "angles": 32, "recoil_width": 1},
        templates={"events": 1_000_000},
        channels={"charge": True, "eta": [0, 1.2, 2.4]},
        uncertainties={"replicas": 10, "events": 50_000, "w_like": True},
    )
    result = run_quietly(Analysis(**sections))
    totals = np.array([1e3 * each.total for each in result.fits.values()])
    assert np.all(np.abs(shifts(result.fits, data)) < 3 * totals)
    assert totals[0] < 200  # so that the scale's 800 MeV would show
    assert result.calibration["boson_pt"].to_dict()["hardness"] == pytest.approx(1.2, abs=0.03)
    rows = ("lepton_scale", "lepton_resolution", "boson_pt_statistics", "z_backgrounds")
    assert all(result.fits["mass_pt"].uncertainties[name] > 0 for name in rows)
    assert abs(result.w_like["mass_mt"].value - Z_MASS) < 3 * result.w_like["mass_mt"].total < 0.9


def test_the_w_like_z_mass_of_cms_data(data_dir, monkeypatch):
    monkeypatch.setattr(w_like, "_FEWEST", 50_000)  # for about 100 candidates
    analysis = Analysis.from_toml(data_dir / "cms-2012-singlemu" / "analysis.toml")
    sections = changed(
        analysis.model_dump(exclude_unset=True), library=COARSE, uncertainties={"w_like": True}
    )
    fit = fitted(sections, w_like.w_like)["mass_mt"]
    assert abs(fit.value - Z_MASS) < 3 * fit.total < 12
