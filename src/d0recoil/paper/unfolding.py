"""What the unfolding does (section 4.3 and figures 3 to 10), and the pT imbalance (5.1)."""

from __future__ import annotations

from functools import partial
from typing import Any

import hist
import numpy as np

from d0recoil._typing import Floats
from d0recoil.analysis.seeds import stream
from d0recoil.analysis.tables import TextTable
from d0recoil.detector import Efficiency, Window
from d0recoil.kinematics import column, components, magnitude, momenta
from d0recoil.paper import figures
from d0recoil.paper.running import Piece, Run, stacked, start
from d0recoil.paper.shared import Shared, on_true_boson, shifts_of_map
from d0recoil.paper.size import Size
from d0recoil.paper.study import (
    METHODS,
    Study,
    by_fit,
    header,
    mean_and_error,
    mev,
    shift_and_error,
)
from d0recoil.paper.testbed import Setup, Testbed
from d0recoil.recoil import (
    BosonResponse,
    ParameterizedRecoil,
    RecoilLibrary,
    RecoilModel,
    build_library,
    correct_z,
)
from d0recoil.recoil.profile import profile
from d0recoil.recoil.unfold import Method, unfold_recoils

_ITERATIONS = 15
_SHOWN = (1, 2, 4, 6, 8, 10, 12, 15)
_MOMENTS = ("mean_size", "mean_parallel", "rms_angle", "rms_size")
_BOSONS = 200_000


def _both_maps(setup: Setup, truth: RecoilModel, size: int, seed: int, number: int) -> Any:
    events = setup.z_sample(truth, size, stream(seed, "maps", number))
    return setup.binned(events), on_true_boson(correct_z(events, setup.detector), setup.binning)


def maps(
    setup: Setup | None = None,
    size: Size | None = None,
    *,
    truth: ParameterizedRecoil | None = None,
    run: Run | None = None,
) -> Study:
    """A large library beside the same events binned in the true boson: figures 3 and 5 to 10.

    The summary holds the recoil's moments in bins of 1 GeV of true, measured and unfolded pT.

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
    with start(run) as runner:
        shared = Shared.of(setup, truth, size, runner)
        size, key = shared.size, shared.key("batches", "batch_events", "response_events")
        job = partial(_both_maps, shared.setup, shared.truth, size.batch_events, runner.seed)

        def simulate() -> tuple[RecoilLibrary, hist.Hist[Any]]:
            sides = zip(*runner.workers.map("Z events", job, range(size.batches)), strict=True)
            measured, ideal = (sum(rest, first) for first, *rest in sides)
            return build_library(measured, shared.response), ideal.hist

        library, true_map = runner.once("Library", key, simulate)

    edges = np.arange(26.0)
    summary: dict[str, Any] = {"events": library.events, "edges": edges}
    views = {"true": true_map, "measured": library.measured.hist, "unfolded": library.hist}
    for name, each in views.items():
        moments = profile(each, edges)
        summary[name] = {moment: getattr(moments, moment) for moment in _MOMENTS}
    return Study(summary, {}, figures.of_library(library, true_map))


def _iterate(testbed: Testbed, response: BosonResponse, size: int, seed: int, number: int) -> Piece:
    setup = testbed.setup
    measured, ideal = _both_maps(setup, testbed.truth, size, seed, number)
    control_variate = testbed.control_variate(ideal.on(testbed.linear.axes))
    step, values, shifts = Method(unfolding="paper", iterations=1), np.ones(1), []
    for _ in range(_ITERATIONS):
        unfolded = unfold_recoils(measured, response, step, prior=values).hist
        shifts.append(shifts_of_map(testbed, unfolded, measured.effective_events) - control_variate)
        values = unfolded.values()
    return Piece({"shifts": np.stack(shifts, axis=-1)})


def convergence(
    setup: Setup | None = None,
    size: Size | None = None,
    *,
    truth: ParameterizedRecoil | None = None,
    run: Run | None = None,
) -> Study:
    """The fits after each iteration of the paper's unfolding from a flat prior: figure 4.

    It is run on ``"large"`` Z samples, and on ``"small"`` ones of the ensemble's size.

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
    summary, rows = {}, []
    with start(run) as runner:
        shared = Shared.of(setup, truth, size, runner)
        size, names = shared.size, shared.testbed.names
        for kind, events, count in (
            ("large", 2 * size.batch_events, size.batches // 2),
            ("small", size.z_events, size.batches),
        ):
            job = partial(_iterate, shared.testbed, shared.response, events, runner.seed)
            key = [events, shared.key("w_events", "response_events")]
            pieces = runner.each(f"Convergence, {kind} samples", key, job, range(max(count, 2)))
            shift, error = shift_and_error(stacked(pieces, "shifts"))
            values = shared.inputs[:, None] + shift
            fits = by_fit(names, input=shared.inputs, values=values, errors=error)
            summary[kind] = {"events": events, "fits": fits}
            rows += [
                [f"{events:,} Z events, {n}", *map(mev, shift[:, n - 1], error[:, n - 1])]
                for n in _SHOWN
            ]
    title = "Shifts after each iteration of the paper's unfolding, in MeV"
    table = TextTable(title, header("Iterations", names), rows, [])
    drawn = {"figure04_convergence": partial(figures.convergence, summary)}
    return Study(summary, {"convergence": table}, drawn)


def _imbalances(
    setup: Setup, truth: RecoilModel, response: BosonResponse, size: int, seed: int, number: int
) -> Piece:
    rng = stream(seed, "imbalance", number)
    pt = magnitude(*components(setup.generator.w(_BOSONS, rng=rng)["boson"]))
    pt = pt[pt < setup.selection.max_recoil]
    measured, _ = _both_maps(setup, truth, size, seed, number)
    models = {
        name: build_library(measured, response, unfolding=name) for name in ("smooth", "paper")
    }
    found = {}
    for name, model in {"true": truth, **models}.items():
        values = pt + column(model.sample(momenta(px=pt, py=0 * pt), rng=rng)["px"])
        found[name] = [values.mean(), values.std()]
    return Piece(found)


def imbalance(
    setup: Setup | None = None,
    size: Size | None = None,
    *,
    truth: ParameterizedRecoil | None = None,
    run: Run | None = None,
) -> Study:
    """The mean and RMS of pT + u∥ for W bosons below the recoil cut, from a model and its library.

    The detector is simplified: no FSR, windows or efficiencies, and a recoil response of 1. The
    recoil has the resolution of ``truth``, and then none. The leptons keep theirs.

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
    setup, summary, rows = setup or Setup(), dict[str, Any](), []
    setup = setup.replace(
        generator=setup.generator.replace(fsr=False),
        detector=setup.detector.replace(window=Window(), efficiency=Efficiency()),
    )
    labels = {
        "true": "Parameterized model",
        **{name: METHODS[name] for name in ("smooth", "paper")},
    }
    with start(run) as runner:
        shared = Shared.of(setup, truth, size, runner)
        size, blurred = shared.size, shared.truth.replace(response=(1, 0), scale=1, offset=0)
        exact = blurred.replace(sampling=0, soft_variance=0)
        for kind, model in (("without", exact), ("with", blurred)):
            job = partial(_imbalances, setup, model, shared.response, size.z_events, runner.seed)
            key, count = shared.key("z_events", "response_events"), max(size.batches // 2, 2)
            pieces = runner.each(f"Imbalance {kind} resolution", key, job, range(count))
            summary[f"{kind}_resolution"] = found = {}
            for name, label in labels.items():
                values: Floats = stacked(pieces, name)
                (mean, rms), (mean_error, rms_error) = mean_and_error(values)
                found[name] = {
                    "mean": mean,
                    "mean_error": mean_error,
                    "rms": rms,
                    "rms_error": rms_error,
                }
                cells = mev(mean, mean_error, digits=0), mev(rms, rms_error, digits=0)
                rows.append([f"{label}, {kind} resolution", *cells])
    title = f"The pT imbalance of W bosons, with libraries of {size.z_events:,} Z events, in MeV"
    return Study(summary, {"imbalance": TextTable(title, ["", "Mean", "RMS"], rows, [])})
