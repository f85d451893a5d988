"""Our column names, and which of them make a record."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple, TypeAlias

from d0recoil.errors import InputError
from d0recoil.events.records import CHARGES, GENERATED, OPTIONAL, Boson
from d0recoil.parsing.columns import listing

Form: TypeAlias = tuple[str, ...]

MEASURED = {"Z": ("l1", "l2"), "W": ("l",)}
COLLECTION = "lepton"
"""The prefix of the columns of a jagged collection."""

_TRANSVERSE = [("px", "py"), ("pt", "phi")]
_SPATIAL = [("px", "py", "pz"), ("pt", "eta", "phi"), ("pt", "phi", "pz")]
_ENERGY = [("mass",), ("E",)]
_LONGITUDINAL = [("pz",), ("rapidity",), ("eta",)]


def _forms(prefixes: str, forms: Iterable[Form]) -> list[Form]:
    return [
        tuple(f"{prefix}_{part}" for part in form) for prefix in prefixes.split() for form in forms
    ]


_BALANCE = _forms("met u recoil", _TRANSVERSE)
_CHARGE = _forms(COLLECTION, [("charge",), ("pdgId",)])
FLAVOUR, FLAVOURS = f"{COLLECTION}_type", ("l1_type", "l2_type")
KNOWN = frozenset(OPTIONAL).union(
    *CHARGES.values(),
    *_forms(f"l l1 l2 nu photon boson {COLLECTION}", _SPATIAL + _ENERGY),
    *_forms("boson", _LONGITUDINAL),
    *_forms("fsr", _TRANSVERSE),
    *_BALANCE,
    *_CHARGE,
    [FLAVOUR, *FLAVOURS],
)


class Layout(NamedTuple):
    """The kind of record, the prefixes of its leptons (none for GenPart), and its columns."""

    kind: str
    leptons: tuple[str, ...]
    required: tuple[str, ...]
    optional: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return self.required + self.optional


def _choose(forms: Sequence[Form], available: Collection[str], named: Collection[str]) -> Form:
    """The first complete form among those with the most columns that the user named."""
    votes = [sum(name in named for name in form) for form in forms]
    wanted = [form for form, count in zip(forms, votes, strict=True) if count == max(votes)]
    return next((form for form in wanted if all(name in available for name in form)), ())


def _either(forms: Sequence[Form]) -> str:
    return f"{', '.join(forms[1])} (or {', '.join(forms[0])})"


def find_layout(
    boson: Boson,
    available: Collection[str],
    *,
    generator: bool = False,
    jagged: bool = False,
    named: Collection[str] = (),
    found: Iterable[str] | None = None,
) -> Layout:
    """Choose among the ``available`` names, or say what is missing among the ``found`` columns."""
    leptons = (GENERATED if generator else MEASURED)[boson]
    prefixes = (COLLECTION,) if jagged else leptons
    needs = {}
    if not generator:
        needs[
            f"The recoil needs MET: {_either(_BALANCE)}, or the recoil itself as u_pt, u_phi."
        ] = _BALANCE
    for prefix in prefixes:
        forms = _forms(prefix, _SPATIAL)
        needs[f"A {'neutrino' if prefix == 'nu' else 'lepton'} needs {_either(forms)}."] = forms
    if jagged and boson == "Z":
        needs["A pair of opposite charge needs lepton_charge."] = _CHARGE
    chosen = {need: _choose(forms, available, named) for need, forms in needs.items()}
    if missing := [need for need, form in chosen.items() if not form]:
        raise InputError(
            f"Columns are missing for {boson} events. {' '.join(missing)} "
            f"Columns found: {listing(available if found is None else found)}."
        )

    extras = [_forms(prefix, _ENERGY) for prefix in prefixes] + [_forms("boson", _TRANSVERSE)]
    if generator:
        extras += [_forms("boson", _LONGITUDINAL), _forms("boson", _ENERGY)]
        extras += [_forms("photon", _SPATIAL), [("weight",)]]
    else:
        extras += [[(name,)] for name in OPTIONAL]
        extras += [[("boson_mass",)], _forms("fsr", _TRANSVERSE)] * ("boson_mass" in named)
    if not jagged:
        extras += [[CHARGES[boson][: 1 if generator else 2]]]
        extras += [[FLAVOURS]] * (boson == "Z" and not generator)
    elif boson == "W":
        extras += [_CHARGE]
    else:
        extras += [[(FLAVOUR,)]]
    further = [name for name in named if name not in KNOWN]
    return Layout(
        f"generator {boson}" if generator else boson,
        leptons,
        required=(*(name for form in chosen.values() for name in form), *further),
        optional=tuple(name for forms in extras for name in _choose(forms, available, named)),
    )


def generated_boson(available: Collection[str]) -> Boson:
    """Which boson the names of a generator sample's columns stand for."""
    has = {name.partition("_")[0] for name in available if name in KNOWN}
    return "Z" if "l1" in has and "nu" not in has else "W"
