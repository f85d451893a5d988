"""Each channel fitted alone, and whether the channels agree."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import hist
import numpy as np

from d0recoil.errors import InputError
from d0recoil.fitting.backgrounds import Background
from d0recoil.fitting.likelihood import PARAMETERS, Likelihood
from d0recoil.fitting.minimum import Minimum
from d0recoil.fitting.propagation import propagate
from d0recoil.fitting.results import FitResult, Fitted, goodness, plain
from d0recoil.templates.templates import Templates


@dataclass(frozen=True, eq=False, repr=False)
class ChannelAgreement(Fitted):
    """One fit, done in each channel alone. It holds only differences, so it needs no blinding.

    Attributes
    ----------
    name
        That of the fit, such as ``"mass_mt"``.
    differences, errors
        By channel, in GeV: its value minus that of all channels together, and its own error from
        the data and the templates.
    left_out
        The channels without a valid fit, each with the reason.
    chi2, ndf
        Of the channels about their weighted mean.
    """

    name: str
    differences: Mapping[str, float]
    errors: Mapping[str, float]
    left_out: Mapping[str, str]
    chi2: float
    ndf: int

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, with None in place of NaN."""
        names = "differences errors left_out chi2 ndf p_value"
        return {name: plain(getattr(self, name)) for name in names.split()}

    def plot(self, **options: Any) -> Any:
        """Draw the differences, with `d0recoil.plotting.plot_channels`.

        Parameters
        ----------
        **options
            The keyword arguments of that function.

        Returns
        -------
        dict
            The matplotlib artists by name, and the axes.
        """
        from d0recoil.plotting.channels import plot_channels

        return plot_channels(self, **options)

    def __repr__(self) -> str:
        return f"<ChannelAgreement {self.name}: χ²/ndf {goodness(self.chi2, self.ndf)}>"


def fit_channels(
    data: Mapping[str, Any],
    templates: Templates,
    results: Mapping[str, FitResult],
    *,
    backgrounds: Sequence[Background] = (),
) -> dict[str, ChannelAgreement]:
    """Repeat each fit in every channel alone, and test whether the channels agree.

    The other parameter and the nuisance parameters stay where the common fit put them, so the
    channels are independent.

    Parameters
    ----------
    data, templates, backgrounds
        As given to `fit_all`.
    results
        What it returned, before any blinding. Fits without an interval are left out.

    Returns
    -------
    dict
        A `ChannelAgreement` for each fit.
    """
    if not templates.channels.names:
        raise InputError("The templates have no channels. Fill them and the data with Channels.")
    if any(each.blinded for each in results.values()):
        raise InputError("Compare the channels first, and blind the results afterwards.")
    return {
        name: _compare(data[each.observable], templates, each, backgrounds)
        for name, each in results.items()
        if each.minos
    }


def _compare(
    data: Any, templates: Templates, common: FitResult, backgrounds: Sequence[Background]
) -> ChannelAgreement:
    differences, errors, left_out = {}, {}, {}
    for channel in templates.channels.names:
        try:
            alone = _alone(hist.Hist(data)[:, channel], templates, channel, common, backgrounds)
        except InputError as error:
            alone = FitResult(common.name, common.fit_range, reason=str(error))
        if alone.minos:
            differences[channel] = alone.value - common.value
            errors[channel] = math.hypot(
                alone.stat, alone.uncertainties["template_statistics"] or 0
            )
        else:
            left_out[channel] = alone.reason or ""
    values, weights = np.array(list(differences.values())), np.array(list(errors.values())) ** -2
    chi2 = weights @ (values - np.average(values, weights=weights)) ** 2 if errors else math.nan
    return ChannelAgreement(
        common.name, differences, errors, left_out, float(chi2), max(len(values) - 1, 0)
    )


def _alone(
    data: Any,
    templates: Templates,
    channel: str,
    common: FitResult,
    backgrounds: Sequence[Background],
) -> FitResult:
    own, observable = templates._channel(channel), common.observable
    share = own.matrix(observable).sum() / templates.matrix(observable).sum()
    fitted = [
        each.fraction + each.uncertainty * common.nuisances[each.name] for each in backgrounds
    ]
    signal, amounts, shapes = (1 - sum(fitted)) * share, [], []
    for each, fraction in zip(backgrounds, fitted, strict=True):
        shape, part = each.hists[observable], share
        if len(shape.axes) > 1:
            whole, shape = shape.values(flow=True).sum(), hist.Hist(shape)[:, channel]
            part = shape.values(flow=True).sum() / whole
        amounts.append(max(fraction * part, 0.0))
        shapes.append({observable: shape})
    fixed = [
        replace(each, hists=hists, fraction=amount / (signal + sum(amounts)), uncertainty=0.0)
        for each, hists, amount in zip(backgrounds, shapes, amounts, strict=True)
        if amount > 0
    ]
    free = [PARAMETERS.index(common.parameter)]
    profiled = [name for name in own.variations if {name, f"{name}[0]"} & set(common.nuisances)]
    likelihood = Likelihood(
        data, own, observable, common.fit_range, normalisation=common.normalisation, free=free,
        backgrounds=fixed, profile=profiled,
    )  # fmt: skip
    likelihood.fix_variations(common.nuisances)
    point = {common.parameter: common.value, common.held_parameter: common.held}
    return propagate({channel: Minimum(likelihood, free, **point).result()}, own)[channel]
