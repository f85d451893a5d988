"""Records from arrays in memory, for notebooks and coffea."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any

import awkward as ak

from d0recoil.errors import InputError, warn
from d0recoil.events.cutflow import Selected
from d0recoil.events.records import RESERVED, common_length
from d0recoil.events.selection import Selection
from d0recoil.parsing.columns import Column, Lists, as_column, field_names, flat_values
from d0recoil.parsing.layout import COLLECTION, KNOWN, generated_boson
from d0recoil.parsing.naming import Names
from d0recoil.parsing.plan import Plan, Request
from d0recoil.parsing.reader import Reader
from d0recoil.parsing.tally import Tally
from d0recoil.parsing.values import Units, can_be_empty, informative

_VECTOR_NAMES = {"x": "px", "y": "py", "z": "pz", "rho": "pt", "tau": "mass", "m": "mass"}
_VECTOR_NAMES |= {"M": "mass", "t": "E", "e": "E", "energy": "E"}


def _build(
    request: Request, source: Any, units: Units, partial: bool, leptons: str | None = None
) -> Selected:
    reader = Reader.model_validate(vars(units) | {"leptons": leptons})
    names, blank = Names(field_names(source)), list[str]()
    while True:
        plan = Plan.of(reader, request, names, blank)
        optional = {name: plan.columns[name](source) for name in plan.layout.optional}
        empty = [
            name
            for name, values in optional.items()
            if not (partial or can_be_empty(name) or informative(name, values))
            and len(flat_values(values))
        ]
        if not empty:
            break
        warn(f"No usable value is in {', '.join(empty)}. The events are made without it.")
        blank += empty
    chunk = plan.convert(source)
    if not partial:
        tally = Tally.of(chunk._replace(counts={}))
        if chunk.faults and not len(chunk.events):
            raise InputError(f"No event is left: {tally.notices()[0]} Check these columns.")
        warn(*tally.notices())
    events, taken = chunk.events, {*KNOWN, *RESERVED, *plan.needed()}
    for name, values in _plain_columns(source, [n for n in names.all if n not in taken]).items():
        common_length({name: values, "the others": chunk.passed})
        events = ak.with_field(events, values[chunk.passed], name)
    return Selected(events, chunk.cutflow)


def _plain_columns(source: Any, names: list[str]) -> Mapping[str, Column]:
    """Those with one number for each event."""
    found = {}
    for name in names:
        with contextlib.suppress(InputError):
            found[name] = as_column(name, source[name])
    return {name: values for name, values in found.items() if not isinstance(values, Lists)}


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
        A lepton is massless unless it has a column ``*_mass`` or ``*_E``. Its charge is
        ``l1_charge`` or ``l2_charge``. Any further column of one number for each event becomes
        a field of the records, as it is.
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

    Examples
    --------
    >>> columns = {
    ...     "l1_pt": [48.0, 55.0], "l1_eta": [0.1, 0.3], "l1_phi": [0.0, 0.0],
    ...     "l2_pt": [44.0, 35.0], "l2_eta": [-0.2, -0.5], "l2_phi": [3.1, 3.14],
    ...     "met_pt": [2.0, 1.0], "met_phi": [3.0, 1.5],
    ... }
    >>> z, cutflow = z_events(columns)
    >>> from d0recoil.events import dilepton
    >>> [round(mass) for mass in dilepton(z).mass.tolist()]
    [93, 95]
    """
    return _build(Request("Z"), columns, Units(unit, angles), partial)


def w_events(
    columns: Any, *, unit: str = "GeV", angles: str = "radians", partial: bool = False
) -> Selected:
    """Make W records from flat columns.

    Parameters
    ----------
    columns
        A mapping or awkward record with ``l_pt l_eta l_phi met_pt met_phi``. The lepton's charge is
        ``l_charge``. Other forms and further columns are as in `z_events`.
    unit
        The unit of the given energies and momenta, "GeV" or "MeV". The records are always in GeV.
    angles
        The unit of the given angles, "radians" or "degrees".
    partial
        Whether these events are one chunk of a larger sample, as in `z_events`.

    Returns
    -------
    Selected
        The records in GeV, and a cut flow that counts the events that were dropped.

    Examples
    --------
    >>> columns = {
    ...     "l_pt": [40.0, 28.0], "l_eta": [0.2, -0.7], "l_phi": [0.0, 1.0],
    ...     "met_pt": [37.0, 33.0], "met_phi": [3.1, -2.0],
    ... }
    >>> w, cutflow = w_events(columns)
    >>> w.fields, cutflow.passed
    (['lepton', 'met'], 2)
    """
    return _build(Request("W"), columns, Units(unit, angles), partial)


def generator_events(
    columns: Any, *, unit: str = "GeV", angles: str = "radians", partial: bool = False
) -> Selected:
    """Make generator records from flat columns.

    Parameters
    ----------
    columns
        A mapping or awkward record with the leptons after FSR: ``l_*`` and ``nu_*`` for a W, or
        ``l1_*`` and ``l2_*`` for a Z. ``photon_*``, flat or jagged, are their photons. The boson is
        the sum of all these, except for what ``boson_*`` columns state.
    unit
        The unit of the given energies and momenta, "GeV" or "MeV". The records are always in GeV.
    angles
        The unit of the given angles, "radians" or "degrees".
    partial
        Whether these events are one chunk of a larger sample, as in `z_events`.

    Returns
    -------
    Selected
        The records in GeV, and a cut flow that counts the events that were dropped.
    """
    request = Request(generated_boson(field_names(columns)), generator=True)
    return _build(request, columns, Units(unit, angles), partial)


def _from_collection(
    request: Request, leptons: ak.Array, met: Any, unit: str, partial: bool, extras: dict[str, Any]
) -> Selected:
    Reader(columns={name: name for name in extras if name != "boson"})  # refuses a misspelt name
    if not isinstance(leptons, ak.Array) or leptons.ndim != 2:
        raise InputError("Expected the leptons as an awkward array with a list for each event.")
    source: dict[str, Any] = {name: each for name, each in extras.items() if each is not None}
    for prefix, vectors in (("met", met), ("boson", source.pop("boson", None))):
        if vectors is not None:
            source |= _transverse_columns(prefix, vectors)
    wanted = {"pt", "eta", "phi", "px", "py", "pz", "mass", "E", "charge", "pdgId"}
    wanted |= {"type", "flavour", "flavor"}
    for field in leptons.fields:
        if (part := _VECTOR_NAMES.get(field, field)) in wanted:
            source[f"{COLLECTION}_{part}"] = leptons[field]
    return _build(request, source, Units(unit), partial, COLLECTION)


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
        The pT and η cuts that a lepton must pass to count, and the calorimeter's radius in cm, as
        in `select_z`.
    unit, partial
        As in `z_events`.
    **columns
        Any of ``sum_et, weight, luminosity, vertex_z`` and the true ``boson``, and further
        columns to carry along, such as ``njets``.

    Returns
    -------
    Selected
        The records in GeV, and a cut flow that counts the events that were dropped.

    Examples
    --------
    The second event has only one muon.

    >>> import awkward as ak
    >>> import vector
    >>> muons = ak.zip({
    ...     "pt": [[44.0, 48.0], [30.0]], "eta": [[-0.2, 0.1], [0.5]],
    ...     "phi": [[3.1, 0.0], [1.0]], "charge": [[1, -1], [1]],
    ... })
    >>> met = vector.zip({"pt": [2.0, 35.0], "phi": [3.0, -2.0]})
    >>> from d0recoil.events import Selection
    >>> z, cutflow = z_events_from_leptons(muons, met, Selection(), npv=[12, 20])
    >>> z.npv.tolist()
    [12]
    """
    return _from_collection(Request("Z", selection, radius), leptons, met, unit, partial, columns)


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
    """Make W records of the events with just one accepted lepton. See `z_events_from_leptons`.

    Parameters
    ----------
    leptons
        A list of identified leptons for each event, as in `z_events_from_leptons`.
    met
        A vector for each event.
    selection, radius
        The pT and η cuts that a lepton must pass to count, and the calorimeter's radius in cm, as
        in `select_w`.
    unit
        The unit of the given energies and momenta, "GeV" or "MeV". The records are always in GeV.
    partial
        Whether these events are one chunk of a larger sample, as in `z_events`.
    **columns
        Any of ``sum_et, weight, luminosity, vertex_z`` and the true ``boson``, and further columns
        to carry along, such as ``njets``.

    Returns
    -------
    Selected
        The records in GeV, and a cut flow that counts the events that were dropped.
    """
    return _from_collection(Request("W", selection, radius), leptons, met, unit, partial, columns)
