"""The energy that crosses the border of an electron's window."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import awkward as ak
import numpy as np

from d0recoil._typing import Floats, Integers
from d0recoil.calibration._fields import (
    Points,
    chosen_points,
    finite_rows,
    flags,
    identified,
    present,
    require,
)
from d0recoil.calibration._tables import MIN_ENTRIES, Term, fit_tables, rms_and_skewness
from d0recoil.detector import Window
from d0recoil.errors import InputError, warn
from d0recoil.events.records import leptons, recoil, weights
from d0recoil.events.selection import detector_eta
from d0recoil.kinematics import column, components, magnitude

_POINTS: dict[str, tuple[float, ...]] = {
    "energy": (-50, -20, -10, -5, 0, 3, 6, 10, 15, 25, 50),
    "luminosity": (0, 1, 2, 4),
    "eta": (0, 0.5, 1.1),
}
_PT_POINTS = (25, 35, 42, 50, 70)


@dataclass(frozen=True)
class WindowFit:
    """Δu∥ in GeV.

    Attributes
    ----------
    window
        For `Detector`, with the ``scatter`` and ``skewness`` of the windows about the tables.
    errors
        The statistical error at each point of each table.
    mean, mean_error
        Over all the windows.
    """

    window: Window
    errors: Mapping[str, Floats]
    mean: float
    mean_error: float


def _rotated(events: ak.Array, needed: tuple[str, ...]) -> tuple[Integers, Floats, Floats, Floats]:
    """The event, u∥, ET and flag ``passed`` of the identified leptons' rotated windows."""
    require(events, ("windows",), "each event", "probes")
    require(events["windows"], needed, "each window", "probes")
    event = np.repeat(np.arange(len(events)), ak.to_numpy(ak.num(events["windows"])))
    windows = ak.flatten(events["windows"])
    used = identified(events)[event]
    passed = flags(windows["passed"]) if "passed" in windows.fields else np.ones(len(event))
    event, phi, et = event[used], column(windows["phi"])[used], column(windows["et"])[used]
    ux, uy = components(recoil(events))
    return event, ux[event] * np.cos(phi) + uy[event] * np.sin(phi), et, passed[used]


class Excess(NamedTuple):
    """How much more ET each rotated window that failed holds than usual, in the order of u∥."""

    u_parallel: Floats
    et: Floats
    weight: Floats

    def draw(self, u_parallel: Floats, rng: np.random.Generator) -> Floats:
        """For each u∥, the excess of one of the windows that lie nearest to it."""
        sums, last = np.append(0, np.cumsum(self.weight)), len(self.et)
        first = (np.searchsorted(self.u_parallel, u_parallel) - MIN_ENTRIES // 2).clip(
            0, max(last - MIN_ENTRIES, 0)
        )
        place = rng.uniform(sums[first], sums[np.minimum(first + MIN_ENTRIES, last)])
        return np.asarray(self.et[np.searchsorted(sums[1:-1], place, side="right")])


def failing_excess(events: ak.Array) -> Excess:
    event, along, et, flag = _rotated(events, ("phi", "et", "passed"))
    weight = weights(events)[event]
    good = np.isfinite(along + et + weight)
    passed, failed = good & (flag == 1), good & (flag == 0)
    term = {"et": Term(along[passed], _POINTS["energy"])}
    fit = fit_tables([term], et[passed], weight[passed], event[passed], "rotated windows")
    along, et, weight = along[failed], et[failed], weight[failed]
    if len(et) < MIN_ENTRIES:
        warn(
            f"Only {len(et)} rotated windows failed the isolation, so the probes that fail are not "
            "corrected for the energy in their windows. Give more W events."
        )
        return Excess(np.zeros(1), np.zeros(1), np.ones(1))
    if negative := np.sum(weight < 0):
        warn(
            f"{negative:,} of the {len(et):,} rotated windows that failed have a negative weight, "
            "and are not used to correct the probes that fail."
        )
    order = np.argsort(along)
    return Excess(along[order], (et - fit.tables["et"](along))[order], weight[order].clip(0))


def measure_window(
    events: ak.Array,
    *,
    radius: float | None = None,
    points: Points | None = None,
    joint: bool = False,
) -> WindowFit:
    """Measure Δu∥ = (energy(u∥) + luminosity(L)) · eta(abs(η)) in windows rotated in φ.

    Parameters
    ----------
    events
        W or Z events after the lepton cuts, best with no cut on the recoil. Each has a list
        ``windows`` of copies of its first lepton's window at the same η: their ``phi``, the ``et``
        in them, and optionally whether they ``passed`` the lepton's isolation. Windows and leptons
        that did not pass are not used. Without a ``luminosity``, that table is left out.
    radius
        The calorimeter's, in cm, to use detector η.
    points
        Other points for the tables ``energy``, ``luminosity`` or ``eta``. An empty list leaves one
        of the last two out. Points with too few windows near them are dropped.
    joint
        Also fit a factor in the lepton's pT, as the table ``pt``. An isolation that is relative to
        pT needs it, and the windows must then have ``passed``.

    Returns
    -------
    WindowFit
        The tables of Δu∥ in GeV, with their errors.
    """
    knots = chosen_points(_POINTS | ({"pt": _PT_POINTS} if joint else {}), points)
    if "energy" not in knots:
        raise InputError("The table energy needs at least one point.")
    event, along, et, flag = _rotated(events, ("phi", "et", "passed") if joint else ("phi", "et"))
    event, along, et = event[flag == 1], along[flag == 1], et[flag == 1]
    lepton, weight = leptons(events)[0], weights(events)[event]
    variables = {
        "energy": along,
        "eta": np.abs(detector_eta(lepton, events, radius))[event],
        "pt": magnitude(*components(lepton))[event],
    }
    if (luminosity := present(events, "luminosity")) is not None:
        variables["luminosity"] = luminosity[event]
    good = finite_rows("windows", et, weight, *variables.values())
    terms = {name: Term(variables[name][good], knots[name]) for name in knots if name in variables}
    factors: list[dict[str, Term]] = [
        {name: terms.pop(name)} for name in ("eta", "pt") if name in terms
    ]
    fit = fit_tables([terms, *factors], et[good], weight[good], event[good], "rotated windows")
    window = Window.model_validate(fit.tables)
    known = {name: values[good] for name, values in variables.items()}
    mean = window.net_gain(
        known["pt"], known["energy"], np.sinh(known["eta"]), known.get("luminosity")
    )
    scatter, skewness = rms_and_skewness(et[good] - mean, weight[good])
    window = window.replace(scatter=scatter, skewness=skewness)
    return WindowFit(window, fit.errors, fit.mean, fit.mean_error)


def measure_leakage(events: ak.Array) -> tuple[float, float]:
    """Measure the fraction of an electron's pT that the recoil gains.

    This needs a simulation's truth. With none, state `Window.leakage_fraction` or `Window.leakage`
    yourself.

    Parameters
    ----------
    events
        Simulated Z or W records whose leptons have the field ``leakage``, in GeV.

    Returns
    -------
    tuple of float
        The fraction, which is `Window.leakage_fraction`, and its statistical error.
    """
    for lepton in leptons(events):
        require(lepton, ("leakage",), "each lepton", "truth")
    leaked = np.sum([column(lepton["leakage"]) for lepton in leptons(events)], axis=0)
    pt = np.sum([magnitude(*components(lepton)) for lepton in leptons(events)], axis=0)
    weight = weights(events)
    used = finite_rows("events", leaked, pt, weight) & identified(events)
    leaked, pt = (weight * leaked)[used], (weight * pt)[used]
    if pt.sum() <= 0:
        raise InputError("No identified lepton is left to measure the leakage with.")
    fraction = leaked.sum() / pt.sum()
    return float(fraction), float(np.linalg.norm(leaked - fraction * pt) / pt.sum())
