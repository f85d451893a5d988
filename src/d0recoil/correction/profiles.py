"""The curves of a report: response, resolution, MET and its φ, all from the measured leptons."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from d0recoil._typing import Floats
from d0recoil.correction.events import Events, quantiles
from d0recoil.correction.report import SAMPLES, Curve
from d0recoil.kinematics import magnitude
from d0recoil.recoil.trends import polar

_PT_EDGES = np.array([0, 4, 7, 10, 14, 19, 25, 32, 42, 55, 75, 100, 150, 250, 500], float)
_FEWEST = 50  # effective events in a bin of pT


def missing_momentum(events: Events) -> Floats:
    return -events.measured - events.recoil


def _pt_edges(data: Events) -> Floats:
    counts = np.histogram(magnitude(*data.measured), _PT_EDGES, weights=data.weight)[0]
    below = np.append(0, np.cumsum(counts)) * data.effective / data.weight.sum()
    kept = [0]
    for i in range(1, len(below)):
        if below[i] - below[kept[-1]] >= max(_FEWEST, np.sqrt(below[-1]) * 2):
            kept.append(i)
    return _PT_EDGES[kept if len(kept) > 1 else [0, -1]]


def _profiles(events: Events, edges: Floats) -> dict[str, tuple[Floats, Floats]]:
    (pt, cos, sin), (ux, uy) = polar((events.measured[0], events.measured[1])), events.recoil
    at, size = np.searchsorted(edges, pt, side="right") - 1, len(edges)
    total = np.bincount(at, events.weight, size)
    total = np.where(total**2 > 5 * np.bincount(at, events.variance, size), total, np.nan)

    def mean(values: Floats) -> Floats:
        return np.asarray(np.bincount(at, events.weight * values, size) / total)

    def error(values: Floats) -> Floats:
        deviation = values - mean(values)[at]
        return np.asarray(np.sqrt(np.bincount(at, events.variance * deviation**2, size)) / total)

    def rms(values: Floats) -> tuple[Floats, Floats]:
        spread = np.sqrt(mean(values**2))
        return spread, error(values**2) / (2 * spread)

    along = ux * cos + uy * sin
    response = -mean(along) / mean(pt)
    scatter = along + response[at] * pt
    found = {
        "response": (response, error(scatter) / mean(pt)),
        "resolution_parallel": rms(scatter),
        "resolution_perpendicular": rms(uy * cos - ux * sin),
    }
    return {name: (value[:-1], spread[:-1]) for name, (value, spread) in found.items()}


def _density(values: Floats, events: Events, edges: Floats) -> tuple[Floats, Floats]:
    bins: dict[str, Any] = {"bins": len(edges) - 1, "range": (edges[0], edges[-1])}
    counts, variances = (
        np.histogram(values, weights=each, **bins)[0] for each in (events.weight, events.variance)
    )
    scale = events.weight.sum() * np.diff(edges)
    return counts / scale, np.sqrt(variances) / scale


def curves(sides: Sequence[Events]) -> dict[str, Curve]:
    """For the data, the simulation and the corrected simulation."""
    data = sides[0]
    bins = int(np.clip(np.sqrt(data.effective) / 4, 8, 30))
    largest = quantiles(magnitude(*missing_momentum(data)), data.weight, 0.997)
    pt = _pt_edges(data)
    edges = dict.fromkeys(("response", "resolution_parallel", "resolution_perpendicular"), pt) | {
        "met": np.linspace(0, float(np.ceil(largest)) or 1.0, bins + 1),
        "met_phi": np.linspace(-np.pi, np.pi, 2 * bins // 3 + 1),
    }
    found = []
    for events in sides:
        x, y = missing_momentum(events)
        with np.errstate(invalid="ignore", divide="ignore"):
            found.append(_profiles(events, pt))
        found[-1]["met"] = _density(magnitude(x, y), events, edges["met"])
        found[-1]["met_phi"] = _density(np.arctan2(y, x), events, edges["met_phi"])

    def plain(name: str, part: int) -> dict[str, list[float | None]]:
        return {
            sample: [float(f"{x:.6g}") if np.isfinite(x) else None for x in each[name][part]]
            for sample, each in zip(SAMPLES, found, strict=True)
        }

    return {
        name: Curve(own.tolist(), plain(name, 0), plain(name, 1)) for name, own in edges.items()
    }
