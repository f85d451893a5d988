"""The whole measurement, wired from its stages."""

from __future__ import annotations

import os
from typing import Any, Self, cast

from d0recoil.analysis import toml_file
from d0recoil.analysis.boson_stage import boson_pt
from d0recoil.analysis.correction_stage import Fitted, correction, start_correction
from d0recoil.analysis.data_stage import w_data, z_data
from d0recoil.analysis.detector_stage import detector_calibration
from d0recoil.analysis.fit_stage import fit
from d0recoil.analysis.lepton_stage import lepton_calibration
from d0recoil.analysis.library_stage import checked_library, library, start_check
from d0recoil.analysis.result import Result
from d0recoil.analysis.run import Run
from d0recoil.analysis.sample_checks import control, findings, watch_control, watched
from d0recoil.analysis.settings import AnalysisSettings
from d0recoil.analysis.stages import Stages
from d0recoil.analysis.w_like import w_like
from d0recoil.analysis.workers import Progress, open_workers
from d0recoil.correction import RecoilCorrection
from d0recoil.errors import InputError, gathered_warnings
from d0recoil.recoil import RecoilLibrary


class Analysis(AnalysisSettings):
    """The settings of a measurement, and the way to carry it out.

    Each argument is a section of analysis.toml, given as a dict or as an object of its class. Only
    ``z`` is required.

    Parameters
    ----------
    z, w
        The Z and the W data, each a `~d0recoil.io.Sample`.
    response
        Simulated Z events for the response matrix, likewise. By default the lepton model makes
        them.
    z_backgrounds
        A `ZBackground` for each background to subtract from the Z data.
    z_simulation, w_simulation
        Reconstructed events of a full simulation: `ZSimulationSettings` and `WSimulationSettings`.
    calibration
        What is fitted to the Z data: `CalibrationSettings`.
    generator
        The W events for the fast simulation: `GeneratorSettings`.
    detector, selection
        The lepton model, a `~d0recoil.detector.Detector`, and the cuts, a
        `~d0recoil.events.Selection`.
    library, templates
        How each is made: `LibrarySettings` and `TemplateSettings`.
    channels, fits, backgrounds
        `~d0recoil.fitting.Channels`, `~d0recoil.fitting.Fits`, and a list of the W data's
        backgrounds.
    uncertainties, blinding
        `UncertaintySettings` and `BlindingSettings`.
    seed
        The seed of all random numbers.

    Examples
    --------
    This continues the example of `~d0recoil.simulation.simulate_z`. The settings make it quick,
    and are too coarse for a measurement.

    >>> from d0recoil.io import flat_columns, write_events
    >>> from d0recoil.simulation import simulate_w
    >>> w = simulate_w(Generator().w(30_000, rng=3), detector, ParameterizedRecoil(), rng=4)
    >>> _ = write_events("z.root", flat_columns(z)), write_events("w.root", flat_columns(w))
    >>> analysis = Analysis(
    ...     z={"files": ["z.root"]},
    ...     w={"files": ["w.root"]},
    ...     library={"pt_width": 1, "angles": 32, "recoil_width": 1, "response_events": 60_000},
    ...     templates={"events": 1_000_000},
    ...     fits={"mass_mt": (60, 90), "width": 2.039},
    ...     uncertainties={"budget": False, "split_check": False},
    ... )
    >>> result = analysis.run(workers=1)
    >>> list(result.fits)
    ['mass_mt']
    """

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str]) -> Self:
        """Read the settings. Paths in the file are relative to it.

        Parameters
        ----------
        path
            The TOML file.

        Returns
        -------
        Analysis
            The settings, checked.
        """
        return toml_file.load(cls, path)

    def build_library(
        self, *, workers: int | None = None, scheduler: Any = None, progress: Progress | None = None
    ) -> RecoilLibrary:
        """The library alone, with a check of the Z peak.

        W files are read only to match the luminosity.

        Parameters
        ----------
        workers
            The number of threads. The default is one for each core.
        scheduler
            The address of a Dask scheduler, or a client, to use instead of threads.
        progress
            Called with a step's label, the tasks done, and their number or None.

        Returns
        -------
        RecoilLibrary
            The library, with the files and settings in its ``provenance``.
        """
        with gathered_warnings(), open_workers(workers, scheduler, progress) as pool:
            return checked_library(Run(self, pool))

    def build_correction(
        self, *, workers: int | None = None, scheduler: Any = None, progress: Progress | None = None
    ) -> RecoilCorrection:
        """The correction of the simulation's recoil alone.

        It needs ``z`` and ``z_simulation``. With ``lepton`` in ``calibration``, the simulation's
        leptons are calibrated first.

        Parameters
        ----------
        workers
            The number of threads. The default is one for each core.
        scheduler
            The address of a Dask scheduler, or a client, to use instead of threads.
        progress
            Called with a step's label, the tasks done, and their number or None.

        Returns
        -------
        RecoilCorrection
            The correction, with the files and settings in its ``provenance``.
        """
        if self.z_simulation is None:
            raise InputError(
                "A correction needs simulated Z events. Give their files in [z_simulation]."
            )
        with gathered_warnings(), open_workers(workers, scheduler, progress) as pool:
            watched(run := Run(self, pool))
            start_correction(run)
            findings(run)
            return cast("Fitted", correction(run)).correction

    def run(
        self,
        *,
        workers: int | None = None,
        scheduler: Any = None,
        progress: Progress | None = None,
        reuse: Result | str | os.PathLike[str] | None = None,
    ) -> Result:
        """Build the library and the templates, fit, and evaluate the uncertainties.

        For one ``seed`` the result is the same for any workers.

        Parameters
        ----------
        workers
            The number of threads. The default is one for each core.
        scheduler
            The address of a Dask scheduler, or a client, to use instead.
        progress
            Called with a step's label, the tasks done, and their number or None.
        reuse
            An earlier result, or the folder that it was saved in. Each of its stages whose settings
            and input files are unchanged is taken over, and listed in the result's ``reused``.

        Returns
        -------
        Result
            The fits and all that led to them. Nothing is written until `Result.save`.
        """
        if self.w is None:
            raise InputError("There are no W events to fit. Add a [w] section with their files.")
        for sample in self.samples:
            sample.paths()  # a missing file should not be found out minutes later
        stages = Stages(self, reuse._stages if isinstance(reuse, Result) else reuse)
        with gathered_warnings() as notices, open_workers(workers, scheduler, progress) as pool:
            parts = _measure(Run(self, pool, stages))
        if self.blinding is not None:
            for name in ("fits", "joint", "combination"):
                parts[name] = parts[name] and self.blinding.blinding.apply(parts[name])
        return Result(
            **parts,
            warnings=tuple(notices),
            settings=self.model_dump(mode="json"),
            reused=tuple(stages.reused),
            _stages=stages.done,
        )


def _measure(run: Run) -> dict[str, Any]:
    settings = run.settings
    watched(run)
    w, z = w_data(run), z_data(run).data
    start_correction(run)
    finish_check = start_check(run)
    made = library(run)
    watch_control(run)
    parts = {"library": made, **fit(run), "checks": findings(run), "recoil_check": control(run)}
    parts["check"] = finish_check()
    fitted, spectrum = correction(run), boson_pt(run)
    leptons = detector_calibration(run) or lepton_calibration(run)
    calibration = {"lepton": leptons, "boson_pt": spectrum and spectrum.weights}
    if settings.uncertainties.w_like:
        recoil = run.key("correction" if settings.w_simulation else "library")
        parts["w_like"] = w_like(run, recoil, leptons, spectrum, not settings.w_simulation)
    return parts | {
        "data": w.hists,
        "cutflows": {"z": z.cutflow, "w": w.cutflow},
        "correction": fitted and fitted.correction,
        "calibration": {name: each for name, each in calibration.items() if each},
    }
