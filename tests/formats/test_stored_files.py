"""Files of every released format version keep opening, with the same content."""

from pathlib import Path

import numpy as np
import pytest
from experiment import bosons

from d0recoil import AnalysisWarning, RecoilLibrary
from d0recoil.fitting import Templates
from d0recoil.recoil import build_library

HERE = Path(__file__).parent


@pytest.mark.parametrize(("version", "sum_et"), [(1, 75.9107052), (2, 75.7807052)])
def test_a_library_keeps_its_content_and_its_draws(version, sum_et, tmp_path):
    RecoilLibrary.load(HERE / f"library-{version}.zip").save(tmp_path / "again.zip")
    for path in (HERE / f"library-{version}.zip", tmp_path / "again.zip"):
        library = RecoilLibrary.load(path)
        assert (library.events, library.provenance["note"]) == (200, f"format {version}")
        assert library.hist.sum() == pytest.approx(215.0537925)
        assert library.profile([0, 500]).mean_parallel == pytest.approx(-5.7908097)
        u = library.sample(bosons(np.full(1000, 20.0)), rng=1)
        assert (np.mean(u.px), np.mean(u.sum_et)) == pytest.approx((-11.1093796, sum_et))
        replica = next(library.replicas(1, rng=1))
        assert replica.hist.sum() == pytest.approx(215, rel=0.3)
        assert (replica.sum_et_angles is None) == (version == 1)


def test_events_of_version_1_merge_with_new_ones_and_are_said_to_lack_the_angles():
    old, new = (RecoilLibrary.load(HERE / f"library-{version}.zip") for version in (1, 2))
    with pytest.warns(AnalysisWarning, match="SET is drawn without"):
        merged = build_library(new.measured + old.measured, new.response)
    assert (merged.events, merged.summary()["SET map"]) == (400, "yes, without ψ")


def test_a_library_with_conditions_and_a_background(tmp_path):
    RecoilLibrary.load(HERE / "library-3.zip").save(tmp_path / "again.zip")
    for path in (HERE / "library-3.zip", tmp_path / "again.zip"):
        library = RecoilLibrary.load(path)
        assert library.conditions.names == ("npv", "njets")
        assert (library.events, library.measured.subtracted) == (300, {"top": 0.01})
        assert library.hist.sum() == pytest.approx(297)
        u = library.sample(bosons(np.full(1000, 10.0)), conditions={"npv": 30, "njets": 0}, rng=1)
        assert (np.mean(u.px), np.std(u.py)) == pytest.approx((2.7940, 14.5189), abs=1e-3)


def test_templates_of_version_1():
    templates = Templates.load(HERE / "templates-1.zip")
    assert templates.counts["selected"] == 809
    assert templates.at("mt", 80.6, 2.2).values()[15] == pytest.approx(132.927892)


def test_templates_of_version_2():
    templates = Templates.load(HERE / "templates-2.zip")
    assert templates.channels.names == ("minus", "plus")
    assert templates.variations == {"pdf": ("replicas", 2)}
    assert (templates.selection["max_recoil"], templates.selection["radius"]) == (15, 91.9)
    assert templates.at("mt", 80.6, 2.2).values()[7, 1] == pytest.approx(41.8480989)
    assert templates.varied["pt"].values()[3, 1, 0] == pytest.approx(88.3621299)
