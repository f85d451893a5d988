"""Imports run one way."""

import ast
from pathlib import Path

import pytest

import d0recoil

ROOT = Path(d0recoil.__file__).parent
ORDER = [
    "errors", "storage", "kinematics", "unfolding", "events", "parsing", "detector", "recoil",
    "simulation", "correction",
    "templates", "fitting", "uncertainties", "calibration", "checks", "io", "export",
    "plotting", "analysis", "processors", "paper", "cli",
]  # fmt: skip


def imported_parts(node):
    """What a module imports, apart from what its ``plot`` methods do."""
    if isinstance(node, ast.ImportFrom):
        for name in (f"{node.module}.{each.name}" for each in node.names):
            yield (
                name.removeprefix("d0recoil.").split(".")[0]
                if name.startswith(("d0recoil.", "matplotlib"))
                else None
            )
    elif isinstance(node, ast.Import):
        yield from (each.name.split(".")[0] for each in node.names if "matplotlib" in each.name)
    elif getattr(node, "name", None) != "plot":
        for child in ast.iter_child_nodes(node):
            yield from imported_parts(child)


@pytest.mark.parametrize("part", ORDER)
def test_a_part_imports_only_earlier_ones(part):
    paths = [*ROOT.glob(f"{part}.py"), *ROOT.glob(f"{part}/**/*.py")]
    # Its forwards to `parsing` are imported on first use.
    paths = [path for path in paths if path != ROOT / "events" / "__init__.py"]
    used = {name for path in paths for name in imported_parts(ast.parse(path.read_text("utf-8")))}
    later = set(ORDER[ORDER.index(part) + 1 :])
    assert paths
    assert not used & (later | {"matplotlib"} if "plotting" in later else later)
