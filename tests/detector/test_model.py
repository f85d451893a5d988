"""The lepton model's presets, its factors by η, and its table in u∥ and pT."""

import awkward as ak
import hist
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from d0recoil.calibration import measure_efficiency
from d0recoil.detector import Detector, Efficiency, Table2D
from d0recoil.events import recoil
from d0recoil.kinematics import column, u_parallel
from d0recoil.recoil import ParameterizedRecoil
from d0recoil.simulation import Generator, simulate_w, simulate_z

IDEAL = Detector(preset="ideal")
TABLE = {"u_parallel": [-5, 0, 20], "pt": [25, 60], "values": [[1, 0.9], [0.8, 1], [0.2, 0.7]]}


def test_another_preset_replaces_all_but_the_users_own_settings():
    assert Detector().replace(preset="ideal").model_dump() == IDEAL.model_dump()
    assert IDEAL.replace(preset="d0").model_dump() == Detector().model_dump()
    own = {"scale": 1.01, "window": {"scatter": 0.2}, "efficiency": {"u_parallel_pt": TABLE}}
    for old, new in (("d0", "ideal"), ("ideal", "d0")):
        changed = Detector(preset=old, **own).replace(preset=new, offset=0.1)
        assert changed.model_dump() == Detector(preset=new, offset=0.1, **own).model_dump()


def test_a_table_of_points_is_bilinear_and_one_of_bins_is_not():
    rng = np.random.default_rng(1)
    along, pt = rng.uniform(-10, 30, 200), rng.uniform(20, 70, 200)
    twin = RegularGridInterpolator((TABLE["u_parallel"], TABLE["pt"]), TABLE["values"])
    assert np.allclose(Table2D(**TABLE)(along, pt), twin((along.clip(-5, 20), pt.clip(25, 60))))
    binned = hist.Hist.new.Reg(3, -10, 20).Reg(2, 20, 60).Double()
    binned[...] = TABLE["values"]
    table = Efficiency(u_parallel_pt=binned).u_parallel_pt
    assert table([-50, 9, 11, 99], [0, 41, 39, 99]).tolist() == [1, 1, 0.2, 0.7]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"values": [[1, 1, 1], [1, 1, 1]]}, "a row for each"),
        ({"values": [[1, 1], [1], [1, 1]]}, "differ in length"),
        ({"pt": [60, 25]}, "rise strictly"),
        ({"values": [[1, 1], [1, 1], [1, 1.1]]}, "between 0 and 1"),
    ],
)
def test_a_bad_table_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        Efficiency(u_parallel_pt=TABLE | change)


def test_the_simulation_applies_the_table_to_each_lepton():
    detector = IDEAL.replace(efficiency={"u_parallel_pt": TABLE})
    z = simulate_z(Generator().z(500, rng=1), detector, ParameterizedRecoil(), rng=2, weighted=True)
    along = [u_parallel(recoil(z), each) for each in (z.l1, z.l2)]
    pt = [column(each.pt) for each in (z.l1, z.l2)]
    expected = Table2D(**TABLE)(along[0], pt[0]) * Table2D(**TABLE)(along[1], pt[1])
    assert np.allclose(z.weight, expected)
    assert np.allclose(detector.efficiency.of_activity(along, None, pt), expected)


def test_a_relative_isolation_is_measured():
    def true(along, pt):
        return 0.95 - 0.012 * np.clip(along, 0, 15) * (40 / pt) ** 2

    z = simulate_z(Generator().z(200_000, rng=1), IDEAL, ParameterizedRecoil(), rng=2)
    z, rng = z[(z.l1.pt > 25) & (z.l2.pt > 25)], np.random.default_rng(3)
    for name in ("l1", "l2"):
        chance = true(u_parallel(recoil(z), z[name]), column(z[name].pt))
        z = ak.with_field(z, rng.random(len(z)) < chance, (name, "passed"))
    along, pt = np.array([0, 10, 0, 10.0]), np.array([28, 28, 42, 42.0])

    def deviation(joint):
        fit = measure_efficiency(z, points={"sum_et": [], "eta": []}, joint=joint)
        found = fit.efficiency.of_activity([along], None, [pt]) * fit.efficiency.pt(pt)
        return np.abs(fit.normalisation * found - true(along, pt)).max()

    assert deviation(True) < 0.015 < deviation(False) / 2


def test_the_tuning_scales_the_pt_and_its_error_by_eta():
    generated, start = Generator().w(2000, rng=1), IDEAL.replace(resolution={"constant": 0.02})
    scale, wider = ({"edges": [-1, 0, 1], "values": each} for each in ([0.9, 1.1], [0, 2]))
    tuned = start.replace(tuning={"scale": scale, "resolution": wider, "pt_offset": 0.5})
    true, plain, found = (
        simulate_w(generated, each, ParameterizedRecoil(), rng=2) for each in (IDEAL, start, tuned)
    )
    forward = 1.1 * (2 * plain.lepton.pt - true.lepton.pt)
    expected = np.where(true.lepton.pz > 0, forward, 0.9 * true.lepton.pt) + 0.5
    assert np.allclose(column(found.lepton.pt), column(expected))
