"""Finding a cut on the recoil that was made before the events reached us."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from d0recoil.kinematics import components, magnitude

TAIL = 120
_FEWEST = 8
_ALARM = 1e-4


class Edge(NamedTuple):
    """The largest recoil in GeV, and the chance that a tail with no cut ends as abruptly."""

    largest: float
    p_value: float

    @property
    def message(self) -> str | None:
        """What is wrong, or None."""
        if self.p_value >= _ALARM:
            return None
        return (
            f"The recoils of the Z events stop abruptly at {self.largest:.1f} GeV, so the sample "
            "seems to have had a cut on the recoil. A library must know how often a boson fails "
            "that cut: without those events the mass is wrong by hundreds of MeV and the width by "
            "GeV. Make the Z files again with no cut on the recoil or on MET."
        )


def recoil_edge(recoil: Any, events: int | None = None) -> Edge:
    """Test whether the largest recoils crowd below a limit.

    Of the 240 largest, or the largest fifth, the top eighth's gaps are set against the rest.
    The p-value is exact for an exponential tail, and errs high for a heavier one.

    Parameters
    ----------
    recoil
        A vector array. It may hold only the 241 largest of a sample of ``events``.
    """
    sizes = np.sort(magnitude(*components(recoil)))[::-1]
    k = min(TAIL, (events or len(sizes)) // 10)
    if k < _FEWEST or len(sizes) <= 2 * k:
        return Edge(float(sizes[0]) if len(sizes) else 0.0, 1.0)
    # For an exponential tail, i · (x[i-1] - x[i]) are independent exponentials of one mean.
    gaps = np.arange(1, 2 * k + 1) * -np.diff(sizes[: 2 * k + 1])
    top = k // 4
    if gaps.sum() <= 0:
        return Edge(float(sizes[0]), 0.0)
    share = gaps[:top].sum() / gaps.sum()
    return Edge(float(sizes[0]), float(special.betainc(top, 2 * k - top, share)))
