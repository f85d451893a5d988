import subprocess
import sys

import numba
import pytest

from d0recoil.cli import compiling


def test_compiling_is_told_once_and_only_when_it_happens():
    first, second = numba.njit(lambda x: x + 1), numba.njit(lambda x: x + 2)
    told = []
    with compiling.watching_compilation(told.append, ahead=False):
        assert first(1) + second(1) == 5
    with compiling.watching_compilation(told.append, ahead=False):
        first(2)
    assert told == [compiling.NOTICE]


def test_the_second_process_does_not_outlive_the_command(monkeypatch):
    started, start = [], subprocess.Popen

    def sleeper(_, **options):
        started.append(start([sys.executable, "-c", "import time; time.sleep(600)"], **options))
        return started[-1]

    monkeypatch.setattr(subprocess, "Popen", sleeper)
    monkeypatch.setattr("d0recoil._threads.available_cores", lambda: 2)
    with compiling.watching_compilation(print, ahead=True):
        numba.njit(lambda x: x)(1)
        assert started[0].poll() is None
    assert started[0].poll() is not None


@pytest.mark.filterwarnings("ignore::d0recoil.AnalysisWarning")
def test_the_second_process_reaches_the_sampler():
    from d0recoil.recoil import sampler

    compiling.compile_later_loops()
    assert sampler._draw.signatures
