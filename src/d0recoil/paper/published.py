"""The numbers of arXiv:0907.3713 in MeV, which are only ever shown beside ours."""

from __future__ import annotations

from typing import Any

from d0recoil.fitting.fits import RANGES


def _by_fit(*values: Any) -> dict[str, Any]:
    return dict(zip(RANGES, values, strict=True))


SPREADS = {"paper": _by_fit(5, 8, 17, 40), "parameterized": _by_fit(6, 7, 19, 42)}
TABLE_1 = {
    "recoil_statistics": SPREADS["paper"],
    "fsr": _by_fit(1, 2, 2, 1),
    "acceptance": _by_fit(*["< 2"] * 4),
    "efficiency": _by_fit(7, 7, 8, 7),
    "window": _by_fit(2, 4, 1, 7),
    "unfolding": _by_fit(3, 3, 3, 3),
    "other": _by_fit(8, 9, 9, 10),  # the rows above but the first, in quadrature
    "total": _by_fit(9, 12, 19, 41),
}
TABLE_2 = _by_fit(
    (6, 15, 15, 2, 7), (5, 19, 12, 3, 8), (0, 19, 15, 7, 8), (-5, 27, 15, 16, 10)
)  # fmt: skip
FSR_FRACTION, FSR_REMOVED = 0.06, 0.25
