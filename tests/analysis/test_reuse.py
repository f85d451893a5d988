"""A later run takes over the stages that are unchanged, and never one that is not."""

import json
import os
import shutil
import warnings

import hist
import numpy as np
import pytest
import uproot
from shortcuts import empty_pictures, rough_fits
from small_analysis import TINY
from typer.testing import CliRunner

from d0recoil import Analysis, InputError
from d0recoil.analysis import codec, stages
from d0recoil.analysis.demo import write_demo
from d0recoil.analysis.settings import AnalysisSettings
from d0recoil.cli import app
from d0recoil.io import flat_columns, write_events
from d0recoil.simulation import Generator

pytestmark = pytest.mark.filterwarnings("ignore::d0recoil.AnalysisWarning")
OF_Z = {"Z events", "library", "check", "replicas", "variations"}
ALL = {"W events", "acceptance", "templates", "control", *OF_Z}


@pytest.fixture(scope="module", autouse=True)
def quickly():
    with rough_fits(), empty_pictures():
        yield


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    path = write_demo(tmp_path_factory.mktemp("reuse"), z_events=1000, w_events=3000)
    path.write_text(path.read_text("utf-8") + TINY, "utf-8")
    analysis = Analysis.from_toml(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = analysis.run(workers=1)
    result.save(path.parent / "old")
    return analysis, result, path.parent


def changed(analysis, **sections):
    return analysis.replace(
        **{
            name: getattr(analysis, name).replace(**keys) if isinstance(keys, dict) else keys
            for name, keys in sections.items()
        }
    )


def test_a_new_fit_range_reads_no_file_and_gives_what_a_fresh_run_gives(first, monkeypatch):
    _, result, folder = first
    text = (folder / "analysis.toml").read_text("utf-8").replace("[60, 90]", "[65, 95]")
    (folder / "other.toml").write_text(text, "utf-8")
    fresh = Analysis.from_toml(folder / "other.toml").run(workers=1)
    assert fresh.fits["mass_mt"].value != result.fits["mass_mt"].value
    assert fresh.warnings

    monkeypatch.delattr(uproot, "open")
    words = ["run", folder / "other.toml", "--out", folder / "new", "--from", folder / "old"]
    outcome = CliRunner().invoke(app, list(map(str, words)))
    assert outcome.exit_code == 0, outcome.output
    assert all(name in outcome.output for name in ALL)
    stored = json.loads((folder / "new" / "result.json").read_text())
    assert stored == json.loads(json.dumps(fresh.to_dict()))


@pytest.mark.parametrize(
    ("sections", "again"),
    [
        ({"templates": {"events": 300_000}}, {"templates"}),
        ({"generator": {"mass": 80.5}}, {"acceptance", "templates", "control"}),
        ({"uncertainties": {"replicas": 11}}, {"replicas"}),
        ({"detector": {"uncertainty": {"scale": 0.001}}}, {"Z events", "variations"}),
        ({"library": {"iterations": 2}}, ALL - {"W events", "Z events"}),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_a_changed_setting_repeats_the_stages_that_read_it(first, sections, again):
    analysis, _, folder = first
    other = changed(analysis, **sections)
    result = other.run(workers=1, reuse=folder / "old")
    assert ALL - set(result.reused) == again
    if "detector" in sections or "generator" in sections:  # which mix old stages with new ones
        assert result.to_dict() == other.run(workers=1).to_dict()
    assert result.library.provenance["settings"]["generator"]["mass"] == other.generator.mass


def test_a_file_changed_under_its_old_size_and_date_is_read_again(first, tmp_path):
    analysis, _, _ = first
    path, columns = tmp_path / "generator.parquet", flat_columns(Generator().w(60_000, rng=1))
    write_events(path, columns)
    generator = {"files": [path], "mass": 80.419, "width": 2.039}
    bare = changed(
        analysis, generator=generator, uncertainties={"budget": False, "split_check": False}
    )
    result = bare.run(workers=1)
    assert "templates" in bare.run(workers=1, reuse=result).reused
    before = path.stat()
    path.write_bytes(path.read_bytes())
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert set(bare.run(workers=1, reuse=result).reused) == {"W events", "Z events", "library"}


def test_stages_of_other_code_or_damaged_or_replaced_ones_are_not_used(
    first, tmp_path, monkeypatch
):
    analysis, result, folder = first
    copy = shutil.copytree(folder / "old", tmp_path / "old")
    (result.templates + result.templates).save(copy / "templates.zip")
    (copy / "stages" / "w-events.npz").write_bytes(b"PK\3\4 and no more")
    again = analysis.run(workers=1, reuse=copy)
    assert ALL - set(again.reused) == {"templates", "W events"}
    assert again.to_dict() == result.to_dict()

    key = stages.Stages(analysis).key("W events")
    monkeypatch.setattr(stages, "code_version", lambda: "another release")
    assert stages.Stages(analysis).key("W events") != key


def test_a_section_that_no_stage_declares_counts_for_all(first):
    class Extended(AnalysisSettings):
        novelty: int = 0

    one, other = (Extended(**dict(first[0]), novelty=n) for n in (1, 2))
    assert stages.Stages(one).key("W events") != stages.Stages(other).key("W events")


def test_a_folder_that_is_no_run_is_refused(first, tmp_path):
    with pytest.raises(InputError, match="not the folder of a run"):
        first[0].run(reuse=tmp_path)


def test_a_saved_stage_makes_nothing_but_our_records(tmp_path):
    weighted = hist.Hist(hist.axis.Regular(2, 0, 2)).fill([0, 1], weight=[0.5, 2])
    codec.save(tmp_path / "a.npz", {"h": weighted, "n": (np.uint64(2**63 + 1), 0.1)})
    found = codec.load(tmp_path / "a.npz")
    assert (found["h"], found["h"].variances(), found["n"]) == (weighted, None, (2**63 + 1, 0.1))
    for kind in ("subprocess:Popen", "d0recoil.storage:Path", "d0recoil.errors:import_extra"):
        tree = json.dumps([kind, ["dict", []]]).encode()
        np.savez(tmp_path / "b.npz", tree=np.frombuffer(tree, np.uint8))
        with pytest.raises(InputError, match="cannot be read"):
            codec.load(tmp_path / "b.npz")
