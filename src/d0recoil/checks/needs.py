"""How far the events of each sample must reach, and how steeply sound ones can fall there.

A slope is the most by which the logarithm of a sound sample's density rises for a step inwards,
in 1/GeV or for a unit of η. They follow from the decay's kinematics, with room to spare:
``studies/sample_checks.py`` measures how much.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from d0recoil._typing import Floats
from d0recoil.checks.quantities import Role
from d0recoil.detector import Detector
from d0recoil.events import Selection

Slope: TypeAlias = Callable[[Floats], Floats]

_W_MASS, _Z_MASS = 80.4, 91.2
_CALIBRATION = 0.02  # by which a lepton's scale and resolution may yet move it
_CORRECTION = 0.25  # the same for the recoil, as a share of the cut on it


class Need(NamedTuple):
    """Events are needed as far as ``limit``, and exist no further than ``bound``."""

    quantity: str
    upper: bool
    limit: float
    slope: Slope
    bound: float | None = None


def _lower(quantity: str, limit: float, slope: Slope) -> Need:
    return Need(quantity, False, limit, slope, limit)


def _upper(quantity: str, limit: float, slope: Slope, farthest: float = 200.0) -> Need:
    """Beyond ``farthest``, the beams' energy may end a spectrum, and few events are at stake."""
    return Need(quantity, True, min(limit, farthest), slope, limit)


def _onset(threshold: float, most: float = 1.0, power: float = 2) -> Slope:
    """A density that starts as a power where the other cuts begin to allow events."""
    return lambda x: power / np.maximum(x - threshold, power / most)


def _dependent(quantity: str, limit: float, floor: float, bulk: Slope) -> Need:
    """A lower end, where the cuts on other quantities allow no event below ``floor``."""
    start = _onset(floor, 8.0, power=3)
    return Need(
        quantity,
        False,
        max(limit, 1.03 * floor + 0.25),
        lambda x: np.maximum(bulk(x), start(x)),
        limit,
    )


def _jacobian(end: float, steep: float, tail: float) -> Slope:
    """The Jacobian edge, which is over by ``end``, and then the Breit-Wigner's tail."""
    return lambda x: np.where(x < end, steep, tail)


def _peak(mass: float, near: float, most: float) -> Slope:
    """A Breit-Wigner's flank. Within ``near`` of the mass, the peak may be smeared or shifted."""
    return lambda x: 2 / np.maximum(np.abs(x - mass) - near, 2 / most) + 0.04


def _forward(eta: Floats) -> Floats:
    return 0.5 + 0.8 * eta**2


def _boson_pt(quantity: str, cuts: Selection) -> list[Need]:
    """The rise is slower than the LHC's, and the tail is softer than the Tevatron's."""
    # The recoil of a harder boson hardly ever passes the cut.
    reach = min(3 * cuts.max_recoil + 15, 105.0)
    return [
        Need(quantity, False, 0.5, lambda x: 1 / x - 2.5 * x / (x**2 + 100)),
        Need(quantity, True, reach, lambda x: 3 / (x + 10) + 1 / 60),
    ]


def _boson_mass(cuts: Selection) -> list[Need]:
    flank, threshold = _peak(_W_MASS, 2.0, 2.0), 2 * cuts.lepton_pt
    return [
        _lower("boson mass", max(cuts.mt[0], threshold), lambda x: flank(x) + _onset(threshold)(x)),
        _upper("boson mass", cuts.mt[1], flank),
    ]


def _own_eta(cuts: Selection, detector: Detector, sigmas: float) -> float:
    """The η of a lepton that a vertex so far out brings to the cut on detector η."""
    shift = sigmas * detector.vertex_spread / detector.radius if detector.radius else 0.0
    return math.asinh(math.sinh(min(cuts.lepton_eta, 10.0)) + shift)


def _etas(cuts: Selection, detector: Detector, *, vertex: bool) -> list[Need]:
    cut = cuts.lepton_eta
    if not vertex:
        return [_upper("lepton |η|", cut, _forward)]

    def blurred(eta: Floats) -> Floats:
        return _forward(eta) + 20.0 * (eta > cut - 0.05)

    own = _upper("lepton |η|", _own_eta(cuts, detector, 1.0), blurred)
    return [own, _upper("detector |η|", cut, _forward)]


def _w(cuts: Selection, least_pt: float, margin: float) -> list[Need]:
    pt, met, u, (low, high) = cuts.lepton_pt, cuts.min_met, cuts.max_recoil, cuts.mt
    # With little recoil, pT, MET and MT/2 are nearly one number, so each inherits the others' cuts.
    least, blur = (math.hypot(u, low) - u) / 2, min(4, u / 4)
    least_mt = math.sqrt(max(pt + met, 2 * max(pt, met) - u, u) ** 2 - u**2)
    return [
        _dependent("lepton pT", least_pt, max(least, met - u), _onset(max(met, low / 2) - blur)),
        _upper("lepton pT", high / 2 - min(u, high / 8), _jacobian(46 + u / 2, 1.5, 0.25), 100.0),
        _dependent("MET", met - margin, max(least, pt - u), _onset(max(pt, low / 2) - blur)),
        _upper("MET", high / 2 - min(u, high / 8), _jacobian(46 + u, 1.5, 0.25), 100.0),
        _dependent("MT", low - 2 * margin, least_mt, _onset(2 * max(pt, met) + 1, 4.0)),
        _upper("MT", high, _jacobian(90 + u, 0.8, 0.12)),
        _lower("recoil", 0.0, lambda x: 1.2 / x),
        _upper("recoil", u + margin, lambda x: 4 / (x + 8) + 1 / 40, 100.0),
    ]


def _z(cuts: Selection, least_pt: float, margin: float) -> list[Need]:
    pt = cuts.lepton_pt
    # Two central leptons cannot be soft and still make a Z.
    softest = max(_Z_MASS / (2 * math.cosh(min(cuts.lepton_eta, 10.0))), 15.0)
    lightest, flank = max(cuts.z_mass[0], cuts.library_min_mass), _peak(_Z_MASS, 4.0, 0.8)
    return [
        _lower("lepton pT", least_pt, _onset(softest - 3)),
        _dependent("leading lepton pT", pt, pt, _onset(max(softest, pt) + 2, 2.0)),
        _lower("dilepton mass", lightest * (1 - margin), flank),
        _upper("dilepton mass", cuts.z_mass[1], flank),
        *_boson_pt("dilepton pT", cuts),
    ]


def _generator(cuts: Selection, detector: Detector) -> list[Need]:
    pt, terms = max(cuts.lepton_pt, 1.0), detector.resolution
    sampling = terms.sampling * math.sqrt(pt) + terms.material
    spread = math.hypot(terms.constant * pt, sampling, terms.noise, terms.curvature * pt**2)
    gain = max(detector.window.energy.values) if detector.window.energy else 0.0
    least_pt = (pt - detector.offset - gain) / detector.scale - 3 * spread
    widest = _own_eta(cuts, detector, 2.0) + 3 * detector.eta_resolution
    return [
        _lower("lepton pT", least_pt, _onset(10.0)),
        _upper("lepton pT", cuts.mt[1] / 2, _jacobian(55, 0.8, 0.2), 100.0),
        _upper("lepton |η|", widest, _forward),
        _lower("neutrino pT", max(cuts.min_met - cuts.max_recoil, 5.0), _onset(pt - 4, 0.7)),
        _upper("neutrino |η|", min(cuts.lepton_eta + 1.4, 3.5), lambda x: 1 + 2.5 * x),
        *_boson_pt("boson pT", cuts),
        *_boson_mass(cuts),
    ]


def needs(
    role: Role, cuts: Selection, detector: Detector, *, counted: bool, vertex: bool
) -> list[Need]:
    """``counted`` leptons end at the selection's cuts. With ``vertex``, it cuts on detector η."""
    if role == "generator W":
        return _generator(cuts, detector)
    simulated = role.endswith("simulation")
    least_pt = cuts.lepton_pt * (1 - _CALIBRATION * (simulated and not counted))
    etas = _etas(cuts, detector, vertex=vertex)
    if role.startswith("Z"):
        true = _boson_pt("boson pT", cuts) * simulated
        return [*_z(cuts, least_pt, _CALIBRATION * simulated), *etas, *true]
    margin = _CORRECTION * min(cuts.max_recoil, 30.0) * simulated
    # The cut on the recoil takes the tail of the true pT away, so only a sharp end tells.
    rise, tail = _boson_pt("boson pT", cuts)
    true = [rise, tail._replace(slope=lambda x: np.full_like(x, 0.7)), *_boson_mass(cuts)]
    return [*_w(cuts, least_pt, margin), *etas, *true * simulated]
