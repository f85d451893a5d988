import gc
import os
import sys
from pathlib import Path

import pytest

from d0recoil._memory import keep_freed_memory

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each core has its own process of tests
gc.set_threshold(20_000)  # as the command line does
keep_freed_memory()

# They go first, so that no process is left with a long file at the end.
LONGEST = (
    "test_tutorials.py", "test_closure.py", "test_run.py", "test_workers.py", "test_docs.py",
    "test_fast_studies.py", "test_routes.py", "test_full_studies.py", "test_full_chain.py",
)  # fmt: skip


def pytest_collection_modifyitems(items):
    places = {name: place for place, name in enumerate(LONGEST)}
    items.sort(key=lambda item: places.get(item.path.name, len(places)))


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public sample files, which are not part of the project."""
    folder = os.environ.get("D0RECOIL_DATA")
    if not folder:
        pytest.skip("D0RECOIL_DATA is not set, so the public sample files are not at hand")
    return Path(folder)


@pytest.fixture(scope="session", autouse=True)
def shared_pools(tmp_path_factory, worker_id):
    """One cache for all tests and processes, since Pythia takes 5 s to start on pile-up."""
    base = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(
            "D0RECOIL_CACHE", str((base if worker_id == "master" else base.parent) / "pools")
        )
        yield


@pytest.fixture(scope="session")
def small_demo(tmp_path_factory):
    """A folder with the demo's files for 5,000 Z and 40,000 W events, and small settings."""
    from small_analysis import SMALL

    from d0recoil.analysis.demo import write_demo

    settings = write_demo(tmp_path_factory.mktemp("demo"), z_events=5000, w_events=40_000)
    settings.write_text(settings.read_text("utf-8") + SMALL, "utf-8")
    return settings.parent


@pytest.fixture(autouse=True)
def forget_coffeas_file_sizes():
    """coffea keeps them by file name for the whole process, and tests reuse relative names."""
    if executor := sys.modules.get("coffea.processor.executor"):
        executor.DEFAULT_METADATA_CACHE.clear()
