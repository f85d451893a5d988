"""The parameters that together stretch a residual by a function of its size.

A noisy event is noisy in both components, so that is how tails mostly differ. The map treats the
components in turn, and needs dozens of terms for it. Pulled to 0 one by one, they would hold
back a small sample's correction of the tails, so the prior lets them move together.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from d0recoil._typing import Floats
from d0recoil.correction._loops import CORE
from d0recoil.correction.terms import Term, in_residual

# By even degree in the size: for the stretch itself, and for its slope in pT or a condition.
_PRIORS, _SLOPE_PRIORS = (0.08, 0.06, 0.04, 0.025), (0.03, 0.02)
_FREEDOM = 8  # of a Student t, which stands for the residuals
_STEP, _REACH = 0.1, 10.0  # in widths


@cache
def radial_modes(terms: tuple[Term, ...]) -> Floats:
    """(term, mode), each of its expected size."""
    z = np.arange(_STEP / 2, _REACH, _STEP)
    size = np.hypot.outer(z, z)
    density = (1 + size**2 / (_FREEDOM - 2)) ** (-_FREEDOM / 2 - 1)
    stretches, powers = (in_residual(x / np.hypot(x, CORE)) for x in (size.ravel(), z))
    # The errors of both displacements count, and the tails more than by their share.
    weights = density**0.25 * np.array(np.meshgrid(z, z, indexing="ij"))

    def log_factors(term: Term) -> Floats:
        along, across = {"width": (1, 1), "aspect": (1, -1), "along": (1, 0)}.get(term.kind, (0, 1))
        shape = np.outer(powers[term.along], powers[term.across])
        return np.ravel(weights * [along * shape, across * shape])

    modes = []
    slopes = [(1, 0, 0), *sorted({(0, 1, term.which) for term in terms if term.condition})]
    for where, priors in {(0, 0, 0): _PRIORS, **dict.fromkeys(slopes, _SLOPE_PRIORS)}.items():
        used = [
            number
            for number, term in enumerate(terms)
            if term.kind in ("width", "aspect", "along", "across")
            and (term.pt, term.condition, term.which, term.along % 2) == (*where, 0)
        ]
        basis = np.array([log_factors(terms[number]) for number in used]).T
        for stretch, prior in zip(stretches[2::2], priors, strict=False):
            wanted = np.ravel(weights * _in_turn(stretch.reshape(size.shape), density, z))
            modes.append(np.zeros(len(terms)))
            modes[-1][used] = prior * np.linalg.lstsq(basis, wanted, rcond=1e-3)[0]
    return np.transpose(modes)


def _in_turn(stretch: Floats, density: Floats, z: Floats) -> Floats:
    """The log factors on z∥ and then on z⊥ that change this density as a small stretch does."""
    along = np.average(stretch, axis=1, weights=density, keepdims=True)
    # What the first step fails to carry along z∥, the second must carry across.
    left = np.gradient(density * z[:, None] * (stretch - along), _STEP, axis=0)
    carried = (np.cumsum(left, axis=1) - left / 2) * _STEP
    return np.array([along + 0 * stretch, stretch + carried / (density * z)])
