"""Saved pieces: a run resumes, and never takes up one of other settings."""

import hist
import numpy as np
import pytest

from d0recoil.errors import AnalysisWarning, InputError
from d0recoil.paper import Run, Setup
from d0recoil.paper.running import Piece, start


def compute(folder, settings=1, count=4, seed=0, fail_at=None):
    done = []

    def job(number):
        if number == fail_at:
            raise KeyboardInterrupt
        done.append(number)
        values = np.array([number / 3, np.nan])
        return Piece({"x": values}, {"h": hist.Hist(hist.axis.Integer(0, 2), data=[number, 0.5])})

    with start(Run(seed=seed, folder=folder, workers=1)) as runner:
        return runner.each("Some step", settings, job, range(count)), done


def test_an_interrupted_run_resumes_with_the_same_result(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        compute(tmp_path, fail_at=2)
    (resumed, done), (fresh, _) = compute(tmp_path), compute(None)
    assert done == [2, 3]
    assert [each.values for each in resumed] == [each.values for each in fresh]
    np.testing.assert_array_equal(resumed[1].array("x"), [1 / 3, np.nan])
    np.testing.assert_array_equal(resumed[1].hists["h"].values(), [1, 0.5])


def test_only_pieces_of_the_same_settings_and_seed_are_reused(tmp_path):
    setup = Setup()
    other = setup.replace(detector=setup.detector.replace(scale=1.01))
    compute(tmp_path, [setup, 100])
    assert compute(tmp_path, [Setup(), 100], count=5)[1] == [4]
    for settings, seed in (([other, 100], 0), ([setup, 101], 0), ([setup, 100], 1)):
        assert compute(tmp_path, settings, seed=seed)[1] == [0, 1, 2, 3]


def test_a_damaged_piece_is_computed_again(tmp_path):
    compute(tmp_path)
    path = sorted(tmp_path.iterdir())[1]
    path.write_bytes(path.read_bytes()[:50])
    with pytest.warns(AnalysisWarning, match="computed again"):
        assert compute(tmp_path)[1] == [1]


def test_a_bad_seed_is_refused():
    with pytest.raises(InputError, match="seed"):
        compute(None, seed=-1)
