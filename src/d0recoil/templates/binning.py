"""The axes of templates, and histograms of W candidates on the same axes."""

from __future__ import annotations

import json
from typing import Any, Self

import awkward as ak
import hist
import numpy as np
from pydantic import model_validator

from d0recoil._jit import inline, kernel
from d0recoil._settings import Positive, Settings, suggest
from d0recoil._typing import Floats, Integers
from d0recoil.errors import InputError
from d0recoil.events.records import require_kind, weights
from d0recoil.events.selection import applied_cuts, detector_eta
from d0recoil.kinematics import components, magnitude, transverse_mass
from d0recoil.templates.channels import Channels, empty_hist, with_rows
from d0recoil.templates.line_shape import LineShape

OBSERVABLES = ("mt", "pt", "met")
LABELS = {"mt": "Transverse mass", "pt": "Lepton pT", "met": "Missing ET"}
N_GROUPS = 256
MAX_BINS = 4000
_TIE = 1e-12
MASS_STEP = 0.05


class Binning(Settings):
    """The bins of MT, lepton pT and MET: equal, from 0, and at most 4,000 on an axis.

    Attributes
    ----------
    bin_width
        In GeV.
    max_mt, max_pt
        Where the axes end, in GeV. ``max_pt`` holds for MET too.
    """

    bin_width: Positive = 0.5
    max_mt: Positive = 200.0
    max_pt: Positive = 100.0

    @model_validator(mode="after")
    def _whole_bins(self) -> Self:
        for name in ("max_mt", "max_pt"):
            bins = getattr(self, name) / self.bin_width
            if bins > MAX_BINS + 0.5:
                raise ValueError(
                    f"{name} / bin_width gives {bins:.0f} bins, and the limit is {MAX_BINS}"
                )
            if bins < 0.5 or abs(bins - round(bins)) > 1e-6:
                raise ValueError(f"{name} must be a multiple of bin_width, {self.bin_width:g}")
        return self


def observable_axis(name: str, binning: Binning | None = None) -> hist.axis.Regular:
    """The axis of ``"mt"``, ``"pt"`` or ``"met"``, with an overflow bin and no underflow bin."""
    if name not in OBSERVABLES:
        raise InputError(f"There is no observable {name!r}. {suggest(name, OBSERVABLES)}")
    binning = binning or Binning()
    stop = binning.max_mt if name == "mt" else binning.max_pt
    bins = round(stop / binning.bin_width)
    return hist.axis.Regular(
        bins, 0, stop, name=name, label=f"{LABELS[name]} [GeV]", underflow=False
    )


def mass_axis(line_shape: LineShape) -> hist.axis.Variable:
    """The axis of generated mass, with both flow bins.

    Bins are 0.05 GeV wide within 4 GeV of the peak and grow beyond. Every edge lies a whole number
    of such steps from the mass.
    """
    steps = list(range(81))
    while steps[-1] * MASS_STEP < 250:
        steps.append(steps[-1] + 1 + (steps[-1] - 80) // 16)
    offsets = MASS_STEP * np.array(steps)
    edges = line_shape.mass + np.concatenate([-offsets[:0:-1], offsets])
    return hist.axis.Variable(
        edges[edges > line_shape.mass / 4], name="mass", label="Generated mass [GeV]"
    )


@inline
def limited(position: float, last: float) -> Any:
    """The whole part, from 0 to ``last`` even for NaN, so that it is safe as an index."""
    above = position if position > 0 else 0.0
    return np.int32(min(last, above))


@inline
def _bin(values: Floats, width: float, end: float, bins: Integers) -> None:
    overflow = end / width + 0.5
    for i in range(len(values)):
        bins[i] = limited(values[i] / width, overflow)


@kernel
def find_bins(mt: Floats, pt: Floats, met: Floats, axes: tuple[float, float, float]) -> Integers:
    """(observable, event), for data and templates. Hist.fill rounds otherwise on some edges."""
    (width, end_mt, end_pt), bins = axes, np.empty((3, len(pt)), np.uint32)
    _bin(mt, width, end_mt, bins[0])
    _bin(pt, width, end_pt, bins[1])
    _bin(met, width, end_pt, bins[2])
    return bins


def in_channels(bins: Integers, channel: Integers, binning: Binning) -> Integers:
    """The bins' places among the rows of all channels."""
    ends = np.array([[binning.max_mt], [binning.max_pt], [binning.max_pt]])
    return np.asarray(bins + np.rint(ends / binning.bin_width + 1).astype(np.uint32) * channel)


def bins_of_w(events: ak.Array, binning: Binning, channels: Channels) -> Integers:
    """The row of each measured W record in each observable."""
    require_kind(events, "W")
    lepton, met = events["lepton"], events["met"]
    mt = transverse_mass(lepton, met)
    if unusable := np.count_nonzero(~np.isfinite(mt + weights(events))):
        raise InputError(
            f"{unusable:,} W events have a momentum or weight that is not finite. Drop them first."
        )
    axes = binning.bin_width, binning.max_mt, binning.max_pt
    # Rounded values often lie on an edge. If all went up, the spectrum would move by half a step.
    px, py = components(lepton)
    nudge = np.where(px * py < -_TIE * px**2, 1 - _TIE, 1 + _TIE)
    bins = find_bins(mt, nudge * magnitude(px, py), nudge * magnitude(*components(met)), axes)
    if not channels.names:
        return bins
    eta = detector_eta(lepton, events, applied_cuts(events).get("radius"))
    return in_channels(bins, channels._index(channels._positive(events, "l_charge"), eta), binning)


def histogram_w(
    events: ak.Array, binning: Binning | None = None, *, channels: Channels | None = None
) -> dict[str, hist.Hist[Any]]:
    """Histogram MT, the lepton's pT and MET of W candidates, for the fits.

    Parameters
    ----------
    events
        W records that have passed `d0recoil.events.select_w`.
    binning, channels
        Those of the templates. Channels add a second axis.

    Returns
    -------
    dict
        The weighted histograms ``"mt"``, ``"pt"`` and ``"met"``, with axes in GeV.

    Examples
    --------
    This continues the example of `~d0recoil.simulation.simulate_w`.

    >>> from d0recoil.events import select_w
    >>> candidates = select_w(w, radius=Detector().radius).events
    >>> data = histogram_w(candidates)
    >>> list(data)
    ['mt', 'pt', 'met']
    >>> data["mt"].sum().value == len(candidates)
    True
    """
    binning, channels, histograms = binning or Binning(), channels or Channels(), {}
    bins, weight = bins_of_w(events, binning, channels), weights(events)
    for name, rows in zip(OBSERVABLES, bins, strict=True):
        axis = observable_axis(name, binning)
        empty = empty_hist(axis, channels=channels, storage=hist.storage.Weight())
        sums = (np.bincount(rows, each, empty.size).astype(float) for each in (weight, weight**2))
        histograms[name] = with_rows(empty, *sums)
        vars(empty)["selection"] = json.dumps(applied_cuts(events))
    return histograms
