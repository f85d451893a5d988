"""The identification efficiency, by tag and probe."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np

from d0recoil._typing import Floats
from d0recoil.calibration._fields import Points, chosen_points
from d0recoil.calibration._tables import Term, fit_tables
from d0recoil.calibration.probes import Probes
from d0recoil.detector import Efficiency, Table, Table2D
from d0recoil.detector.efficiency import TYPICAL_PT
from d0recoil.errors import InputError, warn

_POINTS: dict[str, tuple[float, ...]] = {
    "u_parallel": (-50, -15, -5, 0, 3, 6, 10, 15, 25, 50),
    "sum_et": (0, 50, 90, 130, 180, 260),
    "pt": (25, 35, 45, 70),
    "eta": (0, 1.1),
}
_SLOPE = "u_parallel_pt"
_SLOPE_POINTS = (-15, 0, 6, 15, 50)
_PT_POINTS = (20, 22.5, 25, 27.5, 30, 33, 36, 40, 45, 50, 60, 75, 100, 200)
_CANDIDATE_RECOIL = 15.0


@dataclass(frozen=True)
class EfficiencyFit:
    """The efficiency of one lepton, as a product of tables.

    Attributes
    ----------
    efficiency
        For `Detector`. Each table peaks at 1, so the product has the efficiency's shape.
    normalisation
        The factor that makes that product the absolute efficiency. It cancels in every fit.
    errors
        The statistical error at each point of each table, for a fixed average of the table.
    mean, mean_error
        The fraction of all probes that passed.
    """

    efficiency: Efficiency
    normalisation: float
    errors: Mapping[str, Floats]
    mean: float
    mean_error: float


def _softness(pt: Floats) -> Floats:
    """About how the chance grows that a cone's energy exceeds a fixed fraction of the pT."""
    return (TYPICAL_PT / np.maximum(pt, _PT_POINTS[0])) ** 2 - 1


def _joined(level: Table, slope: Table, least_pt: float) -> Table2D:
    """On a grid that starts just below the softest probe."""
    pt = _PT_POINTS[max(int(np.searchsorted(_PT_POINTS, least_pt, side="right")) - 1, 0) :]
    along = np.union1d(level.points or (), slope.points or ())
    values = level(along)[:, None] + np.outer(slope(along), _softness(np.array(pt)))
    return Table2D(u_parallel=along.tolist(), pt=pt, values=values.tolist())


def measure_efficiency(
    events: ak.Array,
    *,
    radius: float | None = None,
    points: Points | None = None,
    pt: Table | None = None,
    joint: bool = False,
) -> EfficiencyFit:
    """Fit ε = ε(u∥) · ε(SET) · ε(pT) · ε(abs(η)) to the probes of Z events.

    The four variables are correlated, so the tables are fitted together: the product of four
    separate projections would count the same loss several times.

    Parameters
    ----------
    events
        Z events before the identification, best after `select_library_z`, which makes no cut on the
        recoil. Each lepton has the field ``passed``, and is a probe if the other passed.
        Without a ``sum_et``, that table is left out. Backgrounds are subtracted by weights.
    radius
        The calorimeter's, in cm, to use detector η.
    points
        Other points for the tables ``u_parallel``, ``sum_et``, ``pt`` or ``eta``. An empty list
        leaves a table out. Points with too few probes near them are dropped.
    pt
        A table in pT to keep fixed, such as that of `measure_response`. A Z electron far from
        45 GeV comes with a large u∥, so the probes alone leave the two tables degenerate there.
    joint
        Let the loss in u∥ depend on pT, as that of an isolation relative to pT does. ε(u∥) becomes
        A(u∥) + B(u∥) · ((40 GeV/pT)² - 1), which is returned as the table ``u_parallel_pt``.
        ``points`` has those of B under that name. Far from the probes, the table stops at 0.

    Returns
    -------
    EfficiencyFit
        With ``joint``, its ``errors`` have A as ``u_parallel`` and B as ``u_parallel_pt``.
    """
    return fit_probes(Probes.of(events, radius), points, pt, joint=joint)


def fit_probes(
    probes: Probes, points: Points | None, pt: Table | None, *, joint: bool
) -> EfficiencyFit:
    variables, passed, weight, event = probes
    chosen = chosen_points(_POINTS | ({_SLOPE: _SLOPE_POINTS} if joint else {}), points)
    factors = [
        {name: Term(variables[name], knots)}
        for name, knots in chosen.items()
        if name in variables and (name != "pt" or pt is None)
    ]
    if not factors:
        raise InputError("Every table is left out. Give points for at least one.")
    if joint:
        if not {"u_parallel", _SLOPE} <= set(chosen):
            raise InputError(f"A joint table needs points for both u_parallel and {_SLOPE}.")
        # B averages 0 over probes like W candidates, so the table in pT keeps its meaning.
        like_w = variables["recoil"] < _CANDIDATE_RECOIL
        along, times = factors[0]["u_parallel"].x, _softness(variables["pt"])
        factors[0][_SLOPE] = Term(along, chosen[_SLOPE], times, like_w if like_w.any() else None)
    held = np.ones(len(event)) if pt is None else pt(variables["pt"])
    if held.min(initial=1) <= 0:
        raise InputError("The given efficiency in pT is 0 for some probes. Raise the cut on pT.")
    # With these weights, the fitted mean times the mean of the held table is the share that passed.
    fit = fit_tables(factors, passed / held, weight * held, event, "probes")
    mean_held = float(np.average(held, weights=weight))
    if passed.all():
        warn("Every probe passed. Were the events saved before the identification?")

    fitted: dict[str, Any] = dict(fit.tables)
    if joint:
        least_pt = variables["pt"].min()
        fitted[_SLOPE] = _joined(fitted.pop("u_parallel"), fitted[_SLOPE], least_pt)
    tables, errors, normalisation = {}, {}, 1.0
    for name, table in fitted.items():
        values = np.array(table.values) / (peak := float(np.max(table.values)))
        # The joint table's corners lie beyond the probes, where nothing is measured.
        seen = (variables[axis] for axis in ("u_parallel", "pt"))
        least = table(*seen).min() / peak if name == _SLOPE else values.min()
        if least < 0:
            warn(f"The fitted {name} efficiency falls to {least:.2g}, which is set to 0.")
        tables[name] = table.replace(values=values.clip(0).tolist())
        for part in ("u_parallel", name) if name == _SLOPE else (name,):
            errors[part] = fit.errors[part] / peak
        normalisation *= peak
    if pt is not None:
        tables["pt"] = pt
    mean, mean_error = mean_held * fit.mean, mean_held * fit.mean_error
    return EfficiencyFit(Efficiency(**tables), normalisation, errors, mean, mean_error)
