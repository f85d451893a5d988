"""Which of a table's columns stand for our names, and which belong together."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping

from d0recoil.errors import InputError, warn
from d0recoil.parsing.columns import listing
from d0recoil.parsing.formula import Formula
from d0recoil.parsing.layout import COLLECTION, FLAVOURS, KNOWN
from d0recoil.parsing.naming import Names, folded
from d0recoil.parsing.reader import Reader

# NanoAOD of several versions, the releases of ATLAS Open Data, and Delphes.
_MET_FAMILIES = (
    ("MET_pt", "MET_phi", "MET_sumEt"),
    ("PuppiMET_pt", "PuppiMET_phi", "PuppiMET_sumEt"),
    ("PFMET_pt", "PFMET_phi", "PFMET_sumEt"),
    ("met_et", "met_phi", "met_sumet"),
    ("met", "met_phi", "met_sumet"),
    ("MissingET.MET", "MissingET.Phi", "MissingET.SumET"),
)
_SPELLINGS = {
    "met_pt": ("pt", "et", "met"),
    "met_phi": ("phi",),
    "met_px": ("px", "mpx", "x"),
    "met_py": ("py", "mpy", "y"),
    "sum_et": ("sumet", "sum_et"),
}
_SYNONYMS = {"mass": ("mass", "m"), "E": ("E", "energy"), "type": ("type", "flavour", "flavor")}
_PARTNERS = {"met_pt": "met_phi", "met_phi": "met_pt", "met_px": "met_py", "met_py": "met_px"}
WEIGHTS = ("weight", "genWeight", "mcWeight")
_WEIGHT_LIKE = re.compile(
    r"weight|wgt|scale_?factor|(?<![gs])sf(_|$)|^(pu|pileup|evt|gen|mc)?_?wt?$|^wt?_(pu|pileup|gen|mc)$"
    r"|trig_?sf(_|$)|^prescale$|^wt?_?nom(inal)?$"
)
# Variations, sums over a sample, and what NanoAOD holds beside genWeight.
_NO_FACTOR = re.compile(
    r"((?<!pile)(?<!pile_)up|down|dn)$|pdf|mu[rf][\d_]|var|syst|sum|(?<!20\d)\d$|_size$"
    r"|^n(lhe|ps)|lhef|tag|jvt|jvf|photon|tau|^(generator_|lhe|psweight|l1prefiring|weight_weight)"
)


def _sibling(names: Names, theirs: str, part: str, wanted: str) -> str | None:
    """The column that is to ``wanted`` what ``theirs`` is to ``part``: PuppiMET_phi, say."""
    name = folded(theirs)
    splits = [
        (name[: found.start()], name[found.end() :])
        for spelling in _SPELLINGS[part]
        for found in re.finditer(rf"(?<=_){spelling}(?=_|$)|(?<=met){spelling}$", name)
    ]
    if part == "met_pt":  # as in puppimet and puppimet_phi
        splits += [(f"{name}_", ""), (name, "")]
    candidates = [f"{a}{each}{b}" for a, b in splits for each in _SPELLINGS[wanted]]
    bare = [a.rstrip("_") for a, b in splits if wanted == "met_pt" and not b]
    return names.find(*candidates, *bare)


def _source(names: Names, text: str, part: str) -> str | None:
    """The column, or the one input of an expression, that is this part of some kind of MET."""
    if found := names.find(text.removesuffix("[0]")):
        return found
    try:
        inputs = set(Formula.of(text, names, "columns").inputs.values())
    except InputError:  # It is reported where the column is needed.
        return None
    own = [each for each in inputs if _sibling(names, each, part, _PARTNERS[part])]
    if len(own) > 1:
        own = [each for each in own if "met" in folded(each)]
    return own[0] if len(own) == 1 else None


def _match_met(
    matched: Mapping[str, str], given: Mapping[str, str], names: Names
) -> dict[str, str]:
    """``matched``, with MET's size, angle and ΣE_T all from the family that the user points to."""
    result = dict(matched)
    if not given.keys() & _PARTNERS:
        for pt, phi, sum_et in _MET_FAMILIES:
            if (size := names.find(pt)) and (angle := names.find(phi)):
                result |= {"met_pt": size, "met_phi": angle}
                if total := names.find("sum_et", sum_et):
                    result["sum_et"] = total
                break
    part = next((each for each in _PARTNERS if each in given), "met_pt")
    if (theirs := _source(names, given.get(part) or result.get(part) or "", part)) is None:
        return result
    partner = _PARTNERS[part]
    siblings = {each: _sibling(names, theirs, part, each) for each in (partner, "sum_et")}
    for ours, sibling in siblings.items():
        named = names.find(given.get(ours, ""))
        if named and sibling and named != sibling and not folded(named).startswith(folded(sibling)):
            warn(
                f"{part} is {theirs}, but {ours} is {named}, although the file has {sibling}. "
                "They should come from one kind of MET."
            )
    if part in given and partner not in given:
        own = result.get(part)
        if own and siblings[partner] is None and not folded(theirs).startswith(folded(own)):
            result.pop(partner, None)  # It belongs to another MET.
        if siblings[partner] and siblings[partner] != matched.get(partner):
            result |= {ours: each for ours, each in siblings.items() if each}
    elif part in given and siblings["sum_et"]:
        result.setdefault("sum_et", siblings["sum_et"])
    return result


def weight_like(names: Names, used: Collection[str | None]) -> list[str]:
    """The columns beside the ``used`` ones that look like factors of an event's weight."""
    has_own = names.find(*WEIGHTS) is not None
    return [
        name
        for name in names.all
        if name not in used
        and _WEIGHT_LIKE.search(short := folded(name))
        and (not _NO_FACTOR.search(short) or (short == "generator_weight" and not has_own))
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
        spellings = [f"{prefix}_{each}" for each in _SYNONYMS.get(part, (part,))]
        spellings += [f"{prefix}_{x}" for x in ("pdgId", "pdg", "pid") if ours in FLAVOURS]
        found = names.find(*spellings) if prefix else names.find(ours)
        if found and not found.startswith("Photon_"):  # NanoAOD's are reconstructed, not FSR
            matched[ours] = found
    matched = _match_met(matched, reader.columns, names)
    if reader.leptons and (charge := names.charge(reader.leptons)):
        matched["lepton_charge"] = charge
    if "lepton_pdgId" in matched and folded(reader.leptons or "") not in ("muon", "electron"):
        matched.setdefault("lepton_type", matched["lepton_pdgId"])
    if weight := names.find(*WEIGHTS):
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
