"""First-order propagation of errors through fits that hold each other's results."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from d0recoil._typing import Floats
from d0recoil.errors import InputError
from d0recoil.fitting.nuisances import deviations
from d0recoil.fitting.results import FitResult, Response
from d0recoil.templates.binning import N_GROUPS
from d0recoil.templates.templates import Templates

# The fit that each parameter is taken from, where another fit holds it.
SOURCES = {"mass": "mass_mt", "width": "width_mt"}


class _Chain:
    """``matrix[i, j]`` is the change of fit i when fit j alone is pushed by one unit."""

    def __init__(self, results: Mapping[str, FitResult]) -> None:
        if any(each.blinded for each in results.values()):
            raise InputError("Propagate the uncertainties first, and blind the results afterwards.")
        self.results = {name: each for name, each in results.items() if each._response}
        self.responses = [each._response for each in self.results.values() if each._response]
        names = [each.name for each in self.results.values()]
        slopes = np.zeros((len(names), len(names)))
        for row, result in enumerate(self.results.values()):
            if result.held_from == "fit":
                source = SOURCES[result.held_parameter]
                if source not in names:
                    raise InputError(f"{result.name} depends on {source}: give both results.")
                slopes[row, names.index(source)] = self.responses[row].slope
        self.matrix = np.linalg.inv(np.eye(len(names)) - slopes)

    def template_noise(self, templates: Templates) -> Floats | None:
        """For each fit alone, a row with each group's contribution to its template error."""
        rows = []
        for result, response in zip(self.results.values(), self.responses, strict=True):
            point = {result.parameter: result.value, result.held_parameter: result.held}
            rows.append(group_noise(templates, result.observable, response, **point))
        known = [row for row in rows if row is not None]
        if len(known) < len(rows):
            return None
        # Each smoothed fit has splines of its own.
        splines = np.diag([np.linalg.norm(row[N_GROUPS:]) for row in known])
        return np.hstack([[row[:N_GROUPS] for row in known], splines[:, splines.any(axis=0)]])

    def parts(self, noise: Floats | None) -> dict[str, Floats]:
        """For each source, a row for each fit alone with independent parts of its error."""
        parts = {} if noise is None else {"template_statistics": noise}
        sources = np.array(list(self.responses[0].sources.values()))
        shifts = np.array([each.shifts for each in self.responses])
        parts |= {str(name): shifts[:, sources == name] for name in dict.fromkeys(sources)}
        if "backgrounds" in parts:
            shapes = np.diag([each.background_noise for each in self.responses])
            parts["backgrounds"] = np.hstack([parts["backgrounds"], shapes])
        return parts

    def data_covariance(self, templates: Templates, noise: Floats | None) -> Floats:
        # Histograms of single observables cannot tell how the observables are correlated, but the
        # templates' groups can. Only the small cross terms of the chain rest on that estimate.
        correlation: Floats = np.eye(len(self.responses))
        if noise is not None:
            correlation = _correlation(noise[:, :N_GROUPS] @ noise[:, :N_GROUPS].T)
        observables = np.array([each.observable for each in self.results.values()])
        for name in set(observables):
            same = np.flatnonzero(observables == name)
            rows = np.array([self.responses[index].score for index in same])
            population = np.abs(templates.matrix(name).sum(axis=1))
            correlation[np.ix_(same, same)] = _correlation((rows * population) @ rows.T)
        scaled = self.matrix * [each.stat for each in self.responses]
        covariance: Floats = scaled @ correlation @ scaled.T
        return covariance


def _correlation(covariance: Floats) -> Floats:
    sigmas = np.sqrt(np.diag(covariance))
    sigmas = np.where(sigmas > 0, sigmas, 1.0)
    correlation: Floats = covariance / np.outer(sigmas, sigmas)
    np.fill_diagonal(correlation, 1.0)
    return correlation


def group_noise(
    templates: Templates, observable: str, response: Response, *, mass: float, width: float
) -> Floats | None:
    """Each group's contribution to the error of a fit; they add in quadrature."""
    if response.smoothed_noise is not None:
        return response.signal_fraction * response.smoothed_noise
    scatter = templates.scatter(observable)
    if scatter is None:
        return None
    matrix, weights = templates.matrix(observable), templates.reweighting(mass, width)
    template, generated = matrix @ weights, matrix.sum(axis=1)

    def variance_of_mean(contents: Floats, squares: Floats) -> float:
        centred = response.score - response.score @ contents / contents.sum()
        return float(centred**2 @ squares / contents.sum() ** 2)

    # The groups were filled without reweighting, which costs effective events.
    before = variance_of_mean(generated, np.abs(matrix).sum(axis=1))
    after = variance_of_mean(template, np.abs(matrix) @ weights**2)
    loss = np.sqrt(after / before) if before > 0 else 1.0
    noise: Floats = response.signal_fraction * loss * (response.score @ scatter) / generated.sum()
    return noise


def propagate(results: Mapping[str, FitResult], templates: Templates) -> dict[str, FitResult]:
    """Fill in ``stat`` and the uncertainties from the templates and the backgrounds."""
    chain, finished = _Chain(results), dict(results)
    if not chain.results:
        return finished
    noise = chain.template_noise(templates)
    stat = np.sqrt(np.diag(chain.data_covariance(templates, noise)))
    shifts = chain.matrix @ np.array([each.shifts for each in chain.responses])
    sources, parts = chain.responses[0].sources, chain.parts(noise)
    for row, (name, result) in enumerate(chain.results.items()):
        sizes = {k: float(np.linalg.norm(chain.matrix[row] @ each)) for k, each in parts.items()}
        impacts = dict(zip(sources, shifts[row].tolist(), strict=True))
        finished[name] = replace(
            result,
            stat=float(stat[row]),
            uncertainties={"template_statistics": None, **sizes},
            background_shifts={k: v for k, v in impacts.items() if sources[k] == "backgrounds"},
            impacts=impacts,
            # What its χ² condemns has its errors now, and takes no part in a budget.
            _response=result._response if result.valid else None,
        )
    return finished


def scores(results: Mapping[str, FitResult], templates: Templates) -> dict[str, dict[str, Floats]]:
    """How each valid fit responds to one more event in each bin of each observable.

    An event's score is the sum over observables of the entries for its bins. Adding one event of
    unit weight to N selected events moves the fitted value by score / N, to first order, with the
    other parameter and the backgrounds refitted. The mean over the prediction, backgrounds
    included, is zero, and the statistical covariance of two fits is that of their scores over N.

    Parameters
    ----------
    results
        The fits by name, as from `fit_all`.
    templates
        The templates that they were fitted with.

    Returns
    -------
    dict
        ``scores[fit][observable]`` in GeV, an array over that axis and its overflow bin, for
        one channel after another.
    """
    chain = _Chain(results)
    tables: dict[str, dict[str, Floats]] = {}
    for name, factors in zip(chain.results, chain.matrix, strict=True):
        table: dict[str, Floats] = {
            each: np.zeros(len(templates.matrix(each))) for each in templates.hists
        }
        for factor, source, response in zip(
            factors, chain.results.values(), chain.responses, strict=True
        ):
            table[source.observable] += factor * response.score
        tables[name] = table
    return tables


def fit_covariances(results: Mapping[str, FitResult], templates: Templates) -> dict[str, Floats]:
    """The covariances between fits from the templates, the backgrounds and profiled variations.

    Parameters
    ----------
    results
        The fits by name, as from `fit_all`.
    templates
        The templates that they were fitted with.

    Returns
    -------
    dict
        A matrix in GeV² for ``"template_statistics"``, ``"backgrounds"`` and each profiled
        variation. Rows and columns follow the order of ``results``, and are zero for fits that are
        not valid.
    """
    chain = _Chain(results)
    if not chain.results:
        return {}
    embedding = np.eye(len(results))[:, [name in chain.results for name in results]] @ chain.matrix
    parts = chain.parts(chain.template_noise(templates))
    return {source: embedding @ each @ each.T @ embedding.T for source, each in parts.items()}


def stat_correlation(results: Mapping[str, FitResult], templates: Templates) -> Floats:
    """Of the valid fits. Between observables it comes from the templates' groups, to about 0.03."""
    chain = _Chain(results)
    return _correlation(chain.data_covariance(templates, chain.template_noise(templates)))


def variation_shifts(
    results: Mapping[str, FitResult], templates: Templates, name: str
) -> dict[str, Floats]:
    """For each member of a variation, the shift of each valid fit if it made the templates."""
    chain, direct = _Chain(results), []
    for result, response in zip(chain.results.values(), chain.responses, strict=True):
        members = deviations(templates, result.observable, name)
        nominal = templates.matrix(result.observable).sum(axis=1)
        moved = np.array(list(members.values())) / np.where(nominal > 0, nominal, np.inf)
        moved = (moved - (moved @ response.template)[:, None]) * response.template
        direct.append(-response.signal_fraction * moved @ response.score)
    return dict(zip(members, (chain.matrix @ direct).T, strict=True)) if direct else {}
