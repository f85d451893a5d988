"""The true boson, its products and MET in a file of simulated events of any process.

Transverse vectors are complex numbers here, in GeV, and NaN where an event has none.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from d0recoil.analysis.recorded import Recorded
from d0recoil.correction import RecoilCorrection
from d0recoil.errors import InputError, warn
from d0recoil.kinematics import components
from d0recoil.parsing.columns import Lists, listing, unlisted
from d0recoil.parsing.convert import one_per_event
from d0recoil.parsing.evaluate import passing_items
from d0recoil.parsing.families import match_columns
from d0recoil.parsing.formula import Formula
from d0recoil.parsing.genpart import find_true_boson, genpart_events, genpart_names
from d0recoil.parsing.layout import COLLECTION
from d0recoil.parsing.naming import Names
from d0recoil.parsing.reader import Reader
from d0recoil.parsing.values import UnitCheck, Units, usable

BALANCES = ("met", "u", "recoil")
_PREFIXES = (*BALANCES, "boson", "visible", "fsr", "l", "l1", "l2", COLLECTION)
_FORMS = (("px", "py"), ("pt", "phi"))
VECTORS = [f"{prefix}_{part}" for prefix in _PREFIXES for form in _FORMS for part in form]
_SOFTEST = 10.0  # GeV; of the leptons in a collection that may come from the boson
_MATCH = 0.1  # the share of their pT within which measured leptons are taken for the true ones
Table = Mapping[str, Any]


class _Collection(NamedTuple):
    columns: dict[str, Formula]
    cut: Formula | None


@dataclass
class DecayLayout:
    """Where one file has each vector, by its prefix, and the conditions."""

    vectors: dict[str, dict[str, Formula]]
    collections: list[_Collection]
    particles: dict[str, Formula]
    conditions: dict[str, Formula]
    units: Units
    check: UnitCheck

    def vector(self, prefix: str, table: Table) -> Any:
        parts = {
            name: one_per_event(name, unlisted(formula(table)))
            for name, formula in self.vectors[prefix].items()
        }
        self.check.add(parts)
        return self._complex(parts)

    def _complex(self, parts: Mapping[str, Any]) -> Any:
        first, second = (np.where(usable(k, x), x, np.nan).astype(float) for k, x in parts.items())
        if next(iter(parts)).endswith("px"):
            return (first + 1j * second) * self.units.to_gev
        return first * np.exp(1j * second * self.units.to_radians) * self.units.to_gev

    def hardest(self, table: Table, size: int) -> Any:
        """Each event's two hardest identified leptons of the collections, or 0 for none."""
        owners, values = [np.empty(0, int)], [np.empty(0, complex)]
        for columns, cut in self.collections:
            lists: Any = {name: formula(table) for name, formula in columns.items()}
            shape = next(iter(lists.values()))
            if not all(isinstance(each, Lists) for each in lists.values()):
                raise InputError("The collection of leptons must hold a list for each event.")
            leptons = self._complex({name: each.values for name, each in lists.items()})
            kept = np.abs(leptons) > _SOFTEST
            if cut and cut.tree:
                kept &= passing_items(cut.tree, cut.arguments(table), shape)
            owners.append(shape.owners[kept])
            values.append(leptons[kept])
        owner, leptons = np.concatenate(owners), np.concatenate(values)
        order = np.lexsort((-np.abs(leptons), owner))
        owner, leptons = owner[order], leptons[order]
        rank, found = (
            np.arange(len(owner)) - np.searchsorted(owner, owner),
            np.zeros((2, size)) + 0j,
        )
        found[rank[rank < 2], owner[rank < 2]] = leptons[rank < 2]
        return found


def _formulas(
    prefix: str, texts: Mapping[str, str], named: Any, names: Names
) -> dict[str, Formula]:
    forms = [[f"{prefix}_{part}" for part in form] for form in _FORMS]
    forms = [form for form in forms if set(form) <= texts.keys()]
    form = max(forms, key=lambda form: sum(name in named for name in form), default=[])
    return {name: Formula.of(texts[name], names, f"columns.{name}") for name in form}


def _collections(recorded: Recorded, named: dict[str, str], names: Names) -> list[_Collection]:
    """The one that the settings name, or else NanoAOD's two."""
    own = [each for each in recorded.readers if each.leptons]
    usual = [Reader(leptons=each) for each in ("Muon", "Electron")]
    for readers in (*([each] for each in own), usual):
        found = []
        for each in readers:
            try:
                texts = match_columns(Reader(leptons=each.leptons, columns=named), names)
            except InputError:
                continue
            text = each.lepton_cut
            cut = Formula.of(text, names, "lepton_cut", each.leptons) if text else None
            if columns := _formulas(COLLECTION, texts, named, names):
                found.append(_Collection(columns, cut))
        if found:
            return found
    return []


def decay_layout(
    correction: RecoilCorrection, recorded: Recorded, names: Names, units: Units
) -> DecayLayout:
    named = {name: text for name in VECTORS if (text := recorded.find(name, names))}
    texts = {name: text for name in VECTORS if (text := names.find(name))}
    texts |= match_columns(Reader(columns=named), names)
    vectors = {k: found for k in _PREFIXES[:-1] if (found := _formulas(k, texts, named, names))}
    balances = [k for k in BALANCES if k in vectors]
    if not balances:
        raise InputError(
            "The recoil needs MET, as met_pt and met_phi. Name other columns with --column "
            f"met_pt=NAME. Columns found: {listing(names.all)}."
        )
    balance = max(balances, key=lambda k: bool(vectors[k].keys() & named.keys()))
    vectors = {k: each for k, each in vectors.items() if k == balance or k not in balances}
    if {"l", "l1", "l2"} <= vectors.keys():
        chosen = {name.partition("_")[0] for name in recorded.given} & {"l", "l1", "l2"}
        if not chosen:
            raise InputError(
                "The file has the leptons of both a W (l) and a Z (l1 and l2). Choose with "
                "--column l_pt=l_pt or --column l1_pt=l1_pt."
            )
        del vectors["l1" if "l" in chosen else "l"]
    if not {"l1", "l2"} <= vectors.keys():
        vectors = {k: each for k, each in vectors.items() if k not in ("l1", "l2")}
    flat = bool(vectors.keys() & {"l", "l1"})
    collections = [] if flat else _collections(recorded, named, names)
    particles = {k: Formula(None, {k: theirs}) for k, theirs in genpart_names(names).items()}
    if not (particles or "boson" in vectors):
        raise InputError(
            "A correction needs the true boson: the columns boson_pt and boson_phi, or NanoAOD's "
            f"GenPart. It is for simulated events, and not for data. Found: {listing(names.all)}."
        )
    if not (particles or flat or collections or "visible" in vectors):
        raise InputError(
            "The recoil needs the boson's visible part: l_pt and l_phi, the same of l1 and l2, "
            f"visible_pt and visible_phi, or GenPart. Columns found: {listing(names.all)}."
        )
    conditions = recorded.conditions(correction.conditions.names, names)
    for name in correction.conditions.names:
        if name not in conditions:
            tried = listing(map(repr, dict.fromkeys([*recorded.texts(name), name])))
            raise InputError(
                f"The correction depends on {name}, which the file does not have as {tried}. Name "
                f"it with --column {name}=EXPRESSION, or in the settings of --config."
            )
    if (made_with := recorded.texts("met_pt")) and not named.keys() & vectors[balance].keys():
        warn(f"The settings take MET from {made_with[0]}, but {texts.get('met_pt')} is corrected.")
    if not (particles or "fsr" in vectors or "visible" in vectors) and _has_fsr(correction):
        warn(
            "The events have neither GenPart nor fsr_pt and fsr_phi, so any FSR photons in the "
            "recoil are corrected as hadrons. With bare muons that moves a mass by tens of MeV."
        )
    return DecayLayout(vectors, collections, particles, conditions, units, UnitCheck(units))


def _has_fsr(correction: RecoilCorrection) -> bool:
    return bool(correction.provenance.get("settings", {}).get("generator", {}).get("fsr", True))


def as_complex(vectors: Any) -> Any:
    x, y = components(vectors)
    return x + 1j * y


def read_decay(layout: DecayLayout, table: Table, size: int) -> tuple[Any, Any, Any, Any]:
    """The true boson, its measured products, their FSR in the recoil, and the lepton for MT."""
    own = {k: layout.vector(k, table) for k in layout.vectors if k not in BALANCES}
    boson, fsr, true_products = own.get("boson"), np.zeros(size, complex), None
    if layout.particles:
        columns = {name: formula(table) for name, formula in layout.particles.items()}
        truth = find_true_boson(genpart_events(columns, layout.units))
        boson = as_complex(truth.boson) if boson is None else boson
        fsr, true_products = np.nan_to_num(as_complex(truth.fsr)), as_complex(truth.visible)
        true_products -= fsr
    if flat := [own[name] for name in ("l", "l1", "l2") if name in own]:
        products, lepton = sum(flat), np.where(abs(flat[0]) >= abs(flat[-1]), flat[0], flat[-1])
    else:
        first, second = layout.hardest(table, size)
        lepton = np.where(first != 0, first, np.nan)
        products = lepton + second
        if true_products is not None:
            # MET holds the measured leptons, so they serve where they are the boson's own.
            pair = abs(products - true_products) < _MATCH * (abs(first) + abs(second))
            one = abs(lepton - true_products) < _MATCH * abs(first)
            products = np.where(pair, products, np.where(one, lepton, true_products))
        if not layout.collections:
            lepton = own.get("visible", products)
    if "visible" in own:
        products, fsr = own["visible"], np.zeros(size, complex)
    return boson, products, own.get("fsr", fsr), lepton
