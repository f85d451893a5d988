"""Event records: awkward arrays whose fields are Cartesian vector arrays in GeV and float64.

=========  ==========================  ==============================================
Record     Always                      Optional
=========  ==========================  ==============================================
Z          ``l1, l2, met``             ``sum_et, weight, luminosity, vertex_z, boson``
W          ``lepton, met``             the same
Generator  ``l1, l2, boson, photons``  ``weight``
=========  ==========================  ==============================================

``boson`` is the true boson before FSR. In a generator record ``l1`` is the charged lepton, ``l2``
is the neutrino of a W or the second lepton of a Z, both after FSR, and ``photons`` is a list.
"""

from __future__ import annotations

from typing import Any, Literal, TypeAlias

import awkward as ak
import numpy as np

from d0recoil._typing import Floats
from d0recoil.errors import InputError
from d0recoil.kinematics import BEHAVIOR, column, components, momenta, recoil_from_met

Boson: TypeAlias = Literal["W", "Z"]

GENERATED = {"Z": ("l1", "l2"), "W": ("l", "nu")}  # the prefixes of l1 and l2 in flat columns
OPTIONAL = ("sum_et", "weight", "luminosity", "vertex_z")


def record(**fields: Any) -> ak.Array:
    """Put arrays of one length side by side, without copying them. None leaves a field out."""
    layouts = {name: ak.to_layout(field) for name, field in fields.items() if field is not None}
    lengths = {name: layout.length for name, layout in layouts.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"The columns differ in length: {lengths}.")
    layout = ak.contents.RecordArray(list(layouts.values()), list(layouts))
    return ak.Array(layout, behavior=BEHAVIOR)


def weights(events: ak.Array) -> Floats:
    """The events' weights, which are 1 where the record has none."""
    return column(events["weight"]) if "weight" in events.fields else np.ones(len(events))


def leptons(events: ak.Array) -> list[ak.Array]:
    """The one lepton of a W record, or the two of a Z record."""
    if not isinstance(events, ak.Array):
        remedy = " Pass its .events." if hasattr(events, "cutflow") else ""
        raise InputError(f"Expected an array of events, but got a {type(events).__name__}.{remedy}")
    if "lepton" in events.fields:
        return [events["lepton"]]
    if "l1" in events.fields and "l2" in events.fields:
        return [events["l1"], events["l2"]]
    raise InputError(
        f"Expected Z or W events, but got the fields {events.fields}. "
        "Make the records with d0recoil.events.z_events or w_events."
    )


def recoil(events: ak.Array) -> ak.Array:
    """The measured recoil of Z or W events, -(leptons + MET)."""
    visible = leptons(events)
    return recoil_from_met(events["met"], *visible)


def dilepton(events: ak.Array) -> ak.Array:
    """The measured boson of Z events: the sum of the two leptons."""
    first, second = events["l1"], events["l2"]
    return momenta(
        **{name: column(first[name]) + column(second[name]) for name in ("px", "py", "pz", "E")}
    )


def invariant_mass(vectors: ak.Array) -> Floats:
    """The mass of a record's Cartesian four-vectors."""
    px, py = components(vectors)
    pz, energy = column(vectors["pz"]), column(vectors["E"])
    return np.sqrt(np.maximum(energy**2 - px**2 - py**2 - pz**2, 0.0))
