"""The fit of the mass as a pyhf workspace.

HistFactory constrains every parameter that morphs a shape, and only its factors are free. So the
mass is a factor: expected = norm · (template + mass · slope - m₀ · slope), in three samples.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from d0recoil._typing import Floats
from d0recoil.errors import InputError
from d0recoil.export.variations import VariedTemplates
from d0recoil.fitting import Background, Templates, fit_mass
from d0recoil.fitting.likelihood import Likelihood

_REACH = 0.5  # GeV; the bounds of the mass, unless a bin would empty before


def _factor(name: str) -> dict[str, Any]:
    return {"name": name, "type": "normfactor", "data": None}


def _shape(name: str, nominal: Floats, change: Floats) -> dict[str, Any]:
    # The normalisation is free, so only the change of shape matters.
    change = change - nominal * (change.sum() / nominal.sum())
    data = {"hi_data": (nominal + change).tolist(), "lo_data": (nominal - change).tolist()}
    return {"name": name, "type": "histosys", "data": data}


def _signal_change(likelihood: Likelihood, point: Floats, up: Templates, down: Templates) -> Floats:
    """Half the difference between two templates, in events of the data, in the bins of the fit."""
    shapes = []
    for templates in (up, down):
        name = likelihood.observable
        matrix, own = templates.matrix(name), likelihood.templates.hists[name]
        if templates.hists[name].axes != own.axes or matrix.sum() <= 0:
            raise InputError("The varied templates must hold events, in the templates' own bins.")
        values = likelihood.with_smooth_masses(matrix) @ templates.reweighting(*point[:2])
        shapes.append(values / values.sum())
    signal = likelihood.selected(point) * (1 - likelihood.fractions(point).sum())
    return likelihood.in_bins(signal * (shapes[0] - shapes[1])) / 2


def pyhf_workspace(
    data: Any,
    templates: Templates,
    observable: str = "mt",
    fit_range: tuple[float, float] | None = None,
    *,
    width: float | None = None,
    backgrounds: Sequence[Background] = (),
    profile: Sequence[str] = (),
    variations: VariedTemplates | None = None,
    around: float | None = None,
) -> dict[str, Any]:
    """The likelihood of `fit_mass`, with its arguments, as plain values for `pyhf.Workspace`.

    The parameter of interest is ``mass``, in GeV, and ``norm`` is free, or ``norm_<channel>``
    in each channel. Weighted data are scaled to their effective number of events. A background
    with an uncertainty has the nuisance parameter ``background_<name>``.

    Parameters
    ----------
    data, templates, observable, fit_range, width, backgrounds, profile
        As in `d0recoil.fitting.fit_mass`. The range and the width are in GeV.
    variations
        Further nuisance parameters, as from `vary_recoil`.
    around
        The mass m₀ in GeV about which the template is linear. The default is the fitted one.

    Returns
    -------
    dict
        The workspace, which `write_json` saves.
    """
    options: dict[str, Any] = {"backgrounds": backgrounds, "profile": profile}
    fit = fit_mass(data, templates, observable, fit_range, width=width, **options)
    if around is None and not fit.valid:
        raise InputError(f"The fit {fit.name} is not valid, so it cannot be exported. {fit.reason}")
    mass = fit.value if around is None else float(around)
    templates.at(observable, mass)  # refuses a mass that is not physical
    likelihood = Likelihood(data, templates, observable, fit.fit_range, **options)
    point = np.array([mass, fit.held, *likelihood.reference[2:]])
    likelihood.calibrate(point, [0])
    observed = likelihood.scale * likelihood.counts
    if (observed < 0).any():
        raise InputError(
            f"A bin of the {observable} data has a negative sum of weights, which pyhf's Poisson "
            "terms cannot hold. Narrow the fit range, or widen the bins."
        )
    nominal = observed.sum() * likelihood.probabilities(point)
    slope, _, *gradients = nominal * likelihood.gradients(point)
    changes = {
        f"background_{name}" if source == "backgrounds" else name: change
        for (name, source), change in zip(likelihood.sources.items(), gradients, strict=True)
        if change.any()
    }
    if variations is not None:
        for name, sigmas in variations.sigmas.items():
            change = _signal_change(likelihood, point, variations.up[name], variations.down[name])
            changes[name] = likelihood.scale * change / sigmas
    reach = min(_REACH, 0.5 / float(np.max(np.abs(slope) / nominal)))
    parameters = [{"name": "mass", "inits": [mass], "bounds": [[mass - reach, mass + reach]]}]
    channels, observations = [], []
    for channel, part in likelihood.parts.items():
        norm = f"norm_{channel}" if templates.channels.names else "norm"
        samples = {
            "template": (nominal, [_shape(k, nominal[part], v[part]) for k, v in changes.items()]),
            "slope": (slope, [_factor("mass")]),
            "offset": (-mass * slope, []),
        }
        listed = [
            {"name": name, "data": values[part].tolist(), "modifiers": [_factor(norm), *own]}
            for name, (values, own) in samples.items()
        ]
        parameters.append({"name": norm, "inits": [1.0], "bounds": [[0.5, 2.0]]})
        channels.append({"name": channel, "samples": listed})
        observations.append({"name": channel, "data": observed[part].tolist()})
    return {
        "version": "1.0.0",
        "channels": channels,
        "observations": observations,
        "measurements": [{"name": fit.name, "config": {"poi": "mass", "parameters": parameters}}],
    }
