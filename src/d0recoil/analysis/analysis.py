"""The whole measurement, wired from its stages."""

from __future__ import annotations

import os
from typing import Any, Self

from d0recoil.analysis import toml_file
from d0recoil.analysis.fit_stage import fit
from d0recoil.analysis.pipeline import Pipeline
from d0recoil.analysis.result import Result
from d0recoil.analysis.settings import AnalysisSettings
from d0recoil.analysis.stages import Stages
from d0recoil.analysis.workers import Progress, open_workers
from d0recoil.errors import InputError, gathered_warnings
from d0recoil.recoil import RecoilLibrary


class Analysis(AnalysisSettings):
    """The settings of a measurement, and the way to carry it out.

    Each argument is a section of analysis.toml, given as a dict, or as a `Sample`, `Detector`,
    `Selection` or `Fits`:
    ``Analysis(z={"files": ["z.root"]}, w={"files": ["w.root"]}, detector={"preset": "ideal"})``.
    """

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str]) -> Self:
        """Read the settings. Paths in the file are relative to it."""
        return toml_file.load(cls, path)

    def build_library(
        self, *, workers: int | None = None, scheduler: Any = None, progress: Progress | None = None
    ) -> RecoilLibrary:
        """The library alone, with a check of the Z peak. The arguments are those of `run`.

        W files are read only to match the luminosity.
        """
        with gathered_warnings(), open_workers(workers, scheduler, progress) as pool:
            return Pipeline(self, pool, library_only=True).checked_library()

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
        """
        if self.w is None:
            raise InputError("There are no W events to fit. Add a [w] section with their files.")
        for sample in filter(None, (self.z, self.w, self.response, self.generator.sample)):
            sample.paths()  # a missing file should not be found out minutes later
        stages = Stages(self, reuse._stages if isinstance(reuse, Result) else reuse)
        with gathered_warnings() as notices, open_workers(workers, scheduler, progress) as pool:
            run = Pipeline(self, pool, stages)
            cutflows = {"w": run.w.cutflow, "z": run.z.cutflow}
            finish_check = run.start_check()
            parts = {"library": run.library, "templates": run.templates, **fit(run)}
            check = finish_check()
        if self.blinding is not None:
            for name in ("fits", "joint", "combination"):
                parts[name] = parts[name] and self.blinding.blinding.apply(parts[name])
        return Result(
            **parts,
            data=run.w.hists,
            cutflows=dict(reversed(cutflows.items())),
            check=check,
            warnings=tuple(notices),
            settings=self.model_dump(mode="json"),
            reused=tuple(stages.reused),
            _stages=stages.done,
        )
