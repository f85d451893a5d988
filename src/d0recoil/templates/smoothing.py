"""Smoothing the generated masses of each bin, where their noise would pass for information.

Reweighting moves a bin by the few masses that it happens to hold. Each bin then has a random slope
and curvature in the mass, which a likelihood takes for sensitivity. Here every bin keeps its
content, but shares it among the masses as

    P(m | x) ∝ Breit-Wigner(m) · exp[a(z) + v b(z) + c(v)],

where z stretches ln(x/m), v stretches ln(m/M), and a, b and c are penalised splines. The events
themselves set the penalties (Wood and Fasiolo's Fellner-Schall update), so more events buy detail.
No such form is exact, so a last tilt gives a fit the events' own slopes in mass and width.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse, special
from scipy.interpolate import BSpline

from d0recoil._typing import Floats, Integers
from d0recoil.templates.templates import Templates

# Templates are left as they are while noise makes up less than this share of the information,
# and of the likelihood's curvature.
_FAKE_INFORMATION, _FAKE_CURVATURE = 0.01, 0.1
_INTERVALS = 24, 10, 8  # of a, b and c
_ROWS, _MASSES = 45, 60  # at most, in the fit of the splines
_REACH = 3.5  # of z and v
_TILT_STEPS = 3
_MISFIT = 0.2  # by which the splines' slopes may be off, however many the events


def is_rough(
    matrix: Floats, dispersion: float, templates: Templates, parameter: int, events: float
) -> bool:
    """Whether noise would mislead a fit of so many ``events`` in these bins by generated mass.

    ``dispersion`` is a bin's variance over its content. ``parameter`` is 0 (mass) or 1 (width).
    """
    reference = np.array([templates.line_shape.mass, templates.line_shape.width])
    direction, step = np.eye(2)[parameter], reference[1] / 100

    def judge(offset: float) -> tuple[bool, float]:
        low, weights, high = (
            templates.reweighting(*reference + (offset + each) * direction)
            for each in (-step, 0, step)
        )
        filled = matrix[matrix @ weights > 0]
        contents = filled @ weights
        shares = contents / contents.sum()

        def with_noise(derivative: Floats) -> tuple[Floats, float]:
            mean = filled @ derivative / contents
            squares = np.sum(np.abs(filled) * (derivative - np.outer(mean, weights)) ** 2, axis=1)
            return mean, float(dispersion * shares @ (squares / contents**2))

        slopes, fake = with_noise((high - low) / (2 * step))
        bend = with_noise((high + low - 2 * weights) / step**2)[1]
        information = max(float(shares @ (slopes - shares @ slopes) ** 2), 1e-12)
        rough = fake > _FAKE_INFORMATION * information
        rough |= bend > events * (_FAKE_CURVATURE * information) ** 2
        return rough, (events * information) ** -0.5

    rough, error = judge(0.0)
    # Far from the reference a few events carry the weight, so look where the fit may end.
    reach = min(2 * error, (5.0, 0.8 * reference[1])[parameter])
    return rough or judge(reach)[0] or judge(-reach)[0]


def _splines(x: Floats, intervals: int) -> sparse.csr_array:
    knots = _REACH * (2 * np.arange(-3, intervals + 4) / intervals - 1)
    return BSpline.design_matrix(x, knots, 3, extrapolate=True)


def _stretched(values: Floats, scale: float) -> Floats:
    return np.asarray(np.clip(np.arcsinh(values / scale), -_REACH, _REACH))


class SmoothMasses:
    """The smooth ``shares`` (bin, mass) of the bins of ``matrix``, which lie at ``centres``."""

    def __init__(
        self, matrix: Floats, centres: Floats, dispersion: float, templates: Templates
    ) -> None:
        edges, sizes = templates.generated_mass.axes[0].edges, np.abs(matrix)
        masses = np.concatenate([edges[:1], (edges[1:] + edges[:-1]) / 2, edges[-1:]])
        # A generator's window of masses is a sharp edge, which no spline should have to follow.
        seen = np.flatnonzero(
            sizes.sum(axis=0) + np.abs(templates.generated_mass.values(flow=True))
        )
        self._window = window = slice(seen[0], seen[-1] + 1)
        matrix, sizes, peak = matrix[:, window], sizes[:, window], templates.reweighting.generated
        peak, log_x = peak[window], np.log(centres)
        log_m = np.log(masses[window] / templates.line_shape.mass)

        ratios = np.subtract.outer(log_x, log_m).ravel()
        order = np.argsort(ratios)
        levels = np.cumsum(sizes.ravel()[order]) / sizes.sum()
        low, self._middle, high = np.interp([0.25, 0.5, 0.75], levels, ratios[order])
        self._scale = max(high - low, 0.02)

        # The splines are fitted on wider cells, which are finest at the peak.
        rows = np.arange(0, len(centres), -(-len(centres) // _ROWS))
        steps = np.floor(_stretched(log_m, 0.05) * _MASSES / (2 * _REACH))
        columns = np.unique(steps, return_index=True)[1]
        counts = np.add.reduceat(np.add.reduceat(matrix, rows), columns, axis=1) / dispersion
        content, wide_peak = sizes.sum(axis=1) + 1e-100, np.add.reduceat(peak, columns)
        wide_x = np.add.reduceat(content * log_x, rows) / np.add.reduceat(content, rows)
        wide_m = np.add.reduceat(peak * log_m, columns) / wide_peak
        filled = counts.sum(axis=1) > 0
        basis = self._basis(wide_x[filled], wide_m).toarray().reshape(filled.sum(), len(wide_m), -1)
        coefficients, self._covariance, self._scatter = _fit(
            counts[filled], basis, np.log(wide_peak)
        )

        self._fine = self._basis(log_x, log_m)
        self.shares = np.zeros((len(centres), len(masses)))
        exponent = (self._fine @ coefficients).reshape(matrix.shape) + np.log(peak)
        self.shares[:, window] = special.softmax(exponent, axis=1)
        self._tilt_noise: Floats = np.zeros((*self.shares.shape, 0))

    def _basis(self, log_x: Floats, log_m: Floats) -> sparse.csr_array:
        z = _stretched(np.subtract.outer(log_x, log_m).ravel() - self._middle, self._scale)
        v, along = _stretched(log_m, 0.1), (len(log_x), 1)
        a, b, c = (_splines(*each) for each in zip((z, z, v), _INTERVALS, strict=True))
        # Each row has four splines of each kind. Joining them here is far faster than `hstack`.
        values, columns = (
            [getattr(each, name).reshape(-1, 4) for each in (a, b, c)]
            for name in ("data", "indices")
        )
        values[1:] = values[1] * np.tile(v[:, None], along), np.tile(values[2], along)
        columns[1:] = columns[1] + a.shape[1], np.tile(columns[2] + a.shape[1] + b.shape[1], along)
        starts = 12 * np.arange(len(z) + 1, dtype=columns[0].dtype)
        parts = np.hstack(values).ravel(), np.hstack(columns).ravel(), starts
        return sparse.csr_array(parts, shape=(len(z), sum(x.shape[1] for x in (a, b, c))))

    def keep_slopes(
        self, matrix: Floats, dispersion: float, starts: Integers, slopes: Floats
    ) -> None:
        """Tilt the shares until a fit's scores follow each parameter as the events' own do.

        The fit's bins begin at the rows ``starts``, and ``slopes`` are the weights' derivatives.
        The splines alone leave the tail of MT a tenth too slow in the mass, which biases the width.
        """
        sizes, contents = np.abs(matrix).sum(axis=1), matrix.sum(axis=1)
        in_bins = np.add.reduceat(sizes, starts)[:, None] + 1e-300
        scores = np.add.reduceat(sizes[:, None] * self.shares @ slopes.T, starts) / in_bins
        scores = np.repeat(scores, np.diff(starts, append=len(matrix)), axis=0)
        scores -= np.average(scores, axis=0, weights=sizes)
        typical = np.sqrt(np.average(scores**2, axis=0, weights=sizes)) + 1e-300
        spread = np.average(self.shares @ slopes.T**2, axis=0, weights=sizes)
        # A tilt of 1 changes a bin's slope by about as much as the bins' slopes differ.
        terms = np.einsum("xk,jm->xmkj", scores / typical, slopes * (typical / spread)[:, None])
        terms, smooth = terms.reshape(*matrix.shape, -1), self.shares
        tilt, penalty = np.zeros(terms.shape[-1]), dispersion / _MISFIT**2
        for _ in range(_TILT_STEPS):
            centred = terms - self.shares[:, None] @ terms
            curvature = np.tensordot(centred.T * (self.shares.T * sizes), centred, ([2, 1], [0, 1]))
            gradient = (
                np.tensordot(matrix - contents[:, None] * self.shares, terms) - penalty * tilt
            )
            tilt += np.linalg.solve(curvature + penalty * np.eye(len(tilt)), gradient)
            self.shares = smooth * np.exp(terms @ tilt)
            self.shares /= self.shares.sum(axis=1, keepdims=True)
        # The tilt brings back the noise that the splines had taken out of these slopes.
        weighted = (centred * (self.shares * sizes[:, None])[..., None])[:, self._window]
        link = self._fine.T @ weighted.reshape(-1, len(tilt))
        values, vectors = np.linalg.eigh(dispersion * curvature - link.T @ self._covariance @ link)
        root = vectors * np.sqrt(np.maximum(values, 0))
        self._tilt_noise = terms @ np.linalg.solve(curvature + penalty * np.eye(len(tilt)), root)

    def fake_share(self, contents: Floats, starts: Integers, slope: Floats) -> float:
        """The share of a fit's information that is the splines' own noise.

        Its bins begin at the rows ``starts``, and ``slope`` is the weights' derivative.
        """
        sizes, rows = np.abs(contents) / np.abs(contents).sum(), np.arange(len(contents))
        slopes = self.shares @ slope
        moved = (self.shares * (slope - slopes[:, None]))[:, self._window]
        cells = moved.ravel(), np.arange(moved.size), np.append(rows, len(rows)) * moved.shape[1]
        both = np.column_stack([slopes, (sparse.csr_array(cells) @ self._fine).toarray()])
        both = np.add.reduceat(sizes[:, None] * (both - sizes @ both), starts)
        both /= np.sqrt(np.add.reduceat(sizes, starts) + 1e-300)[:, None]
        noise = np.sum(both[:, 1:] @ self._scatter * both[:, 1:])
        return float(min(noise / (both[:, 0] @ both[:, 0] + 1e-300), 1.0))

    def discount(self, contents: Floats, share: float) -> None:
        """Make the bins more alike, so that a fit no longer counts this share as information."""
        mean = np.average(self.shares, axis=0, weights=np.abs(contents))
        self.shares = (1 - share) * self.shares + share * mean

    def noise(self, factors: Floats, weights: Floats) -> Floats:
        """Independent parts of the error that smoothing leaves in factors · shares · weights."""
        moved = self.shares * (weights - (self.shares @ weights)[:, None]) * factors[:, None]
        gradient = moved[:, self._window].ravel() @ self._fine
        splines = gradient @ np.linalg.cholesky(self._covariance)
        return np.append(splines, np.tensordot(moved, self._tilt_noise))


def _fit(counts: Floats, basis: Floats, offset: Floats) -> tuple[Floats, Floats, Floats]:
    """A multinomial in each row: the coefficients' mode, posterior covariance and scatter."""
    blocks = [
        np.diff(np.eye(n + 3), order, axis=0)
        for n, order in zip(_INTERVALS, (3, 1, 2), strict=True)
    ]
    differences, ranks = linalg.block_diag(*blocks), np.array([len(each) for each in blocks])
    term, totals = np.repeat(np.arange(3), ranks), counts.sum(axis=1, keepdims=True)
    flat, strengths = basis.reshape(-1, basis.shape[-1]), np.full(3, 10.0)
    coefficients = np.zeros(basis.shape[-1])

    def cost(trial: Floats) -> float:
        logs = special.log_softmax(basis @ trial + offset, axis=1)
        return float(trial @ penalty @ trial / 2 - np.sum(counts * logs))

    for _ in range(40):
        # The weak ridge settles what the rows' free normalisations leave open.
        penalty = (differences.T * strengths[term]) @ differences + 1e-3 * np.eye(len(coefficients))
        shares = special.softmax(basis @ coefficients + offset, axis=1)
        centred = (basis - shares[:, None] @ basis).reshape(flat.shape)
        curvature = (centred.T * (totals * shares).ravel()) @ centred
        gradient = (counts - totals * shares).ravel() @ flat - penalty @ coefficients
        covariance = np.linalg.inv(curvature + penalty)
        step, before = covariance @ gradient, cost(coefficients)
        gain = step @ gradient
        while cost(coefficients + step) > before + 1e-6:
            step /= 2
        coefficients = coefficients + step
        if gain > 10:
            continue
        unknown = np.bincount(term, np.sum(differences @ covariance * differences, axis=1))
        roughness = np.bincount(term, (differences @ coefficients) ** 2)
        wanted = np.clip((ranks - strengths * unknown) / (roughness + 1e-12), 0.1, 1e5)
        if gain < 0.01 and np.all(np.abs(np.log(wanted / strengths)) < 0.5):
            break
        strengths = wanted
    return coefficients, (covariance + covariance.T) / 2, covariance @ curvature @ covariance
