from dataclasses import replace

import numpy as np
import pytest
from fitting import test_channels

from d0recoil import InputError
from d0recoil.detector import Detector
from d0recoil.export import VariedTemplates, pyhf_workspace, vary_recoil
from d0recoil.fitting import Background, fit_mass
from d0recoil.simulation import Generator
from d0recoil.templates.fill import fill_templates

pyhf = pytest.importorskip("pyhf")

pytestmark = pytest.mark.filterwarnings("ignore:jsonschema.RefResolver:DeprecationWarning")


def fit(content):
    """Each parameter's value and error."""
    workspace = pyhf.Workspace(content)
    model = workspace.model()
    assert model.config.poi_name == "mass"
    found = pyhf.optimize.minuit_optimizer(tolerance=1e-3, strategy=1).minimize(
        pyhf.infer.mle.twice_nll,
        workspace.data(model),
        model,
        model.config.suggested_init(),
        model.config.suggested_bounds(),
        return_uncertainties=True,
    )
    return dict(zip(model.config.par_order, found, strict=True))


@pytest.mark.parametrize("observable", ["mt", "pt", "met"])
@pytest.mark.parametrize("away", [None, -0.03, 0.03])
def test_pyhf_finds_the_same_mass_and_error(run, observable, away):
    arguments = run[1].data[observable], run[1].templates, observable
    ours = fit_mass(*arguments, width=2.0)
    value, error = fit(pyhf_workspace(*arguments, width=2.0, around=away and ours.value + away))[
        "mass"
    ]
    assert value == pytest.approx(ours.value, abs=0.001)
    assert error == pytest.approx(ours.hesse, rel=0.03)


def test_the_scale_of_the_weights_changes_nothing(run):
    data, templates = run[1].data["mt"], run[1].templates
    plain, scaled = (fit(pyhf_workspace(each, templates))["mass"] for each in (data, data * 0.1))
    np.testing.assert_allclose(scaled, plain, atol=1e-4)


def test_a_background_is_profiled_as_in_our_fit(run):
    data, templates = run[1].data["mt"], run[1].templates
    falling = data.copy().reset().fill(50 + np.random.default_rng(1).exponential(15, 100_000))
    options = {"backgrounds": [Background("jets", {"mt": falling}, 0.01, 0.005)]}
    ours, theirs = (
        fit_mass(data, templates, **options),
        fit(pyhf_workspace(data, templates, **options)),
    )
    assert theirs["mass"][0] == pytest.approx(ours.value, abs=0.001)
    assert theirs["background_jets"][0] == pytest.approx(ours.nuisances["jets"], abs=0.02)


def test_a_nuisance_parameter_that_mimics_the_mass_adds_its_error(run):
    """Templates that were declared 100 MeV too light are 100 MeV too heavy."""
    data, templates = run[1].data["mt"], run[1].templates
    shape = templates.line_shape
    up, down = (
        {"x": replace(templates, line_shape=shape.replace(mass=shape.mass - step))}
        for step in (0.1, -0.1)
    )
    content = pyhf_workspace(data, templates, variations=VariedTemplates(up, down, {"x": 2.0}))
    expected = np.hypot(fit_mass(data, templates).hesse, 0.05)
    assert fit(content)["mass"][1] == pytest.approx(expected, rel=0.01)
    template, slope, _ = content["channels"][0]["samples"]
    change = np.subtract(template["modifiers"][1]["data"]["hi_data"], template["data"])
    assert change @ slope["data"] / np.square(slope["data"]).sum() == pytest.approx(0.05, rel=0.02)


def test_one_standard_deviation_is_that_of_the_library(run):
    library, generated = run[1].library, Generator(mass=80.35, width=2.1).w(60_000, rng=1)
    options = {"line_shape": run[1].templates.line_shape, "uses": 25}
    varied = vary_recoil(generated[:20_000], Detector(), library, rng=1, **options)
    varied += vary_recoil([generated[20_000:]], Detector(), library, rng=2, **options)
    direct = {
        name: fill_templates(generated, Detector(), model, rng=3, **options).counts["selected"]
        for name, model in library.variations().items()
    }
    for kind in ("response", "resolution"):
        name, lost = f"recoil_{kind}", direct[f"{kind}_down"] - direct[f"{kind}_up"]
        up, down = (side[name].counts["selected"] for side in (varied.up, varied.down))
        assert lost > 300
        assert (down - up) / varied.sigmas[name] == pytest.approx(lost, abs=5 * np.sqrt(lost))


def test_what_pyhf_cannot_hold_is_refused(run):
    data, templates = run[1].data["mt"], run[1].templates
    with pytest.raises(InputError, match="negative sum of weights"):
        pyhf_workspace(data.copy().fill(89.9, weight=-1000), templates, around=80.4)
    empty = {"x": type(templates).empty(templates.line_shape)}
    with pytest.raises(InputError, match="must hold events"):
        pyhf_workspace(data, templates, variations=VariedTemplates(empty, empty, {"x": 1}))


def test_channels_and_profiled_weights_give_the_same_mass():
    templates, options = test_channels.templates(), {"profile": ["heavier"]}
    for data in (test_channels.data()["mt"], templates.at("mt")):
        ours = fit_mass(data, templates, **options)
        theirs = fit(pyhf_workspace(data, templates, **options))
        assert theirs["mass"][0] == pytest.approx(ours.value, abs=0.002)
    # Without fluctuations, the curvature owes nothing to the terms that the workspace leaves out.
    assert theirs["mass"][1] == pytest.approx(ours.hesse, rel=0.01)
    assert sum(name.startswith("norm_") for name in theirs) == 4
