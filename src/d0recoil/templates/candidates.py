"""From generator W events to the bins of the candidates, a block that fits the cache at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import awkward as ak
import numpy as np

from d0recoil._jit import kernel
from d0recoil._typing import Floats, Integers, Keys
from d0recoil.detector import Detector
from d0recoil.errors import InputError
from d0recoil.events import Selection
from d0recoil.events.records import weights
from d0recoil.events.selection import w_cuts, w_limits
from d0recoil.kinematics import column, field
from d0recoil.recoil import RecoilModel
from d0recoil.recoil.model import Columns, KeyedModel
from d0recoil.simulation.reconstruction import Measured, Truth, accepted, lepton_model, with_recoil
from d0recoil.templates.binning import MASS_STEP, Binning, find_bins, in_channels, limited
from d0recoil.templates.channels import Channels

BLOCK = 12288
Redraw = Callable[[Keys], Columns]  # gives some columns of the recoil anew


class Candidates(NamedTuple):
    """The events of a block whose lepton is within the acceptance."""

    measured: Measured
    bins: Integers  # (MT pT MET, event)
    weight: Floats  # the generator's times the efficiency, and 0 where a cut fails


class Generated(NamedTuple):
    truth: Truth
    weight: Floats
    mass_bins: Integers  # counted from the underflow bin
    channels: Channels
    positive: Integers

    @classmethod
    def of(
        cls, generated: ak.Array, detector: Detector, mass_edges: Floats, channels: Channels
    ) -> Generated:
        truth, positive = Truth.of(generated, 1, detector), channels._positive(generated, "charge")
        return cls(truth, weights(generated), mass_bins(generated, mass_edges), channels, positive)

    def candidates(
        self,
        detector: Detector,
        recoil: RecoilModel,
        selection: Selection,
        binning: Binning,
        keys: Keys,
        variants: Sequence[tuple[Detector, Redraw | None]] = (),
    ) -> Iterator[list[Candidates]]:
        """For each block, the candidates with the detector and then with each variant.

        A variant measures the same angles and vertices, so it takes over the drawn recoils.
        """
        cuts, axes = w_limits(selection), (binning.bin_width, binning.max_mt, binning.max_pt)
        models = [(lepton_model(each, 1), redraw) for each, redraw in ((detector, None), *variants)]
        assert len({(each.geometry, each.smearing.eta) for each, _ in models}) == 1
        smears_alike = [each.bare == models[0][0].bare for each, _ in models]
        for first in range(0, len(keys), BLOCK):
            block = keys[first : first + BLOCK], first, selection.lepton_eta
            nominal, found = accepted(self.truth, models[0][0], *block), list[Candidates]()
            for (model, redraw), alike in zip(models, smears_alike, strict=True):
                own = nominal if alike else accepted(self.truth, model, *block)
                if alike and variants:
                    own = own._replace(leptons=own.leptons.copy())
                source = _Drawn(found[0].measured.drawn, redraw) if found else recoil
                measured = with_recoil(self.truth, model, source, own)
                pt, cos, sin, sinh_eta = measured.leptons[0]
                factors = self.weight, measured.rows, measured.efficiency
                bins, weight = select_candidates(
                    pt, cos, sin, measured.ux, measured.uy, factors, cuts, axes
                )
                if self.channels.names:
                    eta = np.arcsinh(sinh_eta + measured.vertex_z * model.geometry.inverse_radius)
                    channel = self.channels._index(self.positive[measured.rows], eta)
                    bins = in_channels(bins, channel, binning)
                found.append(Candidates(measured, bins, weight))
            yield found


@dataclass(frozen=True, eq=False)
class _Drawn(KeyedModel):
    columns: Columns
    redraw: Redraw | None

    def draw(self, px: Floats, py: Floats, keys: Keys) -> Columns:  # noqa: ARG002
        return self.columns | self.redraw(keys) if self.redraw else self.columns


def mass_bins(events: ak.Array, edges: Floats) -> Integers:
    """The bin of each true mass: that of the four-vector ``boson``, or else ``boson_mass``."""
    if "boson" in events.fields and "E" in field(events, "boson").fields:
        vector = [column(field(events, "boson", name)) for name in ("px", "py", "pz", "E")]
    elif "boson_mass" in events.fields and np.all((mass := column(events["boson_mass"])) > 0):
        vector = [*np.zeros((3, len(events))), mass]
    else:
        raise InputError("Templates need the true mass of every event, as the column boson_mass.")
    # Every edge lies on an even grid, so a table of its steps finds a bin without a search.
    px, py, pz, energy = vector
    steps = np.rint(np.diff(edges) / MASS_STEP).astype(int)
    table = np.repeat(np.arange(len(edges) + 1), np.concatenate([[1], steps, [1]]))
    return _mass_bins(px, py, pz, energy, edges[0], table)


@kernel
def _mass_bins(
    px: Floats, py: Floats, pz: Floats, energy: Floats, lowest: float, table: Integers
) -> Integers:
    bins, last = np.empty(len(px), np.uint32), len(table) - 1.0
    for i in range(len(px)):
        mass = math.sqrt(abs(energy[i] ** 2 - px[i] ** 2 - py[i] ** 2 - pz[i] ** 2))
        bins[i] = limited((mass - lowest) / MASS_STEP + 1, last)
    for i in range(len(px)):
        bins[i] = table[bins[i]]
    return bins


@kernel
def select_candidates(
    pt: Floats,
    cos: Floats,
    sin: Floats,
    ux: Floats,
    uy: Floats,
    factors: tuple[Floats, Integers, Floats],
    cuts: tuple[float, ...],
    axes: tuple[float, float, float],
) -> tuple[Integers, Floats]:
    """The bins of each event, and its weight, which is 0 if it fails."""
    (generator_weight, rows, efficiency), weight = factors, np.empty(len(pt))
    for i in range(len(pt)):
        weight[i] = generator_weight[rows[i]] * efficiency[i]
    mt, met = np.empty(len(pt)), np.empty(len(pt))
    for i in range(len(pt)):
        along, squared = ux[i] * cos[i] + uy[i] * sin[i], ux[i] * ux[i] + uy[i] * uy[i]
        met[i] = missing = math.sqrt(abs(pt[i] * (pt[i] + 2 * along) + squared))
        mt[i] = math.sqrt(abs(2 * pt[i] * (missing + pt[i] + along)))
    for i in range(len(pt)):
        hard, enough, quiet, inside = w_cuts(pt[i], met[i], ux[i] ** 2 + uy[i] ** 2, mt[i], cuts)
        weight[i] *= np.float64(hard & enough & quiet & inside)
    return find_bins(mt, pt, met, axes), weight
