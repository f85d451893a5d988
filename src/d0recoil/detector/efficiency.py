"""The efficiencies of the lepton model."""

from __future__ import annotations

from typing import Self

import numpy as np
from pydantic import model_validator

from d0recoil._settings import Settings
from d0recoil._typing import Floats
from d0recoil.detector.activity import ABSENT, ActivityTerms, activity_efficiency
from d0recoil.detector.grid import Table2D, grid
from d0recoil.detector.table import Table, segments
from d0recoil.kinematics import column

TYPICAL_PT = 40.0


class Efficiency(Settings):
    """Efficiencies, which multiply. Each is a `Table`, and one that is not given is 1.

    Parameters
    ----------
    pt, eta
        For each lepton, by its measured pT in GeV and by its detector η.
    u_parallel
        For each lepton, by the measured recoil along it, in GeV.
    u_parallel_pt
        For each lepton, by u∥ and pT together, as a relative isolation needs: a `Table2D`.
    sum_et, sum_et_z
        For a W event and for a Z event, by SET in GeV. Without the latter, a Z event has the
        square of the former.
    vertex_z
        For the event, by the z of its vertex in cm.
    photons
        For each lepton's isolation. Its variable is the pT that the FSR photons between the
        detector's ``merge_radius`` and ``isolation_radius`` would add to the lepton, as a fraction
        of its own.
    """

    pt: Table | None = None
    eta: Table | None = None
    u_parallel: Table | None = None
    sum_et: Table | None = None
    sum_et_z: Table | None = None
    vertex_z: Table | None = None
    photons: Table | None = None
    u_parallel_pt: Table2D | None = None

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        for name, table in self:
            if table is not None and not 0 <= np.min(table.values) <= np.max(table.values) <= 1:
                raise ValueError(
                    f"the {name} efficiency runs from {np.min(table.values):g} to "
                    f"{np.max(table.values):g}, but must lie between 0 and 1"
                )
        return self

    @property
    def needs_sum_et(self) -> bool:
        return self.sum_et is not None or self.sum_et_z is not None

    def terms(self, n_leptons: int) -> ActivityTerms:
        alone, joint = segments(self.u_parallel), grid(self.u_parallel_pt)
        if n_leptons == 2 and self.sum_et_z is not None:
            return ActivityTerms(alone, segments(self.sum_et_z), 1, joint)
        return ActivityTerms(alone, segments(self.sum_et), n_leptons, joint)

    def of_activity(
        self, u_parallel: list[Floats], sum_et: Floats | None, pt: list[Floats] | None = None
    ) -> Floats:
        """ε_u∥ · ε_SET of events with one or two leptons, given u∥ along each.

        ``u_parallel_pt`` is among the factors, at each lepton's ``pt``, or else at 40 GeV.
        """
        terms, known = self.terms(len(u_parallel)), ABSENT if sum_et is None else column(sum_et)
        along = np.array(u_parallel, dtype=float)
        sizes = np.full_like(along, TYPICAL_PT) if pt is None else np.array(pt, dtype=float)
        return activity_efficiency(terms, along, known, sizes)
