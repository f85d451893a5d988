"""The fit of mass and width together."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from d0recoil._html import html_table
from d0recoil._typing import Floats
from d0recoil.errors import warn
from d0recoil.fitting.backgrounds import Background
from d0recoil.fitting.likelihood import PARAMETERS, Likelihood
from d0recoil.fitting.minimum import MASS, WIDTH, Minimum
from d0recoil.fitting.propagation import group_noise
from d0recoil.fitting.results import Fitted, goodness, measured, not_parabolic, plain
from d0recoil.fitting.validity import check_data, is_parabolic
from d0recoil.templates.templates import Templates

LEVELS = (0.68, 0.95)


@dataclass(frozen=True, repr=False, eq=False)
class JointResult(Fitted):
    """A fit of mass and width together, in GeV. What could not be computed is NaN or None.

    Attributes
    ----------
    mass, width
        The fitted values.
    covariance
        Of (mass, width), from Hesse, with the backgrounds profiled.
    template_covariance
        The further covariance from the finite size of the templates.
    contours
        For 0.68 and 0.95: rows of (mass, width) that close around the region of that confidence.
    intervals
        For ``"mass"`` and ``"width"``: the 68% interval from Minos, with the other one profiled.
    chi2, ndf, valid, reason, parabolic, fit_range, nuisances, blinded
        As in `FitResult`.
    """

    fit_range: tuple[float, float]
    mass: float = math.nan
    width: float = math.nan
    covariance: Floats = field(default_factory=lambda: np.full((2, 2), np.nan))
    template_covariance: Floats | None = None
    contours: Mapping[float, Floats] = field(default_factory=dict)
    chi2: float = math.nan
    ndf: int = 0
    valid: bool = False
    reason: str | None = None
    nuisances: Mapping[str, float] = field(default_factory=dict)
    blinded: bool = False
    parabolic: bool = True
    intervals: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def mass_error(self) -> float:
        """The error of the mass, with the width free."""
        return math.sqrt(self.covariance[MASS, MASS])

    @property
    def width_error(self) -> float:
        """The error of the width, with the mass free."""
        return math.sqrt(self.covariance[WIDTH, WIDTH])

    @property
    def correlation(self) -> float:
        """The correlation coefficient of mass and width."""
        return float(self.covariance[MASS, WIDTH]) / (self.mass_error * self.width_error)

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, with None in place of NaN."""
        names = (
            "mass mass_error width width_error correlation valid reason chi2 ndf p_value "
            "covariance template_covariance fit_range nuisances blinded contours "
            "parabolic intervals"
        )
        return {name: plain(getattr(self, name)) for name in names.split()}

    def plot(self, **options: Any) -> Any:
        """Draw the contours, with `d0recoil.plotting.plot_contours`.

        Parameters
        ----------
        **options
            The keyword arguments of that function.

        Returns
        -------
        dict
            The matplotlib artists by name, and the axes.
        """
        from d0recoil.plotting.fits import plot_contours

        return plot_contours(self, **options)

    def _summary(self) -> dict[str, str]:
        if not self.valid:
            return {"not valid": self.reason or ""}
        intervals = {} if self.parabolic else self.intervals
        return {
            "mass": measured(self.mass, self.mass_error, self.blinded),
            "width": measured(self.width, self.width_error, self.blinded),
            "correlation": f"{self.correlation:.2f}",
            "χ²/ndf": goodness(self.chi2, self.ndf),
            **{f"{name}, Minos": not_parabolic(each) for name, each in intervals.items()},
        }

    def __repr__(self) -> str:
        return f"<JointResult {'; '.join(f'{k}: {v}' for k, v in self._summary().items())}>"

    def _repr_html_(self) -> str:
        return html_table("Joint fit", self._summary())


def fit_joint(
    data: Any,
    templates: Templates,
    fit_range: tuple[float, float] = (60.0, 200.0),
    *,
    backgrounds: Sequence[Background] = (),
    profile: Sequence[str] = (),
) -> JointResult:
    """Fit mass and width together to the shape of MT.

    The falling edge of the peak enters bin by bin, so this width leans more on the modelled
    resolution than that of `fit_width`.

    Parameters
    ----------
    data
        A UHI histogram of the candidates' MT with the templates' edges.
    templates
        The templates, from `fill_templates` or `fill_templates_from_w`.
    fit_range
        In GeV, on bin edges. Sparse bins are merged.
    backgrounds, profile
        As in `fit_all`.

    Returns
    -------
    JointResult
        Both values in GeV, with their covariance and contours.
    """
    check_data(data, templates)
    likelihood = Likelihood(
        data,
        templates,
        "mt",
        fit_range,
        free=[MASS, WIDTH],
        backgrounds=backgrounds,
        profile=profile,
    )
    if len(likelihood.counts) < len(likelihood.parts) + 2:
        reason = "The events fill fewer than three bins, too few for two parameters."
        return JointResult(likelihood.fit_range, reason=reason)
    minimum = Minimum(likelihood, [MASS, WIDTH], *likelihood.reference[:2])
    mass, width = minimum.point[:2].tolist()
    result = JointResult(likelihood.fit_range, mass, width, reason=minimum.reason)
    if minimum.reason:
        return result
    covariance, intervals, parabolic = np.array(minimum.minuit.covariance), {}, True
    for index, name in enumerate(PARAMETERS):
        if (minos := minimum.minos(index)) is None:
            return replace(result, reason=minimum.reason)
        intervals[name] = getattr(result, name) + minos[0], getattr(result, name) + minos[1]
        if not is_parabolic(hesse := minimum.errors[index], minos):
            parabolic, stretch = False, (minos[1] - minos[0]) / (2 * hesse)
            covariance[index] *= stretch
            covariance[:, index] *= stretch
    chi2, ndf, poor = minimum.goodness()
    noise = [
        group_noise(templates, "mt", minimum.response(index), mass=mass, width=width)
        for index in (MASS, WIDTH)
    ]
    contours = {}
    for level in LEVELS:
        if (contour := _contour(minimum, covariance, level)) is None:
            warn(f"The joint fit's {level:.0%} contour is left out: it is not closed.")
        else:
            contours[level] = contour
    return replace(
        result,
        covariance=covariance[:2, :2],
        template_covariance=None if noise[0] is None else np.array(noise) @ np.array(noise).T,
        contours=contours,
        chi2=chi2,
        ndf=ndf,
        valid=poor is None,
        reason=poor,
        parabolic=parabolic,
        intervals=intervals,
        nuisances=minimum.nuisances(),
    )


def _contour(minimum: Minimum, covariance: Floats, level: float) -> Floats | None:
    """The contour from Minuit, or None where it runs into a limit."""
    points = np.asarray(minimum.minuit.mncontour(*PARAMETERS, cl=level, size=48))
    low, high = np.transpose(minimum.limits)
    margin = 0.02 * np.sqrt(np.diag(covariance)[:2])
    if len(points) < 48 or np.any(points < low + margin) or np.any(points > high - margin):
        return None
    return points
