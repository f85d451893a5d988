"""The lepton model at work, on plain arrays: angles and energy."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from d0recoil._jit import inline, kernel, subroutine
from d0recoil._random import normals
from d0recoil._series import series_exp
from d0recoil._typing import Floats, Keys
from d0recoil.detector.model import Detector
from d0recoil.detector.photons import Momentum
from d0recoil.detector.table import Segments, multiply, segments

_MAX_COSH_ETA = math.cosh(1.5)
STREAMS_PER_LEPTON = 4
# The rows of a measured lepton. The last is sinh of its detector η.
PT, COS, SIN, SINH_ETA, SLOPE = range(5)


class Smearing(NamedTuple):
    """The part of a `Detector` that the loops here take."""

    eta: float
    phi: float
    calibration: tuple[float, float]
    flat_terms: tuple[float, float]
    sampling_terms: tuple[float, float, float, float]
    skewness: float
    curvature: float
    scale_by_eta: Segments
    resolution_by_eta: Segments
    pt_offset: float

    @classmethod
    def of(cls, detector: Detector) -> Smearing:
        terms = detector.resolution
        return cls(
            detector.eta_resolution,
            detector.phi_resolution,
            (detector.scale, detector.offset),
            (terms.constant, terms.noise),
            (terms.sampling, terms.sampling_growth, terms.material, terms.material_slope),
            terms.skewness,
            terms.curvature,
            segments(detector.tuning.scale, in_eta=True),
            segments(detector.tuning.resolution, in_eta=True),
            detector.tuning.pt_offset,
        )


@kernel
def scatter(keys: Keys, stream: int | np.int64, spread: float, skewness: float) -> Floats:
    """Errors of mean 0 and this RMS: Gaussian, or with a skewness a shifted log-normal."""
    if spread == 0:
        return np.zeros(len(keys))
    errors = normals(keys, stream)
    if skewness != 0:
        # A log-normal whose RMS is r times its mean has the skewness r³ + 3r.
        relative = 2 * math.sinh(math.asinh(skewness / 2) / 3)
        width = math.copysign(math.sqrt(math.log1p(relative * relative)), relative)
        for i in range(len(keys)):
            errors[i] = math.expm1(width * (errors[i] - width / 2)) / relative
    for i in range(len(keys)):
        errors[i] *= spread
    return errors


@subroutine
def shift_eta(px: Floats, py: Floats, pz: Floats, error: Floats, sinh_eta: Floats) -> None:
    """Fill in the measured sinh η. It comes first, so that the acceptance can spare the others."""
    for i in range(len(px)):
        true, step = pz[i] / math.sqrt(px[i] * px[i] + py[i] * py[i]), error[i]
        sinh_eta[i] = true * (1 + 0.5 * step * step) + math.sqrt(1 + true * true) * step


@inline
def _acosh(cosh_eta: float) -> float:
    """abs(η) to 1e-3 up to 1.5, from the series of 2 atanh(tanh(η/2))."""
    t2 = max(cosh_eta - 1, 0.0) / (cosh_eta + 1)
    series = 1 + t2 * (1 / 3 + t2 * (1 / 5 + t2 * (1 / 7 + t2 * (1 / 9 + t2 / 11))))
    return 2 * math.sqrt(t2) * series


@subroutine
def _measure_energy(px: Floats, py: Floats, pz: Floats, error: Floats, terms: Smearing) -> Floats:
    (scale, offset), (constant, noise) = terms.calibration, terms.flat_terms
    sampling, growth, material, material_slope = terms.sampling_terms
    measured = np.empty(len(px))
    for i in range(len(px)):
        pt2 = px[i] * px[i] + py[i] * py[i]
        energy = math.sqrt(pt2 + pz[i] * pz[i])
        cosh_eta = min(energy / math.sqrt(pt2), _MAX_COSH_ETA)
        stochastic = sampling * series_exp(growth * (cosh_eta - 1)) * math.sqrt(energy)
        stochastic += material + material_slope * _acosh(cosh_eta)
        sigma = math.sqrt((constant * energy) ** 2 + stochastic**2 + noise**2)
        measured[i] = max(scale * energy + offset + sigma * error[i], 0.0)
    return measured


@subroutine
def measure_lepton(
    momentum: Momentum, terms: Smearing, keys: Keys, stream: int, lepton: Floats
) -> None:
    """Fill in pT, cos φ and sin φ from the rows of η, before what the window gains and leaks."""
    (px, py, pz), pt, cos_phi, sin_phi = momentum, lepton[PT], lepton[COS], lepton[SIN]
    error = scatter(keys, stream + 1, 1.0, terms.skewness)
    multiply(error, terms.resolution_by_eta, lepton[SLOPE])
    energy = _measure_energy(px, py, pz, error, terms)
    sinh_eta, delta_phi = lepton[SINH_ETA], scatter(keys, stream + 2, terms.phi, 0.0)
    for i in range(len(px)):
        x, y = px[i] - py[i] * delta_phi[i], py[i] + px[i] * delta_phi[i]
        inverse = 1 / math.sqrt(x * x + y * y)
        cos_phi[i], sin_phi[i] = x * inverse, y * inverse
    for i in range(len(px)):
        pt[i] = energy[i] / math.sqrt(1 + sinh_eta[i] * sinh_eta[i])
    if terms.curvature:
        error = scatter(keys, stream + 3, terms.curvature, 0.0)
        multiply(error, terms.resolution_by_eta, lepton[SLOPE])
        for i in range(len(px)):
            pt[i] /= abs(1 + pt[i] * error[i])
    multiply(pt, terms.scale_by_eta, lepton[SLOPE])
    for i in range(len(px) if terms.pt_offset else 0):
        pt[i] = max(pt[i] + terms.pt_offset, 0.0)
