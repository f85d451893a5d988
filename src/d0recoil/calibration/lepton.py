"""The result of the lepton calibration: its corrections, variations and reports."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from d0recoil._typing import Floats
from d0recoil.calibration.correction import LeptonCorrection
from d0recoil.detector import Detector, Table, Tuning
from d0recoil.fitting.results import chi2_probability
from d0recoil.uncertainties.variations import SCALE_STEP

# Steps that stand out from the noise of a simulation, and are still linear.
_VARIANCE_STEP, _OFFSET_STEP = 1e-4, 0.5
_NEGLIGIBLE_VARIANCE = 1e-6
LEAST_RESOLUTION = 0.1  # of the detector's own


class LeptonVariation(NamedTuple):
    """Another calibration, from `LeptonCalibration.variations`.

    The variations are independent, so their shifts add in quadrature. Each is given in the form
    that the calibration has: as a ``correction`` or as a ``detector``.

    Attributes
    ----------
    source
        The row of the budget that it is part of.
    detector
        The varied lepton model, or None.
    factor
        Its shift of a fit, times this, is one standard deviation.
    response
        With a ``detector``, the factors on the measured Z boson's scale and resolution.
    correction
        The correction to use in place of ``for_simulation``, or None.
    """

    source: str
    detector: Detector | None
    factor: float
    response: dict[str, float]
    correction: LeptonCorrection | None


@dataclass(frozen=True, eq=False, repr=False)
class LeptonCalibration:
    """How the data's leptons differ from a simulation's, from the Z peak.

    Attributes
    ----------
    eta_edges
        The bins of detector η, or of its size if none is negative.
    scale
        For each bin, the data's pT over the simulation's, at a pT of ``pivot``.
    variance
        For each bin, the data's (σ/pT)² minus the simulation's. It is negative for better data.
    offset, pivot
        In GeV. The data's pT has the further term offset · (1 - pT/pivot).
    covariance
        Of (ln scale, variance, offset), from the sizes of both samples and the offset's constraint.
    shares
        The share of the Z leptons in each bin, with which averages are taken.
    chi2, ndf
        The goodness of fit.
    events, used
        The effective events of data and simulation, and the share of the selected data in the fit.
    mass_edges, spectra
        In GeV, and the rows: the data, their variance, the simulation before and after, and the
        data after.
    radius
        The calorimeter's, in cm, or None.
    detector
        The calibrated one from `calibrate_detector`, and None from `calibrate_leptons`.
    """

    eta_edges: Floats
    scale: Floats
    variance: Floats
    offset: float
    pivot: float
    covariance: Floats
    shares: Floats
    chi2: float
    ndf: int
    events: tuple[float, float]
    used: float
    mass_edges: Floats
    spectra: Floats
    radius: float | None
    detector: Detector | None = None

    @property
    def for_simulation(self) -> LeptonCorrection:
        """For simulated Z and W records: the scale, and smearing where the data are worse."""
        variance = np.maximum(self.variance, 0)
        return LeptonCorrection(
            self.eta_edges, self.scale, variance, self.offset, self.pivot, self.radius, seed=1
        )

    @property
    def for_data(self) -> LeptonCorrection:
        """For the data's Z and W records: smearing where they are better than the simulation.

        With a calibrated ``detector`` it changes nothing, since that can have any resolution.
        """
        variance, ones = np.maximum(-self.variance, 0), np.ones(len(self.scale))
        variance = variance if self.detector is None else 0 * ones
        return LeptonCorrection(self.eta_edges, ones, variance, 0, self.pivot, self.radius, seed=2)

    def own_variances(self, detector: Detector) -> tuple[Floats, float]:
        """A detector's (σ/pT)² in each bin before any tuning, and the curvature's part of it."""
        centres = (self.eta_edges[1:] + self.eta_edges[:-1]) / 2
        energy, curvature = detector.resolution.variances(self.pivot, centres)
        return energy + curvature, curvature

    def tuned(self, detector: Detector) -> Detector:
        """The detector with this calibration as its ``tuning``."""
        own, curvature = self.own_variances(detector)
        squared = np.maximum(1 + self.variance / own, LEAST_RESOLUTION**2)
        # Smearing 1/pT raises the mean pT.
        scale = self.scale * (1 - (squared - 1) * curvature) - self.offset / self.pivot
        edges = tuple(self.eta_edges)
        tables = [Table(edges=edges, values=tuple(each)) for each in (scale, np.sqrt(squared))]
        return detector.replace(
            tuning=Tuning(scale=tables[0], resolution=tables[1], pt_offset=self.offset)
        )

    def moved(self, scale: Floats | float, variance: Floats | float, offset: float) -> Self:
        """With these added to ln scale, the variance and the offset."""
        return replace(
            self,
            scale=self.scale * np.exp(scale),
            variance=self.variance + variance,
            offset=self.offset + offset,
        )

    @property
    def _averages(self) -> tuple[Floats, Floats]:
        """The mean variance, the offset and the mean ln scale, and their covariance."""
        size, rows = len(self.scale), np.zeros((3, len(self.covariance)))
        rows[0, size:-1], rows[1, -1], rows[2, :size] = self.shares, 1, self.shares
        values = np.concatenate([np.log(self.scale), self.variance, [self.offset]])
        return rows @ values, rows @ self.covariance @ rows.T

    def variations(self, *, by_eta: bool = False) -> dict[str, LeptonVariation]:
        """The uncertainties, for the budget's rows ``lepton_scale`` and ``lepton_resolution``.

        Parameters
        ----------
        by_eta
            Add the eigenvectors of the scale's dependence on η, one less than there are bins. They
            average to 0, and matter for channels in η.

        Returns
        -------
        dict of LeptonVariation
            ``"resolution"``, ``"offset"`` and ``"scale"`` move all bins alike, each with the part
            of the later ones that is correlated with it. ``"smearing by pT"`` makes the variance
            that is added to a simulation's records grow as pT.
        """
        covariance, found = self._averages[1], {}
        for index, (name, step) in enumerate(
            {"resolution": _VARIANCE_STEP, "offset": _OFFSET_STEP, "scale": SCALE_STEP}.items()
        ):
            if (error := np.sqrt(max(covariance[index, index], 0))) > 0:
                sigma, factor = covariance[index] / error, min(error / step, 1.0)
                covariance = covariance - np.outer(sigma, sigma)
                variance, offset, scale = sigma / factor
                found[name] = self._variation(name, factor, scale, max(variance, 0), offset)
        added = self.for_simulation
        if self.detector is None and self.shares @ added.variance > _NEGLIGIBLE_VARIANCE:
            growing = replace(added, growth=2.0)
            found["smearing by pT"] = LeptonVariation("lepton_resolution", None, 0.5, {}, growing)
        size = len(self.scale)
        centred = np.eye(size) - self.shares
        values, vectors = np.linalg.eigh(centred @ self.covariance[:size, :size] @ centred.T)
        for number in range(1, size if by_eta else 0):
            name, factor = f"scale by η {number}", float(np.sqrt(values[-number]) / SCALE_STEP)
            found[name] = self._variation(name, factor, SCALE_STEP * vectors[:, -number], 0.0, 0.0)
        return found

    def _variation(
        self, name: str, factor: float, scale: Floats | float, variance: float, offset: float
    ) -> LeptonVariation:
        source = "lepton_resolution" if name == "resolution" else "lepton_scale"
        if self.detector is None:
            # The data keep their smearing, so the simulation takes the whole step.
            start = replace(self, variance=np.maximum(self.variance, 0))
            correction = start.moved(scale, variance, offset).for_simulation
            return LeptonVariation(source, None, float(factor), {}, correction)
        tuned = self.shares @ (self.own_variances(self.detector)[0] + self.variance)
        response = {
            "scale": float(np.exp(np.sum(self.shares * scale))),
            "resolution": float(np.sqrt(1 + variance / tuned)),
        }
        detector = self.moved(scale, variance, offset).tuned(self.detector)
        return LeptonVariation(source, detector, float(factor), response, None)

    def to_dict(self) -> dict[str, Any]:
        """The numbers, ready for JSON. ``scale`` and ``variance`` are averages over ``bins``."""
        (variance, offset, scale), covariance = self._averages
        mean_errors, errors = np.sqrt(np.diag(covariance)), np.sqrt(np.diag(self.covariance))
        size, tuning = len(self.scale), self.detector and self.detector.tuning
        return {
            "scale": float(np.exp(scale)),
            "scale_error": float(np.exp(scale) * mean_errors[2]),
            "variance": float(variance),
            "variance_error": float(mean_errors[0]),
            "offset": float(offset),
            "offset_error": float(mean_errors[1]),
            "pivot": self.pivot,
            "bins": {
                "eta_edges": self.eta_edges.tolist(),
                "scale": self.scale.tolist(),
                "scale_error": (self.scale * errors[:size]).tolist(),
                "variance": self.variance.tolist(),
                "variance_error": errors[size:-1].tolist(),
            },
            "chi2": self.chi2,
            "ndf": self.ndf,
            "p_value": chi2_probability(self.chi2, max(self.ndf, 1)),
            "events": dict(zip(("data", "simulation"), self.events, strict=True)),
            "used": self.used,
            "data_smeared": float(self.shares @ (self.for_data.variance > 0)),
            "tuning": tuning and tuning.model_dump(mode="json", exclude_none=True),
        }

    def summary(self) -> str:
        """A few lines of text."""
        found, size = self.to_dict(), len(self.scale)
        axis = "η" if self.eta_edges[0] < 0 else "|η|"
        bins = f"{size} bins of {axis}" if size > 1 else "one bin"
        scale, offset, variance = (
            f"{unit * found[name]:.{digits}f} ± {unit * found[f'{name}_error']:.{digits}f}"
            for name, unit, digits in (("scale", 1, 6), ("offset", 1, 3), ("variance", 1e4, 3))
        )
        quality = f"χ²/ndf = {self.chi2:.0f}/{self.ndf}"
        lines = [
            f"Lepton calibration from {self.events[0]:,.0f} Z events, in {bins}: {quality}",
            f"  Scale, data over simulation  {scale}",
            f"  Offset about {self.pivot:4.1f} GeV        {offset} GeV",
            f"  (σ/pT)², data - simulation   ({variance}) · 1e-4",
        ]
        if share := found["data_smeared"]:
            lines.append(
                f"  For {share:.0%} of the leptons the data have the better resolution, and are "
                f"smeared by up to {np.sqrt(-self.variance.min()):.2%}."
            )
        return "\n".join(lines)

    def plot(self, axes: Any = None) -> dict[str, Any]:
        """Draw the calibration, with `d0recoil.plotting.plot_lepton_calibration`.

        Parameters
        ----------
        axes
            The matplotlib axes to draw on. By default a new figure is made.

        Returns
        -------
        dict
            The matplotlib artists by name, and the axes.
        """
        from d0recoil.plotting.calibration import plot_lepton_calibration

        return plot_lepton_calibration(self, axes)

    def __repr__(self) -> str:
        return self.summary()
