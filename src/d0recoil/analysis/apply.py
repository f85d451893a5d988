"""The corrected recoil, MET and MT as new columns of simulated events."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from d0recoil.analysis.decay_columns import (
    VECTORS,
    DecayLayout,
    Table,
    as_complex,
    decay_layout,
    read_decay,
)
from d0recoil.analysis.overlay import with_new_columns
from d0recoil.analysis.recorded import Recorded
from d0recoil.correction import RecoilCorrection
from d0recoil.errors import InputError, holding_warnings, warn
from d0recoil.io import Sample
from d0recoil.io.files import explained
from d0recoil.io.reading import read_whole_rows
from d0recoil.kinematics import momenta
from d0recoil.parsing.columns import listing, unlisted
from d0recoil.parsing.convert import one_per_event
from d0recoil.parsing.formula import Formula
from d0recoil.parsing.naming import Names
from d0recoil.parsing.values import Units, usable

SECTIONS = ("w_simulation", "z_simulation", "z", "w")
_MANY = 0.05


@dataclass
class Application:
    """A correction on its way through a sample. ``counts`` and ``used`` fill as it goes."""

    correction: RecoilCorrection
    recorded: Recorded
    counts: Counter[str] = field(default_factory=Counter)
    used: dict[str, str] = field(default_factory=dict)  # what each input was read from

    def chunks(self, sample: Sample, prefix: str) -> Iterator[dict[str, Any]]:
        """Each chunk's own columns and the new ones, in its unit."""
        self.recorded.require_known([*self.correction.conditions.names, *VECTORS])
        layouts, units = dict[str, DecayLayout](), Units(sample.unit, sample.angles)
        for path, table in read_whole_rows(sample):
            with explained(path):
                if path not in layouts:
                    layouts[path] = decay_layout(
                        self.correction, self.recorded, Names(table), units
                    )
                    self._note(layouts[path])
                columns = with_new_columns(
                    table, self._columns(layouts[path], table), units, prefix
                )
            yield columns
        for path, layout in layouts.items():
            with explained(path):
                layout.check.conclude()
        self._report(listing(sample.files, 3))

    def _note(self, layout: DecayLayout) -> None:
        def inputs(*formulas: Formula) -> str:
            return listing(dict.fromkeys(x for each in formulas for x in each.inputs.values()))

        found = {name: inputs(*each.values()) for name, each in layout.vectors.items()}
        found |= {"boson": found.get("boson", "GenPart")}
        if formulas := [x for each in layout.collections for x in each.columns.values()]:
            found["leptons"] = inputs(*formulas)
        self.used = found | {k: inputs(each) for k, each in layout.conditions.items()} | self.used

    def _columns(self, layout: DecayLayout, table: Table) -> dict[str, Any]:
        name = next(iter(layout.vectors))
        balance = layout.vector(name, table)
        boson, products, fsr, lepton = read_decay(layout, table, len(balance))
        old = -balance - products if name == "met" else balance
        given = {k: one_per_event(k, unlisted(f(table))) for k, f in layout.conditions.items()}
        given = {k: np.where(usable(k, values), values, np.nan) for k, values in given.items()}
        true, old, fsr = (momenta(px=each.real, py=each.imag) for each in (boson, old, fsr))
        with holding_warnings():  # they are given once, for the whole sample
            found = self.correction.apply(true, old, conditions=given, fsr=fsr)
        u, marked = as_complex(found), np.asarray(found["extrapolated"])
        met = -u - products
        self.counts.update(
            events=len(u),
            no_boson=int(np.isnan(boson).sum()),
            unusable=int((np.isnan(u) & ~np.isnan(boson)).sum()),
            no_lepton=int((np.isnan(lepton) & ~np.isnan(u)).sum()),
            extrapolated=int(marked.sum()),
        )
        return {
            "recoil_px": u.real,
            "recoil_py": u.imag,
            "recoil_pt": np.abs(u),
            "recoil_phi": np.angle(u),
            "met_pt": np.abs(met),
            "met_phi": np.angle(met),
            "mt": np.sqrt(np.maximum(2 * (np.abs(lepton * met) - (lepton * met.conj()).real), 0)),
            "extrapolated": marked,
        }

    def _report(self, label: str) -> None:
        counts, total = self.counts, self.counts["events"]
        if not total:
            raise InputError(f"{label}: there are no events. Check the file and the tree.")
        causes = {
            "no_boson": "with no true boson, several, or a top quark",
            "unusable": "with a missing or impossible value",
        }
        lost = "; ".join(f"{counts[k]:,} {text}" for k, text in causes.items() if counts[k])
        if (count := counts["no_boson"] + counts["unusable"]) == total:
            raise InputError(f"{label}: no event can be corrected: {lost}.")
        if count:
            warn(f"{count:,} of {total:,} events are not corrected, and get NaN: {lost}.")
        if counts["extrapolated"] > _MANY * total:
            warn(
                f"{counts['extrapolated'] / total:.0%} of the events lie outside what the Z events "
                f"cover: {self.correction.summary()['Covers']}."
            )
