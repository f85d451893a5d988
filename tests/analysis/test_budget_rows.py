"""Each row of a library's budget, against a change that is made by hand.

The detector's flaws and their uncertainties are exaggerated, so that they stand out from the noise
of small samples. A shift is a vector over the four fits, and must agree to a fifth of its length.
"""

import warnings
from dataclasses import dataclass, replace
from types import SimpleNamespace

import awkward as ak
import numpy as np
import pytest
from small_analysis import run_quietly

from d0recoil import Analysis, AnalysisWarning
from d0recoil._random import uniforms
from d0recoil.analysis import fast_source
from d0recoil.analysis.budget_stage import beyond_noise, bootstrap, evaluate_budget
from d0recoil.analysis.library_variations import Unfolder, vary_library
from d0recoil.analysis.passes import select_z
from d0recoil.analysis.workers import open_workers
from d0recoil.detector import Detector, Efficiency, Window
from d0recoil.events import select_w
from d0recoil.events.records import record
from d0recoil.fitting import Background, LineShape, fill_templates, fit_all, histogram_w
from d0recoil.io import flat_columns, write_events
from d0recoil.kinematics import momenta
from d0recoil.paper.testbed import Setup
from d0recoil.recoil import LibraryBinning, LibraryInput, ParameterizedRecoil, build_library
from d0recoil.recoil.model import KeyedModel
from d0recoil.recoil.unfold import Method, reshaped_prior, unfold_recoils
from d0recoil.simulation import Generator, simulate_w, simulate_z
from d0recoil.uncertainties.linear_response import LinearResponse, tabulate_draws

BINS = {"pt_width": 1, "angles": 32, "recoil_width": 1}
SIGMA = {"scale": 0.003, "resolution": 0.15, "efficiency": 0.5, "window": 0.5}
TRUTH, SECOND_ETA, RESPONSE_EVENTS = ParameterizedRecoil(), 2.5, 60_000
NULL_EVENTS, NULL_RMS = 1000, 5.0
FORWARD, STRETCH = 0.7, 1.6  # beyond this rapidity, a Z boson's recoil is larger by this factor


def detector(u_parallel=1.0, sum_et=1.0, underlying_energy=1.0, leakage=1.0, **others):
    """With the losses and the windows' energies multiplied by these factors."""
    in_sum_et = {"points": [50, 200], "values": [1, 1 - 0.4 * sum_et]}
    return Detector(
        window=Window(
            energy={"points": [-20, 20], "values": [0, 1.2 * underlying_energy]},
            leakage=0.4 * leakage,
        ),
        efficiency=Efficiency(
            u_parallel={"points": [0, 20], "values": [1, 1 - 0.3 * u_parallel]}, sum_et=in_sum_et
        ),
        uncertainty=SIGMA,
        **others,
    )


SETUP = Setup(detector=detector(), binning=LibraryBinning(**BINS))


@dataclass(frozen=True)
class Stretched(KeyedModel):
    model: KeyedModel
    factor: float
    share: float = 1.0

    def draw(self, px, py, keys):
        drawn = self.model.draw(px, py, keys)
        factor = np.where(uniforms(keys, 12) < self.share, self.factor, 1.0)
        return drawn | {"px": factor * drawn["px"], "py": factor * drawn["py"]}


def z_events(generated, recoil, rng):
    events = simulate_z(generated, SETUP.detector, recoil, rng=rng, max_eta=SECOND_ETA)
    return ak.without_field(events, "luminosity")


def selected(events, second_eta=None):
    return select_z(events, SETUP.selection, SETUP.detector.radius, second_eta)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A run on Z data that hold a background twice, of which the settings subtract one copy."""
    folder, generator = tmp_path_factory.mktemp("budget"), Generator()
    bosons = generator.z(50_000, rng=1)
    is_forward = abs(bosons["boson"].rapidity) > FORWARD
    forward = z_events(bosons[is_forward], Stretched(TRUTH, STRETCH), 2)
    clean = ak.concatenate([z_events(bosons[~is_forward], TRUTH, 3), forward])
    background = z_events(generator.z(1500, rng=4), Stretched(TRUTH, 3.0), 5)
    z = ak.concatenate([clean, background, background])
    w = simulate_w(generator.w(200_000, rng=6), SETUP.detector, TRUTH, rng=7, max_eta=1.05)
    files = {"z": z, "w": ak.without_field(w, "luminosity"), "background": background}
    for name, events in files.items():
        write_events(folder / f"{name}.parquet", flat_columns(events))
    z_file, w_file, background_file = ({"files": [folder / f"{k}.parquet"]} for k in files)
    fraction = len(selected(background)) / len(selected(z))
    analysis = Analysis(
        z=z_file,
        w=w_file,
        z_backgrounds=[
            background_file | {"name": "noisy", "fraction": fraction, "uncertainty": fraction}
        ],
        detector=SETUP.detector,
        library=BINS | {"response_events": RESPONSE_EVENTS},
        templates={"events": 2_000_000},
        uncertainties={"split_check": False, "replicas": 10, "events": 400_000},
    )
    seen = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            fast_source, "evaluate_budget", lambda *x: evaluate_budget(*(seen.extend(x) or x))
        )
        result = run_quietly(analysis)
    mixed = ak.concatenate([clean, background])
    return SimpleNamespace(
        analysis=analysis,
        result=result,
        shifts=result.budget.shifts,
        linear=seen[-1],
        clean=clean,
        z=mixed,
        forward=[len(selected(forward, x)) / len(selected(mixed, x)) for x in (None, SECOND_ETA)],
    )


@pytest.fixture(scope="module")
def refit(run):
    """The shift of the fits with other templates, made in full from the same random numbers."""
    generator, sampler = Generator(), run.result.library.sampler
    generated, shape = generator.w(700_000, rng=8), LineShape(mass=80.419, width=2.039)

    def fill(detector, recoil):
        return fill_templates(generated, detector, recoil, line_shape=shape, rng=9)

    nominal = fill(SETUP.detector, sampler)

    def values(templates):
        return np.array([each.value for each in SETUP.fit_expected(nominal, templates).values()])

    before = values(nominal)
    return lambda detector=SETUP.detector, recoil=sampler: values(fill(detector, recoil)) - before


@pytest.fixture(scope="module")
def rebuild(run):
    """The shift of the fits with a library that is built anew from other events or settings."""
    library = run.result.library

    def fits_with(events=run.z, detector=SETUP.detector, response=library.response):
        measured = SETUP.replace(detector=detector).binned(events)
        true = unfold_recoils(measured, response, Method(), near=library.prior)
        return run.linear.fits_with(true.hist, measured.effective_events).mean(axis=0)

    before = fits_with()
    return lambda **changes: fits_with(**changes) - before


def row(run, source):
    return np.array([each.uncertainties[source] for each in run.result.fits.values()])


def assert_close(found, expected, tolerance=0.2):
    assert np.linalg.norm(found - expected) < tolerance * np.linalg.norm(expected)


def test_lepton_scale(run):
    assert_close(row(run, "lepton_scale"), SIGMA["scale"] * np.array([80.4, 80.4, 80.4, 2.0]), 0.1)
    assert np.all(run.shifts["lepton_scale"]["scale, in the templates"][:3] < 0)


def test_lepton_resolution(run, refit, rebuild):
    wider = detector(resolution=SETUP.detector.resolution.scaled(1 + SIGMA["resolution"]))
    with open_workers(1) as workers:
        response = SETUP.replace(detector=wider).response(
            RESPONSE_EVENTS, workers, run.analysis.seed
        )
    in_templates, in_library = refit(wider), rebuild(response=response)
    assert_close(run.shifts["lepton_resolution"]["resolution, in the templates"], in_templates)
    assert_close(run.shifts["lepton_resolution"]["resolution, in the library"], in_library)
    assert_close(row(run, "lepton_resolution"), abs(in_templates + in_library))


@pytest.mark.parametrize(
    ("source", "gains"),
    [
        ("efficiency", {"u_parallel": 0.0, "sum_et": 0.0}),
        ("window", {"underlying_energy": 0.6, "leakage": -0.4}),  # GeV, for a lepton on average
    ],
)
def test_corrections_for_the_leptons(run, refit, rebuild, source, gains):
    sigma, variance = SIGMA[source], 0.0
    per_gev = np.mean(1 / selected(run.z)["l1"].pt)  # of the Z mass, which is to stay in its place
    for name, gain in gains.items():
        less = detector(**{name: 1 - sigma}, scale=SETUP.detector.scale + sigma * gain * per_gev)
        in_templates = -refit(less)
        in_library = -sigma * rebuild(detector=detector(**{name: 0.0}))
        assert_close(run.shifts[source][f"{name}, in the templates"], in_templates)
        if name != "leakage":  # which cancels between two leptons that are back to back
            assert_close(run.shifts[source][f"{name}, in the library"], in_library)
        variance += (in_templates + in_library) ** 2
    assert_close(row(run, source), np.sqrt(variance))


def test_z_backgrounds(run, rebuild):
    without = rebuild(events=run.clean)
    assert_close(run.shifts["z_backgrounds"]["noisy, in the recoil"], without)
    assert_close(row(run, "z_backgrounds"), abs(without))


def shift_with_prior(run, prior):
    library = run.result.library
    true = unfold_recoils(library.measured, library.response, Method(), prior=prior).hist
    events = library.measured.effective_events
    return (run.linear.fits_with(true, events) - run.linear.fits_with(library.hist, events)).mean(0)


def test_fsr(run):
    left_in = shift_with_prior(run, replace(run.result.library.prior, fsr=None))
    assert_close(row(run, "fsr"), 0.3 * abs(left_in))


def test_unfolding(run):
    library, shifts = run.result.library, run.shifts["unfolding"]
    prior = reshaped_prior(library.prior, library.measured, library.response, components=2)
    assert_close(shifts["fewer components"], shift_with_prior(run, prior))
    assert len(shifts) == 5
    assert row(run, "unfolding") == pytest.approx(np.abs(list(shifts.values())).max(axis=0))


def linear_shift(run, model, reference):
    pt = np.asarray(Generator().w(500_000, rng=10)["boson"].pt)
    maps = (tabulate_draws(each, pt, run.linear.axes, 11) for each in (model, reference))
    return np.subtract(*(run.linear.fits_with(each, np.inf) for each in maps)).mean(axis=0)


def test_a_linear_shift_equals_a_refit_also_in_cells_that_the_library_leaves_empty(run, refit):
    sampler = run.result.library.sampler
    lost = Stretched(sampler, 0.2, share=0.03)  # which lets hard bosons pass the cut on the recoil
    assert_close(linear_shift(run, lost, sampler), refit(recoil=lost))


def test_acceptance_finds_a_recoil_that_depends_on_rapidity(run):
    central, wide = (Stretched(TRUTH, STRETCH, share) for share in run.forward)
    expected = linear_shift(run, wide, central)  # too large a step for a refit to be linear
    assert_close(run.shifts["acceptance"]["one lepton anywhere"], expected)
    significant = slice(1, 3)  # the shifts of the MT and width fits are within their noise
    assert_close(row(run, "acceptance")[significant], abs(expected[significant]))


@pytest.fixture(scope="module")
def null_budgets():
    """Of Z samples with a Gaussian recoil at all rapidities, for fits of <u∥> and of <|u⊥|>."""
    binning = LibraryBinning(pt_width=5, angles=32, recoil_width=1)
    pt, psi, u = axes = binning.coarse_axes()
    cells, angle = np.zeros((2, pt.size, 16, u.size, 4)), psi.centers[:16, None]
    along, across = np.cos(angle) * u.centers, np.sin(angle) * u.centers
    cells[:, 0] = np.stack([1 + 0 * along, 1 + 0 * along, along, across], axis=-1)
    linear = LinearResponse(("along", "across"), axes, cells, np.eye(3), {}, 0 * cells)
    rng, settings, budgets = np.random.default_rng(12), Analysis(z={"files": ["z.root"]}), []

    def sample(size):
        px, py = rng.normal(0, NULL_RMS, (2, size))
        boson = momenta(px=np.ones(size), py=np.zeros(size))
        events = record(measured_boson=boson, recoil=momenta(px=px, py=py))
        return LibraryInput.from_events(events, binning)

    with open_workers(1) as workers, warnings.catch_warnings():
        warnings.simplefilter("ignore", AnalysisWarning)  # of the few replicas
        for number in range(50):
            library = build_library(sample(NULL_EVENTS), None, unfolding="none")
            varied = vary_library(
                settings,
                Unfolder(library.measured, None, library.method, None),
                inputs={"wide": library.measured + sample(NULL_EVENTS // 2)},
                backgrounds={},
                variations={},
                wider=None,
                residuals=None,
                workers=workers,
            )
            replicas, _ = bootstrap(library, linear, number, [None] * 10, workers)
            budgets.append(evaluate_budget(library, varied, replicas, SETUP.detector, {}, linear))
    return budgets


def test_recoil_statistics_is_the_error_of_a_mean(null_budgets):
    quoted = np.mean([np.diag(each.covariances["recoil_statistics"]) for each in null_budgets], 0)
    assert_close(
        np.sqrt(quoted), NULL_RMS * np.sqrt(np.array([1, 1 - 2 / np.pi]) / NULL_EVENTS), 0.1
    )


def test_acceptance_is_zero_where_there_is_no_effect(null_budgets):
    shift, error = np.swapaxes([list(x.shifts["acceptance"].values()) for x in null_budgets], 0, 1)
    # 100 shifts know the ratio to 7%.
    assert np.mean(shift**2 / np.mean(error**2, axis=0)) ** 0.5 == pytest.approx(1, abs=0.2)
    rows = np.array([np.diag(each.covariances["acceptance"]) for each in null_budgets])
    assert np.mean(rows == 0) > 0.84  # 92 ± 3% are expected with errors from 10 replicas


@pytest.mark.parametrize("true", [1.0, 1.5, 2.0, 3.0, 10.0])
def test_taking_out_the_noise_keeps_the_mean_square_of_a_real_shift(true):
    seen = np.random.default_rng(13).normal(true, 1.0, 200_000)
    assert np.mean(beyond_noise(seen, 1.0) ** 2) == pytest.approx(true**2, rel=0.15)


def test_template_statistics_is_the_error_of_as_many_data_events(run):
    result = run.result
    events = result.templates.at("mt").sum(flow=True)
    ratio = result.events["w"] * events.variance / events.value**2
    stat = np.array([each.stat for each in result.fits.values()])
    assert_close(row(run, "template_statistics"), stat * np.sqrt(ratio))


def test_backgrounds(run):
    light = simulate_w(Generator(mass=70).w(100_000, rng=14), SETUP.detector, TRUTH, rng=15)
    shapes = histogram_w(select_w(light, radius=SETUP.detector.radius).events)
    scale = 0.02 / 0.98 * run.result.events["w"] / shapes["mt"].sum(flow=True).value
    data = {name: each + scale * shapes[name] for name, each in run.result.data.items()}

    def fits(*fraction):
        given = [Background("light", shapes, *fraction)]
        return fit_all(data, run.result.templates, backgrounds=given).values()

    moved = [a.value - b.value for a, b in zip(fits(0.021), fits(0.02), strict=True)]
    # The noise of the background's histogram is a part of the row, and adds in quadrature.
    with_error, exact = (
        np.array([each.uncertainties["backgrounds"] for each in fits(0.02, sigma)])
        for sigma in (0.001, 0.0)
    )
    assert_close(np.sqrt(with_error**2 - exact**2), np.abs(moved))
