"""Settings, the folders of runs and the caches that released versions wrote keep their meaning.

The folders under run/ are what `d0recoil run analysis.toml` wrote at the commits that they are
named for, without the figures and with the paths made relative.
"""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from released.surface import flattened
from shortcuts import rough_fits
from small_analysis import run_quietly
from typer.testing import CliRunner

from d0recoil import Analysis
from d0recoil.cli import app
from d0recoil.fitting import FitResult
from d0recoil.simulation.full import build_pool

HERE = Path(__file__).parent
RUN = HERE / "run"


def stored_result(commit):
    return json.loads((RUN / commit / "result.json").read_text("utf-8"))


def changed_settings(stored, analysis, folder):
    """Those of the stored settings to which the analysis gives another value."""
    today = flattened(analysis.model_dump(mode="json"))
    for key in (key for key in today if key.endswith(".files") and today[key]):
        today[key] = [Path(os.path.relpath(path, folder)).as_posix() for path in today[key]]
    missing = object()
    return {k: today.get(k) for k, v in flattened(stored).items() if today.get(k, missing) != v}


def test_a_settings_file_with_every_section_means_the_same():
    analysis = Analysis.from_toml(HERE / "settings" / "every-section.toml")
    stored = json.loads((HERE / "settings" / "every-section.json").read_text("utf-8"))
    assert not changed_settings(stored, analysis, HERE)
    assert analysis.backgrounds[0].hists["pt"].values().sum() == 78
    fits = {"mass_mt": FitResult("mass_mt", (60, 90), value=80.0, valid=True)}
    assert analysis.blinding.blinding.apply(fits)["mass_mt"].value == pytest.approx(79.6017411)


def test_the_settings_that_a_file_leaves_out_have_the_same_defaults():
    analysis = Analysis.from_toml(RUN / "analysis.toml")
    assert not changed_settings(stored_result("3db28d7")["settings"], analysis, RUN)


def kinds(content, path=""):
    """The type of each value, by its keys. The entries of a list count as one."""
    if isinstance(content, dict | list):
        items = content.items() if isinstance(content, dict) else (("[]", each) for each in content)
        inner = (kinds(value, f"{path}/{key}") for key, value in items)
        return {(path, type(content).__name__)}.union(*inner)
    return {(path, "float" if type(content) is int else type(content).__name__)}


@rough_fits()
def test_result_json_keeps_its_keys():
    today = kinds(run_quietly(Analysis.from_toml(RUN / "analysis.toml")).to_dict())
    paths = {path for path, _ in today}
    lost = kinds(stored_result("3db28d7")) - today
    # What was null may have a value, and there may be nothing to warn of.
    lost = {path for path, kind in lost if kind != "NoneType" or path not in paths}
    assert not lost - {"/warnings/[]"}


@pytest.mark.parametrize("commit", ["6b484d3", "3db28d7"])
def test_the_folder_of_a_run_gives_a_workspace(commit, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RUN, tmp_path / "run"))
    outcome = CliRunner().invoke(app, ["export", commit, "--format", "pyhf", "--out", "fit.json"])
    assert outcome.exit_code == 0, outcome.output
    workspace = json.loads(Path("fit.json").read_text("utf-8"))
    assert workspace["observations"][0]["data"] == [345, 362, 512, 458, 312, 133]
    modifiers = {each["name"] for each in workspace["channels"][0]["samples"][0]["modifiers"]}
    assert modifiers >= {"norm", "recoil_response", "recoil_resolution"}


def test_a_cached_pool_is_found_and_read(tmp_path):
    cache = shutil.copytree(HERE / "pools", tmp_path / "pools")
    pool = build_pool("W", 5, cache=cache)
    assert len(list(cache.rglob("*.npz"))) == 1
    np.testing.assert_array_equal(pool.particles.offsets, [0, 15, 238, 326, 357, 679])
    assert (pool.boson.sum(), pool.particles.pt.sum()) == pytest.approx((980.84049, 283.67682))
