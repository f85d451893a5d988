"""The fit of the parameterized model, against its own draws and a known truth."""

import awkward as ak
import numpy as np
import pytest

from d0recoil.analysis.z_simulation import corrected_z
from d0recoil.errors import InputError
from d0recoil.kinematics import column, momenta
from d0recoil.paper import Setup
from d0recoil.recoil import ParameterizedRecoil, correct_z, tune_recoil
from d0recoil.recoil.model import NoRecoil
from d0recoil.recoil.tuning import model_moments

SETUP = Setup()
TRUTH = ParameterizedRecoil(
    scale=1.15, offset=0.3, tau=8, sampling=0.8, alpha=1.0, luminosity_mean=1.5
)


@pytest.fixture(scope="module")
def simulated():
    generated = SETUP.generator.z(2_000_000, rng=1)
    return corrected_z(generated, SETUP.detector, NoRecoil(), SETUP.selection, 2)


@pytest.fixture(scope="module")
def events():
    return correct_z(SETUP.z_sample(TRUTH, 50_000, 3), SETUP.detector)


@pytest.mark.parametrize("pt", [1.0, 8.0, 40.0])
def test_the_closed_form_is_what_the_model_draws(pt):
    count = 400_000
    u = TRUTH.sample(momenta(px=np.full(count, pt), py=np.zeros(count)), rng=1)
    size, along, across = (each[0] for each in model_moments(TRUTH, np.array([pt])))
    x, y = column(u["px"]), column(u["py"])
    for values, expected in ((-x, size), ((x + size) ** 2, along), (y**2, across)):
        assert abs(values.mean() - expected) < 4 * values.std() / count**0.5


def test_the_fit_finds_a_truth_far_from_its_start(events, simulated):
    tune = tune_recoil(events, simulated)
    assert tune.valid
    assert abs(tune.chi2 - tune.ndf) < 4 * (2 * tune.ndf) ** 0.5
    for name in ("scale", "offset", "tau", "sampling", "alpha"):
        assert abs(getattr(tune.model, name) - getattr(TRUTH, name)) < 4 * tune.errors[name]
    assert tune.errors["scale"] < 0.02
    assert tune.model.luminosity_mean == pytest.approx(1.5, abs=0.02)


def test_a_larger_set_changes_the_models_set_and_not_its_recoil(events, simulated):
    busy = ak.with_field(events, 2 * events["sum_et"], "sum_et")
    plain, doubled = (tune_recoil(each, simulated).model for each in (events, busy))
    first, second = (model.sample(events["boson"], rng=1) for model in (plain, doubled))
    np.testing.assert_allclose(column(first["px"]), column(second["px"]), atol=1e-9)
    assert ak.mean(second["sum_et"]) == pytest.approx(2 * ak.mean(first["sum_et"]), rel=0.01)


def test_a_model_of_the_wrong_form_shows_in_chi2(events, simulated):
    constant_resolution = TRUTH.replace(along=(1, 0, 0), across=(1, 0, 0))
    tune = tune_recoil(events, simulated, constant_resolution)
    assert tune.chi2 > 5 * tune.ndf


def test_bad_input_is_refused(events, simulated):
    with pytest.raises(InputError, match="Give more events"):
        tune_recoil(events[:50], simulated)
    with pytest.raises(InputError, match="true boson"):
        tune_recoil(events, simulated[["measured_boson", "recoil"]])
    with pytest.raises(InputError, match="NaN"):
        tune_recoil(ak.with_field(events, np.full(len(events), np.nan), "weight"), simulated)
