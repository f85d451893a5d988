"""The workspace of a run with a full simulation, channels and a profiled variation."""

import json

import numpy as np
import pyarrow.parquet
import pytest
from shortcuts import empty_pictures, rough_correction
from small_analysis import run_quietly
from typer.testing import CliRunner

from d0recoil import Analysis
from d0recoil.analysis import full_source
from d0recoil.analysis.demo import write_demo
from d0recoil.cli import app


@pytest.mark.filterwarnings("ignore:jsonschema.RefResolver:DeprecationWarning")
@rough_correction()
@empty_pictures()
def test_it_has_the_runs_channels_nuisances_and_mass(tmp_path, monkeypatch):
    pyhf = pytest.importorskip("pyhf")
    write_demo(tmp_path, collider="lhc13", z_events=600, w_events=8000)
    table = pyarrow.parquet.read_table(path := tmp_path / "w_simulation.parquet")
    tilt = np.exp(0.3 * np.tanh((table["l_pt"].to_numpy() - 38) / 10))
    pyarrow.parquet.write_table(table.append_column("tilt", [tilt]), path)
    names = ("z", "w", "z_simulation", "w_simulation")
    files = {name: {"files": tmp_path / f"{name}.parquet"} for name in names}
    variations = {"tilt": {"column": "tilt", "nominal": "1", "profile": True}}
    files["w_simulation"] |= {"mass": 80.35, "width": 2.1, "variations": variations}
    analysis = Analysis(
        **files,
        selection={"lepton_eta": 2.4, "max_recoil": 30},
        library={"pt_width": 2.5, "angles": 32, "recoil_width": 1, "unfolding": "none"},
        channels={"charge": True},
        fits={"mass_mt": [60, 90], "width": 2.04},
        uncertainties={"replicas": 10},
    )
    (result := run_quietly(analysis)).save(tmp_path)
    monkeypatch.delattr(full_source, "vary")  # the saved stages must serve
    arguments = ["export", str(tmp_path), "--format", "pyhf", "--out", str(tmp_path / "fit.json")]
    outcome = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output

    workspace = pyhf.Workspace(json.loads((tmp_path / "fit.json").read_text()))
    model, fit = workspace.model(), result.fits["mass_mt"]
    fixed = dict(zip(model.config.par_order, model.config.suggested_fixed(), strict=True))
    assert len(model.config.channels) == 2
    assert {k for k, held in fixed.items() if held} == {
        f"recoil_statistics[{i}]" for i in range(10)
    }
    start = np.array(model.config.suggested_init())
    start[model.config.poi_index] -= 0.1
    found = pyhf.infer.mle.fit(workspace.data(model), model, init_pars=list(start), tolerance=1e-9)
    assert found[model.config.poi_index] == pytest.approx(fit.value, abs=0.002)
    tilt = found[model.config.par_order.index("tilt")]
    assert tilt == pytest.approx(fit.nuisances["tilt"], abs=0.01)
