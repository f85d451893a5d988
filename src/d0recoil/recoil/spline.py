"""Smooth functions of the boson's pT."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import BSpline

from d0recoil._typing import Floats

_LINEAR_BELOW = 3.0  # GeV; the knots are evenly spaced in asinh(pT / this)
_REACH = 6.0  # a pT of 605 GeV


def basis(pt: Floats, intervals: int) -> Floats:
    """Cubic B-splines, a row for each pT. They sum to 1."""
    knots = np.arange(-3, intervals + 4) * (_REACH / intervals)
    x = np.minimum(np.arcsinh(pt / _LINEAR_BELOW), _REACH * (1 - 1e-9))
    return np.asarray(BSpline.design_matrix(x, knots, 3).toarray())


def roughness(intervals: int, order: int) -> Floats:
    """The matrix of the integrated square of a spline's slope (order 1) or curvature (order 2)."""
    differences = np.diff(np.eye(intervals + 3), order, axis=0)
    return np.asarray(differences.T @ differences * (intervals / _REACH) ** (2 * order - 1))


def smooth(pt: Floats, values: Floats, precision: Floats, intervals: int, bend: float) -> Floats:
    """The coefficients of a least-squares spline whose curvature should be about ``bend``."""
    design = basis(pt, intervals)
    # The weak term on the slope makes a single point give a constant.
    penalty = (roughness(intervals, 2) + 0.1 * roughness(intervals, 1)) / bend**2
    normal = design.T @ (precision[:, None] * design) + penalty
    return np.asarray(np.linalg.lstsq(normal, design.T @ (precision * values), rcond=1e-14)[0])
