"""From what was read from the towers to event records."""

from __future__ import annotations

from typing import NamedTuple

import awkward as ak
import numpy as np

from d0recoil._typing import Booleans, Floats
from d0recoil.events.records import record
from d0recoil.kinematics import momenta
from d0recoil.simulation.full.calorimeter import N_PHI, PHI_STEP
from d0recoil.simulation.full.clustering import CONE
from d0recoil.simulation.full.crossing import TURNS, Crossings, Readout


class Showered(NamedTuple):
    """The events within the loose acceptance."""

    generated: ak.Array
    crossings: Crossings
    tracks: Floats  # (electron, η φ, event)
    readout: Readout


def reconstruct(
    showered: Showered, isolation: float, *, probes: bool = False, truth: bool = False
) -> tuple[ak.Array, Booleans]:
    """W or Z records, and whether all the electrons of each are identified."""
    generated, crossings, tracks, readout = showered
    names = ("lepton",) if len(tracks) == 1 else ("l1", "l2")
    ux, uy, sum_et = readout.recoil
    electrons, met_x, met_y, identified = {}, -ux, -uy, np.ones(len(ux), dtype=bool)
    for name, (eta, phi), energies in zip(names, tracks, readout.electrons, strict=True):
        pt, ring, underlying, leakage = energies
        passed = ring < isolation * pt
        px, py = pt * np.cos(phi), pt * np.sin(phi)
        extra = {"isolation": ring, "passed": passed} if probes else {}
        extra |= {"underlying": underlying, "leakage": leakage} if truth else {}
        electrons[name] = momenta(px=px, py=py, pz=pt * np.sinh(eta), E=pt * np.cosh(eta), **extra)
        met_x, met_y, identified = met_x - px, met_y - py, identified & passed
    events = record(
        **electrons,
        met=momenta(px=met_x, py=met_y),
        sum_et=sum_et,
        luminosity=crossings.luminosity,
        vertex_z=crossings.vertex_z,
        boson=generated["boson"],
        pool_index=crossings.pool_index,
        windows=_windows(tracks[0, 1], readout, isolation) if probes else None,
        generated=generated if truth else None,
        hadrons=momenta(**dict(zip(("px", "py", "sum_et"), readout.hadrons, strict=True)))
        if truth
        else None,
        unmerged_photon_et=readout.unmerged if truth else None,
    )
    return events, identified


def _windows(electron_phi: Floats, readout: Readout, isolation: float) -> ak.Array:
    """The first electron's window, turned in φ to wherever its cone is clear of electrons."""
    et, ring = readout.rotated.transpose(1, 2, 0)
    phi = (electron_phi[:, None] + TURNS * PHI_STEP + np.pi) % (2 * np.pi) - np.pi
    clear = np.ones(et.shape, dtype=bool)
    for other in readout.seeds[1:]:
        apart = ((readout.seeds[0] - other)[:, None] + TURNS + N_PHI // 2) % N_PHI - N_PHI // 2
        clear &= np.abs(apart) > 2 * CONE
    passed = ring < isolation * readout.electrons[0, 0][:, None]
    windows = record(phi=phi[clear], et=et[clear], passed=passed[clear])
    return ak.unflatten(windows, clear.sum(axis=1))
