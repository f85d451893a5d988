"""How the two leptons smear the boson: K(measured pT, Δφ | true pT)."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import awkward as ak
import hist
import numpy as np

from d0recoil._interpolate import bins_of
from d0recoil._jit import kernel
from d0recoil._typing import Floats, Integers
from d0recoil.errors import InputError, warn
from d0recoil.events.records import weights
from d0recoil.kinematics import components, magnitude, u_parallel, u_perpendicular
from d0recoil.recoil.binning import LibraryBinning, variable, widen
from d0recoil.recoil.cells import cancel_negative
from d0recoil.recoil.corrections import require_corrected
from d0recoil.unfolding.folding import Folding

_MIN_EVENTS, _ADVISED_EVENTS = 500, 50_000
_MIN_POOL, _POOL = 2000, 40_000
_PHOTON_SAMPLE = 500_000
_GOLDEN = (math.sqrt(5) - 1) / 2


class Residuals(NamedTuple):
    """Measured − true boson, along and across the true one, for simulated Z events."""

    true_pt: Floats
    along: Floats
    across: Floats
    weight: Floats
    photon_along: Floats  # the FSR photons in the recoil, or 0 if they are not known
    photon_across: Floats

    @classmethod
    def of(cls, corrected: ak.Array) -> Residuals:
        require_corrected(corrected)
        if "boson" not in corrected.fields:
            raise InputError(
                "The response needs simulated Z events with the true boson before FSR: "
                "the columns boson_pt and boson_phi, or boson_px and boson_py."
            )
        true, measured = corrected["boson"], corrected["measured_boson"]
        pt = magnitude(*components(true))
        columns = pt, u_parallel(measured, true) - pt, u_perpendicular(measured, true)
        photons = 0 * pt, 0 * pt
        if "fsr" in corrected.fields:
            photons = u_parallel(corrected["fsr"], true), u_perpendicular(corrected["fsr"], true)
        return cls(*(each.astype(np.float32) for each in (*columns, weights(corrected), *photons)))

    @classmethod
    def concatenate(cls, parts: list[Residuals]) -> Residuals:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def thinned(self, size: int) -> Residuals:
        """Every n-th event, such that at least ``size`` are left."""
        stride = max(len(self.true_pt) // size, 1)
        return Residuals(*(each[::stride].copy() for each in self))

    def varied(self, *, scale: float = 1.0, resolution: float = 1.0) -> Residuals:
        """As if the leptons' energy scale, or their resolution, were larger by these factors."""
        along = (self.true_pt + resolution * self.along) * scale - self.true_pt
        return self._replace(along=along, across=self.across * (resolution * scale))


@dataclass(frozen=True, eq=False, repr=False)
class BosonResponse:
    """The response matrix: P(measured pT, Δφ | true pT) of a selected Z boson.

    Δφ is the angle between the measured and the true boson. The recoil's size is not affected, and
    its angle ψ only changes by Δφ, so this one kernel describes the whole migration. Make it with
    `from_events`.

    Attributes
    ----------
    binning
        The bins of the library that it serves.
    hist
        The probabilities, on the axes ``turn`` (Δφ, counted in bins of ψ), ``measured_pt`` and
        ``pt`` (in GeV).
    events
        The number of simulated events behind it.
    photon_sample
        Internal. Some of those events, if they have out-of-cone FSR. It is not saved with a
        library.
    """

    binning: LibraryBinning
    hist: hist.Hist
    events: int
    photon_sample: Residuals | None = None

    @classmethod
    def from_events(
        cls, corrected: ak.Array, binning: LibraryBinning | None = None
    ) -> BosonResponse:
        """Build it from simulated Z events that were selected and corrected as the data are.

        The measurement error changes slowly with pT, so each bin of true pT uses the errors of
        the events within 10% or 1 GeV of it, or else those of the nearest 2,000.

        Parameters
        ----------
        corrected
            The simulated events from `correct_z`, with their true ``boson``.
        binning
            The bins of the library. The default is ``LibraryBinning()``.

        Returns
        -------
        BosonResponse
            The response matrix, for `build_library`.
        """
        return cls.from_residuals(Residuals.of(corrected), binning or LibraryBinning())

    @classmethod
    def from_residuals(cls, residuals: Residuals, binning: LibraryBinning) -> BosonResponse:
        """The same from errors that were gathered chunk by chunk."""
        events = len(residuals.true_pt)
        if not all(np.isfinite(each).all() for each in residuals):
            raise InputError("The simulated Z events of the response hold NaN or infinity.")
        if events < _MIN_EVENTS:
            raise InputError(
                f"Only {events} simulated Z events pass the selection, and the response needs "
                f"{_MIN_EVENTS} or more. Simulate more, or check the cuts and the detector."
            )
        if events < _ADVISED_EVENTS:
            warn(
                f"The response rests on only {events:,} simulated Z events. Below "
                f"{_ADVISED_EVENTS:,} its noise can move a fit with the library by several MeV."
            )
        pt, psi, _ = binning.axes()
        true = cls._true_axis(binning)
        values = _pooled_kernel(residuals, pt.edges, psi.size, pt.index(true.centers))
        sample = residuals.thinned(_PHOTON_SAMPLE) if residuals.photon_along.any() else None
        return cls(binning, _as_hist(values, pt.edges, true.edges), events, sample)

    @staticmethod
    def _true_axis(binning: LibraryBinning) -> Any:
        return binning.axes().pt

    def folding(self) -> Folding:
        """The response as the unfolding module's operator."""
        return Folding(self.hist.values())

    @cached_property
    def coarse_folding(self) -> Folding:
        """The operator on the coarse axes, where each true bin stands for its central point."""
        rows = self.hist.axes["pt"].index(self.binning.coarse_axes().pt.centers)
        return self._coarsened(self.hist.values()[:, :, rows])

    def _coarsened(self, values: Floats) -> Folding:
        fine, coarse = self.binning.axes(), self.binning.coarse_axes()
        values = widen(values, (fine.psi, fine.pt), (fine.psi, coarse.pt))
        while len(values) > coarse.psi.size:
            values = values[::2] + 0.5 * (values[1::2] + np.roll(values[1::2], 1, axis=0))
        return Folding(values)

    @cached_property
    def coarse_folding_without_photons(self) -> Folding:
        """The same for the photon sample, with its photons handed back to the boson."""
        sample = self.photon_sample
        assert sample is not None
        along, across = sample.along + sample.photon_along, sample.across + sample.photon_across
        return self._coarse_folding_of(sample._replace(along=along, across=across))

    @cached_property
    def coarse_folding_with_photons(self) -> Folding:
        """The same for the photon sample as it is, with which it shares its noise."""
        assert self.photon_sample is not None
        return self._coarse_folding_of(self.photon_sample)

    def _coarse_folding_of(self, residuals: Residuals) -> Folding:
        pt, psi, _ = self.binning.axes()
        nodes = pt.index(self.binning.coarse_axes().pt.centers)
        return self._coarsened(_pooled_kernel(residuals, pt.edges, psi.size, nodes))

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def __repr__(self) -> str:
        return f"<BosonResponse from {self.events:,} simulated Z events>"


class CoarseResponse(BosonResponse):
    """Only the true bins that unfolding on the coarse axes needs, which is a third of the work."""

    @staticmethod
    def _true_axis(binning: LibraryBinning) -> Any:
        return binning.coarse_axes().pt


def _as_hist(values: Floats, measured: Floats, true: Floats) -> hist.Hist:
    delta_phi = hist.axis.Integer(0, len(values), circular=True, name="turn")
    return hist.Hist(
        delta_phi, variable(measured, "measured_pt"), variable(true, "pt"), data=values
    )


def _pooled_kernel(residuals: Residuals, edges: Floats, angles: int, rows: Integers) -> Floats:
    """The kernel for these bins of true pT."""
    # A stable order, several times faster than argsort's: a positive float sorts as its bits do.
    bits = residuals.true_pt.astype(np.float32).view(np.uint32).astype(np.int64)
    order = np.sort(bits << 32 | np.arange(len(bits))) & 0xFFFFFFFF
    true_pt, along, across, weight = (each[order] for each in residuals[:4])
    edges, size = np.array(edges), len(order)
    centres = 0.5 * (edges[1:] + edges[:-1])
    reach = np.maximum(0.1 * centres, 1.0)
    low, middle, high = (
        np.searchsorted(true_pt, (centres + side * reach).astype(true_pt.dtype))
        for side in (-1, 0, 1)
    )
    low = np.minimum(low, np.clip(middle - _MIN_POOL // 2, 0, max(size - _MIN_POOL, 0)))
    high = np.maximum(high, np.minimum(low + _MIN_POOL, size))
    values = np.zeros((angles, len(centres), len(rows)))
    for position, row in enumerate(rows):
        stride = max((high[row] - low[row]) // max(_POOL, size // 50), 1)
        pool = slice(low[row] + row % stride, high[row], stride)
        errors = (np.ascontiguousarray(each[pool], dtype=float) for each in (along, across, weight))
        counts = _migrate(edges, row, angles, *errors)
        if counts.min() < 0:
            filled = np.nonzero(counts)
            counts[filled] = cancel_negative(filled, counts[filled])
        if not counts.any():
            counts[0, row] = 1.0  # the simulation says nothing here, so nothing migrates
        counts += np.roll(counts[::-1], 1, axis=0)  # Δφ is as likely to either side
        values[:, :, position] = counts / counts.sum()
    return values


@kernel
def _migrate(
    edges: Floats, row: int, angles: int, along: Floats, across: Floats, weight: Floats
) -> Floats:
    counts, size = np.zeros((angles, len(edges) - 1)), len(along)
    x, pt = np.empty(size), np.empty(size)
    for i in range(size):
        true_pt = edges[row] + (edges[row + 1] - edges[row]) * ((i + 0.5) * _GOLDEN % 1.0)
        x[i] = true_pt + along[i]
        pt[i] = math.sqrt(x[i] * x[i] + across[i] * across[i])
    found = bins_of(edges, pt)
    for i in range(size):
        if pt[i] < edges[-1]:
            # A recoil anywhere in its ψ bin lands in one of two bins, in these shares.
            delta_phi = math.atan2(abs(across[i]), x[i]) * angles / (2 * np.pi)
            whole = int(delta_phi)
            counts[whole, found[i]] += weight[i] * (1 - (delta_phi - whole))
            counts[whole + 1, found[i]] += weight[i] * (delta_phi - whole)
    return counts
