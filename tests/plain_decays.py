"""The slow twin of `parsing.decays`: one event at a time, with ``mother`` counted within it."""

from itertools import combinations

PHOTON = 22
BOSONS = {"Z": 23, "W": 24}
_LIGHT_LEPTONS = {11, 12, 13, 14}
_HARD_PARENTS = {1, 2, 3, 4, 5, 6, 21, 2212}


def _copies(event, index):
    """A particle and its earlier copies, back to where it was made."""
    chain = [index]
    while (up := event.mother[chain[-1]]) >= 0 and event.pdg[up] == event.pdg[index]:
        if up in chain:
            break
        chain.append(up)
    return chain


def _is_pair(first, second, boson, flavours):
    charged, other = sorted((abs(first), abs(second)))
    return first * second < 0 and charged in flavours and other == charged + (boson == "W")


def find_decays(event, boson, flavours):
    """Each decay of the boson to these leptons. Those from taus and hadrons do not count."""
    pdg, mother = event.pdg, event.mother
    final = [i for i, stable in enumerate(event.final) if stable]
    chains = {}
    leptons = [i for i in final if abs(pdg[i]) in _LIGHT_LEPTONS]
    for index in sorted(leptons, key=lambda i: event.momenta[i, 3]):
        chain = _copies(event, index)
        chains[chain[-1]] = chain  # where a lepton radiated a pair, the hardest is the lepton

    # Sherpa records no boson, and MadGraph none that is far off its mass shell.
    recorded = any(abs(code) in BOSONS.values() for code in pdg)
    families = {}
    for origin, chain in chains.items():
        parent = mother[origin]
        if parent >= 0 and abs(pdg[parent]) == BOSONS[boson]:
            families.setdefault(parent, []).append(chain)
        elif not recorded and (parent < 0 or abs(pdg[parent]) in _HARD_PARENTS):
            families.setdefault(None, []).append(chain)

    # A photon that the shower turned into a pair still carried its energy away.
    split = {up for up, code in zip(mother, pdg, strict=True) if 0 < abs(code) <= 16}
    light = [i for i, code in enumerate(pdg) if code == PHOTON and (event.final[i] or i in split)]
    decays = []
    for source, family in families.items():
        pairs = [
            pair
            for pair in combinations(family, 2)
            if _is_pair(pdg[pair[0][0]], pdg[pair[1][0]], boson, flavours)
        ]
        if source is not None and len(pairs) > 1:  # PHOTOS hangs radiated pairs on the boson
            pairs = [max(pairs, key=lambda pair: sum(event.momenta[c[0], 3] for c in pair))]
        for pair in pairs:
            first, second = sorted(pair, key=lambda chain: (abs(pdg[chain[0]]), -pdg[chain[0]]))
            emitters = {*first, *second, source}
            photons = [i for i in light if mother[_copies(event, i)[-1]] in emitters]
            decays.append((first[0], second[0], photons, source))
    return decays
