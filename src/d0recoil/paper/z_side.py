"""What an analyst takes from the full simulation's Z events: a detector and recoil models."""

from __future__ import annotations

import math
from typing import Any

import awkward as ak
import hist
import numpy as np

from d0recoil.analysis.seeds import stream
from d0recoil.analysis.z_simulation import corrected_z
from d0recoil.calibration import Calibration, measure_detector, measure_response
from d0recoil.calibration._fields import identified
from d0recoil.detector import Detector
from d0recoil.detector.photons import dress
from d0recoil.events import select_library_z
from d0recoil.kinematics import components, magnitude
from d0recoil.paper.particle_level import MASS, ParticleLevel, true_recoils
from d0recoil.paper.ratio import as_w_spectra
from d0recoil.paper.running import Piece
from d0recoil.recoil import BosonResponse, LibraryInput, build_library, correct_z, tune_recoil
from d0recoil.recoil.model import NoRecoil
from d0recoil.recoil.unfold import Method, unfold_recoils
from d0recoil.simulation import simulate_z

_MASSES = (60.0, 160.0)
_MOST_GENERATED, _LEAST_GENERATED, _GENERATED_FOR_EACH = 8_000_000, 500_000, 50
_CHUNK = 500_000


def electron_response(full: ParticleLevel, bosons: int) -> Piece:
    """What the Z peak cannot tell, from the truth of W events with a wide range of masses."""
    label = f"Full simulation, {bosons:,} electrons with truth"

    def compute() -> Piece:
        groups = full.groups(label, full.w_pool, bosons, without=("windows",), flat_mass=_MASSES)
        events = ak.to_packed(ak.concatenate(list(groups)))
        detector = measure_response(events, radius=full.radius, selection=full.setup.selection)
        true = magnitude(*dress(events["generated"], 1, detector).leptons[0][:2])
        used = identified(events) & (true > full.setup.selection.lepton_pt)
        scatter = (magnitude(*components(events["lepton"])) - true)[used].std()
        slope_error = scatter / true[used].std() / math.sqrt(used.sum())
        return Piece({"detector": detector.model_dump(), "slope_error": slope_error})

    return full.runner.once(label, full.key(), compute)


def _calibrate(
    full: ParticleLevel, z: ak.Array, generated: ak.Array, response: Detector, events: int
) -> Calibration:
    label = f"Full simulation, windows for {events:,} Z events"
    bosons = min(5 * events, 1_500_000)
    w = ak.concatenate(list(full.groups(label, full.w_pool, bosons, without=("generated",))))
    with full.runner.workers.step(f"Calibration on {events:,} Z events"):
        rng = stream(full.runner.seed, "calibration")
        return measure_detector(z, w, generated, response, selection=full.setup.selection, rng=rng)


def analyse_z(full: ParticleLevel, events: int, response: Detector) -> Piece:
    """Calibrate on about this many library events, and make every recoil model of them.

    Histograms that end in a number are those of one group.
    """
    cuts, binning, radius = full.setup.selection, full.setup.binning, full.radius
    label, rng = f"Full simulation, {events:,} Z events", stream(full.runner.seed, "z side", events)
    bosons = events / full.acceptance(full.z_pool)
    groups = list(full.groups(label, full.z_pool, bosons, without=("windows", "generated")))
    wanted = int(np.clip(_GENERATED_FOR_EACH * events, _LEAST_GENERATED, _MOST_GENERATED))
    generated = full.simulation.generate(full.z_pool, wanted, rng=rng)
    calibration = _calibrate(full, ak.concatenate(groups), generated, response, events)
    detector, peak = calibration.detector, calibration.peak

    hists: dict[str, hist.Hist[Any]] = {}
    chunks = [generated[first : first + _CHUNK] for first in range(0, wanted, _CHUNK)]
    with full.runner.workers.step(f"Recoil models from {events:,} Z events"):
        simulated = ak.concatenate(
            [corrected_z(c, detector, NoRecoil(), cuts, int(rng.integers(2**63))) for c in chunks]
        )
        kernel = BosonResponse.from_events(simulated, binning)
        seen = [each[identified(each)] for each in groups]
        parts = [correct_z(select_library_z(z, cuts, radius=radius).events, detector) for z in seen]
        corrected = ak.concatenate(parts)
        measured = LibraryInput.from_events(corrected, binning)
        library, tune = build_library(measured, kernel), tune_recoil(corrected, simulated)
        assert library.sum_et_hist is not None
        assert library.sum_et_angles is not None
        hists["sum_et_angles"] = library.sum_et_angles
        hists |= {"smooth": library.hist, "sum_et": library.sum_et_hist, "none": measured.hist}
        hists["paper"] = unfold_recoils(measured, kernel, Method(unfolding="paper")).hist

        for number, (group, z, part) in enumerate(zip(groups, seen, parts, strict=True)):
            own = LibraryInput.from_events(part, binning)
            unfolded = unfold_recoils(own, kernel, Method(), coarse=True, near=library.prior)
            hists[f"library {number}"] = unfolded.hist
            hists[f"truth {number}"] = true_recoils(group, binning)
            spectra = as_w_spectra(z, MASS, cuts, radius)
            hists |= {f"ratio {name} {number}": each for name, each in spectra.items()}
        options: Any = {"rng": rng, "weighted": True, "max_eta": cuts.lepton_eta}
        fast = ak.concatenate([simulate_z(each, detector, library, **options) for each in chunks])
        hists |= {f"fast {k}": v for k, v in as_w_spectra(fast, MASS, cuts, radius).items()}

    values = {
        "events": library.events,
        "effective_events": measured.effective_events,
        "simulated_events": len(simulated),
        "detector": detector.model_dump(),
        "efficiency_errors": calibration.efficiency.errors,
        "peak": {"chi2": peak.chi2, "ndf": peak.ndf, "valid": peak.valid},
        "tune": {**vars(tune), "model": tune.model.model_dump()},
    }
    return Piece(values, hists)
