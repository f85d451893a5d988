"""Stand-ins for the FSR photons of a simulation that does not say where they are.

A correction stretches such photons with the hadrons. To first order in α that does as much harm as
it does to one more photon, which is known because it is made here, along the lepton.
"""

from __future__ import annotations

from dataclasses import dataclass

import awkward as ak
import numpy as np

from d0recoil._typing import Floats
from d0recoil.analysis.reading import lottery
from d0recoil.events import Selection, dilepton, recoil, select_library_z
from d0recoil.events.records import kind_of, record, weights
from d0recoil.kinematics import column, components, direction, momenta

_ROOTS = 0.04, 0.85  # of the photon's least and greatest share of the lepton's momentum
_CLEAR = 3.0, 15.0  # GeV: more than a lepton's error, and little enough to pass the cuts
_SEED = 1 << 40  # apart from the seeds of a run's own lotteries


@dataclass(frozen=True)
class ExtraPhoton:
    """A lepton radiates the share z at the rate ``strength`` · (1 + (1 - z)²) / 2z.

    If ``known``, the records name the photon as their ``fsr``.
    """

    strength: float
    known: bool

    def __call__(self, events: ak.Array) -> ak.Array:
        """Each event with a photon, weighted by its rate. MET stays as it is."""
        names = ("lepton",) if "lepton" in events.fields else ("l1", "l2")
        which, level = np.divmod(lottery(events, _SEED) * len(names), 1)
        root = _ROOTS[0] + np.ptp(_ROOTS) * level
        rate = self.strength * len(names) * np.ptp(_ROOTS) * (1 + (1 - root**2) ** 2) / root
        fields = {name: events[name] for name in events.fields if name != "fsr"}
        photon = np.zeros((2, len(events)))
        for number, name in enumerate(names):
            share, lepton = root**2 * (which == number), events[name]
            photon += share * np.array(components(lepton))
            fields[name] = momenta(
                **{axis: (1 - share) * column(lepton[axis]) for axis in ("px", "py", "pz", "E")}
            )
        fsr = momenta(px=photon[0], py=photon[1]) if self.known else None
        return record(kind_of(events), **fields | {"weight": weights(events) * rate, "fsr": fsr})


def _echoes(cuts: Selection, radius: float | None, events: ak.Array) -> Floats:
    """Across the true boson, the recoil on the side where the leptons clearly lack momentum.

    Neither hadrons nor the leptons' errors have a mean there.
    """
    z = select_library_z(events, cuts.replace(library_min_mass=0.0), radius=radius).events
    cos, sin = direction(z["boson"])
    seen, u = (y * cos - x * sin for x, y in map(components, (dilepton(z), recoil(z))))
    clear = (np.abs(seen) > _CLEAR[0]) & (np.abs(seen) < _CLEAR[1])
    return np.asarray((-weights(z) * u * np.sign(seen))[clear])


def photon_sums(cuts: Selection, radius: float | None, events: ak.Array) -> Floats:
    """Of simulated Z events: their echo, its variance, and what a ``strength`` of 1 adds to it."""
    own, radiated = _echoes(cuts, radius, events), ExtraPhoton(1.0, known=False)(events)
    replaced = ak.with_field(events, radiated["weight"], "weight")
    added = _echoes(cuts, radius, radiated).sum() - _echoes(cuts, radius, replaced).sum()
    return np.array([own.sum(), own @ own, added])
