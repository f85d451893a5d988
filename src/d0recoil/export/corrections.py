"""A library as a correctionlib set.

Each bin of pT holds a table of equally likely recoils, thinned from the library's own draws. The
rules for thin bins and for the shift along the response are thereby the sampler's, not a copy.
With conditions there is a table for each category too, and it holds the residuals about the smooth
functions.
"""

from __future__ import annotations

from collections import defaultdict
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from d0recoil._random import fresh_keys
from d0recoil._typing import Floats, Integers, Seed
from d0recoil._version import __version__
from d0recoil.errors import InputError
from d0recoil.export import conditional
from d0recoil.export.conditional import Node
from d0recoil.kinematics import magnitude
from d0recoil.recoil import RecoilLibrary
from d0recoil.recoil.conditional import SUM_ET_FLOOR, ConditionalSampler

Parts = dict[str, dict[str, Node]]  # for each compound correction, those that it adds up

FORMAT_VERSION = 1
POINTS = 300_000
_FEWEST, _MOST = 10_000, 3_000_000
_SHARED_EQUALLY = 0.25  # of the points; the rest go to the bins by their content
# Each point is chosen from this many draws of about its size, ranked by angle and then by SET.
_ANGLES, _SUMS = 16, 4
# Multiples of these fill a square evenly: the inverse powers of the plastic number.
_LATTICE = np.array([0.7548776662466927, 0.5698402909980532])
_PROBES, _FEWEST_IN_TABLE = 1000, 16
# The part of a compound correction that each row of `Trends.at` goes into.
_TRENDS = (
    ("offset_x", "trend", 0),
    ("offset_y", "trend", 1),
    ("u_parallel", "mean", 2),
    ("u_parallel", "table", 3),
    ("u_perpendicular", "table", 4),
)
_DECIMALS = {"u_parallel": 3, "u_perpendicular": 3, "sum_et": 1}
_MEANINGS = {
    "u_parallel": "The recoil along the boson, in GeV. Its mean is negative.",
    "u_perpendicular": "The recoil along the boson's direction rotated by +90 degrees, in GeV.",
    "offset_x": "To add to the recoil's x component in the laboratory, in GeV.",
    "offset_y": "To add to the recoil's y component in the laboratory, in GeV.",
    "sum_et": "The scalar sum of transverse energy, in GeV.",
    "borrowed": "1 where the recoil comes from other bins of pT, as this one has few; else 0.",
}
_INPUTS = [
    {"name": "boson_pt", "type": "real", "description": "The true boson's pT before FSR, in GeV"},
    {"name": "event", "type": "int", "description": "A number that differs between events"},
    {"name": "seed", "type": "int", "description": "Chooses another draw for every event"},
]


class _Row(NamedTuple):
    """One bin of pT: recoils at its ``centre``, and the ``slope`` of the mean u∥ in pT."""

    centre: float
    slope: float
    borrowed: bool
    points: dict[str, Floats]


def _thin(size: Floats, angle: Floats, sum_et: Floats, rng: np.random.Generator) -> Integers:
    """One draw in 64, spread evenly. Each is equally likely to stay, so nothing is biased."""
    blocks = np.argsort(size).reshape(-1, _ANGLES * _SUMS)
    rows = np.arange(len(blocks))
    levels = (rng.random(2) + rows[:, None] * _LATTICE) % 1
    for values, parts, level in zip((angle, sum_et), (_ANGLES, _SUMS), levels.T, strict=True):
        ranked = np.take_along_axis(blocks, np.argsort(values[blocks], axis=1), axis=1)
        blocks = ranked.reshape(len(rows), parts, -1)[rows, (level * parts).astype(int)]
    return blocks[:, 0]


def _row(
    library: RecoilLibrary, low: float, high: float, count: int, rng: np.random.Generator
) -> _Row:
    def draw(pt: float, keys: Any) -> dict[str, Any]:
        return library.draw(np.full(len(keys), pt), np.zeros(len(keys)), keys)

    centre, step = (low + high) / 2, (high - low) / 4
    keys = fresh_keys(count * _ANGLES * _SUMS, rng)
    drawn = draw(centre, keys)
    along, across = drawn["px"], drawn["py"]
    angle = np.arctan2(across, -along)
    kept = _thin(magnitude(along, across), angle, drawn.get("sum_et", angle), rng)
    # The same keys draw the same recoils throughout a bin, which leaves only the shift.
    below, above = (draw(pt, keys[:_PROBES])["px"].mean() for pt in (centre - step, centre + step))
    names = {"px": "u_parallel", "py": "u_perpendicular", "sum_et": "sum_et"}
    points = {new: drawn[old][kept] for old, new in names.items() if old in drawn}
    return _Row(centre, float(above - below) / (2 * step), bool(drawn["borrowed"][0]), points)


def _binning(edges: Any, content: list[Any], flow: str) -> Node:
    return {
        "nodetype": "binning", "input": "boson_pt", "edges": edges, "content": content, "flow": flow
    }  # fmt: skip


def _table(values: Floats, decimals: int) -> Node:
    """One of the values. The bin of pT is known by now, so its input holds the random number."""
    content = np.round(values, decimals).tolist()
    return {
        "nodetype": "transform",
        "input": "boson_pt",
        "rule": {"nodetype": "hashprng", "inputs": ["event", "seed"], "distribution": "stdflat"},
        "content": _binning({"n": len(values), "low": 0.0, "high": 1.0}, content, "clamp"),
    }


def _shift(row: _Row) -> Node:
    return {
        "nodetype": "formula",
        "expression": "[0]*(x-[1])",
        "parser": "TFormula",
        "variables": ["boson_pt"],
        "parameters": [row.slope, row.centre],
    }


def _plain_parts(library: RecoilLibrary, points: int, rng: np.random.Generator) -> Parts:
    edges = library.hist.axes[0].edges.tolist()
    content = np.append(library.hist.values().sum(axis=(1, 2)), 0.0)  # the last is for all beyond
    rows = [
        _row(library, low, high, round(share * points), rng)
        for low, high, share in zip(
            edges, [*edges[1:], 2 * edges[-1]], _shares(content), strict=True
        )
    ]
    parts: dict[str, dict[str, list[Any]]] = {
        name: {f"{name}_table": [_table(row.points[name], _DECIMALS[name]) for row in rows]}
        for name in rows[0].points
    }
    parts["u_parallel"]["u_parallel_shift"] = [_shift(row) for row in rows]
    parts["borrowed"] = {"borrowed_table": [float(row.borrowed) for row in rows]}
    return {
        name: {part: _binning([*edges, "inf"], nodes, "error") for part, nodes in stack.items()}
        for name, stack in parts.items()
    }


def _shares(content: Floats) -> Floats:
    return np.asarray(
        _SHARED_EQUALLY / content.size + (1 - _SHARED_EQUALLY) * content / content.sum()
    )


def _residuals(
    sampler: ConditionalSampler, pt: Floats, values: Floats, rng: np.random.Generator
) -> dict[str, Floats]:
    """One in 64 of the draws for these bosons and one set of conditions."""
    boson, values = (pt, 0 * pt), np.repeat(values[:, None], len(pt), axis=1)
    drawn = sampler.draw_given(*boson, fresh_keys(len(pt), rng), values)
    along, across = sampler.trends.residuals(boson, (drawn["px"], drawn["py"]), values)
    angle = np.arctan2(across, -along)
    kept = _thin(magnitude(along, across), angle, drawn.get("sum_et", angle), rng)
    found = {"u_parallel": along, "u_perpendicular": across, "borrowed": drawn["borrowed"] * 1.0}
    if "sum_et" in drawn and "sum_et" not in sampler.conditions.names:
        found["sum_et"] = drawn["sum_et"]
    return {name: each[kept] for name, each in found.items()}


def _conditional_parts(
    library: RecoilLibrary, sampler: ConditionalSampler, points: int, rng: np.random.Generator
) -> Parts:
    trends, known = sampler.trends, sampler.conditions
    edges = [*library.measured.binning.coarse_axes().pt.edges[:-1:2].tolist(), library.reach]
    pt, values = sampler.like_the_data(_MOST // 10, rng)
    bins = np.arange(known.size + 1), edges
    shares = _shares(np.histogram2d(known.cells(values), pt, bins)[0])
    nodes: dict[tuple[str, str], list[Node]] = defaultdict(list)
    for cell, lower in enumerate(product(*known.categories.values())):
        typical, rows = np.array([*trends.ranges[:, 1], *lower]), []
        for low, high, share in zip(edges[:-1], edges[1:], shares[cell], strict=True):
            size = max(round(share * points), _FEWEST_IN_TABLE) * _ANGLES * _SUMS
            rows.append(_residuals(sampler, rng.uniform(low, high, size), typical, rng))
        tables = {
            name: _binning(
                edges, [_table(row[name], _DECIMALS.get(name, 0)) for row in rows], "clamp"
            )
            for name in rows[0]
        }
        for name, part, quantity in _TRENDS:
            factor = tables[name] if part == "table" else None
            nodes[name, part].append(conditional.trend(trends, cell, quantity, factor))
        if "sum_et" in tables and (slopes := sampler.sum_et_slopes) is not None:
            carried = conditional.carried_sum_et(trends, slopes, SUM_ET_FLOOR, tables["sum_et"])
            nodes["sum_et", "table"].append(carried)
        nodes["borrowed", "table"].append(tables["borrowed"])
    parts: Parts = defaultdict(dict)
    for (name, part), each in nodes.items():
        parts[name][f"{name}_{part}"] = conditional.by_category(known, each)
    return parts


def correction_set(library: RecoilLibrary, *, points: int = POINTS, rng: Seed = 0) -> Node:
    """A library as correctionlib's JSON (schema 2), in plain values for `write_json`.

    The compound corrections ``u_parallel``, ``u_perpendicular``, ``sum_et`` (if the library has
    it) and ``borrowed`` take ``(boson_pt, event, seed)``. For the same arguments they give the
    parts of one and the same recoil.

    For a library with conditions they take ``(boson_pt, *library.conditions.names, event, seed)``,
    and ``offset_x`` and ``offset_y`` are to be added to the recoil in the laboratory.

    Parameters
    ----------
    library
        The library.
    points
        The number of recoils in the file, over all bins of pT.
    rng
        A seed or a NumPy random generator, with which those recoils are chosen.

    Returns
    -------
    dict
        The correction set.
    """
    if not _FEWEST <= points <= _MOST:
        raise InputError(f"points must be between {_FEWEST:,} and {_MOST:,}, not {points:,}.")
    rng = np.random.default_rng(rng)
    known, generic = library.conditions, {}
    if taken := {each["name"] for each in _INPUTS} & set(known.names):
        raise InputError(f"The file has its own input {taken.pop()!r}. Rename that condition.")
    named = [{"name": x, "type": "real", "description": "As in the Z events"} for x in known.names]
    inputs = [_INPUTS[0], *named, *_INPUTS[1:]]
    if isinstance(sampler := library.sampler, ConditionalSampler):
        parts = _conditional_parts(library, sampler, points, rng)
        generic = {"generic_formulas": conditional.generic_formulas(known)}
    else:
        parts = _plain_parts(library, points, rng)

    def header(name: str, description: str) -> Node:
        output = {"name": name, "type": "real"}
        return {"name": name, "description": description, "inputs": inputs, "output": output}

    return {
        "schema_version": 2,
        "description": f"Recoils of {library.events:,} Z events, from d0recoil {__version__}. "
        "Use the compound corrections. MET = -(leptons + u).",
        "corrections": [
            header(part, f"A part of the compound correction {name}.")
            | {"version": FORMAT_VERSION, "data": node}
            | generic
            for name, stack in parts.items()
            for part, node in stack.items()
        ],
        "compound_corrections": [
            header(name, _MEANINGS[name])
            | {"inputs_update": [], "input_op": "+", "output_op": "+", "stack": list(stack)}
            for name, stack in parts.items()
        ],
    }
