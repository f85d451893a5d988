"""The binned, shape-only likelihood of one observable.

Its parameters are always (mass, width, one pull for each background).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import hist
import numpy as np

from d0recoil._typing import Floats, Integers
from d0recoil.errors import InputError
from d0recoil.fitting.backgrounds import Background, check_backgrounds
from d0recoil.fitting.rebinning import align, find_cuts, mean_weights, merge_sparse, merged
from d0recoil.templates.templates import Templates, reweighted_variances

PARAMETERS = ("mass", "width")
_STEP = 1e-3


class Comparison(NamedTuple):
    """Data against the best fit: in the fit's bins within its range, and in fine bins elsewhere.

    ``prediction`` includes ``background``. ``chi`` is (data - prediction) / σ for each bin.
    """

    data: hist.Hist[Any]
    prediction: hist.Hist[Any]
    background: hist.Hist[Any] | None
    chi: Floats


class Likelihood:
    """-ln L = -scale Σ n ln p + Σ pull² / 2, where p adds up to 1 over the bins in use.

    With ``normalisation``, that region below the fit range is one more bin.
    """

    def __init__(
        self,
        data: Any,
        templates: Templates,
        observable: str,
        fit_range: tuple[float, float],
        *,
        normalisation: tuple[float, float] | None = None,
        merge: bool = False,
        backgrounds: Sequence[Background] = (),
    ) -> None:
        check_backgrounds(backgrounds)
        self.templates, self.observable, self.backgrounds = templates, observable, backgrounds
        self.fine = templates.matrix(observable)
        self.scatter = templates.scatter(observable)
        self.edges = edges = np.asarray(templates.hists[observable].axes[0].edges)
        self.fit_range = (float(fit_range[0]), float(fit_range[1]))
        first, last = find_cuts(self.fit_range, edges, f"fit range of {observable}")
        in_use = np.zeros(len(edges), dtype=bool)
        in_use[first:last] = True
        below = np.empty(0, dtype=int)
        self.normalisation = None
        if normalisation is not None:
            if not normalisation[0] < fit_range[0]:
                raise InputError(
                    f"The normalisation region must start below the tail, at {fit_range[0]:g} GeV."
                )
            self.normalisation = (float(normalisation[0]), min(normalisation[1], self.fit_range[0]))
            start, stop = find_cuts(self.normalisation, edges, "normalisation region")
            in_use[start:stop] = True
            below = np.array([start, stop] if stop < first else [start])

        cuts: Integers = np.arange(first, last + 1)
        needed = np.concatenate([below, cuts])
        self._data, variances, shared, _ = align(data, edges, needed, f"The {observable} data")
        if variances is None:
            raise InputError(
                f"The {observable} data were weighted but kept no variances. "
                "Fill them with hist.storage.Weight()."
            )
        self._data_variances = variances
        self.total = float(self._data[in_use].sum())
        where = f"{observable} between {edges[needed[0]]:g} and {edges[last]:g} GeV"
        if not (self.total > 0 and variances[in_use].sum() > 0):
            raise InputError(f"The data have no events with {where}. Check the range and the unit.")
        self.scale = self.total / float(variances[in_use].sum())

        shapes = [each.shape(observable, edges, needed) for each in backgrounds]
        self.shapes = np.reshape([each.values for each in shapes], (-1, len(edges))).T
        self.shape_variances = np.reshape([s.variances for s in shapes], (-1, len(edges))).T
        self._nominal = np.array([each.fraction for each in backgrounds])
        self._sigmas = np.array([each.uncertainty for each in backgrounds])
        self.reference = np.array(
            [templates.line_shape.mass, templates.line_shape.width, *np.zeros(len(backgrounds))]
        )
        self._totals = self.fine.sum(axis=0)
        generated = self.fine.sum(axis=1)
        if not (generated[in_use].sum() > 0 and generated.sum() > 0):
            raise InputError(f"The templates have no events with {where}. Simulate more events.")
        if merge:
            ratio = self.scale * self.total / generated[in_use].sum()
            cuts = merge_sparse(first, last, generated, self.scatter, ratio)
        self._cuts = np.concatenate([below, cuts])
        shared = reduce(np.intersect1d, [each.cuts for each in shapes], shared)
        self._shown = np.union1d(shared[(shared < first) | (shared > last)], cuts)
        self._keep_predicted_bins(in_use[self._cuts[:-1]])

    def _keep_predicted_bins(self, in_use: Any) -> None:
        matrix, shapes = merged(self.fine, self._cuts), merged(self.shapes, self._cuts)
        counts = merged(self._data, self._cuts)
        empty = self._mixture(self.reference, matrix, shapes) <= 0
        if (unexplained := np.flatnonzero(in_use & empty & (counts != 0))).size:
            index = unexplained[0]
            low, high = self.edges[self._cuts[index : index + 2]]
            raise InputError(
                f"The {self.observable} bin from {low:g} to {high:g} GeV holds {counts[index]:g} "
                "data events, but the template predicts none. Simulate more events, narrow the "
                "fit range, or add the background that belongs there."
            )
        self._used = used = in_use & ~empty
        self._matrix, self._shapes, self.counts = matrix[used], shapes[used], counts[used]
        self.variances = merged(self._data_variances, self._cuts)[used]
        self._saturated = np.where(self.counts > 0, self.counts, 1 / self.scale)

    def fractions(self, point: Floats) -> Floats:
        """The backgrounds' shares of all selected events."""
        fractions: Floats = self._nominal + self._sigmas * point[2:]
        return fractions

    def _mixture(self, point: Floats, matrix: Floats, shapes: Floats) -> Floats:
        weights = self.templates.reweighting(point[0], point[1])
        mixture: Floats = matrix @ weights / (self._totals @ weights)
        if self.backgrounds:
            fractions = self.fractions(point)
            mixture = (1 - fractions.sum()) * mixture + shapes @ fractions
        return mixture

    def selected(self, point: Floats) -> float:
        """The number of selected events, in any bin, that the events in the fit imply."""
        return self.total / float(self._mixture(point, self._matrix, self._shapes).sum())

    def probabilities(self, point: Floats) -> Floats:
        # Negative weights can take a bin through zero on the minimiser's way.
        mixture = np.maximum(self._mixture(point, self._matrix, self._shapes), 1e-100)
        probabilities: Floats = mixture / mixture.sum()
        return probabilities

    def __call__(self, point: Floats) -> float:
        # The first term adds up to zero, but cancels round-off, which matters in large samples.
        expected = self.total * self.probabilities(point)
        terms = expected - self.counts - self.counts * np.log(expected / self._saturated)
        return float(self.scale * terms.sum() + point[2:] @ point[2:] / 2)

    def gradients(self, point: Floats) -> Floats:
        """d ln p / d parameter, with a row for each parameter."""
        steps = _STEP * np.eye(len(point))
        ratios = [self.probabilities(point + h) / self.probabilities(point - h) for h in steps]
        gradients: Floats = np.log(ratios) / (2 * _STEP)
        return gradients

    def calibrate(self, point: Floats, free: Sequence[int]) -> None:
        """Set ``scale`` so that the curvature gives the sandwich error of weighted data."""
        squares = self.gradients(point)[list(free)] ** 2
        curvatures, spreads = squares @ self.counts, squares @ self.variances
        if np.all(curvatures > 0) and np.all(spreads > 0):
            self.scale = float(np.mean(curvatures / spreads))

    def spread(self, values: Floats) -> Floats:
        """Values for the bins in use, repeated on the templates' bins, with 0 elsewhere."""
        every, fine = np.zeros(len(self._used)), np.zeros(len(self.edges))
        every[self._used] = values
        fine[self._cuts[0] : self._cuts[-1]] = np.repeat(every, np.diff(self._cuts))
        return fine

    def _compare(self, point: Floats, cuts: Integers) -> tuple[Floats, Floats, Floats]:
        """The prediction, its variance, and χ, between any cuts."""
        matrix, selected = merged(self.fine, cuts), self.selected(point)
        expected = selected * self._mixture(point, matrix, merged(self.shapes, cuts))
        weights, fractions = self.templates.reweighting(point[0], point[1]), self.fractions(point)
        scatter = None if self.scatter is None else merged(self.scatter, cuts)
        variances = selected**2 * (
            reweighted_variances(matrix, scatter, weights)
            * ((1 - fractions.sum()) / (self._totals @ weights)) ** 2
            + merged(self.shape_variances, cuts) @ fractions**2
        )
        counts = merged(self._data, cuts)
        total = variances + expected * mean_weights(counts, merged(self._data_variances, cuts))
        return (
            expected,
            variances,
            (counts - expected) / np.sqrt(np.where(total > 0, total, np.nan)),
        )

    def chi2(self, point: Floats) -> float:
        """Pearson's χ², with the variance of the prediction, plus the squared pulls."""
        chi = self._compare(point, self._cuts)[2][self._used]
        return float(np.nansum(chi**2) + point[2:] @ point[2:])

    def comparison(self, point: Floats) -> Comparison:
        cuts = self._shown
        label = self.templates.hists[self.observable].axes[0].label
        axis = hist.axis.Variable(self.edges[cuts], name=self.observable, label=label, flow=False)

        def filled(values: Floats, variances: Floats) -> hist.Hist[Any]:
            histogram = hist.Hist(axis, storage=hist.storage.Weight())
            histogram.view()[...] = np.column_stack([values, variances])
            return histogram

        expected, variances, chi = self._compare(point, cuts)
        yields = self.selected(point) * self.fractions(point)
        background = filled(
            merged(self.shapes, cuts) @ yields, merged(self.shape_variances, cuts) @ yields**2
        )
        data = filled(merged(self._data, cuts), merged(self._data_variances, cuts))
        return Comparison(
            data, filled(expected, variances), background if self.backgrounds else None, chi
        )
