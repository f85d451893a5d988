"""Taking the Z events' own FSR photons out of a library.

A photon that misses its lepton leaves the measured boson and joins the recoil. The response holds
the first effect only, and a W event brings its own photons, so the second would bias the fits by
a few MeV. Simulated Z events are given recoils from the fitted prior, and are fitted twice: as
they are, and with each photon handed back. The ratio of the two fits reweights the library.
"""

from __future__ import annotations

from dataclasses import replace

import hist
import numpy as np

from d0recoil._random import fresh_keys
from d0recoil._typing import Floats
from d0recoil.kinematics import magnitude
from d0recoil.recoil.binning import Axes
from d0recoil.recoil.prior import SmoothPrior, refit_prior
from d0recoil.recoil.response import BosonResponse
from d0recoil.recoil.sampler import Sampler

_PLENTY = 1e12  # events, so that no bin of the smooth prior borrows


def with_fsr_correction(prior: SmoothPrior, response: BosonResponse, events: float) -> SmoothPrior:
    """The prior with the pair of fits, if the response knows of any photons."""
    simulated, axes = response.photon_sample, response.binning.coarse_axes()
    if simulated is None:
        return prior
    pt, along, across, weight, photon_x, photon_y = (each.astype(float) for each in simulated)
    drawn = Sampler(prior.hist(axes), None, _PLENTY).draw(pt, 0 * pt, fresh_keys(len(pt), 0))
    ux, uy, x = drawn["px"], drawn["py"], pt + along
    mixed = _map(axes, (x, across), (ux + photon_x, uy + photon_y), weight)
    clean = _map(axes, (x + photon_x, across + photon_y), (ux, uy), weight)
    # Both start from a fit of the one, so that they differ by the photons and not by convergence.
    start = refit_prior(prior, mixed, response.coarse_folding_with_photons, events)
    before = refit_prior(start, mixed, response.coarse_folding_with_photons, events)
    after = refit_prior(start, clean, response.coarse_folding_without_photons, events)
    return replace(prior, fsr=np.array([after.coefficients, before.coefficients]))


def _map(
    axes: Axes, boson: tuple[Floats, Floats], recoil: tuple[Floats, Floats], weight: Floats
) -> hist.Hist:
    (x, y), (ux, uy) = boson, recoil
    psi = np.arctan2(x * uy - y * ux, x * ux + y * uy)
    filled = hist.Hist(*axes).fill(magnitude(x, y), psi, magnitude(ux, uy), weight=weight)
    values = np.maximum(filled.values(), 0)
    return hist.Hist(*axes, data=values + values[:, ::-1])


def remove_photons(recoil_map: hist.Hist, prior: SmoothPrior) -> None:
    """Reweight the map in place. Each bin of pT keeps its total."""
    if prior.fsr is None:
        return
    values, axes = recoil_map.view(), Axes(*recoil_map.axes)
    totals, half = values.sum(axis=(1, 2)), axes.psi.size // 2
    ratio = SmoothPrior(prior.fsr[0]).half_map(axes)
    ratio /= SmoothPrior(prior.fsr[1]).half_map(axes)
    values[:, :half] *= ratio
    values[:, half:] *= ratio[:, ::-1]
    values *= (totals / np.maximum(values.sum(axis=(1, 2)), 1e-300))[:, None, None]
