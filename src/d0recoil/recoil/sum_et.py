"""The ΣE_T histograms: their unfolding, and the distribution of SET for a drawn recoil.

An event with a large SET has a noisier recoil, so SET depends on how far ψ and abs(u) lie from
what the boson's pT predicts. An efficiency in SET turns that link into a shift of the fits. One
histogram holds (pT, abs(u), SET), and another shares each of its cells out over ψ.
"""

from __future__ import annotations

from typing import NamedTuple

import hist
import numpy as np

from d0recoil._typing import Floats, Integers
from d0recoil.recoil.binning import parents, widen
from d0recoil.recoil.measured import LibraryInput
from d0recoil.recoil.response import BosonResponse
from d0recoil.unfolding.folding import Folding, bayes_step, bayes_steps

# The prior knows no link between SET and ψ. One step finds three quarters of it, and three steps
# all that the bins can hold.
_ANGLE_STEPS = 3


def unfold_sum_et(
    measured: LibraryInput, response: BosonResponse | None, recoil_map: hist.Hist
) -> hist.Hist | None:
    """The map of (true pT, abs(u), SET): one D'Agostini iteration from the recoil map."""
    if measured.sum_et.weight.sum() <= 0:
        return None
    pt, wide_u, sum_et = measured.binning.sum_et_axes()
    values = measured.sum_et.dense()
    if response is not None:
        marginal = widen(recoil_map.values().sum(axis=1), (pt, recoil_map.axes[2]), (pt, wide_u))
        prior = np.repeat(marginal, sum_et.size, axis=1)[None]
        folding = Folding(response.hist.values().sum(axis=0, keepdims=True))
        step = bayes_step(folding, values.reshape(prior.shape), prior)
        values = step.unfolded.reshape(values.shape)
    return hist.Hist(pt, wide_u, sum_et, data=values)


def unfold_sum_et_angles(
    measured: LibraryInput, response: BosonResponse | None, recoil_map: hist.Hist
) -> hist.Hist | None:
    """The map of (true pT, folded ψ, abs(u), SET), starting from the recoil map."""
    if measured.sum_et_angles is None or measured.sum_et_angles.weight.sum() <= 0:
        return None
    even, axes = measured.binning.measured_angle_axes(), measured.binning.angle_map_axes()
    seen = measured.sum_et_angles.dense()
    sizes, sums = np.nonzero(seen.any(axis=(0, 1)))
    values = _mirrored(seen[:, :, sizes, sums])
    if response is not None:
        prior = _mirrored(widen(recoil_map.values(), recoil_map.axes, even[:3]))[:, :, sizes]
        values = bayes_steps(response.coarse_folding, values, prior, _ANGLE_STEPS, figures=False)[0]
    starts = np.searchsorted(even[1].centers, axes[1].edges[:-1])
    folded = 2 * np.add.reduceat(values[: len(values) // 2], starts)
    unfolded = hist.Hist(*axes)
    unfolded.view()[:, :, sizes, sums] = folded.transpose(1, 0, 2)
    return unfolded


def _mirrored(values: Floats) -> Floats:
    """With half of each event at -ψ, and ψ as the first index."""
    return np.ascontiguousarray((0.5 * (values + values[:, ::-1])).transpose(1, 0, 2))


class Conditional(NamedTuple):
    """SET for each cell of a recoil map. The sum of a cell's three offsets is its row."""

    weights: Floats  # (row, SET)
    by_pt: Integers
    by_angle: Integers
    by_size: Integers


def conditional_sum_et(
    recoil_map: hist.Hist, sum_et_map: hist.Hist, angle_map: hist.Hist | None
) -> Conditional:
    """Every cell that the recoil map fills has a row with content."""
    (pt, psi, u), (_, wide_u, sum_et) = recoil_map.axes, sum_et_map.axes
    content = sum_et_map.values()
    # Only events without a SET, or cancelled by negative weights, leave a needed row empty.
    needed = widen(recoil_map.values().sum(axis=1), (pt, u), (pt, wide_u)) > 0
    gaps = needed & (content.sum(axis=2) <= 0)
    content = np.where(gaps[..., None], content.sum(axis=(0, 1)), content)
    if angle_map is None:
        weights, rows, angles = content[:, None], np.arange(pt.size), np.zeros(psi.size, int)
    else:
        wide_pt, folded, _, wide_sum_et = angle_map.axes
        content, by_angle = widen(content, [pt], [wide_pt])[:, None], angle_map.values()
        totals = by_angle.sum(axis=1, keepdims=True)
        shares = np.divide(
            by_angle, totals, out=np.full_like(by_angle, 1 / folded.size), where=totals > 0
        )
        weights = content * shares[..., parents(sum_et, wide_sum_et)]
        weights = np.where(weights.any(axis=3, keepdims=True), weights, content)
        rows = parents(pt, wide_pt)
        angles = folded.index(np.pi - np.abs(np.pi - psi.centers))
    _, n_angles, n_sizes, _ = weights.shape
    offsets = rows * n_angles * n_sizes, angles * n_sizes, parents(u, wide_u)
    return Conditional(weights.reshape(-1, sum_et.size), *(x.astype(np.uint32) for x in offsets))
