import json
import re
from dataclasses import replace

import hist
import numpy as np
import pytest
import uproot
from experiment import TRUTH
from small_analysis import bare_analysis, run_quietly

from d0recoil import Analysis, AnalysisWarning, InputError, RecoilLibrary
from d0recoil.detector import Detector
from d0recoil.events import select_w
from d0recoil.fitting import Blinding, Templates, histogram_w
from d0recoil.io import flat_columns, write_events
from d0recoil.recoil import ParameterizedRecoil
from d0recoil.simulation import Generator, simulate_w, simulate_z

INPUTS = {"mass_mt": 80.419, "mass_pt": 80.419, "mass_met": 80.419, "width_mt": 2.039}


@pytest.fixture(scope="module")
def result(small_demo):
    with pytest.warns(AnalysisWarning, match="Raise replicas"):
        return Analysis.from_toml(small_demo / "analysis.toml").run(workers=2)


@pytest.fixture(scope="module")
def bare(small_demo):
    return run_quietly(bare_analysis(small_demo))


def pull(fit, truth):
    noise = (fit.uncertainties[name] or 0 for name in ("recoil_statistics", "template_statistics"))
    return (fit.value - truth) / np.linalg.norm([fit.stat, *noise])


def rewrite(source, target, drop=(), **columns):
    arrays = uproot.open(source)["events"].arrays(library="np")
    changed = {name: change(arrays) for name, change in columns.items()}
    write_events(target, {k: v for k, v in (arrays | changed).items() if k not in drop})
    return {"files": [target]}


def test_the_inputs_are_recovered(result):
    assert result.events == {"z": 5000, "w": 40_000}
    assert result.check.passed
    for name, truth in INPUTS.items():
        fit = result.fits[name]
        assert fit.valid
        assert abs(pull(fit, truth)) < 3
    assert result.combination.total <= min(
        result.fits[f"mass_{x}"].total for x in ("mt", "pt", "met")
    )


def test_each_source_is_a_number_or_says_why_not(result, bare):
    sizes = result.fits["mass_mt"].uncertainties
    assert [name for name, size in sizes.items() if not size] == ["backgrounds"]
    assert list(result.budget.notes) == ["backgrounds"]
    assert sizes["lepton_scale"] == pytest.approx(0.0003 * 80.4, rel=0.15)
    left_out = {name for name, size in bare.fits["mass_mt"].uncertainties.items() if size is None}
    assert left_out == set(bare.budget.notes) == set(sizes) - {"template_statistics"}


def test_a_predicted_shift_equals_that_of_a_second_run(small_demo, result, bare):
    changed = run_quietly(bare_analysis(small_demo, detector={"efficiency": {"u_parallel": None}}))
    parts = [v for k, v in result.budget.shifts["efficiency"].items() if k.startswith("u_parallel")]
    predicted = -np.sum(parts, axis=0) / 0.1
    actual = [changed.fits[name].value - bare.fits[name].value for name in INPUTS]
    assert abs(predicted[2]) > 0.02
    # The two runs draw other recoils, so their templates' noise does not cancel.
    noise = np.array([bare.fits[name].uncertainties["template_statistics"] for name in INPUTS])
    assert np.all(abs(actual - predicted) < 3 * noise)


def test_the_outputs_hold_the_result(result, tmp_path):
    (tmp_path / "figures").mkdir()
    (tmp_path / "figures" / "mine.png").write_text("kept")
    result.save(tmp_path)
    stored = json.loads((tmp_path / "result.json").read_text())
    assert (stored["format"], stored["events"]) == (1, result.events)
    assert stored["fits"]["width_mt"]["value"] == result.fits["width_mt"].value
    assert RecoilLibrary.load(tmp_path / "library.zip").hist == result.library.hist
    assert Templates.load(tmp_path / "templates.zip").hists == result.templates.hists
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count("data:image/png") == len(list(tmp_path.glob("figures/*"))) - 1 == 11
    assert f"{result.fits['mass_mt'].value:.4f}" in page
    assert not re.search(r'(src|href)="(?!data:|#)', page)

    hostile = "<script>alert(1)</script>"
    settings = {**result.settings, "z": {"files": [hostile]}}
    fits = {"mass_mt": result.fits["mass_mt"]}
    changed = replace(
        result, fits=fits, warnings=(hostile,), settings=settings, check=None, joint=None
    )
    changed.save(tmp_path)
    for text in ((tmp_path / "report.html").read_text("utf-8"), changed._repr_html_()):
        assert "<script" not in text
        assert "&lt;script&gt;" in text
    left = {path.stem for path in tmp_path.glob("figures/*")}
    assert left == {"fit_mass_mt", "scan_mass_mt", "library", "mine"}


def test_a_full_disk_leaves_the_earlier_outputs_whole(result, tmp_path, monkeypatch):
    (tmp_path / "library.zip").write_text("earlier")

    def fail(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail)
    with pytest.raises(InputError, match="No space left"):
        result.save(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_blinding_leaves_no_trace_of_the_values(small_demo, bare, tmp_path):
    analysis = bare_analysis(small_demo, blinding={"passphrase": "open sesame"})
    blinded = run_quietly(analysis)
    blinded.save(tmp_path)
    texts = [(tmp_path / name).read_text("utf-8") for name in ("result.json", "report.html")]
    texts += [repr(analysis), repr(blinded), blinded._repr_html_(), str(blinded.library.provenance)]
    text = re.sub(r"base64,[^\"]+", "", "".join(texts))
    assert "sesame" not in text
    for name, fit in bare.fits.items():
        assert blinded.fits[name].value == Blinding("open sesame").apply(fit).value
        assert abs(blinded.fits[name].value - fit.value) > 0.09
        assert f"{fit.value:.8f}"[:-1] not in text
    assert f"{bare.joint.mass:.8f}"[:-1] not in text


def test_another_experiment_with_generator_files_and_its_own_response(tmp_path):
    """Muons, another recoil, and a mass and width far from those of the generator files."""
    recoil = ParameterizedRecoil(response=(0.5, 0.06), soft_variance=0.3, offset=0.0)
    detector = {"preset": "ideal", "resolution": {"constant": 0.025}}
    model, truth = (
        Detector(**detector, lepton="muon"),
        Generator(mass=80.9, width=2.5, lepton="muon"),
    )
    samples = {
        "z": simulate_z(truth.z(150_000, rng=1), model, recoil, rng=2, max_eta=1.1),
        "response": simulate_z(truth.z(300_000, rng=3), model, TRUTH, rng=4, max_eta=1.1),
        "w": simulate_w(truth.w(300_000, rng=5), model, recoil, rng=6, max_eta=1.1),
        "generator": Generator(mass=80.3, width=2.1, lepton="muon").w(1_000_000, rng=7),
    }
    files = {name: {"files": [tmp_path / f"{name}.parquet"]} for name in samples}
    for name, events in samples.items():
        write_events(tmp_path / f"{name}.parquet", flat_columns(events))
    files["generator"] |= {"mass": 80.3, "width": 2.1, "lepton": "muon"}
    result = run_quietly(bare_analysis(tmp_path, detector=detector, **files))
    assert result.templates.counts["simulated"] == 2 * result.templates.counts["generated"]
    for name, fit in result.fits.items():
        assert abs(pull(fit, 2.5 if name == "width_mt" else 80.9)) < 3.5
    assert any("templates' own error" in each for each in result.warnings)

    files["generator"]["mass"] = 80.5
    wrong = run_quietly(bare_analysis(tmp_path, detector=detector, **files))
    assert any("80.5" in each for each in wrong.warnings)


def test_z_events_are_reweighted_to_the_luminosity_of_the_w_events(small_demo, tmp_path, bare):
    busy = ParameterizedRecoil(luminosity_mean=1.5)
    events = simulate_w(Generator().w(150_000, rng=1), Detector(), busy, rng=2, max_eta=1.1)
    write_events(tmp_path / "w.root", flat_columns(events))
    with pytest.warns(AnalysisWarning, match="luminosity profiles differ"):
        library = bare_analysis(small_demo, w={"files": [tmp_path / "w.root"]}).build_library()
    before, after = (
        each.profile([0, 20]).rms_perpendicular[0] ** 2 for each in (bare.library, library)
    )
    assert after - before == pytest.approx(0.15 * 26 * (1.5 - 1.06), abs=0.6)


def test_a_background_from_a_file_is_taken_into_account(small_demo, tmp_path, bare):
    fake = simulate_w(Generator(mass=70).w(400_000, rng=1), Detector(), TRUTH, rng=2, max_eta=1.05)
    fake = select_w(fake, radius=91.9).events
    with uproot.recreate(tmp_path / "fake.root") as file:
        for name, filled in histogram_w(fake[2000:]).items():
            file[name] = hist.Hist(filled)
    write_events(tmp_path / "more.root", flat_columns(fake[:2000]))
    settings = (small_demo / "analysis.toml").read_text("utf-8")
    settings = settings.replace('"z.root"', f"'{small_demo}/z.root'")
    settings = settings.replace('"w.root"', f"'{small_demo}/w.root', 'more.root'")
    settings += """budget = false
split_check = false
[[backgrounds]]
name = "light"
file = "fake.root"
mt = "mt"
pt = "pt"
met = "met"
fraction = 0.0476
uncertainty = 0.002
"""
    (tmp_path / "analysis.toml").write_text(settings, "utf-8")
    fit = run_quietly(Analysis.from_toml(tmp_path / "analysis.toml")).fits["mass_mt"]
    # Left out, it would shift the mass by about -250 MeV.
    assert fit.value == pytest.approx(bare.fits["mass_mt"].value, abs=0.07)
    assert 0.003 < fit.uncertainties["backgrounds"] < 0.03


def test_missing_optional_columns_are_reported(small_demo, tmp_path):
    z = rewrite(
        small_demo / "z.root", tmp_path / "z.root", drop=("sum_et", "vertex_z", "luminosity")
    )
    with pytest.warns(AnalysisWarning) as caught:
        library = bare_analysis(small_demo, z=z, w=None).build_library()
    assert sorted(str(each.message).split(",")[0] for each in caught) == [
        "The Z files have no sum_et",
        "The Z files have no vertex_z",
    ]
    assert library.sum_et_hist is None


def test_a_luminosity_in_another_unit_is_noticed(small_demo, tmp_path):
    z = rewrite(
        small_demo / "z.root", tmp_path / "z.root", luminosity=lambda x: 36 * x["luminosity"]
    )
    with pytest.warns(AnalysisWarning, match="another unit"):
        bare_analysis(small_demo, z=z, w=None).build_library()


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"l1_pt": lambda x: 1.03 * x["l1_pt"]}, "Z peak does not match"),
        ({"met_pt": lambda x: 2 * x["met_pt"]}, "mistaken for each other"),
    ],
)
def test_a_library_alone_is_checked_too(small_demo, tmp_path, columns, message):
    z = rewrite(small_demo / "z.root", tmp_path / "z.root", **columns)
    with pytest.warns(AnalysisWarning, match=message):
        bare_analysis(small_demo, z=z, w=None, uncertainties={}).build_library()


def test_z_files_with_a_cut_on_the_recoil_are_noticed(small_demo):
    x, y = (
        f"(met_pt*{f}(met_phi) + l1_pt*{f}(l1_phi) + l2_pt*{f}(l2_phi))" for f in ("cos", "sin")
    )
    z = {"files": [small_demo / "z.root"], "cut": f"{x}*{x} + {y}*{y} < 400"}
    with pytest.warns(AnalysisWarning, match="cut on the recoil at 20.0 GeV"):
        bare_analysis(small_demo, z=z, w=None).build_library()


def test_cms_open_data(data_dir):
    analysis = Analysis.from_toml(data_dir / "cms-2012-singlemu" / "analysis.toml")
    smaller = {"library": {"response_events": 60_000}, "templates": {"events": 1_000_000}}
    result = run_quietly(
        analysis.replace(**smaller, uncertainties={"replicas": 10, "events": 100_000})
    )
    assert result.events == {"z": 230, "w": 2293}
    assert list(result.fits) == ["mass_mt", "mass_pt"]
    assert result.fits["mass_mt"].valid
    assert result.fits["mass_mt"].value == pytest.approx(80.4, abs=1.5)
    assert result.fits["mass_mt"].uncertainties["efficiency"] is None
    assert result.budget.notes["efficiency"].startswith("the lepton model applies none")
    assert result.budget.notes["lepton_resolution"] == "needs resolution in [detector.uncertainty]"
