"""The notebooks run, draw their figures, and find what their text says."""

import ast
import importlib
import json
import re
import sys
from pathlib import Path

import nbformat
import numpy as np
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from nbformat.v4 import new_code_cell, new_notebook

FOLDER = Path(__file__).parents[1] / "tutorials"
NAMES = ["1-w-mass", "2-inside-the-library", "3-unfolding", "4-cms-data", "5-coffea-dask", "6-lhc"]
# Each notebook runs as it stands, but for these bins and numbers of events and replicas.
SMALLER = {
    "1-w-mass": {
        "replicas = 40": "replicas = 10",
        "pt_width = 0.5": "pt_width = 1",
        "angles = 64": "angles = 32",
    },
    "2-inside-the-library": {"uses=50": "uses=25"},
    "4-cms-data": {'"replicas": 20': '"replicas": 10', 'angles": 32': 'angles": 16'},
    "6-lhc": {
        "z_events=20_000, w_events=60_000": "z_events=8000, w_events=40_000",
        "replicas=20, events=200_000": "replicas=10, events=50_000",
        "pt_width=1, recoil_width=1, angles=32": "pt_width=2, recoil_width=2, angles=16",
    },
}
QUICK_FIGURES = f"""
%config InlineBackend.print_figure_kwargs = {{"bbox_inches": None}}
import sys
sys.path.append({str(Path(__file__).parent)!r})
from shortcuts import empty_pictures, for_good, no_minor_ticks
for_good(empty_pictures, no_minor_ticks)
"""
# A notebook inherits no names, and gives again the warnings that an earlier one gave.
AFRESH = """
import os, warnings
os.environ.pop("D0RECOIL_DATA", None)
if {data!r}:
    os.environ["D0RECOIL_DATA"] = {data!r}
with warnings.catch_warnings():
    pass
%reset -f
"""


def read(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", as_version=nbformat.NO_CONVERT)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def pictures(cells):
    return [sum("image/png" in each.get("data", {}) for each in cell.outputs) for cell in cells]


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("home")


@pytest.fixture(scope="module")
def run_cells(tmp_path_factory, home):
    """In one kernel for all notebooks, since a new one needs seconds for its imports."""
    folder = tmp_path_factory.mktemp("kernel")
    spec, temporary = folder / "kernels" / "python3", folder / "tmp"
    for each in (spec, temporary):
        each.mkdir(parents=True)
    # The user's own python3 kernel may belong to another environment.
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    env = {"TMPDIR": str(temporary), "IPYTHONDIR": str(folder / "ipython")}
    kernel = {"argv": argv, "env": env, "display_name": "Python", "language": "python"}
    (spec / "kernel.json").write_text(json.dumps(kernel))
    specs = KernelSpecManager(kernel_dirs=[str(spec.parent)])
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=specs)
    client = NotebookClient(new_notebook(), km=manager, timeout=600, startup_timeout=300)

    def run(*cells):
        client.nb.cells = list(cells)
        for place, cell in enumerate(cells):
            client.execute_cell(cell, place)

    with client.setup_kernel(cwd=str(home), cleanup_kc=True):
        run(new_code_cell(QUICK_FIGURES))
        yield run


@pytest.fixture
def execute(run_cells, home):
    """Run a notebook, and return what it printed and the values of some expressions after it."""

    def run(name, *, figures, warned=(), data="", **expressions):
        notebook = read(name)
        for large, small in SMALLER.get(name, {}).items():
            (cell,) = (each for each in code_cells(notebook) if large in each.source)
            cell.source = cell.source.replace(large, small)
        values = ", ".join(f"{key}={text}" for key, text in expressions.items())
        probe = f"import json; print(json.dumps(dict({values}), default=lambda x: x.tolist()))"
        notebook.cells.append(new_code_cell(probe))
        run_cells(new_code_cell(AFRESH.format(data=str(data))), *notebook.cells)

        *cells, last = code_cells(notebook)
        outputs = [output for cell in cells for output in cell.outputs]
        printed, errors = (
            "".join(each.text for each in outputs if each.get("name") == stream)
            for stream in ("stdout", "stderr")
        )
        warnings = [line for line in errors.splitlines() if "Warning: " in line]
        assert len(warnings) == len(warned), errors
        assert all(text in line for text, line in zip(warned, warnings, strict=True))
        assert sum(pictures(cells)) == figures
        assert pictures(cells) == pictures(code_cells(read(name))), "run tutorials/refresh.py"
        assert not list(home.iterdir())
        return printed, json.loads("".join(each.get("text", "") for each in last.outputs))

    return run


def test_every_notebook_is_tested():
    assert sorted(path.stem for path in FOLDER.glob("*.ipynb")) == NAMES


@pytest.mark.parametrize("name", NAMES)
def test_a_notebook_is_valid_and_stored_with_the_outputs_of_one_run(name):
    notebook = read(name)
    nbformat.validate(notebook)
    assert (notebook.nbformat, notebook.metadata.kernelspec.name) == (4, "python3")
    cells = code_cells(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    assert all(output.output_type != "error" for output in outputs)
    texts = [each.get("text", "") for each in outputs]
    texts += [v for each in outputs for k, v in each.get("data", {}).items() if k != "image/png"]
    assert not re.findall(r"(?<![\w<])/\w+/\w+|[A-Z]:\\", "\n".join(texts))  # absolute paths
    assert (FOLDER / f"{name}.ipynb").stat().st_size < 300_000


@pytest.mark.parametrize("name", NAMES)
def test_a_notebook_imports_only_public_names(name):
    lines = [line for cell in code_cells(read(name)) for line in cell.source.splitlines()]
    tree = ast.parse("\n".join(line for line in lines if not line.startswith("%")))
    imports = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.module.startswith("d0recoil")
    ]
    assert imports
    for node in imports:
        if ast.unparse(node) == "from d0recoil.analysis.demo import write_demo":
            continue  # it only makes pseudo-data, and the notebook says that it is not public
        module = importlib.import_module(node.module)
        public = dir(module) if node.module == "d0recoil" else module.__all__
        assert node.module.count(".") <= 1
        assert {each.name for each in node.names} <= set(public)


def test_the_w_mass_is_recovered(execute):
    printed, found = execute(
        "1-w-mass",
        figures=2,
        warned=["Raise replicas"],
        fits="{name: (fit.value, fit.stat) for name, fit in result.fits.items()}",
        events="result.events",
        recoil="(np.mean(u.px), np.mean(u.py))",
        true_recoil="np.mean(true_recoil.sample(bosons, rng=1).px)",
    )
    # The errors that 500,000 candidates give, in GeV.
    errors = {"mass_mt": 0.020, "mass_pt": 0.022, "mass_met": 0.022, "width_mt": 0.043}
    for name, error in errors.items():
        value, stat = found["fits"][name]
        assert stat == pytest.approx(error * np.sqrt(500_000 / found["events"]["w"]), rel=0.2)
        assert value == pytest.approx(2.039 if name == "width_mt" else 80.419, abs=3 * stat)
    # A bin at 20 GeV holds about 150 Z events that scatter by 5 GeV.
    assert found["recoil"] == pytest.approx([found["true_recoil"], 0], abs=1.2)
    assert "report.html" in printed


def test_unfolding_brings_the_library_to_the_truth(execute):
    _, found = execute(
        "2-inside-the-library",
        figures=5,
        shifts="shifts",
        before="library.profile(edges, unfolded=False).mean_parallel",
        after="library.profile(edges).mean_parallel",
        pt="ak.to_numpy(data.boson.pt)",
        along="u_parallel(data.recoil, data.boson)",
        weight="ak.to_numpy(data.weight)",
    )
    sums, counts = (
        np.histogram(found["pt"], np.arange(0, 21, 2), weights=weights)[0]
        for weights in (np.multiply(found["along"], found["weight"]), found["weight"])
    )
    true = sums / counts
    assert np.mean((found["before"] - true)[2:]) > 0.2
    assert found["after"] == pytest.approx(true, abs=0.15)
    # The noise is 5 MeV, and a map on measured pT costs about 50.
    assert found["shifts"]["Not unfolded"] == pytest.approx(-50, abs=20)
    assert found["shifts"]["Unfolded"] == pytest.approx(0, abs=15)


def test_a_spectrum_is_unfolded_with_honest_errors(execute):
    _, found = execute(
        "3-unfolding",
        figures=5,
        pulls="(result.hist.values() - expected) / errors",
        best="counts[np.argmin(np.hypot(bias, noise))]",
        errors="(propagated, spread)",
        bumps="bump @ by_run.values()",
    )
    assert np.max(np.abs(found["pulls"])) < 4
    assert found["best"] == 8
    assert found["errors"][0] == pytest.approx(found["errors"][1], rel=3 * 0.07)
    # From 11 to 14 GeV lie 74.99% of the Gaussian, and this share of the exponential.
    smooth = np.exp(-11 / 7) - np.exp(-14 / 7)
    expected = 20_000 * np.array([0.15 * 0.7499 + 0.85 * smooth, smooth])
    assert found["bumps"] == pytest.approx(expected, abs=3 * found["errors"][0])


def test_the_cms_file_gives_its_known_answers(execute, data_dir):
    printed, found = execute(
        "4-cms-data",
        figures=3,
        data=data_dir.resolve(),
        warned=["The library is small", "Raise replicas"],
        masses="[fit.value for fit in result.fits.values()]",
        ratio="result.fits['mass_mt'].uncertainties['recoil_statistics']"
        " / result.fits['mass_mt'].stat",
    )
    for text in ("259 Z candidates", "pT 17.00", "u∥ -12.31", "u⊥ 12.42", "230 Z", "2,293 W"):
        assert text in printed
    assert found["masses"] == pytest.approx([80.4, 80.4], rel=0.01)
    assert 0.5 < found["ratio"] < 1.5


def test_the_cms_notebook_says_what_it_needs(execute):
    with pytest.raises(CellExecutionError, match="There is no file cms-2012-singlemu"):
        execute("4-cms-data", figures=0)


def test_the_library_mends_a_simulation_on_dask(execute):
    printed, found = execute(
        "5-coffea-dask",
        figures=1,
        recoils="{name: each.project('u').values() for name, each in hists.items()}",
        events="(library.events, *(each.cutflow.passed for each in outputs.values()))",
    )
    means = {
        name: np.average(np.arange(30) + 0.5, weights=each)
        for name, each in found["recoils"].items()
    }
    # Three samples of 40,000 recoils that scatter by 6 GeV make an error of 0.05 GeV.
    assert means["simulation + library"] == pytest.approx(means["data"], abs=0.15)
    assert means["simulation"] < means["data"] - 1
    assert found["events"][0] == sum(found["events"][1:]) > 30_000
    assert "Identical: True" in printed


def test_the_lhc_chain_corrects_the_met_and_recovers_both_masses(execute):
    _, found = execute(
        "6-lhc",
        figures=6,
        warned=["The response rests on only", "Z events have a pT above"],
        recoils="{name: np.mean(recoil(w).pt) for name, w in candidates.items()}",
        w="[(fit.value - true[fit.parameter]) / fit.total for fit in result.fits.values()]",
        z="[(fit.value - 91.1876) / fit.total for fit in result.w_like.values()]",
        channels="len(result.channels['mass_mt'].differences)",
    )
    # These means have an error of 0.08 GeV, with that of the correction.
    data, before, after = found["recoils"].values()
    assert data - before > 0.4
    assert abs(data - after) < 0.5 * (data - before)
    assert (len(found["w"]), len(found["z"]), found["channels"]) == (4, 3, 4)
    assert np.max(np.abs(found["w"] + found["z"])) < 3
