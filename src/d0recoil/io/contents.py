"""What a file's first events show: their process, their truth, and columns for the recoil."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from iminuit import Minuit

from d0recoil._typing import Floats
from d0recoil.errors import InputError, holding_warnings
from d0recoil.events import Selection
from d0recoil.events.records import Boson, dilepton, invariant_mass, leptons
from d0recoil.io.experiments import FirstRows
from d0recoil.io.run_card import Stated
from d0recoil.kinematics import column, components, magnitude
from d0recoil.parsing.columns import Lists, flat_values, unlisted
from d0recoil.parsing.plan import Plan, Request
from d0recoil.parsing.reader import Reader
from d0recoil.parsing.rounding import off_grid
from d0recoil.parsing.values import usable
from d0recoil.simulation.spectra import Z_MASS
from d0recoil.templates.line_shape import BinnedShape

_ROWS, _MASS_ROWS, _FEWEST_MASSES = 5000, 3_000_000, 2000
_VERTICES = ("npv", "PV_npvs", "npvs", "nvtx", "n_vtx", "nvertices", "NPrimaryVertices", "pvxp_n")
_JET_COUNTS = ("njets", "n_jets", "njet", "jet_n")
_JET_PT, _BETWEEN = 30, 86  # GeV; the second lies between the W and the Z
_MANY_PAIRS = 0.1  # a share of events with two hard leptons that no W sample has
_FEWEST_PAIRS, _REAL_MET = 30, 40.0  # GeV; a median that pile-up alone does not reach
# NanoAOD's jets include the leptons, which would put Z and W events into different categories.
_NO_LEPTON = "(Jet_muEF < 0.5) & (Jet_chEmEF < 0.5)"
_NANOAOD = frozenset({"luminosityBlock", "PV_npvs", "Jet_muEF"})  # a skim keeps only some
_WEIGHT_SETS = {"pdf": ("LHEPdfWeight", "hessian"), "scale": ("LHEScaleWeight", "envelope")}
_BACKGROUND_NAME = re.compile(r"(?<![a-z])(top|tt|ttbar|ttjets|ww|wz|zz|diboson)(?![a-z])")


@dataclass
class Contents:
    """``process`` is "Z", "W", "top" or "other", where the file's truth or its events tell."""

    process: str | None = None
    has_truth: bool = False
    has_mass: bool = False
    has_charge: bool = False
    eta_reach: float | None = None
    conditions: dict[str, str] = field(default_factory=dict)
    variations: dict[str, dict[str, str]] = field(default_factory=dict)
    line_shape: dict[str, Stated] = field(default_factory=dict)
    unlike_z: bool = False  # its lepton pairs have no Z peak, or come with real MET


def named_background(path: str) -> str | None:
    """The background that a file's name suggests."""
    found = _BACKGROUND_NAME.search(re.split(r"[/\\]", path)[-1].lower())
    return found and ("top" if found[1].startswith("t") else found[1])


def _one_number(rows: FirstRows, texts: list[str | None]) -> str | None:
    for text in filter(None, texts):
        with suppress(InputError):
            if not isinstance(values := unlisted(rows(text)), Lists) and len(np.unique(values)) > 1:
                return text
    return None


def _conditions(rows: FirstRows, unit: str) -> dict[str, str]:
    names, least = rows.names, _JET_PT * (1000 if unit == "MeV" else 1)
    pt, counts = names.find("Jet_pt"), [names.find(each) for each in _JET_COUNTS]
    if pt and not _NANOAOD.isdisjoint(names.all):
        jets = [names.find("njets"), f"sum(({pt} > {least}) & {_NO_LEPTON})"]
    else:
        jets = [names.find("njets"), pt and f"sum({pt} > {least})", *counts]
    found = {"npv": [names.find(each) for each in _VERTICES], "njets": jets}
    return {name: text for name, texts in found.items() if (text := _one_number(rows, texts))}


def _variations(rows: FirstRows) -> dict[str, dict[str, str]]:
    found = {}
    for name, (theirs, kind) in _WEIGHT_SETS.items():
        lists = rows(theirs) if theirs in rows.names.all else None
        if isinstance(lists, Lists) and len(lists) and 1 < lists.counts.min() == lists.counts.max():
            found[name] = {"column": theirs, "kind": kind}
    return found


def fit_line_shape(masses: Floats, weights: Floats | None = None) -> dict[str, Stated]:
    """A running-width Breit-Wigner times an exponential, for the partons and the acceptance."""
    if len(masses) < _FEWEST_MASSES:
        return {}
    centre = float(np.median(masses))
    edges = centre + np.linspace(-5, 5, 101)
    counts = np.histogram(masses, edges, weights=weights)[0]
    squares = np.histogram(masses, edges, weights=None if weights is None else weights**2)[0]
    if counts.sum() <= 0 or np.count_nonzero(counts) < len(counts) / 2:
        return {}
    shape, offsets = BinnedShape(edges), (edges[1:] + edges[:-1]) / 2 - centre

    def chi2(mass: float, width: float, slope: float) -> float:
        expected = shape(mass, width) * np.exp(slope * offsets)
        logs = np.log(expected / expected.sum() * len(counts))
        return float(-2 * counts.sum() / squares.sum() * counts @ logs)

    minuit = Minuit(chi2, mass=centre, width=2.2, slope=0.0)
    minuit.errors, minuit.limits = (0.01, 0.01, 0.01), [(edges[0], edges[-1]), (0.1, 10), (-1, 1)]
    if not minuit.migrad().hesse().valid:
        return {}
    return {
        name: Stated(
            round(minuit.values[name], 4),
            f"GUESS: fitted to boson_mass, ± {minuit.errors[name]:.4f}. Put the generator's own",
        )
        for name in ("mass", "width")
    }


def _line_shape(rows: FirstRows, settings: Mapping[str, Any]) -> dict[str, Stated]:
    masses = flat_values(rows("boson_mass", _MASS_ROWS)).astype(float)
    text = settings.get("columns", {}).get("weight") or rows.names.find("weight")
    weights = np.ones(len(masses))
    if text and "ignore" not in settings:
        weights = flat_values(rows(text, _MASS_ROWS)).astype(float)
    good = usable("boson_mass", masses) & usable("weight", weights)
    masses, marks = masses[good] / (1000 if settings["unit"] == "MeV" else 1), np.flatnonzero(good)
    boson = "Z" if 2 * np.count_nonzero(masses > _BETWEEN) > len(masses) else "W"
    return fit_line_shape(off_grid(masses, boson, 1.0, marks, marks), weights[good])


def _lacks_peak(masses: Floats) -> bool:
    """A flat spectrum has 40% of the pairs within 10 GeV of the Z within 4, and a Z 60% or more."""
    near, total = (np.count_nonzero(abs(masses - Z_MASS) < reach) for reach in (4, 10))
    return bool(total and near / total + np.sqrt(1 / total) < 0.52)


def look_inside(
    rows: FirstRows, settings: Mapping[str, Any], boson: Boson, process: str | None
) -> Contents:
    """Of reconstructed events with these settings. ``process`` is what their GenPart shows."""
    names, jagged = rows.names, "leptons" in settings
    flat_truth = any(
        names.find(f"boson_{a}") and names.find(f"boson_{b}")
        for a, b in (("pt", "phi"), ("px", "py"))
    )
    found = Contents(
        process=process or (boson if flat_truth and not jagged else None),
        has_truth=bool(process or flat_truth),
        has_mass=bool(process or names.find("boson_mass")),
        has_charge=jagged,
        conditions=_conditions(rows, settings["unit"]),
        variations=_variations(rows),
    )
    with suppress(InputError), holding_warnings():  # the run will say what is wrong
        if flat_truth and names.find("boson_mass"):
            found.line_shape = _line_shape(rows, settings)
        if found.process is None and found.line_shape:
            found.process = "Z" if float(found.line_shape["mass"].value) > _BETWEEN else "W"
        plan = Plan.of(Reader(**settings), Request(boson, Selection(lepton_eta=5)), names)
        chunk = plan.convert(next(rows.table.chunks(plan.needed(), _ROWS)))
        events = chunk.events
        if flat_truth and boson == "Z" and len(events) > _MANY_PAIRS * len(chunk.passed):
            found.process = found.process or "Z"
        if "l_charge" in events.fields:
            found.has_charge = bool(np.isfinite(column(events["l_charge"])).all())
        if boson == "Z" and len(events) >= _FEWEST_PAIRS:
            met = np.median(magnitude(*components(events["met"])))
            found.unlike_z = bool(met > _REAL_MET) or _lacks_peak(invariant_mass(dilepton(events)))
        if len(events) and not jagged:
            found.eta_reach = float(np.max(np.abs(leptons(events)[0].eta)))
    return found
