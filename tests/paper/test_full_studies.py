"""The studies of the full simulation at a tiny size, and the command that writes its events."""

import json

import numpy as np
import pytest
from shortcuts import no_minor_ticks
from typer.testing import CliRunner

from d0recoil.cli import app
from d0recoil.errors import InputError
from d0recoil.events import Selection, recoil
from d0recoil.io import Sample, read_z
from d0recoil.kinematics import column, u_parallel
from d0recoil.paper import Run, closure, reproduce
from d0recoil.paper.particle_level import split
from d0recoil.simulation.full import build_pool

pytest.importorskip("pythia8mc")


@pytest.fixture(scope="module")
def out(tmp_path_factory, setup, tiny):
    folder = tmp_path_factory.mktemp("paper")
    with no_minor_ticks():
        reproduce(folder, setup, tiny, studies=["pictures", "fsr", "closure"], run=Run(workers=2))
    return folder


@pytest.fixture(scope="module")
def content(out):
    return json.loads((out / "paper.json").read_text())


def test_the_figures_are_written(out):
    for number in (1, 2, 12):
        assert {path.suffix for path in out.glob(f"figure{number:02}*")} == {".png", ".pdf"}


def test_the_closure_holds_within_its_errors(content, tiny):
    found = content["closure"]
    assert found["events"]["w"] == pytest.approx(tiny.closure_w, rel=0.05)
    assert found["events"]["z"] == pytest.approx(tiny.closure_z, rel=0.1)
    assert len(found["fits"]) == 4
    for name, fit in found["fits"].items():
        library = found["methods"]["smooth"][name]
        assert abs(fit["shift"]) < 4 * library["error"] < 1
        parts = (
            found["causes"][cause][name]["shift"] for cause in ("electron", "method", "bosons")
        )
        assert sum(parts) == pytest.approx(fit["shift"])
        assert fit["other"] is None
    smooth, none = (found["methods"][name]["mass_met"]["shift"] for name in ("smooth", "none"))
    assert none < smooth - 0.04


def test_table_2_takes_its_fourth_error_from_table_1(out, content, setup, tiny):
    rows = {"other": {name: {"size": 0.123} for name in content["closure"]["fits"]}}
    again = closure(setup, tiny, systematics={"rows": rows}, run=Run(folder=out / "pieces"))
    assert again.summary["methods"] == content["closure"]["methods"]
    assert all(row[1].endswith("± 123") for row in again.tables["table2"].rows)


def test_the_mass_cut_removes_some_of_the_photons(content):
    for found in content["fsr"].values():
        assert 0.03 < found["after"] < found["before"] < 0.1
        assert found["removed"] == pytest.approx(1 - found["after"] / found["before"])
        assert found["removed"] > 5 * found["removed_error"]


def test_groups_hold_each_pool_event_once(tiny):
    pool = build_pool("Z", tiny.pool_events)
    parts = split(pool, 7)
    np.testing.assert_array_equal(np.hstack([part.boson for part in parts]), pool.boson)
    joined = np.concatenate([part.particles.pt[: part.particles.offsets[-1]] for part in parts])
    np.testing.assert_array_equal(joined, pool.particles.pt)
    counts = np.concatenate([np.diff(part.particles.offsets) for part in parts])
    np.testing.assert_array_equal(counts, np.diff(pool.particles.offsets))


def test_cuts_beyond_what_is_showered_are_refused(setup):
    with pytest.raises(InputError, match="loose_eta"):
        closure(setup.replace(selection=Selection(lepton_eta=2)))


def simulate(*arguments):
    return CliRunner().invoke(app, ["simulate", "--level", "full", *map(str, arguments)])


def test_simulate_writes_events_of_the_full_simulation(tmp_path):
    path = tmp_path / "z.parquet"
    result = simulate("--boson", "z", "--events", 20_000, "--pool", 300, "--out", path)
    assert result.exit_code == 0, result.output
    ((events, _),) = read_z(Sample(files=(str(path),)), Selection())
    assert 2000 < len(events) < 6000
    true_pt = column(events["boson"].pt)
    assert len(np.unique(true_pt.round(3))) <= 300
    assert 0.4 < -u_parallel(recoil(events), events["boson"]).sum() / true_pt.sum() < 0.9


def test_simulate_refuses_what_the_full_simulation_lacks(tmp_path):
    result = simulate("--collider", "lhc8", "--out", tmp_path / "w.root")
    assert result.exit_code == 2
    assert "--level fast" in result.output
    assert not list(tmp_path.iterdir())
