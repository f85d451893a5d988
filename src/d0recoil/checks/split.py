"""Predict one half of the Z events from a library of the other half."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np

from d0recoil._html import html_table
from d0recoil._random import keys_from_numbers
from d0recoil._typing import Floats, Integers, Seed
from d0recoil.checks.comparison import (
    Comparison,
    choose_edges,
    compare,
    sampling_covariance,
    shares,
)
from d0recoil.checks.edge import LABELS, Tails
from d0recoil.checks.finding import ALARM
from d0recoil.detector import Detector
from d0recoil.errors import InputError
from d0recoil.events import Selection, dilepton, recoil, select_library_z
from d0recoil.events.records import invariant_mass, weights
from d0recoil.fitting.results import goodness
from d0recoil.kinematics import (
    column,
    components,
    magnitude,
    opening_angle,
    u_parallel,
    u_perpendicular,
)
from d0recoil.recoil import BosonResponse, LibraryBinning, LibraryInput, RecoilLibrary, correct_z
from d0recoil.recoil.binning import Axes
from d0recoil.recoil.library import assemble
from d0recoil.recoil.model import NoRecoil, RecoilModel
from d0recoil.recoil.unfold import Method, start_of_replicas, unfold_recoils
from d0recoil.simulation import simulate_z

MIN_EVENTS = 100
_REPLICAS = 40
_LABELS = {
    "u_parallel": "u∥",
    "u_perpendicular": "u⊥",
    "u": "|u|",
    "imbalance": "pT + u∥",
    "mass": "Dilepton mass",
    "boson_pt": "Dilepton pT",
}
_ADVICE = {
    "mass": "The simulated Z peak does not match the data: check the lepton columns, the scale "
    "and resolution in [detector], and fsr in [generator]. A scale that is off by 0.1% moves "
    "the mass by 80 MeV.",
    "boson_pt": "The built-in generator's Z pT spectrum does not match the data, so its W "
    "spectrum is in doubt too, which matters most to the pT and MET fits. Check collider in "
    "[generator], or give generator files.",
}
_RECOIL_ADVICE = (
    "A library from half of the Z events does not describe the other half: check the lepton "
    "resolution and the efficiencies, and that the Z files had no cut on the recoil."
)


@dataclass(frozen=True, eq=False, repr=False)
class SplitCheck:
    """The outcome of `split_check`.

    Attributes
    ----------
    comparisons
        Each `Comparison` by name.
    tails
        The tests for a cut on the recoil or on MET.
    """

    comparisons: Mapping[str, Comparison]
    tails: Tails

    @property
    def failures(self) -> list[str]:
        """What failed and what to look at. A comparison fails below p = 0.0001."""
        failed: dict[str, list[str]] = {}
        for name, each in self.comparisons.items():
            if each.p_value < ALARM:
                summary = f"{each.label}: χ²/ndf {goodness(each.chi2, each.ndf)}"
                failed.setdefault(_ADVICE.get(name, _RECOIL_ADVICE), []).append(summary)
        messages = [f"{advice} ({'; '.join(found)})" for advice, found in failed.items()]
        return [*filter(None, [self.tails.message]), *messages]

    @property
    def passed(self) -> bool:
        """Whether nothing failed."""
        return not self.failures

    def summary(self) -> dict[str, str]:
        """Each test's goodness of fit, in words."""
        rows = {each.label: goodness(each.chi2, each.ndf) for each in self.comparisons.values()}
        edges = self.tails.edges().items()
        return rows | {f"No {LABELS[name]}": f"p = {edge.p_value:.2g}" for name, edge in edges}

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON."""
        comparisons = {name: each.to_dict() for name, each in self.comparisons.items()}
        edges = {name: edge._asdict() for name, edge in self.tails.edges().items()}
        return {"passed": self.passed, "comparisons": comparisons, "edges": edges}

    def plot(self, **options: Any) -> Any:
        """Draw the comparisons, with `d0recoil.plotting.plot_split_check`.

        Parameters
        ----------
        **options
            The keyword arguments of that function.

        Returns
        -------
        dict
            The matplotlib artists by name, and the axes.
        """
        from d0recoil.plotting.checks import plot_split_check

        return plot_split_check(self, **options)

    def __repr__(self) -> str:
        return f"<SplitCheck {'passed' if self.passed else 'FAILED: ' + ' '.join(self.failures)}>"

    def _repr_html_(self) -> str:
        return html_table(f"Split check: {'passed' if self.passed else 'failed'}", self.summary())


def split_check(
    events: ak.Array,
    generated: ak.Array,
    detector: Detector,
    response: BosonResponse | None,
    *,
    selection: Selection | None = None,
    unfolding: str = "smooth",
    iterations: int | None = None,
    spectrum: bool = False,
    rng: Seed = None,
) -> SplitCheck:
    """Overlay the library of half of the Z events on simulated ones, and compare with the rest.

    u∥, u⊥, abs(u) and the imbalance pT + u∥ are compared with the simulated pT spectrum reweighted
    to the library's, and their χ² includes the library's own noise, from bootstrap replicas.
    Unfolding and smearing with the same wrong lepton resolution nearly cancel in those, so the
    dilepton mass of all events is compared too.

    Parameters
    ----------
    events
        Z records that passed `select_library_z`, not yet corrected.
    generated
        Generator Z events, enough for several times as many to pass.
    detector
        The lepton model.
    response
        The response matrix. It may be None if ``unfolding`` is ``"none"``.
    selection
        The cuts. The default is ``Selection()``, which has the paper's.
    unfolding, iterations
        As in `build_library`.
    spectrum
        Compare the dilepton pT as well, which tests the generator.
    rng
        A seed or a NumPy random generator. Without it, each call gives other random numbers.

    Returns
    -------
    SplitCheck
        The comparisons, and whether they ``passed``.
    """
    if len(events) < MIN_EVENTS:
        raise InputError(f"The split check needs {MIN_EVENTS} Z events, but has {len(events)}.")
    selection, rng = selection or Selection(), np.random.default_rng(rng)
    method = Method.model_validate({"unfolding": unfolding, "iterations": iterations})
    binning = response.binning if response else LibraryBinning()
    # The half follows from the event itself, so that the order of the events does not matter.
    fingerprint = components(events["met"])[0].view(np.uint64)
    first = keys_from_numbers(fingerprint, rng) % np.uint64(2) == 0
    measured = LibraryInput.from_events(correct_z(events[first], detector), binning)
    library = assemble(measured, response, method)

    simulated = _simulate(events, generated, detector, library, selection, rng)
    weight, (cells, reweighted) = weights(simulated), _follow_library(simulated, detector, library)
    ratios = _replica_ratios(library, cells, rng)

    comparisons = {}
    observed, predicted = _observables(events), _observables(simulated)
    for name, label in _LABELS.items():
        if name in _ADVICE and (spectrum or name == "mass"):
            data = observed[name], weights(events)
            comparisons[name] = _compare(label, data, (predicted[name], weight), [])
        elif name not in _ADVICE:
            data = observed[name][~first], weights(events)[~first]
            comparisons[name] = _compare(label, data, (predicted[name], reweighted), ratios)
    return SplitCheck(comparisons, Tails.of(events))


def peak_check(
    events: ak.Array, generated: ak.Array, detector: Detector, selection: Selection, rng: Seed
) -> SplitCheck:
    """The comparison of the dilepton mass alone, which needs no library."""
    simulated = _simulate(events, generated, detector, NoRecoil(), selection, rng)
    seen, expected = ((invariant_mass(dilepton(x)), weights(x)) for x in (events, simulated))
    return SplitCheck({"mass": _compare(_LABELS["mass"], seen, expected, [])}, Tails())


def _simulate(
    events: ak.Array,
    generated: ak.Array,
    detector: Detector,
    model: RecoilModel,
    selection: Selection,
    rng: Seed,
) -> ak.Array:
    """Selected Z events, at the luminosity of these ``events``."""
    if "luminosity" in events.fields:
        window = detector.window.averaged(column(events["luminosity"]), weights(events))
        detector = detector.replace(window=window)
    reach = selection.lepton_eta
    simulated = simulate_z(generated, detector, model, rng=rng, weighted=True, max_eta=reach)
    return select_library_z(simulated, selection, radius=detector.radius).events


def _observables(events: ak.Array) -> dict[str, Floats]:
    boson, u = dilepton(events), recoil(events)
    pt, along = magnitude(*components(boson)), u_parallel(u, boson)
    values = along, u_perpendicular(u, boson), magnitude(*components(u)), pt + along
    return dict(zip(_LABELS, (*values, invariant_mass(boson), pt), strict=True))


def _cells(axes: Axes, boson: ak.Array, u: ak.Array) -> tuple[Integers, ...]:
    values = magnitude(*components(boson)), opening_angle(u, boson), magnitude(*components(u))
    return tuple(np.minimum(a.index(v), a.size - 1) for a, v in zip(axes, values, strict=True))


def _follow_library(
    simulated: ak.Array, detector: Detector, library: RecoilLibrary
) -> tuple[tuple[Integers, ...], Floats]:
    """Each event's coarse cell, and its weight for the library's spectrum of true pT."""
    axes, corrected = library.measured.binning.coarse_axes(), correct_z(simulated, detector)
    cells = _cells(axes, corrected["boson"], corrected["recoil"])
    wanted = library.profile(axes.pt.edges).weight
    found = np.bincount(cells[0], weights(corrected), axes.pt.size)
    ratio = np.divide(wanted, found, out=np.zeros_like(wanted), where=found > 0)
    return cells, weights(simulated) * ratio[cells[0]]


def _replica_ratios(
    library: RecoilLibrary, cells: tuple[Integers, ...], rng: np.random.Generator
) -> list[Floats]:
    """For each bootstrap replica of the library, the factor on each simulated event's weight."""
    inputs = (library.measured, *(library.measured.resampled(rng) for _ in range(_REPLICAS)))
    near = start_of_replicas(library.measured, library.response, library.prior)
    nominal, *replicas = (
        unfold_recoils(each, library.response, library.method, coarse=True, near=near)
        .hist.values()[cells]
        .astype(np.float32)
        for each in inputs
    )
    # A cell that the nominal library hardly fills was reached by borrowing, and tells nothing.
    known = nominal > 1e-6 * nominal.max()
    return [np.divide(each, nominal, out=np.ones_like(each), where=known) for each in replicas]


def _compare(
    label: str, data: tuple[Floats, Floats], simulated: tuple[Floats, Floats], ratios: list[Floats]
) -> Comparison:
    (values, weight), (predicted, predicted_weight) = data, simulated
    edges = choose_edges(predicted, predicted_weight, weight.sum() ** 2 / np.sum(weight**2))
    found, expected_in = (np.searchsorted(edges, each) for each in (values, predicted))
    bins = len(edges) + 1
    seen, expected = shares(found, weight, bins), shares(expected_in, predicted_weight, bins)
    covariance = sampling_covariance(expected, expected_in, predicted_weight)
    # Where both sides fluctuate alike, their mean is the better guess at the true shares.
    covariance += sampling_covariance(
        0.5 * (seen + expected) if ratios else expected, found, weight
    )
    if ratios:
        replicas = [shares(expected_in, predicted_weight * each, bins) for each in ratios]
        covariance += np.cov(replicas, rowvar=False)
    return compare(label, edges, seen, expected, covariance)
