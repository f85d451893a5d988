"""The unfolding event by event: a true boson for each Z event, drawn from its posterior.

A D'Agostini iteration shares each event out over the true cells in proportion to the response
matrix times the prior. Drawing one cell from those shares gives the same map on average, and lets
the event keep its conditions. The draw is a Metropolis chain whose proposals ignore the recoil.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from d0recoil._random import fresh_keys, uniforms
from d0recoil._typing import Floats, Integers
from d0recoil.kinematics import magnitude
from d0recoil.recoil.alias import alias_table, draw_labels
from d0recoil.recoil.measured import LibraryInput
from d0recoil.recoil.prior import SmoothPrior
from d0recoil.recoil.response import BosonResponse
from d0recoil.recoil.trends import Pair
from d0recoil.recoil.unfold import Method, unfold_recoils

_FIRST_STEPS, _STEPS_BETWEEN = 24, 6
_FAR_STREAM = 2**20  # of random numbers, beyond those of the chain
_WIDE = 1.0  # GeV; in a wider bin of true pT, an event stays as near its measured pT as it can


def _angle(boson: Pair, recoil: Pair) -> Floats:
    (x, y), (ux, uy) = boson, recoil
    return np.arctan2(x * uy - y * ux, x * ux + y * uy)


class Smearing:
    """Draws measured bosons for true ones, from the response matrix."""

    def __init__(self, response: BosonResponse) -> None:
        self.axes, kernel = response.binning.axes(), response.hist.values()
        self.labels = np.arange(kernel.shape[1] * len(kernel))  # of (pT, Δφ)
        self.forward = alias_table(kernel.T.reshape(kernel.shape[2], -1), self.labels)

    def _cells(self, boson: Pair, recoil: Pair) -> tuple[Integers, Integers, Integers]:
        found = magnitude(*boson), _angle(boson, recoil), magnitude(*recoil)
        pt, psi, u = (
            np.minimum(axis.index(each), axis.size - 1)
            for axis, each in zip(self.axes, found, strict=True)
        )
        return pt.astype(np.uint32), psi, u

    def _moved(self, boson: Pair, labels: Integers, sign: int, extra: Floats | float = 0.0) -> Pair:
        rows, delta_phis = np.divmod(labels.astype(int), self.axes.psi.size)
        axis = self.axes.pt
        near = np.clip(magnitude(*boson), axis.edges[rows] + 1e-3, axis.edges[rows + 1] - 1e-3)
        pt = np.where(axis.widths[rows] > _WIDE, near, axis.centers[rows])
        phi = np.arctan2(boson[1], boson[0]) + (sign * delta_phis + extra) * (
            2 * np.pi / self.axes.psi.size
        )
        return pt * np.cos(phi), pt * np.sin(phi)

    def smeared(self, boson: Pair, recoil: Pair, seed: int) -> Pair:
        """These true bosons as they might be measured."""
        rows = self._cells(boson, recoil)[0]
        return self._moved(
            boson, draw_labels(self.forward, rows, fresh_keys(len(rows), seed), 0), -1
        )


class Posterior(Smearing):
    """Draws true bosons for measured ones, as the library's last iteration shares them out."""

    def __init__(
        self,
        measured: LibraryInput,
        response: BosonResponse,
        method: Method,
        prior: SmoothPrior | None,
    ) -> None:
        super().__init__(response)
        self.prior = prior
        if method.steps > 1:
            earlier, start = method.replace(iterations=method.steps - 1), prior
            start = start and replace(start, fsr=None)
            density = unfold_recoils(measured, response, earlier, prior=start).hist.values()
        else:
            density = prior.hist(self.axes).values() if prior else np.ones(self.axes.shape)
        spectrum = density.sum(axis=(1, 2)) + 1e-100
        # (abs(u), pT, ψ), so that the cells that one event tries lie close together.
        self.density = np.ascontiguousarray((density / spectrum[:, None, None]).transpose(2, 0, 1))
        kernel, rows = response.hist.values(), len(spectrum)
        proposals = (kernel * spectrum).transpose(1, 2, 0).copy()
        proposals[np.arange(rows), np.arange(rows), 0] += 1e-200  # what nothing explains stays
        self.backward = alias_table(proposals.reshape(rows, -1), self.labels)

    def true_bosons(self, boson: Pair, recoil: Pair, seed: int = 0) -> Iterator[Pair]:
        """One draw for all events after another, without end."""
        rows, psi, size = self._cells(boson, recoil)
        in_bin = _angle(boson, recoil) * (self.axes.psi.size / (2 * np.pi)) % 1
        order = np.argsort(size * self.axes.pt.size + rows, kind="stable")  # for the cache
        rows, psi, angles = rows[order], psi[order].astype(np.int32), self.axes.psi.size
        start, flat = size[order] * self.density[0].size, self.density.ravel()
        keys, step = fresh_keys(len(rows), seed), 0
        current, level = np.zeros(len(rows), np.uint32), np.zeros(len(rows))
        delta_phis = np.tile(np.arange(angles, dtype=np.int32), self.axes.pt.size)
        while True:
            for _ in range(_STEPS_BETWEEN if step else _FIRST_STEPS):
                labels = draw_labels(self.backward, rows, keys, 2 * step)
                delta_phi = delta_phis[labels]
                angle = psi - delta_phi
                angle += np.int32(angles) * (angle < 0)
                offered = flat[start + labels + (angle - delta_phi)]
                taken = offered >= level * uniforms(keys, 2 * step + 1)
                current, level = np.where(taken, labels, current), np.where(taken, offered, level)
                step += 1
            labels = np.empty_like(current)
            labels[order] = current
            # The response matrix is made for a ψ that lies anywhere in its bin.
            yield self._moved(boson, labels, +1, in_bin - uniforms(keys, _FAR_STREAM + step))

    def photon_weights(self, boson: Pair, recoil: Pair) -> Floats:
        """The factors by which `fsr.remove_photons` reweights these events' cells."""
        if self.prior is None or self.prior.fsr is None:
            return np.ones(len(boson[0]))
        pt, psi, u = self._cells(boson, recoil)
        cells = pt, np.minimum(psi, self.axes.psi.size - 1 - psi), u
        clean, mixed = (SmoothPrior(each).half_map(self.axes)[cells] for each in self.prior.fsr)
        return np.asarray(clean / mixed)
