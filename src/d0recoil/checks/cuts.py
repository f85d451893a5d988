"""Cuts that the files already had: what the edges of a sample's spectra mean, and the remedy."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from d0recoil._typing import Booleans, Floats
from d0recoil.checks.edge import find_edge, shortage
from d0recoil.checks.finding import ALARM, Finding
from d0recoil.checks.needs import Need
from d0recoil.checks.quantities import JET_COUNT, Role
from d0recoil.checks.spectrum import Grid, Spectrum
from d0recoil.detector import Detector

_LEAST_WITH_JETS, _LEAST_WITHOUT = 0.02, 0.2
_GAP_BINS, _GAP_DEPTH = (12, 25, 60), 0.25  # a gap has less than this share of its neighbours
_SELECTED = ("lepton pT", "lepton |η|", "detector |η|", "MET", "MT", "recoil", "dilepton mass")
_BOSON_PT = ("dilepton pT", "boson pT")
_WHO = {
    "Z data": "Z events",
    "W data": "W events",
    "generator W": "generator events",
    "Z simulation": "simulated Z events",
    "W simulation": "simulated W events",
}
_WHY = {
    "Z data": "The Z events are taken to have had no cuts but the selection's",
    "W data": "The templates have only the selection's cuts",
    "generator W": "The lepton's resolution and the recoil move events across the selection's cuts",
    "Z simulation": "A calibration moves events across the selection's cuts",
    "W simulation": "A calibration and the recoil's correction move events across the cuts",
}


def steepest(need: Need, grid: Grid, efficiency: Floats | float = 1.0) -> tuple[Floats, Booleans]:
    """The density that falls as fast as this need allows, and the bins in which to try an edge."""
    sign, slack = 1 if need.upper else -1, 1e-6
    outer = grid.edges[1:] if need.upper else grid.edges[:-1]
    exists = sign * (outer - (sign * np.inf if need.bound is None else need.bound)) < slack
    rise = need.slope(grid.centres) * grid.step
    logarithm = -sign * (rise.cumsum() - rise / 2)
    density = np.exp(np.maximum(logarithm - logarithm.max(), -700.0)) * exists * efficiency
    return density, sign * (outer - need.limit) < slack


def _efficiency(
    quantity: str, spectra: Mapping[str, Spectrum], detector: Detector
) -> Floats | float:
    """What the lepton model knows of, such as a trigger's turn-on, is no fault of the files."""
    tables, x = detector.efficiency, spectra[quantity].grid.centres
    if quantity.endswith("lepton pT") and tables.pt is not None:
        return tables.pt(x) ** (2 if quantity.startswith("leading") else 1)
    if "η" in quantity and tables.eta is not None:
        return (tables.eta.at_sinh_eta(np.sinh(x)) + tables.eta.at_sinh_eta(-np.sinh(x))) / 2
    return 1.0


def _message(role: Role, need: Need, end: float, *, sharp: bool) -> str:
    name, unit = need.quantity, "" if "η" in need.quantity else " GeV"
    side, reach = ("above", "up") if need.upper else ("below", "down")
    place = f"{end:.2f}" if "η" in name else f"{end:.1f} GeV"
    cause, of_boson = "a cut" if sharp else "a cut on a related quantity", name in _BOSON_PT
    if of_boson:  # with few events, the soft edge that jets leave looks sharp
        cause += " or a veto on jets" if need.upper else " or a required jet"
    elif not sharp and name.endswith("lepton pT") and role != "generator W":
        cause += " or a trigger's turn-on"
    seen = f"Far too few of the {_WHO[role]} have a {name} {side} {place}, as after {cause}."
    if sharp:
        seen = (
            f"The {_WHO[role]} end abruptly in {name}, with none {side} {place}, as after {cause}."
        )
    if of_boson:
        return (
            f"{seen} The recoil must be known for every boson whose recoil can pass the selection. "
            "Make the files again with no cut on the boson's pT or on jets."
        )
    remedy = f"Make the files again with events {reach} to {need.limit:.3g}{unit}"
    if name in _SELECTED:
        remedy += ", or tighten [selection]"
    if not sharp and role != "generator W" and ("lepton pT" in name or "η" in name):
        remedy += ", or give the efficiency in [detector.efficiency]"
    return f"{seen} {_WHY[role]}, so the fits are biased. {remedy}."


def cut_findings(
    role: Role,
    spectra: Mapping[str, Spectrum],
    needs: list[Need],
    detector: Detector,
    *,
    abrupt: bool = False,
) -> list[Finding]:
    """One finding for each end of each quantity. With ``abrupt``, only a sharp edge counts."""
    found, soft = [], []
    for need in needs:
        spectrum = spectra.get(need.quantity)
        if spectrum is None or not spectrum.events:
            continue
        efficiency = 1.0 if role == "generator W" else _efficiency(need.quantity, spectra, detector)
        density, tried = steepest(need, spectrum.grid, efficiency)
        (end, p_value), sharp = find_edge(spectrum, density, tried, upper=need.upper)
        p_value = 1.0 if abrupt and not sharp else p_value
        check, passed = "upper cut" if need.upper else "lower cut", p_value >= ALARM
        message = f"There is no sign of any {check} on {need.quantity} where events are needed."
        if not passed:
            message = _message(role, need, end, sharp=sharp)
        found.append(Finding(check, need.quantity, end, p_value, passed, message))
        soft.append(not passed and not sharp)
    if abrupt:
        return found
    # A cut on one quantity bends the others, and naming those would lead the user astray.
    if sum(not each.passed for each in found) > sum(soft):
        found = [each for each, is_soft in zip(found, soft, strict=True) if not is_soft]
    for name in (name for name in spectra if role == "W data" and "η" in name):
        found.append(_gap(name, spectra[name], _efficiency(name, spectra, detector)))
    jets = [(name, each) for name, each in spectra.items() if name.startswith(JET_COUNT)]
    return found + [_jets(role, name, each) for name, each in sorted(jets) if each.events]


def _gap(name: str, spectrum: Spectrum, efficiency: Floats | float) -> Finding:
    """The stretch of η that is emptiest beside its neighbours. At 0 it has only an outer one."""
    edges = spectrum.grid.edges
    counts, shape = (
        np.append(0, x.cumsum()) for x in (spectrum.counts, edges[1:] * 0 + efficiency)
    )
    width, start = np.meshgrid(_GAP_BINS, np.arange(len(edges) - 2 * max(_GAP_BINS)))
    inside, allowed = (x[start + width] - x[start] for x in (counts, shape))
    chances = []
    for low in (np.where(start, np.maximum(start - width, 0), width), start + width):
        high = np.where(low < start, start, low + width)
        beside, usual = (x[high] - x[low] for x in (counts, shape))
        share = _GAP_DEPTH * allowed / np.maximum(_GAP_DEPTH * allowed + usual, 1e-12)
        chances.append(shortage(inside, inside + beside, share) * (usual > 0))
    best = np.unravel_index(np.argmin(chance := np.maximum(*chances)), chance.shape)
    p_value = min(float(np.exp(chance[best])) * chance.size, 1.0)
    middle = float(edges[start[best]] + edges[start[best] + width[best]]) / 2
    message = f"There is no sign of a gap in {name}."
    if p_value < ALARM:
        message = (
            f"Hardly any W event has a {name} near {middle:.2f}, as after a cut on a "
            "calorimeter's crack. Templates that have leptons there bias the fits. Give the gap "
            "in the table eta of [detector.efficiency]."
        )
    return Finding("gap", name, middle, p_value, p_value >= ALARM, message)


def _jets(role: Role, name: str, spectrum: Spectrum) -> Finding:
    name, (none, some) = name.removeprefix(JET_COUNT), spectrum.counts
    vetoed = some == 0
    if none and some:  # leptons that count as jets spare the few events in which both are soft
        found, least = none, _LEAST_WITHOUT / 2
    else:
        found, least = 0.0, _LEAST_WITH_JETS if vetoed else _LEAST_WITHOUT
    p_value, share = float(np.exp(shortage(found, none + some, least))), float(some / (none + some))
    message = f"There is no sign of a requirement on {name}."
    if p_value < ALARM:
        cause = "jets were vetoed" if vetoed else "a jet was required, or leptons count as jets"
        many = f"{some:,.0f} of" if found else "all"
        message = (
            f"{name} is {'0' if vetoed else 'above 0'} in {many} {spectrum.events:,} {_WHO[role]}, "
            f"as if {cause}. A cut on jets is a cut on the recoil. Make the files again without "
            "it, or correct the column."
        )
    return Finding("jet requirement", name, share, p_value, p_value >= ALARM, message)
