"""A recoil correction as a correctionlib set, with nothing lost.

correctionlib has no variables of its own, so the inputs serve as such: a chain of steps turns the
recoil's components into residuals in widths, applies the shapes, and turns them back.
"""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np

from d0recoil._typing import Floats
from d0recoil._version import __version__
from d0recoil.correction import RecoilCorrection
from d0recoil.correction._loops import ACROSS, ALONG, CORE, MEAN, OFFSET_X, OFFSET_Y
from d0recoil.errors import InputError
from d0recoil.export._nodes import Formulas, Node, chain, formula, grid, open_ended, variables
from d0recoil.recoil.trends import PT_SCALE, STEPS

FORMAT_VERSION = 1
_PT, _PHI, _ALONG, _ACROSS = "boson_pt", "boson_phi", "u_parallel", "u_perpendicular"
_INPUTS = {
    _PT: "The true boson's pT before FSR, in GeV",
    _PHI: "The true boson's azimuth, in radians",
    _ALONG: "The simulated recoil along the true boson, in GeV. Its mean is negative",
    _ACROSS: "The simulated recoil along the true boson rotated by +90 degrees, in GeV",
}
Steps = list[tuple[str, Node]]


def _cells(*tables: Floats) -> tuple[list[Any], list[Floats]]:
    """Unit bins between the nodes, and for each its corner and each table's values around it."""
    shape = [size - 1 for size in tables[0].shape]
    corner = np.indices(shape).reshape(len(shape), -1)
    around = [
        table[tuple(corner + np.array(step)[:, None])]
        for table in tables
        for step in product((0, 1), repeat=len(shape))
    ]
    bins = [{"n": int(n), "low": 0.0, "high": float(n)} for n in shape]
    return bins, list(np.column_stack([*corner, *around]))


def _linear(names: str, table: int = 0) -> str:
    """The interpolation of one of `_cells`'s tables, in these variables."""

    def between(depth: int, first: int) -> str:
        if depth == len(names):
            return f"[{first}]"
        way, half = f"({names[depth]}-[{depth}])", 2 ** (len(names) - depth - 1)
        return f"((1-{way})*{between(depth + 1, first)}+{way}*{between(depth + 1, first + half)})"

    return between(0, len(names) + table * 2 ** len(names))


class _Category:
    """The steps of one category. pT and the conditions have become places on their grids."""

    def __init__(self, correction: RecoilCorrection, index: int, formulas: Formulas) -> None:
        self.map, self.index, self.formulas = correction.recoil_map, index, formulas
        self.conditions = correction.conditions.conditions

    def table(self, expression: str, names: list[str], axes: list[str], *tables: Floats) -> Node:
        bins, rows = _cells(*tables)
        content = self.formulas.each(formula(expression, *names), rows)
        return grid(dict(zip(axes, bins, strict=True)), content)

    def trends(self, name: str, *, new: bool) -> Steps:
        """From a component to its residual in widths, or back by the ``new`` trends."""
        tables, sign = (self.map.new, "+") if new else (self.map.old, "-")
        shifts: Steps = []
        widths: Steps = []
        for term, nodes in enumerate(tables.nodes[:, self.index]):
            axes = [_PT, *self.conditions[term : term + 1]]
            own = nodes if self.conditions else nodes[:, 0]
            first, second, third = (_linear("yz"[: len(axes)], table) for table in range(3))
            phi, names = "zt"[len(axes) - 1], [name, *axes, _PHI]
            if name == _ALONG:
                pt = f"{PT_SCALE}*y/({STEPS}-y)"
                shift = f"{first}*cos({phi})+{second}*sin({phi})-{third}*{pt}"
                quantities = OFFSET_X, OFFSET_Y, MEAN, ALONG
            else:
                shift = f"{second}*cos({phi})-{first}*sin({phi})"
                quantities = OFFSET_X, OFFSET_Y, ACROSS  # type: ignore[assignment]
            *added, width = (own[..., each] for each in quantities)
            shifts.append((name, self.table(f"x{sign}({shift})", names, axes, *added)))
            scaled = f"x{'*' if new else '/'}{first}"
            widths.append((name, self.table(scaled, names[:-1], axes, width)))
        return widths + shifts if new else shifts + widths

    def shape(self, name: str, step: int) -> Steps:
        """Within the rule, the inputs that it does not need hold the places in its table."""
        table = (self.map.along if name == _ALONG else self.map.across)[step, self.index]
        rows, along, *across = np.subtract(table.shape, 1)
        squeezed = f"x/sqrt(x*x+{CORE**2})"
        places = [
            (_PT, formula(f"x*{rows}/{STEPS}", (*self.conditions, _PT)[step])),
            (_PHI, formula(f"(1+{squeezed})*{along / 2}", _ALONG)),
            *((_ALONG, formula(f"abs({squeezed})*{n}", _ACROSS)) for n in across),
        ]
        axes = [each for each, _ in places]
        factor = self.table(f"x*{_linear('yzt'[: len(axes)])}", [name, *axes], axes, table)
        return [(name, chain(places, factor))]

    def component(self, name: str) -> Node:
        steps, last = self.trends(_ALONG, new=False), len(self.conditions)
        steps += self.trends(name, new=False) if name == _ACROSS else []
        for step in range(last + 1):
            steps += self.shape(name, step)
            if name == _ACROSS and step < last:  # the next step reads the new z∥
                steps += self.shape(_ALONG, step)
        *steps, (_, result) = steps + self.trends(name, new=True)
        return chain(steps, result)


def _component(correction: RecoilCorrection, name: str) -> Node:
    known, formulas = correction.conditions, Formulas()
    places = [(_PT, formula(f"{STEPS}*x/(x+{PT_SCALE})", _PT))]
    for column, warp in zip(known.conditions, correction.recoil_map.old.warps, strict=False):
        distance = "(min(max(x,[0]),[1])-[0])"
        place = formula(f"{distance}/([2]*{distance}+[3])", column)
        places.append((column, place | {"parameters": warp.tolist()}))
    parts = [_Category(correction, k, formulas).component(name) for k in range(known.size)]
    edges = {column: open_ended(lower) for column, lower in known.categories.items()}
    columns = dict.fromkeys(known.names, "A column of the event, as in the Z events")
    return {
        "name": name,
        "description": f"The corrected {name}, in GeV.",
        "version": FORMAT_VERSION,
        "inputs": variables("real", _INPUTS | columns),
        "output": {"name": f"corrected_{name}", "type": "real"},
        "generic_formulas": formulas.nodes,
        "data": chain(places, grid(edges, parts) if edges else parts[0]),
    }


def recoil_correction_set(correction: RecoilCorrection) -> Node:
    """A recoil correction in full as correctionlib's JSON (schema 2).

    Parameters
    ----------
    correction
        Also one of its replicas or variations.

    Returns
    -------
    dict
        Plain values for `write_json`. The corrections ``u_parallel`` and ``u_perpendicular`` give
        the corrected components in GeV. Both take ``(boson_pt, boson_phi, u_parallel,
        u_perpendicular)``, and then the columns of ``correction.conditions.names``.
    """
    if taken := set(correction.conditions.names) & set(_INPUTS):
        raise InputError(f"The condition {taken.pop()!r} has the name of an input. Rename it.")
    return {
        "schema_version": 2,
        "description": f"A correction of the simulated recoil, from d0recoil {__version__}. "
        "MET = -(visible + u).",
        "corrections": [_component(correction, name) for name in (_ALONG, _ACROSS)],
    }
