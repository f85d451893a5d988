"""Which of a file's columns stands for each of our names."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable

from d0recoil.errors import InputError
from d0recoil.parsing.columns import listing
from d0recoil.parsing.layout import COLLECTION, KNOWN
from d0recoil.parsing.reader import Reader

_SPELLINGS = {"mass": ("mass", "m"), "E": ("E", "energy")}
# NanoAOD of several versions, then the two releases of ATLAS Open Data.
_MET_FAMILIES = (
    ("MET_pt", "MET_phi", "MET_sumEt"),
    ("PuppiMET_pt", "PuppiMET_phi", "PuppiMET_sumEt"),
    ("PFMET_pt", "PFMET_phi", "PFMET_sumEt"),
    ("met_et", "met_phi", "met_sumet"),
    ("met", "met_phi", "met_sumet"),
)
WEIGHTS = ("genWeight", "mcWeight")


def _folded(name: str) -> str:
    return re.sub(r"[\s.-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


class Names:
    """A file's column names. An exact match wins; failing that, case and separators are free."""

    def __init__(self, names: Iterable[str]) -> None:
        self.all = list(names)
        self._exact = set(self.all)
        self._loose: dict[str, list[str]] = {}
        for name in self.all:
            self._loose.setdefault(_folded(name), []).append(name)

    def find(self, *candidates: str) -> str | None:
        for name in candidates:
            if name in self._exact:
                return name
            if len(matches := self._loose.get(_folded(name), [])) == 1:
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
        """The prefixes that have a pT, an η and a charge."""
        prefixes = [name[:-3] for name in self.all if _folded(name).endswith("_pt")]
        counters = {f"n{prefix}" for prefix in prefixes}  # uproot writes nMuon_pt beside Muon_pt
        prefixes = [prefix for prefix in prefixes if prefix not in counters]
        return [
            p for p in prefixes if self.find(f"{p}_eta") and self.find(f"{p}_charge", f"{p}_pdgId")
        ]


def match_columns(reader: Reader, names: Names) -> dict[str, str]:
    """Our name → the file's, or an expression, for every column that the file has."""
    matched = {}
    for ours in sorted(KNOWN):
        prefix, _, part = ours.rpartition("_")
        if prefix == COLLECTION:
            prefix = reader.leptons or ""
            if not prefix:
                continue
        spellings = [f"{prefix}_{each}" for each in _SPELLINGS.get(part, (part,))]
        found = names.find(*spellings) if prefix else names.find(ours)
        if found and not found.startswith("Photon_"):  # NanoAOD's are reconstructed, not FSR
            matched[ours] = found
    if not any(name.startswith("met_") and name in KNOWN for name in reader.columns):
        for pt, phi, sum_et in _MET_FAMILIES:
            size, angle = names.find(pt), names.find(phi)
            if size and angle:
                matched |= {"met_pt": size, "met_phi": angle}
                if total := names.find("sum_et", sum_et):
                    matched["sum_et"] = total
                break
    if weight := names.find("weight", *WEIGHTS):
        matched["weight"] = weight
    if not reader.leptons and (charge := names.find("charge")):  # as generator records name it
        matched = {"l_charge": charge, "l1_charge": charge} | matched
    if reader.leptons and not any(
        name.startswith(f"{COLLECTION}_") for name in (*matched, *reader.columns)
    ):
        raise InputError(
            f"There is no collection {reader.leptons!r}: no column such as {reader.leptons}_pt. "
            f"Set leptons to one of those found: {listing(names.collections())}."
        )
    return matched | reader.columns
