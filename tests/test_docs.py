"""The manual's examples run, and it names every setting and command.

A page's Python blocks run in order, in one namespace in a temporary folder. A new block is found by
itself, and may read the demo's files. For other files or variables, see NANOAOD and GIVEN.
SMALLER scales a page's samples down.
"""

import re
from pathlib import Path
from textwrap import dedent
from typing import get_args

import doc_stand_ins as stand_ins
import matplotlib.pyplot as plt
import numpy as np
import pytest
from pydantic import BaseModel
from shortcuts import rough_fits

from d0recoil import Analysis, InputError
from d0recoil.cli import app

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^( *)(`{3,}|~{3,})([^\n]*)\n(.*?)^\1\2$", re.DOTALL | re.MULTILINE)
OTHER_LANGUAGES = {
    "console",
    "cpp",
    "sh",
    "toml",
    "text",
    "json",
    "{toctree}",
    "{glossary}",
    "{eval-rst}",
}
OPTIONAL = {"coffea", "correctionlib", "distributed", "pyhepmc", "pyhf", "pythia8mc"}

NANOAOD = {
    "docs/coffea-dask.md",
    "docs/correction.md",
    "docs/generator-files.md",
    "docs/howto/correct-met.md",
}
GIVEN = {
    "docs/calibration.md": stand_ins.for_calibration,
    "docs/conditions.md": stand_ins.for_conditions,
    "docs/correction.md": stand_ins.for_correction,
    "docs/fits.md": stand_ins.for_fits,
    "docs/generator-files.md": lambda: {"events": stand_ins.nano_events()},
    "docs/uncertainties.md": stand_ins.for_uncertainties,
}
POOLS = {"120_000": "1000", "20_000": "300"}  # the sizes that other tests share
WIDE_BINS = "binning=wide_bins"
SMALLER = {
    "README.md": {".run()": '.run(reuse="demo")'},
    "docs/calibration.md": POOLS
    | {"1_000_000": "40_000", "500_000": "30_000", "1_200_000": "30_000", "5_000_000": "100_000"},
    "docs/coffea-dask.md": {
        '"lhc13"': '"lhc13", response_events=20_000',
        "LibraryProcessor(muons,": f"LibraryProcessor(muons, {WIDE_BINS},",
    },
    "docs/conditions.md": {"conditions=known": f"{WIDE_BINS}, conditions=known"},
    "docs/full-simulation.md": POOLS | {"1_000_000": "1000", "5_000_000": "1000"},
    "docs/generator.md": {"1_000_000": "1000", "(1000": "(10"},
    "docs/howto/correct-met.md": {"20_000": "10_000"},
    "docs/howto/recoil-model.md": {"500_000": "200_000", "100_000": "10_000"},
    "docs/howto/systematic.md": {"1_000_000": "200_000"},
    "docs/uncertainties.md": {"replicas(50": "replicas(2"},
}


def fences(page):
    """The language, the first line's number and the text of each block."""
    text = (ROOT / page).read_text("utf-8")
    return [
        (found[3].strip(), text.count("\n", 0, found.start(4)), dedent(found[4]))
        for found in FENCE.finditer(text)
    ]


def blocks(page, language):
    found = [text for kind, _, text in fences(page) if kind == language]
    assert found
    return found


def python_of(page):
    """Each block after blank lines, so that a traceback gives its place in the page."""
    return ["\n" * line + text for kind, line, text in fences(page) if kind == "python"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_no_python_block_can_be_overlooked(page):
    kinds = [kind for kind, _, _ in fences(page) if not kind.startswith("{include}")]
    assert set(kinds) <= {"python", *OTHER_LANGUAGES}
    assert kinds.count("python") == page.read_text("utf-8").count("```python")


def missing_package(error):
    cause = error.__cause__ if isinstance(error, InputError) else error
    name = isinstance(cause, ModuleNotFoundError) and cause.name.partition(".")[0]
    return name if name in OPTIONAL else None


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """One for all pages, since a saved run can be reused only with its files in their place."""
    return tmp_path_factory.mktemp("manual")


@pytest.fixture
def run_page(folder, monkeypatch):
    def run(page):
        codes, smaller = python_of(page), SMALLER.get(page, {})
        assert all(text in "".join(codes) for text in smaller), "SMALLER is out of date"
        if '"demo' in "".join(codes):
            stand_ins.write_demo_run(folder)
        if page in NANOAOD:
            stand_ins.write_nanoaod(folder)
        names, skipped = GIVEN.get(page, dict)() | {"wide_bins": stand_ins.WIDE_BINS}, []
        for code in codes:
            for large, small in smaller.items():
                code = code.replace(large, small)  # noqa: PLW2901
            try:
                exec(compile(code, ROOT / page, "exec"), names)
            except (ModuleNotFoundError, InputError, NameError) as error:
                follows_a_skip = skipped and isinstance(error, NameError)
                if not (follows_a_skip or missing_package(error)):
                    raise
                skipped.append(f"line {len(code) - len(code.lstrip())}: {error}")
        if skipped:
            pytest.skip(f"{len(skipped)} of the {len(codes)} blocks of {page}: {skipped}")
        return names

    monkeypatch.chdir(folder)
    with rough_fits():
        yield run
    plt.close("all")


def readme(names):
    assert names["result"].fits["mass_mt"].value == pytest.approx(80.4, abs=0.5)
    assert names["u"].pt[2] > 15


def uncertainties(names):
    assert names["replica"].hist != names["library"].hist
    assert names["name"] == "resolution_down"


def coffea_dask(names):
    events = stand_ins.nano_events()
    met, own = names["replace_met"](events, names["library"].sampler)
    assert np.mean(met.pt) == pytest.approx(np.mean(events.MET.pt), rel=0.05)
    assert np.mean(own.pt) < 0.5 * np.mean(met.pt)
    correct_met(names)


def correct_met(names):
    events = stand_ins.nano_events()
    assert 0 < np.median(abs(names["corrected_met"](events).pt - events.MET.pt)) < 5


# These also call the functions that a page only defines.
AFTERWARDS = {
    "README.md": readme,
    "docs/coffea-dask.md": coffea_dask,
    "docs/howto/correct-met.md": correct_met,
    "docs/uncertainties.md": uncertainties,
}
WITH_PYTHON = [page.relative_to(ROOT).as_posix() for page in PAGES if python_of(page)]


def test_the_tables_name_only_pages_with_python():
    assert {*NANOAOD, *GIVEN, *SMALLER, *AFTERWARDS} <= set(WITH_PYTHON)


# What NanoAODSchema says of collections that the stand-ins lack.
@pytest.mark.filterwarnings("ignore:(Missing cross-reference|Branch Photon_):RuntimeWarning")
# Samples this small are rightly warned of.
@pytest.mark.filterwarnings("ignore::d0recoil.AnalysisWarning")
@pytest.mark.parametrize("page", WITH_PYTHON)
def test_the_python_blocks_run(page, run_page):
    names = run_page(page)
    if page in AFTERWARDS:
        AFTERWARDS[page](names)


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
