"""Simulated W candidates, binned so that they can be reweighted. `fitting` has the public names."""
