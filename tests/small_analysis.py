"""Small files and settings, with which a whole analysis takes seconds."""

import warnings

from d0recoil import Analysis, AnalysisWarning

SMALL = """
[library]
pt_width = 1
angles = 32
recoil_width = 1
response_events = 60000

[templates]
events = 3000000

[uncertainties]
replicas = 10
events = 200000
"""
# For tests that compare whole runs with each other. It ends in [fits], so a fit can be appended.
TINY = """
[library]
pt_width = 5
angles = 8
recoil_width = 2
response_events = 2000
[templates]
events = 200000
[uncertainties]
events = 10000
replicas = 10
[fits]
mass_mt = [60, 90]
"""
BARE = {
    "library": {"pt_width": 1, "angles": 32, "recoil_width": 1, "response_events": 60_000},
    "templates": {"events": 2_000_000},
    "uncertainties": {"budget": False, "split_check": False},
}


def run_quietly(analysis):
    """The result, whose ``warnings`` tell what was warned of."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AnalysisWarning)
        return analysis.run(workers=1)


def bare_analysis(folder, **sections):
    files = {name: {"files": [folder / f"{name}.root"]} for name in ("z", "w")}
    return Analysis(**(files | BARE | sections))
