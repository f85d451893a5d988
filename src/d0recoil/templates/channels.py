"""Channels in the lepton's charge and η. Arrays hold their bins one channel after another."""

from __future__ import annotations

from itertools import pairwise, product
from typing import Any

import awkward as ak
import hist
import numpy as np
from pydantic import field_validator

from d0recoil._settings import Settings
from d0recoil._typing import Floats, Integers
from d0recoil.errors import InputError
from d0recoil.kinematics import column


class Channels(Settings):
    """Classes of candidates that are fitted together, each with its own normalisation.

    Attributes
    ----------
    eta
        Edges in the η that the selection cuts on, which must cover its acceptance. They are in
        abs(η) unless the first is negative.
    charge
        Whether to separate the two charges, by the column ``l_charge``, or ``charge`` of generator
        records.

    Examples
    --------
    >>> Channels(charge=True, eta=[0, 1.2, 2.4]).names
    ('minus_eta_0_1.2', 'minus_eta_1.2_2.4', 'plus_eta_0_1.2', 'plus_eta_1.2_2.4')
    """

    charge: bool = False
    eta: tuple[float, ...] | None = None

    @field_validator("eta")
    @classmethod
    def _rising(cls, edges: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if edges is not None and (len(edges) < 2 or min(np.diff(edges)) <= 0):
            raise ValueError("it needs two or more rising edges")
        return edges

    @property
    def names(self) -> tuple[str, ...]:
        """The labels on the axis ``channel``, such as ``"plus_eta_0_0.8"``. Empty without any."""
        signs = ("minus", "plus") if self.charge else ()
        ranges = [f"eta_{low:g}_{high:g}" for low, high in pairwise(self.eta or ())]
        return tuple(map("_".join, product(signs, ranges))) or (*signs, *ranges)

    def _positive(self, events: ak.Array, name: str) -> Integers:
        """1 for a positive lepton if the charges are parted, and otherwise 0."""
        if not self.charge:
            return np.zeros(len(events), np.uint8)
        if name not in events.fields or not np.all(np.abs(charge := column(events[name])) == 1):
            raise InputError(
                f"Channels in charge need the column {name}, with +1 or -1 throughout."
            )
        return (charge > 0).astype(np.uint8)

    def _index(self, positive: Integers, eta: Floats) -> Integers:
        edges = self.eta or (0.0, np.inf)
        eta = eta if edges[0] < 0 else np.abs(eta)
        if not np.all((eta > edges[0] - 1e-9) & (eta < edges[-1] + 1e-9) | (self.eta is None)):
            raise InputError(
                f"The leptons' η spans {eta.min():.3g} to {eta.max():.3g}, but the channels only "
                f"{edges[0]:g} to {edges[-1]:g}. Widen their edges, or lower lepton_eta."
            )
        index = sum((eta >= edge for edge in edges[1:-1]), positive * np.uint32(len(edges) - 1))
        return np.asarray(index, np.uint32)


def empty_hist(*axes: Any, channels: Channels, **options: Any) -> hist.Hist[Any]:
    """A histogram on these axes, and last on the axis ``channel`` if there are any."""
    last = [hist.axis.StrCategory(channels.names, name="channel", overflow=False)]
    return hist.Hist(*axes, *(last if channels.names else ()), **options)


def stacked(histogram: hist.Hist[Any]) -> Floats:
    """The contents with flow bins, where the first axis runs through one channel after another."""
    values = np.asarray(histogram.values(flow=True))
    return np.concatenate(values.T, axis=-1).T if "channel" in histogram.axes.name else values


def with_rows(histogram: hist.Hist[Any], rows: Floats, variances: Any = None) -> hist.Hist[Any]:
    """Set the contents of a histogram from what `stacked` would give."""

    def shaped(values: Floats) -> Floats:
        if "channel" not in histogram.axes.name:
            return values
        return np.stack(np.split(values, histogram.axes[-1].size), axis=-1)

    both = variances is not None
    histogram.view(flow=True)[...] = (
        np.stack([shaped(rows), shaped(variances)], axis=-1) if both else shaped(rows)
    )
    return histogram
