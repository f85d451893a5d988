from functools import partial

import numpy as np
import pytest

from d0recoil.errors import AnalysisWarning, InputError
from d0recoil.simulation.full import build_pool
from d0recoil.simulation.full import pool as pool_module

pytest.importorskip("pythia8mc")


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(pool_module, "_BLOCK", 20)


@pytest.fixture
def quick_start(monkeypatch):
    """Multiparton interactions take most of Pythia's time to start. Use it with a private cache."""
    quick = partial(pool_module.configure_pythia, multiparton=False)
    monkeypatch.setattr(pool_module, "configure_pythia", quick)


def same(first, second):
    pairs = zip((*first.particles, first.boson), (*second.particles, second.boson), strict=True)
    return all(np.array_equal(a, b) for a, b in pairs)


def forbid_pythia(monkeypatch):
    monkeypatch.setattr(pool_module, "configure_pythia", lambda *_, **__: pytest.fail("generated"))


@pytest.mark.parametrize(("process", "mass"), [("W", 80.45), ("Z", 91.19)])
def test_the_particles_balance_the_boson(tmp_path, process, mass):
    pool = build_pool(process, 60, cache=tmp_path)
    particles, (px, py, pz, energy) = pool.particles, pool.boson
    total = np.add.reduceat(particles.pt * np.cos(particles.phi), particles.offsets[:-1])
    assert len(pool) == 60
    assert particles.pt.dtype == np.float32
    # What escapes along the beam carries a GeV or two.
    assert np.median(np.abs(total + px)) < 2 < np.std(px)
    assert np.median(np.sqrt(energy**2 - px**2 - py**2 - pz**2)) == pytest.approx(mass, abs=1)
    assert set(pool.charge) == ({-1, 1} if process == "W" else {-1})
    assert pool.quark_direction.mean() > 0.5  # valence quarks come from the proton
    assert len(np.unique(px)) == 60  # the blocks have different seeds


@pytest.mark.usefixtures("quick_start")
def test_an_interrupted_build_resumes_and_then_needs_no_pythia(tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        build_pool("W", 30, cache=tmp_path / "a", progress=interrupt)
    (first,) = (tmp_path / "a").rglob("*.npz")
    written = first.stat().st_mtime_ns
    resumed = build_pool("W", 30, cache=tmp_path / "a")
    assert first.stat().st_mtime_ns == written
    assert same(resumed, build_pool("W", 30, cache=tmp_path / "b"))

    forbid_pythia(monkeypatch)
    monkeypatch.setenv("D0RECOIL_CACHE", str(tmp_path / "a"))
    assert same(resumed, build_pool("W", 30))


@pytest.mark.usefixtures("quick_start")
def test_other_settings_never_read_the_same_blocks(tmp_path):
    pools = [build_pool("W", 3, cache=tmp_path, **each) for each in ({}, {"seed": 2}, {"mass": 79})]
    assert len({pool.boson[0, 0] for pool in pools}) == 3
    assert pools[2].mass == 79


@pytest.mark.parametrize("damage", ["truncated", "foreign", "pickled"])
@pytest.mark.usefixtures("quick_start")
def test_a_damaged_block_is_generated_again(tmp_path, damage):
    whole = build_pool("Z", 5, cache=tmp_path)
    (path,) = tmp_path.rglob("*.npz")
    if damage == "truncated":
        path.write_bytes(path.read_bytes()[:500])
    else:
        np.savez(path, pt=np.array([{}] if damage == "pickled" else [1.0]))
    with pytest.warns(AnalysisWarning, match="generated again"):
        assert same(whole, build_pool("Z", 5, cache=tmp_path))


def test_bad_requests_are_refused(tmp_path):
    with pytest.raises(InputError, match="minimum_bias"):
        build_pool("minbias", 5, cache=tmp_path)
    with pytest.raises(InputError, match="1 or more"):
        build_pool("W", 0, cache=tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="a file stands"):
        build_pool("W", 1, cache=tmp_path / "file")
