"""The axes of templates, and histograms of W candidates on the same axes."""

from __future__ import annotations

from typing import Any, Self

import awkward as ak
import hist
import numpy as np
from pydantic import model_validator

from d0recoil._settings import Positive, Settings, suggest
from d0recoil.errors import InputError
from d0recoil.events.records import require_kind, weights
from d0recoil.kinematics import components, magnitude, transverse_mass
from d0recoil.templates.line_shape import LineShape

OBSERVABLES = ("mt", "pt", "met")
LABELS = {"mt": "Transverse mass", "pt": "Lepton pT", "met": "Missing ET"}
N_GROUPS = 256
MAX_BINS = 4000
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


def group_axis() -> hist.axis.Integer:
    """The axis of statistically independent groups of events, without flow bins."""
    return hist.axis.Integer(0, N_GROUPS, name="group", underflow=False, overflow=False)


def histogram_w(events: ak.Array, binning: Binning | None = None) -> dict[str, hist.Hist[Any]]:
    """Histograms of MT, lepton pT and MET for W records that have passed the selection."""
    require_kind(events, "W")
    binning = binning or Binning()
    weight = weights(events)
    columns = {
        "mt": transverse_mass(events["lepton"], events["met"]),
        "pt": magnitude(*components(events["lepton"])),
        "met": magnitude(*components(events["met"])),
    }
    if unusable := np.count_nonzero(~np.isfinite(columns["mt"] + weight)):
        raise InputError(
            f"{unusable:,} W events have a momentum or weight that is not finite. Drop them first."
        )
    histograms = {}
    for name, values in columns.items():
        axis = observable_axis(name, binning)
        # The rule of the template loop. Hist.fill rounds differently on some edges.
        index = np.minimum(values / binning.bin_width, axis.size).astype(np.intp)
        histograms[name] = hist.Hist(axis, storage=hist.storage.Weight())
        histograms[name][...] = np.column_stack(
            [np.bincount(index, each, axis.extent) for each in (weight, weight**2)]
        )
    return histograms
