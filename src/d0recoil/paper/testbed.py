"""A fast simulation with a known recoil, in which the shift of each fit can be measured."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import awkward as ak
import hist
import numpy as np
from pydantic import Field
from scipy import ndimage

from d0recoil._random import fresh_keys
from d0recoil._settings import Settings
from d0recoil._typing import Floats, Seed
from d0recoil.analysis.passes import ZPass
from d0recoil.analysis.sample_settings import GeneratorSettings
from d0recoil.analysis.w_simulation import WSimulation
from d0recoil.analysis.workers import Workers
from d0recoil.analysis.z_simulation import ZSimulation
from d0recoil.detector import Detector
from d0recoil.events import Selection, select_library_z
from d0recoil.fitting import Binning, FitResult, Fits, LineShape, Templates, fit_all
from d0recoil.parsing.tally import Chunk
from d0recoil.recoil import BosonResponse, LibraryBinning, LibraryInput, RecoilModel
from d0recoil.recoil.model import draw_columns
from d0recoil.simulation import Generator, simulate_z
from d0recoil.templates.fill import fill_templates
from d0recoil.uncertainties.linear_response import (
    LinearResponse,
    Scores,
    measure_linear_response,
    tabulate_draws,
)

W_EVENTS = 500_000
_BOSONS = 1_000_000


class Setup(Settings):
    """An experiment: its bosons, leptons, cuts, fits and library bins.

    Parameters
    ----------
    generator, detector
        The generator of the W and Z events, and the lepton model.
    selection, fits, binning
        The cuts, the fits with their ranges, and the bins of the library.
    """

    generator: Generator = Generator()
    detector: Detector = Field(default_factory=Detector)
    selection: Selection = Selection()
    fits: Fits = Fits()
    binning: LibraryBinning = LibraryBinning()

    def z_sample(self, recoil: RecoilModel, size: int, rng: Seed) -> ak.Array:
        """Simulate Z events that pass the library's selection.

        Parameters
        ----------
        recoil
            The recoil model.
        size
            The exact number of selected events.
        rng
            A seed or a NumPy random generator.

        Returns
        -------
        awkward.Array
            Z records in GeV, with their true boson.
        """
        rng, parts, found = np.random.default_rng(rng), [], 0
        while found < size:
            generated = self.generator.z(min(max(4 * size, 10_000), 200_000), rng=rng)
            events = simulate_z(
                generated, self.detector, recoil, rng=rng, max_eta=self.selection.lepton_eta
            )
            parts.append(
                select_library_z(events, self.selection, radius=self.detector.radius).events
            )
            found += len(parts[-1])
        return ak.to_packed(ak.concatenate(parts)[:size])

    def binned(self, events: ak.Array) -> LibraryInput:
        """Correct and bin Z events, as is done for a library.

        Parameters
        ----------
        events
            Z records, such as those of `z_sample`.

        Returns
        -------
        LibraryInput
            The binned events.
        """
        return ZPass(self.detector, self.selection, self.binning)(Chunk.of(events)).measured

    def response(self, events: int, workers: Workers, seed: int) -> BosonResponse:
        """From about this many selected Z events of the lepton model."""
        simulation = ZSimulation(self.generator, self.detector, self.selection, seed)
        residuals = simulation.residuals(events, workers).result()
        return BosonResponse.from_residuals(residuals, self.binning)

    def templates(self, recoil: RecoilModel, events: int, workers: Workers, seed: int) -> Templates:
        """From this many generated W events, which are the same ones for the same seed."""
        fill = partial(
            fill_templates,
            detector=self.detector,
            recoil=recoil,
            selection=self.selection,
            line_shape=LineShape(mass=self.generator.mass, width=self.generator.width),
        )
        return self.simulation(workers, seed).run("Templates", fill, events)

    def simulation(self, workers: Workers, seed: int) -> WSimulation:
        return WSimulation(GeneratorSettings(**self.generator.model_dump()), seed, workers)

    def fit_expected(self, truth: Templates, templates: Templates) -> dict[str, FitResult]:
        """Fit the spectra that ``truth`` expects for 500,000 candidates, with no fluctuations.

        Parameters
        ----------
        truth
            The templates that stand for the data.
        templates
            The templates to fit them with.

        Returns
        -------
        dict
            Each `FitResult` by the fit's name.
        """
        data = {}
        for name in truth.hists:
            expected = truth.at(name)
            counts = expected.values(flow=True) * (W_EVENTS / expected.values(flow=True).sum())
            data[name] = hist.Hist(expected.axes[0], storage=hist.storage.Weight())
            data[name][...] = np.column_stack([counts, counts])
        return fit_all(data, templates, self.fits)


@dataclass(frozen=True, eq=False)
class Testbed:
    """The first-order shift of the fits, in GeV, for any recoil model in place of the true one.

    The W sample is fixed and infinitely large, so a shift has no noise from W events.
    """

    __test__ = False  # for pytest, which collects by name

    setup: Setup
    truth: RecoilModel
    linear: LinearResponse
    boson_pt: Floats
    true_map: hist.Hist

    @classmethod
    def prepare(
        cls,
        setup: Setup,
        truth: RecoilModel,
        workers: Workers,
        *,
        events: int = 30_000_000,
        seed: int = 0,
    ) -> Testbed:
        """``events`` is the number of generated W events, and of draws of the true recoil."""
        templates = setup.templates(truth, max(events // 2, 1_000_000), workers, seed)
        axes = setup.binning.coarse_axes()
        measure = partial(
            measure_linear_response,
            detector=setup.detector,
            recoil=truth,
            scored=Scores.of(setup.fit_expected(templates, templates), templates),
            axes=axes,
            selection=setup.selection,
            binning=Binning(),
            variants={},
        )
        linear = setup.simulation(workers, seed).run("Sensitivity of the fits", measure, events)
        boson = setup.z_sample(truth, min(_BOSONS, events // 10), [seed, 1])["boson"]
        pt = np.asarray(boson.pt)
        seeds = [[seed, 2, i] for i in range(math.ceil(events / len(pt)))]
        true_map = workers.sum("True recoils", partial(tabulate_draws, truth, pt, axes), seeds)
        return cls(setup, truth, linear, pt, true_map)

    @property
    def names(self) -> tuple[str, ...]:
        """The fits, in the order of every array of shifts."""
        return self.linear.names

    def shift_of_map(self, recoil_map: hist.Hist, events: float = math.inf) -> Floats:
        """For a library's map as it stands, which has no noise from drawing."""
        fit_values = self.linear.fits_with(recoil_map, events)
        return np.asarray(
            (fit_values - self.linear.fits_with(self.true_map, math.inf)).mean(axis=0)
        )

    def shift(self, recoil: RecoilModel, draws: int, rng: Seed) -> Floats:
        """For what a model's ``sample`` gives. Its noise is that of as many Z events as draws."""
        rng, axes = np.random.default_rng(rng), self.linear.axes
        first, *others = (
            tabulate_draws(recoil, self.boson_pt, axes, rng)
            for _ in range(math.ceil(draws / len(self.boson_pt)))
        )
        return self.shift_of_map(sum(others, first))

    def shift_through_sum_et(self, recoil: RecoilModel, draws: int, rng: Seed) -> Floats:
        """What the W's efficiency in SET adds to `shift`, as the model's SET is not the truth's."""
        efficiency, pt = self.setup.detector.efficiency.sum_et, self.boson_pt
        if efficiency is None:
            return np.zeros(len(self.names))
        rng = np.random.default_rng(rng)

        def effect(model: RecoilModel) -> Floats:
            drawn = draw_columns(model, pt, np.zeros(len(pt)), fresh_keys(len(pt), rng))
            return self.linear.weighting_shift(pt, drawn, efficiency(drawn["sum_et"]))

        rounds = range(math.ceil(draws / len(pt)))
        return np.asarray(np.mean([effect(recoil) - effect(self.truth) for _ in rounds], axis=0))

    def control_variate(self, ideal: hist.Hist) -> Floats:
        """The shift that a Z sample's own fluctuations cause, given its map on the true boson.

        Its mean over samples is 0 if their recoils are the true model's, so taking it off each
        sample's shift leaves the mean as it is and makes it far more precise.
        """
        true, seen = self.true_map.values(), ideal.values()
        in_row = true.sum(axis=(1, 2), keepdims=True)
        expected = true * seen.sum(axis=(1, 2), keepdims=True) / np.maximum(in_row, 1e-300)
        departure = np.where(in_row > 0, seen - expected, 0.0) * (true.sum() / seen.sum())
        # Smoothing keeps the mean, and averages over the noise of the table's single cells.
        departure = ndimage.gaussian_filter(
            departure, (1.5, 2.5, 0), mode=("reflect", "wrap", "wrap")
        )
        departure -= true * departure.sum(axis=(1, 2), keepdims=True) / np.maximum(in_row, 1e-300)
        departure *= in_row > 0
        return self.shift_of_map(hist.Hist(*ideal.axes, data=true + departure))
