"""What hadrons do to a lepton, on plain arrays: energy in its window, and a lower efficiency."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from d0recoil._jit import kernel
from d0recoil._typing import Floats
from d0recoil.detector.grid import Grid, multiply_grid
from d0recoil.detector.table import Segments, evaluate, multiply

ABSENT = np.empty(0)  # stands for a column that the events lack


class WindowTerms(NamedTuple):
    energy: Segments
    luminosity: Segments
    eta: Segments
    pt: Segments
    leakage: float
    leakage_fraction: float


class ActivityTerms(NamedTuple):
    u_parallel: Segments
    sum_et: Segments
    sum_et_power: int
    u_parallel_pt: Grid


@kernel
def net_gain(
    terms: WindowTerms, pt: Floats, u_parallel: Floats, sinh_eta: Floats, luminosity: Floats
) -> Floats:
    gain = evaluate(terms.energy, u_parallel)
    more = evaluate(terms.luminosity, luminosity)
    for i in range(len(more)):
        gain[i] += more[i]
    multiply(gain, terms.eta, sinh_eta)
    multiply(gain, terms.pt, pt)
    for i in range(len(gain)):
        gain[i] -= terms.leakage + terms.leakage_fraction * pt[i]
    return gain


@kernel
def activity_efficiency(
    terms: ActivityTerms, u_parallel: Floats, sum_et: Floats, pt: Floats
) -> Floats:
    """``u_parallel`` and ``pt`` have a row for each lepton."""
    efficiency = evaluate(terms.u_parallel, u_parallel[0])
    for number in range(1, len(u_parallel)):
        multiply(efficiency, terms.u_parallel, u_parallel[number])
    for _ in range(terms.sum_et_power):
        multiply(efficiency, terms.sum_et, sum_et)
    for number in range(len(u_parallel) if len(terms.u_parallel_pt.values) else 0):
        multiply_grid(efficiency, terms.u_parallel_pt, u_parallel[number], pt[number].copy())
    return efficiency
