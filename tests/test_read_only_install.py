"""The loops compile and run where no cache can be written."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import d0recoil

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
