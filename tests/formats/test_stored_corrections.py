"""A correction of each released format version keeps opening, and corrects as it did."""

from pathlib import Path

import numpy as np
import pytest
from skewed_toy import number, vector

from d0recoil import RecoilCorrection


def test_a_correction_of_format_1():
    correction = RecoilCorrection.load(Path(__file__).parent / "correction-1.zip")
    assert (correction.provenance["note"], correction.report.agreement.ndf) == ("format 1", 30)
    boson, recoil = vector(np.array([20, 5j])), vector(np.array([-10 + 6j, 25 - 20j]))
    expected = (
        [-4.871457 + 7.955554j, 36.117302 - 26.701176j],
        [-4.675772 + 8.692432j, 33.336793 - 25.257651j],
    )
    for each, values in zip((correction, *correction.replicas(1, rng=1)), expected, strict=True):
        u = each.apply(boson, recoil, conditions={"npv": 3})
        assert number(u) == pytest.approx(values, abs=1e-4)
