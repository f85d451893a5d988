"""Flat columns to records."""

from __future__ import annotations

from collections.abc import Mapping

import awkward as ak
import numpy as np

from d0recoil._typing import Booleans, Floats
from d0recoil.errors import InputError
from d0recoil.events.cutflow import count_cuts
from d0recoil.events.records import OPTIONAL, common_length, record
from d0recoil.kinematics import magnitude, momenta
from d0recoil.parsing._polar import cartesian, energy, longitudinal
from d0recoil.parsing.columns import Column, Lists, Numbers, flat_values
from d0recoil.parsing.layout import FLAVOURS, KNOWN, Layout
from d0recoil.parsing.rounding import off_grid
from d0recoil.parsing.tally import USABLE, Chunk
from d0recoil.parsing.values import Units, can_be_empty, usable

Vector = dict[str, Floats]


def one_per_event(name: str, values: Column) -> Numbers:
    if isinstance(values, Lists):
        if len(values):
            raise InputError(
                f"The column {name} holds a list for each event, where one number is needed. "
                'For a jagged collection of leptons, give its name: leptons = "Muon". '
                'Otherwise pick or add up its items, as in "x[0]" or "sum(x)".'
            )
        return values.values
    return values


def row_weights(columns: Mapping[str, Column]) -> Floats | None:
    """The weights for a cut flow, in which an unusable one counts as 0."""
    if "weight" not in columns:
        return None
    weight = one_per_event("weight", columns["weight"])
    return np.where(usable("weight", weight), weight, 0).astype(np.float64, copy=False)


def _scaled(values: Numbers, scale: float) -> Floats:
    return np.multiply(values, scale, dtype=np.float64)


def transverse(columns: Mapping[str, Numbers], prefix: str, units: Units) -> Vector:
    if f"{prefix}_px" in columns:
        return {part: _scaled(columns[f"{prefix}_{part}"], units.to_gev) for part in ("px", "py")}
    pt, phi = columns[f"{prefix}_pt"], columns[f"{prefix}_phi"]
    px, py = cartesian(pt, phi, units.to_gev, units.to_radians)
    return {"px": px, "py": py}


def four_vector(columns: Mapping[str, Numbers], prefix: str, units: Units) -> Vector:
    vector = transverse(columns, prefix, units)
    if f"{prefix}_pz" in columns:
        vector["pz"] = _scaled(columns[f"{prefix}_pz"], units.to_gev)
    else:
        vector["pz"] = longitudinal(columns[f"{prefix}_pt"], columns[f"{prefix}_eta"], units.to_gev)
    if f"{prefix}_E" in columns:
        return vector | {"E": _scaled(columns[f"{prefix}_E"], units.to_gev)}
    mass = _scaled(columns[f"{prefix}_mass"], units.to_gev) if f"{prefix}_mass" in columns else None
    return vector | {"E": energy(vector["px"], vector["py"], vector["pz"], mass)}


def _photon_lists(columns: Mapping[str, Column], rows: int) -> tuple[dict[str, Lists], Booleans]:
    """The photons without padding, and the rows in which each is usable."""
    given = {k: values for k, values in columns.items() if k.startswith("photon_") and k in KNOWN}
    if not given:
        nothing = Lists(np.zeros(rows, dtype=np.int64), np.empty(0))
        return {f"photon_p{axis}": nothing for axis in "xyz"}, np.ones(rows, dtype=bool)
    one_each = np.ones(rows, dtype=np.int64)
    lists = {
        name: values if isinstance(values, Lists) else Lists(one_each, values)
        for name, values in given.items()
    }
    first = next(iter(lists.values()))
    if any(not np.array_equal(each.counts, first.counts) for each in lists.values()):
        raise InputError(f"The lists in {', '.join(lists)} differ in length.")
    good = {name: usable(name, each.values) for name, each in lists.items()}
    sizes = [name for name in lists if name in ("photon_pt", "photon_px", "photon_py")]
    present = np.any([good[name] & (lists[name].values != 0) for name in sizes], axis=0)
    whole = np.all(list(good.values()), axis=0)
    broken = present & ~whole
    if isinstance(given[sizes[0]], Lists):  # in a flat column, a blank just means no photon
        broken |= ~np.isfinite(lists[sizes[0]].values)
    counts = first.count(present)
    photons = {name: Lists(counts, each.values[present]) for name, each in lists.items()}
    return photons, first.count(broken) == 0


def _true_boson(columns: Mapping[str, Numbers], rebuilt: Vector, units: Units) -> Vector:
    """The boson from its own columns; the decay products supply whatever those leave open."""
    given = {
        k[6:]: values for k, values in columns.items() if k.startswith("boson_") and k in KNOWN
    }
    if not given:
        return rebuilt
    has_pt = "px" in given or "pt" in given
    across = transverse(columns, "boson", units) if has_pt else rebuilt
    px, py = across["px"], across["py"]
    pt = magnitude(px, py)
    rebuilt_mt2 = np.maximum(rebuilt["E"] ** 2 - rebuilt["pz"] ** 2, 1e-300)
    if "mass" in given:
        mass2 = _scaled(given["mass"], units.to_gev) ** 2
    else:
        mass2 = np.maximum(rebuilt_mt2 - rebuilt["px"] ** 2 - rebuilt["py"] ** 2, 0.0)
    mt = np.sqrt(mass2 + pt**2)
    total = _scaled(given["E"], units.to_gev) if "E" in given else None
    if "pz" in given:
        pz = _scaled(given["pz"], units.to_gev)
    elif "rapidity" in given:
        rapidity = _scaled(given["rapidity"], 1.0)
        pz = mt * np.sinh(rapidity) if total is None else total * np.tanh(rapidity)
    else:
        pz = rebuilt["pz"] * (mt / np.sqrt(rebuilt_mt2) if total is None else 1.0)
        if "eta" in given:  # which says nothing of a boson along the beam
            known = (pt > 0) & usable("eta", given["eta"])
            pz = np.where(known, pt * np.sinh(_scaled(np.where(known, given["eta"], 0), 1.0)), pz)
    return {"px": px, "py": py, "pz": pz, "E": np.sqrt(mt**2 + pz**2) if total is None else total}


def _generator_fields(
    columns: Mapping[str, Numbers], lists: Mapping[str, Lists], leptons: list[Vector], units: Units
) -> dict[str, ak.Array]:
    shape = next(iter(lists.values()))
    photons = four_vector(
        {name: flat_values(each) for name, each in lists.items()}, "photon", units
    )
    rebuilt: Vector = {
        part: leptons[0][part] + leptons[1][part] + np.bincount(shape.owners, values, len(shape))
        for part, values in photons.items()
    }
    return {
        "boson": momenta(**_true_boson(columns, rebuilt, units)),
        "photons": shape.nest(momenta(**photons)),
    }


def _measured_fields(
    columns: Mapping[str, Numbers], leptons: list[Vector], units: Units
) -> dict[str, ak.Array]:
    prefixes = {name.partition("_")[0] for name in columns if name in KNOWN}
    source = next(prefix for prefix in ("met", "u", "recoil") if prefix in prefixes)
    met = transverse(columns, source, units)
    if source != "met":
        met = {part: -(u + sum(each[part] for each in leptons)) for part, u in met.items()}
    fields = {"met": momenta(**met)}
    if "boson_px" in columns or "boson_pt" in columns:
        fields["boson"] = momenta(**transverse(columns, "boson", units))
    if "fsr" in prefixes:
        fields["fsr"] = momenta(**transverse(columns, "fsr", units))
    if "boson_mass" in columns:
        fields["boson_mass"] = ak.Array(_scaled(columns["boson_mass"], units.to_gev))
    return fields


def convert(
    layout: Layout, columns: Mapping[str, Column], units: Units, cuts: Mapping[str, Booleans]
) -> Chunk:
    """The records of the rows that pass the ``cuts`` and whose values are all usable."""
    rows = common_length(columns)
    flat = {
        name: one_per_event(name, values)
        for name, values in columns.items()
        if not (name.startswith("photon_") and name in KNOWN)
    }
    generator = layout.kind.startswith("generator")
    if FLAVOURS[0] in flat:  # Only PDG codes count, since a flat "type" may mean anything.
        first, second = (np.abs(flat[name], dtype=np.float64) for name in FLAVOURS)
        cuts = {**cuts, "same flavour": first * second != 11 * 13}
    good = {
        name: usable(name, values)
        for name, values in flat.items()
        if name != "boson_eta" and not can_be_empty(name)
    }
    good |= {name: np.asarray(mask.all(axis=1)) for name, mask in good.items() if mask.ndim > 1}
    photons: dict[str, Lists] = {}
    if generator:
        photons, good["photon_*"] = _photon_lists(columns, rows)
    bad = {name: ~mask for name, mask in good.items() if not mask.all()}
    whole = ~np.any(list(bad.values()), axis=0) if bad else np.ones(rows, dtype=bool)
    passed, cutflow = count_cuts(rows, row_weights(columns), {**cuts, USABLE: whole})
    faults = {
        name: int(np.count_nonzero(np.all([mask, *cuts.values()], axis=0)))
        for name, mask in bad.items()
    }
    if cutflow.passed < rows:
        kept = np.flatnonzero(passed)
        flat = {name: values[kept] for name, values in flat.items()}
        photons = {name: each[passed] for name, each in photons.items()}

    leptons = [four_vector(flat, prefix, units) for prefix in layout.leptons]
    if "boson_mass" in flat:
        marks = leptons[0]["px"], leptons[0]["py"]
        flat["boson_mass"] = off_grid(flat["boson_mass"], layout.kind[-1], units.to_gev, *marks)
    names = ("l1", "l2") if len(leptons) == 2 else ("lepton",)
    events = record(
        layout.kind,
        **{name: momenta(**vector) for name, vector in zip(names, leptons, strict=True)},
        **(
            _generator_fields(flat, photons, leptons, units)
            if generator
            else _measured_fields(flat, leptons, units)
        ),
        **{
            name: _scaled(flat[name], units.to_gev if name == "sum_et" else 1.0)
            for name in OPTIONAL
            if name in flat
        },
        **_charges(layout, flat),
        **{k: v for k, v in flat.items() if k not in KNOWN and not k.endswith("_pdgId")},
    )
    return Chunk(events, cutflow, passed, {name: n for name, n in faults.items() if n}, {})


def _charges(layout: Layout, columns: Mapping[str, Numbers]) -> dict[str, Floats]:
    """±1, or NaN: an unknown charge drops no event, since most analyses never use it."""
    found = {}
    for prefix in layout.leptons:
        for part, sign in (("pdgId", -1.0), ("charge", 1.0)):
            if (values := columns.get(f"{prefix}_{part}")) is not None:
                name = "charge" if layout.kind.startswith("generator") else f"{prefix}_charge"
                known = usable(part, values) & (values != 0)
                found[name] = np.where(known, sign * np.sign(values, dtype=np.float64), np.nan)
    return found
