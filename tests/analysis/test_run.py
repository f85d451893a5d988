import io
import json
import re
import warnings
import zipfile
from dataclasses import replace

import awkward as ak
import hist
import numpy as np
import pytest
import uproot
from experiment import TRUTH, library_of, z_events
from matplotlib.lines import Line2D
from matplotlib.text import Text
from shortcuts import empty_pictures, rough_fits, unsmoothed
from small_analysis import BARE, bare_analysis, run_quietly
from typer.testing import CliRunner

from d0recoil import Analysis, AnalysisWarning, InputError, RecoilLibrary
from d0recoil.analysis.seeds import stream
from d0recoil.analysis.w_simulation import generate_in_chunks
from d0recoil.cli import app
from d0recoil.detector import Detector
from d0recoil.events import select_w
from d0recoil.fitting import Blinding, Templates, histogram_w
from d0recoil.io import Sample, flat_columns, read_z, write_events
from d0recoil.recoil import ParameterizedRecoil
from d0recoil.simulation import Generator, simulate_w, simulate_z
from d0recoil.templates.binning import N_GROUPS

INPUTS = {"mass_mt": 80.419, "mass_pt": 80.419, "mass_met": 80.419, "width_mt": 2.039}
BACKGROUND = """[[backgrounds]]
name = "light"
file = "fake.root"
mt = "mt"
pt = "pt"
met = "met"
fraction = 0.0476
uncertainty = 0.002
"""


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


@unsmoothed()  # smoothing would undo the pairing
def test_the_inputs_are_recovered_to_1_mev_from_paired_events(tmp_path):
    """The data are the templates' own events, weighted to another mass and width.

    Their recoils come from a library that is put together here, step by step as the one which
    recoil/test_closure.py holds to the true recoil. So no fluctuation is left to hide a bias.
    """
    files = {name: {"files": [tmp_path / f"{name}.parquet"]} for name in ("z", "w")}
    write_events(tmp_path / "z.parquet", flat_columns(z_events(5000)))
    library = library_of(next(read_z(Sample(**files["z"]))).events)

    def line_shape(m, mass, width):
        return 1 / ((m**2 - mass**2) ** 2 + (m**2 * width / mass) ** 2)

    def pseudo_data(rng):
        for chunk in generate_in_chunks(Generator(**start).w, size, rng):
            rng.integers(N_GROUPS)  # the templates draw a group for each chunk
            m = np.asarray(chunk.boson.mass)
            weight = line_shape(m, 80.419, 2.039) / line_shape(m, **start)
            weighted = ak.with_field(chunk, weight, "weight")
            yield flat_columns(
                simulate_w(weighted, Detector(), library, rng=rng, weighted=True, max_eta=1.1)
            )

    start, size = {"mass": 80.38, "width": 2.08}, 500_000
    write_events(tmp_path / "w.parquet", pseudo_data(stream(0, "Templates")))
    options = {"library": BARE["library"] | {"response_events": 100_000}, "seed": 0}
    result = run_quietly(
        bare_analysis(tmp_path, **files, **options, generator=start, templates={"events": size})
    )
    np.testing.assert_allclose(result.library.hist.values(), library.hist.values(), atol=1e-6)
    assert {name: fit.value for name, fit in result.fits.items()} == pytest.approx(
        INPUTS, abs=0.001
    )


def test_the_demo_agrees_with_its_inputs_within_its_errors(result):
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
    missing = {name for name, size in sizes.items() if size is None}
    assert missing == set(result.budget.notes) == {"backgrounds", "w_z_difference"}
    # The acceptance counts only what exceeds the noise of its own test.
    assert all(sizes[name] > 0 for name in set(sizes) - missing - {"acceptance"})
    assert sizes["lepton_scale"] == pytest.approx(0.0003 * 80.4, rel=0.15)
    left_out = {name for name, size in bare.fits["mass_mt"].uncertainties.items() if size is None}
    assert left_out == set(bare.budget.notes)
    assert left_out | {"w_z_difference"} == set(sizes) - {"template_statistics"}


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
    assert page.count("data:image/png") == len(list(tmp_path.glob("figures/*"))) - 1 == 12
    assert f"{result.fits['mass_mt'].value:.4f}" in page
    assert not re.search(r'(src|href)="(?!data:|#)', page)

    hostile = "<script>alert(1)</script>"
    settings = {**result.settings, "z": {"files": [hostile]}}
    fits = {"mass_mt": result.fits["mass_mt"]}
    changed = replace(
        result, fits=fits, warnings=(hostile,), settings=settings, check=None, joint=None
    )
    with empty_pictures():
        changed.save(tmp_path)
    for text in ((tmp_path / "report.html").read_text("utf-8"), changed._repr_html_()):
        assert "<script" not in text
        assert "&lt;script&gt;" in text
    left = {path.stem for path in tmp_path.glob("figures/*")}
    assert left == {"fit_mass_mt", "scan_mass_mt", "recoil_check", "library", "mine"}


def test_a_full_disk_leaves_the_earlier_outputs_whole(result, tmp_path, monkeypatch):
    (tmp_path / "library.zip").write_text("earlier")

    def fail(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail)
    with pytest.raises(InputError, match="No space left"):
        result.save(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def decimals(text):
    """The numbers in a text that could tell a value to 1 MeV, in GeV, with their rounding."""
    found = []
    for whole, part in re.findall(r"(?<![\d.])(\d+)(?:\.(\d+))?", text.replace(",", " ")):
        if len((whole + part).lstrip("0")) >= 4:
            value, rounding = float(f"{whole}.{part}"), max(0.5 * 0.1 ** len(part), 1e-9)
            found += [(value, rounding)] * (len(part) >= 3) + [(value / 1000, rounding / 1000)]
    return np.reshape(found, (-1, 2))


def given_away(secrets, output):
    """The names of the secrets that a text or an array shows, in GeV or in MeV."""
    if isinstance(output, str):
        values, rounding = decimals(output).T
    else:
        values, rounding = np.abs(np.append(output, output / 1000)), 1e-11
    return {name for name, x in secrets.items() if np.any(abs(values - abs(x)) <= rounding)}


def contents(name, data):
    """Every text and every array of floats in a file, an archive's members included."""
    if name.endswith((".zip", ".npz")):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            for member in archive.namelist():
                yield from contents(member, archive.read(member))
    elif not name.endswith(".npy"):
        yield data.decode()
    elif (array := np.load(io.BytesIO(data))).dtype.kind == "f":
        yield array[array != 0]
    elif name == "tree.npy":
        yield array.tobytes().decode()


@pytest.mark.parametrize("form", ["{:.3f}", "{:.4f} ± 0.02", "<td>{:+.6g}</td>", "[{!r},1]"])
def test_the_search_finds_a_value_however_it_is_printed(form):
    secrets = {"mass": 80.41872345, "width": 2.03916789}
    for name, value in secrets.items():
        assert given_away(secrets, form.format(value)) == {name}
        assert given_away(secrets, f"{1000 * value:.0f} MeV") == {name}
        assert given_away(secrets, np.array([1.0, 1000 * value])) == {name}
        assert not given_away(secrets, form.format(value + 0.002))


@rough_fits()
def test_blinding_leaves_no_trace_of_the_values(small_demo, result, tmp_path, monkeypatch):
    with uproot.recreate(tmp_path / "fake.root") as file:
        file.update(result.data)
    settings = (small_demo / "analysis.toml").read_text("utf-8")
    settings = re.sub(r'"(\w\.root)"', lambda x: f"'{small_demo / x[1]}'", settings)
    settings = settings.replace("= 3000000", "= 1000000").replace("= 200000", "= 20000")
    settings += f"[channels]\ncharge = true\n{BACKGROUND}[blinding]\npassphrase = 'open sesame'\n"
    (path := tmp_path / "analysis.toml").write_text(settings, "utf-8")
    analysis = Analysis.from_toml(path)
    with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
        plain = analysis.replace(blinding=None).run(workers=1, reuse=result)

    run, runs, outputs = Analysis.run, [], {}

    def run_from_plain(self, **options):
        runs.append(run(self, **options | {"reuse": plain}))
        return runs[0]

    def read_figure(figure, path, **_):
        lines = [np.ravel(each.get_xydata()) for each in figure.findobj(Line2D)]
        words = " ".join(each.get_text() for each in figure.findobj(Text))
        outputs[path.stem] = [words, np.concatenate([[], *lines])]
        path.touch()

    monkeypatch.setattr(Analysis, "run", run_from_plain)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", read_figure)
    done = CliRunner().invoke(app, ["run", str(path), "--out", str(out := tmp_path / "out")])
    assert done.exit_code == 0, done.output
    (blinded,) = runs
    for file in out.rglob("*.*"):
        outputs[file.relative_to(out).as_posix()] = list(contents(file.name, file.read_bytes()))
    shown = [blinded, blinded.joint, blinded.combination, *blinded.fits.values()]
    outputs["terminal"] = [done.output]
    outputs["notebook"] = [each._repr_html_() for each in shown]
    outputs["repr"] = [repr(each) for each in (analysis, *shown, blinded.budget, blinded.channels)]
    assert {"stages/templates.npz", "channels_mass_mt", "nuisances_mass_mt"} <= set(outputs)

    def values(of):
        found = {"combination": of.combination.value}
        for name, fit in of.fits.items():
            found |= {name: fit.value, f"{name}, held": fit.held}
            found |= {f"{name}, end {k}": end for k, end in enumerate(fit.interval)}
            alone = of.channels[name].differences
            found |= {f"{name}, {channel}": fit.value + x for channel, x in alone.items()}
        for name, ends in of.joint.intervals.items():
            found[f"joint {name}"] = getattr(of.joint, name)
            found |= {f"joint {name}, end {k}": end for k, end in enumerate(ends)}
        return found

    true, hidden = values(plain), values(blinded)
    offsets = {f"offset of {name}": hidden[name] - true[name] for name in ("mass_mt", "width_mt")}
    leaks = {
        name: found
        for name, parts in outputs.items()
        if (found := set().union(*(given_away(true | offsets, each) for each in parts)))
    }
    assert not leaks
    assert not any("sesame" in x for each in outputs.values() for x in each if isinstance(x, str))
    # The same search does find the values that are meant to be seen.
    for name in ("terminal", "notebook", "repr", "result.json", "report.html"):
        assert {*INPUTS, "combination", "joint mass"} <= given_away(hidden, " ".join(outputs[name]))
    assert "mass_mt" in given_away(hidden, outputs["scan_mass_mt"][1])
    for name, fit in Blinding("open sesame").apply(plain.fits).items():
        assert blinded.fits[name].value == fit.value
        assert abs(fit.value - true[name]) >= 0.1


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
    with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
        declared = bare_analysis(tmp_path, detector=detector, templates={"events": 1000}, **files)
        wrong = declared.replace(fits={"mass_mt": (60, 90)}).run(workers=1, reuse=result)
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
    settings += f"budget = false\nsplit_check = false\n{BACKGROUND}"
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
    with pytest.warns(AnalysisWarning) as caught:  # the boson's tail is found missing too
        bare_analysis(small_demo, z=z, w=None).build_library()
    assert any("cut on the recoil at 20.0 GeV" in str(each.message) for each in caught)


def test_a_unit_is_named_even_if_it_leaves_no_w_candidate(small_demo, tmp_path):
    w = rewrite(small_demo / "w.root", tmp_path / "w.root", met_pt=lambda x: x["met_pt"] / 1000)
    with pytest.warns(AnalysisWarning, match="TeV"), pytest.raises(InputError, match="no event"):
        bare_analysis(small_demo, w=w).run()


def test_cms_open_data(data_dir):
    analysis = Analysis.from_toml(data_dir / "cms-2012-singlemu" / "analysis.toml")
    smaller = {"library": BARE["library"], "templates": {"events": 1_000_000}}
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
