import json
import subprocess
import sys

import awkward as ak
import numpy as np
import pytest
import uproot
from experiment import library
from shortcuts import empty_pictures, rough_fits
from small_analysis import SMALL
from typer.testing import CliRunner

from d0recoil import RecoilLibrary
from d0recoil.cli import app
from d0recoil.io import write_events


def call(*arguments, status=0):
    outcome = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome.output


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("cli")
    library().save(path / "library.zip")
    call("simulate", "--level", "generator", "--events", 3000, "--out", path / "gen.parquet")
    return path


def test_help_loads_no_heavy_package():
    code = "import sys, d0recoil.cli; print({'numpy', 'awkward', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
    assert "overlay" in subprocess.check_output([sys.executable, "-m", "d0recoil", "-h"], text=True)


@rough_fits()
@empty_pictures()
def test_init_writes_settings_that_run(small_demo, tmp_path):
    settings = tmp_path / "analysis.toml"
    call("init", small_demo / "z.root", small_demo / "w.root", "--out", settings)
    assert "exists" in call("init", small_demo / "z.root", "--out", settings, status=2)
    settings.write_text(
        settings.read_text("utf-8") + SMALL + "budget = false\nsplit_check = false\n", "utf-8"
    )
    output = call("run", settings, "--out", tmp_path / "[red]out")
    stored = json.loads((tmp_path / "[red]out" / "result.json").read_text())
    assert stored["events"] == {"z": 5000, "w": 40_000}
    assert f"{stored['fits']['mass_mt']['value']:.4f}" in output
    assert "[red]out" in output


def test_the_library_needs_no_w_files(small_demo, tmp_path):
    (tmp_path / "z.toml").write_text(f"[z]\nfiles = ['{small_demo}/z.root']\n{SMALL}")
    call("library", tmp_path / "z.toml", "--out", tmp_path / "z.zip")
    loaded = RecoilLibrary.load(tmp_path / "z.zip")
    assert loaded.events == loaded.provenance["cutflow"][-1]["events"] == 5000
    assert loaded.provenance["files"] == [str(small_demo / "z.root")]
    assert "no [w]" in call("run", tmp_path / "z.toml", "--out", tmp_path / "out", status=2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("[z]\nfiles = ['{0}/z.root']\n[w]\nfiles = ['gone.root']", "no such file"),
        ("[z]\nfiles = ['{0}/w.root']\n[w]\nfiles = ['{0}/w.root']", "l1_pt"),
        ("[z]\nfiles = ['{0}/z.root']\n[w]\nfiles = ['{0}/w.root']\nunit = 'MeV'", "unit"),
        ("[z]\nfiles = ['{0}/z.root']\n[w]\nfiles = ['{0}/w.root']\ncut = 'l_pt < 1'", "cut: 0"),
    ],
)
def test_a_mistake_is_one_message_and_destroys_nothing(small_demo, tmp_path, settings, message):
    (tmp_path / "a.toml").write_text(settings.format(small_demo))
    (tmp_path / "result.json").write_text("earlier")
    output = call("run", tmp_path / "a.toml", "--out", tmp_path, status=2)
    assert output.count("Error: ") == 1
    assert message in output
    assert (tmp_path / "result.json").read_text() == "earlier"


def test_the_demo_spares_the_users_own_files(tmp_path):
    (tmp_path / "analysis.toml").write_text("mine")
    assert "did not write" in call("demo", "--out", tmp_path, status=2)
    assert "not a folder" in call("demo", "--out", tmp_path / "analysis.toml", status=2)
    assert (tmp_path / "analysis.toml").read_text() == "mine"


@pytest.mark.parametrize("name", ["out.parquet", "out.root"])
def test_overlay_keeps_the_columns_and_balances_the_event(folder, name):
    call("overlay", folder / "library.zip", folder / "gen.parquet", "--out", folder / name)
    before = ak.from_parquet(folder / "gen.parquet")
    after = (
        uproot.open(folder / name)["events"].arrays()
        if "root" in name
        else ak.from_parquet(folder / name)
    )
    assert all(ak.to_list(after[each]) == ak.to_list(before[each]) for each in before.fields)
    met, u, lepton = (
        np.asarray(after[f"{each}_pt"]) * np.exp(1j * np.asarray(after[f"{each}_phi"]))
        for each in ("met", "recoil", "measured_l")
    )
    assert abs(met + u + lepton).max() < 1e-9
    assert np.asarray(after.mt) ** 2 == pytest.approx(
        (abs(met) + abs(lepton)) ** 2 - abs(u) ** 2, abs=1e-6
    )
    assert np.mean(after.recoil_pt * np.cos(after.recoil_phi - after.boson_phi)) < -3
    bare = ak.num(after.photon_pt) == 0
    assert np.asarray(after.measured_l_pt[bare]) == pytest.approx(np.asarray(after.l_pt[bare]))


def test_overlay_follows_keys_units_and_unusable_rows(folder, tmp_path):
    events = ak.from_parquet(folder / "gen.parquet")
    names = [f"{a}_{b}" for a in ("l", "nu") for b in ("pt", "eta", "phi")]
    columns = {name: np.array(events[name]) for name in names} | {"event": np.arange(3000) * 3}
    write_events(tmp_path / "gev.parquet", columns)
    columns = {k: (v * 1000 if k.endswith("_pt") else v)[::-1].copy() for k, v in columns.items()}
    columns["l_eta"][0] = np.nan
    write_events(tmp_path / "mev.parquet", columns)
    common = "overlay", folder / "library.zip", "--key", "event"
    call(*common, tmp_path / "gev.parquet", "--out", tmp_path / "a.parquet")
    output = call(
        *common, tmp_path / "mev.parquet", "--unit", "MeV", "--out", tmp_path / "b.parquet"
    )
    gev, mev = (np.asarray(ak.from_parquet(tmp_path / f"{x}.parquet").recoil_px) for x in "ab")
    assert "Warning" in output
    assert np.isnan(mev[0])
    assert mev[1:] == pytest.approx(1000 * gev[::-1][1:])

    again = *common, tmp_path / "a.parquet", "--out"
    assert "--prefix" in call(*again, tmp_path / "c.parquet", status=2)
    assert "would be lost" in call(*again, tmp_path / "a.parquet", status=2)
    assert "--unit MeV" in call(
        *common, tmp_path / "mev.parquet", "--out", tmp_path / "c.parquet", status=2
    )
    assert not (tmp_path / "c.parquet").exists()
    write_events(tmp_path / "empty.parquet", {k: v[:0] for k, v in columns.items()})
    assert "no events" in call(
        *common, tmp_path / "empty.parquet", "--out", tmp_path / "a.parquet", status=2
    )
    assert len(ak.from_parquet(tmp_path / "a.parquet")) == 3000


def test_overlay_reads_z_events_from_lhe(folder, data_dir):
    out = folder / "lhe.parquet"
    call("overlay", folder / "library.zip", data_dir / "lhe/powheg-box-v2-Zj.lhe", "--out", out)
    events = ak.from_parquet(out)
    assert len(events) == 100
    assert {"measured_l2_pt", "met_pt"} <= set(events.fields)


def test_simulate_follows_its_options(folder):
    out = folder / "z.csv"
    call(
        "simulate",
        "--boson",
        "z",
        "--events",
        500,
        "--library",
        folder / "library.zip",
        "--out",
        out,
    )
    assert {"l2_pt", "met_phi", "sum_et"} <= set(
        out.read_text().splitlines()[0].replace('"', "").split(",")
    )
    call(
        "simulate",
        "--level",
        "generator",
        "--mass",
        70,
        "--events",
        2000,
        "--out",
        folder / "w.parquet",
    )
    assert np.median(ak.from_parquet(folder / "w.parquet").boson_mass.to_list()) == pytest.approx(
        70, abs=0.2
    )
    assert "collider" in call("simulate", "--collider", "lep", "--out", out, status=2)
