"""From the two sides' Z events to a correction."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from d0recoil._threads import single_threaded_blas
from d0recoil._typing import Floats
from d0recoil._version import __version__
from d0recoil.correction.check import check_correction
from d0recoil.correction.correction import RecoilCorrection
from d0recoil.correction.events import Events
from d0recoil.correction.fit import SKETCH, Fit, fit_map
from d0recoil.correction.folding import Samples, as_simulated, mapped
from d0recoil.correction.recoil_map import RecoilMap
from d0recoil.correction.sample import CorrectionInput, require_alike
from d0recoil.correction.terms import Model
from d0recoil.errors import InputError, warn
from d0recoil.kinematics import magnitude
from d0recoil.recoil.condition_fit import fit_trends
from d0recoil.recoil.conditions import Conditions

FEWEST_EVENTS = 100  # effective ones, on each side
_BEYOND_REACH = 10  # events on either side
_RESIDUALS = 6000
_MOSTLY = 0.01  # the share of the data whose loss is worth a warning
_UNLIKELY = 1e-4  # the p-value of the check that is
_NOTICES = {
    "unusable": "have a value that is not finite and are left out",
    "below_categories": "lie below the lowest category and join it",
}


def build_correction(
    data: CorrectionInput,
    simulation: CorrectionInput,
    *,
    backgrounds: Mapping[str, tuple[CorrectionInput, float]] | None = None,
    check: bool = True,
    provenance: Mapping[str, Any] | None = None,
) -> RecoilCorrection:
    """Fit the map from the simulation's recoil to the data's.

    Parameters
    ----------
    data, simulation
        From `CorrectionInput.from_events`, summed over chunks. Both must have passed the same
        selection, with no cut on the recoil or MET. The simulation's leptons must have the data's
        scale and resolution, but its spectra of boson pT and of the conditions may differ.
    backgrounds
        By name: simulated events to subtract, and their fraction of the data's weight.
    check
        Whether to make the ``report``, which takes about as long again.
    provenance
        Anything that JSON can hold, to be saved with the correction.

    Returns
    -------
    RecoilCorrection
        The correction, to apply to any simulated process with a boson.

    Examples
    --------
    Toy data, and a simulation whose recoil is 10% too large:

    >>> from d0recoil.correction import CorrectionInput
    >>> from d0recoil.detector import Detector
    >>> from d0recoil.events import select_library_z
    >>> from d0recoil.recoil import ParameterizedRecoil, correct_z
    >>> from d0recoil.simulation import Generator, simulate_z
    >>> def z_sample(scale, seed):
    ...     detector, model = Detector(preset="ideal"), ParameterizedRecoil(scale=scale)
    ...     z = simulate_z(Generator().z(40_000, rng=seed), detector, model, rng=seed + 1)
    ...     selected = select_library_z(z, radius=None).events
    ...     return CorrectionInput.from_events(correct_z(selected, detector))
    >>> correction = build_correction(z_sample(1.0, 1), z_sample(1.1, 3), check=False)
    >>> correction.errors[0] < 0.03  # the relative error of the recoil response
    True
    """
    backgrounds, conditions = backgrounds or {}, data.conditions
    _require_usable(data, simulation, backgrounds)
    total = data.effective_events
    own = data.events(total)
    subtracted = [each.events(-total * share) for each, share in backgrounds.values() if share]
    samples = Samples(own, Events.join([own[:0], *subtracted]), simulation.events(total))
    samples = samples._replace(simulation=_with_true_boson(samples.simulation, simulation))
    samples, outside = _in_common_range(samples, conditions)
    with single_threaded_blas():
        model = _model(conditions, samples.simulation)
        fit = fit_map(model, samples)
        errors = _errors(model, fit, samples.simulation.sketch(SKETCH // 4))
        report = check_correction(model, samples) if check else None

    thin = ~np.isin(samples.data.category, fit.fitted)
    borrowing = samples.data.weight[thin].sum() / total
    if borrowing > _MOSTLY:
        names = "; ".join(map(conditions.label, np.unique(samples.data.category[thin]).tolist()))
        warn(
            f"{borrowing:.1%} of the Z data lie in categories with too few events on one side, "
            f"which take the correction of the others: {names}."
        )
    if not fit.converged:
        warn(
            "The fit of the recoil correction did not converge, so do not trust it. Check that "
            "data and simulation have the same selection, units and range of boson pT."
        )
    if report is not None and report.p_value < _UNLIKELY:
        warn(
            f"The corrected simulation does not describe the Z data: {report.agreement}. Look at "
            "the report for a background, a cut on MET, or a condition that is missing."
        )
    counts = {
        "data": dict(data.counts) | {"effective": round(total)},
        "simulation": dict(simulation.counts) | {"effective": round(simulation.effective_events)},
    }
    for side, share in outside.items():
        counts[side]["outside_common_range"] = round(share * counts[side]["events"])
    del counts["data"]["no_true_boson"]
    counts["data"]["in_thin_categories"] = round(borrowing * data.counts["events"])
    return RecoilCorrection(
        model=model,
        fit=fit,
        recoil_map=model.tabulate(fit.parameters),
        reach=min(_reach(each) for each in (samples.data, samples.simulation)),
        errors=errors,
        residuals=_residuals(model, samples.simulation),
        counts=counts,
        backgrounds={name: float(share) for name, (_, share) in backgrounds.items()},
        report=report,
        provenance={"version": __version__, **(provenance or {})},
    )


def _require_usable(
    data: CorrectionInput,
    simulation: CorrectionInput,
    backgrounds: Mapping[str, tuple[CorrectionInput, float]],
) -> None:
    shares = [share for _, share in backgrounds.values()]
    if not all(share >= 0 for share in shares) or sum(shares) >= 1:
        raise InputError(
            f"The backgrounds' fractions are {shares}. They must not be negative, and must sum "
            "to less than 1."
        )
    inputs = {"data": (data, FEWEST_EVENTS), "simulation": (simulation, FEWEST_EVENTS)}
    inputs |= {f"background {k!r}": (each, 1) for k, (each, share) in backgrounds.items() if share}
    for name, (each, fewest) in inputs.items():
        require_alike(data, each)
        for key, notice in _NOTICES.items():
            if count := each.counts[key]:
                warn(f"{count:,} Z events of the {name} {notice}.")
        if each.effective_events < fewest - 0.5:
            raise InputError(
                f"The {name} has {each.counts['events']:,} Z events, which count as "
                f"{each.effective_events:.0f} with their weights. A correction needs {fewest}. "
                "Check the cuts and the weights."
            )


def _with_true_boson(events: Events, simulation: CorrectionInput) -> Events:
    count, known = simulation.counts["no_true_boson"], events[np.isfinite(events.true[0])]
    if known.effective < FEWEST_EVENTS - 0.5:
        raise InputError(
            f"{count:,} of {simulation.counts['events']:,} simulated Z events have no true boson. "
            "Give its columns, or GenPart. If these are the data, swap the two samples."
        )
    if count:
        warn(f"{count:,} simulated Z events have no true boson and are left out.")
    miss = float(np.median(magnitude(*(known.true - known.measured))))
    if miss > max(float(np.median(magnitude(*known.measured))), 5.0):
        raise InputError(
            f"The simulation's true boson typically lies {miss:.3g} GeV from its dilepton. "
            "Check the true boson's columns and their units."
        )
    return known


def _in_common_range(samples: Samples, conditions: Conditions) -> tuple[Samples, dict[str, float]]:
    """No weight can give the simulation events where it has none, so both sides lose them."""
    count, sides = len(conditions.conditions), samples[::2]
    low = np.max([each.columns[:count].min(axis=1) for each in sides], axis=0)[:, None]
    high = np.min([each.columns[:count].max(axis=1) for each in sides], axis=0)[:, None]
    kept = samples.each(
        lambda each: each[((each.columns[:count] >= low) & (each.columns[:count] <= high)).all(0)]
    )
    ranges = ", ".join(
        f"{name} from {a:g} to {b:g}"
        for name, a, b in zip(conditions.conditions, low[:, 0], high[:, 0], strict=True)
    )
    if min(kept.data.effective, kept.simulation.effective) < FEWEST_EVENTS / 2:
        raise InputError(
            f"Data and simulation have too few Z events in their common range: {ranges}. "
            "Check that the conditions mean the same in both."
        )
    outside = {
        name: float(1 - np.abs(part.weight).sum() / np.abs(whole.weight).sum())
        for name, part, whole in zip(("data", "simulation"), kept[::2], sides, strict=True)
    }
    if outside["data"] > _MOSTLY:
        warn(f"{outside['data']:.1%} of the Z data are left out, as the simulation has {ranges}.")
    return kept, outside


def _model(conditions: Conditions, simulation: Events) -> Model:
    # The trends only set the frame of the map, so their own errors cancel.
    events: Any = simulation.sketch(3 * SKETCH)
    trends = fit_trends(conditions, events.true, events.hadrons, events.columns, events.weight)
    widths = as_simulated(trends.tables, events).widths[1]
    width = float(np.average(widths, weights=np.abs(events.weight)))
    return Model(conditions, RecoilMap.identity(trends.tables, conditions), width)


def _residuals(model: Model, events: Events) -> Floats:
    """A small weighted sample, in which the tails and the high pT have more than their share."""
    found = as_simulated(model.identity.old, events)
    z, weight = found.size / found.widths, np.abs(events.weight)
    wanted = weight * (1 + np.minimum((z * z).sum(axis=0), 50) / 2) * (1 + np.log1p(found.pt / 20))
    chance = np.minimum(wanted * (_RESIDUALS / wanted.sum()), 1.0)
    kept = np.diff(np.floor(np.cumsum(chance)), prepend=0) > 0
    rows = np.vstack([weight / chance, found.pt, z, events.columns])
    return np.ascontiguousarray(rows[:, kept].astype(np.float32), dtype=float)


def _reach(events: Events) -> float:
    pt = magnitude(*events.measured)
    return float(np.partition(pt, -_BEYOND_REACH)[-_BEYOND_REACH])


def _errors(model: Model, fit: Fit, events: Events) -> tuple[float, float]:
    """The relative errors of the mean u∥ and of the RMS about it, over all events."""
    recoil_map = model.tabulate(fit.parameters)
    moved = mapped(recoil_map, events)
    old, new = as_simulated(recoil_map.old, events), as_simulated(recoil_map.new, moved)
    _, along, across = model.derivatives(old, new, recoil_map.places(events.columns))
    (drawn,) = fit.deviations(model, [np.random.default_rng(0)], 1000)
    changes: Floats = np.zeros((2, drawn.shape[2]))
    for k in np.unique(events.category):
        weight = events.weight * (events.category == k)
        spread = along.total(weight * new.size[0]) + across.total(weight * new.size[1])
        changes += np.array([along.total(weight), spread]) @ drawn[k]
    mean = events.weight @ (moved.hadrons * new.unit).sum(axis=0)
    sizes = np.abs([mean, events.weight @ (new.size**2).sum(axis=0)])
    response, resolution = np.minimum(changes.std(axis=1) / (sizes + 1e-300), 0.5)
    return float(response), float(resolution)
