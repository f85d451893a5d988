"""Records from arrays in memory, for notebooks and coffea."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import awkward as ak

from d0recoil.errors import InputError, warn
from d0recoil.events.cutflow import CutFlow, Selected
from d0recoil.events.records import OPTIONAL, Boson
from d0recoil.events.selection import Selection
from d0recoil.parsing.columns import Column, as_column, field_names, flat_values
from d0recoil.parsing.convert import USABLE, Converted, convert, dropped_message
from d0recoil.parsing.counting import USABLE_LEPTONS, Acceptance, convert_collection
from d0recoil.parsing.layout import COLLECTION, Layout, find_layout, generated_boson
from d0recoil.parsing.values import UnitCheck, Units, can_be_empty, informative

_VECTOR_NAMES = {"x": "px", "y": "py", "z": "pz", "rho": "pt", "tau": "mass", "m": "mass"}
_VECTOR_NAMES |= {"M": "mass", "t": "E", "e": "E", "energy": "E"}


def unusable_rows(cutflow: CutFlow) -> int:
    return cutflow.lost(USABLE) + cutflow.lost(USABLE_LEPTONS)


def _build(
    boson: Boson,
    source: Any,
    units: Units,
    partial: bool,
    *,
    generator: bool = False,
    count: Callable[[Layout, Mapping[str, Column]], Converted] | None = None,
) -> Selected:
    names = field_names(source)
    while True:
        layout = find_layout(boson, names, generator=generator, jagged=count is not None)
        columns = {name: as_column(name, source[name]) for name in layout.names}
        empty = [
            name
            for name in layout.optional
            if not (partial or can_be_empty(name) or informative(name, columns[name]))
            and len(flat_values(columns[name]))
        ]
        if not empty:
            break
        warn(f"No usable value is in {', '.join(empty)}. The events are made without it.")
        names = [name for name in names if name not in empty]
    check = UnitCheck(units)
    check.add(columns)
    check.conclude()
    result = count(layout, columns) if count else convert(layout, columns, units, {})
    if (dropped := unusable_rows(result.cutflow)) and not partial:
        message = dropped_message(dropped, len(result.passed), result.faults)
        if len(result.events) == 0:
            raise InputError(f"No event is left: {message} Check these columns.")
        warn(message)
    return Selected(result.events, result.cutflow)


def z_events(
    columns: Any, *, unit: str = "GeV", angles: str = "radians", partial: bool = False
) -> Selected:
    """Make Z records from flat columns.

    Parameters
    ----------
    columns
        A mapping or awkward record with ``l1_pt l1_eta l1_phi l2_pt l2_eta l2_phi met_pt met_phi``
        and optionally ``sum_et weight luminosity vertex_z boson_pt boson_phi``. Cartesian
        components work too, and so does the recoil (``u_*`` or ``recoil_*``) in place of MET.
        A lepton is massless unless it has a column ``*_mass`` or ``*_E``.
    unit, angles
        "GeV" or "MeV"; "radians" or "degrees". The records are always in GeV.
    partial
        The columns are one chunk of a larger sample. Unusable rows are then only counted in the
        cut flow, with no warning or error, and an optional column is never left out, so that
        the outcome does not depend on where the chunks end.

    Returns
    -------
    Selected
        The records, and a cut flow that counts the rows dropped as unusable.
    """
    return _build("Z", columns, Units(unit, angles), partial)


def w_events(
    columns: Any, *, unit: str = "GeV", angles: str = "radians", partial: bool = False
) -> Selected:
    """Make W records from ``l_pt l_eta l_phi met_pt met_phi``; otherwise like `z_events`."""
    return _build("W", columns, Units(unit, angles), partial)


def generator_events(
    columns: Any, *, unit: str = "GeV", angles: str = "radians", partial: bool = False
) -> Selected:
    """Make generator records from ``l_*`` and ``nu_*`` (W) or ``l1_*`` and ``l2_*`` (Z).

    The leptons are those after FSR, and ``photon_*``, flat or jagged, are their photons. The boson
    is the sum of all these, except for what ``boson_*`` columns state. Otherwise like `z_events`.
    """
    boson = generated_boson(field_names(columns))
    return _build(boson, columns, Units(unit, angles), partial, generator=True)


def _from_collection(
    boson: Boson,
    leptons: ak.Array,
    met: Any,
    acceptance: Acceptance,
    units: Units,
    partial: bool,
    extras: dict[str, Any],
) -> Selected:
    if unknown := sorted(set(extras) - {*OPTIONAL, "boson"}):
        raise InputError(f"Unknown column {unknown[0]!r}. Known: {', '.join(OPTIONAL)}, boson.")
    if not isinstance(leptons, ak.Array) or leptons.ndim != 2:
        raise InputError("Expected the leptons as an awkward array with a list for each event.")
    source: dict[str, Any] = {name: each for name, each in extras.items() if each is not None}
    for prefix, vectors in (("met", met), ("boson", source.pop("boson", None))):
        if vectors is not None:
            source |= _transverse_columns(prefix, vectors)
    wanted = {"pt", "eta", "phi", "px", "py", "pz", "mass", "E", "charge", "pdgId"}
    for field in leptons.fields:
        if (part := _VECTOR_NAMES.get(field, field)) in wanted:
            source[f"{COLLECTION}_{part}"] = leptons[field]

    def count(layout: Layout, columns: Mapping[str, Column]) -> Converted:
        return convert_collection(layout, columns, units, {}, acceptance, None)

    return _build(boson, source, units, partial, count=count)


def _transverse_columns(prefix: str, vectors: Any) -> dict[str, Any]:
    fields = {_VECTOR_NAMES.get(field, field): field for field in field_names(vectors)}
    return {
        f"{prefix}_{part}": vectors[fields[part]]
        for part in ("pt", "phi", "px", "py")
        if part in fields
    }


def z_events_from_leptons(
    leptons: ak.Array,
    met: Any,
    selection: Selection | None = None,
    *,
    radius: float | None = None,
    unit: str = "GeV",
    partial: bool = False,
    **columns: Any,
) -> Selected:
    """Make Z records of the events with exactly two accepted leptons, of opposite charge.

    Parameters
    ----------
    leptons
        A list of identified leptons for each event, with a momentum and ``charge`` or ``pdgId``:
        ``events.Muon[events.Muon.tightId]``, say. The harder one becomes ``l1``.
    met
        A vector for each event.
    selection, radius
        The pT and η cuts that a lepton must pass to count, as in `select_z`.
    unit, partial
        As in `z_events`.
    **columns
        Any of ``sum_et, weight, luminosity, vertex_z`` and the true ``boson``.
    """
    acceptance = Acceptance(selection or Selection(), radius)
    return _from_collection("Z", leptons, met, acceptance, Units(unit), partial, columns)


def w_events_from_leptons(
    leptons: ak.Array,
    met: Any,
    selection: Selection | None = None,
    *,
    radius: float | None = None,
    unit: str = "GeV",
    partial: bool = False,
    **columns: Any,
) -> Selected:
    """Make W records of the events with just one accepted lepton. See `z_events_from_leptons`."""
    acceptance = Acceptance(selection or Selection(), radius)
    return _from_collection("W", leptons, met, acceptance, Units(unit), partial, columns)
