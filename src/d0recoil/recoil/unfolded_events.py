"""From the kept Z events to what a library with conditions draws from.

Each event gets true bosons from its posterior, and is reduced to its residuals (z∥, z⊥) about the
smooth functions. With its own conditions, those give back the event itself, so draws without
conditions are the data's recoils whatever the functions miss.

The posterior knows nothing of the conditions, which blurs their link to the true pT: near a jet's
threshold by some tenths of a GeV. Measuring and unfolding the events once more doubles that blur,
so the functions for given conditions are extrapolated from both fits back to none.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from d0recoil._typing import Floats
from d0recoil.events.records import record
from d0recoil.kinematics import momenta
from d0recoil.recoil.cancel import cancel_in_rings
from d0recoil.recoil.condition_fit import fit_trends
from d0recoil.recoil.kept import SUM_ET, KeptEvents
from d0recoil.recoil.measured import LibraryInput
from d0recoil.recoil.posterior import Posterior
from d0recoil.recoil.prior import SmoothPrior
from d0recoil.recoil.response import BosonResponse
from d0recoil.recoil.trends import Pair, Trends, polar
from d0recoil.recoil.unfold import Method, smooth_prior

# Each event is unfolded several times, since one draw would add noise, up to this many in all.
_COPIES, _ALL_COPIES = 8, 2_000_000


class SmoothFits(NamedTuple):
    """All that is fitted on the way. It is saved, so that a stored library keeps its draws."""

    measured: Trends  # in the measured pT, for the offset
    own: Trends  # that the residuals refer to
    given: Trends  # for given conditions
    prior: SmoothPrior | None  # of the recoils without their offset


class UnfoldedEvents(NamedTuple):
    pt: Floats  # true
    weight: Floats  # positive, and summing to the effective number of events
    table: Floats  # float32 (event, column): z∥, z⊥, SET, the smooth conditions, the category
    fits: SmoothFits


def unfold_events(
    measured: LibraryInput,
    response: BosonResponse | None,
    method: Method,
    prior: SmoothPrior | None,
    fits: SmoothFits | None = None,
) -> UnfoldedEvents:
    """With no ``response``, the measured boson is taken for the true one."""
    kept = measured.kept
    assert kept is not None
    known, signed = kept.conditions, kept.weight
    weight = _not_negative(kept)
    used = weight > 0
    events = signed.sum() ** 2 / np.sum(signed**2)
    boson, recoil = ((x[used], y[used]) for x, y in (kept.boson, kept.recoil))
    values, weight = np.ascontiguousarray(kept.values[:, used]), weight[used]
    first = fits.measured if fits else fit_trends(known, boson, recoil, values, weight)
    bosons = [boson]
    factors: Floats = np.ones(len(weight))
    if response is not None:
        # An offset that stayed in the recoil would be taken in part for the boson's.
        offset = first.at(polar(boson)[0], values)
        centred = recoil[0] - offset[0], recoil[1] - offset[1]
        binned = _binned(boson, centred, weight, events, response)
        prior = fits.prior if fits else prior and smooth_prior(binned, response, near=prior)
        posterior = Posterior(binned, response, method, prior)
        copies = int(np.clip(_ALL_COPIES // len(weight), 1, _COPIES))
        bosons = list(islice(posterior.true_bosons(boson, centred), copies))
        if fits is None:
            smeared = posterior.smeared(bosons[0], centred, 1)
            again = next(posterior.true_bosons(smeared, centred, 2))
            own = fit_trends(known, bosons[0], recoil, values, weight, like=first)
            blurred = fit_trends(known, again, recoil, values, weight, like=own)
            given = replace(own, coefficients=2 * own.coefficients - blurred.coefficients)
            fits = SmoothFits(first, own, given, prior)
        (x, y), (ux, uy) = np.hstack(bosons), np.tile(centred, copies)
        factors = posterior.photon_weights((x, y), (ux, uy))
    fits = fits or SmoothFits(first, first, first, None)
    rest = kept.table[SUM_ET, used], *values[: len(known.conditions)], known.cells(values)
    residuals = (fits.own.residuals(each, recoil, values) for each in bosons)
    table = np.concatenate([np.stack([*each, *rest], 1, dtype=np.float32) for each in residuals])
    weight = np.tile(weight, len(bosons)) * factors
    pt = np.concatenate([polar(each)[0] for each in bosons])
    return UnfoldedEvents(pt, weight * (events / weight.sum()), table, fits)


def _binned(
    boson: Pair, recoil: Pair, weight: Floats, events: float, response: BosonResponse
) -> LibraryInput:
    """These recoils, which are worth this many ``events``."""
    vectors = {"measured_boson": boson, "recoil": recoil}
    records = record(**{k: momenta(px=x, py=y) for k, (x, y) in vectors.items()}, weight=weight)
    measured = LibraryInput.from_events(records, response.binning)
    cells = measured.recoils
    squared = cells.weight_squared * (measured.effective_events / events)
    return replace(measured, recoils=replace(cells, weight_squared=squared))


def _not_negative(kept: KeptEvents) -> Floats:
    weight = kept.weight
    if weight.min() >= 0:
        return weight
    (pt, cos, sin), (ux, uy), values = polar(kept.boson), kept.recoil, kept.values
    others = [
        np.searchsorted(np.quantile(row, np.arange(1, 8) / 8), row)
        for row in values[: len(kept.conditions.conditions)]
    ]
    # Categories are pooled last, once the blocks span all pT.
    others.append(kept.conditions.cells(values).astype(int) << 7)
    return cancel_in_rings(pt, ux * cos + uy * sin, uy * cos - ux * sin, weight, others)
