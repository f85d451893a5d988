"""Data and prediction in the bins of a fit, one channel after another."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from d0recoil._typing import Floats, Integers
from d0recoil.errors import InputError
from d0recoil.fitting.backgrounds import Background, check_backgrounds
from d0recoil.fitting.nuisances import changes
from d0recoil.fitting.rebinning import align, find_cuts, merge_sparse, merged
from d0recoil.templates.smoothing import SmoothMasses, is_rough
from d0recoil.templates.templates import Templates

STEP = 1e-3  # of numerical derivatives


class _Model(NamedTuple):
    """For a set of bins: the signal by mass, the backgrounds, and the profiled changes."""

    matrix: Floats
    shapes: Floats
    relative: Floats


class Binned:
    """One observable's data, signal, backgrounds and variations, in the bins of a fit.

    With ``normalisation``, that region below the fit range is one more bin. ``sources`` has the
    source of uncertainty of each nuisance parameter, and ``parts`` the bins of each channel.
    The templates are ``smoothed`` if they are too rough for a fit of the parameters ``free``.
    """

    def __init__(
        self,
        data: Any,
        templates: Templates,
        observable: str,
        fit_range: tuple[float, float],
        *,
        normalisation: tuple[float, float] | None = None,
        free: Sequence[int] = (0,),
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

        edge_indices: Integers = np.arange(first, last + 1)
        needed = np.concatenate([below, edge_indices])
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

        def in_channels(merge: bool) -> Integers:
            own = (fitted_cuts(generated, self.scatter, merge, start) for start in starts)
            return np.concatenate(
                [np.append(a + below, b) for a, b in zip(starts, own, strict=True)]
            )

        def fitted_cuts(
            rows: Floats, scatter: Floats | None, merge: bool, start: int = 0
        ) -> Integers:
            ratio = self.scale * self.total / generated[in_use].sum()
            return (
                merge_sparse(start + first, start + last, rows, scatter, ratio)
                if merge
                else start + edge_indices
            )

        self._cuts, self._range = in_channels(merge=1 in free), slice(needed[0], last)
        self.smoothed = self._smooth_if_rough(in_use, free)
        self.fine = self.with_smooth_masses(self.fine)
        self._totals = self.fine.sum(axis=0)
        if self.smoothed:
            self._cuts = in_channels(merge=True)
        scatter = None if self.scatter is None else self._summed(self.scatter)
        summed = fitted_cuts(self._summed(generated), scatter, 1 in free or bool(self.smoothed))
        shared = reduce(np.intersect1d, [each.cuts for each in shapes], shared)
        self._shown = np.union1d(shared[(shared < first) | (shared > last)], summed)
        self._keep_predicted_bins(in_use[self._cuts[:-1]], names or (observable,))

    def _smooth_if_rough(self, in_use: Any, free: Sequence[int]) -> SmoothMasses | None:
        if self.scatter is None:
            return None
        dispersion = float(np.sum(self.scatter[in_use] ** 2) / np.abs(self.fine[in_use]).sum())
        matrix, events = (
            merged(self.fine, self._cuts)[in_use[self._cuts[:-1]]],
            self.scale * self.total,
        )
        if not any(is_rough(matrix, dispersion, self.templates, each, events) for each in free):
            return None
        # Channels share the splines. That loses what their differences tell, but brings no bias.
        rows, centres = self._range, (self.edges[1:] + self.edges[:-1]) / 2
        matrix, reweighting = self._summed(self.fine)[rows], self.templates.reweighting
        smoothed = SmoothMasses(matrix, centres[rows], dispersion, self.templates)
        starts, point = self._cuts[self._cuts < rows.stop] - rows.start, self.reference[:2]
        slopes = np.array(
            [reweighting(*point + h) - reweighting(*point - h) for h in STEP * np.eye(2)]
        ) / (2 * STEP)
        smoothed.keep_slopes(matrix, dispersion, starts, slopes)
        contents = matrix.sum(axis=1)
        smoothed.discount(
            contents, min(smoothed.fake_share(contents, starts, slopes[each]) for each in free)
        )
        return smoothed

    def with_smooth_masses(self, matrix: Floats) -> Floats:
        """Templates on the fine bins, as smoothed as the fit's own."""
        if self.smoothed is None:
            return matrix
        matrix, rows = matrix.copy(), self._range
        for channel in np.split(matrix, len(self._starts)):
            channel[rows] = channel[rows].sum(axis=1, keepdims=True) * self.smoothed.shares
        return matrix

    def template(self, point: Floats) -> Floats:
        """The signal's share of all selected events in each fine bin."""
        weights = self.templates.reweighting(point[0], point[1])
        return np.asarray(self.fine @ weights / (self._totals @ weights))

    def smoothed_noise(self, point: Floats, score: Floats) -> Floats | None:
        """The error of the signal's mean score: a part for each group, and then for the splines."""
        if self.smoothed is None or self.scatter is None:
            return None
        template, sizes = self.template(point), self.fine.sum(axis=1)
        groups = (score * template / np.where(sizes != 0, sizes, np.inf)) @ self.scatter
        weights = self.templates.reweighting(point[0], point[1])
        factors = self._summed(score * sizes)[self._range] / (self._totals @ weights)
        return np.append(groups, self.smoothed.noise(factors, weights))

    def _summed(self, rows: Floats) -> Floats:
        """The sum over channels."""
        return np.asarray(sum(np.split(rows, len(self._starts))))

    def _between(self, edge_indices: Integers) -> _Model:
        matrix = merged(self.fine, edge_indices)
        sizes = matrix.sum(axis=1, keepdims=True)
        relative = merged(self._changes, edge_indices) / np.where(sizes > 0, sizes, np.inf)
        # A variation's change of the total is no change of the backgrounds' fractions.
        relative -= self._changes.sum(axis=0) / self._totals.sum()
        return _Model(matrix, merged(self.shapes, edge_indices), relative)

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

    def fix_variations(self, values: Mapping[str, float]) -> None:
        """Put the profiled variations into the templates at these values, and profile none."""
        names, kept = list(self.sources), len(self.backgrounds)
        sizes = self.fine.sum(axis=1)
        moved = self._changes @ np.array([values[name] for name in names[kept:]])
        self.fine = self.fine * (1 + moved / np.where(sizes > 0, sizes, np.inf))[:, None]
        self._totals, self._changes = self.fine.sum(axis=0), self._changes[:, :0]
        self.sources = {name: self.sources[name] for name in names[:kept]}
        self.reference = self.reference[: 2 + kept]
        self._model = _Model(*(each[self._used] for each in self._between(self._cuts)))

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
