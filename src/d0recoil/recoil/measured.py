"""The corrected Z events, binned on measured pT: what a library is unfolded from."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import awkward as ak
import numpy as np
from hist import Hist

from d0recoil._typing import Seed
from d0recoil.errors import InputError
from d0recoil.events.records import weights
from d0recoil.kinematics import column, components, magnitude, opening_angle
from d0recoil.recoil.binning import Axes, LibraryBinning, parents
from d0recoil.recoil.cells import Cells
from d0recoil.recoil.corrections import require_corrected

COUNTS = ("events", "negative_weight", "efficiency_floored", "beyond_axes", "unusable")
SUM_ET_COUNTS = ("without_sum_et", "sum_et_clamped")


@dataclass(frozen=True, eq=False)
class LibraryInput:
    """Binned Z events. Inputs merge by ``+`` in any order, and stay small however many they hold.

    ``counts`` has the ``events`` held; how many of them have a ``negative_weight``, had their
    ``efficiency_floored``, came ``without_sum_et`` or had their ``sum_et_clamped`` to its axis;
    and how many were left out as ``beyond_axes`` or ``unusable``.
    """

    binning: LibraryBinning
    recoils: Cells
    sum_et: Cells
    counts: Mapping[str, int]
    sum_et_angles: Cells | None = None  # a library of format 1 has none

    @classmethod
    def from_events(
        cls, corrected: ak.Array, binning: LibraryBinning | None = None
    ) -> LibraryInput:
        """Bin the output of `correct_z`, which may be empty."""
        require_corrected(corrected)
        binning = binning or LibraryBinning()
        axes, (_, wide_u, sum_et_axis) = binning.axes(), binning.sum_et_axes()
        boson, recoil, weight = corrected["measured_boson"], corrected["recoil"], weights(corrected)
        pt, u = magnitude(*components(boson)), magnitude(*components(recoil))
        usable = np.isfinite(pt + u + weight)
        held = usable & (pt < axes.pt.edges[-1]) & (u < axes.u.edges[-1])
        with np.errstate(invalid="ignore"):
            psi = opening_angle(recoil, boson)[held]
        rows, u, weight = axes.pt.index(pt[held]), u[held], weight[held]

        fields = corrected.fields
        sum_et = (
            column(corrected["sum_et"])[held] if "sum_et" in fields else np.full(len(u), np.nan)
        )
        known = np.isfinite(sum_et)
        found = sum_et_axis.index(sum_et[known])
        clamped = np.clip(found, 0, sum_et_axis.size - 1)
        floored = column(corrected["floored"])[held] if "floored" in fields else ()
        marked = held, weight < 0, floored, usable & ~held, ~usable, ~known, found != clamped
        coarse = binning.measured_angle_axes()
        in_angle_map = pt[held][known], psi[known], u[known], sum_et_axis.centers[clamped]
        return cls(
            binning,
            Cells.fill(axes.shape, (rows, axes.psi.index(psi), axes.u.index(u)), weight),
            Cells.fill(
                (axes.pt.size, wide_u.size, sum_et_axis.size),
                (rows[known], wide_u.index(u[known]), clamped),
                weight[known],
            ),
            {
                name: int(np.count_nonzero(mask))
                for name, mask in zip(COUNTS + SUM_ET_COUNTS, marked, strict=True)
            },
            Cells.fill(
                tuple(axis.size for axis in coarse),
                [axis.index(each) for axis, each in zip(coarse, in_angle_map, strict=True)],
                weight[known],
            ),
        )

    def __add__(self, other: LibraryInput) -> LibraryInput:
        if self.binning.model_dump() != other.binning.model_dump():
            raise InputError(f"Inputs binned as {self.binning} and {other.binning} cannot merge.")
        counts = Counter(self.counts)
        counts.update(other.counts)
        return LibraryInput(
            self.binning,
            self.recoils + other.recoils,
            self.sum_et + other.sum_et,
            dict(counts),
            self.sum_et_angles and other.sum_et_angles and self.sum_et_angles + other.sum_et_angles,
        )

    @property
    def effective_events(self) -> float:
        """(Σw)² / Σw², the number of unweighted events with the same statistical power."""
        total = self.recoils.weight.sum()
        return float(total**2 / self.recoils.weight_squared.sum()) if total > 0 else 0.0

    @property
    def hist(self) -> Hist:
        """The map of (measured pT, ψ, abs(u)), after negative weights have cancelled."""
        return self.on(self.binning.axes())

    def on(self, axes: Axes, *, mirrored: bool = False) -> Hist:
        """The map on the same or wider axes, if ``mirrored`` with half of each event at -ψ."""
        maps = [parents(*pair) for pair in zip(self.binning.axes(), axes, strict=True)]
        values = self.recoils.dense(maps)
        return Hist(*axes, data=0.5 * (values + values[:, ::-1]) if mirrored else values)

    def resampled(self, rng: Seed) -> LibraryInput:
        """A bootstrap replica of the recoils. The maps of SET are kept as they are."""
        rng = np.random.default_rng(rng)
        while True:  # of a handful of events, a replica can come out empty
            replica = replace(self, recoils=self.recoils.resampled(rng))
            if replica.effective_events > 0 or self.effective_events <= 0:
                return replica

    def __repr__(self) -> str:
        return f"<LibraryInput of {self.counts['events']:,} Z events>"
