import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from d0recoil.errors import InputError
from d0recoil.unfolding import folding as module
from d0recoil.unfolding.folding import Folding, bayes_step, bayes_steps


def dense(kernel):
    """The whole matrix, from (circular index, true bin) to (circular index, measured bin)."""
    n = len(kernel)
    return np.block([[kernel[(j - k) % n] for k in range(n)] for j in range(n)])


def obvious_step(kernel, data, prior):
    matrix = dense(kernel)
    efficiency = matrix.sum(axis=0)
    unfolded, unexplained = np.zeros(prior.shape), 0.0
    for u in range(data.shape[2]):
        joint = matrix * prior[:, :, u].ravel()
        folded, counts = joint.sum(axis=1), data[:, :, u].ravel()
        shared = counts[folded > 0] @ (joint[folded > 0] / folded[folded > 0, None])
        unfolded[:, :, u] = (shared / np.where(efficiency, efficiency, 1)).reshape(len(prior), -1)
        unexplained += counts[folded == 0].sum()
    return unfolded, unexplained


def problem(seed, shape, even, mirrored, filled=0.3, decades=0):
    n_shift, n_measured, n_true, n_spectator = shape
    rng = np.random.default_rng(seed)

    def sparse(*size):
        return rng.random(size) * (rng.random(size) < filled)

    kernel = sparse(n_shift, n_measured, n_true) / (2 * n_shift * n_measured)
    kernel *= abs(np.subtract.outer(np.arange(n_measured), np.arange(n_true))) < 6
    data, prior = sparse(n_shift, n_measured, n_spectator), sparse(n_shift, n_true, n_spectator)
    prior *= 10 ** (-decades * rng.random(prior.shape))
    data *= 100 * (rng.random(n_spectator) < 0.8)
    prior *= rng.random(n_spectator) < 0.8
    if even:
        kernel = kernel + kernel[-np.arange(n_shift)]
    if mirrored:
        data, prior = data + data[::-1], prior + prior[::-1]
    return kernel, data, prior


@pytest.mark.parametrize("n_shift", [1, 2, 7, 12])
@pytest.mark.parametrize("even", [False, True])
@pytest.mark.parametrize("mirrored", [False, True])
def test_equals_the_dense_twin(n_shift, even, mirrored, monkeypatch):
    monkeypatch.setattr(module, "_GROUP_CELLS", 1)  # several groups of spectators
    kernel, data, prior = problem(1, (n_shift, 55, 30, 40), even, mirrored)
    folding, matrix = Folding(kernel), dense(kernel)
    folded = (matrix @ prior.reshape(-1, 40)).reshape(data.shape)
    pulled = (matrix.T @ data.reshape(-1, 40)).reshape(prior.shape)
    assert_allclose(folding.fold(prior), folded, rtol=1e-8)
    assert_allclose(folding.fold(-prior), -folded, rtol=1e-8)
    assert_allclose(folding.pull_back(data), pulled, rtol=1e-8)
    assert_allclose(folding.efficiency, matrix.sum(axis=0)[:30])

    step = bayes_step(folding, data, prior)
    unfolded, unexplained = obvious_step(kernel, data, prior)
    assert_allclose(step.unfolded, unfolded, rtol=1e-9, atol=1e-8)
    assert_array_equal(step.unfolded > 0, unfolded > 0)
    assert_allclose(step.folded, folded, rtol=1e-8)
    assert step.unexplained == pytest.approx(unexplained)


@pytest.mark.parametrize("mirrored", [False, True])
def test_repeated_steps_and_their_record(mirrored, monkeypatch):
    monkeypatch.setattr(module, "_GROUP_CELLS", 1)
    kernel, data, prior = problem(3, (6, 9, 7, 40), True, mirrored)
    steps = bayes_steps(Folding(kernel), data, prior, 3)
    for i in range(3):
        unfolded, unexplained = obvious_step(kernel, data, prior)
        scaled = prior / prior.sum(axis=(0, 1)).clip(1e-30) * unfolded.sum(axis=(0, 1))
        folded = (dense(kernel) @ unfolded.reshape(-1, 40)).reshape(data.shape)
        used = (data > 0) & (folded > 0)
        assert steps.totals[i] == pytest.approx(unfolded.sum())
        assert steps.changes[i] == pytest.approx(abs(unfolded - scaled).sum() / 2 / unfolded.sum())
        assert steps.deviances[i] == pytest.approx(
            2 * data[used] @ np.log(data[used] / folded[used])
        )
        prior = unfolded
    assert_allclose(steps.unfolded, unfolded, rtol=1e-9, atol=1e-8)
    assert steps.unexplained == pytest.approx(unexplained)


@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(
    seed=st.integers(0, 2**32),
    shape=st.tuples(st.integers(1, 16), st.integers(1, 6), st.integers(1, 6), st.integers(1, 3)),
    even=st.booleans(),
    mirrored=st.booleans(),
    filled=st.sampled_from([0.05, 0.3, 1]),
    decades=st.sampled_from([0, 12, 40, 300]),
)
def test_unfolding_conserves_events(seed, shape, even, mirrored, filled, decades):
    kernel, data, prior = problem(seed, shape, even, mirrored, filled, decades)
    folding = Folding(kernel)
    for _ in range(3):
        unfolded, unexplained = obvious_step(kernel, data, prior)
        step = bayes_step(folding, data, prior)
        seen = (step.unfolded * folding.efficiency[:, None]).sum()
        assert seen + step.unexplained == pytest.approx(data.sum(), rel=1e-9)
        assert step.unexplained == pytest.approx(unexplained)
        assert step.unfolded.min() >= 0
        assert step.folded.min() >= 0
        assert not step.unfolded[unfolded == 0].any()
        prior = step.unfolded


@pytest.mark.parametrize("decades", [12, 30, 315])
@pytest.mark.parametrize("mirrored", [False, True])
def test_lone_event_far_in_the_tail_of_a_smooth_prior(decades, mirrored):
    kernel = np.zeros((128, 3, 3))
    kernel[[-1, 0, 1]] = np.multiply.outer([0.2, 0.6, 0.2], 0.1 + 0.6 * np.eye(3))
    angle = (np.arange(128) + 0.5) * 2 * np.pi / 128
    prior = 10 ** (-decades * (1 + np.cos(angle)) / 2)[:, None, None] * np.ones((3, 1))
    data = np.zeros_like(prior)
    data[60:68], data[1, 1] = 1000, 1
    if mirrored:
        data = data + data[::-1]
    unfolded = bayes_step(Folding(kernel), data, prior).unfolded
    assert 0.9 * unfolded[:3].sum() == pytest.approx(1, rel=1e-6)
    assert_allclose(unfolded, obvious_step(kernel, data, prior)[0], rtol=1e-6)


@pytest.mark.parametrize("n_shift", [128, 1001])
def test_round_off_never_fills_unreachable_cells(n_shift):
    rng = np.random.default_rng(2)
    kernel = np.zeros((n_shift, 2, 2))
    kernel[:3] = rng.random((3, 2, 2)) / 6
    true = rng.exponential(size=(n_shift, 2, 500)) * (rng.random((n_shift, 2, 500)) < 1 / n_shift)
    reachable = sum(np.roll(true, s, axis=0) for s in range(3)).any(axis=1)
    assert_array_equal(Folding(kernel).fold(true).any(axis=1), reachable)


def test_a_response_that_sees_nothing():
    step = bayes_step(Folding(np.zeros((4, 2, 3))), np.ones((4, 2, 1)), np.ones((4, 3, 1)))
    assert step.unexplained == 8
    assert not step.unfolded.any()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.full((2, 2, 1), np.nan), "NaN"),
        (-np.ones((2, 2, 1)), "below zero"),
        (np.ones((2, 3, 1)), "shape"),
        (np.ones((2, 2, 2)), "spectator bins"),
    ],
)
def test_bad_arrays_are_refused(data, message):
    with pytest.raises(InputError, match=message):
        bayes_step(Folding(np.full((2, 2, 2), 0.2)), data, np.ones((2, 2, 1)))


@pytest.mark.parametrize("kernel", [[[1.0]], [[[-0.1]]], [[[np.nan]]], np.ones((1, 0, 1))])
def test_bad_kernels_are_refused(kernel):
    with pytest.raises(InputError):
        Folding(kernel)
