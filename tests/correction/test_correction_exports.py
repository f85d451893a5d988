"""Both exports, through correctionlib's own evaluator."""

import json

import numpy as np
import pytest
from correctionlib import CorrectionSet
from skewed_toy import SkewedToy, correction, number, vector

from d0recoil import InputError
from d0recoil.correction import CorrectionInput, build_correction
from d0recoil.export import cms_correction_set, recoil_correction_set
from d0recoil.recoil import Conditions

EVENTS = SkewedToy().simulation().z(20_000, 8)
BOSON, JETS = number(EVENTS.boson), np.asarray(EVENTS.njets, float)
TURN = BOSON / abs(BOSON)


def loaded(content):
    return CorrectionSet.from_string(json.dumps(content, allow_nan=False))


@pytest.mark.filterwarnings("ignore:.*is extrapolated")
@pytest.mark.parametrize(
    "known", [{"categories": {"njets": (0, 1)}}, {"conditions": ("njets", "npv")}]
)
def test_the_full_export_is_the_correction(known):
    sides = (toy.z(1500, 1) for toy in (SkewedToy(soft=6, offset=1j), SkewedToy()))
    inputs = (CorrectionInput.from_events(each, Conditions(**known)) for each in sides)
    made, boson, u = (
        build_correction(*inputs, check=False),
        BOSON[:2000].copy(),
        number(EVENTS.recoil)[:2000],
    )
    boson[:3], u[3:6] = (0, 9000j, 1e-3), (800, -800j, 0)
    given = {name: np.array(EVENTS[name][:2000], float) for name in made.conditions.names}
    for values in given.values():
        values[6:8] = -5, 500
    turn, exported = np.exp(1j * np.angle(boson)), loaded(recoil_correction_set(made))
    inputs = abs(boson), np.angle(boson), (u / turn).real, (u / turn).imag, *given.values()
    along, across = (exported[name].evaluate(*inputs) for name in ("u_parallel", "u_perpendicular"))
    expected = number(made.apply(vector(boson), vector(u), conditions=given))
    assert np.abs(expected - u).mean() > 0.3
    assert np.allclose((along + 1j * across) * turn, expected, rtol=1e-5, atol=1e-4)


def test_the_cms_form_has_its_inputs_and_the_marginal_distributions(monkeypatch):
    monkeypatch.setattr("d0recoil.export.cms._PT_BINS", 16)
    made = correction()
    exported = loaded(cms_correction_set(made, response=0.02, resolution=0.05))
    given = {"npv": EVENTS.npv, "njets": JETS}
    full = number(made.apply(EVENTS.boson, EVENTS.recoil, conditions=given))
    old, wanted = (-(each + BOSON) / TURN for each in (number(EVENTS.recoil), full))

    def evaluated(name, letter, values, *more):
        method = exported[f"Recoil_correction_{name}"]
        names = [each.name for each in method.inputs]
        assert names == ["order", "njet", "ptll", "var", "val", *["syst"] * len(more)]
        parts = {"para": values.real, "perp": values.imag}
        x, y = (
            method.evaluate("NLO", JETS, abs(BOSON), letter + k, v, *more) for k, v in parts.items()
        )
        return x + 1j * y

    def moments(values):
        return np.array([values.real.mean(), values.real.std(), values.imag.std()])

    for name in ("Rescaling", "QuantileMapHist"):
        new = evaluated(name, "U", old)
        assert np.all(
            abs(moments(new) - moments(wanted)) < 0.15 * abs(moments(old) - moments(wanted))
        )
    tails = [np.quantile(abs(each.imag), 0.99) for each in (old, wanted, new)]
    assert abs(tails[2] - tails[1]) < 0.15 * (tails[1] - tails[0])
    h = full / TURN
    ratios = [
        moments(evaluated("Uncertainty", "H", h, k)) / moments(h) for k in ("RespUp", "ResolDown")
    ]
    assert np.array(ratios)[:, ::2] == pytest.approx(np.array([[1.02, 1], [1, 0.95]]), abs=0.002)
    with pytest.raises(InputError, match="counts the jets"):
        cms_correction_set(made, jets="nJet")
