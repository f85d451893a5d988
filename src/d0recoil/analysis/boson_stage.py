"""The weights in boson pT, for the fast simulation or a full one."""

from __future__ import annotations

from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from d0recoil.analysis.correction_stage import (
    correction,
    fill_spectrum,
    fit_spectrum,
    simulated_spectrum,
)
from d0recoil.analysis.data_stage import z_data
from d0recoil.analysis.detector_stage import detector_calibration, detector_for, over_fast_z
from d0recoil.analysis.run import Run, shared
from d0recoil.calibration import BosonPtWeights
from d0recoil.errors import holding_warnings
from d0recoil.events.records import Boson, true_mass
from d0recoil.fitting import WeightVariation
from d0recoil.kinematics import components, magnitude

SOURCES = {
    "boson_pt_statistics": "Boson pT, Z statistics",
    "boson_pt_transfer": "Boson pT, from Z to W",
}


def with_more(background: str) -> str:
    return f"boson pT with more {background}"


class BosonPt(NamedTuple):
    """The weights, and by name those for a Z background's fraction that is higher by its error."""

    weights: BosonPtWeights
    backgrounds: dict[str, BosonPtWeights]

    def variations(self, boson: Boson) -> dict[str, WeightVariation]:
        names = *self.weights.sources(boson).values(), *map(with_more, self.backgrounds)
        return {name: WeightVariation(column=name) for name in names}

    def with_factors(self, events: ak.Array, boson: Boson) -> ak.Array:
        """With a column for each of `variations`."""
        true = magnitude(*components(events["boson"])), boson, true_mass(events)
        varied, sources = (
            self.weights.variations(*true),
            [*self.weights.sources(boson).values()],
        )
        columns = {name: varied[:, np.equal(sources, name)] for name in set(sources)}
        columns |= {with_more(k): x.weights(*true)[:, None] for k, x in self.backgrounds.items()}
        nominal = self.weights.weights(*true)[:, None]
        for name, values in columns.items():
            events = ak.with_field(events, values / nominal, name)
        return events


def _built_in_spectrum(run: Run) -> Any:
    fill, detector = fill_spectrum(run, truth=True), detector_for(run, z_data(run).data)
    return over_fast_z(run, "Boson pT of the simulation", fill, detector)


@shared
def boson_pt(run: Run) -> BosonPt | None:
    settings = run.settings
    if run.parent or not settings.calibration.boson_pt:
        return boson_pt(run.parent) if run.parent else None
    inputs: Any
    if settings.uses_z_simulation_for_pt:
        correction(run)
        inputs = run.key("correction")
    else:
        z_data(run)
        inputs = run.key("Z events"), detector_calibration(run)

    def fit() -> BosonPt:
        of_files = settings.uses_z_simulation_for_pt
        simulated = (simulated_spectrum if of_files else _built_in_spectrum)(run)
        raised = {
            x.name: x.fraction + x.uncertainty for x in settings.z_backgrounds if x.uncertainty
        }
        nominal = fit_spectrum(run, simulated)
        with holding_warnings():  # they would repeat the nominal fit's
            varied = {name: fit_spectrum(run, simulated, {name: x}) for name, x in raised.items()}
        return BosonPt(nominal, varied)

    return run.stage("boson pT", fit, inputs)


def built_in_weights(run: Run) -> BosonPtWeights | None:
    """For the built-in Z events, even if the W events come from files and have other weights."""
    if (found := boson_pt(run)) and run.settings.uses_z_simulation_for_pt:
        return fit_spectrum(run, _built_in_spectrum(run))
    return found.weights if found else None
