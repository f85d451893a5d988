"""The unfolding beside PyUnfold and beside sparse matrix products, in CPU time on one core."""

from __future__ import annotations

import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import hist
import numpy as np
import scipy.sparse
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

from d0recoil.unfolding import Response, unfold

ITERATIONS = 10


def general() -> list[dict[str, Any]]:
    """100 bins with both kinds of error against PyUnfold, and 2,000 bins in under 1 GB."""
    import pyunfold

    migration, truth, data = _smeared_spectrum(100)

    def ours() -> Any:
        response = Response.from_migration(migration, true="true", truth=truth)
        result = unfold(data, response, iterations=ITERATIONS, errors=True)
        result.response_covariance()  # PyUnfold always computes this too
        return result

    def theirs() -> Any:
        pairs, generated = migration.values(), truth.values()
        return pyunfold.iterative_unfold(
            data=data.values(),
            data_err=np.sqrt(data.values()),
            response=pairs / generated,
            response_err=np.sqrt(pairs) / generated,
            efficiencies=pairs.sum(axis=0) / generated,
            efficiencies_err=np.sqrt(pairs.sum(axis=0)) / generated,
            ts_stopping=0,
            max_iter=ITERATIONS,
        )

    ours()  # compiles
    result, seconds = _timed(ours)
    reference, baseline_seconds = _timed(theirs)
    # Values only: PyUnfold's errors are not the derivatives of its own result.
    assert_allclose(result.hist.values(), reference["unfolded"], rtol=1e-9)
    row = {
        "work": "General unfolding, 100 bins, 10 iterations, with errors",
        "baseline": "PyUnfold",
        "seconds": seconds,
        "baseline_seconds": baseline_seconds,
        "target": 100,
    }
    return [row, _many_bins()]


def _many_bins() -> dict[str, Any]:
    """PyUnfold would need 64 GB for one array here, so there is no time to compare with."""
    tracemalloc.start()
    try:
        migration, truth, data = _smeared_spectrum(2000)
        response = Response.from_migration(migration, true="true", truth=truth)
        result, seconds = _timed(lambda: unfold(data, response, iterations=ITERATIONS, errors=True))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    expected = _plain_steps(response.probabilities, data.values()[:, np.newaxis])
    assert_allclose(result.hist.values(), expected[:, 0], rtol=1e-9)
    assert peak < 1e9, f"2,000 bins took {peak / 1e9:.2f} GB"
    return {
        "work": f"General unfolding, 2,000 bins, with errors, in {peak / 1e9:.2f} GB of arrays",
        "baseline": None,
        "seconds": seconds,
        "baseline_seconds": None,
        "target": None,
    }


def library() -> list[dict[str, Any]]:
    """18,000 recoils on 236 × 128 × 195 cells, each entered at ψ and -ψ.

    The baseline shares one sparse matrix among all |u| bins and skips the empty ones, which lets
    it run at the full size too.
    """
    rng = np.random.default_rng(1)
    fine = np.arange(0, 50, 0.25)
    pt = hist.axis.Variable([*fine, *np.geomspace(50, 300, 37)], name="pt")
    psi = hist.axis.Regular(128, 0, 2 * np.pi, circular=True, name="psi")
    u = hist.axis.Variable([*fine[:160], *np.geomspace(40, 300, 36)], name="u")

    def smeared(mean: Any, sigma: float) -> Any:
        return mean + sigma * (rng.normal(size=len(mean)) + 1j * rng.normal(size=len(mean)))

    true = np.repeat(pt.centers, 20_000)
    seen = smeared(true, 1.5)
    shift = np.rint(np.angle(seen) / psi.widths[0]).astype(int) % 128
    counts = hist.Hist(hist.axis.Integer(0, 128), pt, hist.axis.Variable(pt.edges))
    kernel = counts.fill(shift, abs(seen), true).fill(-shift % 128, abs(seen), true).values()
    kernel = kernel / 40_000

    true = rng.gamma(1.3, 7, 18_000)
    seen, recoil = smeared(true, 1.5), smeared(-0.65 * true, 3.5)
    data = hist.Hist(pt, psi, u).fill(abs(seen), np.angle(recoil / seen), abs(recoil))
    data.view()[...] = (data.values() + data.values()[:, ::-1]) / 2

    def ours() -> Any:
        response = Response(kernel, true=pt, measured=pt, circular=psi)
        return unfold(data, response, iterations=ITERATIONS).hist.values()

    def theirs() -> Any:
        blocks = [scipy.sparse.csr_array(block) for block in kernel]
        rows = [[blocks[j - k] for k in range(128)] for j in range(128)]
        cells = data.values().swapaxes(0, 1).reshape(-1, len(u))
        used, result = cells.any(axis=0), np.zeros(cells.shape)
        result[:, used] = _plain_steps(scipy.sparse.block_array(rows, format="csr"), cells[:, used])
        return result.reshape(128, len(pt), len(u)).swapaxes(0, 1)

    ours()  # compiles
    values, seconds = _timed(ours)
    reference, baseline_seconds = _timed(theirs)
    assert_allclose(values, reference, rtol=1e-8, atol=1e-10)
    row = {
        "work": "The library's unfolding, 236 × 128 × 195 cells, 10 iterations",
        "baseline": "scipy.sparse products at the same size",
        "seconds": seconds,
        "baseline_seconds": baseline_seconds,
        "target": 10,
    }
    return [row]


def _smeared_spectrum(bins: int) -> tuple[Any, Any, Any]:
    """A migration with a resolution of two bins and 10% misses, its truth, and data."""
    rng = np.random.default_rng(1)
    measured, true = (hist.axis.Regular(bins, 0, bins, name=name) for name in ("measured", "true"))
    values = rng.uniform(0, bins, 1000 * bins)
    seen = rng.normal(values, 2)
    found = rng.random(len(values)) < 0.9
    migration = hist.Hist(measured, true).fill(seen[found], values[found])
    data = hist.Hist(measured)
    data.view()[...] = rng.poisson(1000 * np.exp(-2 * measured.centers / bins))
    return migration, hist.Hist(true).fill(values), data


def _plain_steps(matrix: Any, data: Any) -> Any:
    efficiency = matrix.sum(axis=0)[:, np.newaxis]
    estimate = np.ones((matrix.shape[1], data.shape[1]))
    for _ in range(ITERATIONS):
        folded = matrix @ estimate
        ratio = np.divide(data, folded, out=np.zeros(data.shape), where=folded > 0)
        estimate *= matrix.T @ ratio / efficiency
    return estimate


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    with threadpool_limits(1):
        start = time.process_time()
        return work(), time.process_time() - start


if __name__ == "__main__":
    print(*general(), *library(), sep="\n")
