"""What the studies on the fast simulation have in common, each computed once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import awkward as ak
import hist
import numpy as np

from d0recoil._typing import Floats
from d0recoil.errors import InputError
from d0recoil.fitting import Templates
from d0recoil.kinematics import components, momenta
from d0recoil.paper.running import Runner
from d0recoil.paper.size import Size
from d0recoil.paper.testbed import Setup, Testbed
from d0recoil.recoil import (
    BosonResponse,
    LibraryBinning,
    LibraryInput,
    ParameterizedRecoil,
    RecoilModel,
)
from d0recoil.uncertainties.linear_response import LinearResponse, tabulate_draws


def on_true_boson(corrected: ak.Array, binning: LibraryBinning) -> LibraryInput:
    """What a library would be made of if the true boson and the FSR photons were known."""
    known = ak.with_field(corrected, corrected["boson"], "measured_boson")
    if "fsr" in corrected.fields:
        px, py = np.subtract(components(corrected["recoil"]), components(corrected["fsr"]))
        known = ak.with_field(known, momenta(px=px, py=py), "recoil")
    return LibraryInput.from_events(known, binning)


def shifts_of_map(testbed: Testbed, recoil_map: hist.Hist[Any], events: float) -> Floats:
    """`Testbed.shift_of_map` for each half of the W events."""
    fits_with = testbed.linear.fits_with
    return fits_with(recoil_map, events) - fits_with(testbed.true_map, np.inf)


def fits_of_draws(linear: LinearResponse, model: RecoilModel, boson_pt: Floats, rng: Any) -> Floats:
    """With the same ``rng``, two parameterized models share most of their noise."""
    return linear.fits_with(tabulate_draws(model, boson_pt, linear.axes, rng), np.inf)


def fit_inputs(names: tuple[str, ...], mass: float, width: float) -> Floats:
    return np.array([mass if name.startswith("mass") else width for name in names])


@dataclass(frozen=True)
class Shared:
    setup: Setup
    truth: ParameterizedRecoil
    size: Size
    runner: Runner

    @classmethod
    def of(
        cls,
        setup: Setup | None,
        truth: ParameterizedRecoil | None,
        size: Size | None,
        runner: Runner,
    ) -> Shared:
        if not isinstance(truth, ParameterizedRecoil | None):
            raise InputError(f"The true recoil must be a ParameterizedRecoil, not {truth!r}.")
        return cls(setup or Setup(), truth or ParameterizedRecoil(), size or Size(), runner)

    def key(self, *sizes: str) -> list[Any]:
        """The settings of a piece that depends on these fields of the size."""
        return [self.setup, self.truth, {name: getattr(self.size, name) for name in sizes}]

    @cached_property
    def testbed(self) -> Testbed:
        runner, events = self.runner, self.size.w_events
        prepare = partial(Testbed.prepare, self.setup, self.truth, runner.workers)
        return runner.once(
            "Testbed", self.key("w_events"), partial(prepare, events=events, seed=runner.seed)
        )

    @cached_property
    def templates(self) -> Templates:
        """With the true recoil."""
        runner, events = self.runner, max(self.size.w_events // 5, 1_000_000)
        fill = partial(self.setup.templates, self.truth, events, runner.workers, runner.seed)
        return runner.once("True templates", self.key("w_events"), fill)

    @cached_property
    def response(self) -> BosonResponse:
        runner, events = self.runner, self.size.response_events
        simulate = partial(self.setup.response, events, runner.workers, runner.seed)
        return runner.once("Response", self.key("response_events"), simulate)

    @property
    def inputs(self) -> Floats:
        """The true value of each fit."""
        generator = self.setup.generator
        return fit_inputs(self.testbed.names, generator.mass, generator.width)
