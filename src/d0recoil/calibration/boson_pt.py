"""Fit a smooth weight in true boson pT, folded through the simulation, to the data's spectrum."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from d0recoil._typing import Floats, Integers
from d0recoil.calibration._peak_fit import warn_if_poor
from d0recoil.calibration.boson_spectra import BINS, CENTRES, EDGES, ZSpectrum, power_of_mass
from d0recoil.calibration.boson_weights import SCALING_ERROR, BosonPtWeights
from d0recoil.errors import InputError, warn
from d0recoil.recoil.spline import basis, roughness

_MIN_EVENTS, _IN_BIN, _NARROWEST = 100, 15, 4  # the last in bins of the input
_INTERVALS = 20
# How much ln(weight) may bend. The data choose among these. Even the stiffest leaves room for what
# generators get wrong, so that a small sample does not pass for a precise one.
_BENDS = 0.1 * 2.0 ** np.arange(6)
_SLOPE_PENALTY = 0.3
_MODES = 8
_MAX_STEPS, _LONGEST_STEP = 100, 0.7
_BORROWED = 50  # events, with which a bin leans on the whole sample's spread of weights
_LARGE_WEIGHT = 5.0
_POWER_FROM_CUTS = 0.05  # what a cut on the dilepton mass in the files can add


class _Fit(NamedTuple):
    cost: float  # -2 ln of the marginal likelihood, without the χ²
    coefficients: Floats
    covariance: Floats
    model: Floats
    variance: Floats
    parameters: float


def _starts(data: Floats, simulation: Floats) -> Integers:
    """The first fine bin of each wide one, such that either sample expects enough events in all."""
    events = min(each[0].sum() ** 2 / each[1].sum() for each in (data, simulation))
    expected = events * simulation[0] / simulation[0].sum()
    starts, stop = [], BINS
    for start in range(BINS - _NARROWEST, -1, -1):
        if stop - start >= _NARROWEST and expected[start:stop].sum() >= _IN_BIN:
            starts.append(start)
            stop = start
    return np.array([0, *starts[-2::-1]])


def _dispersion(total: Floats, squares: Floats) -> Floats:
    """Each bin's variance over its content."""
    overall, each = squares.sum() / total.sum(), squares.sum() / total.sum() * _BORROWED
    return np.asarray((squares + each * overall) / (np.maximum(total, 0) + each))


def _fit(data: Floats, simulation: Floats, design: Floats, bend: float) -> _Fit:
    """By scoring. The variances follow the model, so that the data's noise biases nothing."""
    penalty = (roughness(_INTERVALS, 2) + _SLOPE_PENALTY * roughness(_INTERVALS, 1)) / bend**2
    values, own = np.zeros(design.shape[1]), _dispersion(*data)
    for _ in range(_MAX_STEPS):
        weight = np.exp(design @ values)
        model, jacobian = simulation[0] @ weight, (simulation[0] * weight) @ design
        dispersion = own + _dispersion(model, simulation[1] @ weight**2)
        variance = np.maximum(model, dispersion) * dispersion
        information = jacobian.T @ (jacobian / variance[:, None])
        covariance = np.linalg.inv(information + penalty)
        gradient = jacobian.T @ ((data[0] - model) / variance) - penalty @ values
        step = covariance @ gradient
        if step @ gradient < 1e-5:
            volume = np.linalg.slogdet(covariance)[1] - 2 * (len(values) - 1) * np.log(bend)
            cost, parameters = values @ penalty @ values - volume, np.sum(covariance * information)
            return _Fit(cost, values, covariance, model, variance, float(parameters))
        values = values + step / max(1, np.abs(design @ step).max() / _LONGEST_STEP)
    raise InputError(
        "No smooth weight turns the simulation's dilepton pT into the data's. Check that neither "
        "has a cut on it or on the recoil, and that the simulated bosons have a pT."
    )


def _modes(covariance: Floats, design: Floats, share: Floats) -> Floats:
    """Independent changes of ln(weight) that keep the total, the broadest first.

    A fit feels broad features of the spectrum, while the largest eigenvectors are ripples. So mode
    n is what goes with the spectrum's n-th Legendre moment, once the earlier ones are fixed.
    """
    design = design - share @ design
    quantile = np.cumsum(share) - share / 2
    moments = (np.polynomial.legendre.legvander(2 * quantile - 1, _MODES)[:, 1:].T * share) @ design
    modes = []
    for moment in moments:
        along = covariance @ moment
        along /= np.sqrt(max(moment @ along, 1e-20))
        covariance = covariance - np.outer(along, along)
        modes.append(design @ along)
    return np.array(modes).T


def fit_boson_pt(
    data: ZSpectrum, simulation: ZSpectrum, *, transfer: float = 0.005, mass_scaling: float = 0.5
) -> BosonPtWeights:
    """Fit the weights that give the simulation the data's spectrum of boson pT.

    Parameters
    ----------
    data, simulation
        The Z spectra of both: the data's with any background subtracted, and the simulation's
        filled with ``truth=True``.
    transfer
        The relative uncertainty of the W's typical pT that is left once the Z's is right.
    mass_scaling
        A W boson takes the weight of a Z boson whose pT is higher by the ratio of their masses to
        this power. Its uncertainty is 0.5, so the default covers both no scaling and a full one.

    Returns
    -------
    BosonPtWeights
        The weights that give the simulation the data's spectrum, with their uncertainties.
    """
    data.require_same_cuts(simulation)
    if simulation.sums.shape[2] == 1:
        raise InputError("Fill the simulation's Z spectrum with truth=True.")
    if not (0 <= transfer <= 0.2 and -1 <= mass_scaling <= 2):
        raise InputError(
            f"transfer is {transfer} and mass_scaling {mass_scaling}. Give the first as a fraction "
            "from 0 to 0.2, and the second from -1 to 2."
        )
    for name, each in (("data", data), ("simulation", simulation)):
        if each.effective_events < _MIN_EVENTS:
            raise InputError(
                f"The {name} has {each.effective_events:.0f} effective Z events, and reweighting "
                f"the boson's pT needs {_MIN_EVENTS}. Give more, or check the cuts."
            )
    measured, simulated = (
        data.sums.sum(axis=2),
        simulation.scaled(data.total / simulation.total).sums,
    )
    spectrum = simulated[0].sum(axis=0) / data.total
    if spectrum.max() > 0.5:
        raise InputError(
            f"Most simulated Z bosons have a true pT of {EDGES[spectrum.argmax()]:.1f} GeV, so no "
            "weight can give them a spectrum. Give the boson after the parton shower."
        )
    starts = _starts(measured, simulated.sum(axis=2))
    measured, simulated = (np.add.reduceat(each, starts, axis=1) for each in (measured, simulated))
    last_pt = float(EDGES[starts[-1]])
    design = basis(np.minimum(CENTRES, last_pt), _INTERVALS)

    fits = [_fit(measured, simulated, design, bend) for bend in _BENDS]
    chi2 = [float(np.sum((measured[0] - each.model) ** 2 / fits[-1].variance)) for each in fits]
    best = fits[int(np.argmin(np.add(chi2, [each.cost for each in fits])))]
    logarithm = design @ best.coefficients
    logarithm -= np.log(spectrum @ np.exp(logarithm))
    # A small simulation tells little, and the scaling from Z to W stands in.
    power, variance = power_of_mass(simulation)
    known = SCALING_ERROR**2 / (SCALING_ERROR**2 + variance)
    found = BosonPtWeights(
        power=mass_scaling + known * (power - mass_scaling),
        power_error=float(np.hypot(SCALING_ERROR * np.sqrt(1 - known), _POWER_FROM_CUTS)),
        logarithm=logarithm,
        modes=_modes(best.covariance, design, spectrum * np.exp(logarithm)),
        spectrum=spectrum,
        last_pt=last_pt,
        mass_scaling=mass_scaling,
        transfer=transfer,
        chi2=float(np.sum((measured[0] - best.model) ** 2 / best.variance)),
        ndf=len(starts) - best.parameters,
        events=(data.effective_events, simulation.effective_events),
        edges=np.append(EDGES[starts], EDGES[-1]),
        spectra=np.array([measured[0], best.variance, simulated[0].sum(axis=1), best.model]),
    )
    warn_if_poor(found.chi2, round(found.ndf), "dilepton pT")
    if abs(logarithm[extreme := np.abs(logarithm).argmax()]) > np.log(_LARGE_WEIGHT):
        warn(
            f"The weight for a boson pT of {CENTRES[extreme]:.0f} GeV is "
            f"{np.exp(logarithm[extreme]):.2g}. Check that data and simulation had the same cuts, "
            "and that the backgrounds are subtracted."
        )
    return found
