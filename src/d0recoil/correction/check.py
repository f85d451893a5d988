"""The check of a correction: fit one half of the events, and compare on the other."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from d0recoil._typing import Booleans, Floats
from d0recoil.correction._loops import CORE
from d0recoil.correction.events import Events, quantiles
from d0recoil.correction.fit import SKETCH, fit_map
from d0recoil.correction.folding import Samples, as_measured, comparisons
from d0recoil.correction.posterior import Posterior, priors
from d0recoil.correction.profiles import curves, missing_momentum
from d0recoil.correction.recoil_map import compress_pt
from d0recoil.correction.report import INCLUSIVE, Agreement, CorrectionReport, Slice
from d0recoil.correction.terms import Model, Products
from d0recoil.errors import InputError
from d0recoil.kinematics import magnitude
from d0recoil.recoil.conditions import Conditions, range_label

_FEWEST = 150  # effective events on each side, for a slice's χ² to follow its distribution
_DRAWS = 4000
_REDUNDANT = 0.02  # directions of the statistics' correlation with less variance are left out
# The rows of `_statistics` that test each quantity. Row 0 counts the events.
_ROWS = {"response": [1, 2, 3], "resolution": [4, 5, 6, 7, 8, 9], "met": [10, 11, 12],
         "met_phi": [13, 14, 15, 16]}  # fmt: skip
_SIZE = 17


class _Range(NamedTuple):
    label: str
    column: int | None = None
    low: float = -np.inf
    high: float = np.inf

    def holds(self, events: Events) -> Booleans:
        if self.column is None:
            return np.ones(len(events), bool)
        values = events.columns[self.column]
        return np.asarray((values >= self.low) & (values < self.high))


def _ranges(conditions: Conditions, data: Events) -> list[_Range]:
    ranges = [_Range(INCLUSIVE)]
    for column, name in enumerate(conditions.names):
        edges: Any = conditions.categories.get(name)
        if edges is None:
            edges = np.unique(quantiles(data.columns[column], data.weight, [0, 0.35, 0.7]))
        limits = [-np.inf, *np.array(edges[1:], np.float32), np.inf]  # as the events are stored
        ranges += [
            _Range(range_label(name, edges, i), column, *limits[i : i + 2])
            for i in range(len(edges) if len(edges) > 1 else 0)
        ]
    return ranges


def _statistics(model: Model, events: Events, typical_met: float) -> Floats:
    """Smooth and bounded, so that their derivatives and variances are well known."""
    seen = as_measured(model.identity.old, events)
    (a, b), x = CORE * seen.t, 2 * compress_pt(seen.pt) - 0.8
    met = missing_momentum(events)
    size = np.maximum(magnitude(*met), 1e-9)
    (cos, sin), level = met / size, (size - typical_met) / (size + typical_met)
    return np.array([
        np.ones(len(a)), a, a * x, a * x * x,
        a * a, b * b, a * a * x, b * b * x, a**3, (a * a + b * b) ** 2,
        level, level**2, level**3, cos, sin, cos * cos - sin * sin, cos * sin,
    ])  # fmt: skip


def _agreement(after: Floats, before: Floats, covariance: Floats, rows: Any) -> Agreement:
    part = covariance[np.ix_(rows, rows)]
    errors = np.sqrt(np.maximum(part.diagonal(), 1e-300))
    variances, directions = np.linalg.eigh(part / np.outer(errors, errors))
    used = variances > _REDUNDANT
    whiten = directions[:, used] / np.sqrt(variances[used]) / errors[:, None]
    chi2, uncorrected = (float(np.sum((each[rows] @ whiten) ** 2)) for each in (after, before))
    return Agreement(chi2, int(used.sum()), uncorrected)


def check_correction(model: Model, samples: Samples) -> CorrectionReport | None:
    """None if half of the events are too few."""
    training = samples.each(lambda events: events.half(held_out=False))
    held = samples.each(lambda events: events.half(held_out=True))
    if min(each.effective for each in (*training[::2], *held[::2])) < _FEWEST:
        return None
    try:
        fit = fit_map(model, training)
    except InputError:  # every category is too thin
        return None
    ranges = [
        each
        for each in _ranges(model.conditions, held.data)
        if min(side[each.holds(side)].effective for side in held[::2]) >= _FEWEST
    ]
    met = float(quantiles(magnitude(*missing_momentum(held.data)), held.data.weight, 0.5))
    pairs: Any = np.divmod(np.arange(len(ranges) * _SIZE), _SIZE)

    def statistics(events: Events) -> Products:
        slices = np.array([each.holds(events) for each in ranges], float)
        return Products(slices, _statistics(model, events, met + 1e-9), pairs)

    recoil_map, size = model.tabulate(fit.parameters), len(pairs[0])
    drawn = Posterior(fit.information, priors(model.terms, fit.factors)).deviations(
        np.random.default_rng(0), _DRAWS
    )
    observed, after, before = np.zeros((3, size))
    covariance, moved = np.zeros((size, size)), np.zeros((size, _DRAWS))
    shown: list[tuple[Events, ...]] = []
    for k, each in comparisons(model, held, statistics, SKETCH).items():
        parameters, (data, background, simulation) = fit.parameters[k], each.samples
        observed += each.observed
        after += each.residual(parameters, recoil_map)
        before += each.residual(parameters, model.identity)
        covariance += each.covariance(parameters, recoil_map)
        moved += each.derivatives(parameters, recoil_map).jacobian @ drawn[k]
        corrected = each.corrected(simulation, parameters, recoil_map)
        uncorrected = replace(corrected, recoil=simulation.recoil)
        shown.append((Events.join([data, background]), uncorrected, corrected))
    if not shown:
        return None

    # Only shapes are tested: each slice's statistics are taken about their means.
    centring, counts = np.eye(size), pairs[0] * _SIZE
    centring[np.arange(size), counts] -= observed / np.maximum(observed[counts], 1e-300)
    covariance = centring @ (covariance + moved @ moved.T / _DRAWS) @ centring.T
    tested = centring @ after, centring @ before, covariance
    sides, slices = [Events.join(parts) for parts in zip(*shown, strict=True)], []
    for i, own in enumerate(ranges):
        groups = _ROWS | {"all": list(range(1, _SIZE))}
        agreement = {k: _agreement(*tested, np.add(rows, i * _SIZE)) for k, rows in groups.items()}
        parts = [side[own.holds(side)] for side in sides]
        if min(part.effective for part in parts) > 0:
            slices.append(Slice(own.label, parts[0].effective, curves(parts), agreement))
    return CorrectionReport(tuple(slices), _agreement(*tested, np.flatnonzero(pairs[1])))
