"""The fits of the mass and the width, alone and together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

from pydantic import model_validator

from d0recoil._settings import Positive, Range, Settings
from d0recoil.errors import InputError, warn
from d0recoil.fitting.backgrounds import Background, check_backgrounds
from d0recoil.fitting.likelihood import PARAMETERS, Likelihood
from d0recoil.fitting.minimum import MASS, WIDTH, Minimum
from d0recoil.fitting.nuisances import changes
from d0recoil.fitting.propagation import SOURCES, propagate
from d0recoil.fitting.results import FitResult
from d0recoil.fitting.validity import check_data
from d0recoil.templates.binning import observable_axis
from d0recoil.templates.templates import Templates, require_physical

RANGES = {
    "mass_mt": (60.0, 90.0),
    "mass_pt": (30.0, 48.0),
    "mass_met": (30.0, 48.0),
    "width_mt": (100.0, 200.0),
}
NORMALISATION = (50.0, 100.0)
# With a larger error, in GeV, a fitted parameter is likely further from the truth than the
# reference is.
_USEFUL_ERROR = {"mass": 1.0, "width": 0.5}


class Fits(Settings):
    """Which fits run, and over what ranges, in GeV.

    Attributes
    ----------
    mass_mt, mass_pt, mass_met, width_mt
        Fit ranges. Where any is given, only those named run. Otherwise all four do, over
        (60, 90), (30, 48), (30, 48) and (100, 200).
    width_normalisation
        The region of MT that normalises the width fit. It ends where ``width_mt`` starts, at the
        latest.
    mass, width
        Fix the mass at this value in the width fit, or the width in the mass fits, in place of the
        fitted one.
    """

    mass_mt: Range | None = None
    mass_pt: Range | None = None
    mass_met: Range | None = None
    width_mt: Range | None = None
    width_normalisation: Range = NORMALISATION
    mass: Positive | None = None
    width: Positive | None = None

    @model_validator(mode="before")
    @classmethod
    def _all_unless_named(cls, data: Any) -> Any:
        if isinstance(data, Mapping) and all(data.get(name) is None for name in RANGES):
            return {**RANGES, **data}
        return data

    @model_validator(mode="after")
    def _can_run(self) -> Self:
        if not self.ranges:
            raise ValueError(f"no fit is left: name at least one of {', '.join(RANGES)}")
        if self.width_mt and self.width_normalisation[0] >= self.width_mt[0]:
            raise ValueError("width_normalisation must start below width_mt")
        return self

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The fits that run, with their ranges."""
        return {name: limits for name in RANGES if (limits := getattr(self, name))}


def fit_mass(
    data: Any,
    templates: Templates,
    observable: str = "mt",
    fit_range: tuple[float, float] | None = None,
    *,
    width: float | None = None,
    backgrounds: Sequence[Background] = (),
    profile: Sequence[str] = (),
) -> FitResult:
    """Fit the mass to the shape of one observable.

    Parameters
    ----------
    data
        A UHI histogram of W candidates with the templates' edges in the fit range.
    templates
        The templates, from `fill_templates` or `fill_templates_from_w`.
    observable
        ``"mt"``, ``"pt"`` or ``"met"``.
    fit_range
        In GeV, on bin edges. The default is that of `Fits`.
    width
        The value at which the width is fixed, in GeV. The default is the templates' reference.
    backgrounds, profile
        As in `fit_all`.

    Returns
    -------
    FitResult
        The mass and its errors in GeV. Look at ``valid`` before you use it.

    Examples
    --------
    This continues the example of `fill_templates`. The data have a mass of 80.419 GeV.

    >>> fit = fit_mass(data["mt"], templates, width=2.039)
    >>> fit.valid, round(fit.stat, 1)
    (True, 0.1)
    >>> abs(fit.value - 80.419) < 3 * fit.stat
    True
    """
    observable_axis(observable)  # refuses an unknown name
    fit_range = RANGES[f"mass_{observable}"] if fit_range is None else fit_range
    likelihood = Likelihood(
        data, templates, observable, fit_range, backgrounds=backgrounds, profile=profile
    )
    return _fit_one(data, likelihood, MASS, width)


def fit_width(
    data: Any,
    templates: Templates,
    fit_range: tuple[float, float] = RANGES["width_mt"],
    *,
    mass: float | None = None,
    normalisation: tuple[float, float] = NORMALISATION,
    backgrounds: Sequence[Background] = (),
    profile: Sequence[str] = (),
) -> FitResult:
    """Fit the width to the tail of MT, relative to the number of events in the peak.

    Parameters
    ----------
    data
        A UHI histogram of the candidates' MT with the templates' edges.
    templates
        The templates, from `fill_templates` or `fill_templates_from_w`.
    fit_range
        The tail, in GeV. Its sparse bins are merged.
    mass
        The value at which the mass is fixed, in GeV. The default is the templates' reference.
    normalisation
        The peak in GeV, which enters as one bin. It ends where the tail starts, at the latest.
    backgrounds, profile
        As in `fit_all`.

    Returns
    -------
    FitResult
        The width and its errors in GeV. Look at ``valid`` before you use it.
    """
    likelihood = Likelihood(
        data, templates, "mt", fit_range, normalisation=normalisation, free=[WIDTH],
        backgrounds=backgrounds, profile=profile,
    )  # fmt: skip
    return _fit_one(data, likelihood, WIDTH, mass)


def _fit_one(data: Any, likelihood: Likelihood, free: int, held: float | None) -> FitResult:
    check_data(data, likelihood.templates)
    point = likelihood.reference[:2].tolist()
    if held is not None:
        require_physical(**{PARAMETERS[1 - free]: held})
        point[1 - free] = held
    result = replace(
        Minimum(likelihood, [free], *point).result(),
        held_from="reference" if held is None else "given",
        uncertainties=dict.fromkeys(["template_statistics", *likelihood.sources.values()]),
    )
    return propagate({result.name: result}, likelihood.templates)[result.name]


def fit_all(
    data: Mapping[str, Any],
    templates: Templates,
    fits: Fits | None = None,
    *,
    backgrounds: Sequence[Background] = (),
    profile: Sequence[str] = (),
) -> dict[str, FitResult]:
    """Run the fits, each with the other parameter at its own fitted value.

    ``mass_mt`` and ``width_mt`` are iterated until each has the other parameter fixed at the
    other's result, and the other mass fits use that width. A parameter whose fit is absent, not
    valid or too weak (an error above 1 GeV for the mass, 0.5 GeV for the width) is fixed at the
    templates' reference, and the results say so in their ``note``. A fit that cannot be done gives
    a result that is not valid.

    Parameters
    ----------
    data
        UHI histograms of W candidates by observable, as from `histogram_w`, with the templates'
        channels.
    templates
        The templates, from `fill_templates` or `fill_templates_from_w`.
    fits
        Which fits run, and their ranges. By default all four do.
    backgrounds, profile
        The backgrounds, and the names of the templates' variations to profile. Each has nuisance
        parameters with Gaussian constraints, which all channels share.

    Returns
    -------
    dict
        A `FitResult` for each of ``"mass_mt"``, ``"mass_pt"``, ``"mass_met"`` and ``"width_mt"``
        that ran.

    Examples
    --------
    This continues the example of `fill_templates`. The data have a mass of 80.419 GeV.

    >>> results = fit_all(data, templates)
    >>> list(results)
    ['mass_mt', 'mass_pt', 'mass_met', 'width_mt']
    >>> fit = results["mass_pt"]
    >>> abs(fit.value - 80.419) < 3 * fit.stat
    True
    """
    fits = fits or Fits()
    check_backgrounds(backgrounds)
    changes(templates, "mt", profile)  # refuses an unknown name
    for observable in dict.fromkeys(name.partition("_")[2] for name in fits.ranges):
        check_data(data.get(observable), templates)
    likelihoods, results = {}, {}
    for name, fit_range in fits.ranges.items():
        parameter, _, observable = name.partition("_")
        try:
            if observable not in data:
                raise InputError(f"The data have no histogram {observable!r}, only {list(data)}.")
            likelihoods[name] = Likelihood(
                data[observable], templates, observable, fit_range, backgrounds=backgrounds,
                normalisation=fits.width_normalisation if parameter == "width" else None,
                free=[PARAMETERS.index(parameter)], profile=profile,
            )  # fmt: skip
        except InputError as error:
            results[name] = FitResult(name, fit_range, reason=str(error))

    results |= _solve(likelihoods, templates, fits)
    # Leaving a fit out is the user's own choice, and needs no warning.
    for note in dict.fromkeys(
        each.note
        for each in results.values()
        if each.note and each.valid and SOURCES[each.held_parameter] in results
    ):
        warn(note)
    unknown = dict.fromkeys(["template_statistics", *["backgrounds"] * bool(backgrounds), *profile])
    return propagate(
        {name: replace(results[name], uncertainties=unknown) for name in fits.ranges}, templates
    )


def _solve(
    likelihoods: Mapping[str, Likelihood], templates: Templates, fits: Fits
) -> dict[str, FitResult]:
    """Run the fits, and start again whenever a parameter has to fall back on the reference."""
    start = {name: getattr(fits, name) or getattr(templates.line_shape, name) for name in SOURCES}
    problems = {
        parameter: "is not valid" if source in fits.ranges else "was not asked for"
        for parameter, source in SOURCES.items()
        if source not in likelihoods
    }
    while True:
        point = dict(start)
        fitted = [name for name in SOURCES if name not in problems and getattr(fits, name) is None]
        found = _iterate(likelihoods, point, fitted)
        if not found:
            results = {
                name: Minimum(each, [WIDTH if name == "width_mt" else MASS], **point).result()
                for name, each in likelihoods.items()
            }
            # Minos and χ², which come only here, can still condemn a fit. A bad width may be all
            # that is wrong with the mass, so it falls back first.
            failed = [name for name in fitted if not results[SOURCES[name]].valid]
            if not failed:
                for name, source in SOURCES.items():
                    if (
                        problems.get(name) == "is not valid"
                        and source in results
                        and results[source].valid
                    ):
                        problems[name] = "failed while both were solved together"
                return {name: _with_origin(each, fits, problems) for name, each in results.items()}
            found = {failed[-1]: "is not valid"}
        problems |= found


def _with_origin(result: FitResult, fits: Fits, problems: Mapping[str, str]) -> FitResult:
    other = result.held_parameter
    if getattr(fits, other) is not None:
        return replace(result, held_from="given")
    if other not in problems:
        return replace(result, held_from="fit")
    note = (
        f"The {other} is fixed at the templates' reference, {result.held:g} GeV, since the fit "
        f"{SOURCES[other]} {problems[other]}."
    )
    return replace(result, note=note)


def _iterate(
    likelihoods: Mapping[str, Likelihood], point: dict[str, float], fitted: Sequence[str]
) -> dict[str, str]:
    """Move ``point`` to where the fits agree, or return the parameter whose fit is of no use."""
    for _ in range(20):
        previous, feedback = point["width"], 1.0
        for parameter in fitted:
            free = PARAMETERS.index(parameter)
            minimum = Minimum(likelihoods[SOURCES[parameter]], [free], **point)
            if minimum.reason:
                return {parameter: "is not valid"}
            if minimum.errors[free] > _USEFUL_ERROR[parameter]:
                return {parameter: "is too weak to help"}
            point[parameter] = float(minimum.point[free])
            feedback *= minimum.response(free).slope
        step = point["width"] - previous
        if len(fitted) < 2 or abs(step) < 0.005 * minimum.errors[WIDTH]:
            return {}
        # Newton's step. With a feedback near 1 the two fits measure the same combination.
        point["width"] = previous + step / (1 - min(feedback, 0.9))
        if feedback > 0.9 or point["width"] <= 0:
            break
    return {"width": "cannot be told apart from the fit of the mass"}
