"""Event records: awkward arrays whose fields are Cartesian vector arrays in GeV and float64.

=========  ==========================  ==============================================
Kind       Always                      Optional
=========  ==========================  ==============================================
Z          ``l1, l2, met``             ``sum_et, weight, luminosity, vertex_z, boson,
                                       l1_charge, l2_charge``
W          ``lepton, met``             the same, with ``l_charge``
Generator  ``l1, l2, boson, photons``  ``weight, charge``
=========  ==========================  ==============================================

``boson`` is the true boson before FSR. In a generator record ``l1`` is the charged lepton, ``l2``
is the neutrino of a W or the second lepton of a Z, both after FSR, ``photons`` is a list, and
``charge`` is that of ``l1``. Any record may have further columns that the user named.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import awkward as ak
import numpy as np

from d0recoil._typing import Floats
from d0recoil.errors import InputError
from d0recoil.kinematics import BEHAVIOR, column, components, momenta, recoil_from_met

Boson: TypeAlias = Literal["W", "Z"]

GENERATED = {"Z": ("l1", "l2"), "W": ("l", "nu")}  # the prefixes of l1 and l2 in flat columns
OPTIONAL = ("sum_et", "weight", "luminosity", "vertex_z")
CHARGES = {"Z": ("l1_charge", "l2_charge"), "W": ("l_charge",)}
RESERVED = ("lepton", "l1", "l2", "met", "boson", "photons", "fsr", "charge", "measured_boson",
            "recoil", "floored", "activity_efficiency")  # fmt: skip
_KIND = "d0recoil"
_FIELDS = {
    "W": {"lepton", "met"},
    "Z": {"l1", "l2", "met"},
    "generator": {"l1", "l2", "boson", "photons"},
}


def record(kind: str | None = None, /, **fields: Any) -> ak.Array:
    """Put arrays of one length side by side, without copying them. None leaves a field out.

    ``kind`` is "Z", "W", "generator Z" or "generator W". It survives cuts and new fields.
    """
    layouts = {name: ak.to_layout(field) for name, field in fields.items() if field is not None}
    common_length(layouts)
    layout = ak.contents.RecordArray(
        list(layouts.values()), list(layouts), parameters={_KIND: kind} if kind else None
    )
    return ak.Array(layout, behavior=BEHAVIOR)


def common_length(columns: Mapping[str, Any]) -> int:
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"The columns differ in length: {lengths}.")
    return next(iter(lengths.values()), 0)


def kind_of(events: ak.Array) -> str | None:
    """What the records say they are, or else what their fields show."""
    if not isinstance(events, ak.Array):
        remedy = " Pass its .events." if hasattr(events, "cutflow") else ""
        raise InputError(f"Expected an array of events, but got a {type(events).__name__}.{remedy}")
    fields = set(events.fields)
    shown = next((kind for kind, needed in _FIELDS.items() if needed <= fields), None)
    return shown and (events.layout.purelist_parameter(_KIND) or shown)


def require_kind(events: ak.Array, kind: str) -> None:
    """Generator records that were put together by hand may stand for either boson."""
    if (found := kind_of(events)) not in (kind, kind.partition(" ")[0]):
        maker = kind.partition(" ")[0].lower()
        raise InputError(
            f"Expected {kind} events, but got {found} events."
            if found
            else f"Expected {kind} events, but got the fields {events.fields}. "
            f"Make the records with d0recoil.events.{maker}_events."
        )


def named_columns(events: ak.Array) -> dict[str, ak.Array]:
    """The columns of numbers that the user added, which every stage hands on."""
    own = {*OPTIONAL, *RESERVED}
    return {n: events[n] for n in events.fields if n not in own and not events[n].fields}


def weights(events: ak.Array) -> Floats:
    """The events' weights, which are 1 where the record has none."""
    return column(events["weight"]) if "weight" in events.fields else np.ones(len(events))


def leptons(events: ak.Array) -> list[ak.Array]:
    """The one lepton of a W record, or the two of a Z record."""
    kind_of(events)  # refuses what is no array
    if "lepton" in events.fields:
        return [events["lepton"]]
    if "l1" in events.fields and "l2" in events.fields:
        return [events["l1"], events["l2"]]
    raise InputError(
        f"Expected Z or W events, but got the fields {events.fields}. "
        "Make the records with d0recoil.events.z_events or w_events."
    )


def recoil(events: ak.Array) -> ak.Array:
    """The measured recoil of Z or W events, -(leptons + MET).

    Parameters
    ----------
    events
        Z or W records.

    Returns
    -------
    awkward.Array
        The recoil of each event, as Momentum2D in GeV.
    """
    visible = leptons(events)
    return recoil_from_met(events["met"], *visible)


def dilepton(events: ak.Array) -> ak.Array:
    """The measured boson of Z events: the sum of the two leptons.

    Parameters
    ----------
    events
        Z records.

    Returns
    -------
    awkward.Array
        The four-momentum of each pair, in GeV.
    """
    first, second = events["l1"], events["l2"]
    return momenta(
        **{name: column(first[name]) + column(second[name]) for name in ("px", "py", "pz", "E")}
    )


def hide_lepton(z: ak.Array, hidden: str) -> ak.Array:
    """Z records as W records, in which the lepton "l1" or "l2" has become the neutrino."""
    seen = "l1" if hidden == "l2" else "l2"
    px, py = np.add(components(z["met"]), components(z[hidden]))
    own = {
        name: z[name] for name in z.fields if not name.startswith(("l1", "l2")) and name != "met"
    }
    charge = z[f"{seen}_charge"] if f"{seen}_charge" in z.fields else None
    lepton = momenta(**{axis: column(z[seen][axis]) for axis in ("px", "py", "pz", "E")})
    return record("W", lepton=lepton, met=momenta(px=px, py=py), l_charge=charge, **own)


def true_mass(events: ak.Array) -> Floats | None:
    """That of the true boson, if the events have it."""
    if "boson_mass" in events.fields:
        return column(events["boson_mass"])
    known = "boson" in events.fields and "E" in events["boson"].fields
    return invariant_mass(events["boson"]) if known else None


def invariant_mass(vectors: ak.Array) -> Floats:
    """The mass of a record's Cartesian four-vectors."""
    px, py = components(vectors)
    pz, energy = column(vectors["pz"]), column(vectors["E"])
    return np.sqrt(np.maximum(energy**2 - px**2 - py**2 - pz**2, 0.0))
