"""Iterative Bayesian unfolding on histogram axes, in any number of dimensions."""

from d0recoil.unfolding.bayes import unfold
from d0recoil.unfolding.response import Response
from d0recoil.unfolding.result import Iteration, Unfolded

__all__ = ["Iteration", "Response", "Unfolded", "unfold"]
