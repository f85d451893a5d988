"""All that is checked of one sample by itself, gathered chunk by chunk."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import get_args

import awkward as ak
import numpy as np

from d0recoil._typing import Floats
from d0recoil.checks import scales
from d0recoil.checks.cuts import cut_findings
from d0recoil.checks.edge import Tails, tail_findings
from d0recoil.checks.files import FileEnds
from d0recoil.checks.finding import Finding
from d0recoil.checks.needs import needs
from d0recoil.checks.quantities import Role, generator_spectra, w_spectra, z_spectra
from d0recoil.checks.repeats import Repeats
from d0recoil.checks.spectrum import OCTAVES, Spectrum, coarse_log, merged
from d0recoil.detector import Detector
from d0recoil.errors import InputError
from d0recoil.events import Selection
from d0recoil.events.records import require_kind, weights
from d0recoil.kinematics import column, components, magnitude
from d0recoil.parsing.tally import origin

_MAIN_QUANTITY = {"Z": "dilepton pT", "W": "MT", "generator": "boson mass"}


@dataclass(frozen=True, eq=False)
class SampleChecks:
    """What shows whether a sample is as the method assumes: make it with `of`, and merge by ``+``.

    It takes less than 2 MB, however many events there are. `findings` gives the outcome.

    Attributes
    ----------
    role, selection, counted
        As given to `of`.
    spectra, sizes, moments, repeats, files, met_columns
        Internal. The histograms and sums from which the findings come.
    tails
        The extreme recoils and MET of Z events.
    """

    role: Role
    selection: Selection
    counted: bool
    spectra: Mapping[str, Spectrum]
    sizes: Mapping[str, Spectrum]  # of the logarithms of MET, SET and the weights
    moments: Floats
    tails: Tails
    repeats: Repeats
    files: FileEnds
    met_columns: frozenset[str]

    @classmethod
    def of(
        cls,
        events: ak.Array,
        selected: ak.Array | None,
        selection: Selection,
        *,
        role: Role,
        radius: float | None = None,
        counted: bool = False,
    ) -> SampleChecks:
        """Of one chunk.

        Parameters
        ----------
        events
            The records as they were read.
        selected
            Those that passed `select_w` or `select_library_z`. None for generator events.
        selection
            The cuts of the analysis.
        role
            "Z data", "W data", "generator W", "Z simulation" or "W simulation".
        radius
            The calorimeter's radius in cm, as the selection had it.
        counted
            Whether the leptons came from a collection, and so end at the selection's own cuts.

        Returns
        -------
        SampleChecks
            The chunk's part, to add to those of other chunks before `findings` is called.
        """
        if role not in get_args(Role):
            raise InputError(f"The role must be one of {get_args(Role)}, not {role!r}.")
        require_kind(events, role if role == "generator W" else role[0])
        moments: Floats = np.zeros((2, 4))
        sizes, tails = {}, Tails()
        if role == "generator W":
            selected, spectra = events, generator_spectra(events, selection)
        elif selected is None:
            raise InputError(f"The checks of {role} need the selected events too.")
        else:
            simulated, make = "simulation" in role, z_spectra if role[0] == "Z" else w_spectra
            spectra = make(
                events if simulated else selected, selection, radius, simulated=simulated
            )
            sizes["MET"] = _octaves(magnitude(*components(events["met"])), weights(events))
            if "sum_et" in selected.fields:
                sizes["SET"] = _octaves(column(selected["sum_et"]), weights(selected))
            moments = scales.met_moments(selected)
            tails = Tails.of(selected) if role[0] == "Z" else tails
        sizes["weight"] = _octaves(weight := weights(selected), weight)
        path, met_columns = origin(events)
        parts = spectra, sizes, moments, tails, Repeats.of(selected)
        return cls(role, selection, counted, *parts, FileEnds.of(path, spectra, tails), met_columns)

    def __add__(self, other: SampleChecks) -> SampleChecks:
        if (self.role, self.selection) != (other.role, other.selection):
            raise InputError("Checks of another role or selection cannot merge. Use one for all.")
        return replace(
            self,
            counted=self.counted or other.counted,
            spectra=merged(self.spectra, other.spectra),
            sizes=merged(self.sizes, other.sizes),
            moments=self.moments + other.moments,
            tails=self.tails + other.tails,
            repeats=self.repeats + other.repeats,
            files=self.files + other.files,
            met_columns=self.met_columns | other.met_columns,
        )

    def findings(self, detector: Detector, *, met_offset: bool = True) -> list[Finding]:
        """The outcome of every check that applies and has enough events.

        Parameters
        ----------
        detector
            The lepton model, for its resolution, its vertex and its efficiencies.
        met_offset
            Whether to test the mean MET. Conditions or a recoil correction make that needless.

        Returns
        -------
        list of Finding
            Passed and failed ones alike. Failed tests of `Tails` share one message.
        """
        role, vertex = self.role, "detector |η|" in self.spectra
        wanted = needs(role, self.selection, detector, counted=self.counted, vertex=vertex)
        found = cut_findings(role, self.spectra, wanted, detector) + tail_findings(self.tails)
        if all(each.passed for each in found if each.check.endswith("cut")):
            found += self.files.findings(role, self.spectra, wanted, detector)
        if "MET" in self.sizes:
            found += scales.met_unit(self.sizes["MET"])
            found += scales.met_offset(self.moments) if met_offset else []
        tables = detector.efficiency
        table = (tables.sum_et_z if role[0] == "Z" else None) or tables.sum_et
        if table is not None and "SET" in self.sizes:
            found += scales.sum_et_scale(self.sizes["SET"], table)
        main = _MAIN_QUANTITY[role.split()[0]]
        found += scales.heavy_weights(self.sizes["weight"], main, self.spectra[main])
        return [*found, self.repeats.finding()]

    def shared_with(self, other: SampleChecks) -> Finding:
        """Test whether the same events stand in this sample and in another.

        Parameters
        ----------
        other
            The checks of the other sample.

        Returns
        -------
        Finding
            The outcome.
        """
        return self.repeats.shared_with(other.repeats)


def _octaves(values: Floats, weight: Floats) -> Spectrum:
    return Spectrum.of(OCTAVES, coarse_log(values), weight)
