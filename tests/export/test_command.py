import json
import shutil

import numpy as np
import pytest
import uproot
from typer.testing import CliRunner

from d0recoil.cli import app


def export(source, out, *options):
    return CliRunner().invoke(app, ["export", str(source), "--out", str(out), *options])


def test_root_histograms_hold_the_maps_and_the_templates(run, tmp_path):
    folder, result = run
    out = tmp_path / "a:b é.root"
    assert export(folder, out).exit_code == 0
    expected = {
        "library/recoil": result.library.hist,
        "library/measured": result.library.measured.hist,
        "library/sum_et": result.library.sum_et_hist,
        "templates/mt": result.templates.at("mt"),
        "templates/pt_mass_up": result.templates.at("pt", mass=80.45),
        "templates/met_width_down": result.templates.at("met", width=2.0),
        "templates/mt_vs_mass": result.templates.hists["mt"],
    }
    with out.open("rb") as stream, uproot.open(stream) as file:
        for name, histogram in expected.items():
            assert file[name].classname == f"TH{histogram.ndim}D"
            np.testing.assert_allclose(file[name].values(), histogram.values(), rtol=1e-9)
            for theirs, ours in zip(file[name].axes, histogram.axes, strict=True):
                np.testing.assert_allclose(theirs.edges(), ours.edges)
        np.testing.assert_allclose(
            file["templates/mt"].variances(), expected["templates/mt"].variances()
        )
        titles = [axis.member("fTitle") for axis in file["library/recoil"].axes]
        assert titles == ["Boson p_{T} [GeV]", "#psi", "|u| [GeV]"]
        overflow = expected["templates/mt"].values(flow=True)[-1]
        assert file["templates/mt"].values(flow=True)[-1] == overflow


@pytest.mark.parametrize("kind", ["library", "templates"])
def test_an_archive_alone_goes_to_root(run, tmp_path, kind):
    assert export(run[0] / f"{kind}.zip", tmp_path / "out.root").exit_code == 0
    with uproot.open(tmp_path / "out.root") as file:
        assert file.keys(recursive=False, cycle=False) == [kind]


def test_json_from_a_library_is_for_correctionlib(run, tmp_path):
    correctionlib = pytest.importorskip("correctionlib")
    assert export(run[0] / "library.zip", tmp_path / "u.json", "--points", "10000").exit_code == 0
    exported = correctionlib.CorrectionSet.from_file(str(tmp_path / "u.json"))
    assert exported.compound["u_parallel"].evaluate(200.0, 1, 0) < -50


@pytest.mark.filterwarnings("ignore:jsonschema.RefResolver:DeprecationWarning")
def test_a_run_gives_a_workspace_that_fits_to_its_mass(run, tmp_path):
    pyhf = pytest.importorskip("pyhf")
    outcome = export(run[0], tmp_path / "fit.json", "--format", "pyhf")
    assert outcome.exit_code == 0, outcome.output
    workspace = pyhf.Workspace(json.loads((tmp_path / "fit.json").read_text()))
    model = workspace.model()
    assert set(model.config.par_order) == {"mass", "norm", "recoil_response", "recoil_resolution"}
    found = pyhf.infer.mle.fit(
        workspace.data(model),
        model,
        init_pars=[
            80.4 if name == "mass" else 1.0 * (name == "norm") for name in model.config.par_order
        ],
        fixed_params=[name.startswith("recoil") for name in model.config.par_order],
    )
    assert found[model.config.poi_index] == pytest.approx(run[1].fits["mass_mt"].value, abs=0.001)


@pytest.mark.parametrize(
    ("source", "out", "options", "message"),
    [
        ("library.zip", "out.txt", [], "end the name in"),
        ("library.zip", "out.json", ["--format", "root"], "End it in .root"),
        ("library.zip", "out.json", ["--format", "pyhf"], "folder of a run"),
        ("library.zip", "out.root", ["--points", "10000"], "is for the format correctionlib"),
        ("library.zip", "out.json", ["--points", "0"], "points must be"),
        ("templates.zip", "out.json", [], "templates.zip"),
        ("missing.zip", "out.root", [], "missing.zip"),
        (".", "out.json", [], "add --format"),
        (".", "result.json", ["--format", "pyhf"], "would be lost"),
        (".", "out.json", ["--format", "pyhf", "--observable", "met"], "no fit mass_met"),
        ("figures", "out.json", ["--format", "pyhf"], "not the result of a run"),
    ],
)
def test_a_mistake_is_named_and_writes_nothing(run, source, out, options, message):
    before = {path: path.stat().st_mtime_ns for path in run[0].iterdir()}
    outcome = export(run[0] / source, run[0] / out, *options)
    assert outcome.exit_code == 2
    assert message in outcome.output
    assert {path: path.stat().st_mtime_ns for path in run[0].iterdir()} == before


@pytest.mark.parametrize(
    ("changes", "status", "message"),
    [
        ({"blinding": {"passphrase": "**"}}, 2, "is blinded"),
        ({"backgrounds": [{"name": "jets"}]}, 2, "with --config"),
        ({"selection": {"min_met": 30}}, 2, "have changed"),
        ({"generator": {"files": ["gone.root"], "mass": 80, "width": 2}}, 0, "no variations"),
    ],
)
def test_a_run_that_cannot_be_repeated_is_told(run, tmp_path, changes, status, message):
    content = json.loads((run[0] / "result.json").read_text())
    content["settings"] |= changes
    (tmp_path / "result.json").write_text(json.dumps(content))
    shutil.copy(run[0] / "templates.zip", tmp_path)
    outcome = export(tmp_path, tmp_path / "fit.json", "--format", "pyhf")
    assert (outcome.exit_code, (tmp_path / "fit.json").exists()) == (status, status == 0)
    assert message in outcome.output
