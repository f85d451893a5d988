import pytest

from d0recoil import AnalysisWarning
from d0recoil.io import Sample, flat_columns, read_generator, write_events
from d0recoil.simulation import Generator


def test_the_same_events_in_two_formats_are_noticed_and_other_events_are_not(tmp_path):
    for name, seed in {"a.root": 1, "a.csv": 1, "b.root": 2}.items():
        write_events(tmp_path / name, [flat_columns(Generator().w(500, rng=seed))])
    assert len(list(read_generator(Sample(files=[tmp_path / "*.root"])))) == 2
    with pytest.warns(AnalysisWarning, match=r"About 66.7% of the events have a duplicate"):
        list(read_generator(Sample(files=[tmp_path / "a.*", tmp_path / "b.root"])))
