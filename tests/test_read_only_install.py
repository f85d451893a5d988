"""The loops compile and run where the cache cannot be written, or is damaged."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core import caching

import d0recoil
from d0recoil._jit import kernel

PROGRAM = """
from d0recoil import _random
print(_random.__file__, _random._mix.stats.cache_path, *_random.fresh_keys(2, 1))
"""


def test_a_read_only_install_works_without_a_cache(tmp_path):
    package = tmp_path / "d0recoil"
    source = Path(d0recoil.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in a folder's place stops even the superuser, whom permissions do not.
    (blocked := package / "__pycache__").touch()
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment |= {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)}

    def run():
        done = subprocess.run(
            [sys.executable, "-W", "error", "-c", PROGRAM],
            cwd=tmp_path, env=environment, capture_output=True, text=True, check=True,
        )  # fmt: skip
        return done.stdout.split()

    module, cache, *keys = run()
    assert (Path(module).parent, cache) == (package, "None")
    environment |= {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home")}
    _, cache, *again = run()
    assert Path(cache).is_relative_to(tmp_path / "home")
    assert again == keys


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    """Compiles x + number as a new process would, and gives its value at 1 and the cache's hits."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def run(number=1):
        source = tmp_path / "loop.py"
        text = f"def loop(x):\n    return x + {number}\n"
        if not source.exists() or source.read_text() != text:
            source.write_text(text)
        exec(compile(text, str(source), "exec"), names := {"__name__": "__main__"})
        loop = kernel(names["loop"])
        return loop(1), sum(loop.stats.cache_hits.values())

    assert (run(), run()) == ((2, 0), (2, 1))
    return run


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda data: data[:100], lambda data: data[:200] + bytes(512) + data[712:]],
    ids=["empty", "cut short", "zeroed"],
)
def test_a_damaged_cache_is_compiled_again_and_mended(compiled, tmp_path, suffix, damage):
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert (compiled(), compiled()) == ((2, 0), (2, 1))


def test_a_full_disk_neither_stops_a_job_nor_brings_back_old_code(compiled, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", full)
    assert (compiled(20), compiled(20)) == ((21, 0), (21, 0))
