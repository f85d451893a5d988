"""The samples of a run: how each is read, and passes over the Z data and their backgrounds."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from d0recoil._random import keys_from_numbers
from d0recoil._typing import Floats
from d0recoil.analysis.chunks import Chunks, Step
from d0recoil.analysis.run import Run, shared
from d0recoil.analysis.sample_settings import part_of
from d0recoil.analysis.settings import AnalysisSettings
from d0recoil.analysis.workers import Held
from d0recoil.errors import InputError
from d0recoil.events import Selection, select_library_z
from d0recoil.events.records import Boson
from d0recoil.kinematics import components
from d0recoil.parsing.plan import Request
from d0recoil.parsing.reader import Reader

_ROOM_FOR_CALIBRATION = 0.9


def request(settings: AnalysisSettings, boson: Boson) -> Request:
    """Every sample gets the columns of the conditions, as [z] names them unless it has its own."""
    cuts = settings.selection
    least = cuts.lepton_pt * (_ROOM_FOR_CALIBRATION if settings.moves_leptons else 1)
    counted = Selection(lepton_pt=least, lepton_eta=cuts.lepton_eta)
    wanted = {name: settings.z.columns.get(name, name) for name in settings.library.names}
    radius, like = settings.detector.radius, _data_reader(settings, boson)
    return Request(boson, counted, radius, wanted=tuple(wanted.items()), like=like)


def _data_reader(settings: AnalysisSettings, boson: Boson) -> Reader | None:
    """Only if a simulated sample names no leptons, so that no stage depends on it needlessly."""
    data = settings.z if boson == "Z" else settings.w
    of_z = settings.z_simulation, settings.response, *settings.z_backgrounds
    others = of_z if boson == "Z" else (settings.w_simulation,)
    if data and data.leptons and any(each and not each.leptons for each in others):
        return Reader(**part_of(data, Reader))
    return None


@shared
def samples(run: Run) -> dict[str, Chunks]:
    """By section, and each Z background by its name. A new kind of sample is added here."""
    if run.parent:
        return samples(run.parent)
    settings = run.settings
    several = bool(
        settings.z_simulation
        or settings.calibration.lepton
        or settings.calibration.boson_pt
        or settings.uncertainties.w_like
    )
    kinds: dict[str, tuple[Any, Boson, bool]] = {
        "z": (settings.z, "Z", several),
        "w": (settings.w, "W", False),
        "response": (settings.response, "Z", False),
        "z_simulation": (settings.z_simulation and settings.z_simulation.sample, "Z", True),
        "w_simulation": (settings.w_simulation and settings.w_simulation.sample, "W", True),
        **{
            f"background {each.name}": (each.sample, "Z", several)
            for each in settings.z_backgrounds
        },
    }
    return {
        name: Chunks(sample, request(settings, boson), run.workers, keep=keep)
        for name, (sample, boson, keep) in kinds.items()
        if sample is not None
    }


def lottery(events: ak.Array, seed: int) -> Floats:
    """A number from 0 to 1 that follows from the event itself, and so from no chunk or order."""
    x, y = (each.astype(np.float32).view(np.uint32) for each in components(events["met"]))
    return keys_from_numbers(x.astype(np.uint64) << np.uint64(32) | y, seed) / 2.0**64


def portion(low: float, high: float, seed: int, events: ak.Array) -> ak.Array:
    drawn = lottery(events, seed)
    return ak.to_packed(events[(drawn >= low) & (drawn < high)])


@shared
def for_w_like(run: Run) -> Run:
    return replace(run, stages=None, parent=run, known={})


def recoil_half(run: Run) -> Step | None:
    """The Z data whose recoil a W-like measurement uses. It fits the others."""
    return partial(portion, 0.0, 0.5, run.settings.seed) if run.parent else None


def fitted_half(run: Run) -> Step:
    return partial(portion, 0.5, 1.1, run.settings.seed)


def _with_weight(fill: Any, cuts: Selection, radius: float | None, events: ak.Array) -> Any:
    steps = select_library_z(events, cuts, radius=radius).cutflow.steps
    return {"output": fill(events), "weight": list(steps.values())[-1].weight}


class ZSums(NamedTuple):
    """Something additive of the Z data, and of each background as if it made up all of them."""

    data: Any
    backgrounds: dict[str, Any]

    def less(self, fractions: Mapping[str, float]) -> Any:
        return sum((self.backgrounds[k].scaled(-x) for k, x in fractions.items()), self.data)


def over_z_data(
    run: Run, label: str, fill: Callable[[ak.Array], Any], *steps: Step | None
) -> ZSums:
    """``fill`` of the data after ``steps``, and of the backgrounds."""
    settings = run.settings
    job = partial(_with_weight, fill, settings.selection, settings.detector.radius)
    data = samples(run)["z"].collect(label, job, *steps).result()
    others = {name: held.result() for name, held in over_z_backgrounds(run, label, job).items()}
    scaled = {
        k: v["output"].scaled(data["weight"] / _positive(k, v["weight"])) for k, v in others.items()
    }
    return ZSums(data["output"], scaled)


def _positive(name: str, weight: float) -> float:
    if weight <= 0:
        raise InputError(
            f"No event of the Z background {name!r} passes the library's selection, or their "
            "weights add up to nothing. Check its files and cuts."
        )
    return weight


def over_z_backgrounds(
    run: Run, label: str, fill: Callable[[ak.Array], Any]
) -> dict[str, Held[Any]]:
    return {
        each.name: samples(run)[f"background {each.name}"].collect(f"{label}, {each.name}", fill)
        for each in run.settings.z_backgrounds
    }
