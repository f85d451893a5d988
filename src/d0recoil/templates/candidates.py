"""From generator W events to the bins of the candidates, a block that fits the cache at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from d0recoil._jit import inline, kernel
from d0recoil._typing import Floats, Integers, Keys
from d0recoil.detector import Detector
from d0recoil.events import Selection
from d0recoil.events.records import weights
from d0recoil.kinematics import column, field
from d0recoil.recoil import RecoilModel
from d0recoil.recoil.model import Columns, KeyedModel
from d0recoil.simulation.reconstruction import Measured, Truth, lepton_model, reconstruct
from d0recoil.templates.binning import MASS_STEP, Binning

BLOCK = 12288


class Candidates(NamedTuple):
    """The events of a block whose lepton is within the acceptance."""

    measured: Measured
    bins: Integers  # (MT pT MET, event)
    weight: Floats  # the generator's times the efficiency, and 0 where a cut fails


class Generated(NamedTuple):
    truth: Truth
    weight: Floats
    mass_bins: Integers  # counted from the underflow bin

    @classmethod
    def of(cls, generated: ak.Array, detector: Detector, mass_edges: Floats) -> Generated:
        truth = Truth.of(generated, 1, detector)
        px, py, pz, energy = (
            column(field(generated, "boson", name)) for name in ("px", "py", "pz", "E")
        )
        # Every edge lies on an even grid, so a table of its steps finds a bin without a search.
        steps = np.arange(-0.5, (mass_edges[-1] - mass_edges[0]) / MASS_STEP + 1)
        table = np.searchsorted(mass_edges, mass_edges[0] + MASS_STEP * steps)
        return cls(truth, weights(generated), _mass_bins(px, py, pz, energy, mass_edges[0], table))

    def candidates(
        self,
        detector: Detector,
        recoil: RecoilModel,
        selection: Selection,
        binning: Binning,
        keys: Keys,
        variants: Sequence[Detector] = (),
    ) -> Iterator[list[Candidates]]:
        """For each block, the candidates with the detector and then with each variant of it.

        A variant measures the same angles and vertices, so it takes over the drawn recoils.
        """
        cuts = selection.lepton_pt, selection.min_met, selection.max_recoil, *selection.mt
        axes = binning.bin_width, binning.max_mt, binning.max_pt
        models = [lepton_model(each, 1) for each in (detector, *variants)]
        assert len({(each.geometry, each.smearing.eta) for each in models}) == 1
        for first in range(0, len(keys), BLOCK):
            block, source, found = keys[first : first + BLOCK], recoil, []
            for model in models:
                measured = reconstruct(
                    self.truth, model, source, block, first=first, max_eta=selection.lepton_eta
                )
                pt, cos, sin, _ = measured.leptons[0]
                factors = self.weight, measured.rows, measured.efficiency
                bins, weight = _select(pt, cos, sin, measured.ux, measured.uy, factors, cuts, axes)
                found.append(Candidates(measured, bins, weight))
                source = _Drawn(measured.drawn)
            yield found


class _Drawn(KeyedModel):
    def __init__(self, columns: Columns) -> None:
        self._columns = columns

    def draw(self, px: Floats, py: Floats, keys: Keys) -> Columns:  # noqa: ARG002
        return self._columns


@kernel
def _mass_bins(
    px: Floats, py: Floats, pz: Floats, energy: Floats, lowest: float, table: Integers
) -> Integers:
    bins, last = np.empty(len(px), np.uint32), len(table) - 1.0
    for i in range(len(px)):
        mass = math.sqrt(abs(energy[i] ** 2 - px[i] ** 2 - py[i] ** 2 - pz[i] ** 2))
        bins[i] = _limited((mass - lowest) / MASS_STEP + 1, last)
    for i in range(len(px)):
        bins[i] = table[bins[i]]
    return bins


@inline
def _limited(position: float, last: float) -> Any:
    """The whole part, from 0 to ``last`` even for NaN, so that it is safe as an index."""
    above = position if position > 0 else 0.0
    return np.int32(min(last, above))


@kernel
def _select(
    pt: Floats,
    cos: Floats,
    sin: Floats,
    ux: Floats,
    uy: Floats,
    factors: tuple[Floats, Integers, Floats],
    cuts: tuple[float, float, float, float, float],
    axes: tuple[float, float, float],
) -> tuple[Integers, Floats]:
    """The bins of each event, and its weight, which is 0 if it fails."""
    (generator_weight, rows, efficiency), weight = factors, np.empty(len(pt))
    for i in range(len(pt)):
        weight[i] = generator_weight[rows[i]] * efficiency[i]
    (min_pt, min_met, max_recoil, min_mt, max_mt), (width, end_mt, end_pt) = cuts, axes
    overflow_mt, overflow_pt = end_mt / width + 0.5, end_pt / width + 0.5
    bins, mt, met = np.empty((3, len(pt)), np.uint32), np.empty(len(pt)), np.empty(len(pt))
    for i in range(len(pt)):
        along, squared = ux[i] * cos[i] + uy[i] * sin[i], ux[i] * ux[i] + uy[i] * uy[i]
        missing = math.sqrt(abs(pt[i] * (pt[i] + 2 * along) + squared))
        met[i] = missing if squared < max_recoil**2 else -1.0
        mt[i] = math.sqrt(abs(2 * pt[i] * (missing + pt[i] + along)))
    for i in range(len(pt)):
        passed = (pt[i] > min_pt) & (met[i] > min_met) & (mt[i] > min_mt) & (mt[i] < max_mt)
        weight[i] *= np.float64(passed)
    _bin(mt, width, overflow_mt, bins[0])
    _bin(pt, width, overflow_pt, bins[1])
    _bin(met, width, overflow_pt, bins[2])
    return bins, weight


@inline
def _bin(values: Floats, width: float, last: float, bins: Integers) -> None:
    for i in range(len(values)):
        bins[i] = _limited(values[i] / width, last)
