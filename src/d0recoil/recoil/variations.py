"""A recoil model with its response or its resolution scaled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from d0recoil._typing import Floats, Keys
from d0recoil.kinematics import magnitude
from d0recoil.recoil.model import Columns, KeyedModel
from d0recoil.recoil.profile import Profile


@dataclass(frozen=True, eq=False, repr=False)
class VariedRecoil(KeyedModel):
    """u = response · mean + resolution · (drawn u - mean), with the mean at the boson's pT."""

    nominal: KeyedModel
    pt: Floats
    mean_response: Floats
    response: float
    resolution: float

    @property
    def reach(self) -> float:
        return self.nominal.reach

    def draw(self, px: Floats, py: Floats, keys: Keys) -> Columns:
        columns = self.nominal.draw(px, py, keys)
        mean = -np.interp(magnitude(px, py), self.pt, self.mean_response)
        for name, boson in (("px", px), ("py", py)):
            columns[name] *= self.resolution
            columns[name] += (self.response - self.resolution) * mean * boson
        return columns

    def __repr__(self) -> str:
        return f"<Recoil with response × {self.response:.5g}, resolution × {self.resolution:.5g}>"


def statistical_errors(
    moments: Profile, response: Floats, fourth_moment: float, events: float
) -> tuple[float, float]:
    """The relative errors of the mean u∥ and of the RMS, over all of a library's events.

    ``response`` is the smooth one in each bin, and ``fourth_moment`` is <u⊥⁴>.
    """
    used = moments.weight > 0

    def mean(values: Floats) -> float:
        return float(np.average(values[used], weights=moments.weight[used]))

    smooth = -response * moments.pt
    along = mean(moments.rms_parallel**2 + (moments.mean_parallel - smooth) ** 2)
    kurtosis = fourth_moment / mean(moments.rms_perpendicular**2) ** 2
    # The RMS is measured twice in each event, along and across.
    return (
        float(np.sqrt(along / events) / abs(mean(smooth))),
        float(np.sqrt((kurtosis - 1) / (8 * events))),
    )
