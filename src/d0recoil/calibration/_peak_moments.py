"""How far two Z peaks differ in position and in variance, with no model of either.

Both are averaged over smooth test functions, which are sums of Gaussians in x = ln(m / Z_MASS).
Shifting or smearing a sample is the same as shifting or widening those Gaussians, so either is
exact, and needs no random numbers. A reference shape chooses the sums that have the least noise.
A wrong reference costs precision, and moves no result.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import voigt_profile

from d0recoil._typing import Floats
from d0recoil.calibration.z_peaks import AT_CUT, MASS_STEP, SQUARES, WEIGHT, effective
from d0recoil.errors import InputError
from d0recoil.simulation.spectra import Z_MASS, Z_WIDTH

_HALF_WIDTH = 0.5 * Z_WIDTH / Z_MASS
_RESOLUTIONS = np.geomspace(0.004, 0.08, 16)  # of the references
_MARGIN, _SPACING = 3.0, 1.3  # in widths of a Gaussian
_MIN_GAUSSIANS = 5
_IN_GROUP = 10
_SPARSE = 5000  # events, below which the tails are too empty to give their own errors


class Change(NamedTuple):
    """For each cell, what turns the simulation's x into the data's."""

    shift: Floats
    offset: Floats  # a further shift at the Z mass, which falls as 1/m
    variance: Floats  # where it is negative, the data are smeared


class Differences(NamedTuple):
    """What is left of the (tilt, shift, variance) of each cell. A tilt is a factor 1 + tilt · x."""

    values: Floats
    slopes: Floats  # (cell, 3, 3): by how much they fall for a change of each
    covariance: Floats
    weight: Floats  # about the inverse of the covariance, but free of the samples' noise


def quartiles(x: Floats, counts: Floats) -> Floats:
    rising = np.maximum.accumulate(np.cumsum(counts))
    levels = np.array([0.25, 0.5, 0.75]) * rising[-1]
    return np.asarray(np.interp(levels, rising, x + MASS_STEP / 2))


def _gaussians(x: Floats, centres: Floats, variance: Floats) -> Floats:
    """(cell, Gaussian, bin), from x for each (cell, bin) and a variance for each cell."""
    variance = variance[:, None, None]
    distance = x[:, None, :] - centres[:, None]
    return np.asarray(np.exp(distance**2 * (-0.5 / variance)) / np.sqrt(variance))


def _derivative(values: Floats) -> Floats:
    return np.asarray(np.gradient(values, MASS_STEP, axis=-1))


@dataclass(frozen=True)
class Comparison:
    """The peaks of data and simulation in the same cells, each (plane, cell, bin).

    ``reach`` is about the shift, and the size of the variance, that will be asked for.
    """

    x: Floats
    data: Floats
    simulation: Floats
    reach: tuple[float, float]

    @cached_property
    def _quartiles(self) -> Floats:
        return quartiles(self.x, self.data[WEIGHT].sum(axis=0))

    @cached_property
    def _layout(self) -> tuple[Floats, float]:
        """The Gaussians' centres and variance. None of them reaches the ends of the window."""
        (low, _, high), (shift, variance) = self._quartiles, self.reach
        for width in max(0.22 * (high - low), 0.01), 0.01, 0.007:
            margin = _MARGIN * np.sqrt(width**2 + variance)
            first, last = self.x[0] + max(shift, 0) + margin, self.x[-1] + min(shift, 0) - margin
            count = round((last - first) / (_SPACING * width)) + 1
            if count >= _MIN_GAUSSIANS and first < low and last > high:
                return np.linspace(first, last, count), width**2
        first, last = Z_MASS * np.exp(self.x[[0, -1]])
        raise InputError(
            f"The Z events from {first:.0f} to {last:.0f} GeV are too narrow a window for peaks "
            "that differ so much. Widen z_mass, or bring the simulation closer to the data."
        )

    def _reference(self, resolution: float) -> Floats:
        x = self.x - self._quartiles[1]
        shape = voigt_profile(x, resolution, _HALF_WIDTH) + 0.1 * voigt_profile(x + 0.08, 0, 0.08)
        return np.asarray(shape / shape.sum())

    @cached_property
    def _estimators(self) -> tuple[Floats, Floats]:
        """Sums of Gaussians for (size, tilt, shift, variance), and the last three's information."""
        centres, variance = self._layout
        bumps = _gaussians(self.x[None], centres, np.array([variance]))[0]
        sums, information, spreads = [], [], []
        for shape in map(self._reference, _RESOLUTIONS):
            slope = _derivative(shape)
            effects = bumps @ np.array([shape, shape * self.x, -slope, _derivative(slope) / 2]).T
            weighted = np.linalg.solve((bumps * shape) @ bumps.T, effects).T
            covariance = np.linalg.inv(weighted @ effects)
            sums.append(covariance @ weighted)
            information.append(np.linalg.inv(covariance[1:, 1:]))
            spreads.append(np.ptp(quartiles(self.x, shape)))
        pooled = self._pooled(self.data[WEIGHT], self.simulation[WEIGHT])
        found = np.array([np.ptp(quartiles(self.x, each)) for each in pooled])
        nearest = np.abs(found[:, None] - spreads).argmin(axis=1)
        return np.array(sums)[nearest], np.array(information)[nearest]

    @cached_property
    def _events(self) -> Floats:
        return np.array([effective(self.data), effective(self.simulation)])

    def _pooled(self, data: Floats, simulation: Floats) -> Floats:
        """The mean for an event of both samples, whose noise is independent of their difference."""
        totals = np.array([each[WEIGHT].sum(axis=1) for each in (self.data, self.simulation)])
        shares = self._events / self._events.sum(axis=0) / totals
        return np.asarray((shares[0] * data.T + shares[1] * simulation.T).T)

    def _bumps(self, change: Change) -> tuple[Floats, Floats, Floats]:
        """The Gaussians for the data, those for the simulation, and its changed histograms."""
        (centres, base), (shift, offset, variance) = self._layout, change
        moved = self.x + shift[:, None] + offset[:, None] * np.exp(-self.x)
        for_data = _gaussians(self.x[None], centres, base + np.maximum(-variance, 0))
        for_simulation = _gaussians(moved, centres, base + np.maximum(variance, 0))
        # Leptons that gain momentum cross the cut on pT, and those that lose it leave.
        at_cut = self.simulation[AT_CUT]
        crossing = (shift + offset)[:, None] * at_cut - variance[:, None] * _derivative(at_cut)
        return for_data, for_simulation, self.simulation[WEIGHT] + crossing

    def differences(self, change: Change) -> Differences:
        """Each cell's size is free."""
        sums, information = self._estimators
        *bumps, changed = self._bumps(change)
        tests, counts = [sums @ each for each in bumps], (self.data[WEIGHT], changed)

        def mean(functions: Sequence[Floats]) -> Floats:
            return self._pooled(*map(_integral, functions, counts))

        means = mean(tests)
        sizes = [_integral(each, n)[:, 0] for each, n in zip(tests, counts, strict=True)]
        leak = (means[:, 1:] / means[:, :1])[..., None]
        tests = [each[:, 1:] - leak * each[:, :1] for each in tests]
        first = [_derivative(each) for each in tests]
        second = [_derivative(each) / 2 for each in first]
        tilted = [each * self.x for each in tests]
        slopes = np.stack([mean(each) for each in (tilted, first, second)], axis=-1)
        at_cut = self.simulation[AT_CUT] / changed.sum(axis=1, keepdims=True)
        slopes[..., 1:] += np.stack([_integral(f[1], at_cut) for f in (tests, first)], axis=-1)

        tests = [each / size[:, None, None] for each, size in zip(tests, sizes, strict=True)]
        squares = self.data[SQUARES], self.simulation[SQUARES]
        return Differences(
            _integral(tests[0], counts[0]) - _integral(tests[1], counts[1]),
            slopes / means[:, :1, None],
            _covariance(tests[0], squares[0]) + _covariance(tests[1], squares[1]),
            information / (1 / self._events).sum(axis=0)[:, None, None],
        )

    def shape_chi2(self, change: Change) -> tuple[float, int]:
        """Of the summed peaks' shapes, beyond their size, tilt, position and variance."""
        for_data, for_simulation, changed = self._bumps(change)
        scale = (self.data[WEIGHT].sum(axis=1) / changed.sum(axis=1))[:, None]
        model = changed * scale
        events = self._events.sum(axis=1).min()
        groups = _groups(_integral(for_simulation, model).sum(axis=0), events)
        for_data, for_simulation = groups @ for_data, groups @ for_simulation
        residual = _integral(for_data, self.data[WEIGHT]) - _integral(for_simulation, model)
        # Few events borrow the shape of their variance from the other sample.
        own, other = self.data[SQUARES], self.simulation[SQUARES] * scale**2
        shift, borrowed = change.shift + change.offset, _SPARSE / (_SPARSE + events)
        covariance = np.zeros((len(groups), len(groups)))
        for bumps, mine, lent, sign in (for_data, own, other, 1), (for_simulation, other, own, -1):
            moved = self._convolved(lent, sign * shift, np.maximum(sign * change.variance, 0))
            moved = np.maximum(moved, 0) * (mine.sum() / lent.sum())
            covariance += _covariance(bumps, mine + borrowed * (moved - mine)).sum(axis=0)
        first = _derivative(for_simulation)
        functions = for_simulation, for_simulation * self.x, first, _derivative(first)
        effects = np.array([_integral(each, model).sum(axis=0) for each in functions]).T
        values, vectors = np.linalg.eigh(covariance)
        kept = values > 1e-9 * values[-1]
        whiten = (vectors[:, kept] / np.sqrt(values[kept])).T
        residual, basis = whiten @ residual.sum(axis=0), np.linalg.qr(whiten @ effects)[0]
        chi2 = residual @ residual - np.sum((residual @ basis) ** 2)
        return max(float(chi2), 0.0), max(int(kept.sum()) - len(functions), 0)

    def spectra(self, change: Change) -> Floats:
        """For the eye: the data, their variance, and the simulation before and after the change.

        The last row is the data after it, which differs where they are smeared.
        """
        shift, variance = change.shift + change.offset, change.variance
        data = self.data[WEIGHT]
        before = self.simulation[WEIGHT]
        before = before * (data.sum(axis=1) / before.sum(axis=1))[:, None]
        after = self._convolved(before, shift, np.maximum(variance, 0))
        smeared = self._convolved(data, 0 * shift, np.maximum(-variance, 0))
        return np.asarray(np.sum([data, self.data[SQUARES], before, after, smeared], axis=1))

    def _convolved(self, counts: Floats, shift: Floats, variance: Floats) -> Floats:
        size = len(self.x)
        k = 2 * np.pi * np.fft.rfftfreq(3 * size, MASS_STEP)
        kernel = np.exp(-1j * k * shift[:, None] - 0.5 * k**2 * variance[:, None])
        mirrored = np.fft.rfft(np.pad(counts, ((0, 0), (size, size)), mode="symmetric"))
        return np.fft.irfft(mirrored * kernel, 3 * size)[:, size : 2 * size]


def _groups(content: Floats, events: float) -> Floats:
    """Sums of neighbouring Gaussians that each expect enough events for a χ²."""
    labels, label, held = [], 0, 0.0
    for expected in content * (events / content.sum()):
        labels.append(label)
        label, held = (label + 1, 0.0) if held + expected >= _IN_GROUP else (label, held + expected)
    return np.asarray(np.minimum(labels, label - 1) == np.arange(label)[:, None], dtype=float)


def _integral(functions: Floats, counts: Floats) -> Floats:
    return np.asarray((functions @ counts[:, :, None])[..., 0])


def _covariance(functions: Floats, squares: Floats) -> Floats:
    return np.asarray((functions * squares[:, None]) @ functions.swapaxes(1, 2))
