"""From data and simulation files to a correction, its use and its exports."""

import json
import tomllib

import awkward as ak
import numpy as np
import pile_up_toys
import pytest
import skewed_toy
import uproot
from skewed_toy import number, vector
from typer.testing import CliRunner

from d0recoil import Analysis, RecoilCorrection
from d0recoil.analysis import demo
from d0recoil.analysis.overlay import SeenKeys
from d0recoil.cli import app
from d0recoil.events import flat_columns
from d0recoil.io import write_events
from d0recoil.simulation import Generator


def call(*arguments, status=0):
    outcome = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome.output


def polar(table, prefix):
    return np.asarray(table[f"{prefix}_pt"]) * np.exp(1j * np.asarray(table[f"{prefix}_phi"]))


def columns(**vectors):
    parts = {"pt": np.abs, "phi": np.angle}
    return {f"{k}_{part}": of(v) for k, v in vectors.items() for part, of in parts.items()}


@pytest.fixture(scope="module")
def lhc(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lhc")
    demo.write_demo(folder, collider="lhc13", z_events=600, w_events=3000)
    return folder


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("stored") / "correction.zip"
    skewed_toy.correction().save(path)
    return path


def test_init_tells_data_from_simulation_and_background(lhc, tmp_path):
    (tmp_path / "sample3.parquet").symlink_to(lhc / "top.parquet")  # its name gives nothing away
    files = [lhc / f"{name}.parquet" for name in ("w_simulation", "z_simulation", "w", "z")]
    out = tmp_path / "a.toml"
    assert "seems a background" in call("init", tmp_path / "sample3.parquet", *files, "--out", out)
    found = Analysis.from_toml(out)
    for name in ("z", "w", "z_simulation", "w_simulation"):
        assert [x.rpartition("/")[2] for x in getattr(found, name).files] == [f"{name}.parquet"]
    assert found.library.names == ("npv", "njets")
    assert found.calibration.lepton
    assert found.calibration.boson_pt
    assert found.channels.charge
    assert list(found.fits.ranges) == ["mass_mt", "mass_pt", "mass_met", "width_mt"]
    assert found.uncertainties.w_like
    assert (found.selection.lepton_eta, found.z_backgrounds) == (2.4, ())
    assert found.w_simulation.mass == pytest.approx(80.35, abs=0.045)  # 2.5 σ
    block = next(each for each in out.read_text("utf-8").split("\n\n") if "[[z_back" in each)
    proposed = tomllib.loads("\n".join(line[2:] for line in block.splitlines()[1:]))
    assert proposed["z_backgrounds"][0]["files"] == ["sample3.parquet"]


def test_init_gives_a_simulation_the_leptons_of_the_data(data_dir, tmp_path):
    call("init", data_dir / "nanoaod" / "*.root", "--out", tmp_path / "a.toml")
    found = Analysis.from_toml(tmp_path / "a.toml")
    assert found.z.files[0].endswith("nano_dimuon.root")
    assert found.z_simulation.files[0].endswith("nano_dy.root")
    assert (found.z_simulation.leptons, found.z_simulation.lepton_cut) == (
        "Muon",
        found.z.lepton_cut,
    )
    assert "Jet_muEF" in found.z_simulation.columns["njets"]


@pytest.mark.parametrize("fractions", [True, False])
def test_init_counts_no_leptons_as_jets_in_a_skim(lhc, tmp_path, fractions):
    z = ak.from_parquet(lhc / "z.parquet")
    skim = {name: z[name] for name in z.fields if name not in ("npv", "njets")}
    pt = ak.unflatten(np.linspace(20, 60, 2 * len(z)), np.full(len(z), 2))
    skim |= {"PV_npvs": z.npv, "Jet_pt": pt}
    skim |= {"Jet_muEF": 0 * pt, "Jet_chEmEF": 0 * pt} if fractions else {}
    ak.to_parquet(ak.Array(skim), tmp_path / "z.parquet")
    files = tmp_path / "z.parquet", lhc / "z_simulation.parquet"
    call("init", *files, "--out", tmp_path / "a.toml")
    njets = Analysis.from_toml(tmp_path / "a.toml").z.columns.get("njets")
    assert "Jet_muEF" in njets if fractions else njets is None


def test_a_correction_is_made_drawn_and_finds_its_columns_again(lhc, tmp_path):
    settings, out = tmp_path / "a.toml", tmp_path / "c.zip"
    sections = {
        name: f"[{name}]\nfiles = ['{lhc / name}.parquet']\n" for name in ("z", "z_simulation")
    }
    more = "columns = { busy = 'npv + 1' }\n[library]\nconditions = ['busy']\n"
    settings.write_text(
        sections["z"] + more + sections["z_simulation"] + "[selection]\nlepton_eta = 2.4"
    )
    assert "Error of the response" in call("correction", settings, "--out", out, "--plot")
    assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")
    said = call("apply", out, lhc / "w_simulation.parquet", "--out", tmp_path / "w.parquet")
    assert "busy from npv" in said
    w = ak.from_parquet(tmp_path / "w.parquet")
    met, boson, *seen = (vector(polar(w, name)) for name in ("met", "boson", "l", "fsr"))
    expected = RecoilCorrection.load(out).met(met, boson, seen, conditions={"busy": w.npv + 1})
    np.testing.assert_allclose(polar(w, "corrected_met"), number(expected), atol=1e-6)
    turn = np.angle(number(expected)) - w.l_phi
    mt = np.sqrt(2 * w.l_pt * np.abs(number(expected)) * (1 - np.cos(turn)))
    np.testing.assert_allclose(w.corrected_mt, mt, atol=1e-4)
    for target in (out, lhc / "z.parquet"):
        assert "would be lost" in call("apply", out, lhc / "w.parquet", "--out", target, status=2)
    assert "not for data" in call(
        "apply", out, lhc / "w.parquet", "--out", tmp_path / "x.csv", status=2
    )


def test_apply_keeps_rows_and_units_and_counts_once(stored, tmp_path):
    z = skewed_toy.SkewedToy().simulation().z(200, 3)
    boson, u = number(z.boson), number(z.recoil)
    table = columns(boson=1000 * boson, visible=600 * boson, met=-1000 * u - 600 * boson)
    table |= {"vertices": np.array(z.npv), "njets": z.njets, "label": ["a é"] * 200}
    table["boson_pt"][[3, 150]], table["vertices"][7] = -999, -999
    for name, rows in (("a.csv", slice(100)), ("b.csv", slice(100, None))):
        write_events(tmp_path / name, {k: each[rows] for k, each in table.items()})
    command = "apply", stored, tmp_path / "?.csv", "--out", tmp_path / "out.parquet"
    assert "--column npv=" in call(*command, status=2)
    assert "Did you mean 'npv'" in call(*command, "--column", "nvp=vertices", status=2)
    assert "--unit MeV" in call(*command, "--column", "npv=vertices", status=2)
    (tmp_path / "a.toml").write_text("[z]\nunit = 'MeV'\ncolumns = { npv = 'vertices' }")
    said = call(*command, "--config", tmp_path / "a.toml")
    assert said.count("Warning") == 1
    assert "3 of 200 events are not corrected, and get NaN: 2 with no true boson" in said
    found = ak.from_parquet(tmp_path / "out.parquet")
    assert found.label.tolist() == table["label"]
    expected = number(
        skewed_toy.correction().apply(z.boson, z.recoil, conditions=skewed_toy.columns(z))
    )
    expected[[3, 7, 150]] = np.nan
    np.testing.assert_allclose(polar(found, "corrected_recoil") / 1000, expected, atol=1e-4)
    np.testing.assert_allclose(
        polar(found, "corrected_met") / 1000, -expected - 0.6 * boson, atol=1e-4
    )


def test_apply_takes_measured_leptons_for_a_w_and_true_taus_for_a_higgs(stored, tmp_path):
    def listed(*events, names):
        return ak.Array(
            [[dict(zip(names.split(), x, strict=True)) for x in each] for each in events]
        )

    w = [(24, -1, 2, 12.0), (-13, 0, 1, 40.0), (14, 0, 1, -33.0), (22, 0, 1, 5.0)]
    higgs = [(25, -1, 2, 20.0), (15, 0, 2, 70.0), (-15, 0, 2, -50.0), (16, 1, 1, 25.0)]
    true = listed(w, higgs, [*w, (6, -1, 2, 9.0)], names="pdgId genPartIdxMother status px")
    angles = {"pt": abs(true.px), "phi": np.pi * (true.px < 0), "eta": 0 * true.px}
    table = {f"GenPart_{k}": true[k] for k in true.fields[:3]} | {"GenPart_mass": 0 * true.px}
    table |= {f"GenPart_{k}": each for k, each in angles.items()}
    table["Muon"] = listed([(12.0, 2.0), (42.0, 0.0)], [], [], names="pt phi")
    table |= {"MET_pt": [30.0] * 3, "MET_phi": [np.pi] * 3, "npv": [3] * 3, "njets": [0] * 3}
    write_events(tmp_path / "nano.root", table)
    said = call("apply", stored, tmp_path / "nano.root", "--out", tmp_path / "out.root")
    assert "1 of 3 events are not corrected" in said
    with uproot.open(tmp_path / "out.root") as file:
        found = file["events"].arrays()
    met, boson, seen = (vector(np.array(x, complex)) for x in ([-30, -30], [12, 20], [47, -5]))
    expected = skewed_toy.correction().met(met, boson, seen, conditions={"npv": 3, "njets": 0})
    np.testing.assert_allclose(
        polar(found, "corrected_met"), [*number(expected), np.nan], atol=1e-5
    )
    assert np.isfinite(found.corrected_mt).tolist() == [True, False, False]


def test_apply_says_when_it_cannot_tell_the_bosons_leptons(stored, tmp_path):
    def said(*counts):
        pt, each = ak.unflatten(np.full(sum(counts), 30.0), counts), np.ones(len(counts))
        table = columns(boson=10 * each, met=-22 * each) | {"npv": 3 * each, "njets": 0 * each}
        write_events(tmp_path / "in.parquet", table | {"Muon_pt": pt, "Muon_phi": 0 * pt})
        return call("apply", stored, tmp_path / "in.parquet", "--out", tmp_path / "out.parquet")

    mixed = said(2, 2, 2, 1, 1, 0)
    assert "2 events have one lepton and 3 have two" in mixed
    assert "get NaN: 1 with no lepton" in mixed
    assert "have one lepton" not in said(1, 1, 0)


def test_a_correction_is_exported_from_its_file_and_from_a_folder(stored, tmp_path):
    correctionlib = pytest.importorskip("correctionlib")
    call("export", stored, "--out", tmp_path / "full.json")
    call("export", stored.parent, "--format", "correction", "--out", tmp_path / "same.json")
    assert (tmp_path / "full.json").read_bytes() == (tmp_path / "same.json").read_bytes()
    full = correctionlib.CorrectionSet.from_file(str(tmp_path / "full.json"))
    along = (dict(full.compound) | dict(full))["u_parallel"].evaluate(
        20.0, 0.0, -9.0, 4.0, 3.0, 0.0
    )
    boson, u = vector(np.array([20 + 0j])), vector(np.array([-9 + 4j]))
    expected = skewed_toy.correction().apply(boson, u, conditions={"npv": 3, "njets": 0})
    assert along == pytest.approx(expected.px[0], abs=1e-3)
    assert "loses" in call(
        "export", stored, "--format", "cms", "--era", "--out", tmp_path / "c.json"
    )
    first = json.loads((tmp_path / "c.json").read_text())["corrections"][0]
    assert (first["name"], first["inputs"][0]["name"]) == ("Recoil_correction_Rescaling", "era")
    assert "no histograms" in call("export", stored, "--out", tmp_path / "c.root", status=2)
    assert "no correction" in call(
        "export", tmp_path, "--format", "cms", "--out", stored.parent / "c.json", status=2
    )


def test_overlay_and_simulate_give_a_library_its_conditions(tmp_path):
    library, rows = pile_up_toys.library(), np.arange(300)
    library.save(path := tmp_path / "library.zip")
    generated = Generator(fsr=False).w(300, rng=1)
    more = {"run": rows // 100, "event": rows % 100, "vertices": 10 + rows % 30, "njets": rows % 3}
    write_events(tmp_path / "gen.parquet", flat_columns(generated) | more)
    command = "overlay", path, tmp_path / "gen.parquet", "--out", (out := tmp_path / "out.parquet")
    said = call(*command, "--key", "event")
    assert "about 67% of 300" in said
    assert "300 of 300 events have no npv" in said
    assert "Warning" not in call(*command, "--key", "run,event", "--column", "npv=vertices")
    given = {"npv": more["vertices"], "njets": more["njets"]}
    u = library.sample(generated.boson, conditions=given, keys=(more["run"], more["event"]))
    np.testing.assert_allclose(polar(ak.from_parquet(out), "recoil"), number(u), atol=1e-6)

    def spread(npv):
        options = "--library", path, "--events", 2000, "--condition", f"npv={npv}"
        assert "averaged over njets" in call("simulate", *options, "--out", out)
        w = ak.from_parquet(out)
        assert set(w.npv.tolist()) == {npv}
        return np.std(
            ((polar(w, "met") + polar(w, "l")) * np.exp(-1j * w.boson_phi.to_numpy())).imag
        )

    assert spread(40) > 1.3 * spread(12)


@pytest.mark.parametrize("repeats", [0, 37_600])
def test_repeats_are_counted_in_more_keys_than_are_kept(repeats):
    keys = np.random.default_rng(1).integers(2**64, size=500_000, dtype=np.uint64)
    notices = (SeenKeys.of(keys) + SeenKeys.of(keys[:repeats])).notices()
    assert [each[:25] for each in notices] == ["The keys repeat: about 7%"] * bool(repeats)


def test_each_demo_has_its_own_sizes(tmp_path, monkeypatch):
    def stop(_, **options):
        del options["progress"], options["seed"]
        raise demo.InputError(str(options))

    monkeypatch.setattr(demo, "write_demo", stop)
    said = call("demo", "--out", tmp_path, "--collider", "lhc13", "--z-events", 18_000, status=2)
    assert "{'collider': 'lhc13', 'z_events': 18000}" in said
