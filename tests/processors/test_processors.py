import multiprocessing
import pickle
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import awkward as ak
import hist
import numpy as np
import pytest
import uproot

pytest.importorskip("coffea")

import distributed
from coffea import processor
from coffea.nanoevents import BaseSchema, NanoAODSchema, NanoEventsFactory

from d0recoil import Analysis, AnalysisWarning, InputError
from d0recoil.analysis.data_stage import w_data
from d0recoil.analysis.fast_source import model
from d0recoil.analysis.run import Run
from d0recoil.analysis.workers import open_workers
from d0recoil.detector import Detector
from d0recoil.events import Selection, flat_columns, recoil, select_library_z
from d0recoil.fitting import LineShape
from d0recoil.io import Sample, read_generator, read_z
from d0recoil.processors import LibraryProcessor, OverlayProcessor, TemplateProcessor, WProcessor
from d0recoil.simulation import Generator
from d0recoil.templates.fill import fill_templates

# What NanoAODSchema says of collections that are not used here.
pytestmark = [
    pytest.mark.filterwarnings(f"ignore:{start}:RuntimeWarning")
    for start in ("Missing cross-reference", "Branch Photon_")
]
SHAPE = LineShape(mass=80.4, width=2.1)
MUONS = Detector(preset="ideal", lepton="muon")


def run(job, path, size=1000, executor=None, schema=BaseSchema, **options):
    executor = executor or processor.IterativeExecutor(status=False)
    runner = processor.Runner(executor, schema=schema, chunksize=size, **options)
    return runner({"a": [str(path)]}, job, treename="events" if schema is BaseSchema else "Events")


def arrays(path):
    with uproot.open(path) as file:
        return file["events"].arrays()


def contents(output):
    """The numbers of any output, end to end."""
    if hasattr(output, "measured"):
        hists = [output.measured.hist]
    else:
        hists = getattr(output, "templates", output).hists.values()
    counts = [count.events for count in output.cutflow.steps.values()]
    return np.concatenate([counts, *(each.values(flow=True).ravel() for each in hists)])


def assert_same(found, expected):
    np.testing.assert_allclose(contents(found), contents(expected), rtol=1e-12, atol=1e-12)


@pytest.fixture(scope="module")
def jobs(folder, library, bins):
    return {
        "library": (LibraryProcessor(binning=bins), folder / "z.root"),
        "w": (WProcessor(), folder / "w.root"),
        "overlay": (OverlayProcessor(library, key="event"), folder / "gen.root"),
        "templates": (TemplateProcessor(library, line_shape=SHAPE), folder / "gen.root"),
    }


@pytest.fixture(scope="module")
def outputs(jobs):
    return {name: run(*job)["a"] for name, job in jobs.items()}


def test_the_library_is_the_one_that_an_analysis_builds(folder, bins, outputs):
    options = bins.model_dump() | {"response_events": 2000}
    with pytest.warns(AnalysisWarning, match="rests on only"):
        expected = Analysis(z={"files": folder / "z.root"}, library=options).build_library()
    with pytest.warns(AnalysisWarning, match="rests on only"):
        found = outputs["library"].library(response_events=2000)
    assert found.events == 2000
    np.testing.assert_array_equal(found.hist.values(), expected.hist.values())
    np.testing.assert_array_equal(found.sum_et_hist.values(), expected.sum_et_hist.values())
    assert found.provenance["cutflow"] == expected.provenance["cutflow"]


def test_coffea_matches_and_averages_the_luminosity_as_an_analysis_does(folder, bins, outputs):
    options = bins.model_dump() | {"unfolding": "none"}
    files = {name: {"files": folder / f"{name}.root"} for name in "zw"}
    analysis = Analysis(**files, library=options)
    expected = analysis.build_library()
    job = LibraryProcessor(binning=bins, match=(outputs["library"], outputs["w"]))
    found = run(job, folder / "z.root", 10_000)["a"].library(unfolding="none")
    np.testing.assert_allclose(found.hist.values(), expected.hist.values(), rtol=1e-9)
    assert not np.allclose(
        outputs["library"].measured.hist.values(), found.hist.values(), rtol=1e-3
    )

    with open_workers(1) as workers:
        window = model(Run(analysis, workers))["detector"].window
    for given in ({"data": outputs["w"]}, {}):
        own = TemplateProcessor(found, line_shape=SHAPE, **given).detector.window
        assert own.luminosity is None
        np.testing.assert_allclose(own.energy.values, window.energy.values, atol=1e-4)


@pytest.mark.parametrize(
    ("column", "factor", "message"),
    [("l1_pt", 1.03, "Z peak does not match"), ("met_pt", 2, "mistaken for each other")],
)
def test_coffea_gives_the_warnings_of_an_analysis(folder, bins, tmp_path, column, factor, message):
    events = arrays(folder / "z.root")
    events[column] = factor * events[column]
    ak.to_parquet(events, tmp_path / "z.parquet")
    options = bins.model_dump() | {"unfolding": "none"}
    with pytest.warns(AnalysisWarning) as expected:
        Analysis(z={"files": tmp_path / "z.parquet"}, library=options).build_library()
    with pytest.warns(AnalysisWarning) as found:
        LibraryProcessor(binning=bins).process(events)["events"].library(unfolding="none")
    assert [str(each.message) for each in found] == [str(each.message) for each in expected]
    assert any(message in str(each.message) for each in found)


def test_templates_compare_the_recoil_of_their_data(folder, library):
    w, generated = arrays(folder / "w.root"), ak.Array(flat_columns(Generator().w(40_000, rng=2)))
    noise = np.random.default_rng(1).normal(0, 4, len(w))

    def filled(events):
        data = WProcessor().process(events)["events"]
        job = TemplateProcessor(library, line_shape=SHAPE, data=data)
        return (job.process(generated[:20_000]) + job.process(generated[20_000:]))["events"]

    assert filled(w).recoil_check().passed
    faulty = filled(ak.with_field(w, w.met_pt + noise, "met_pt"))
    assert any("differs from that of the simulated" in each for each in faulty.notices())


def test_a_weight_that_only_some_files_have_is_noticed(folder):
    w, job = arrays(folder / "w.root"), WProcessor()
    weighted = job.process(ak.with_field(w[:1000], 2.0, "genWeight"))["events"]
    assert not weighted.notices()
    mixed = weighted + job.process(w[1000:])["events"]
    assert any("only 1,000 of" in each for each in mixed.notices())


def test_a_dask_awkward_array_is_refused_with_the_way_out():
    lazy = type("Array", (), {"__module__": "dask_awkward.lib.core", "fields": ["l_pt"]})()
    with pytest.raises(InputError, match="DaskExecutor"):
        WProcessor().process(lazy)


def test_w_histograms_are_those_that_an_analysis_fills(folder, outputs):
    sample = Sample(files=folder / "w.root")
    with open_workers(1) as workers:
        assert_same(outputs["w"], w_data(Run(Analysis(z=sample, w=sample), workers)))
    assert outputs["w"].cutflow.passed == 2000


def test_the_futures_executor_gives_the_same(jobs, outputs):
    # One process for all jobs, since starting one takes seconds.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for name, job in jobs.items():
            executor = processor.FuturesExecutor(pool=pool, status=False)
            assert_same(run(*job, executor=executor)["a"], outputs[name])


def test_the_dask_executor_gives_the_same(jobs, outputs):
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=2, threads_per_worker=1, processes=False, **local) as client:
        for name, job in jobs.items():
            executor = processor.DaskExecutor(client=client, status=False)
            assert_same(run(*job, executor=executor)["a"], outputs[name])


@pytest.mark.parametrize("name", ["library", "w", "overlay", "templates"])
def test_outputs_merge_in_any_order_with_empty_chunks(jobs, name):
    job, path = jobs[name]
    events = arrays(path)
    a, b, c = (job.process(part) for part in (events[:7], events[7:900], events[900:]))
    before = contents(a["events"])
    nothing = job.process(events[:0]), job.process(ak.Array([]))
    merged = processor.accumulate(pickle.loads(pickle.dumps([*nothing, c, a, *nothing, b])))
    assert_same(merged["events"], (a + b + c)["events"])
    assert merged["events"].cutflow.steps["all"].events == len(events)
    np.testing.assert_array_equal(contents(a["events"]), before)
    if name != "templates":
        assert_same(merged["events"], job.process(events)["events"])


def test_datasets_stay_apart(folder):
    runner = processor.Runner(processor.IterativeExecutor(status=False), schema=BaseSchema)
    files = [str(folder / "w.root")]
    found = runner({"one": files, "two": files}, WProcessor(), treename="events")
    assert {name: each.cutflow.passed for name, each in found.items()} == {"one": 2000, "two": 2000}


def test_an_overlay_draws_what_sample_draws(library):
    generated = Generator(fsr=False).w(500, rng=2)
    events = ak.Array(flat_columns(generated) | {"event": np.arange(500) + 2**40})
    axis = hist.axis.Regular(200, -50, 50, name="recoil_px")
    job = OverlayProcessor(library, histograms={"x": [axis]}, key="event", seed=5)
    found = job.process(events[::-1])["events"].hists["x"]
    u = library.sample(generated.boson, keys=events.event, rng=5)
    np.testing.assert_array_equal(found.values(), np.histogram(u.px, axis.edges)[0])


def test_an_overlay_with_no_key_ignores_the_chunks_but_not_the_seed(folder, library):
    path = folder / "gen.root"
    whole = run(OverlayProcessor(library), path, 3000)["a"]
    assert_same(run(OverlayProcessor(library), path, 700)["a"], whole)
    other = run(OverlayProcessor(library, seed=1), path, 3000)["a"]
    assert not np.array_equal(contents(other), contents(whole))


def test_chunks_of_the_same_events_get_independent_random_numbers(tmp_path, library):
    columns = flat_columns(Generator().w(1000, rng=3))
    with uproot.recreate(tmp_path / "twice.root") as file:
        file.mktree("events", columns).extend(columns)

    def filled(seed, **options):
        job = TemplateProcessor(library, line_shape=SHAPE, seed=seed)
        return run(job, tmp_path / "twice.root", **options)["a"].templates.matrix("met")

    first = filled(1, maxchunks=1)
    with pytest.warns(AnalysisWarning, match="have a duplicate"):
        both, again, other = filled(1), filled(1), filled(2)
    assert np.abs(both - 2 * first).sum() > first.sum()
    np.testing.assert_array_equal(again, both)
    assert np.abs(other - both).sum() > first.sum()


def test_templates_from_genpart_agree_with_those_from_the_file_reader(nano, library):
    options = {"line_shape": SHAPE, "uses": 30}
    job = TemplateProcessor(library, detector=MUONS, **options)
    with pytest.warns(AnalysisWarning, match="no FSR photons"):
        found = run(job, nano / "simulation.root", schema=NanoAODSchema)["a"].templates
    chunks = (each.events for each in read_generator(Sample(files=nano / "simulation.root")))
    expected = fill_templates(chunks, MUONS, library, rng=1, **options)
    assert found.generated_mass == expected.generated_mass
    selected = expected.counts["selected"]
    assert selected > 1000
    assert found.counts["selected"] == pytest.approx(selected, abs=4 * np.sqrt(selected))


def test_decays_to_another_lepton_are_reported(nano, library):
    with pytest.warns(AnalysisWarning, match="no event is left.*3,000 with no W decay to e"):
        run(OverlayProcessor(library), nano / "simulation.root", 3000, schema=NanoAODSchema)


def test_nanoaod_is_read_as_the_file_reader_does_and_no_further(nano, bins):
    reader = {"leptons": "Muon", "lepton_cut": "tightId", "cut": "HLT_IsoMu24 & (nMuon > 1)"}
    job = LibraryProcessor(reader, detector=MUONS, binning=bins)
    found, metrics = run(job, nano / "data.root", 2000, schema=NanoAODSchema, savemetrics=True)
    ((events, before),) = read_z(Sample(files=nano / "data.root", **reader), Selection())
    assert found["a"].cutflow == before.then(select_library_z(events).cutflow)
    assert found["a"].cutflow.passed > 50
    muon = {f"Muon_{part}" for part in ("pt", "eta", "phi", "mass", "charge", "tightId")}
    read = {name.rpartition("-")[0] for name in metrics["columns"]}
    assert read == {"nMuon", "MET_pt", "MET_phi", "HLT_IsoMu24", *muon}


def test_a_flat_file_is_read_no_further_than_needed(jobs):
    _, metrics = run(*jobs["templates"], 3000, savemetrics=True)
    read = {name.rpartition("-")[0] for name in metrics["columns"]}
    assert "l_pt" in read
    assert not {"spare", "event"} & read


def test_workers_get_the_sampler_alone(jobs, library):
    assert jobs["templates"][0].recoil is jobs["overlay"][0].recoil is library.sampler
    assert b"RecoilLibrary" not in pickle.dumps(jobs["overlay"][0])


def test_a_cut_on_the_recoil_is_noticed_across_chunks(folder, jobs):
    ((records, _),) = read_z(Sample(files=folder / "z.root"))
    events = arrays(folder / "z.root")[recoil(records).pt < 15]
    merged = processor.accumulate(jobs["library"][0].process(events[i::5]) for i in range(5))
    with pytest.warns(AnalysisWarning) as caught:
        merged["events"].library(unfolding="none")
    assert any("cut on the recoil at 15.0" in str(each.message) for each in caught)


def test_unusable_rows_are_counted_and_told_once(folder):
    events, job = arrays(folder / "w.root"), WProcessor()
    events["met_pt"] = np.where(np.arange(len(events)) < 12, np.nan, events.met_pt)
    merged = job.process(events[:5]) + job.process(events[5:])
    with pytest.warns(AnalysisWarning, match=r"events: 12 of .* met_pt \(12\)"):
        job.postprocess(merged)


def test_w_events_with_no_vertex_are_reported(folder):
    output = WProcessor({"ignore": ["vertex_z"]}).process(arrays(folder / "w.root"))["events"]
    assert "radius=None" in output.notices()[0]


def test_mistakes_are_named(folder, library, bins, outputs):
    z, generated = arrays(folder / "z.root"), arrays(folder / "gen.root")

    def z_output(reader=None, **options):
        return LibraryProcessor(reader, binning=bins, **options).process(z)["events"]

    misnamed = {"h": [hist.axis.Regular(1, 0, 1, name="recoil")]}
    for message, mistake in {
        "looks like GeV": lambda: z_output({"unit": "MeV"}),
        "Did you mean 'met_pt'": lambda: z_output({"cut": "metpt > 0"}),
        "would be empty": lambda: z_output({"cut": "met_pt < 0"}).library(),
        "Only some .* sum_et": lambda: z_output() + z_output({"ignore": ["sum_et"]}),
        "another selection": lambda: z_output() + z_output(selection=Selection(max_recoil=30)),
        "binned already": lambda: outputs["library"].library(angles=8),
        "Columns are missing": lambda: WProcessor().process(z),
        "key=": lambda: OverlayProcessor(library).process(generated),
        "an integer in every": lambda: OverlayProcessor(library, key="l_pt").process(generated),
        "no such column": lambda: OverlayProcessor(
            library, key="event", histograms=misnamed
        ).process(generated),
        "seed must be": lambda: TemplateProcessor(library, line_shape=SHAPE, seed=None),
        "RecoilLibrary.load": lambda: OverlayProcessor("library.zip"),
    }.items():
        with pytest.raises(InputError, match=message):
            mistake()


def test_the_examples_of_the_manual_run(nano, monkeypatch):
    monkeypatch.chdir(nano)
    page = (Path(__file__).parents[2] / "docs" / "coffea-dask.md").read_text("utf-8")
    page = re.sub(r"## Correcting.*?\n## ", "", page, flags=re.DOTALL)  # it has a test of its own
    code = "\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    names = {}
    with pytest.warns(AnalysisWarning, match="rests on only|no FSR photons|library is small"):
        exec(code.replace('"lhc13"', '"lhc13", response_events=2000'), names)
    assert names["fit"].value == pytest.approx(80.4, abs=4 * names["fit"].stat)
    assert names["response"].sum(flow=True).value == 3000

    with uproot.open("simulation.root") as file:
        events = NanoEventsFactory.from_root(file, treepath="Events", schemaclass=NanoAODSchema)
        events = events.events()
        met, simulated = names["replace_met"](events, names["library"].sampler)
        drawn = names["library"].sample(events.GenPart[:, 0], keys=events.event)
        for part in ("px", "py"):
            muon, old = (ak.to_numpy(getattr(v, part)) for v in (events.Muon[:, 0], events.MET))
            np.testing.assert_allclose(met[part], -muon - drawn[part], atol=1e-9)
            np.testing.assert_allclose(simulated[part], -muon - old, atol=1e-9)


def test_the_cms_file_gives_its_known_counts(data_dir, bins):
    analysis = Analysis.from_toml(data_dir / "cms-2012-singlemu" / "analysis.toml")
    reader = analysis.z.model_dump(exclude={"files", "tree"})
    model = {"detector": analysis.detector, "selection": analysis.selection}
    runner = processor.Runner(processor.IterativeExecutor(status=False), chunksize=5000)
    job = LibraryProcessor(reader, binning=bins, **model)
    found = runner({"a": analysis.z.paths()}, job, treename="Events")["a"]
    assert found.measured.counts["events"] == 230


def test_a_whole_nanoaod_file_gives_its_generated_z_bosons(data_dir, library):
    path = data_dir / "nanoaod" / "nano_dy.root"
    with pytest.warns(AnalysisWarning, match="skipped"):
        ((expected, _),) = read_generator(Sample(files=path), boson="Z", lepton="muon")
    job = OverlayProcessor(library, boson="Z", detector=MUONS, key="event")
    with pytest.warns(AnalysisWarning, match=f"{40 - len(expected)} of 40 events were skipped"):
        found = run(job, path, schema=NanoAODSchema)["a"]
    assert found.hists["met_pt"].sum(flow=True).value == pytest.approx(ak.sum(expected.weight))
