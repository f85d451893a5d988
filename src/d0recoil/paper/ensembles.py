"""The statistical power of a Z sample, for every method (section 5.1 and figure 11)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import awkward as ak
import numpy as np

from d0recoil._typing import Floats
from d0recoil.analysis.seeds import stream
from d0recoil.analysis.tables import TextTable
from d0recoil.analysis.z_simulation import corrected_z
from d0recoil.events.records import dilepton, invariant_mass
from d0recoil.fitting import Templates
from d0recoil.paper import figures, published
from d0recoil.paper.ratio import as_w_spectra, ratio_shifts, without_fsr_cut
from d0recoil.paper.running import Piece, Run, stacked, start
from d0recoil.paper.shared import Shared, fits_of_draws, on_true_boson, shifts_of_map
from d0recoil.paper.size import Size
from d0recoil.paper.study import METHODS, Study, by_fit, header, mev, shift_and_error
from d0recoil.paper.testbed import Setup, Testbed
from d0recoil.recoil import BosonResponse, ParameterizedRecoil, correct_z
from d0recoil.recoil.model import NoRecoil
from d0recoil.recoil.tuning import imbalance_sums, tune_recoil
from d0recoil.recoil.unfold import Method, unfold_recoils
from d0recoil.uncertainties.linear_response import replica_covariance

UNFOLDINGS = ("smooth", "paper", "none")
_TASK = 300_000
_GENERATED_FOR_EACH = 5  # Z events, for each one of the response


def _lepton_sums(setup: Setup, seed: int, number: int) -> Floats:
    rng = stream(seed, "imbalance of the leptons", number)
    generated, key = setup.generator.z(_TASK, rng=rng), int(rng.integers(2**63))
    return imbalance_sums(corrected_z(generated, setup.detector, NoRecoil(), setup.selection, key))


def _z_sample(testbed: Testbed, size: int, rng: np.random.Generator) -> tuple[ak.Array, ak.Array]:
    """The events of a library, and the same with those that only fail its cut against FSR."""
    setup, parts = testbed.setup, []
    loose = setup.replace(selection=without_fsr_cut(setup.selection))
    while True:
        parts.append(loose.z_sample(testbed.truth, size * 5 // 4, rng))
        events = ak.concatenate(parts)
        rows = np.flatnonzero(invariant_mass(dilepton(events)) > setup.selection.library_min_mass)
        if len(rows) >= size:
            return ak.to_packed(events[rows[:size]]), ak.to_packed(events[: rows[size - 1] + 1])


def _one_sample(
    testbed: Testbed,
    response: BosonResponse,
    templates: Templates,
    sums: Floats,
    size: int,
    seed: int,
    number: int,
) -> Piece:
    """Each method's shifts, by (half of the W events, fit)."""
    setup, linear, rng = testbed.setup, testbed.linear, stream(seed, "ensemble", number)
    events, loose = _z_sample(testbed, size, rng)
    corrected = correct_z(events, setup.detector)
    measured = setup.binned(events)
    exact = on_true_boson(corrected, setup.binning).on(linear.axes)
    found: dict[str, Any] = {"control_variate": testbed.control_variate(exact)}
    for name in UNFOLDINGS:
        unfolded = unfold_recoils(measured, response, Method.model_validate({"unfolding": name}))
        found[name] = shifts_of_map(testbed, unfolded.hist, measured.effective_events)

    assert isinstance(testbed.truth, ParameterizedRecoil)
    tune, key = tune_recoil(corrected, sums, testbed.truth), int(rng.integers(2**63))
    fitted, true = (
        fits_of_draws(linear, model, testbed.boson_pt, key) for model in (tune.model, testbed.truth)
    )
    found |= {"parameterized": fitted - true, "tune": [tune.chi2, tune.ndf, tune.valid]}

    spectra = as_w_spectra(loose, setup.generator.mass, setup.selection, setup.detector.radius)
    found["ratio"] = [ratio_shifts(spectra, templates, setup.fits, testbed.names)] * 2
    return Piece(found)


def _describe(shifts: Floats, control_variate: Floats, shared: Shared) -> dict[str, dict[str, Any]]:
    known = np.isfinite(shifts).all(axis=(0, 1))
    rms = np.sqrt(np.diag(replica_covariance(np.where(known, shifts, 0.0))))
    rms = np.where(known, rms, np.nan)
    mean, mean_error = shift_and_error(shifts)
    bias, bias_error = shift_and_error(shifts - control_variate[:, None])
    return by_fit(
        shared.testbed.names,
        mean=shared.inputs + mean,
        mean_error=mean_error,
        rms=rms,
        rms_error=rms / math.sqrt(2 * (len(shifts) - 1)),
        input=shared.inputs,
        bias=bias,
        bias_error=bias_error,
        values=(shared.inputs + shifts.mean(axis=1)).T,
    )


def _table(methods: Mapping[str, Mapping[str, Any]], size: Size) -> TextTable:
    names, rows = list(methods["smooth"]), []
    for quantity, word in (("rms", "Spread"), ("bias", "Mean shift")):
        for method, fits in methods.items():
            cells = [mev(each[quantity], each[f"{quantity}_error"]) for each in fits.values()]
            if quantity == "rms" and (theirs := published.SPREADS.get(method)):
                cells = [f"{a} [{theirs[name]}]" for a, name in zip(cells, names, strict=True)]
            rows.append([f"{word}: {METHODS[method]}", *cells])
    title = f"Ensemble of {size.samples} samples of {size.z_events:,} Z events, in MeV"
    notes = [
        "The published values are in brackets. The W sample is fixed and large.",
        "The ratio method's shift is before any correction for the differences of W and Z.",
    ]
    return TextTable(title, header("", names), rows, notes)


def ensemble(
    setup: Setup | None = None,
    size: Size | None = None,
    *,
    truth: ParameterizedRecoil | None = None,
    run: Run | None = None,
) -> Study:
    """The spread and the mean of the fits over many Z samples, with every method on each.

    The summary has a record for each fit with the default library, and under ``"methods"`` the same
    for all methods. ``mean`` is the mean fitted value. ``bias`` is fitted − true, with each
    sample's own fluctuation, which the true bosons show, subtracted as a control variate. That has
    the same expectation and a smaller error.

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
        size, testbed = shared.size, shared.testbed

        tasks = range(math.ceil(_GENERATED_FOR_EACH * size.response_events / _TASK))
        add_up = partial(
            runner.workers.sum, "Leptons", partial(_lepton_sums, shared.setup, runner.seed), tasks
        )
        sums = runner.once("Imbalance sums", shared.key("response_events"), add_up)
        job = partial(
            _one_sample,
            testbed,
            shared.response,
            shared.templates,
            sums,
            size.z_events,
            runner.seed,
        )
        key = shared.key("z_events", "w_events", "response_events")
        pieces = runner.each("Ensemble", key, job, range(size.samples))

    control_variate = stacked(pieces, "control_variate")
    methods = {
        name: _describe(stacked(pieces, name), control_variate * (name != "ratio"), shared)
        for name in METHODS
    }
    chi2, ndf, valid = stacked(pieces, "tune").mean(axis=0)
    summary = {
        **methods["smooth"],
        "methods": methods,
        "tune": {"mean_chi2": chi2, "mean_ndf": ndf, "valid_fraction": valid},
    }
    drawn = {"figure11_ensemble": partial(figures.ensemble, methods["smooth"])}
    return Study(summary, {"ensemble": _table(methods, size)}, drawn)
