"""Setting a subtracted background against the Z events that resemble it.

A background such as top pairs has real MET, so it lies in the tails of the imbalance u + r·pT.
Negative weights therefore cancel within rings of that imbalance, and a ring that is left with a
deficit passes it to the neighbouring rings. Cancelling between neighbours in (pT, ψ, abs(u)) would
take much of the deficit of an empty region from the core, and leave the tails too high.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import optimize

from d0recoil._typing import Floats, Integers

_RING_SCALE, _RING_STEP = 10.0, 0.1  # rings are 1 GeV wide near 0, and 10% far out
_ANGLES, _PT_SCALE, _PT_STEP = 16, 5.0, 0.08


def cancel_in_rings(
    pt: Floats, along: Floats, across: Floats, weight: Floats, others: Sequence[Integers] = ()
) -> Floats:
    """Weights that are not negative, with the same sum and nearly the same distribution.

    ``along`` and ``across`` are the recoil's components. Within a ring, events are pooled in blocks
    of pT, angle and the ``others``, which double in size until none is negative.
    """
    if not (weight < 0).any():
        return weight
    if weight.sum() <= 0:
        return np.zeros_like(weight)
    response = np.clip(-float(weight @ along) / max(float(weight @ pt), 1e-300), 0.3, 1.2)
    along = along + response * pt
    rings = (np.arcsinh(np.hypot(along, across) / _RING_SCALE) / _RING_STEP).astype(int)
    angle = (np.arctan2(np.abs(across), along) * (_ANGLES / np.pi * (1 - 1e-9))).astype(int)
    blocks = [(np.arcsinh(pt / _PT_SCALE) / _PT_STEP).astype(int), angle, *others]
    while True:
        indices = rings, *blocks
        block = np.ravel_multi_index(indices, [int(each.max()) + 1 for each in indices])
        if block.max() > 20 * len(block):
            block = np.unique(block, return_inverse=True)[1]
        net = np.bincount(block, weight)
        kept = np.where(weight * np.sign(net)[block] > 0, weight, 0.0)
        total = np.bincount(block, kept)
        weight = kept * np.divide(net, total, out=np.zeros_like(net), where=total != 0)[block]
        if not (weight < 0).any():
            return weight
        if not any(each.any() for each in blocks):
            break
        blocks = [each // 2 for each in blocks]
    # The weight beyond each ring must fall. The nearest such curve errs to neither side.
    net = np.bincount(rings, weight)
    beyond = optimize.isotonic_regression(np.cumsum(net[::-1])).x.clip(0, net.sum())
    wanted = np.diff(beyond, prepend=0.0)[::-1]
    weight = weight * np.divide(wanted, net, out=np.zeros_like(net), where=net > 0)[rings]
    return np.asarray(np.maximum(weight, 0.0) * (net.sum() / weight.sum()))
