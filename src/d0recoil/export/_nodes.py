"""Nodes of correctionlib's schema 2, as plain values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

Node = dict[str, Any]


def formula(expression: str, *variables: str) -> Node:
    """The variables are x, y, z and t in the expression."""
    return {
        "nodetype": "formula", "expression": expression, "parser": "TFormula",
        "variables": list(variables),
    }  # fmt: skip


def chain(steps: Sequence[tuple[str, Node]], content: Node) -> Node:
    """``content``, after each step in turn has replaced the value of an input."""
    for name, rule in reversed(steps):
        content = {"nodetype": "transform", "input": name, "rule": rule, "content": content}
    return content


def grid(edges: Mapping[str, Any], content: list[Node]) -> Node:
    """Bins of several inputs, the last running fastest. Values outside go to the nearest bin."""
    return {
        "nodetype": "multibinning", "inputs": list(edges), "edges": list(edges.values()),
        "content": content, "flow": "clamp",
    }  # fmt: skip


def open_ended(lower_edges: Sequence[float]) -> list[Any]:
    return [*map(float, lower_edges), "inf"]


class Formulas:
    """A correction's generic formulas, which its bins share."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []

    def each(self, node: Node, rows: Iterable[Iterable[float]]) -> list[Node]:
        """References to this formula, one for each row of parameters."""
        if node not in self.nodes:
            self.nodes.append(node)
        head = {"nodetype": "formularef", "index": self.nodes.index(node)}
        return [head | {"parameters": [float(f"{x:.7g}") for x in row]} for row in rows]


def variables(kind: str, descriptions: Mapping[str, str]) -> list[Node]:
    return [{"name": k, "type": kind, "description": text} for k, text in descriptions.items()]
