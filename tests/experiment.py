"""A small simulated experiment that many tests share, built once in each process."""

from functools import cache

import numpy as np
import vector

from d0recoil.analysis.workers import open_workers
from d0recoil.detector import Detector
from d0recoil.paper.testbed import Setup, Testbed
from d0recoil.recoil import (
    LibraryBinning,
    LibraryInput,
    ParameterizedRecoil,
    build_library,
    correct_z,
)

COARSE = LibraryBinning(pt_width=1, angles=32, recoil_width=1)
TRUTH = ParameterizedRecoil()


def bosons(pt, phi=0.0):
    pt, phi = np.broadcast_arrays(np.asarray(pt, dtype=float), phi)
    return vector.zip({"pt": np.array(pt), "phi": np.array(phi)})


@cache
def z_events(size, seed=0):
    return Setup().z_sample(TRUTH, size, [size, seed])


@cache
def response(binning=COARSE, events=100_000):
    with open_workers(1) as workers:
        return Setup(binning=binning).response(events, workers, 0)


def library_of(events, binning=COARSE, **options):
    measured = LibraryInput.from_events(correct_z(events, Detector()), binning)
    return build_library(measured, response(binning), **options)


@cache
def library(size=20_000):
    return library_of(z_events(size))


@cache
def testbed():
    with open_workers(1) as workers:
        return Testbed.prepare(Setup(), TRUTH, workers, events=10_000_000)


testbed.__test__ = False
