import re
from pathlib import Path
from typing import get_args

import pytest
from experiment import bosons, library
from pydantic import BaseModel

from d0recoil import Analysis
from d0recoil.cli import app

ROOT = Path(__file__).parent.parent


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert found
    return found


def test_the_readme_example_runs(small_demo, tmp_path, monkeypatch, capsys):
    settings = (small_demo / "analysis.toml").read_text("utf-8")
    settings = re.sub(r'"([zw].root)"', lambda name: f"'{small_demo / name[1]}'", settings)
    (tmp_path / "demo").mkdir()
    (tmp_path / "demo/analysis.toml").write_text(
        f"{settings}budget = false\nsplit_check = false", "utf-8"
    )
    monkeypatch.chdir(tmp_path)
    exec(blocks("README.md", "python")[0], names := {})
    assert "FitResult mass_mt: 80." in capsys.readouterr().out
    assert names["u"].pt[2] > 15


def test_the_example_of_replicas_and_variations_runs():
    code = blocks("docs/uncertainties.md", "python")[0].replace("replicas(50", "replicas(2")
    exec(code, names := {"library": library(200), "boson": bosons([9.0]), "event": [7]})
    assert names["replica"].hist != library(200).hist
    assert names["name"] == "resolution_down"


@pytest.mark.parametrize("text", blocks("docs/settings.md", "toml"))
def test_the_examples_of_settings_load(text, tmp_path):
    (tmp_path / "analysis.toml").write_text(text, "utf-8")
    assert Analysis.from_toml(tmp_path / "analysis.toml").z.files == (str(tmp_path / "z.root"),)


def keys(kind):
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        for name, field in kind.model_fields.items():
            yield name
            yield from keys(field.annotation)
    else:
        for each in get_args(kind):
            yield from keys(each)


def test_every_setting_and_command_is_in_the_manual():
    words = set(re.findall(r"\w+", (ROOT / "docs/settings.md").read_text("utf-8")))
    assert set(keys(Analysis)) <= words
    page = (ROOT / "docs/command-line.md").read_text("utf-8")
    assert all(f"| `{each.callback.__name__} " in page for each in app.registered_commands)
