"""The systematic uncertainties of the library (section 5.2 and table 1)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import awkward as ak
import numpy as np

from d0recoil._typing import Floats
from d0recoil.analysis.passes import select_z
from d0recoil.analysis.seeds import stream
from d0recoil.analysis.tables import TextTable
from d0recoil.analysis.w_simulation import generate_in_chunks
from d0recoil.detector import Detector, Table, Window
from d0recoil.fitting import Binning
from d0recoil.paper import published
from d0recoil.paper.ensembles import ensemble
from d0recoil.paper.running import Piece, Run, stacked, start
from d0recoil.paper.shared import Shared, on_true_boson, shifts_of_map
from d0recoil.paper.size import Size
from d0recoil.paper.study import Study, by_fit, header, mev, shift_and_error, shift_row
from d0recoil.paper.testbed import Setup, Testbed
from d0recoil.recoil import (
    BosonResponse,
    LibraryInput,
    ParameterizedRecoil,
    RecoilLibrary,
    RecoilModel,
    build_library,
    correct_z,
)
from d0recoil.recoil.prior import COMPONENTS, INTERVALS, SmoothPrior
from d0recoil.recoil.unfold import Method, reshaped_prior, smooth_prior, unfold_recoils
from d0recoil.simulation import simulate_z
from d0recoil.uncertainties.linear_response import Scores, measure_linear_response

SOURCES = {
    "fsr": "FSR photons",
    "acceptance": "Acceptance",
    "efficiency": "Efficiencies",
    "window": "Δu∥",
    "unfolding": "Unfolding",
}
_ANYWHERE = 10.0  # in η
_ALL_PHOTONS = 20.0  # a cone that undoes FSR in the very same events
_W_FOR_EACH_Z = 6
_CHUNK = 250_000


@dataclass(frozen=True)
class _Batch:
    """One large Z sample, which every variation simulates with the same random numbers."""

    testbed: Testbed
    response: BosonResponse
    scores: Scores
    generated: list[ak.Array]
    key: int
    near: SmoothPrior | None = None  # small changes refit this prior, which saves time and noise

    def events(self, detector: Detector, second_eta: float | None = None) -> ak.Array:
        cuts, parts = self.testbed.setup.selection, []
        for number, chunk in enumerate(self.generated):
            options: Any = {"rng": [self.key, number], "max_eta": second_eta or cuts.lepton_eta}
            events = simulate_z(chunk, detector, self.testbed.truth, **options)
            parts.append(select_z(events, cuts, detector.radius, second_eta))
        return ak.concatenate(parts)

    def binned(self, corrected: ak.Array) -> LibraryInput:
        return LibraryInput.from_events(corrected, self.response.binning)

    def shift(self, measured: LibraryInput, method: Method | None = None, **how: Any) -> Floats:
        """With the default unfolding, the coarse axes give the same shift in far less time."""
        how = {"response": self.response, "near": self.near, "coarse": not method, **how}
        true = unfold_recoils(measured, method=method or Method(), **how)
        return shifts_of_map(self.testbed, true.hist, measured.effective_events)

    def shifts_with_own_response(self, corrected: ak.Array) -> tuple[Floats, Floats]:
        """With the library's own FSR photons reweighted out, and with them left in."""
        response = BosonResponse.from_events(corrected, self.response.binning)
        measured = self.binned(corrected)
        prior = smooth_prior(measured, response)
        return (
            self.shift(measured, response=response, prior=prior),
            self.shift(measured, response=response, prior=replace(prior, fsr=None)),
        )

    def efficiency_tests(
        self, library: RecoilLibrary, nominal: Floats
    ) -> tuple[dict[str, Floats], Floats]:
        """Each efficiency acts on the Z events, which are weighted for it, and on the W events.

        The second result is the part of the last test that arises in the W events.
        """
        setup, detector = self.testbed.setup, self.testbed.setup.detector
        no_u, no_set = {"u_parallel": None}, {"sum_et": None, "sum_et_z": None}
        neither, u_alone, set_alone = (
            detector.replace(efficiency=detector.efficiency.replace(**removed))
            for removed in (no_u | no_set, no_set, no_u)
        )
        tests = {"u∥ alone": u_alone, "SET alone": set_alone, "both": detector}

        def in_z(each: Detector) -> Floats:
            if each == detector:
                return nominal
            return self.shift(self.binned(correct_z(self.events(each), each)))

        # A library draws SET from its ΣE_T histograms, which the table of shifts knows nothing of.
        def in_w(recoil: RecoilModel) -> Floats:
            rng = np.random.default_rng(self.key)
            found = measure_linear_response(
                generate_in_chunks(setup.generator.w, _W_FOR_EACH_Z * library.events, rng),
                neither, recoil, scored=self.scores, axes=self.testbed.linear.axes,
                selection=setup.selection, binning=Binning(), variants=tests, rng=rng,
            )  # fmt: skip
            return np.array([found.variant_shift(name) for name in tests])

        overlay, base = in_w(library) - in_w(self.testbed.truth), in_z(neither)
        return {
            name: in_z(each) - base + more
            for (name, each), more in zip(tests.items(), overlay, strict=True)
        }, np.array([overlay[-1]] * 2)

    def window_tests(self, events: ak.Array, nominal: Floats) -> dict[str, Floats]:
        detector = self.testbed.setup.detector
        constant = detector.window.replace(luminosity=None, eta=None)
        if constant.energy is not None:
            mean = float(constant.energy(np.random.default_rng(0).normal(0, 5, 10_000)).mean())
            constant = constant.replace(energy=Table(points=(0,), values=(mean,)))
        none, flat = (
            self.shift(self.binned(correct_z(events, detector.replace(window=window))))
            for window in (Window(), constant)
        )
        return {
            "none less parameterized": none - nominal,
            "constant less parameterized": flat - nominal,
            "none less constant": none - flat,
        }

    def unfolding_tests(self, measured: LibraryInput) -> dict[str, Floats]:
        paper, (pt, psi, u) = Method(unfolding="paper"), measured.binning.axes()
        after, values, done = dict[int, Floats](), np.ones(1), 0
        for steps in (8, 10, 12):
            method, done = paper.replace(iterations=steps - done), steps
            true = unfold_recoils(measured, self.response, method, prior=values).hist
            after[steps] = shifts_of_map(self.testbed, true, measured.effective_events)
            values = true.values()
        tests: dict[str, Floats] = {
            f"{n} less 10 iterations": after[n] - after[10] for n in (8, 12)
        }
        x, angle = pt.centers[:, None, None], psi.centers[:, None]
        for name, wave in (
            ("pT", np.sin(x / 10)),
            ("pT, ψ and recoil", np.sin(x / 5 + u.centers / 5) * np.cos(angle)),
        ):
            shift = self.shift(measured, paper, prior=1 + 0.5 * wave)
            tests[f"prior sinusoidal in {name}, less flat"] = shift - after[10]
        assert self.near is not None
        nominal = self.shift(measured, prior=self.near)
        for name, shape in (
            ("one more component", {"components": COMPONENTS + 1}),
            ("fewer knots", {"intervals": INTERVALS * 2 // 3}),
        ):
            prior = reshaped_prior(self.near, measured, self.response, **shape)
            tests[f"smooth prior with {name}"] = self.shift(measured, prior=prior) - nominal
        return tests


def _one_batch(
    testbed: Testbed, response: BosonResponse, scores: Scores, size: int, seed: int, number: int
) -> Piece:
    setup, rng = testbed.setup, stream(seed, "systematics", number)
    detector, key = setup.detector, int(rng.integers(2**63))
    first = _Batch(testbed, response, scores, [setup.generator.z(_CHUNK, rng=rng)], key)
    wanted = math.ceil(size * _CHUNK / max(len(first.events(detector)), _CHUNK / 500))
    more = [setup.generator.z(min(_CHUNK, wanted - n), rng=rng) for n in range(0, wanted, _CHUNK)]
    batch = _Batch(testbed, response, scores, more, key)

    events = batch.events(detector)
    corrected = correct_z(events, detector)
    library = build_library(batch.binned(corrected), response)
    batch = replace(batch, near=library.prior)
    nominal = batch.shift(library.measured)
    own, left_in = batch.shifts_with_own_response(corrected)
    dressed = detector.replace(merge_radius=_ALL_PHOTONS)
    no_fsr, _ = batch.shifts_with_own_response(correct_z(batch.events(dressed), dressed))
    wide, _ = batch.shifts_with_own_response(correct_z(batch.events(detector, _ANYWHERE), detector))
    control_variate = testbed.control_variate(
        on_true_boson(corrected, setup.binning).on(testbed.linear.axes)
    )
    efficiency, overlay = batch.efficiency_tests(library, nominal)
    tests: dict[str, dict[str, Floats]] = {
        "fsr": {"with less without": own - no_fsr},
        "acceptance": {"both central less one anywhere": own - wide},
        "efficiency": efficiency,
        "window": batch.window_tests(events, nominal),
        "unfolding": batch.unfolding_tests(library.measured),
        "checks": {
            "FSR photons left in the library, less no FSR": left_in - no_fsr,
            "both efficiencies, the part in the W events": overlay,
            "library less true recoil": shifts_of_map(testbed, library.hist, size)
            - control_variate,
        },
    }
    return Piece({f"{row}/{name}": v for row, each in tests.items() for name, v in each.items()})


def _in_quadrature(rows: list[Mapping[str, Any]]) -> dict[str, dict[str, float]]:
    total = {}
    for name in rows[0]:
        sizes, errors = (np.array([row[name][key] for row in rows]) for key in ("size", "error"))
        size = float(np.linalg.norm(sizes))
        total[name] = {"size": size, "error": float(np.linalg.norm(sizes * errors)) / (size or 1)}
    return total


def _tables(rows: Mapping[str, Any], tests: Mapping[str, Any], size: Size) -> dict[str, TextTable]:
    labels = {"recoil_statistics": "Recoil statistics", **SOURCES}
    labels |= {"other": "All but statistics", "total": "Total"}
    cells = [
        [label]
        + [
            f"{mev(each['size'], each['error'])} [{published.TABLE_1[source][name]}]"
            for name, each in rows[source].items()
        ]
        for source, label in labels.items()
    ]
    shifts = [
        shift_row(f"{SOURCES.get(source, 'Check')}: {name}", each)
        for source, group in tests.items()
        for name, each in group.items()
    ]
    names, events = list(rows["total"]), size.batches * size.batch_events
    notes = ["The published values are in brackets. A row is the largest shift of its tests."]
    return {
        "table1_tests": TextTable(
            f"The tests behind table 1, on {events:,} Z events, in MeV",
            header("Test", names), shifts, [],
        ),
        "table1": TextTable(
            f"Table 1: uncertainties from the library of {size.z_events:,} Z events, in MeV",
            header("Source", names), cells, notes, (len(cells) - 1,),
        ),
    }  # fmt: skip


def systematics(
    setup: Setup | None = None,
    size: Size | None = None,
    *,
    truth: ParameterizedRecoil | None = None,
    run: Run | None = None,
) -> Study:
    """Table 1: each source of uncertainty, by the paper's procedure.

    The first row is the spread of the `ensemble`, which is run too. Each other row is the largest
    of its ``tests``: the shift between two libraries made from the same random numbers.

    Parameters
    ----------
    setup
        The experiment. The default is the D0-like one.
    size
        The numbers of events. The default is the full size.
    truth
        The recoil of the simulated Z and W events. The default is ``ParameterizedRecoil()``.
    run
        The seed, the workers, and where finished pieces are kept.

    Returns
    -------
    Study
        The study's numbers, with its tables and figures.
    """
    spread = ensemble(setup, size, truth=truth, run=run).summary
    with start(run) as runner:
        shared = Shared.of(setup, truth, size, runner)
        size, testbed, templates = shared.size, shared.testbed, shared.templates
        scores = Scores.of(shared.setup.fit_expected(templates, templates), templates)
        job = partial(_one_batch, testbed, shared.response, scores, size.batch_events, runner.seed)
        key = shared.key("batch_events", "w_events", "response_events")
        pieces = runner.each("Systematics", key, job, range(size.batches))

    names, tests = testbed.names, dict[str, dict[str, Any]]()
    for label in pieces[0].values:
        source, name = label.split("/")
        shift, error = shift_and_error(stacked(pieces, label))
        tests.setdefault(source, {})[name] = by_fit(names, shift=shift, error=error)
    rows: dict[str, Any] = {}
    for source in SOURCES:
        group = tests[source].values()
        worst = {n: max((each[n] for each in group), key=lambda t: abs(t["shift"])) for n in names}
        rows[source] = {n: {"size": abs(t["shift"]), "error": t["error"]} for n, t in worst.items()}
    rows["other"] = _in_quadrature(list(rows.values()))
    rows["recoil_statistics"] = {
        name: {"size": spread[name]["rms"], "error": spread[name]["rms_error"]} for name in names
    }
    rows["total"] = _in_quadrature([rows["other"], rows["recoil_statistics"]])
    return Study({"rows": rows, "tests": tests}, _tables(rows, tests, size))
