import pytest

from d0recoil import AnalysisWarning
from d0recoil.errors import gathered_warnings, warn


def test_a_warning_points_at_the_users_line_also_when_it_was_held_back():
    with pytest.warns(AnalysisWarning) as caught, gathered_warnings():
        warn("something")
    assert [each.filename for each in caught] == [__file__]
