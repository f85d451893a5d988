"""Whatever a release made public keeps working. It may gain names, optional arguments and keys."""

import tomllib
import warnings
from pathlib import Path

import awkward as ak
import pytest
from released.surface import breaks, surface

from d0recoil import AnalysisWarning, events
from d0recoil.io import Sample, read_w, read_z

HERE = Path(__file__).parent
RELEASES = sorted(HERE.glob("*.toml"))
# Their default radius may be a marker that acts as None, to tell that none was given.
SELECTIONS = ("select_w", "select_z", "select_library_z")


@pytest.fixture(scope="module")
def today():
    return surface({title for path in RELEASES for title in tomllib.loads(path.read_text("utf-8"))})


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_a_released_surface_is_whole(path, today):
    released = tomllib.loads(path.read_text("utf-8"))
    for name in SELECTIONS:
        table = released["d0recoil.events"]
        table[name] = table[name].replace("radius=None", "radius")
    assert not (found := breaks(released, today)), "\n".join(found)


@pytest.mark.parametrize("name", SELECTIONS)
def test_a_radius_that_is_left_out_acts_as_none(name):
    read, file = (read_w, "w.root") if name == "select_w" else (read_z, "z.parquet")
    sample = Sample(files=[HERE.parent / "formats" / "run" / file])
    records, select = next(iter(read(sample))).events, getattr(events, name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AnalysisWarning)
        default, none, d0 = (
            select(records, **given).events for given in ({}, {"radius": None}, {"radius": 91.9})
        )
    assert ak.array_equal(default, none)
    assert len(default) != len(d0)


@pytest.mark.parametrize(
    ("old", "new", "holds"),
    [
        ("(a, b=1, *, c=2)", "(a, b=1, d=0, *, e=0, c=2)", True),
        ("(a, b=1, *, c=2)", "(a=0, b=1, c=2, **more)", True),
        ("(a, b=1, *, c=2)", "(a, d=0, b=1, *, c=2)", False),
        ("(a, b=1, *, c=2)", "(a, *, b=1, c=2)", False),
        ("(a, b=1, *, c=2)", "(a, /, b=1, *, c=2)", False),
        ("(a, b=1, *, c=2)", "(x, b=1, *, c=2)", False),
        ("(a, b=1, *, c=2)", "(a, b=3, *, c=2)", False),
        ("(a, b=1, *, c=2)", "(a, b, *, c=2)", False),
        ("(a, b=1, *, c=2)", "(a, b=1)", False),
        ("(a, b=1, *, c=2)", "(a, b=1, *, c=2, d)", False),
        ("(a, *more)", "(a, b=1, *more)", False),
        ("(a, **more)", "(a)", False),
        ("static (a)", "(a)", False),
        ("attribute", "()", False),
        ("required", "default 1", True),
        ("default 1", "required", False),
        ("default 1", "default 2", False),
    ],
)
def test_a_change_is_told_from_a_break(old, new, holds):
    assert (not breaks({"x": {"y": old}}, {"x": {"y": new}})) == holds


def test_removals_and_new_demands_are_breaks():
    old = {"x": {"y": "attribute"}}
    assert breaks(old, {}) == ["x is gone"]
    assert breaks(old, {"x": {"z": "required"}}) == ["x: y is gone", "x: z is required"]
    assert not breaks(old, {"x": {"y": "attribute", "z": "default 1"}, "new": {"a": "required"}})
