"""Experiments with recoils of different shapes, on which the library is tested."""

from __future__ import annotations

from typing import Any

import awkward as ak
import numpy as np
import vector

from d0recoil.detector import Detector, Efficiency, Window
from d0recoil.events import Selection
from d0recoil.fitting import Fits
from d0recoil.paper.testbed import Setup
from d0recoil.recoil import ParameterizedRecoil
from d0recoil.simulation import Generator


def _rotated(along: Any, across: Any, boson: Any, **more: Any) -> ak.Array:
    phi = np.asarray(boson.phi)
    cos, sin = np.cos(phi), np.sin(phi)
    return vector.zip({"px": along * cos - across * sin, "py": along * sin + across * cos} | more)


class Skewed:
    """A gamma-distributed response, a lost jet in 5% of events, and soft noise with power tails.

    Its SET follows the noise closely, tails included.
    """

    def sample(self, boson: Any, *, rng: Any = None, **_: Any) -> ak.Array:
        rng, q = np.random.default_rng(rng), np.asarray(boson.pt)
        shape = 1.5 + q / 3
        size = q * (0.8 - 0.35 * np.exp(-q / 12)) * rng.gamma(shape) / shape
        size *= np.where(rng.random(len(q)) < 0.05, 0.2, 1.0)
        spread = (1.9 + 0.25 * np.sqrt(q)) / np.sqrt(rng.gamma(2.0, size=len(q)) / 2)
        soft = spread * rng.normal(size=(2, len(q)))
        return _rotated(soft[0] - size, soft[1], boson, sum_et=20 + 4 * spread**2 + size)


class Pileup:
    """A response that rises to 0.95, under the noise of a varying number of collisions."""

    def sample(self, boson: Any, *, rng: Any = None, **_: Any) -> ak.Array:
        rng, q = np.random.default_rng(rng), np.asarray(boson.pt)
        soft = 36 + 6.0 * rng.gamma(8.0, 2.5, len(q))
        along = np.sqrt(soft + 0.9 * q) * rng.normal(size=len(q)) - q * (0.95 - 3 / (8 + q))
        return _rotated(along, np.sqrt(soft + 0.3 * q) * rng.normal(size=len(q)), boson)


_SMEARING_ONLY = Setup(
    generator=Generator(fsr=False), detector=Detector(window=Window(), efficiency=Efficiency())
)
_WITH_SUM_ET = Detector(window=Window(), efficiency={"u_parallel": None, "vertex_z": None})
_LHC = Setup(
    generator=Generator(collider="lhc8", fsr=False),
    detector=Detector(preset="ideal", resolution={"constant": 0.015, "sampling": 0.1}),
    selection=Selection(lepton_eta=2.1, max_recoil=30),
    fits=Fits(mass_mt=(60, 100), mass_pt=(30, 48), mass_met=(30, 55), width_mt=(120, 200)),
)
TRUTHS = {
    "parameterized": (_SMEARING_ONLY, ParameterizedRecoil()),
    "skewed": (_SMEARING_ONLY.replace(detector=_WITH_SUM_ET), Skewed()),
    "lhc": (_LHC, Pileup()),
    "everything": (Setup(), ParameterizedRecoil()),  # with FSR, windows and efficiencies
}
