"""The manual's C++ and our histograms in ROOT itself, where it is installed (pip install root)."""

import importlib.util
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import uproot
from typer.testing import CliRunner

from d0recoil import RecoilLibrary
from d0recoil.cli import app
from d0recoil.export import correction_set, write_json, write_root
from d0recoil.io import write_events

correctionlib = pytest.importorskip("correctionlib")
pytestmark = pytest.mark.skipif(
    not importlib.util.find_spec("ROOT"), reason="ROOT is not installed"
)

TESTS = Path(__file__).parents[1]
LIBRARY = TESTS / "formats" / "library-2.zip"


def in_root(code, folder):
    """What the code leaves in ``found``. ROOT gets its own process, away from numba's LLVM."""
    program = f"import json, ROOT\n{code}\nprint(json.dumps(found))"
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=folder, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def test_the_manuals_rdataframe_code_takes_any_type_of_column(tmp_path):
    write_json(
        tmp_path / "recoil.json.gz", correction_set(RecoilLibrary.load(LIBRARY), points=10**4)
    )
    rng = np.random.default_rng(1)
    columns = {"event": np.arange(20) * 7}
    for name in ("l", "nu", "boson"):
        columns |= {f"{name}_pt": rng.uniform(5, 40, 20), f"{name}_phi": rng.uniform(-3, 3, 20)}
        columns[f"{name}_eta"] = rng.normal(size=20)
    write_events(tmp_path / "generated.root", columns)
    words = ["overlay", LIBRARY, tmp_path / "generated.root", "--out", tmp_path / "overlaid.root"]
    assert CliRunner().invoke(app, list(map(str, words))).exit_code == 0
    nano = {k: v.astype(np.uint64 if k == "event" else np.float32) for k, v in columns.items()}
    write_events(tmp_path / "nano.root", nano)

    page = (TESTS.parent / "docs" / "export.md").read_text("utf-8")
    declaration, use = re.findall(r"```cpp\n(.*?)```", page, re.DOTALL)[:2]
    source = f"{declaration}ROOT::RDF::RNode met(ROOT::RDF::RNode frame) {{{use}return with_met;}}"
    found = in_root(
        f"""
import correctionlib
correctionlib.register_pyroot_binding()
ROOT.RDataFrame
assert ROOT.gInterpreter.Declare({source!r})
frames = [ROOT.RDataFrame("events", name) for name in ("overlaid.root", "nano.root")]
found = [ROOT.met(ROOT.RDF.AsRNode(each)).AsNumpy(["met_px", "met_py"]) for each in frames]
found = [[each["met_px"].tolist(), each["met_py"].tolist()] for each in found]""",
        tmp_path,
    )
    exported = correctionlib.CorrectionSet.from_file(str(tmp_path / "recoil.json.gz")).compound
    for name, (x, y) in zip(("overlaid.root", "nano.root"), found, strict=True):
        with uproot.open(tmp_path / name) as file:
            given = {k: file["events"][k].array(library="np") for k in columns}
        inputs = given["boson_pt"].astype(float), given["event"].astype(int), 0
        along, across = (exported[k].evaluate(*inputs) for k in ("u_parallel", "u_perpendicular"))
        u = (along + 1j * across) * np.exp(1j * given["boson_phi"])
        met = -(u + given["l_pt"] * np.exp(1j * given["l_phi"]))
        np.testing.assert_allclose(np.add(x, 1j * np.array(y)), met, atol=1e-4)


def test_root_reads_a_map_with_its_titles(tmp_path):
    write_root(tmp_path / "maps.root", library := RecoilLibrary.load(LIBRARY))
    total, *titles = in_root(
        """
file = ROOT.TFile("maps.root")
h = file.Get("library/recoil")
axes = h.GetXaxis(), h.GetYaxis(), h.GetZaxis()
found = [h.Integral(), *(axis.GetTitle() for axis in axes)]""",
        tmp_path,
    )
    assert total == pytest.approx(library.hist.sum())
    assert library.hist.axes[0].label == "Boson $p_T$ [GeV]"
    assert titles == ["Boson p_{T} [GeV]", "#psi", "|u| [GeV]"]
