"""Weights in the true boson's pT, for Z and W events, with their variations."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from d0recoil._typing import Floats
from d0recoil.calibration.boson_spectra import BINS, CENTRES, position
from d0recoil.errors import InputError
from d0recoil.events.records import Boson
from d0recoil.fitting.results import chi2_probability
from d0recoil.kinematics import column
from d0recoil.simulation.spectra import Z_MASS

_W_MASS = 80.4
MASS_RATIO = Z_MASS / _W_MASS
SCALING_ERROR = 0.5  # of the power of the mass


@dataclass(frozen=True, eq=False, repr=False)
class BosonPtWeights:
    """The ratio of the data's spectrum of true boson pT to the simulation's.

    Attributes
    ----------
    logarithm
        ln(weight) of a Z boson, at each of ``pt``. The weights average 1 over the simulation.
    modes
        (pT, mode): independent changes of it by one standard deviation, from the sizes of both
        samples and from what the smoothing leaves open.
    spectrum
        The share of the simulation's selected Z events at each of ``pt``, before the weights.
    last_pt
        In GeV. Beyond it the events run out, and the weight keeps its value.
    mass_scaling, transfer
        As given to `fit_boson_pt`.
    power, power_error
        Along the line shape, the simulated Z's typical pT grows as its mass to this power.
    chi2, ndf
        The goodness of fit in the dilepton pT. The smoothing makes ``ndf`` a fraction.
    events
        The effective events of data and simulation.
    edges, spectra
        Bins of dilepton pT in GeV, and the rows: the data, the variance of both samples, and the
        simulation before and after.
    """

    logarithm: Floats
    modes: Floats
    spectrum: Floats
    last_pt: float
    mass_scaling: float
    transfer: float
    power: float
    power_error: float
    chi2: float
    ndf: float
    events: tuple[float, float]
    edges: Floats
    spectra: Floats

    @property
    def pt(self) -> Floats:
        """The true pT in GeV at which the arrays are given."""
        return CENTRES

    def sources(self, boson: Boson = "W") -> dict[str, str]:
        """The name of each column of `variations`, and the row of the budget that it is part of.

        Parameters
        ----------
        boson
            "W" or "Z".

        Returns
        -------
        dict
            The row of the budget by the variation's name, in the order of the columns.
        """
        found = {f"Z spectrum {n + 1}": "boson_pt_statistics" for n in range(self.modes.shape[1])}
        if boson == "W":
            assumed = "W harder than Z", "scaling with mass", "scaling off the peak"
            found |= dict.fromkeys(assumed, "boson_pt_transfer")
        return found

    @cached_property
    def _tables(self) -> dict[str, Floats]:
        """(pT, the nominal weight and each variation)."""
        z = self.logarithm[:, None] + np.pad(self.modes, ((0, 0), (1, 0)))

        def at(power: float, values: Floats) -> Floats:
            return _look_up(values, CENTRES * MASS_RATIO**power)

        # A weight that is linear in a soft spectrum's pT stretches it. This one saturates in the
        # tail, and is sized to raise the mean of ln pT by `transfer`.
        share = self.spectrum * np.exp(self.logarithm)
        median = CENTRES[np.argmax(np.cumsum(share) > 0.5)]
        tilt = CENTRES / (CENTRES + 2 * median)
        tilt -= share @ tilt
        harder = z[:, :1] + (self.transfer * tilt / (share @ (tilt * np.log(CENTRES))))[:, None]
        w = at(self.mass_scaling, np.hstack([z, harder]))
        w = np.hstack([w, at(self.mass_scaling + SCALING_ERROR, z[:, :1])])
        return {"Z": np.exp(z), "W": np.exp(w)}

    def _table(self, boson: Boson) -> Floats:
        if boson not in ("W", "Z"):
            raise InputError(f'The boson is "W" or "Z", but {boson!r} was given.')
        return self._tables[boson]

    def weights(self, pt: Any, boson: Boson = "W", mass: Any = None) -> Floats:
        """The factor on each simulated event's weight.

        Parameters
        ----------
        pt
            The true boson's pT before FSR, in GeV.
        boson
            "W" or "Z".
        mass
            The true mass of each W boson, in GeV. Without it they all count as on the peak, which
            biases the width if the simulation's heavier bosons are harder.

        Returns
        -------
        numpy.ndarray
            The factor on each event's weight.
        """
        return _look_up(self._table(boson)[:, :1], _on_peak(pt, boson, mass, self.power))[:, 0]

    def variations(self, pt: Any, boson: Boson = "W", mass: Any = None) -> Floats:
        """Alternatives to `weights`, with the same arguments.

        Parameters
        ----------
        pt
            The true pT of each boson, in GeV.
        boson
            "W" or "Z".
        mass
            The true mass of each W boson, in GeV. Without it they all count as on the peak, which
            biases the width if the simulation's heavier bosons are harder.

        Returns
        -------
        numpy.ndarray
            (event, variation), in the order of `sources`. Each column replaces `weights`, and is
            one standard deviation. They are independent, so their shifts add in quadrature.
        """
        table = self._table(boson)
        found = _look_up(table[:, 1:], _on_peak(pt, boson, mass, self.power))
        if boson == "Z":
            return found
        steeper = _on_peak(pt, boson, mass, self.power + self.power_error)
        return np.hstack([found, _look_up(table[:, :1], steeper)])

    def to_dict(self) -> dict[str, Any]:
        """The numbers, ready for JSON. ``hardness`` is the factor on the geometric mean of pT."""
        shares = self.spectrum[:, None] * self._tables["Z"]
        means = np.log(CENTRES) @ (shares / shares.sum(axis=0) - self.spectrum[:, None])
        shown = slice(2, int(np.searchsorted(CENTRES, self.last_pt)) + 5, 5)
        weight = np.exp(self.logarithm)
        return {
            "hardness": float(np.exp(means[0])),
            "hardness_error": float(np.exp(means[0]) * np.linalg.norm(means[1:] - means[0])),
            "pt": CENTRES[shown].tolist(),
            "weight": weight[shown].tolist(),
            "weight_error": (weight * np.linalg.norm(self.modes, axis=1))[shown].tolist(),
            "last_pt": self.last_pt,
            "beyond": float(self.spectrum[self.last_pt < CENTRES].sum()),
            "mass_scaling": self.mass_scaling,
            "transfer": self.transfer,
            "power": self.power,
            "power_error": self.power_error,
            "chi2": self.chi2,
            "ndf": self.ndf,
            "p_value": chi2_probability(self.chi2, max(self.ndf, 1)),
            "events": dict(zip(("data", "simulation"), self.events, strict=True)),
        }

    def summary(self) -> str:
        """A few lines of text."""
        found = self.to_dict()
        return (
            f"Boson pT from {self.events[0]:,.0f} Z events: "
            f"χ²/ndf = {self.chi2:.1f}/{self.ndf:.1f}\n"
            f"  Typical pT, data over simulation  {found['hardness']:.4f} ± "
            f"{found['hardness_error']:.4f}, and ± {self.transfer:g} from Z to W\n"
            f"  The weight is constant above {self.last_pt:.0f} GeV, for {found['beyond']:.2%} of "
            "the simulated Z events."
        )

    def plot(self, axes: Any = None) -> dict[str, Any]:
        """Draw the spectra and the weights, with `d0recoil.plotting.plot_boson_pt`.

        Parameters
        ----------
        axes
            The matplotlib axes to draw on. By default a new figure is made.

        Returns
        -------
        dict
            The matplotlib artists by name, and the axes.
        """
        from d0recoil.plotting.calibration import plot_boson_pt

        return plot_boson_pt(self, axes)

    def __repr__(self) -> str:
        return self.summary()


def _on_peak(pt: Any, boson: Boson, mass: Any, power: float) -> Floats:
    """A W's pT if it had the usual mass. Weights in that leave the line shape as it is."""
    if boson == "Z" or mass is None:
        return column(pt)
    return np.asarray(column(pt) * (_W_MASS / np.maximum(column(mass), 1.0)) ** power)


def _look_up(table: Floats, pt: Floats) -> Floats:
    """The rows of a table at these pT, joined by straight lines."""
    if not np.all(pt >= 0):
        raise InputError("The true boson's pT is negative or NaN for some events.")
    place = np.clip(position(pt) - 0.5, 0, BINS - 1)
    row = place.astype(np.intp)
    slopes = np.diff(table, axis=0, append=table[-1:])
    return np.asarray(table[row] + slopes[row] * (place - row)[:, None])
