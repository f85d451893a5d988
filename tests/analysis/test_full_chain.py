"""A mistuned full simulation gives the true mass, and only with every calibration.

Data and simulation share their collisions and their top events, and the simulation's boson pT and
pile-up are mistuned by weights. That leaves a noise of about a third of the statistical errors.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from lhc_experiment import FITS, changed, chunks, columns, fitted, rewritten, shifts, without, write
from shortcuts import no_joint_fit

from d0recoil import Analysis
from d0recoil.analysis import correction_stage
from d0recoil.analysis.boson_stage import boson_pt
from d0recoil.analysis.lepton_stage import lepton_calibration
from d0recoil.analysis.refit_stage import photon_strength
from d0recoil.analysis.seeds import stream
from d0recoil.io import write_events
from d0recoil.simulation.lhc_toy import LhcToy

DATA = LhcToy(top_fraction=0.1)
SIMULATION = DATA.simulation(boson_pt=False, pile_up=False).replace(lepton_scale=0.996)
TOLERANCE = np.array([60, 80, 100, 120])  # MeV
NO_BUDGET, REPLICAS = {"budget": False}, 10


def with_weights(table):
    """A tenth of the events come twice more with harder leptons, once with a negative weight."""
    table["weight"] = np.exp(-0.8 * np.tanh(table["boson_pt"] / 25)) * 0.8 ** table["npv"]
    few = len(table["weight"]) // 10
    hard = {k: v[:few] * (1.1 if k in ("l_pt", "l1_pt") else 1) for k, v in table.items()}
    less = hard | {"weight": -hard["weight"]}
    return {k: np.concatenate([v, hard[k], less[k]]) for k, v in table.items()}


@pytest.fixture(scope="module", autouse=True)
def quickly():
    with no_joint_fit():
        yield


@pytest.fixture(scope="module")
def sections(tmp_path_factory):
    folder = tmp_path_factory.mktemp("chain")
    found = write(folder, DATA, SIMULATION, 40_000, 200_000, 1)
    z = next(chunks(DATA, "z", 40_000, [1, 0, 0]))
    write_events(folder / "top.parquet", columns(z[z.event < 0]))
    for name in ("z_simulation", "w_simulation"):
        found = rewritten(found, name, "weighted", with_weights)
    return changed(
        found,
        z_backgrounds=[found["z_backgrounds"][0] | {"fraction": 0.1, "uncertainty": 0.02}],
        library={"categories": {}},
        calibration={"mass_scaling": 0.0},
        uncertainties={"replicas": REPLICAS},
    )


@pytest.fixture(scope="module")
def stages():
    return {}


@pytest.fixture(scope="module")
def nominal(sections, stages):
    return fitted(sections, earlier=stages)


@pytest.fixture(scope="module")
def moved(sections, stages, nominal):
    """The shifts from the nominal fits, each for a change of the settings."""
    known = {}

    def find(**changes):
        if str(changes) not in known:
            other = changed(sections, uncertainties=NO_BUDGET, **changes)
            known[str(changes)] = shifts(fitted(other, earlier=dict(stages))["fits"], DATA)
        return known[str(changes)] - shifts(nominal["fits"], DATA)

    return find


def row(found, source):
    return np.array([1e3 * found["fits"][name].uncertainties[source] for name in FITS])


def test_every_calibration_together_gives_the_truth(nominal):
    assert all(each.valid for each in nominal["fits"].values())
    assert np.all(np.abs(shifts(nominal["fits"], DATA)) < TOLERANCE)


@pytest.mark.parametrize(
    "off",
    [
        {"calibration": {"lepton": False}},
        {"calibration": {"boson_pt": False}},
        {"z_backgrounds": None},
        {"z_simulation": None, "calibration": None},
    ],
    ids=["lepton", "boson pT", "background", "all"],
)
def test_it_fails_without_any_one(moved, nominal, off):
    assert np.any(np.abs(moved(**off) + shifts(nominal["fits"], DATA)) > 1.5 * TOLERANCE)


@pytest.mark.usefixtures("nominal")
@pytest.mark.parametrize("part", ["recoil", "conditions"])
def test_it_fails_without_either_part_of_the_correction(sections, stages, part, monkeypatch):
    kept, whole = {k: v for k, v in stages.items() if "full" not in k}, correction_stage.Tuning

    def lacking(leptons, recoil, conditions):
        return whole(leptons, **{"recoil": recoil, "conditions": conditions, part: None})

    monkeypatch.setattr(correction_stage, "Tuning", lacking)
    fits = fitted(changed(sections, uncertainties=NO_BUDGET), earlier=kept)["fits"]
    assert np.any(np.abs(shifts(fits, DATA)) > 1.5 * TOLERANCE)


def test_the_row_of_the_scale_is_its_error_times_the_mass(sections, stages, nominal):
    found = fitted(sections, lepton_calibration, stages).to_dict()
    assert row(nominal, "lepton_scale")[0] == pytest.approx(80.4e3 * found["scale_error"], rel=0.25)


def lighter_z(table):
    """Weights from the real Z to one of 91 GeV with a fixed width."""
    square = table["boson_mass"] ** 2
    real = (square - 91.1876**2) ** 2 + (square * 2.4952 / 91.1876) ** 2
    made = (square - 91.0**2) ** 2 + (91.0 * 2.4952) ** 2
    return table | {"weight": table["weight"] * real / made}


@pytest.mark.usefixtures("nominal")
@pytest.mark.parametrize("true_mass", [True, False])
def test_the_scale_does_not_depend_on_the_simulations_z_mass(sections, stages, true_mass):
    lighter = rewritten(sections, "z_simulation", "lighter", lighter_z)
    if not true_mass:
        lighter = without(lighter, "boson_mass", "z_simulation")
    declared = changed(lighter, z_simulation={"mass": 91.0, "line_shape": "fixed"})
    right, found, undeclared = (
        each.to_dict()["scale"]
        for each in (
            fitted(sections, lepton_calibration, stages),
            fitted(declared, lepton_calibration),
            fitted(lighter, lepton_calibration),
        )
    )
    assert undeclared / right == pytest.approx(91.1876 / np.hypot(91.0, 2.4952), abs=1e-4)
    assert found == pytest.approx(right, abs=1e-4)  # a fixed width alone is 4e-4


def with_stage(sections, stages, name, value, **changes):
    """The fits if this stage had given this value."""
    known = {k: v for k, v in stages.items() if "full" not in k}
    known[name] = stages[name]._replace(value=value)
    return fitted(changed(sections, **changes), earlier=known)


def test_the_row_of_the_resolution_is_what_more_smearing_does(sections, stages, nominal):
    # An error of the variance alone, and so large that its effect stands out from the noise.
    name, error, found = "lepton calibration", 1e-3, stages["lepton calibration"].value
    step = np.repeat([0, error, 0], [len(found.scale), len(found.scale), 1])
    rough = with_stage(sections, stages, name, replace(found, covariance=np.outer(step, step)))
    wider = with_stage(sections, stages, name, found.moved(0, error, 0), uncertainties=NO_BUDGET)
    by_hand = shifts(wider["fits"], DATA) - shifts(nominal["fits"], DATA)
    part = 1e3 * rough["budget"].shifts["lepton_resolution"]["resolution"]
    assert part[3] == pytest.approx(by_hand[3], rel=0.25)


def test_the_row_of_the_recoil_is_the_scatter_of_fits_with_its_replicas(sections, stages, nominal):
    found, fits = stages["correction"].value, []
    for each in found.correction.replicas(
        REPLICAS, rng=stream(Analysis(**sections).seed, "replica")
    ):
        replica = found._replace(correction=each)
        fits += [with_stage(sections, stages, "correction", replica, uncertainties=NO_BUDGET)]
    by_hand = np.std([shifts(each["fits"], DATA) for each in fits], axis=0, ddof=1)
    assert row(nominal, "recoil_statistics") == pytest.approx(by_hand, rel=0.15)


def test_the_row_of_a_background_is_what_another_fraction_does(sections, moved, nominal):
    parts = [*nominal["budget"].shifts["z_backgrounds"].values()]
    by_hand = -moved(z_backgrounds=[sections["z_backgrounds"][0] | {"fraction": 0.08}])
    assert len(parts) == 2
    assert row(nominal, "z_backgrounds")[3] == pytest.approx(abs(1e3 * sum(parts)[3]))
    assert 1e3 * sum(parts)[3] == pytest.approx(by_hand[3], rel=0.35)


def test_the_rows_of_the_boson_pt_are_their_share_of_its_shift(sections, stages, moved, nominal):
    found = fitted(sections, boson_pt, stages).weights.to_dict()
    for_each = moved(calibration={"boson_pt": False})[1] / np.log(found["hardness"])
    harder = 1e3 * next(iter(nominal["budget"].shifts["boson_pt_transfer"].values()))[1]
    assert harder == pytest.approx(-0.005 * for_each, rel=0.25)
    least = for_each * found["hardness_error"] / found["hardness"]
    assert 0.75 < row(nominal, "boson_pt_statistics")[1] / least < 1.6


def test_photons_that_no_column_names_are_corrected_for(sections, stages, nominal):
    unnamed, known = without(sections, "fsr", "w_simulation"), dict(stages)
    found = fitted(unnamed, earlier=known)
    left = shifts(found["fits"], DATA) - shifts(nominal["fits"], DATA)
    assert abs(left[2]) < 0.5 * row(found, "fsr")[2] / 0.3
    assert nominal["fits"]["mass_met"].uncertainties["fsr"] is None


def test_the_rate_of_photons_is_that_of_qed_or_none(sections, tmp_path):
    unnamed = without(sections, "fsr", "w_simulation")
    assert fitted(unnamed, photon_strength) == pytest.approx(0.029, rel=0.25)  # α/π (ln M²/m² - 1)
    dark = SIMULATION.replace(generator=SIMULATION.generator.replace(fsr=False))
    files = write(tmp_path, dark, dark, 20_000, 100, 1)
    assert fitted(without(files, "fsr", "w_simulation"), photon_strength) == 0


def with_theory(table, applied=None):
    """Members that tilt the boson's pT, as absolute weights. ``applied`` is made the nominal."""
    tilt = np.tanh(table["boson_pt"] / 20)
    members = {f"tilt_{n}": table["weight"] * (1 + x * tilt) for n, x in enumerate([0.1, -0.2])}
    return table | members | ({"weight": members[applied]} if applied else {})


def test_theory_weights_of_each_kind_give_what_templates_made_with_them_do(sections):
    bare = changed(sections, z_simulation=None, calibration=None, z_backgrounds=None, library=None)
    # With the simulation for data, so that the fits are valid without any correction.
    bare = rewritten(bare, "w_simulation", "theory", with_theory)
    bare = changed(bare, w={"files": bare["w_simulation"]["files"]})
    kinds = {
        k: {"column": "tilt_*", "nominal": "weight", "kind": k}
        for k in ("hessian", "replicas", "envelope")
    }
    found = fitted(changed(bare, w_simulation={"variations": kinds}))
    other = rewritten(bare, "w_simulation", "tilted", partial(with_theory, applied="tilt_0"))
    one = abs(shifts(fitted(other)["fits"], DATA) - shifts(found["fits"], DATA))[1]
    sizes = {"hessian": np.sqrt(5), "replicas": 3 / np.sqrt(2), "envelope": 2}
    assert {k: row(found, k)[1] / one for k in kinds} == pytest.approx(sizes, rel=0.15)
    assert found["budget"].notes["recoil_statistics"] == "needs [z_simulation]"

    profiled = {"hessian": kinds["hessian"] | {"profile": True}}
    fit = fitted(changed(bare, w_simulation={"variations": profiled}))["fits"]["mass_pt"]
    assert len(fit.nuisances) == 2
    assert fit.uncertainties["hessian"] > 0
    assert fit.total < found["fits"]["mass_pt"].total
