from d0recoil import Analysis
from d0recoil.analysis.sample_checks import built_in_notice

FILES = {"files": ["events.root"]}
W = FILES | {"mass": 80.4, "width": 2.1}


def test_a_z_simulation_alone_is_told_that_the_built_in_generator_makes_the_templates():
    assert 'collider = "tevatron"' in built_in_notice(Analysis(z=FILES, z_simulation=FILES))
    assert built_in_notice(Analysis(z=FILES)) is None
    for own in ("generator", "w_simulation"):
        assert built_in_notice(Analysis(z=FILES, z_simulation=FILES, **{own: W})) is None
