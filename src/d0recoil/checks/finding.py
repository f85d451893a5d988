"""The outcome of one check of a sample."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from d0recoil.fitting.results import plain

# The p-value below which any check fails. A run makes under a hundred, so errs less than 1%.
ALARM = 1e-4


@dataclass(frozen=True)
class Finding:
    """What one check found, whether it passed or not.

    Attributes
    ----------
    check
        What was looked for, such as "lower cut" or "repeats".
    quantity
        Where it was looked for, such as "lepton pT".
    value
        What was found, in GeV where it has a unit: where the events end, a median, or a share.
    p_value
        An upper bound on the chance of this in a sound sample. None where a fixed rule decides.
    passed
        Whether the sample is as the method assumes.
    message
        The outcome in whole sentences, with the remedy if the check failed.
    """

    check: str
    quantity: str
    value: float
    p_value: float | None
    passed: bool
    message: str

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON."""
        return dict(plain(asdict(self)))
