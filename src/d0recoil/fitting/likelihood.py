"""The binned, shape-only likelihood of one observable, summed over channels.

Its parameters are mass and width, and then the nuisance parameters in the order of ``sources``.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import hist
import numpy as np

from d0recoil._typing import Floats, Integers
from d0recoil.errors import InputError, warn
from d0recoil.fitting.backgrounds import Background, check_backgrounds
from d0recoil.fitting.nuisances import changes
from d0recoil.fitting.rebinning import align, find_cuts, mean_weights, merge_sparse, merged
from d0recoil.templates.channels import with_rows
from d0recoil.templates.templates import Templates, other_cuts, reweighted_variances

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


class _Model(NamedTuple):
    """For a set of bins: the signal by mass, the backgrounds, and the profiled changes."""

    matrix: Floats
    shapes: Floats
    relative: Floats


def warn_of_other_cuts(data: Any, templates: Templates) -> None:
    applied = json.loads(getattr(data, "selection", "{}"))
    if differences := other_cuts(applied, templates.selection):
        warn(
            f"The data were selected otherwise than the templates, which biases the fit: "
            f"{differences}. Give both one Selection, and select_w the detector's radius."
        )


class Likelihood:
    """-ln L = -scale Σ n ln p + Σ pull² / 2, where p adds up to each channel's share of the data.

    With ``normalisation``, that region below the fit range is one more bin. ``sources`` has the
    source of uncertainty of each nuisance parameter, and ``parts`` the bins of each channel.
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
        profile: Sequence[str] = (),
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
        names = templates.channels.names
        self._data, variances, shared, _ = align(
            data, edges, needed, f"The {observable} data", names
        )
        if variances is None:
            raise InputError(
                f"The {observable} data were weighted but kept no variances. "
                "Fill them with hist.storage.Weight()."
            )
        self._data_variances = variances
        self._starts = starts = range(0, len(self.fine), len(edges))
        in_use = np.tile(in_use, len(starts))
        self.total = float(self._data[in_use].sum())
        where = f"{observable} between {edges[needed[0]]:g} and {edges[last]:g} GeV"
        if not (self.total > 0 and variances[in_use].sum() > 0):
            raise InputError(f"The data have no events with {where}. Check the range and the unit.")
        self.scale = self.total / float(variances[in_use].sum())

        self._totals = self.fine.sum(axis=0)
        generated = self.fine.sum(axis=1)
        if not (generated[in_use].sum() > 0 and generated.sum() > 0):
            raise InputError(f"The templates have no events with {where}. Simulate more events.")
        shares = dict(
            zip(names, np.add.reduceat(generated, starts) / generated.sum(), strict=False)
        )
        shapes = [each.shape(observable, edges, needed, shares) for each in backgrounds]
        self.shapes = np.reshape([each.values for each in shapes], (-1, len(in_use))).T
        self.shape_variances = np.reshape([s.variances for s in shapes], (-1, len(in_use))).T
        self._nominal = np.array([each.fraction for each in backgrounds])
        self._sigmas = np.array([each.uncertainty for each in backgrounds])
        profiled, self._changes = changes(templates, observable, profile)
        self.sources = {each.name: "backgrounds" for each in backgrounds} | profiled
        if len(self.sources) < len(backgrounds) + len(profiled):
            raise InputError("A background and a profiled variation have one name. Change either.")
        shape = templates.line_shape
        self.reference = np.array([shape.mass, shape.width, *np.zeros(len(self.sources))])

        def fitted_cuts(contents: Floats, scatter: Floats | None, start: int = 0) -> Integers:
            ratio = self.scale * self.total / generated[in_use].sum()
            if merge:
                return merge_sparse(start + first, start + last, contents, scatter, ratio)
            return start + cuts

        self._cuts = np.concatenate(
            [
                np.append(start + below, fitted_cuts(generated, self.scatter, start))
                for start in starts
            ]
        )
        summed = fitted_cuts(
            self._summed(generated), None if self.scatter is None else self._summed(self.scatter)
        )
        shared = reduce(np.intersect1d, [each.cuts for each in shapes], shared)
        self._shown = np.union1d(shared[(shared < first) | (shared > last)], summed)
        self._keep_predicted_bins(in_use[self._cuts[:-1]], names or (observable,))

    def _summed(self, rows: Floats) -> Floats:
        """The sum over channels."""
        return np.asarray(sum(np.split(rows, len(self._starts))))

    def _between(self, cuts: Integers) -> _Model:
        matrix = merged(self.fine, cuts)
        sizes = matrix.sum(axis=1, keepdims=True)
        relative = merged(self._changes, cuts) / np.where(sizes > 0, sizes, np.inf)
        # A variation's change of the total is no change of the backgrounds' fractions.
        relative -= self._changes.sum(axis=0) / self._totals.sum()
        return _Model(matrix, merged(self.shapes, cuts), relative)

    def _keep_predicted_bins(self, in_use: Any, names: Sequence[str]) -> None:
        model, counts = self._between(self._cuts), merged(self._data, self._cuts)
        channel, bins = np.divmod(self._cuts, len(self.edges))
        empty = self._mixture(self.reference, model) <= 0
        if (unexplained := np.flatnonzero(in_use & empty & (counts != 0))).size:
            index = unexplained[0]
            low, high = self.edges[bins[index : index + 2]]
            place = f" of the channel {names[channel[index]]}" * (len(names) > 1)
            raise InputError(
                f"The {self.observable} bin from {low:g} to {high:g} GeV{place} holds "
                f"{counts[index]:g} data events, but the template predicts none. Simulate more "
                "events, narrow the fit range, or add the background that belongs there."
            )
        totals = np.bincount(channel[:-1], counts * in_use)
        # A channel without data says nothing, since its normalisation is free.
        self._used = used = in_use & ~empty & (totals[channel[:-1]] > 0)
        self._model, self.counts = _Model(*(each[used] for each in model)), counts[used]
        self.variances = merged(self._data_variances, self._cuts)[used]
        self._saturated = np.where(self.counts > 0, self.counts, 1 / self.scale)
        self._filled, ends = np.flatnonzero(totals > 0), channel[:-1][used].searchsorted
        self.parts = {names[k]: slice(ends(k), ends(k + 1)) for k in self._filled.tolist()}
        self._shares = totals[self._filled] / totals[self._filled].sum()

    def fractions(self, point: Floats) -> Floats:
        """The backgrounds' shares of all selected events."""
        fractions: Floats = self._nominal + self._sigmas * point[2 : 2 + len(self._sigmas)]
        return fractions

    def _mixture(self, point: Floats, model: _Model) -> Floats:
        weights = self.templates.reweighting(point[0], point[1])
        mixture: Floats = model.matrix @ weights / (self._totals @ weights)
        if model.relative.size:
            mixture *= 1 + model.relative @ point[2 + len(self._sigmas) :]
        if self.backgrounds:
            fractions = self.fractions(point)
            mixture = (1 - fractions.sum()) * mixture + model.shapes @ fractions
        return mixture

    def selected(self, point: Floats) -> Floats:
        """For each fine bin, the number of all selected events that its channel implies."""
        mixture, implied = self._mixture(point, self._model), np.zeros(len(self._starts))
        sums = [mixture[part].sum() for part in self.parts.values()]
        implied[self._filled] = self.total * self._shares / sums
        return np.repeat(implied, len(self.edges))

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
        every, fine = np.zeros(len(self._used)), np.zeros(len(self.fine))
        every[self._used] = values
        fine[self._cuts[0] : self._cuts[-1]] = np.repeat(every, np.diff(self._cuts))
        return fine

    def _compare(self, point: Floats, cuts: Integers) -> Floats:
        """Data, prediction and background between any cuts, each followed by its variance."""
        model, selected = self._between(cuts), self.selected(point)[cuts[:-1]]
        weights, fractions = self.templates.reweighting(point[0], point[1]), self.fractions(point)
        scatter = None if self.scatter is None else merged(self.scatter, cuts)
        signal = reweighted_variances(model.matrix, scatter, weights)
        signal *= ((1 - fractions.sum()) / (self._totals @ weights)) ** 2
        background = merged(self.shape_variances, cuts) @ fractions**2
        return np.array([
            merged(self._data, cuts), merged(self._data_variances, cuts),
            selected * self._mixture(point, model), selected**2 * (signal + background),
            selected * (model.shapes @ fractions), selected**2 * background,
        ])  # fmt: skip

    def chi2(self, point: Floats) -> float:
        """Pearson's χ², with the variance of the prediction, plus the squared pulls."""
        chi = _chi(self._compare(point, self._cuts))[self._used]
        return float(np.nansum(chi**2) + point[2:] @ point[2:])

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
