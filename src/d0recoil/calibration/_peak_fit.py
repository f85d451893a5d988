"""The fit of a scale and a variance for each bin of η, and of one offset, to the Z peaks."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from d0recoil._typing import Floats, Integers
from d0recoil.calibration._peak_moments import Change, Comparison, quartiles
from d0recoil.calibration.lepton import LeptonCalibration
from d0recoil.calibration.z_peaks import (
    ETA_CELLS,
    MASS_STEP,
    SQUARES,
    WEIGHT,
    ZPeaks,
    effective,
    eta_edges,
    mass_edges,
)
from d0recoil.errors import InputError, holding_warnings, warn
from d0recoil.fitting.results import chi2_probability
from d0recoil.simulation.spectra import Z_MASS

_MIN_EVENTS, _MIN_IN_CELL, _MIN_FOR_CLASSES = 100, 50, 2000
_EVENTS_FOR_BINS = 1500  # times the square of their number
_MIN_SIGNED = 6
# A step within a bin would pass for an offset, since the opening angle goes with η.
_SIGNIFICANT_STEP, _LEAST_SHARE, _USUAL_OFFSET_ERROR = 3.5, 0.01, 0.1
_MAX_STEPS, _TOLERANCE = 40, 0.01  # the latter in standard deviations
_LONGEST_STEP = (np.inf, 0.01, 3e-4)  # of a cell's tilt, shift and variance
# Parton densities, the boson's pT and efficiencies tilt the spectrum by m to some power. A tilt
# looks much like a shift where the resolution is poor, so that power is constrained.
_TILT = 0.1
_SIGNIFICANT_GAP = 12  # events that an empty end of the window should have held


class EtaBins(NamedTuple):
    edges: Floats  # in abs(η) if none is negative
    of_cell: Integers


def _events(data: ZPeaks, simulation: ZPeaks) -> float:
    """As many data events would give the same errors against an infinite simulation."""
    data.require_same_cuts(simulation)
    for name, each in (("data", data), ("simulation", simulation)):
        if each.effective_events < _MIN_EVENTS:
            raise InputError(
                f"The Z peak of the {name} has {each.effective_events:.0f} effective events, and "
                f"the lepton calibration needs {_MIN_EVENTS}. Give more, or check the cuts."
            )
    return 1 / (1 / data.effective_events + 1 / simulation.effective_events)


def choose_bins(data: ZPeaks, simulation: ZPeaks) -> EtaBins:
    """Bins of about equally many leptons, halved where the scale is not the same all over one.

    They are the same on both sides of η = 0.
    """
    count, half = int(np.sqrt(_events(data, simulation) / _EVENTS_FOR_BINS)), ETA_CELLS // 2
    is_signed = count >= _MIN_SIGNED
    count = int(np.clip(count // 2 if is_signed else count, 1, half))
    pairs = simulation.sums[WEIGHT].sum(axis=(2, 3))
    leptons = np.maximum(pairs.sum(axis=0) + pairs.sum(axis=1), 0)
    below = np.cumsum(leptons[half:] + leptons[half - 1 :: -1]) / leptons.sum()
    ends = [0]
    for last in (np.abs(below - n / count).argmin() for n in range(1, count)):
        least = 0.3 / count  # no bin is a sliver
        if min(below[last] - (ends[-1] and below[ends[-1] - 1]), 1 - below[last]) > least:
            ends.append(int(last) + 1)
    cells = eta_edges(data.selection)
    outer = min(data.selection.lepton_eta, cells[half + 1 + np.argmax(below > 1 - 1e-9)])
    centres = (cells[1:] + cells[:-1]) / 2

    def bins_from(ends: list[int]) -> EtaBins:
        edges = np.append(cells[half:][ends], outer)
        if is_signed:
            edges = np.append(-edges[:0:-1], edges)
        place = centres if is_signed else np.abs(centres)
        return EtaBins(edges, np.searchsorted(edges[1:-1], place))

    while middles := _middles(ends, below):
        finer = bins_from(sorted(ends + middles))
        steps = _steps(data, simulation, finer)
        if not (needed := [each for each in middles if cells[half + each] in steps]):
            break
        ends = sorted(ends + needed)
    return bins_from(ends)


def _middles(ends: list[int], below: Floats) -> list[int]:
    """For each bin that can be halved, the first cell of its outer half."""
    shares, found = np.append(0, below), []
    for start, stop in pairwise([*ends, len(below)]):
        inner = shares[start : stop + 1]
        smaller = np.minimum(inner - inner[0], inner[-1] - inner)
        if smaller.max() > _LEAST_SHARE:
            found.append(start + int(smaller.argmax()))
    return found


def _steps(data: ZPeaks, simulation: ZPeaks, bins: EtaBins) -> set[float]:
    """The abs(η) of the edges across which the scale differs significantly."""
    try:
        with holding_warnings():
            found = fit_peaks(data, simulation, bins, 0.0, _USUAL_OFFSET_ERROR)
    except InputError:  # too few events for these bins, or a fault that the real fit will name
        return set()
    size = len(found.scale)
    across = np.diff(np.eye(size), axis=0)
    variances = np.diag(across @ found.covariance[:size, :size] @ across.T)
    pulls = across @ np.log(found.scale) / np.sqrt(variances)
    return set(np.abs(bins.edges[1:-1])[np.abs(pulls) > _SIGNIFICANT_STEP])


def _window(peaks: ZPeaks, other: ZPeaks, name: str) -> tuple[int, int]:
    """The bins of mass that the sample fills. Its files may have had a tighter cut."""
    sums, edges = peaks.sums.sum(axis=(1, 2, 3)), Z_MASS * np.exp(mass_edges(peaks.selection))
    size, filled = len(edges) - 1, np.flatnonzero(sums[SQUARES])
    low, high = filled[0], filled[-1] + 1
    others = other.sums[WEIGHT].sum(axis=(0, 1, 2))
    others *= min(peaks.effective_events, other.effective_events) / others.sum()

    def is_cut(inside: slice, gap: Floats) -> bool:
        # Judged by the ten bins beside the gap, and by what the other sample has in it.
        expected = max(effective(sums[:, inside]) * min(len(gap), 10) / 10, gap.sum())
        return bool(expected > _SIGNIFICANT_GAP)

    low = low + 1 if is_cut(slice(low, low + 10), others[:low]) else 0
    high = high - 1 if is_cut(slice(max(high - 10, 0), high), others[high:]) else size
    if (low, high) != (0, size):
        found = f"The Z events of the {name} end at {edges[low]:.1f} and {edges[high]:.1f} GeV"
        if edges[low] > Z_MASS - 7 or edges[high] < Z_MASS + 7:
            raise InputError(
                f"{found}, but the lepton calibration needs both sides of the peak. Give events "
                "without that cut on the mass, such as the library's."
            )
        warn(f"{found}, within z_mass. The lepton calibration keeps to that range.")
    return low, high


def _solve(
    comparison: Comparison, design: Floats, start: Floats, priors: Floats
) -> tuple[Floats, Floats, float, Change]:
    """The parameters, their covariance, the cells' χ², and the change that they make.

    ``design`` is (tilt, shift, offset or variance; cell; parameter). The last parameters are
    constrained to the ``priors``, with a width of 1.
    """
    values, linear = start.copy(), np.stack([design[0], design[1] + design[2], design[3]], axis=1)
    free = len(start) - len(priors)
    penalty = np.diag(np.arange(len(start)) >= free).astype(float)
    rows, damping, last = linear.reshape(-1, len(start)), 1.0, np.zeros(len(start))
    for _ in range(_MAX_STEPS):
        left = comparison.differences(Change(*design[1:] @ values))
        residuals = left.values - left.slopes[..., 0] * (design[0] @ values)[:, None]
        weighted = (left.weight @ linear).reshape(rows.shape).T
        inverse = np.linalg.inv(weighted @ (left.slopes @ linear).reshape(rows.shape) + penalty)
        strain = values[free:] - priors
        step = inverse @ (weighted @ residuals.ravel() - strain @ penalty[free:])
        noise = weighted @ (left.covariance @ left.weight @ linear).reshape(rows.shape)
        covariance = inverse @ (noise + penalty) @ inverse.T
        pulls = step / np.sqrt(np.diag(covariance))
        if np.abs(pulls).max() < _TOLERANCE:
            solved = np.linalg.solve(left.covariance, residuals[..., None])[..., 0]
            chi2 = float(np.sum(solved * residuals) + strain @ strain)
            return values + step, covariance, chi2, Change(*design[1:] @ (values + step))
        damping, last = damping / 2 if pulls @ last < -0.5 * last @ last else damping, pulls
        values += damping * step / max(1, *np.abs(linear @ step).max(axis=0) / _LONGEST_STEP)
    raise InputError(
        "The fit to the Z peaks does not converge. Check that data and simulation both have a peak "
        "at the Z mass, in GeV."
    )


def fit_peaks(
    data: ZPeaks, simulation: ZPeaks, bins: EtaBins, offset: float, offset_error: float
) -> LeptonCalibration:
    """``offset`` and its error are what is known beforehand."""
    by_class = _events(data, simulation) >= _MIN_FOR_CLASSES
    ends = _window(data, simulation, "data"), _window(simulation, data, "simulation")
    lows, highs = zip(*ends, strict=True)
    window, edges = slice(max(lows), min(highs)), mass_edges(data.selection)
    x = edges[:-1][window] + MASS_STEP / 2
    keys, measured, _ = data.merged(bins.of_cell, by_class=by_class)
    _, simulated, inverse_pt = simulation.merged(bins.of_cell, by_class=by_class)
    used = np.minimum(*(effective(s[..., window]) for s in (measured, simulated))) >= _MIN_IN_CELL
    size, inverse_pt = len(bins.edges) - 1, inverse_pt[used] / simulated[WEIGHT, used].sum(axis=1)
    halves = np.eye(size)[keys[:2, used]].mean(axis=0)  # the share of each bin in a cell's x
    if np.linalg.matrix_rank(halves) < size:
        raise InputError(
            "The data and the simulation do not both have enough Z events in every bin of η, "
            f"{bins.edges.tolist()}. Lower lepton_eta to what both cover."
        )
    measured, simulated = measured[:, used, window], simulated[:, used, window]
    shares = measured[WEIGHT].sum(axis=1) / measured[WEIGHT].sum()
    pivot = 1 / (shares @ inverse_pt)

    # A lepton's factor has the mean `scale`, so its logarithm is lower by half its variance.
    classes, own = np.unique(keys[2, used], return_inverse=True)
    last, kinds = 2 * size, len(classes)  # the offset comes after the bins, and then the tilts
    design = np.zeros((4, len(halves), last + 1 + kinds))
    design[0, :, last + 1 :] = np.eye(kinds)[own] * _TILT * np.sqrt(kinds)
    design[1, :, :last], design[3, :, size:last] = np.hstack([halves, -halves / 2]), halves / 2
    design[1, :, last], design[2, :, last] = -offset_error / pivot, offset_error * inverse_pt
    seen, made = (quartiles(x, each[WEIGHT].sum(axis=0)) for each in (measured, simulated))
    start, priors = np.zeros(design.shape[2]), np.zeros(1 + kinds)
    start[:size], priors[0] = seen[1] - made[1], offset / offset_error if offset_error else 0.0
    reach = start[0], float(abs(np.ptp(seen) ** 2 - np.ptp(made) ** 2)) / 2.5
    comparison = Comparison(x, measured, simulated, reach)
    values, covariance, chi2, change = _solve(comparison, design, start, priors)
    shape_chi2, shape_ndf = comparison.shape_chi2(change)

    units = np.append(np.ones(2 * size), offset_error)
    values = values[: last + 1] * units
    covariance = covariance[: last + 1, : last + 1] * np.outer(units, units)
    return LeptonCalibration(
        eta_edges=bins.edges,
        scale=np.exp(values[:size]),
        variance=values[size:-1],
        offset=float(values[-1]),
        pivot=float(pivot),
        covariance=covariance,
        shares=shares @ halves,
        chi2=chi2 + shape_chi2,
        ndf=3 * len(halves) - last + shape_ndf,
        events=(data.effective_events, simulation.effective_events),
        used=float(measured[WEIGHT].sum() / data.total),
        mass_edges=Z_MASS * np.exp(edges[window.start : window.stop + 1]),
        spectra=comparison.spectra(change),
        radius=data.radius,
    )


def warn_if_poor(chi2: float, ndf: int, what: str) -> None:
    # Millions of events show differences that are too small to matter.
    if chi2 > 1.5 * ndf and chi2_probability(chi2, ndf) < 1e-4:
        warn(
            f"After the calibration, the simulation's {what} still differs from the data's: "
            f"χ²/ndf = {chi2:.0f}/{ndf}. Look at its plot, and for a background that is missing."
        )
