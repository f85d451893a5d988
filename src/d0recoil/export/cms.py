"""A recoil correction with the names and inputs of CMS's Run 3 correctionlib files.

Those correct each component alone, given pT and the jet count. So a sample of the simulation's own
residuals is put at each pT and corrected in full, and each component's quantiles are matched.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from d0recoil._typing import Floats
from d0recoil._version import __version__
from d0recoil.correction import RecoilCorrection
from d0recoil.correction.recoil_map import compress_pt
from d0recoil.errors import InputError
from d0recoil.export._nodes import Formulas, Node, formula, grid, open_ended, variables
from d0recoil.recoil.trends import PT_SCALE, QUANTITIES, evaluate

FORMAT_VERSION = 1
_PT_BINS = 48
_NEAR = 0.15  # in compressed pT: the range of events that stand for a bin
_LEVELS = 0.5 + 0.5 * np.tanh(np.linspace(-4, 4, 27))  # the borders of groups of quantiles
_DIRECTIONS = 4  # of the boson, for each event
_USUAL_JETS = (0, 1, 2)


def _components(correction: RecoilCorrection, pt: float, fixed: dict[str, float]) -> Any:
    """Events at this pT: (simulated or corrected, u∥ or u⊥, event), and their weights."""
    known, tables = correction.conditions, correction.recoil_map.old
    weight, own_pt, along, across, *_ = sample = np.tile(correction.residuals, _DIRECTIONS)
    values, size = sample[4:], len(weight)
    for name, value in fixed.items():
        values[known.names.index(name)] = value
    turns = np.linspace(0, 1, size, endpoint=False) + 0.618 * (
        np.arange(size) % (size // _DIRECTIONS)
    )
    cos, sin = np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)
    category, trends = known.cells(values), np.empty((QUANTITIES, size))
    evaluate(tables, np.full(size, pt), values, category, trends)
    along, across = trends[2] + trends[3] * along, trends[4] * across
    old = trends[:2] + np.array([along * cos - across * sin, along * sin + across * cos])
    new = correction.recoil_map((pt * cos, pt * sin), old, values, category)
    projected = np.array([[x * cos + y * sin, y * cos - x * sin] for x, y in (old, new)])
    distance = (compress_pt(own_pt) - compress_pt(pt)) / _NEAR
    return projected, weight * np.exp(-0.5 * distance**2)


def _knots(values: Floats, weight: Floats) -> Floats:
    """The mean of each group of quantiles."""
    order = np.argsort(values)
    share = weight[order] / weight.sum()
    levels = np.concatenate([[0], _LEVELS, [1]])
    below, sums = (np.append(0, np.cumsum(each)) for each in (share, share * values[order]))
    return np.asarray(np.diff(np.interp(levels, below, sums)) / np.diff(levels))


def _quantile_map(old: Floats, new: Floats, weight: Floats, formulas: Formulas) -> Node:
    """Straight between the knots. Beyond them the shift stays as it is."""
    rise = 1e-4 * np.arange(len(_LEVELS) + 1)  # GeV, so that no two knots are equal
    x, y = _knots(old, weight) + rise, _knots(new, weight) + rise
    x, y = (np.concatenate([each[:1] - 1, each, each[-1:] + 1]) for each in (x, y))
    slope = np.diff(y) / np.diff(x)
    lines = formulas.each(formula("[1]+[2]*(x-[0])", "val"), zip(x, y, slope, strict=False))
    return grid({"val": np.round(x, 6).tolist()}, lines)


def _choice(name: str, content: dict[str, Node]) -> Node:
    entries = [{"key": key, "value": value} for key, value in content.items()]
    return {"nodetype": "category", "input": name, "content": entries}


def _jet_column(correction: RecoilCorrection, jets: str | None) -> str | None:
    names = correction.conditions.names
    found = [name for name in names if "jet" in name.lower()] if jets is None else [jets]
    if len(found) > 1 or not set(found) <= set(names):
        raise InputError(f"Say with jets= which of the columns {list(names)} counts the jets.")
    return found[0] if found else None


def cms_correction_set(
    correction: RecoilCorrection,
    *,
    jets: str | None = None,
    era: bool = False,
    response: float | None = None,
    resolution: float | None = None,
) -> Node:
    """A recoil correction in the form of CMS's Run 3 files, for frameworks that call those.

    That form loses the correlation of the two components, the offset in the laboratory, and all
    conditions but the jet count, which are averaged over. `recoil_correction_set` loses nothing.

    Parameters
    ----------
    correction
        Also one of its replicas.
    jets
        The column that the input ``njet`` stands for. By default, the one with "jet" in its name.
    era
        Whether a first input ``era`` comes before ``order``, as in files that hold several eras.
        Neither changes the result.
    response, resolution
        The relative changes of the uncertainties. The defaults are the statistical errors.

    Returns
    -------
    dict
        Plain values for `write_json`, with ``Recoil_correction_QuantileMapHist``,
        ``Recoil_correction_Rescaling`` and ``Recoil_correction_Uncertainty``.
    """
    column, varied = _jet_column(correction, jets), {}
    for name, each in correction.variations(response=response, resolution=resolution).items():
        quantity, way = name.split("_")
        key = {"response": "Resp", "resolution": "Resol"}[quantity] + way.capitalize()
        varied[key] = np.divide(each.scales, correction.scales)
    counts = correction.conditions.categories.get(column, _USUAL_JETS) if column else (0,)
    x = np.arange(2 * _PT_BINS) / (2 * _PT_BINS)
    pts = PT_SCALE * x / (1 - x)
    bins = {"njet": open_ended(counts), "ptll": open_ended(np.round(pts[::2], 4).tolist())}

    formulas, responses = Formulas(), []
    maps: dict[str, list[Node]] = {"Upara": [], "Uperp": []}
    rescalings: dict[str, list[Node]] = {"Upara": [], "Uperp": []}
    for count in counts:
        for pt in pts[1::2]:
            u, weight = _components(correction, pt, {column: count} if column else {})
            responses.append(-np.average(u[1, 0], weights=weight) / pt)
            # CMS corrects U = -(u + boson).
            for name, (old, new) in {"Upara": -u[:, 0] - pt, "Uperp": -u[:, 1]}.items():
                maps[name].append(_quantile_map(old, new, weight, formulas))
                means = np.average([old, new], axis=1, weights=weight)
                spreads = np.average(([old, new] - means[:, None]) ** 2, axis=1, weights=weight)
                line = *means, np.sqrt(spreads[1] / spreads[0])
                rescalings[name] += formulas.each(formula("[1]+[2]*(x-[0])", "val"), [line])

    def variation(scales: Floats, means: Any) -> Node:
        rows = [(scales[1], (scales[1] - scales[0]) * each) for each in means]
        return grid(bins, formulas.each(formula("[0]*x+[1]*y", "val", "ptll"), rows))

    uncertainties = {
        name: _choice("syst", {key: variation(scales, means) for key, scales in varied.items()})
        for name, means in {"Hpara": responses, "Hperp": np.zeros(len(responses))}.items()
    }
    contents = {
        "Rescaling": {name: grid(bins, nodes) for name, nodes in rescalings.items()},
        "QuantileMapHist": {name: grid(bins, nodes) for name, nodes in maps.items()},
        "Uncertainty": uncertainties,
    }
    return {
        "schema_version": 2,
        "description": f"A correction of the simulated recoil, from d0recoil {__version__}. "
        "H = -(MET + visible) and U = -(H + boson), both projected on the true boson.",
        "corrections": [
            {
                "name": f"Recoil_correction_{name}",
                "version": FORMAT_VERSION,
                "inputs": _inputs(list(parts), era=era, varied=list(varied)),
                "output": {"name": "outval", "type": "real"},
                "generic_formulas": formulas.nodes,
                "data": _choice("var", parts),
            }
            for name, parts in contents.items()
        ],
    }


def _inputs(components: list[str], *, era: bool, varied: list[str]) -> list[Node]:
    ignored = "Any text: the file holds one correction"
    return [
        *variables("string", dict.fromkeys(["era"] * era + ["order"], ignored)),
        *variables("real", {"njet": "The jet count", "ptll": "The true boson's pT, in GeV"}),
        *variables("string", {"var": " or ".join(components)}),
        *variables("real", {"val": "That component, in GeV"}),
        *variables("string", {"syst": ", ".join(varied)} if "Hpara" in components else {}),
    ]
