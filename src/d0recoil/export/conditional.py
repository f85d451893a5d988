"""The smooth functions of a library with conditions, as correctionlib nodes.

A node has no variables of its own, so each step writes its result over an input that is no longer
needed, with a ``transform``.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from d0recoil._typing import Floats
from d0recoil.recoil.conditions import Conditions
from d0recoil.recoil.trends import PT_SCALE, STEPS, Trends

Node = dict[str, Any]

PT = "boson_pt"


def formula(expression: str, variables: Sequence[str], parameters: Any = ()) -> Node:
    node = {"nodetype": "formula", "expression": expression, "parser": "TFormula"}
    return node | {"variables": list(variables), "parameters": [float(x) for x in parameters]}


def with_value(name: str, rule: Node, content: Node) -> Node:
    """``content``, with the input of this name replaced by ``rule``."""
    return {"nodetype": "transform", "input": name, "rule": rule, "content": content}


def by_category(known: Conditions, nodes: Sequence[Any]) -> Any:
    """One of the nodes, which are in the order of `Conditions.cells`."""
    if not known.categories:
        return nodes[0]
    return {
        "nodetype": "multibinning",
        "inputs": list(known.categories),
        "edges": [[*edges, "inf"] for edges in known.categories.values()],
        "content": list(nodes),
        "flow": "clamp",
    }


def _variables(known: Conditions) -> Sequence[str]:
    """The input that each term is written over. A category's is free once it has been chosen."""
    return known.conditions or known.names[:1]


def generic_formulas(known: Conditions) -> list[Node]:
    """The interpolation within a cell of the grid, for each term."""
    bilinear = "[0]+[1]*x+[2]*y+[3]*x*y"
    return [formula(bilinear, (PT, name)) | {"parameters": None} for name in _variables(known)]


def _cells(values: Floats) -> Iterator[list[float]]:
    x, y = np.indices((STEPS, STEPS))
    corner, in_x, in_y = values[:-1, :-1], np.diff(values, axis=0), np.diff(values, axis=1)
    both, in_x, in_y = np.diff(in_x, axis=1), in_x[:, :-1], in_y[:-1]
    parts = corner - in_x * x - in_y * y + both * x * y, in_x - both * y, in_y - both * x, both
    yield from np.round(np.stack(parts, axis=-1), 9).reshape(-1, 4).tolist()


def _term(trends: Trends, term: int, cell: int, quantity: int) -> Node:
    name, nodes = _variables(trends.conditions)[term], trends.tables.nodes
    grid = {
        "nodetype": "multibinning",
        "inputs": [PT, name],
        "edges": [{"n": STEPS, "low": 0.0, "high": float(STEPS)}] * 2,
        "content": [
            {"nodetype": "formularef", "index": term, "parameters": each}
            for each in _cells(nodes[term, cell, :, :, quantity].astype(float))
        ],
        "flow": "clamp",
    }
    distance = "(min(max(x,[0]),[1])-[0])"
    place = formula(f"{distance}/([2]*{distance}+[3])", [name], trends.warps[term])
    row = formula("[0]*x/(x+[1])", [PT], (STEPS, PT_SCALE))
    return with_value(name, place, with_value(PT, row, grid))


def combined(names: Sequence[str], terms: Sequence[Node], sign: str, content: Node) -> Node:
    """``content``, with the sum or product of the terms in place of the first of these inputs."""
    for name in names[:0:-1]:
        content = with_value(names[0], formula(f"x{sign}y", (names[0], name)), content)
    for name, term in zip(names, terms, strict=True):
        content = with_value(name, term, content)
    return content


def trend(trends: Trends, cell: int, quantity: int, factor: Node | None = None) -> Node:
    """A row of `Trends.at` in one category, times a ``factor`` that depends on pT alone."""
    names = _variables(trends.conditions)
    terms = [_term(trends, term, cell, quantity) for term in range(len(names))]
    content = formula("x", names[:1])
    if quantity == 2:
        content = formula("0-x*y", (names[0], PT))
    elif factor is not None:
        content = with_value(PT, factor, formula("x*y", (names[0], PT)))
    return combined(names, terms, "+" if quantity < 3 else "*", content)


def carried_sum_et(trends: Trends, slopes: Floats, floor: float, table: Node) -> Node:
    """The SET in ``table``, which is for the median of each condition, at the event's."""
    names = trends.conditions.conditions
    if not names or slopes[0] <= 0:
        return table
    terms = [
        formula("(min(max(x,[0]),[2])-[1])*[3]", [name], (*limits, slope / (spread or 1.0)))
        for name, (*limits, spread), slope in zip(
            names, trends.ranges, slopes[1:] / slopes[0], strict=True
        )
    ]
    scaled = formula("max(1+x,[0])*y", (names[0], PT), [floor])
    return combined(names, terms, "+", with_value(PT, table, scaled))
