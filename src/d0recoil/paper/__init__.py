"""The studies of the paper, on simulations in which the truth is known."""

from d0recoil.paper.closures import closure
from d0recoil.paper.ensembles import ensemble
from d0recoil.paper.photons import fsr, pictures
from d0recoil.paper.reproduction import reproduce
from d0recoil.paper.running import Run
from d0recoil.paper.size import Size
from d0recoil.paper.study import Study
from d0recoil.paper.testbed import Setup
from d0recoil.paper.uncertainties import systematics
from d0recoil.paper.unfolding import convergence, imbalance, maps

__all__ = [
    "Run",
    "Setup",
    "Size",
    "Study",
    "closure",
    "convergence",
    "ensemble",
    "fsr",
    "imbalance",
    "maps",
    "pictures",
    "reproduce",
    "systematics",
]
