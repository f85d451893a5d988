"""The lepton scale and resolution, from the Z peak."""

from __future__ import annotations

from dataclasses import dataclass

import awkward as ak
import hist
import numpy as np
from iminuit import Minuit
from scipy.interpolate import CubicSpline
from scipy.special import xlogy

from d0recoil._typing import Floats, Seed
from d0recoil.calibration._fields import identified
from d0recoil.detector import Detector
from d0recoil.errors import InputError
from d0recoil.events import Selection, select_z
from d0recoil.events.records import dilepton, invariant_mass, leptons, weights
from d0recoil.recoil import RecoilModel
from d0recoil.simulation.fast import simulate_z

_BIN_WIDTH = 0.5
_MIN_EVENTS = 100
_CHUNK = 500_000
_MAX_PASSES = 8
# One pass may change the scale and the resolution by this much; within _SETTLED it is the last.
_REACH = (0.04, 0.4)
_SETTLED = (0.001, 0.03)
_RESOLUTION_STEP = 0.25


@dataclass(frozen=True)
class PeakFit:
    """A fit to the mass of Z candidates.

    Attributes
    ----------
    detector
        The given one, with the fitted scale and resolution.
    valid
        Whether the fit converged. A ``chi2`` far above ``ndf`` means that the model is wrong.
    data, model
        The mass in GeV, with the model at the fitted values and normalised to the data.
    scale, resolution
        `Detector.scale`, and the factor on the given detector's resolution.
    scale_error, resolution_error, correlation
        The statistical errors of those two, from the data and from the simulation, and their
        correlation.
    chi2, ndf
        The goodness of fit.
    """

    detector: Detector
    scale: float
    scale_error: float
    resolution: float
    resolution_error: float
    correlation: float
    chi2: float
    ndf: int
    valid: bool
    data: hist.Hist[hist.storage.Weight]
    model: hist.Hist[hist.storage.Double]


def _masses(
    events: ak.Array, axis: hist.axis.Regular, cuts: Selection, radius: float | None
) -> hist.Hist[hist.storage.Weight]:
    window = cuts.replace(z_mass=(axis.edges[0], axis.edges[-1]))
    selected = select_z(events, window, radius=radius).events
    filled = hist.Hist(axis, storage=hist.storage.Weight())
    return filled.fill(invariant_mass(dilepton(selected)), weight=weights(selected))


def _effective_events(masses: hist.Hist[hist.storage.Weight], what: str) -> float:
    total, variance = masses.values().sum(), np.sum(np.asarray(masses.variances()))
    if total <= 0 or total**2 < _MIN_EVENTS * variance:
        raise InputError(
            f"Fewer than {_MIN_EVENTS} {what} Z events pass the selection. Give more, or check "
            "the cuts and that the momenta are in GeV."
        )
    return float(total**2 / variance)


class _LineShape:
    """The simulated peak, as a smooth function of small changes in scale and resolution."""

    def __init__(
        self,
        generated: ak.Array,
        detector: Detector,
        recoil: RecoilModel,
        cuts: Selection,
        seed: int,
    ) -> None:
        low, high = cuts.z_mass[0] / (1 + _REACH[0]), cuts.z_mass[1] / (1 - _REACH[0])
        axis = hist.axis.Regular(round((high - low) / _BIN_WIDTH), low, high)
        sums = []
        for change in (-_RESOLUTION_STEP, _RESOLUTION_STEP, 0.0):
            varied = detector.replace(resolution=detector.resolution.scaled(1 + change))
            masses = hist.Hist(axis, storage=hist.storage.Weight())
            for first in range(0, len(generated), _CHUNK):
                events = simulate_z(
                    generated[first : first + _CHUNK], varied, recoil,
                    rng=[seed, first], weighted=True, max_eta=cuts.lepton_eta,
                )  # fmt: skip
                masses += _masses(events, axis, cuts, detector.radius)
            self.events = _effective_events(masses, "simulated")
            sums.append(np.append(0, np.cumsum(masses.values())))
        # Noise in the slope would pass for information, and it falls as the cube of the spacing.
        spacing = np.clip((1e5 / self.events) ** (1 / 3), _BIN_WIDTH, 2.5)
        knots = np.linspace(0, axis.size, max(round((high - low) / spacing), 4)).round().astype(int)
        self._cumulative = CubicSpline(axis.edges[knots], np.array(sums)[:, knots], axis=1)

    def __call__(self, edges: Floats, scale: float, resolution: float) -> Floats:
        """The fraction in each bin, for factors on the detector's scale and resolution."""
        down, up, centre = np.diff(self._cumulative(edges / scale))
        # Linear: a parabola through three noisy points would draw the fit to where it is quietest.
        x = (resolution - 1) / _RESOLUTION_STEP
        counts = centre + x * (up - down) / 2
        counts = np.maximum(counts, 0.5 * counts.sum() / self.events)  # no bin is ruled out
        return np.asarray(counts / counts.sum())


def _minimise(shape: _LineShape, edges: Floats, counts: Floats) -> Minuit:
    def deviance(scale: float, resolution: float) -> float:
        expected = shape(edges, scale, resolution) * counts.sum()
        return float(2 * np.sum(xlogy(counts, np.abs(counts) / expected)))

    minuit = Minuit(deviance, scale=1.0, resolution=1.0)
    minuit.errors = (1e-4, 1e-2)
    minuit.limits = [(1 - reach, 1 + reach) for reach in _REACH]
    return minuit.migrad().hesse()


def fit_z_peak(
    events: ak.Array,
    generated: ak.Array,
    detector: Detector,
    recoil: RecoilModel,
    *,
    selection: Selection | None = None,
    rng: Seed = None,
) -> PeakFit:
    """Fit the lepton scale, and one factor on the resolution, to the mass of Z candidates.

    The model is the fast simulation, with FSR, the window's energy, the efficiencies and the
    selection. It is run again at the fitted values until they no longer move.

    Parameters
    ----------
    events
        Z events. They are selected here, and those with a lepton that has not ``passed`` are left
        out. The fit covers ``selection.z_mass``.
    generated
        Generator Z records. About 50 for each candidate keep their noise small.
    detector
        The starting point. Its offset and the form of its resolution are fixed.
    recoil
        Any recoil model. It matters little, and a library without unfolding will do.
    selection
        The cuts. The default is ``Selection()``, which has the paper's.
    rng
        A seed or a NumPy random generator. Without it, each call gives other random numbers.

    Returns
    -------
    PeakFit
        The fitted scale and resolution, and a detector that has them.
    """
    cuts, seed = selection or Selection(), int(np.random.default_rng(rng).integers(2**63))
    if len(leptons(events)) != 2:
        raise InputError("The peak needs Z events, but these have one lepton each.")
    if detector.resolution.is_exact:
        raise InputError("The detector's resolution is 0, so no factor can fit. Give it a form.")
    low, high = cuts.z_mass
    if not low + 5 < high < 1000:
        raise InputError(f"z_mass must span over 5 GeV and end below 1000, but is {cuts.z_mass}.")
    axis = hist.axis.Regular(round((high - low) / _BIN_WIDTH), low, high, name="mass")
    data = _masses(events[identified(events)], axis, cuts, detector.radius)
    effective = _effective_events(data, "measured")
    counts = data.values() * effective / data.values().sum()

    factor = 1.0
    for _ in range(_MAX_PASSES):
        shape = _LineShape(generated, detector, recoil, cuts, seed)
        minuit = _minimise(shape, axis.edges, counts)
        scale, resolution = minuit.values
        factor *= resolution
        detector = detector.replace(
            scale=detector.scale * scale, resolution=detector.resolution.scaled(resolution)
        )
        if settled := abs(scale - 1) < _SETTLED[0] and abs(resolution - 1) < _SETTLED[1]:
            break

    inflation = 1 + effective / shape.events
    errors = np.array(minuit.errors) / np.array(minuit.values) * np.sqrt(inflation)
    expected = shape(axis.edges, scale, resolution) * data.values().sum()
    return PeakFit(
        detector=detector,
        scale=detector.scale,
        scale_error=float(errors[0] * detector.scale),
        resolution=factor,
        resolution_error=float(errors[1] * factor),
        correlation=np.nan if minuit.covariance is None else minuit.covariance.correlation()[0, 1],
        chi2=float(minuit.fval or 0) / inflation,
        ndf=axis.size - 3,
        valid=bool(settled and minuit.valid),
        data=data,
        model=hist.Hist(axis, data=expected),
    )
