"""The record of one fit."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import hist
import numpy as np
from scipy import special

from d0recoil._html import html_table
from d0recoil._typing import Floats

SCAN_POINTS = 25


class Scan(NamedTuple):
    """-2 Δ ln L against the fitted parameter, with the backgrounds profiled.

    Attributes
    ----------
    values
        The mass or the width, in GeV.
    delta_chi2
        -2 Δ ln L at each value.
    """

    values: Floats
    delta_chi2: Floats


class Response(NamedTuple):
    """How a fitted value moves, to first order, while the other parameter stays where it is."""

    score: Floats  # for one more event in each bin, times the number of selected events
    slope: float  # for a change of the other parameter
    stat: float
    shifts: Floats  # for one standard deviation of each nuisance parameter
    sources: Mapping[str, str]  # the source of uncertainty that each of those belongs to
    background_noise: float  # from the finite size of the background histograms
    signal_fraction: float
    template: Floats  # the signal's shape at the best fit
    smoothed_noise: Floats | None  # of the mean score, if the templates were smoothed


class Fitted:
    """What fits, joint fits and combinations share."""

    chi2: float
    ndf: int

    @property
    def p_value(self) -> float:
        """The probability of a larger χ²."""
        return chi2_probability(self.chi2, self.ndf)


class Measurement(Fitted):
    stat: float
    uncertainties: Mapping[str, float | None]

    @property
    def total(self) -> float:
        """``stat`` and the evaluated ``uncertainties``, added in quadrature."""
        return math.hypot(self.stat, *(each or 0.0 for each in self.uncertainties.values()))


@dataclass(frozen=True, repr=False, eq=False)
class FitResult(Measurement):
    """A fit of the mass or the width, in GeV. What could not be computed is NaN or None.

    Attributes
    ----------
    name
        ``"mass_mt"``, ``"mass_pt"``, ``"mass_met"`` or ``"width_mt"``.
    value, stat
        The result and its error from the size of the data. The error includes what comes through
        the other parameter where that was fitted, and excludes ``uncertainties["backgrounds"]``.
    hesse, minos
        Minuit's errors, with the other parameter fixed and the backgrounds profiled. ``minos`` is
        (negative, positive).
    chi2, ndf
        Pearson's χ² with the variance of the templates, and its degrees of freedom.
    valid, reason
        Whether the result can be used, and if not, why. A fit that fails only on its χ² keeps its
        value, errors and plots.
    parabolic
        Whether both Minos errors are within 10% of Hesse's. If not, quote `interval`; ``stat`` then
        comes from half its length.
    smoothed
        Whether the templates' dependence on the generated mass was too noisy to use unsmoothed.
    fit_range, normalisation
        The fitted bins, and for the width the region that normalises them.
    held, held_from
        The other parameter's fixed value and its origin: ``"fit"``, ``"given"`` or ``"reference"``.
    note
        Why the other parameter was fixed at the reference.
    scan
        The likelihood within three standard deviations.
    data, prediction, background, chi
        Histograms for plots, and (data - prediction) / σ in their bins.
    nuisances
        For each background and profiled variation, fitted − given, in standard deviations.
    nuisance_errors, impacts
        For each of those, its error after the fit, which is 1 before it, and the change of
        ``value`` when the centre of its constraint rises by 1.
    background_shifts
        The change of ``value`` when each given fraction rises by its uncertainty.
    uncertainties
        Further uncertainties by source. None means not evaluated.
    blinded
        Whether ``value`` carries a hidden offset.
    """

    name: str
    fit_range: tuple[float, float]
    value: float = math.nan
    stat: float = math.nan
    hesse: float = math.nan
    minos: tuple[float, float] | None = None
    chi2: float = math.nan
    ndf: int = 0
    valid: bool = False
    reason: str | None = None
    normalisation: tuple[float, float] | None = None
    held: float = math.nan
    held_from: Literal["fit", "given", "reference"] = "reference"
    note: str | None = None
    scan: Scan | None = None
    data: hist.Hist[Any] | None = None
    prediction: hist.Hist[Any] | None = None
    background: hist.Hist[Any] | None = None
    chi: Floats | None = None
    nuisances: Mapping[str, float] = field(default_factory=dict)
    background_shifts: Mapping[str, float] = field(default_factory=dict)
    uncertainties: Mapping[str, float | None] = field(default_factory=dict)
    blinded: bool = False
    _response: Response | None = None
    parabolic: bool = True
    smoothed: bool = False
    nuisance_errors: Mapping[str, float] = field(default_factory=dict)
    impacts: Mapping[str, float] = field(default_factory=dict)
    _open_interval: tuple[float, float] | None = None

    @property
    def interval(self) -> tuple[float, float] | None:
        """The 68% interval from Minos, with the other parameter fixed.

        If it reaches a limit of the parameter, it ends there, and the fit is not valid.
        """
        if self.minos is None:
            return self._open_interval
        return self.value + self.minos[0], self.value + self.minos[1]

    @property
    def parameter(self) -> str:
        """``"mass"`` or ``"width"``."""
        return self.name.partition("_")[0]

    @property
    def held_parameter(self) -> str:
        """The other of ``"mass"`` and ``"width"``."""
        return "width" if self.parameter == "mass" else "mass"

    @property
    def observable(self) -> str:
        """``"mt"``, ``"pt"`` or ``"met"``."""
        return self.name.partition("_")[2]

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, with None in place of NaN and without the histograms."""
        names = (
            "value stat valid chi2 ndf uncertainties total hesse minos p_value reason fit_range "
            "normalisation held_parameter held held_from note nuisances blinded scan parabolic "
            "interval smoothed nuisance_errors impacts"
        )
        return {name: plain(getattr(self, name)) for name in names.split()}

    def plot(self, **options: Any) -> Any:
        """Draw the data against the best fit, with `d0recoil.plotting.plot_fit`.

        Parameters
        ----------
        **options
            The keyword arguments of that function.

        Returns
        -------
        dict
            The matplotlib artists by name, and the axes.
        """
        from d0recoil.plotting.fits import plot_fit

        return plot_fit(self, **options)

    def __repr__(self) -> str:
        if not self.valid:
            return f"<FitResult {self.name}: not valid. {why_not_valid(self)}>"
        shape = "" if self.parabolic else f", {not_parabolic(self.interval)}"
        return (
            f"<FitResult {self.name}: {measured(self.value, self.stat, self.blinded)}, "
            f"χ²/ndf {self.chi2:.1f}/{self.ndf}{shape}>"
        )

    def _repr_html_(self) -> str:
        rows = {"range": f"{self.fit_range[0]:g} to {self.fit_range[1]:g} GeV"}
        if not self.valid:
            return html_table(self.name, {"not valid": why_not_valid(self), **rows})
        rows = {self.parameter: measured(self.value, self.stat, self.blinded), **rows}
        if self.minos:
            rows["Hesse; Minos"] = "{:.4f}; {:+.4f} {:+.4f} GeV".format(self.hesse, *self.minos)
        if not self.parabolic:
            rows["likelihood"] = not_parabolic(self.interval)
        rows["χ²/ndf"] = goodness(self.chi2, self.ndf)
        rows[f"{self.held_parameter} fixed at"] = f"{self.held:.4f} GeV ({self.held_from})"
        if self.note:
            rows["note"] = self.note
        return html_table(self.name, rows | uncertainty_rows(self.uncertainties))


def chi2_probability(chi2: float, ndf: float) -> float:
    return float(special.chdtrc(ndf, chi2)) if ndf > 0 else math.nan


def measured(value: float, error: float, blinded: bool) -> str:
    return f"{value:.4f} ± {error:.4f} GeV" + (" (blinded)" if blinded else "")


def not_parabolic(interval: tuple[float, float] | None) -> str:
    low, high = interval or (math.nan, math.nan)
    return f"not parabolic: the 68% interval is {low:.3f} to {high:.3f} GeV"


def why_not_valid(fit: FitResult) -> str:
    """The reason, and what the fit still tells if its interval reaches a limit."""
    if fit._open_interval is None:
        return fit.reason or ""
    return f"{fit.reason} The likelihood is {not_parabolic(fit.interval)}."


def goodness(chi2: float, ndf: int) -> str:
    return f"{chi2:.1f}/{ndf}" + (f", p = {chi2_probability(chi2, ndf):.2g}" if ndf > 0 else "")


def uncertainty_rows(uncertainties: Mapping[str, float | None]) -> dict[str, str]:
    return {
        source: "not evaluated" if size is None else f"{1000 * size:.1f} MeV"
        for source, size in uncertainties.items()
    }


def plain(value: Any) -> Any:
    """A nested value in the types of JSON, with None for what is not finite."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
