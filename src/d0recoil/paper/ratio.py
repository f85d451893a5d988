"""The ratio method: Z events, scaled by the ratio of the masses, stand in for W events."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import awkward as ak
import hist
import numpy as np

from d0recoil._typing import Floats
from d0recoil.events import Selection, select_library_z, select_w
from d0recoil.events.records import hide_lepton
from d0recoil.fitting import Fits, Templates, fit_mass, histogram_w
from d0recoil.kinematics import column, momenta
from d0recoil.simulation.spectra import Z_MASS
from d0recoil.templates.binning import OBSERVABLES

_TRIALS = (1.0, 0.96)  # masses that the Z events are scaled to, over the true one
SPECTRA = tuple(f"{name} {trial}" for trial in _TRIALS for name in OBSERVABLES)


def without_fsr_cut(cuts: Selection) -> Selection:
    return cuts.replace(library_min_mass=0.0)


def as_w_events(z: ak.Array, ratio: float) -> ak.Array:
    """Each lepton in turn is taken as the neutrino, and all momenta are scaled."""
    w = ak.concatenate([hide_lepton(z, "l2"), hide_lepton(z, "l1")])
    for name in ("lepton", "met"):
        w[name] = momenta(**{axis: ratio * column(w[name][axis]) for axis in w[name].fields})
    return w


def as_w_spectra(
    z: ak.Array, mass: float, cuts: Selection, radius: float | None
) -> dict[str, hist.Hist[Any]]:
    """The histograms `SPECTRA`, for two trial masses near this one."""
    z = select_library_z(z, without_fsr_cut(cuts), radius=radius).events
    spectra: dict[str, hist.Hist[Any]] = {}
    for trial in _TRIALS:
        events = select_w(as_w_events(z, trial * mass / Z_MASS), cuts, radius=radius).events
        spectra |= {f"{name} {trial}": each for name, each in histogram_w(events).items()}
    return spectra


def ratio_shifts(
    spectra: Mapping[str, hist.Hist[Any]], templates: Templates, fits: Fits, names: Sequence[str]
) -> Floats:
    """The shift of each mass fit, if W events that follow ``templates`` are fitted with these.

    A few thousand Z events make a noisy template, so the smooth W spectrum is fitted to them
    instead. The method's result is the trial mass at which they look like the true one. The Z's
    mass window leaves no tail, so the width has NaN.
    """
    mass, shifts = templates.line_shape.mass, np.full(len(names), np.nan)
    for number, name in enumerate(names):
        parameter, _, observable = name.partition("_")
        if parameter != "mass":
            continue
        high, low = (
            fit_mass(spectra[f"{observable} {trial}"], templates, observable, fits.ranges[name])
            for trial in _TRIALS
        )
        # Scaled Z events are not quite W events, so only the minimum counts, and not its χ².
        if high.minos and low.minos:
            slope = (high.value - low.value) / (mass * (_TRIALS[0] - _TRIALS[1]))
            shifts[number] = (mass - high.value) / slope
    return shifts
