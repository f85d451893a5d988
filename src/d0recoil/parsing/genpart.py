"""The particles of each event in NanoAOD's GenPart."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np

from d0recoil.errors import InputError
from d0recoil.parsing.columns import Column, Lists, flat_values
from d0recoil.parsing.convert import four_vector, one_per_event
from d0recoil.parsing.decays import Particles
from d0recoil.parsing.values import Units

GENPART = tuple(
    f"GenPart_{part}"
    for part in ("pt", "eta", "phi", "mass", "pdgId", "status", "genPartIdxMother")
)


def genpart_events(columns: Mapping[str, Column], units: Units) -> Iterator[Particles]:
    shape = columns["GenPart_pt"]
    if not isinstance(shape, Lists):
        raise InputError("GenPart_pt must hold a list for each event.")
    flat = {name: flat_values(values) for name, values in columns.items()}
    # A particle along the beam has a huge η in NanoAOD, and its pz is lost.
    along_beam = np.abs(flat["GenPart_eta"]) > 50
    flat["GenPart_eta"] = np.where(along_beam, 0, flat["GenPart_eta"])
    momenta = np.column_stack(list(four_vector(flat, "GenPart", units).values()))
    pdg, mother = flat["GenPart_pdgId"].astype(int), flat["GenPart_genPartIdxMother"].astype(int)
    final = flat["GenPart_status"] == 1
    if "GenPart_statusFlags" in flat:  # pruning makes orphans of some leptons from hadrons
        final &= (mother >= 0) | (flat["GenPart_statusFlags"].astype(int) & 1 == 1)
    momenta[along_beam, 2:] = np.nan
    weights = one_per_event("weight", columns.get("weight", np.ones(len(shape))))
    edges = pairwise([0, *np.cumsum(shape.counts).tolist()])
    for (start, stop), weight in zip(edges, weights.tolist(), strict=True):
        part = slice(start, stop)
        yield Particles(
            pdg[part].tolist(), final[part].tolist(), mother[part].tolist(), momenta[part], weight
        )
