"""The names of a table's columns, and the other ways in which they may be spelt."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable

from d0recoil.errors import InputError
from d0recoil.parsing.columns import listing

# The members of ROOT's TLorentzVector, TVector2 and Math::LorentzVector.
_MEMBERS = {"fx": "px", "fy": "py", "fz": "pz", "ft": "e", "fe": "e", "fm": "mass"}
_MEMBERS |= {"fpt": "pt", "fr": "pt", "feta": "eta", "fphi": "phi"}
_MEMBER = re.compile(rf"(.+?)(?:_?p4|_tlv)?(?:_fp|_fcoordinates)*_({'|'.join(_MEMBERS)})")
# How the package vector stores a momentum, by its first field.
_VECTORS = {"rho": {"rho": "pt"}, "x": {"x": "px", "y": "py", "z": "pz"}}
_TEMPORAL = {"tau": "mass", "t": "e"}


def folded(name: str) -> str:
    """In lower case with one separator. A member of a vector reads as its part: ``l1_px``."""
    plain = re.sub(r"[\s.-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())
    top, last = plain.partition("/")[0].rstrip("_"), plain.rpartition("/")[2]
    member = _MEMBER.fullmatch(f"{top}_{last.rpartition('_')[2]}" if "/" in plain else plain)
    return f"{member[1]}_{_MEMBERS[member[2]]}" if member else plain


class Names:
    """A file's column names. An exact match wins; failing that, case and separators are free."""

    def __init__(self, names: Iterable[str]) -> None:
        self.all = list(names)
        self._exact = set(self.all)
        self._loose: dict[str, list[str]] = {}
        for name in self.all:
            self._loose.setdefault(folded(name), []).append(name)
            if "/" in name and ((leaf := name.rpartition("/")[2]).startswith("f") or "." in leaf):
                self._loose.setdefault(folded(leaf), []).append(name)
        for stem, _, first in [short.rpartition("_") for short in self._loose]:
            if first in _VECTORS and not self.find(stem, f"{stem}_pt", f"{stem}_px", f"{stem}_et"):
                for theirs, ours in (_VECTORS[first] | _TEMPORAL).items():
                    if found := self._loose.get(f"{stem}_{theirs}"):
                        self._loose.setdefault(f"{stem}_{ours}", found)

    def find(self, *candidates: str) -> str | None:
        for name in candidates:
            if name in self._exact:
                return name
            matches = self._loose.get(folded(name), [])
            if len(matches) > 1:  # coffea's DelphesSchema has MissingET_Phi and MissingET_phi
                matches = [each for each in matches if each == name.replace(".", "_")]
            if len(matches) == 1:
                return matches[0]
        return None

    def charge(self, prefix: str) -> str | None:
        return self.find(*(prefix + each for each in ("_charge", "charge", "_q", "q")))

    def require(self, name: str, setting: str, prefix: str | None = None) -> str:
        """The column that a setting names, in full or within the collection ``prefix``."""
        inside = [f"{prefix}_{name}"] if prefix and name not in self._exact else []
        if found := self.find(*inside, name):
            return found
        nearest = difflib.get_close_matches(name, self.all, n=1)
        hint = (
            f"Did you mean {nearest[0]!r}?" if nearest else f"Columns found: {listing(self.all)}."
        )
        raise InputError(f"The setting {setting} names {name!r}, which is not in the file. {hint}")

    def collections(self) -> list[str]:
        """The prefixes that have a momentum and a charge."""
        prefixes: dict[str, None] = {}
        for short, (name, *_) in self._loose.items():
            if short.endswith(("_pt", "_px")) and "/" not in short:
                spelt = name[: len(short) - 3]
                prefixes[spelt if folded(spelt) == short[:-3] else short[:-3]] = None
        counters = {f"n{prefix}" for prefix in prefixes}  # uproot writes nMuon_pt beside Muon_pt
        return [
            p
            for p in prefixes
            if p not in counters
            and self.find(f"{p}_eta", f"{p}_pz")
            and (self.charge(p) or self.find(f"{p}_pdgId"))
        ]
