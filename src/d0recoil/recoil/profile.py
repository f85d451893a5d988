"""The recoil's mean and spread in bins of the boson's pT."""

from __future__ import annotations

from typing import NamedTuple

import hist
import numpy as np

from d0recoil._typing import Floats
from d0recoil.recoil import spline

_INTERVALS = 10


class Profile(NamedTuple):
    """The recoil's moments in bins of the boson's pT. They are NaN where ``weight`` is 0.

    Attributes
    ----------
    edges, pt
        The edges of the bins and the mean pT in each, in GeV.
    weight
        The sum of the weights in each bin.
    mean_parallel, rms_parallel, rms_perpendicular
        The mean and the RMS of u∥, and the RMS of u⊥, in GeV.
    mean_size, rms_size
        The mean and the RMS of abs(u), in GeV.
    rms_angle
        The RMS of ψ about π, in radians.
    """

    edges: Floats
    pt: Floats  # the mean in each bin
    weight: Floats
    mean_parallel: Floats
    rms_parallel: Floats
    rms_perpendicular: Floats
    mean_size: Floats
    rms_size: Floats
    rms_angle: Floats  # about π


def profile(recoil_map: hist.Hist, edges: Floats | None = None) -> Profile:
    """The profile of a library's map, in its own pT bins or in wider ones between ``edges``."""
    pt, psi, u = (axis.centers for axis in recoil_map.axes)
    edges = recoil_map.axes[0].edges if edges is None else np.asarray(edges, dtype=float)
    members = (pt >= edges[:-1, None]) & (pt < edges[1:, None])
    powers = recoil_map.values() @ np.column_stack([np.ones_like(u), u, u**2])
    weight = members @ powers[..., 0].sum(axis=1)
    share = members / np.where(weight > 0, weight, np.nan)[:, None]

    def mean(power: int, angular: Floats) -> Floats:
        return np.asarray(share @ (powers[..., power] @ angular))

    def rms(square: Floats, first: Floats | float = 0.0) -> Floats:
        return np.asarray(np.sqrt(np.maximum(square - first**2, 0.0)))

    flat = np.ones_like(psi)
    parallel, size = mean(1, np.cos(psi)), mean(1, flat)
    return Profile(
        edges=edges,
        pt=share @ (pt * powers[..., 0].sum(axis=1)),
        weight=weight,
        mean_parallel=parallel,
        rms_parallel=rms(mean(2, np.cos(psi) ** 2), parallel),
        rms_perpendicular=rms(mean(2, np.sin(psi) ** 2)),
        mean_size=size,
        rms_size=rms(mean(2, flat), size),
        rms_angle=rms(mean(0, (psi - np.pi) ** 2)),
    )


def typical_spread(moments: Profile, pt: Floats) -> Floats:
    """A rough RMS of the recoil at each pT, good for weighting and for starting a fit."""
    used = moments.weight > 0
    soft = np.average(moments.rms_perpendicular[used], weights=moments.weight[used])
    return np.asarray(np.hypot(max(float(soft), 0.5), 0.1 * pt))


def response_spline(moments: Profile, events: float, intervals: int = _INTERVALS) -> Floats:
    """The coefficients of a spline through -<u∥>/pT, for a map of this many effective events."""
    used = moments.weight > 0
    pt, share = moments.pt[used], moments.weight[used] / moments.weight.sum()
    precision = events * share * (pt / typical_spread(moments, pt)) ** 2
    return spline.smooth(pt, -moments.mean_parallel[used] / pt, precision, intervals, bend=0.05)


def fitted_response(moments: Profile, events: float, pt: Floats) -> Floats:
    """The smooth -<u∥>/pT, which keeps its value beyond the pT that all but 3 events lie below."""
    above = events * (1 - np.cumsum(moments.weight) / moments.weight.sum())
    last = moments.edges[1 + np.argmax(above < 3)]
    return spline.basis(np.minimum(pt, last), _INTERVALS) @ response_spline(moments, events)
