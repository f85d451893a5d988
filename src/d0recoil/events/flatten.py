"""Records back to flat columns."""

from __future__ import annotations

from typing import Any

import awkward as ak
import numpy as np

from d0recoil._typing import Floats
from d0recoil.errors import InputError
from d0recoil.events.records import GENERATED, Boson, leptons
from d0recoil.kinematics import column, components, magnitude


def _polar(vectors: ak.Array) -> dict[str, Floats]:
    px, py = components(vectors)
    pt, phi = magnitude(px, py), np.arctan2(py, px)
    if "pz" not in vectors.fields:
        return {"pt": pt, "phi": phi}
    pz, energy = column(vectors["pz"]), column(vectors["E"])
    eta = np.arcsinh(np.divide(pz, pt, out=np.zeros_like(pt), where=pt != 0))
    squared = energy**2 - pt**2 - pz**2
    squared[np.abs(squared) < 1e-14 * energy**2] = 0.0  # round-off is not a mass
    mass = np.sign(squared) * np.sqrt(np.abs(squared))
    return {"pt": pt, "eta": eta, "phi": phi, "mass": mass}


def flat_columns(events: ak.Array, *, boson: Boson = "W") -> dict[str, Any]:
    """Flatten records into the columns that the readers take.

    Parameters
    ----------
    events
        Z, W or generator records.
    boson
        For generator records: with "W" the leptons become ``l_*`` and ``nu_*``, and with "Z" they
        become ``l1_*`` and ``l2_*``.

    Returns
    -------
    dict
        The columns by name, in GeV and radians. A generated boson has ``boson_pz`` in place of η,
        since its pT can be 0.
    """
    leptons(events)  # refuses what is no record of ours
    if boson not in GENERATED:
        raise InputError(f"The boson must be 'W' or 'Z', not {boson!r}.")
    prefixes = {"lepton": "l", "photons": "photon"}
    if "met" not in events.fields:
        prefixes |= dict(zip(("l1", "l2"), GENERATED[boson], strict=True))
    columns: dict[str, Any] = {}
    for field in events.fields:
        values = events[field]
        if "px" not in values.fields:
            columns[field] = values
            continue
        if values.ndim == 2:
            parts = _polar(ak.flatten(values))
            parts = {
                part: ak.unflatten(parts[part], ak.num(values)) for part in ("pt", "eta", "phi")
            }
        else:
            parts = _polar(values)
        if field == "boson" and parts.pop("eta", None) is not None:
            parts["pz"] = column(values["pz"])
        columns |= {f"{prefixes.get(field, field)}_{part}": each for part, each in parts.items()}
    return columns
