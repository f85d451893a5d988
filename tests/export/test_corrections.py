import json
from dataclasses import replace

import awkward as ak
import numpy as np
import pile_up_toys as toys
import pytest
from scipy import stats

from d0recoil import InputError
from d0recoil.export import correction_set, write_json
from d0recoil.kinematics import momenta
from d0recoil.recoil import LibraryBinning, LibraryInput, build_library

correctionlib = pytest.importorskip("correctionlib")

NAMES = ("u_parallel", "u_perpendicular", "sum_et")
EVENTS = np.arange(10_000)


@pytest.fixture(scope="module")
def library(run):
    return run[1].library


@pytest.fixture(scope="module")
def exported(library, tmp_path_factory):
    path = tmp_path_factory.mktemp("corrections") / "recoil.json.gz"
    write_json(path, correction_set(library, points=60_000))
    return correctionlib.CorrectionSet.from_file(str(path)).compound


def evaluate(exported, pt, events=EVENTS, seed=0):
    return np.array([exported[name].evaluate(pt, events, seed) for name in NAMES])


# Off the centres of full bins, in a thin bin, in an empty one, and beyond the last.
@pytest.mark.parametrize("pt", [0.1, 4.9, 20.1, 61.9, 310.0, 2000.0])
@pytest.mark.filterwarnings("ignore:.*beyond the library")
def test_the_evaluator_draws_as_sample_does(library, exported, pt):
    u = library.sample(momenta(px=np.full(100_000, pt), py=np.zeros(100_000)), rng=1)
    expected, found = np.array([u.px, u.py, u.sum_et]), evaluate(exported, pt)
    # The error is at most that of the draws, and of a table of as many independent points.
    error = np.sqrt(1 / len(EVENTS) + 1 / len(np.unique(found, axis=1).T))
    for mine, theirs in zip(found, expected, strict=True):
        assert mine.mean() == pytest.approx(theirs.mean(), abs=3 * error * theirs.std())
        assert stats.ks_2samp(mine, theirs, method="asymp").statistic < 2 * error
    np.testing.assert_allclose(np.corrcoef(found), np.corrcoef(expected), atol=4 * error)
    assert exported["borrowed"].evaluate(pt, 1, 0) == u.borrowed[0] == (pt > 50)


def test_the_three_parts_are_those_of_one_recoil(library):
    """With content in two cells only, any mixture of their parts would show."""
    recoil, sum_et = library.hist.copy().reset(), library.sum_et_hist.copy().reset()
    for psi, u, total in ((np.pi / 2, 30.2, 202.0), (np.pi, 3.2, 22.0)):
        recoil.fill(1.25, psi, u)
        sum_et.fill(1.25, u, total)
    content = correction_set(replace(library, hist=recoil, sum_et_hist=sum_et), points=10_000)
    exported = correctionlib.CorrectionSet.from_string(json.dumps(content)).compound
    _, across, total = evaluate(exported, 1.25)
    np.testing.assert_array_equal(across > 20, total > 100)
    assert np.mean(total > 100) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(("low", "high"), [(10.1, 12.4), (601.0, 5000.0)])
@pytest.mark.filterwarnings("ignore:.*beyond the library")
def test_the_shift_within_a_bin_is_that_of_the_library(library, exported, low, high):
    u = library.sample(momenta(px=np.array([low, high]), py=np.zeros(2)), keys=[3, 3])
    shift = evaluate(exported, high, EVENTS[:50]) - evaluate(exported, low, EVENTS[:50])
    assert u.px[1] - u.px[0] < -1
    np.testing.assert_allclose(shift[0], u.px[1] - u.px[0], rtol=1e-9)
    assert not shift[1:].any()


def test_a_draw_depends_on_the_event_and_the_seed_alone(exported):
    events = EVENTS + 2**40
    first = evaluate(exported, 5.0, events)
    np.testing.assert_array_equal(evaluate(exported, 5.0, events[::-1])[:, ::-1], first)
    for other in (evaluate(exported, 5.0, events, seed=1), evaluate(exported, 5.0, events + 1)):
        assert abs(np.corrcoef(first[0], other[0])[0, 1]) < 0.04


def test_a_library_without_set_gives_a_valid_file_without_it(library):
    from correctionlib.schemav2 import CorrectionSet

    content = correction_set(replace(library, sum_et_hist=None), points=10_000)
    names = {each.name for each in CorrectionSet.model_validate(content).compound_corrections}
    assert names == {"u_parallel", "u_perpendicular", "borrowed"}


def test_an_absurd_size_is_refused(library):
    with pytest.raises(InputError, match="points must be between"):
        correction_set(library, points=10**9)


@pytest.mark.parametrize(
    "conditions",
    [
        {"conditions": ["npv", "rapidity"], "categories": {"njets": [0, 1]}},
        {"conditions": ["npv"]},
        {"categories": {"njets": [0, 1]}},
    ],
)
@pytest.mark.filterwarnings("ignore:.*outside the Z events' range")
def test_a_library_with_conditions_draws_alike_in_the_evaluator(conditions):
    from correctionlib.schemav2 import CorrectionSet

    records = toys.z_records(5000)
    records = ak.with_field(records, np.linspace(-2, 2, 5000), "rapidity")
    records = ak.with_field(records, 20 * records.npv + records.recoil.pt, "sum_et")
    binning = LibraryBinning(pt_width=1, angles=32, recoil_width=1)
    measured = LibraryInput.from_events(records, binning, conditions=conditions)
    library = build_library(measured, None, unfolding="none")
    content = correction_set(library, points=10_000)
    if len(library.conditions.names) == 1 and library.conditions.size == 1:
        CorrectionSet.model_validate(content)
    exported = correctionlib.CorrectionSet.from_string(json.dumps(content)).compound
    for low, npv, njets in ((3.0, 11.0, 0.0), (30.0, 41.3, 3.0), (12.0, 500.0, 0.0)):
        given = {"npv": npv, "rapidity": 0.7, "njets": njets}
        given = {name: given[name] for name in library.conditions.names}
        pt = np.linspace(low, 2 * low, len(EVENTS))
        found = {k: v.evaluate(pt, *given.values(), EVENTS, 0) for k, v in exported.items()}
        trends = library.sampler.trends.at(pt, library.conditions.read(given, len(pt)))
        np.testing.assert_allclose([found["offset_x"], found["offset_y"]], trends[:2], atol=1e-4)
        u = library.sample(momenta(px=pt, py=0 * pt), conditions=given, rng=1)
        ux, uy = (
            found["u_parallel"] + found["offset_x"],
            found["u_perpendicular"] + found["offset_y"],
        )
        for mine, theirs in ((ux, u.px), (uy, u.py), (found["sum_et"], u.sum_et)):
            assert stats.ks_2samp(mine, np.asarray(theirs), method="asymp").statistic < 0.05
