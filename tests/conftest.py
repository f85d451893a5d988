import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public sample files, which are not part of the project."""
    folder = os.environ.get("D0RECOIL_DATA")
    if not folder:
        pytest.skip("D0RECOIL_DATA is not set, so the public sample files are not at hand")
    return Path(folder)
