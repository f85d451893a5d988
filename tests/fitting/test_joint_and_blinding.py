import json

import numpy as np
import pytest
from fitting import toy

from d0recoil.errors import AnalysisWarning, InputError
from d0recoil.fitting import Blinding, FitResult, combine, fit_all, fit_joint, fit_width, scores

BLINDING = Blinding("a secret")


@pytest.fixture(scope="module")
def templates():
    return toy.large_templates()


@pytest.fixture(scope="module")
def data(templates):
    return toy.expected(templates, 1e6, 80.6123, 2.3456)


def test_joint_fit_against_the_fisher_information(templates, data):
    joint = fit_joint(data["mt"], templates, (60, 110))
    assert (joint.mass, joint.width) == pytest.approx((80.6123, 2.3456), abs=1e-4)

    def log_shape(mass, width):
        shape = templates.at("mt", 80.6123 + mass, 2.3456 + width).values()[120:220]
        return np.log(shape / shape.sum())

    slopes = np.array([(log_shape(*h) - log_shape(*-h)) / 0.02 for h in 0.01 * np.eye(2)])
    information = (slopes * data["mt"].values()[120:220]) @ slopes.T
    assert joint.covariance == pytest.approx(np.linalg.inv(information), rel=0.01)
    # The templates hold three times the data, less what reweighting costs.
    assert np.diag(joint.template_covariance / joint.covariance) == pytest.approx(0.35, rel=0.3)
    for level in (0.68, 0.95):
        away = joint.contours[level] - (joint.mass, joint.width)
        radii = np.sum(away @ information * away, axis=1)
        assert radii == pytest.approx(-2 * np.log(1 - level), rel=0.05)
    json.dumps(joint.to_dict(), allow_nan=False)


def test_a_contour_that_runs_into_a_limit_is_left_out(templates):
    with pytest.warns(AnalysisWarning, match="95% contour"):
        joint = fit_joint(toy.expected(templates, 400, width=1.0)["mt"], templates)
    assert list(joint.contours) == [0.68]


def fitted(**values):
    return {name: FitResult(name, (0, 1), value, valid=value > 0) for name, value in values.items()}


def test_combination_equals_the_closed_form_for_two():
    results = fitted(mass_mt=80.40, mass_pt=-1, mass_met=80.45, width_mt=2.0)
    stat = np.diag([4.0, np.nan, 9.0, 1.0]) * 1e-4
    stat[0, 2] = stat[2, 0] = 3e-4
    combined = combine(results, {"stat": stat, "scale": np.full((2, 2), 1e-4), "fsr": None})
    assert combined.weights == pytest.approx({"mass_mt": 6 / 7, "mass_met": 1 / 7})
    assert combined.value == pytest.approx(80.40 + 0.05 / 7)
    assert combined.stat**2 == pytest.approx((36 - 9) / 7 * 1e-4)
    assert combined.uncertainties == {"scale": pytest.approx(0.01), "fsr": None}
    assert (combined.chi2, combined.ndf) == (pytest.approx(0.05**2 / 7e-4), 1)
    assert combined.correlations[0, 1] == pytest.approx(4 / np.sqrt(50))
    assert "not evaluated" in combined._repr_html_()
    json.dumps(combined.to_dict(), allow_nan=False)


@pytest.mark.parametrize(
    ("covariances", "message"),
    [
        ({"scale": np.eye(2)}, 'named "stat"'),
        ({"stat": np.eye(3)}, "shape"),
        ({"stat": np.ones((2, 2))}, "singular"),
        ({"stat": [[1, 2], [2, 1]]}, "semi-definite"),
    ],
)
def test_bad_covariances(covariances, message):
    with pytest.raises(InputError, match=message):
        combine(fitted(mass_mt=80.4, mass_pt=80.5), covariances)


def numbers(value):
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        return [number for each in value for number in numbers(each)]
    return [value] if isinstance(value, float) else []


def test_one_offset_for_all_masses_and_one_for_the_width(templates, data):
    results, joint = fit_all(data, templates), fit_joint(data["mt"], templates)
    blind, blind_joint = BLINDING.apply(results), BLINDING.apply(joint)
    offsets = {"mass": blind_joint.mass - joint.mass, "width": blind_joint.width - joint.width}
    for name, result in results.items():
        offset = offsets[result.parameter]
        assert blind[name].value == pytest.approx(result.value + offset)
        assert blind[name].scan.values == pytest.approx(result.scan.values + offset)
        assert blind[name].held == pytest.approx(result.held + offsets[result.held_parameter])
    assert blind_joint.contours[0.95] == pytest.approx(joint.contours[0.95] + [*offsets.values()])
    covariances = {"stat": np.eye(4)}
    combined = BLINDING.apply(combine(results, covariances))
    assert combine(blind, covariances).value == pytest.approx(combined.value)

    for each in (*blind.values(), blind_joint, combined):
        text = repr(each) + each._repr_html_()
        assert "blinded" in text
        assert "80.612" not in text
        assert "2.345" not in text
        for secret in (80.6123, 2.3456, *offsets.values()):
            assert np.abs(np.array(numbers(each.to_dict())) - secret).min() > 2e-4
    assert repr(BLINDING) == "Blinding(<hidden>)"
    with pytest.raises(InputError, match="already"):
        BLINDING.apply(blind)
    with pytest.raises(InputError, match="blind the results afterwards"):
        scores(blind, templates)


def test_offsets_are_large_and_follow_the_passphrase():
    results = fitted(mass_mt=80.0, width_mt=2.0)

    def offsets(passphrase):
        blind = Blinding(passphrase).apply(results)
        return blind["mass_mt"].value - 80, blind["width_mt"].value - 2

    many = np.array([offsets(str(k)) for k in range(400)])
    assert np.all((np.abs(many) >= 0.1) & (np.abs(many) <= 0.5))
    assert np.abs(many.mean(axis=0)).max() < 0.06
    assert abs(np.corrcoef(many.T)[0, 1]) < 0.17
    assert offsets("caf\u00e9") == offsets("cafe\u0301")
    with pytest.raises(InputError, match="not empty"):
        Blinding(" ")


def test_known_values_do_not_give_the_offset_away(templates):
    weak = fit_width(toy.expected(templates, 1000)["mt"], templates)
    blind = BLINDING.apply(weak)
    assert blind.held == toy.MASS
    assert len(weak.scan.values) < 25
    assert blind.scan.delta_chi2.max() <= 1

    no_tail = toy.expected(templates, 1e5)["mt"]
    no_tail.view()[200:] = np.zeros((200, 2))
    at_limit = BLINDING.apply(fit_width(no_tail, templates)).to_dict()
    assert at_limit["value"] is at_limit["scan"] is None
    assert not any(character.isdigit() for character in at_limit["reason"])
