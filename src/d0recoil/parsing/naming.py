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
            if "/" in name and (leaf := name.rpartition("/")[2]).startswith("f"):
                self._loose.setdefault(folded(leaf), []).append(name)

    def find(self, *candidates: str) -> str | None:
        for name in candidates:
            if name in self._exact:
                return name
            if len(matches := self._loose.get(folded(name), [])) == 1:
                return matches[0]
        return None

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
        for name in self.all:
            if (short := folded(name)).endswith(("_pt", "_px")):
                spelt = name[: len(short) - 3]
                prefixes[spelt if folded(spelt) == short[:-3] else short[:-3]] = None
        counters = {f"n{prefix}" for prefix in prefixes}  # uproot writes nMuon_pt beside Muon_pt
        return [
            p
            for p in prefixes
            if p not in counters
            and self.find(f"{p}_eta", f"{p}_pz")
            and self.find(f"{p}_charge", f"{p}_pdgId")
        ]
