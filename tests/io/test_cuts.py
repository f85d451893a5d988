import operator
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from d0recoil.errors import InputError
from d0recoil.parsing.columns import as_column
from d0recoil.parsing.cuts import parse_cut
from d0recoil.parsing.evaluate import evaluate_column, passing_events

SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=120)
X, Y = np.random.default_rng(0).normal(0, 3, (2, 40))
COLUMNS = {
    "a": [1.0, 2.0, 3.0, np.nan],
    "on": [True, False, False, True],
    "flags": [4, 2, 7, 0],
    "event": np.array([2**60, 2**60 + 1, 3, 4], dtype=np.uint64),
    "odd name": [0, 0, 1, 1],
    "jet": [[10.0, 40.0], [], [50.0], [5.0, 6.0, 7.0]],
}


def passing(text, columns=COLUMNS):
    return passing_events(parse_cut(text), {k: as_column(k, v) for k, v in columns.items()})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a > 1 & a < 3", "0100"),
        ("1 < a <= 3", "0110"),
        ("a > 2 || on && flags == 4", "1010"),
        ("not on and a < 3", "0100"),
        ("~on | a == 1", "1110"),
        ("!(a > 2)", "1100"),
        ("a != 2", "1010"),
        ("on | a > 2", "1011"),
        ("~(~on & a > 2)", "1101"),
        ("a", "1110"),
        ("on == true", "1001"),
        ("on & flags", "1000"),
        ("(flags & 4) != 0", "1010"),
        ("event % 2 == 1", "0110"),
        ("-a**2 == -4", "0100"),
        ("2**a**2 == 512", "0010"),
        ("a - 1 - 1 == 1", "0010"),
        ("a / 0 > 1e9", "1110"),
        ("max(a, 2) == 2", "1100"),
        ("abs(delta_phi(a, -3)) < 0.3", "0010"),
        ("`odd name`", "0011"),
        ("any(jet > 30)", "1010"),
        ("all(jet > 8)", "1110"),
        ("sum(jet > 5 * a) == 2", "1000"),
        ("jet[1] < 99", "1001"),
    ],
)
def test_known_cuts(text, expected):
    assert "".join(str(int(each)) for each in passing(text)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('__import__("os").getcwd()', "no function '__import__'"),
        ("a.real()", "no function"),
        ("[x for x in a]", "out of place"),
        ("a; a", "out of place"),
        ("a = 1", "Compare with =="),
        ("(a > 1", "ends too soon"),
        ("abs(a, a)", "takes 1"),
        ("flags & 4 == 4", "Test a bit"),
        ("on & flags & 4", "Test a bit"),
        ("1 < 2", "names no column"),
        ("jet > 3", r"any\(...\)"),
        ("any(a > 1)", "one number"),
        pytest.param("(" * 5000 + "a" + ")" * 5000, "levels", id="deep"),
    ],
)
def test_what_is_no_cut_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        passing(text)


def value(text):
    tree = pickle.loads(pickle.dumps(parse_cut(text)))  # as it travels to a worker
    return evaluate_column(tree, {k: as_column(k, v) for k, v in COLUMNS.items()})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sum(jet > 30)", [1, 0, 1, 0]),
        ("sum(jet)", [50.0, 0.0, 50.0, 18.0]),
        ("a * flags", [4.0, 4.0, 21.0, np.nan]),
        ("a * !on", [0.0, 2.0, 3.0, np.nan]),
        ("jet[1]", [40.0, np.nan, np.nan, 6.0]),
        ("on", [1, 0, 0, 1]),
        ("a > 1", [0.0, 1.0, 1.0, np.nan]),
        ("2 * event + on", [2**61 + 1, 2**61 + 2, 6, 9]),
        ("event * 16", [2.0**64, 2.0**64, 48.0, 64.0]),
        ("8 % flags", [0.0, 0.0, 1.0, np.nan]),
        pytest.param("flags" + " + 2 - on" * 2500, [2504, 5002, 5007, 2500], id="long sum"),
        pytest.param(
            " | ".join(f"(flags == {2 * n})" for n in range(3000)), [1, 1, 0, 1], id="long or"
        ),
    ],
)
def test_the_value_of_an_expression(text, expected):
    np.testing.assert_array_equal(value(text), np.array(expected), strict=True)


def test_an_expression_of_lists_gives_lists():
    lists = value("jet > 5 * a")
    assert lists.counts.tolist() == [2, 0, 1, 3]
    np.testing.assert_array_equal(lists.values, [1, 1, 1, np.nan, np.nan, np.nan])


def test_a_huge_power_is_just_infinite():
    assert passing("a < 9**9**9**9").tolist() == [True, True, True, False]


def joined(parts, operations):
    def join(left, symbol, right):
        return f"({left[0]} {symbol} {right[0]})", operations[symbol](left[1], right[1])

    return st.builds(join, parts, st.sampled_from(sorted(operations)), parts)


NUMBERS = st.recursive(
    st.sampled_from([("x", X), ("y", Y), ("(x * 0 + 2.5)", X * 0 + 2.5)]),
    lambda inner: (
        joined(inner, {"+": operator.add, "-": operator.sub, "*": operator.mul})
        | inner.map(lambda each: (f"abs({each[0]})", abs(each[1])))
    ),
    max_leaves=4,
)
CONDITIONS = st.recursive(
    joined(NUMBERS, {"<": operator.lt, ">=": operator.ge, "==": operator.eq, "!=": operator.ne}),
    lambda inner: (
        joined(inner, dict.fromkeys(("&", "and", "&&"), operator.and_))
        | joined(inner, dict.fromkeys(("|", "or", "||"), operator.or_))
        | inner.map(lambda each: (f"~{each[0]}", ~each[1]))
    ),
    max_leaves=4,
)


@SEEDED
@given(CONDITIONS)
def test_any_condition_equals_numpys(condition):
    np.testing.assert_array_equal(passing(condition[0], {"x": X, "y": Y}), condition[1])


@SEEDED
@given(st.lists(st.sampled_from(["+", "-", "*", "/", "* -"]), min_size=1, max_size=6))
def test_arithmetic_binds_as_in_python(symbols):
    text = (
        "x" + "".join(f" {symbol} {'xy'[i % 2 - 1]}" for i, symbol in enumerate(symbols)) + " > y"
    )
    columns = {"x": X, "y": Y}
    np.testing.assert_array_equal(passing(text, columns), eval(text, {}, columns))


WORDS = ["a", "on", "jet", "1", ".5", "any(", "abs(", "not", "**", "[0]", *"()&|~<-%,[]'"]


@settings(SEEDED, max_examples=400)
@given(st.text(max_size=12) | st.lists(st.sampled_from(WORDS), max_size=7).map(" ".join))
def test_any_text_gives_a_mask_or_an_input_error(text):
    try:
        mask = passing(
            text, {name: COLUMNS.get(name, COLUMNS["a"]) for name in parse_cut(text).columns()}
        )
    except InputError:
        return
    assert (mask.dtype, mask.shape) == (bool, (4,))
