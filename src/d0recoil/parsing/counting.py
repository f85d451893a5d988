"""From a jagged collection of leptons to the one of a W or the two of a Z."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from d0recoil._typing import Booleans
from d0recoil.errors import InputError
from d0recoil.events.cutflow import count_cuts
from d0recoil.events.records import common_length
from d0recoil.events.selection import Selection
from d0recoil.kinematics import column, magnitude
from d0recoil.parsing.columns import Column, Lists, Numbers
from d0recoil.parsing.convert import convert, one_per_event, row_weights
from d0recoil.parsing.layout import COLLECTION, Layout
from d0recoil.parsing.tally import USABLE_LEPTONS, Chunk
from d0recoil.parsing.values import Units, usable


def _collection(columns: Mapping[str, Column]) -> tuple[Lists, dict[str, Numbers]]:
    lists = {}
    for name, values in columns.items():
        if not name.startswith(f"{COLLECTION}_"):
            continue
        if not isinstance(values, Lists) and len(values):
            raise InputError(
                f"The column for {name} holds one number for each event, not a list. "
                "Flat columns need no collection: leave out the setting leptons."
            )
        lists[name] = values if isinstance(values, Lists) else Lists(np.zeros(0, int), values)
    shape = next(iter(lists.values()))
    if any(not np.array_equal(each.counts, shape.counts) for each in lists.values()):
        raise InputError(f"The lists in {', '.join(lists)} differ in length.")
    return shape, {name.partition("_")[2]: each.values for name, each in lists.items()}


def convert_collection(
    layout: Layout,
    columns: Mapping[str, Column],
    units: Units,
    cuts: Mapping[str, Booleans],
    identified: Booleans | None,
    selection: Selection | None,
    radius: float | None,
) -> Chunk:
    """Count the leptons that are ``identified`` and accepted, and make records of the candidates.

    Exactly one makes a W. Exactly two of opposite charge make a Z, with the harder one first.
    """
    rows, acceptance = common_length(columns), selection or Selection()
    shape, parts = _collection(columns)
    sizes = ("pt",) if "pt" in parts else ("px", "py")
    along = "eta" if "eta" in parts else "pz"
    # A lepton with no number for its momentum might have counted. Padding such as -999 would not.
    unknown = ~np.all([np.isfinite(parts[part]) for part in sizes], axis=0)
    present = np.all([usable(part, parts[part]) for part in sizes], axis=0)
    if identified is not None:
        unknown &= identified
        present &= identified
    size = column(parts["pt"]) if "pt" in parts else magnitude(*(column(parts[p]) for p in sizes))
    hard = np.flatnonzero(present & (size * units.to_gev > acceptance.lepton_pt))
    sound = usable(along, parts[along][hard])
    unknown[hard[~sound]] = True
    hard = hard[sound]

    eta = column(parts[along][hard])
    if along == "pz":
        eta = np.arcsinh(eta / size[hard])
    if radius is not None and "vertex_z" in columns:
        z = one_per_event("vertex_z", columns["vertex_z"])
        z = np.where(usable("vertex_z", z), column(z), 0.0)  # such rows are dropped further on
        eta = np.arcsinh(np.sinh(eta) + z[shape.owners[hard]] / radius)
    counted = hard[np.abs(eta) < acceptance.lepton_eta]
    owners = shape.owners[counted]

    wanted = len(layout.leptons)
    enough = np.bincount(owners, minlength=rows) == wanted
    known = np.ones(rows, dtype=bool)
    known[shape.owners[unknown]] = False
    steps = {**cuts, USABLE_LEPTONS: known}
    steps["exactly two leptons" if wanted == 2 else "exactly one lepton"] = enough
    if wanted == 2:
        charge = column(parts["charge" if "charge" in parts else "pdgId"][counted])
        known[owners[~usable("charge", charge)]] = False
        steps["opposite charge"] = np.bincount(owners, charge > 0, rows) == 1
    passed, cutflow = count_cuts(rows, row_weights(columns), steps)

    chosen = counted[passed[owners]].reshape(-1, wanted)
    if wanted == 2:
        swapped = size[chosen[:, 0]] < size[chosen[:, 1]]
        chosen[swapped] = chosen[swapped, ::-1]
    kept = np.flatnonzero(passed)
    flat: dict[str, Column] = {
        name: one_per_event(name, values)[kept]
        for name, values in columns.items()
        if not name.startswith(f"{COLLECTION}_")
    }
    for prefix, index in zip(layout.leptons, chosen.T, strict=True):
        flat |= {f"{prefix}_{part}": values[index] for part, values in parts.items()}
    result = convert(layout, flat, units, {})
    passed[kept] = result.passed
    lost = int(np.count_nonzero(np.all([~known, *cuts.values()], axis=0)))
    faults = ({"the leptons' lists": lost} if lost else {}) | dict(result.faults)
    counts = {} if selection else {"beyond_default_eta": len(hard) - len(counted)}
    return Chunk(result.events, cutflow.then(result.cutflow), passed, faults, counts)
