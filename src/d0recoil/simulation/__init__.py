"""Generators, the fast simulation and the particle-level calorimeter."""

from d0recoil.simulation.fast import simulate_w, simulate_z
from d0recoil.simulation.generator import Generator
from d0recoil.simulation.pythia import PythiaGenerator

__all__ = ["Generator", "PythiaGenerator", "simulate_w", "simulate_z"]
