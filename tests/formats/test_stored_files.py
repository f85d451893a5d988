"""Files of every released format version keep opening, with the same content."""

from pathlib import Path

import numpy as np
import pytest
from experiment import bosons

from d0recoil import RecoilLibrary
from d0recoil.fitting import Templates

HERE = Path(__file__).parent


def test_a_library_of_version_1():
    library = RecoilLibrary.load(HERE / "library-1.zip")
    assert (library.events, library.provenance["note"]) == (200, "format 1")
    assert library.hist.sum() == pytest.approx(215.0537925)
    assert library.profile([0, 500]).mean_parallel == pytest.approx(-5.7908097)
    assert np.mean(library.sample(bosons(np.full(1000, 20.0)), rng=1).px) < -5
    assert next(library.replicas(1, rng=1)).hist.sum() == pytest.approx(215, rel=0.3)


def test_templates_of_version_1():
    templates = Templates.load(HERE / "templates-1.zip")
    assert templates.counts["selected"] == 809
    assert templates.at("mt", 80.6, 2.2).values()[15] == pytest.approx(132.927892)
