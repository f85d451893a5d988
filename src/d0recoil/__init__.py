"""The hadronic recoil of W bosons from a library of Z events, and fits of the W mass and width."""

from d0recoil._version import __version__

__all__ = ["__version__"]
