import warnings

import pytest
from shortcuts import empty_pictures

from d0recoil import Analysis, AnalysisWarning
from d0recoil.analysis.demo import write_demo

SMALL = """
[library]
pt_width = 2.5
angles = 32
recoil_width = 1
response_events = 5000
[templates]
events = 1000000
[uncertainties]
budget = false
split_check = false
events = 50000
[fits]
mass_mt = [60, 90]
width = 2.04
"""


@pytest.fixture(scope="session")
def run(tmp_path_factory):
    """The folder and the result of a small run."""
    folder = tmp_path_factory.mktemp("export")
    path = write_demo(folder, z_events=1500, w_events=40_000)
    path.write_text(path.read_text("utf-8") + SMALL, "utf-8")
    with warnings.catch_warnings(action="ignore", category=AnalysisWarning):  # of small samples
        result = Analysis.from_toml(path).run(workers=1)
    with empty_pictures():
        result.save(folder)
    return folder, result
