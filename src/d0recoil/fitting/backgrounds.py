"""Backgrounds among the W candidates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from d0recoil._settings import suggest
from d0recoil._typing import Floats, Integers
from d0recoil.errors import InputError
from d0recoil.fitting.rebinning import Aligned, align
from d0recoil.templates.binning import OBSERVABLES


@dataclass(frozen=True)
class Background:
    """One background, whose fraction is a nuisance parameter with a Gaussian constraint.

    Attributes
    ----------
    name
        Its name in results.
    hists
        Its shape in each fitted observable (``"mt"``, ``"pt"``, ``"met"``) after the W selection:
        UHI histograms of any normalisation. Flow bins count towards the total. One without
        an axis of channels has the same shape and fraction in every channel.
    fraction
        Its share of all selected W candidates, inside the fit range or not.
    uncertainty
        The absolute uncertainty of that share: 0.002 for (1.5 ± 0.2)%.
    """

    name: str
    hists: Mapping[str, Any] = field(repr=False)
    fraction: float
    uncertainty: float = 0.0

    def __post_init__(self) -> None:
        for what, value in (("fraction", self.fraction), ("uncertainty", self.uncertainty)):
            if not 0 <= value < 1:
                raise InputError(
                    f"Background {self.name!r}: the {what} is {value}, but must be at least 0 and "
                    "below 1. Write 1.5% as 0.015."
                )
        for name in self.hists:
            if name not in OBSERVABLES:
                raise InputError(
                    f"Background {self.name!r}: there is no observable {name!r}. "
                    f"{suggest(name, OBSERVABLES)}"
                )

    def shape(
        self, observable: str, edges: Floats, needed: Integers, shares: Mapping[str, float] = {}
    ) -> Aligned:
        """The probability of each bin, with its variance, given the signal's share by channel."""
        what = f"The {observable} histogram of background {self.name!r}"
        if observable not in self.hists:
            raise InputError(f"{what} is missing. Give one, or leave out the fits that need it.")
        channels = list(shares) if len(getattr(self.hists[observable], "axes", ())) > 1 else []
        values, variances, edge_indices, total = align(
            self.hists[observable], edges, needed, what, channels
        )
        if not total > 0:
            raise InputError(f"{what} is empty.")
        # A storage without variances reports its values as such, which is true only of counts.
        if variances is None or (np.array_equal(values, variances) and np.any(values % 1)):
            variances = np.zeros_like(values)
        if shares and not channels:
            values, variances = (np.kron(list(shares.values()), v) for v in (values, variances))
        return Aligned(values / total, variances / total**2, edge_indices, 1.0)


def check_backgrounds(backgrounds: Sequence[Background]) -> None:
    names = [each.name for each in backgrounds]
    if len(set(names)) < len(names):
        raise InputError(f"Each background needs a name of its own, but they are {names}.")
    if (total := sum(each.fraction for each in backgrounds)) >= 1:
        raise InputError(f"The background fractions add up to {total:g}, which leaves no signal.")
