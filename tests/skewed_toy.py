"""A recoil in plain NumPy that shares no form with the package's toy or with the correction.

The hard part has a response that grows as a logarithm, a skewed loss and an error in direction.
The soft part is a Student t, so its components' tails are correlated. Pile-up has a Laplace-like
tail, grows faster than √N, and brings an offset that is not linear. Vectors are complex numbers.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from d0recoil.correction import CorrectionInput, build_correction
from d0recoil.events.records import record
from d0recoil.kinematics import momenta
from d0recoil.recoil import Conditions


@dataclass(frozen=True)
class SkewedToy:
    pile_up: float = 2.0
    response: float = 0.52
    growth: float = 0.085
    loss: float = 0.30
    angle: float = 0.22
    soft: float = 3.4
    freedom: float = 6.0
    crossing: float = 2.4
    power: float = 0.56
    offset: complex = -0.2 + 0.25j

    def simulation(self):
        return replace(
            self, response=0.57, growth=0.075, loss=0.24, angle=0.18, soft=3.3, freedom=10.0,
            crossing=2.3, power=0.54, offset=-0.05 + 0.3j,
        )  # fmt: skip

    def draw(self, boson, seed, activity=1.0):
        """The recoil, npv and njets. The same seed gives the same collisions."""
        rng, size, pt = np.random.default_rng(seed), len(boson), abs(boson)
        npv = 1 + rng.poisson(self.pile_up * rng.uniform(0.5, 1.5, size))
        njets = (pt * rng.uniform(0.6, 1.2, size) > 30) + rng.poisson(0.03 + pt / 300)
        normal = rng.standard_normal((5, size))
        spread = self.loss * (1 + pt / 15) ** -0.35 * (1 + 0.15 * njets)
        hard = (self.response + self.growth * np.log1p(pt)) * (
            1 - spread * (rng.standard_gamma(3.0, size) - 3) / np.sqrt(3)
        )
        turn = self.angle * normal[0] / np.sqrt(1 + pt / 10)
        # The radius of a Student t in two dimensions, from its inverse distribution.
        radius = np.sqrt(self.freedom * ((1 - rng.random(size)) ** (-2 / self.freedom) - 1))
        direction = normal[1] + 1j * normal[2]
        soft = self.soft * np.sqrt(activity * (1 + 0.5 * njets)) * radius / abs(direction)
        lumps = np.sqrt(1 + (rng.standard_exponential(size) - 1) / np.sqrt(npv))
        crossing = self.crossing * (npv - 1) ** self.power * lumps * (normal[3] + 1j * normal[4])
        u = -boson * hard * (1 - turn**2 / 2 + 1j * turn) + soft * direction + crossing
        return u + self.offset * npv / (1 + npv / 100), npv, njets

    def z(self, size, seed, *, hardness=1.0, smearing=1.5):
        """Records as `correct_z` gives them, with a dilepton that is smeared by this many GeV."""
        rng = np.random.default_rng([seed, 0])
        pt = hardness * 12 * np.exp(0.95 * rng.standard_normal(size))
        boson = pt * np.exp(2j * np.pi * rng.random(size))
        u, npv, njets = self.draw(boson, [seed, 1])
        seen = boson + smearing * (rng.standard_normal(size) + 1j * rng.standard_normal(size))
        vectors = {"measured_boson": seen, "recoil": u, "boson": boson}
        return record(**{k: vector(v) for k, v in vectors.items()}, npv=npv, njets=njets)


def vector(values):
    return momenta(px=values.real.copy(), py=values.imag.copy())


def number(vectors):
    return np.asarray(vectors.px) + 1j * np.asarray(vectors.py)


PILE_UP_AND_JETS = Conditions(conditions=("npv",), categories={"njets": (0, 1, 2)})


def columns(events):
    return {"npv": events.npv, "njets": events.njets}


@cache
def correction(size=15_000, *, check=True):
    """Of the toy at low pile-up, whose two sides share their collisions."""
    sides = (toy.z(size, 1) for toy in (SkewedToy(), SkewedToy().simulation()))
    inputs = (CorrectionInput.from_events(each, PILE_UP_AND_JETS) for each in sides)
    return build_correction(*inputs, check=check, provenance={"note": "<skewed>"})
