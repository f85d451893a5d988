import awkward as ak
import numpy as np
import pytest
import vector

from d0recoil import kinematics
from d0recoil.errors import InputError


def polar(seed, dtype=np.float64):
    rng = np.random.default_rng(seed)
    pt, phi = rng.uniform(1, 80, 200), rng.uniform(-np.pi, np.pi, 200)
    return vector.array({"pt": pt.astype(dtype), "phi": phi.astype(dtype)})


def test_transverse_mass_matches_its_closed_form():
    lepton, met = polar(0), polar(1)
    expected = 2 * np.sqrt(lepton.pt * met.pt) * np.abs(np.sin((lepton.phi - met.phi) / 2))
    np.testing.assert_allclose(kinematics.transverse_mass(lepton, met), expected, atol=1e-9)


def test_collinear_float32_vectors_have_no_transverse_mass():
    lepton = polar(0, np.float32)
    met = vector.array({"pt": polar(1, np.float32).pt, "phi": lepton.phi})
    mt = kinematics.transverse_mass(lepton, met)
    assert mt.dtype == np.float64
    np.testing.assert_allclose(mt, 0, atol=1e-5)


def test_met_balances_the_leptons_and_the_recoil():
    u, first, second = polar(0), polar(1), polar(2)
    met = kinematics.met_from_recoil(u, first, second)
    np.testing.assert_allclose(met.px, -(u + first + second).px, atol=1e-12)
    np.testing.assert_allclose(kinematics.recoil_from_met(met, first, second).py, u.py, atol=1e-12)


def test_projections_and_opening_angle_follow_the_difference_in_azimuth():
    u, axis = polar(0), polar(1)
    turn = u.phi - axis.phi
    np.testing.assert_allclose(kinematics.u_parallel(u, axis), u.pt * np.cos(turn), atol=1e-12)
    np.testing.assert_allclose(kinematics.u_perpendicular(u, axis), u.pt * np.sin(turn), atol=1e-12)
    np.testing.assert_allclose(kinematics.opening_angle(u, axis), turn % (2 * np.pi), atol=1e-12)


def test_a_tiny_negative_angle_stays_below_two_pi():
    u, axis = vector.array({"px": [1.0], "py": [-1e-20]}), vector.array({"px": [1.0], "py": [0.0]})
    assert kinematics.opening_angle(u, axis) == [0]


def test_a_null_axis_points_along_x():
    u, axis = vector.array({"px": [3.0], "py": [4.0]}), vector.array({"px": [0.0], "py": [0.0]})
    assert (kinematics.u_parallel(u, axis), kinematics.u_perpendicular(u, axis)) == ([3], [4])


def test_missing_values_become_nan():
    np.testing.assert_array_equal(kinematics.column(ak.Array([1, None])), [1, np.nan])


@pytest.mark.parametrize(
    ("vectors", "message"),
    [(ak.Array([[{"px": 1.0, "py": 2.0}]]), "ak.firsts"), (np.ones(3), r"\(px, py\) or")],
)
def test_what_is_not_one_vector_an_event_is_refused(vectors, message):
    with pytest.raises(InputError, match=message):
        kinematics.components(vectors)
