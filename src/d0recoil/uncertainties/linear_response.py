"""How much each fit moves when the library or the lepton model changes, without refitting.

A fit is linear in small changes of its templates: each simulated candidate has a score, and the
fitted value moves by minus the change of the mean score. Averaged over the decays, the score is a
table in (true pT, ψ, abs(u)), so the shift for any library is one sum over cells.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import awkward as ak
import hist
import numpy as np
from scipy import ndimage

from d0recoil._interpolate import bins_of
from d0recoil._jit import kernel
from d0recoil._random import fresh_keys, uniforms
from d0recoil._typing import Floats, Integers, Keys, Seed
from d0recoil.detector import Detector
from d0recoil.events import Selection
from d0recoil.fitting.propagation import scores
from d0recoil.fitting.results import FitResult
from d0recoil.parsing._polar import cartesian
from d0recoil.recoil import RecoilLibrary, RecoilModel
from d0recoil.recoil.binning import Axes, widen
from d0recoil.recoil.conditional import ConditionalSampler
from d0recoil.recoil.model import Columns, draw_columns
from d0recoil.recoil.sampler import Sampler, donors
from d0recoil.simulation.reconstruction import Truth
from d0recoil.templates.binning import OBSERVABLES, Binning
from d0recoil.templates.candidates import Candidates, Generated, Redraw
from d0recoil.templates.channels import Channels
from d0recoil.templates.templates import Templates

_BEYOND_CUT = 3.0  # GeV by which the lepton's window and FSR photons may bring a recoil back in
_POOLED_ANGLES = 5


class Scores(NamedTuple):
    """The scores of the valid fits, and the reweighting to the fitted mass and width."""

    names: tuple[str, ...]
    table: Floats  # (observable, bin, fit)
    mass_edges: Floats
    mass_weights: Floats
    channels: Channels

    @classmethod
    def of(
        cls, results: Mapping[str, FitResult], templates: Templates, signal_fraction: float = 1.0
    ) -> Scores:
        found = scores(results, templates)
        table = np.zeros((3, max(len(templates.matrix(name)) for name in OBSERVABLES), len(found)))
        for fit, tables in enumerate(found.values()):
            for row, name in enumerate(OBSERVABLES):
                table[row, : len(tables[name]), fit] = signal_fraction * tables[name]
        first = results[next(iter(found))]
        point = {first.parameter: first.value, first.held_parameter: first.held}
        edges = np.array(templates.generated_mass.axes[0].edges)
        return cls(tuple(found), table, edges, templates.reweighting(**point), templates.channels)


@dataclass(frozen=True, eq=False)
class LinearResponse:
    """Sums over simulated W events, from which shifts in GeV follow. They merge by ``+``.

    The events are kept in two independent halves. A shift's noise differs between them, so it
    drops out of the product of the two.

    A library's tails have gaps, which no W event reaches and where another library may have Z
    events. The score there is taken from ``probes``: the same W events with evenly spread recoils.
    """

    names: tuple[str, ...]
    axes: Axes
    cells: Floats  # (half, pT, ψ below π, u, [events, weight, weight × each score])
    products: Floats  # Σ weight × s sᵀ, with s = (1, the scores)
    variants: Mapping[str, Floats]  # Σ weight × s with another detector
    probes: Floats  # as the cells

    def __add__(self, other: LinearResponse) -> LinearResponse:
        variants = {name: each + other.variants[name] for name, each in self.variants.items()}
        cells, products = self.cells + other.cells, self.products + other.products
        return LinearResponse(
            self.names, self.axes, cells, products, variants, self.probes + other.probes
        )

    @property
    def _mean_scores(self) -> Floats:
        return np.asarray(self.products[0, 1:] / self.products[0, 0])

    @property
    def correlation(self) -> Floats:
        """The statistical correlation of the fits."""
        mean = self._mean_scores
        covariance = self.products[1:, 1:] / self.products[0, 0] - np.outer(mean, mean)
        return np.asarray(covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2)))

    def variant_shift(self, name: str) -> Floats:
        """The shift of each fit if the templates are made with that variant of the detector."""
        sums = self.variants[name]
        return np.asarray(self._mean_scores - sums[1:] / sums[0])

    @cached_property
    def _table(self) -> Floats:
        events, weight = self.cells[..., :1], self.cells[..., 1:2]
        probes = ndimage.convolve1d(self.probes, np.ones(_POOLED_ANGLES), axis=2)
        sums = np.where(events > 0, self.cells, probes)
        scored = sums[..., 2:] - sums[..., 1:2] * self._mean_scores
        per_event = scored / np.maximum(sums[..., :1], 1)
        scale = events.sum(axis=(2, 3), keepdims=True) / weight.sum(axis=(1, 2, 3), keepdims=True)
        return np.asarray(np.moveaxis(-per_event * scale, -1, 1).reshape(2, len(self.names), -1))

    def fits_with(self, recoil_map: hist.Hist, events: float) -> Floats:
        """(half, fit): the fitted values with this map, up to a constant that no map changes.

        ``recoil_map`` is on these axes or finer ones, and holds this many effective ``events``.
        """
        values = widen(recoil_map.values(), recoil_map.axes, self.axes)
        rows, angles, _ = values.shape
        values = (values + values[:, ::-1])[:, : angles // 2].reshape(rows, -1)
        content = values.sum(axis=1)
        first, last = donors(self.axes.pt.centers, content * (min(events, 1e15) / content.sum()))
        pooled = ((np.arange(rows) >= first[:, None]) & (np.arange(rows) <= last[:, None])) @ values
        return np.asarray(self._table @ (pooled / pooled.sum(axis=1, keepdims=True)).ravel())

    def weighting_shift(self, boson_pt: Floats, drawn: Columns, weight: Floats) -> Floats:
        """The shift of each fit if the recoils ``drawn`` for bosons along x get these weights."""
        cells = _tabulated(boson_pt, drawn, weight / weight.mean() - 1, self.axes).sum(axis=0)
        in_row = np.maximum(cells[..., 0].sum(axis=(1, 2), keepdims=True), 1)
        return np.asarray(self._table.mean(axis=0) @ (cells[..., 1] / in_row).ravel())


def _tabulated(boson_pt: Floats, drawn: Columns, weight: Floats, axes: Axes) -> Floats:
    """(half, pT, ψ below π, u, [events, weight]) of recoils for bosons along x."""
    size, edges = len(boson_pt), (np.array(axes.pt.edges), np.array(axes.u.edges))
    cells = np.zeros((2, axes.pt.size, axes.psi.size // 2, axes.u.size, 2))
    rows, boson = np.arange(size, dtype=np.uint32), (boson_pt, np.zeros(size))
    _tabulate(rows, *boson, drawn["px"], drawn["py"], weight, np.ones((1, size)), *edges, cells)
    return cells


def tabulate_draws(recoil: RecoilModel, boson_pt: Floats, axes: Axes, rng: Seed) -> hist.Hist:
    """The map of a recoil drawn for each of these bosons, on the axes of a `LinearResponse`."""
    zeros = np.zeros(len(boson_pt))
    drawn = draw_columns(recoil, boson_pt, zeros, fresh_keys(len(boson_pt), rng))
    half = _tabulated(boson_pt, drawn, zeros, axes)[..., 0].mean(axis=0)
    return hist.Hist(*axes, data=np.concatenate([half, half[:, ::-1]], axis=1))


def replica_covariance(fit_values: Floats) -> Floats:
    """The covariance of the fits over libraries, from their values (library, half, fit)."""
    deviations = fit_values - fit_values.mean(axis=0)
    cross = deviations[:, 0].T @ deviations[:, 1] / (len(fit_values) - 1)
    values, vectors = np.linalg.eigh(0.5 * (cross + cross.T))
    return np.asarray((vectors * np.maximum(values, 0)) @ vectors.T)


def _even_recoils(largest: float, keys: Keys) -> Columns:
    """Uniform in direction, and in size up to ``largest``."""
    x, y = cartesian(uniforms(keys, 4), uniforms(keys, 5), largest, 2 * np.pi)
    return {"px": x, "py": y}


def measure_linear_response(
    generated: Iterable[ak.Array],
    detector: Detector,
    recoil: RecoilModel,
    *,
    scored: Scores,
    axes: Axes,
    selection: Selection,
    binning: Binning,
    variants: Mapping[str, Detector],
    uses: int = 1,
    rng: Seed = None,
) -> LinearResponse:
    """Simulate W events as for the templates, and with the same random numbers for each variant."""
    rng, size = np.random.default_rng(rng), len(scored.names) + 1
    cells = np.zeros((2, axes.pt.size, axes.psi.size // 2, axes.u.size, size + 1))
    products, filled = np.zeros((size, size)), np.zeros((len(variants), *scored.table.shape[:2]))
    edges, probes = (np.array(axes.pt.edges), np.array(axes.u.edges)), np.zeros_like(cells)
    has_gaps = isinstance(recoil, RecoilLibrary | Sampler | ConditionalSampler)
    reach = edges[1][
        min(np.searchsorted(edges[1], selection.max_recoil + _BEYOND_CUT), axes.u.size)
    ]
    others: list[tuple[Detector, Redraw | None]] = [(each, None) for each in variants.values()]
    others += [(detector, partial(_even_recoils, reach))] * has_gaps

    def tabulate(block: Candidates, truth: Truth, sums: Floats) -> Floats:
        boson, drawn = (truth.boson_px, truth.boson_py), block.measured.drawn
        values, rows = _event_scores(block.bins, scored.table), block.measured.rows
        _tabulate(rows, *boson, drawn["px"], drawn["py"], block.weight, values, *edges, sums)
        return values

    for chunk in filter(len, generated):
        events = Generated.of(chunk, detector, scored.mass_edges, scored.channels)
        events = events._replace(weight=events.weight * scored.mass_weights[events.mass_bins])
        for _ in range(uses):
            keys = fresh_keys(len(chunk), rng)
            for block, *more in events.candidates(
                detector, recoil, selection, binning, keys, others
            ):
                values = tabulate(block, events.truth, cells)
                products += (values * block.weight) @ values.T
                if has_gaps:
                    tabulate(more.pop(), events.truth, probes)
                for spectra, other in zip(filled, more, strict=True):
                    _fill_spectra(other.bins, other.weight, spectra)
    varied = {
        name: np.append(spectra[0].sum(), np.tensordot(spectra, scored.table))
        for name, spectra in zip(variants, filled, strict=True)
    }
    return LinearResponse(scored.names, axes, cells, products, varied, probes)


@kernel
def _fill_spectra(bins: Integers, weight: Floats, spectra: Floats) -> None:
    for i in range(len(weight)):
        for k in range(3):
            spectra[k, bins[k, i]] += weight[i]


@kernel
def _event_scores(bins: Integers, table: Floats) -> Floats:
    values = np.ones((table.shape[2] + 1, bins.shape[1]))
    for i in range(bins.shape[1]):
        for fit in range(table.shape[2]):
            values[fit + 1, i] = (
                table[0, bins[0, i], fit] + table[1, bins[1, i], fit] + table[2, bins[2, i], fit]
            )
    return values


@kernel
def _tabulate(
    rows: Integers,
    boson_px: Floats,
    boson_py: Floats,
    ux: Floats,
    uy: Floats,
    weight: Floats,
    values: Floats,
    pt_edges: Floats,
    u_edges: Floats,
    cells: Floats,
) -> None:
    size, n_psi = len(rows), cells.shape[2]
    pt, u, against = np.empty(size), np.empty(size), np.empty(size)
    for i in range(size):
        x, y = boson_px[rows[i]], boson_py[rows[i]]
        pt[i], u[i] = math.sqrt(x * x + y * y), math.sqrt(ux[i] ** 2 + uy[i] ** 2)
        along = (x * ux[i] + y * uy[i]) / pt[i] if pt[i] else ux[i]
        against[i] = -along / u[i] if u[i] else -1.0
    angle_edges = np.empty(n_psi + 1)
    for k in range(n_psi + 1):
        angle_edges[k] = -math.cos(k * np.pi / n_psi)
    pt_bin, psi_bin, u_bin = (
        bins_of(pt_edges, pt),
        bins_of(angle_edges, against),
        bins_of(u_edges, u),
    )
    for i in range(size):
        cell = cells[rows[i] // 2 % 2, pt_bin[i], psi_bin[i], u_bin[i]]
        cell[0] += 1
        for k in range(len(values)):
            cell[k + 1] += weight[i] * values[k, i]
