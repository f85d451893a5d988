"""A particle-level simulation of a D0-like calorimeter. It is not GEANT, and not D0's."""

from d0recoil.simulation.full.calorimeter import Calorimeter, Shower
from d0recoil.simulation.full.pool import Pool, build_pool
from d0recoil.simulation.full.simulation import Display, FullSimulation

__all__ = ["Calorimeter", "Display", "FullSimulation", "Pool", "Shower", "build_pool"]
