"""Every study of the fast simulation at a tiny size, through the command."""

import json
import shutil

import numpy as np
import pytest
from shortcuts import no_minor_ticks, unsmoothed
from typer.testing import CliRunner

from d0recoil.cli import app
from d0recoil.errors import AnalysisWarning
from d0recoil.events import recoil
from d0recoil.kinematics import column
from d0recoil.paper import Run, Size, ensemble, imbalance, reproduce, reproduction
from d0recoil.paper.ratio import as_w_events
from d0recoil.recoil import ParameterizedRecoil

FAST = ["maps", "convergence", "ensemble", "imbalance", "systematics"]
FITS = {"mass_mt": 80.419, "mass_pt": 80.419, "mass_met": 80.419, "width_mt": 2.039}
SPREAD = np.array([5.5, 5.5, 17.0, 27.0])  # in MeV, for 18,000 Z events
# What the tests' wide bins add, in MeV: the same events unfolded in these and in the default bins.
WIDE_BINS = np.array([3.6, -0.3, 10.9, 5.0])


def invoke(*arguments):
    return CliRunner().invoke(app, ["paper", *map(str, arguments)])


@pytest.fixture(scope="module", autouse=True)
def quickly():
    with no_minor_ticks(), unsmoothed():
        yield


@pytest.fixture(scope="module")
def out(tmp_path_factory, setup, tiny):
    folder = tmp_path_factory.mktemp("paper")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Size, "quick", lambda: tiny)
        patch.setattr(reproduction, "Setup", lambda: setup)
        for names in (FAST[:2], FAST[2:]):
            studies = [word for name in names for word in ("--study", name)]
            result = invoke("--out", folder, "--quick", "--workers", 2, *studies)
            assert result.exit_code == 0, result.output
    assert "Table 1" in result.output
    return folder


@pytest.fixture(scope="module")
def content(out):
    return json.loads((out / "paper.json").read_text())


def test_two_runs_leave_every_figure_and_table(out, content):
    assert set(FAST) <= set(content)
    for number in range(3, 12):
        (picture,) = out.glob(f"figure{number:02}*.png")
        assert picture.read_bytes().startswith(b"\x89PNG")
        assert picture.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
    assert "Recoil statistics" in (out / "table1.txt").read_text("utf-8")


def test_the_ensemble_closes_only_when_unfolded(content):
    methods = content["ensemble"]["methods"]

    def in_mev(method, quantity):
        return 1000 * np.array([methods[method][name][quantity] for name in FITS])

    # "bias" is free of each Z sample's own fluctuation. Its errors are 1.2, 0.8, 3.6 and 2.3 MeV.
    np.testing.assert_array_less(abs(in_mev("smooth", "bias") - WIDE_BINS), [5, 5, 9, 12])
    np.testing.assert_array_less(abs(in_mev("parameterized", "bias")), [5, 8, 16, 27])
    shift = in_mev("smooth", "mean") - 1000 * np.array(list(FITS.values()))
    np.testing.assert_array_less(abs(shift - WIDE_BINS), 3.5 * SPREAD / 5**0.5)
    np.testing.assert_array_less(in_mev("smooth", "rms"), 2.5 * SPREAD)
    for name in FITS:
        fit = content["ensemble"][name]
        assert fit["mean"] == pytest.approx(np.mean(fit["values"]))
    assert content["ensemble"]["mass_met"]["rms"] > 0.003
    assert methods["none"]["mass_met"]["bias"] < methods["smooth"]["mass_met"]["bias"] - 0.05
    assert methods["ratio"]["mass_mt"]["rms"] > methods["smooth"]["mass_mt"]["rms"]
    assert methods["ratio"]["width_mt"]["mean"] is None
    assert content["ensemble"]["tune"]["mean_chi2"] < 2 * content["ensemble"]["tune"]["mean_ndf"]


def test_the_result_depends_on_neither_the_workers_nor_resuming(
    out, content, setup, tiny, tmp_path
):
    shutil.copytree(out / "pieces", tmp_path / "pieces")
    max((tmp_path / "pieces").glob("ensemble-*")).unlink()
    again = ensemble(setup, tiny, run=Run(folder=tmp_path / "pieces", workers=1))
    assert again.summary == content["ensemble"]


def test_unfolding_brings_the_moments_to_the_true_ones(content):
    true, measured, unfolded = (
        np.array(content["maps"][name]["rms_angle"][3:15])
        for name in ("true", "measured", "unfolded")
    )
    assert abs((unfolded - true).mean()) < 0.2 * (measured - true).mean()


def test_the_iterations_converge(content):
    fit = content["convergence"]["large"]["fits"]["mass_met"]
    shifts = np.array(fit["values"]) - FITS["mass_met"]
    assert shifts[0] < shifts[9] - 0.1
    assert abs(shifts[11] - shifts[7]) < 0.005


def test_the_resolution_hides_the_librarys_own_blur(content):
    sharp, blurred = (content["imbalance"][f"{each}_resolution"] for each in ("without", "with"))
    assert sharp["true"]["rms"] < 1e-9
    assert 0.05 < sharp["smooth"]["rms"] < 1.5
    assert blurred["true"]["rms"] > 2
    assert blurred["smooth"]["rms"] - blurred["true"]["rms"] < sharp["smooth"]["rms"] / 2


def test_table_1_adds_up_and_shares_its_random_numbers(content):
    rows, tests = (content["systematics"][name] for name in ("rows", "tests"))
    for name in FITS:
        parts = [rows[source][name]["size"] for source in rows if source not in ("other", "total")]
        assert len(parts) == 6
        assert rows["total"][name]["size"] == pytest.approx(np.linalg.norm(parts))
        largest = max(abs(each[name]["shift"]) for each in tests["window"].values())
        assert rows["window"][name]["size"] == largest > 0
    assert rows["other"]["mass_mt"]["size"] < 0.010
    # Two independent samples of this size would differ by 9 MeV.
    assert tests["window"]["constant less parameterized"]["mass_met"]["error"] < 0.003


def test_other_settings_replace_the_outputs_and_nothing_else(out, setup, tiny, tmp_path):
    folder = shutil.copytree(out, tmp_path / "copy")
    (folder / "notes.txt").write_text("mine")
    with pytest.warns(AnalysisWarning, match="other settings"):
        reproduce(folder, setup, tiny.replace(samples=3), studies=["ensemble"])
    content = json.loads((folder / "paper.json").read_text())
    assert len(content["ensemble"]["mass_mt"]["values"]) == 3
    assert "maps" not in content
    assert {path.name for path in folder.glob("*.txt")} == {"ensemble.txt", "notes.txt"}


def test_the_ratio_method_scales_the_whole_event(setup):
    z = setup.z_sample(ParameterizedRecoil(), 100, 1)
    w = as_w_events(z, 0.9)
    np.testing.assert_allclose(column(recoil(w).px), 0.9 * np.tile(column(recoil(z).px), 2))
    np.testing.assert_allclose(column(w.lepton.pt), 0.9 * np.append(z.l1.pt, z.l2.pt))


def test_mistakes_get_one_message(tmp_path):
    result = invoke("--out", tmp_path / "new", "--study", "ensembel")
    assert result.exit_code == 2
    assert "Did you mean 'ensemble'?" in result.output
    assert not (tmp_path / "new").exists()
    with pytest.raises(ValueError, match="ParameterizedRecoil"):
        imbalance(truth=object())
