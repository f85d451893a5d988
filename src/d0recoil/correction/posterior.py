"""The parameters' Gaussian posterior. Its priors pull the correction towards the identity.

A category's parameters are the sum of a part that all categories share and a part of its own. One
with few events therefore borrows from the others, and the work grows only with their number.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from d0recoil._typing import Floats
from d0recoil.correction.radial import radial_modes
from d0recoil.correction.terms import GROUPS, Term

_OWN = 0.5  # the prior of a category's own part, relative to the shared one
_FACTORS = (0.0, 0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0)
# In log likelihood: what a group must gain to be used at all. With less it is likely to add noise.
_THRESHOLD = 1.5
_CLEAR = 100.0  # and the gain over the identity from which no prior is narrowed


@dataclass(frozen=True, eq=False)
class Posterior:
    information: Floats  # (category, term, term), the curvature of the likelihood
    prior: Floats  # (term, mode): the parameters are the sum of these, each times a unit normal

    @cached_property
    def _blocks(self) -> tuple[Floats, Floats, Floats]:
        return _factorised(self.prior.T @ self.information @ self.prior)

    def solve(self, gradient: Floats) -> Floats:
        """The most likely parameters, given the log likelihood's gradient where all are 0."""
        inverses, _, root = self._blocks
        own = np.einsum("kpq,kq->kp", inverses, gradient @ self.prior)
        shared = root @ (root.T @ own.sum(axis=0))
        return np.asarray((inverses @ shared + _OWN**2 * own) @ self.prior.T)

    def deviations(self, rng: np.random.Generator, count: int) -> Floats:
        """Draws about the most likely parameters, in the shape (category, term, draw)."""
        inverses, roots, root = self._blocks
        normal = rng.normal(size=(len(roots) + 1, self.prior.shape[1], count))
        drawn = inverses @ (root @ normal[0]) + _OWN * roots @ normal[1:]
        return np.asarray(self.prior @ drawn)


def _factorised(scaled: Floats) -> tuple[Floats, Floats, Floats]:
    """In units of the priors: each category's inverse curvature, its root, and the shared root."""
    unit = np.eye(scaled.shape[1])
    roots = np.array([_inverse_root(unit + _OWN**2 * each) for each in scaled])
    inverses = roots @ roots.swapaxes(1, 2)
    return inverses, roots, _inverse_root(unit + (unit - inverses).sum(axis=0) / _OWN**2)


def evidence(scaled: Floats, pull: Floats) -> float:
    """The log likelihood averaged over unit priors, less that of the identity."""
    inverses, roots, shared = _factorised(scaled)
    own = np.einsum("kpq,kq->kp", inverses, pull)
    gain = np.sum((own.sum(axis=0) @ shared) ** 2) + _OWN**2 * np.sum(own * pull)
    diagonals = np.append(roots.diagonal(axis1=1, axis2=2), shared.diagonal())
    return float(0.5 * gain + np.log(diagonals).sum())


def _inverse_root(matrix: Any) -> Floats:
    """The upper triangle R whose R Rᵀ is the inverse."""
    return np.asarray(linalg.lapack.dtrtri(linalg.cholesky(matrix, check_finite=False))[0])


def _sizes(terms: Sequence[Term], factors: dict[str, float]) -> Floats:
    """The factor on each mode: first the terms alone, and then the radial modes."""
    groups = [term.group for term in terms] + ["radial"] * radial_modes(tuple(terms)).shape[1]
    return np.array([factors.get(group, 1.0) for group in groups])


def priors(terms: Sequence[Term], factors: dict[str, float]) -> Floats:
    modes = np.hstack([np.diag([term.prior for term in terms]), radial_modes(tuple(terms))])
    return np.asarray(modes * _sizes(terms, factors))


def unnarrowed(terms: Sequence[Term], information: Floats, factors: dict[str, float]) -> Posterior:
    return Posterior(information, priors(terms, {k: max(v, 1.0) for k, v in factors.items()}))


def choose_factors(
    terms: Sequence[Term], information: Floats, gradient: Floats, start: dict[str, float]
) -> dict[str, float]:
    """The factor on each group's priors that the events make most likely (empirical Bayes).

    A group in which data and simulation do not differ beyond their noise gets little or nothing.
    """
    known: dict[tuple[float, ...], float] = {}
    modes = priors(terms, {})
    in_modes, pull = modes.T @ information @ modes, gradient @ modes

    def merit(factors: dict[str, float]) -> float:
        if (key := tuple(factors.values())) not in known:
            sizes = _sizes(terms, factors)
            used = np.flatnonzero(sizes)
            scaled = in_modes[:, used][:, :, used] * np.outer(sizes[used], sizes[used])
            found = evidence(scaled, pull[:, used] * sizes[used])
            known[key] = found - _THRESHOLD * int(np.count_nonzero(key))
        return known[key]

    best = {k: min(_FACTORS, key=lambda x: abs(x - start.get(k, 1.0))) for k in GROUPS[1:]}
    while True:
        before = best
        for group in GROUPS[1:]:
            at = _FACTORS.index(best[group] or 0.25)
            nearby = (best[group], 0.0, *_FACTORS[at - 1 : at + 2])
            best = max((best | {group: factor} for factor in nearby), key=merit)
        if best == before:
            break
    # A simulation that is clearly off is off in its details too, whether or not they show alone.
    # The priors are then widened as well: a budget can cover noise, but not a bias.
    clear = min(max(merit(best) - merit(dict.fromkeys(best, 0.0)), 0.0) / _CLEAR, 1.0)
    return {group: max(factor * (1 + clear), clear) for group, factor in best.items()}
