"""Iterative Bayesian unfolding on histogram axes, in any number of dimensions."""
