"""The lepton model at work, on plain arrays: angles and energy."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from d0recoil._jit import inline, kernel
from d0recoil._random import normals
from d0recoil._typing import Floats, Keys
from d0recoil.detector.model import Detector
from d0recoil.detector.photons import Momentum

_MAX_COSH_ETA = math.cosh(1.5)
STREAMS_PER_LEPTON = 4


class Lepton(NamedTuple):
    pt: Floats
    cos_phi: Floats
    sin_phi: Floats
    sinh_eta: Floats


def scatter(keys: Keys, stream: int, spread: float) -> Floats:
    """Gaussian errors, with none drawn where the spread is 0."""
    if not spread:
        return np.zeros(len(keys))
    errors = normals(keys, stream)
    errors *= spread
    return errors


def measure_eta(momentum: Momentum, detector: Detector, keys: Keys, stream: int) -> Floats:
    """The measured sinh η. It comes first, so that the acceptance can spare the other steps."""
    px, py, pz = momentum
    return _shift_eta(px, py, pz, scatter(keys, stream, detector.eta_resolution))


@kernel
def _shift_eta(px: Floats, py: Floats, pz: Floats, error: Floats) -> Floats:
    sinh_eta = np.empty(len(px))
    for i in range(len(px)):
        true, step = pz[i] / math.sqrt(px[i] * px[i] + py[i] * py[i]), error[i]
        sinh_eta[i] = true * (1 + 0.5 * step * step) + math.sqrt(1 + true * true) * step
    return sinh_eta


def measure_lepton(
    momentum: Momentum, sinh_eta: Floats, detector: Detector, keys: Keys, stream: int
) -> Lepton:
    """The measured lepton, before what its window gains and leaks."""
    terms = detector.resolution
    px, py, pz = momentum
    energy = _measure_energy(
        px,
        py,
        pz,
        normals(keys, stream + 1),
        (detector.scale, detector.offset),
        (terms.constant, terms.noise),
        (terms.sampling, terms.sampling_growth, terms.material, terms.material_slope),
    )
    turn = scatter(keys, stream + 2, detector.phi_resolution)
    pt, cos_phi, sin_phi = _project(px, py, energy, sinh_eta, turn)
    if terms.curvature:
        pt /= np.abs(1 + pt * scatter(keys, stream + 3, terms.curvature))
    return Lepton(pt, cos_phi, sin_phi, sinh_eta)


@inline
def _exp(x: float) -> float:
    """exp(x) to 1e-5 for x up to 4, in a form that vectorises."""
    y = x / 16
    power = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y / 120))))
    for _ in range(4):
        power *= power
    return power


@inline
def _acosh(cosh_eta: float) -> float:
    """abs(η) to 1e-3 up to 1.5, from the series of 2 atanh(tanh(η/2))."""
    t2 = max(cosh_eta - 1, 0.0) / (cosh_eta + 1)
    series = 1 + t2 * (1 / 3 + t2 * (1 / 5 + t2 * (1 / 7 + t2 * (1 / 9 + t2 / 11))))
    return 2 * math.sqrt(t2) * series


@kernel
def _measure_energy(
    px: Floats,
    py: Floats,
    pz: Floats,
    error: Floats,
    calibration: tuple[float, float],
    flat_terms: tuple[float, float],
    sampling_terms: tuple[float, float, float, float],
) -> Floats:
    (scale, offset), (constant, noise) = calibration, flat_terms
    sampling, growth, material, material_slope = sampling_terms
    measured = np.empty(len(px))
    for i in range(len(px)):
        pt2 = px[i] * px[i] + py[i] * py[i]
        energy = math.sqrt(pt2 + pz[i] * pz[i])
        cosh_eta = min(energy / math.sqrt(pt2), _MAX_COSH_ETA)
        stochastic = sampling * _exp(growth * (cosh_eta - 1)) * math.sqrt(energy)
        stochastic += material + material_slope * _acosh(cosh_eta)
        sigma = math.sqrt((constant * energy) ** 2 + stochastic**2 + noise**2)
        measured[i] = max(scale * energy + offset + sigma * error[i], 0.0)
    return measured


@kernel
def _project(
    px: Floats, py: Floats, energy: Floats, sinh_eta: Floats, turn: Floats
) -> tuple[Floats, Floats, Floats]:
    pt, cos_phi, sin_phi = np.empty(len(px)), np.empty(len(px)), np.empty(len(px))
    for i in range(len(px)):
        x, y = px[i] - py[i] * turn[i], py[i] + px[i] * turn[i]
        inverse = 1 / math.sqrt(x * x + y * y)
        cos_phi[i], sin_phi[i] = x * inverse, y * inverse
        pt[i] = energy[i] / math.sqrt(1 + sinh_eta[i] * sinh_eta[i])
    return pt, cos_phi, sin_phi
