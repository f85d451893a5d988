"""The binned, shape-only likelihood of one observable, summed over channels.

Its parameters are mass and width, and then the nuisance parameters in the order of ``sources``.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import hist
import numpy as np

from d0recoil._typing import Floats, Integers
from d0recoil.fitting.binned import STEP, Binned
from d0recoil.fitting.rebinning import mean_weights, merged
from d0recoil.templates.channels import with_rows
from d0recoil.templates.templates import reweighted_variances

PARAMETERS = ("mass", "width")


class Comparison(NamedTuple):
    """Data against the best fit: in the fit's bins within its range, and in fine bins elsewhere.

    ``prediction`` includes ``background``. ``chi`` is (data - prediction) / σ for each bin.
    """

    data: hist.Hist[Any]
    prediction: hist.Hist[Any]
    background: hist.Hist[Any] | None
    chi: Floats


class Likelihood(Binned):
    """-ln L = -scale Σ n ln p + Σ pull² / 2, where p adds up to each channel's share of data."""

    def probabilities(self, point: Floats) -> Floats:
        # Negative weights can take a bin through zero on the minimiser's way.
        mixture = np.maximum(self._mixture(point, self._model), 1e-100)
        for part, share in zip(self.parts.values(), self._shares, strict=True):
            mixture[part] /= mixture[part].sum() / share
        return np.asarray(mixture)

    def __call__(self, point: Floats) -> float:
        # The first term adds up to zero, but cancels round-off, which matters in large samples.
        expected = self.total * self.probabilities(point)
        terms = expected - self.counts - self.counts * np.log(expected / self._saturated)
        return float(self.scale * terms.sum() + point[2:] @ point[2:] / 2)

    def profiled(self, leading: Floats) -> Floats:
        """The point that starts with these values, and has the variations at their best.

        Newton's method is much faster at that than Minuit, with the hundred members of a PDF set.
        """
        point, relative = np.append(leading, self.reference[len(leading) :]), self._model.relative
        if len(point) == len(leading):
            return point
        background = self._model.shapes @ self.fractions(point)
        slopes = (self._mixture(point, self._model) - background)[:, None] * relative
        for _ in range(30):
            expected = self.total * self.probabilities(point)
            logs = slopes / np.maximum(self._mixture(point, self._model), 1e-100)[:, None]
            for part in self.parts.values():
                logs[part] -= expected[part] @ logs[part] / expected[part].sum()
            gradient = self.scale * self.counts @ logs - point[len(leading) :]
            curvature = self.scale * (logs.T * expected) @ logs + np.eye(len(gradient))
            step = np.linalg.solve(curvature, gradient)
            while self(point + np.pad(step, (len(leading), 0))) > self(point) + 1e-6:
                step /= 2
            point[len(leading) :] += step
            if not step @ gradient > 1e-9:
                break
        return point

    def gradients(self, point: Floats) -> Floats:
        """d ln p / d parameter, with a row for each parameter."""
        steps = STEP * np.eye(len(point))
        ratios = [self.probabilities(point + h) / self.probabilities(point - h) for h in steps]
        gradients: Floats = np.log(ratios) / (2 * STEP)
        return gradients

    def calibrate(self, point: Floats, free: Sequence[int]) -> None:
        """Set ``scale`` so that the curvature gives the sandwich error of weighted data."""
        squares = self.gradients(point)[list(free)] ** 2
        curvatures, spreads = squares @ self.counts, squares @ self.variances
        if np.all(curvatures > 0) and np.all(spreads > 0):
            self.scale = float(np.mean(curvatures / spreads))

    def spread(self, values: Floats) -> Floats:
        """Values for the bins in use, repeated on the templates' bins, with 0 elsewhere."""
        every, fine = np.zeros(len(self._used)), np.zeros(len(self.fine))
        every[self._used] = values
        fine[self._cuts[0] : self._cuts[-1]] = np.repeat(every, np.diff(self._cuts))
        return fine

    def in_bins(self, fine: Floats) -> Floats:
        """Values on the templates' bins, summed in the bins in use."""
        return np.asarray(merged(fine, self._cuts)[self._used])

    def _compare(self, point: Floats, edge_indices: Integers) -> Floats:
        """Data, prediction and background between any edges, each followed by its variance."""
        model, selected = self._between(edge_indices), self.selected(point)[edge_indices[:-1]]
        weights, fractions = self.templates.reweighting(point[0], point[1]), self.fractions(point)
        scatter = None if self.scatter is None else merged(self.scatter, edge_indices)
        signal = reweighted_variances(model.matrix, scatter, weights)
        if self.smoothed and scatter is not None:  # the masses of a bin no longer fluctuate
            sizes = model.matrix.sum(axis=1)
            mean = model.matrix @ weights / np.where(sizes != 0, sizes, np.inf)
            signal = np.sum(scatter**2, axis=1) * mean**2
        signal *= ((1 - fractions.sum()) / (self._totals @ weights)) ** 2
        background = merged(self.shape_variances, edge_indices) @ fractions**2
        return np.array([
            merged(self._data, edge_indices), merged(self._data_variances, edge_indices),
            selected * self._mixture(point, model), selected**2 * (signal + background),
            selected * (model.shapes @ fractions), selected**2 * background,
        ])  # fmt: skip

    def chi2(self, point: Floats) -> float:
        """Pearson's χ², with the variance of the prediction, plus the squared pulls."""
        chi = _chi(self._compare(point, self._cuts))[self._used]
        return float(np.nansum(chi**2) + point[2:] @ point[2:])

    @property
    def events_in_range(self) -> float:
        """The effective number, without those that only normalise."""
        firsts = [part.start for part in self.parts.values()] if self.normalisation else []
        return self.scale * (self.total - float(self.counts[firsts].sum()))

    def comparison(self, point: Floats) -> Comparison:
        """Summed over the channels."""
        label = self.templates.hists[self.observable].axes[0].label
        axis = hist.axis.Variable(
            self.edges[self._shown], name=self.observable, label=label, flow=False
        )
        sums = np.sum([self._compare(point, self._shown + each) for each in self._starts], axis=0)
        data, prediction, background = (
            with_rows(hist.Hist(axis, storage=hist.storage.Weight()), *pair)
            for pair in np.split(sums, 3)
        )
        return Comparison(data, prediction, background if self.backgrounds else None, _chi(sums))


def _chi(compared: Floats) -> Floats:
    counts, data_variances, expected, variances = compared[:4]
    total = variances + expected * mean_weights(counts, data_variances)
    return np.asarray((counts - expected) / np.sqrt(np.where(total > 0, total, np.nan)))
