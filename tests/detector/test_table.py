import hist
import numpy as np
import pytest
from pydantic import ValidationError

from d0recoil.detector import Detector, Table


def test_points_are_joined_by_straight_lines_and_hold_beyond():
    points, values = (-3.0, 0.5, 2.0, 9.0), (0.2, 1.0, 0.4, 0.5)
    x = np.random.default_rng(1).uniform(-10, 15, 3000)
    assert Table(points=points, values=values)(x) == pytest.approx(np.interp(x, points, values))


def test_a_value_on_an_edge_is_looked_up_in_the_bin_above():
    histogram = hist.Hist.new.Var([0, 56, 58, np.inf]).Double()
    histogram[...] = [0.1, 0.2, 0.3]
    table = Detector(efficiency={"pt": histogram}).efficiency.pt
    assert table(np.array([-1, 55.9, 56, 58, 1e6])).tolist() == [0.1, 0.1, 0.2, 0.3, 0.3]


def test_a_table_with_no_negative_side_is_in_absolute_eta():
    eta = np.array([-1.7, -0.2, 0.2, 1.7])
    folded = Table(edges=(0, 1, 2), values=(0.9, 0.5)).at_sinh_eta(np.sinh(eta))
    signed = Table(points=(-2, 2), values=(0, 1)).at_sinh_eta(np.sinh(eta))
    assert folded.tolist() == [0.5, 0.9, 0.9, 0.5]
    assert signed == pytest.approx((eta + 2) / 4, abs=1e-4)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"values": [1]}, "either edges or points"),
        ({"edges": [0, 1], "values": [1, 1]}, "expected 1 values"),
        ({"points": [1, 1], "values": [1, 1]}, "rise strictly"),
        ({"points": [0, 1], "values": [90, 95]}, "between 0 and 1"),
        ({"points": [0], "values": [np.nan]}, "finite"),
        ({"points": list(range(5000)), "values": [1] * 5000}, "at most 1001"),
        (hist.Hist.new.Reg(2, 0, 1).Reg(2, 0, 1).Double(), "one axis"),
    ],
)
def test_bad_tables_are_refused(table, message):
    with pytest.raises(ValidationError, match=message):
        Detector(efficiency={"eta": table})


def test_settings_replace_the_preset_as_documented():
    own = {"points": [0, 100], "values": [1, 0.8]}
    detector = Detector(resolution={"constant": 0.02}, efficiency={"sum_et": own})
    assert detector.resolution.sampling == detector.resolution.material == 0
    assert detector.efficiency.u_parallel == Detector().efficiency.u_parallel
    along, sum_et = np.zeros(1), np.array([50.0])
    assert detector.efficiency.of_activity([along, along], sum_et) == pytest.approx(0.9**2)
    assert Detector(**detector.model_dump()) == detector


def test_an_averaged_window_has_the_same_mean_gain():
    rng = np.random.default_rng(2)
    luminosity, weight = rng.gamma(2.5, 0.8, 1000), rng.random(1000)
    lepton = np.full(1000, 40.0), np.full(1000, 3.0), np.zeros(1000)
    window = Detector().window
    mean = np.average(window.net_gain(*lepton, luminosity), weights=weight)
    assert window.averaged(luminosity, weight).net_gain(*lepton, None) == pytest.approx(mean)
