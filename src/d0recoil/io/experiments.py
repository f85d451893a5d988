"""What the files of CMS, ATLAS Open Data and Delphes suggest: leptons, weights and collider."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress

import numpy as np

from d0recoil.errors import InputError, warn
from d0recoil.io.tables import Table
from d0recoil.parsing.columns import Column, Lists, flat_values, listing, unlisted
from d0recoil.parsing.families import weight_like
from d0recoil.parsing.formula import Formula
from d0recoil.parsing.naming import Names, folded

LEPTON = "(?:l|lep|lepton|e|el|ele|elec|electron|mu|muon)"
_RECONSTRUCTED = re.compile("(?!.*(gen|truth|track|mc|lhe|sihit|lowpt)).*(muon|electron|lep)")
_ROWS = 5000
_TIGHT = {
    "Muon": (
        "Muon_tightId",
        "(Muon_pfRelIso04_all >= 0) & (Muon_pfRelIso04_all < 0.15)",
        "(Muon_Iso < 0.1 * hypot(Muon_Px, Muon_Py))",
    ),
    "Electron": ("(Electron_cutBased >= 3)", "Electron_cutBasedId"),
    "lep": (
        "lep_isTightID",
        "((lep_flag & 512) != 0)",
        "lep_isLooseIso",
        "(lep_ptcone30 < 0.15 * lep_pt) & (lep_etcone20 < 0.15 * lep_pt)",
    ),
}
_LOOSE = {"Muon": ("Muon_looseId",), "Electron": ("(Electron_cutBased >= 1)",)}
_VETO_PT = 10  # GeV
# ATLAS stores a factor for each of several triggers, of which an analysis uses one.
_TRIGGERS = {"muon": "mutrigger", "electron": "eltrigger"}
_CROSS_SECTIONS = ("xsec * kfac * filteff / sum_of_weights", "XSection / SumWeights")


class FirstRows:
    """The values of columns and expressions at the start of a table."""

    def __init__(self, table: Table) -> None:
        self.table, self.names = table, Names(table.names)

    def __call__(self, text: str, rows: int = _ROWS) -> Column:
        formula = Formula.of(text, self.names, "columns")
        return formula(next(self.table.chunks(list(dict.fromkeys(formula.inputs.values())), rows)))

    def of(self, texts: Mapping[str, str], rows: int = _ROWS) -> dict[str, Column]:
        return {ours: self(text, rows) for ours, text in texts.items()}

    def filled(self, texts: Iterable[str]) -> list[str]:
        """Those that the table can compute, and that are not 0 or missing throughout."""
        found = []
        for text in texts:
            with suppress(InputError):
                values = flat_values(self(text))
                if not len(values) or np.any(np.isfinite(values) & (values != 0)):
                    found.append(text)
        return found


def _quoted(name: str | None) -> str:
    return name if name and re.fullmatch(r"[^\W\d]\w*(\.[^\W\d]\w*)*", name) else f"`{name}`"


def _pt(names: Names, prefix: str) -> str:
    pt, px, py = (names.find(f"{prefix}_{part}") for part in ("pt", "px", "py"))
    return _quoted(pt) if pt else f"hypot({_quoted(px)}, {_quoted(py)})"


def likeliest_collection(rows: FirstRows) -> str | None:
    """The jagged collection of leptons with the most hard and identified ones."""
    counts, every = {}, rows.names.collections()
    plain = [each for each in every if re.fullmatch(f"{LEPTON}s?", each.lower())]
    for prefix in plain or [each for each in every if _RECONSTRUCTED.match(each.lower())]:
        if isinstance(pt := rows(_pt(rows.names, prefix)), Lists):
            flags = [f"{prefix}_{each}" for each in ("tightId", "cutBasedId")]
            good = [flat_values(rows(flag)) != 0 for flag in flags if flag in rows.names.all]
            counts[prefix] = np.count_nonzero(np.all([pt.values > 25, *good], axis=0))
    return max(counts, key=lambda each: counts[each], default=None)


def identification(rows: FirstRows, prefix: str, wanted: str | None = None) -> tuple[str, str]:
    """The ``wanted`` or commoner flavour in a collection, and a common cut, which may be empty."""
    lepton = "muon" if re.search("^mu|muon", prefix.lower()) else "electron"
    cuts = rows.filled(_TIGHT.get(prefix, ()))
    mixed = re.search("^l$|lep", prefix.lower())
    if mixed and (name := rows.names.find(f"{prefix}_type", f"{prefix}_pdgId")):
        kinds = np.abs(flat_values(rows(name)))
        lepton = wanted or ("muon" if np.sum(kinds == 13) >= np.sum(kinds == 11) else "electron")
        cuts += rows.filled([f"(abs({_quoted(name)}) == {13 if lepton == 'muon' else 11})"])
    return lepton, " & ".join(cuts)


def veto(rows: FirstRows, prefix: str, unit: str) -> str:
    """A condition for a second lepton, which marks a Z that would pass for a W."""
    least = _VETO_PT * (1000 if unit == "MeV" else 1)
    loose = rows.filled(_LOOSE.get(prefix, ()))
    return " & ".join([*loose, f"({_pt(rows.names, prefix)} > {least})"])


def collider(rows: FirstRows, prefix: str) -> str | None:
    names = set(rows.names.all)
    if {"luminosityBlock", "run"} <= names:  # CMS ended its 8 TeV runs by 210000
        runs = flat_values(rows("run", 1))
        return "lhc8" if len(runs) and 1 < runs[0] < 210_000 else "lhc13"
    if prefix == "lep" and {"met_et", "lep_type"} & names:
        return "lhc8" if "pvxp_n" in names else "lhc13"  # only ATLAS's 8 TeV release has it
    if {"triggerIsoMu24", "NPrimaryVertices"} & names:  # CMS's HEP tutorial, at 7 TeV
        return "lhc8"
    return "lhc13" if {"MET_pt", "PuppiMET_pt", "MissingET.MET"} & names else None


def weight_factors(rows: FirstRows, own: str | None) -> list[str]:
    """The columns beside ``own`` that look like a weight, and have a number for each event."""
    found = {each: unlisted(rows(each)) for each in rows.filled(weight_like(rows.names, [own]))}
    return [k for k, x in found.items() if not (isinstance(x, Lists) or np.isnan(x).all())]


def event_weight(rows: FirstRows, own: str | None, lepton: str) -> str | None:
    """The product of the weight that the table is known to have and of its further factors.

    None if there is no weight, or if it is 0 throughout, as in ATLAS's data.
    """
    if own and not rows.filled([own]):
        return None
    factors = weight_factors(rows, own)
    if own and folded(own) not in ("genweight", "mcweight"):
        if left := [each for each in factors if len(np.unique(flat_values(rows(each)))) > 1]:
            warn(f"The weight is {own} alone. Multiply it by {listing(left)}, unless it has them.")
        return own
    factors = [each for each in factors if len(each) > 2]  # A bare w may be anything.
    if totals := [each for each in factors if re.search("total|final", folded(each))]:
        return totals[0]
    triggers = [each for each in factors if "trig" in folded(each)]
    liked = (_TRIGGERS[lepton], "leptrigger", "")
    best = next((each for end in liked for each in triggers if folded(each).endswith(end)), None)
    factors = [each for each in (own, *factors) if each and (each not in triggers or each == best)]
    scale = rows.filled(_CROSS_SECTIONS)[:1] if own == "mcWeight" else []
    return " * ".join([*map(_quoted, factors), *scale]) or None
