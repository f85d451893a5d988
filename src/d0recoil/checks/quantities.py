"""The quantities in which a sample's files may have been cut, as histograms."""

from __future__ import annotations

import re
from typing import Literal, TypeAlias

import awkward as ak
import numpy as np

from d0recoil._typing import Booleans, Floats
from d0recoil.checks.spectrum import Grid, Spectrum, coarse_asinh
from d0recoil.events import Selection
from d0recoil.events.records import dilepton, invariant_mass, true_mass, weights
from d0recoil.kinematics import column, components, field, magnitude

Role: TypeAlias = Literal["Z data", "W data", "generator W", "Z simulation", "W simulation"]

GEV, ETA, JETS = Grid(0.0, 0.25, 1200), Grid(0.0, 0.01, 600), Grid(-0.5, 1.0, 2)
JET_COUNT = "jets: "  # before the name of the column
_JET_COLUMN = re.compile(
    r"(n|num)_?(good)?_?jets?_?\d*|jets?_?(n|count|multiplicity)", re.IGNORECASE
)


def _size(vectors: ak.Array) -> Floats:
    return magnitude(*components(vectors))


def _abs_eta(vectors: ak.Array, pt: Floats, shift: Floats | None = None) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = column(field(vectors, "pz")) / pt
    return coarse_asinh(np.abs(slope if shift is None else slope + shift))


def _etas(
    events: ak.Array, leptons: list[tuple[ak.Array, Floats]], radius: float | None
) -> dict[str, Floats]:
    """Of the lepton that lies furthest out. The last entry is what the selection cuts on."""
    shifts: dict[str, Floats | None] = {"lepton |η|": None}
    if radius is not None and "vertex_z" in events.fields:
        shifts["detector |η|"] = column(events["vertex_z"]) / radius
    return {
        name: np.maximum.reduce([_abs_eta(each, pt, shift) for each, pt in leptons])
        for name, shift in shifts.items()
    }


def _true_boson(events: ak.Array) -> dict[str, Floats]:
    if "boson" not in events.fields:
        return {}
    found = {"boson pT": _size(events["boson"])}
    return found if (mass := true_mass(events)) is None else found | {"boson mass": mass}


def _spectra(
    values: dict[str, Floats], weight: Floats, passes: dict[str, Booleans]
) -> dict[str, Spectrum]:
    """Each quantity for the events that pass the cuts on all the others."""
    found = {}
    for name, each in values.items():
        others = [mask for cut, mask in passes.items() if cut != name]
        used = np.logical_and.reduce(others) if others else None
        found[name] = Spectrum.of(ETA if "η" in name else GEV, each, weight, used)
    return found


def w_spectra(
    events: ak.Array, cuts: Selection, radius: float | None, *, simulated: bool
) -> dict[str, Spectrum]:
    """Of selected W data, or of a simulation's W events before the selection."""
    lepton = events["lepton"]
    (lx, ly), (mx, my) = components(lepton), components(events["met"])
    pt, met, u = magnitude(lx, ly), magnitude(mx, my), magnitude(lx + mx, ly + my)
    mt = np.sqrt(np.maximum((pt + met) ** 2 - u * u, 0.0))
    etas = _etas(events, [(lepton, pt)], radius)
    values = {"lepton pT": pt, **etas, "MET": met, "MT": mt, "recoil": u}
    if not simulated:
        return _spectra(values, weights(events), {})
    eta = list(etas)[-1]
    passes = {
        "lepton pT": pt > cuts.lepton_pt,
        eta: etas[eta] < cuts.lepton_eta,
        "MET": met > cuts.min_met,
        "MT": (mt > cuts.mt[0]) & (mt < cuts.mt[1]),
        "recoil": u < cuts.max_recoil,
    }
    return _spectra(values | _true_boson(events), weights(events), passes)


def z_spectra(
    events: ak.Array, cuts: Selection, radius: float | None, *, simulated: bool
) -> dict[str, Spectrum]:
    """Of selected Z data, or of a simulation's Z events before the selection."""
    leptons = [(events[name], _size(events[name])) for name in ("l1", "l2")]
    (_, first), (_, second), boson = *leptons, dilepton(events)
    etas, mass = _etas(events, leptons, radius), invariant_mass(boson)
    values = {
        "lepton pT": np.minimum(first, second),
        "leading lepton pT": np.maximum(first, second),
        **etas,
        "dilepton mass": mass,
        "dilepton pT": _size(boson),
    }
    passes = {}
    if simulated:
        eta, lightest = list(etas)[-1], max(cuts.z_mass[0], cuts.library_min_mass)
        values |= {"boson pT": _size(events["boson"])} if "boson" in events.fields else {}
        passes = {
            "lepton pT": values["lepton pT"] > cuts.lepton_pt,
            eta: etas[eta] < cuts.lepton_eta,
            "dilepton mass": (mass > lightest) & (mass < cuts.z_mass[1]),
        }
    found = _spectra(values, weights(events), passes)
    for name in filter(_JET_COLUMN.fullmatch, events.fields):
        found[JET_COUNT + name] = Spectrum.of(JETS, column(events[name]), weights(events))
    return found


def generator_spectra(events: ak.Array, cuts: Selection) -> dict[str, Spectrum]:
    """The boson of all events, and the leptons of those that the selection might take."""
    lepton, neutrino, weight = events["l1"], events["l2"], weights(events)
    pt, unseen = _size(lepton), _size(neutrino)
    eta = _abs_eta(lepton, pt)
    values = {
        "lepton pT": pt,
        "lepton |η|": eta,
        "neutrino pT": unseen,
        "neutrino |η|": _abs_eta(neutrino, unseen),
    }
    passes = {"lepton pT": pt > cuts.lepton_pt, "lepton |η|": eta < cuts.lepton_eta}
    return _spectra(values, weight, passes) | _spectra(_true_boson(events), weight, {})
