"""The probes of tag and probe, and what sets those that fail apart from the fast simulation's."""

from __future__ import annotations

from typing import NamedTuple

import awkward as ak
import numpy as np

from d0recoil._typing import Booleans, Floats, Integers, Seed
from d0recoil.calibration._fields import finite_rows, flags, present, require, selected_z
from d0recoil.calibration._tables import Term, fit_tables
from d0recoil.calibration.window import Excess
from d0recoil.detector import Detector, Efficiency
from d0recoil.detector.photons import dress, ring_fractions
from d0recoil.errors import InputError
from d0recoil.events import Selection
from d0recoil.events.records import dilepton, invariant_mass, leptons, recoil, weights
from d0recoil.events.selection import detector_eta
from d0recoil.kinematics import column, components, magnitude, u_parallel
from d0recoil.recoil import RecoilModel
from d0recoil.simulation.fast import simulate_z

_MEAN_POINTS = (-50, -15, -5, 0, 6, 15, 50)


class Probes(NamedTuple):
    """Leptons whose partner passed. ``variables`` has those of the tables and the cuts."""

    variables: dict[str, Floats]
    passed: Floats
    weight: Floats
    event: Integers

    @classmethod
    def of(cls, events: ak.Array, radius: float | None) -> Probes:
        pair = leptons(events)
        if len(pair) != 2:
            raise InputError("Tag and probe needs Z events, but these have one lepton each.")
        for lepton in pair:
            require(lepton, ("passed",), "each lepton", "probes")
        passed = np.array([flags(lepton["passed"]) for lepton in pair])
        variables, weight = _variables(events, radius), weights(events)
        good = finite_rows("events", weight, *passed, *np.concatenate(list(variables.values())))
        return _chosen(variables, passed, np.array([weight, weight]), (passed[::-1] == 1) & good)

    def with_mass(self, events: ak.Array) -> Probes:
        """For `evened`. It is apart because tag and probe alone needs no energies."""
        mass = invariant_mass(dilepton(events))[self.event]
        return self._replace(variables=self.variables | {"mass": mass})

    def evened(self, excess: Excess, cuts: Selection, rng: np.random.Generator) -> Probes:
        """Undo the effect of the extra energy that failing probes take from the recoil.

        It carries them over the cuts and the edge of the pT spectrum. Its long tail cannot be taken
        out again, so the passing probes get the same, and then all give back its mean.
        The probes must come from looser cuts than ``cuts``.
        """
        along, pt, mass = (self.variables[name] for name in ("u_parallel", "pt", "mass"))
        passed, gained = self.passed == 1, np.zeros(len(pt))
        gained[passed] = excess.draw(along[passed], rng)
        along, mass, pt = along - gained, mass * np.sqrt(np.abs(1 + gained / pt)), pt + gained
        kept = np.minimum(pt, self.variables["tag_pt"]) > cuts.lepton_pt
        kept &= (mass > max(cuts.library_min_mass, cuts.z_mass[0])) & (mass < cuts.z_mass[1])
        used = kept & passed
        term = {"mean": Term(along[used], _MEAN_POINTS)}
        fit = fit_tables([term], gained[used], self.weight[used], self.event[used], "probes")
        mean = fit.tables["mean"](along)
        variables = self.variables | {"u_parallel": along + mean, "pt": pt - mean}
        variables = {name: each[kept] for name, each in variables.items()}
        return Probes(variables, self.passed[kept], self.weight[kept], self.event[kept])

    def less(self, share: Probes) -> Probes:
        """Subtract probes whose weights are fractions of all."""
        return Probes(
            {name: np.append(x, share.variables[name]) for name, x in self.variables.items()},
            np.append(self.passed, share.passed),
            np.append(self.weight, -self.weight.sum() * share.weight),
            np.append(self.event, self.event.max() + 1 + share.event),
        )


def _variables(events: ak.Array, radius: float | None) -> dict[str, Floats]:
    pair, u = leptons(events), recoil(events)
    variables = {
        "u_parallel": np.array([u_parallel(u, lepton) for lepton in pair]),
        "pt": np.array([magnitude(*components(lepton)) for lepton in pair]),
        "eta": np.abs([detector_eta(lepton, events, radius) for lepton in pair]),
        "recoil": np.array([magnitude(*components(u))] * 2),
    }
    variables["tag_pt"] = variables["pt"][::-1]
    if (sum_et := present(events, "sum_et")) is not None:
        variables["sum_et"] = np.array([sum_et, sum_et])
    return variables


def _chosen(variables: dict[str, Floats], passed: Floats, weight: Floats, mask: Booleans) -> Probes:
    chosen = {name: values[mask] for name, values in variables.items()}
    return Probes(chosen, passed[mask], weight[mask], np.nonzero(mask)[1])


def photon_failures(
    generated: ak.Array, detector: Detector, recoils: RecoilModel, cuts: Selection, rng: Seed
) -> Probes:
    """The probes that an FSR photon makes fail, each weighted by its share of all probes."""
    assert detector.efficiency.photons is not None
    fractions = ring_fractions(generated, dress(generated, 2, detector), detector)
    survival = np.array([detector.efficiency.photons(each) for each in fractions])
    generated = ak.with_field(generated, np.arange(len(generated)), "row")
    blind = detector.replace(efficiency=Efficiency())
    events = simulate_z(generated, blind, recoils, rng=rng, weighted=True)
    events = selected_z(events, cuts, detector.radius)
    survival = survival[:, column(events["row"]).astype(int)]
    tagged = weights(events) * survival[::-1]
    lost = tagged * (1 - survival) / tagged.sum()
    failures = _chosen(_variables(events, detector.radius), np.zeros_like(lost), lost, lost != 0)
    return failures.with_mass(events)
