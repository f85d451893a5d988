"""The parameters of the lepton model."""

from __future__ import annotations

import tomllib
from collections.abc import Mapping
from functools import cache
from importlib import resources
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from d0recoil._settings import NonNegative, Positive, Settings
from d0recoil._typing import Floats
from d0recoil.detector.activity import (
    ABSENT,
    ActivityTerms,
    WindowTerms,
    activity_efficiency,
    net_gain,
)
from d0recoil.detector.table import Table, segments
from d0recoil.kinematics import column

_Fraction = Annotated[float, Field(ge=0, lt=1)]
_Skewness = Annotated[float, Field(ge=-100, le=100)]
_TYPICAL_PT = 40.0
_MERGED_WITH_PRESET = ("window", "efficiency", "uncertainty")


class Resolution(Settings):
    """σ/E = constant ⊕ S/√E ⊕ noise/E, with E in GeV. Terms that are not given are 0.

    S = sampling · exp(sampling_growth · (cosh η - 1)) + (material + material_slope · abs(η))/√E,
    and keeps its value beyond abs(η) = 1.5. ``curvature`` is a tracker's σ(1/pT) in 1/GeV.
    The energy's error is Gaussian, or with a ``skewness`` a shifted log-normal of the same RMS.
    """

    constant: _Fraction = 0.0
    sampling: NonNegative = 0.0
    noise: NonNegative = 0.0
    curvature: _Fraction = 0.0
    sampling_growth: Annotated[float, Field(ge=0, le=3)] = 0.0
    material: NonNegative = 0.0
    material_slope: float = 0.0
    skewness: _Skewness = 0.0

    @property
    def is_exact(self) -> bool:
        return self.scaled(2).model_dump() == self.model_dump()

    def scaled(self, factor: float) -> Resolution:
        """The resolution times ``factor`` at every energy and angle."""
        terms = self.model_dump(exclude={"sampling_growth", "skewness"})
        return self.replace(**{name: value * factor for name, value in terms.items()})


class Window(Settings):
    """The transverse energy that crosses the border of an electron's window, in GeV.

    The recoil's energy under the window is Δu∥ = (energy(u∥) + luminosity(L)) · eta(η), where u∥
    is the whole recoil along the electron. ``luminosity`` is the difference from the average, and
    is left out for events with no luminosity. The electron leaks
    ``leakage + leakage_fraction · pT`` into the recoil; under zero suppression that line has a
    negative intercept. ``scatter`` is the RMS of Δu∥ about its mean, and ``skewness`` gives it the
    shape of a shifted log-normal. Unlike the resolution, the scatter moves energy between the
    electron and the recoil.
    """

    energy: Table | None = None
    luminosity: Table | None = None
    eta: Table | None = None
    leakage: float = 0.0
    leakage_fraction: _Fraction = 0.0
    scatter: NonNegative = 0.0
    skewness: _Skewness = 0.0

    @model_validator(mode="after")
    def _check_leakage(self) -> Self:
        if self.leakage + self.leakage_fraction * _TYPICAL_PT < 0:
            raise ValueError(
                f"leakage + leakage_fraction · pT is negative at {_TYPICAL_PT:g} GeV, but an "
                "electron can only lose energy this way"
            )
        return self

    def terms(self) -> WindowTerms:
        tables = segments(self.energy, 0.0), segments(self.luminosity, 0.0)
        leakage = float(self.leakage), float(self.leakage_fraction)
        return WindowTerms(*tables, segments(self.eta, in_eta=True), *leakage)

    def net_gain(
        self, pt: Floats, u_parallel: Floats, sinh_eta: Floats, luminosity: Floats | None
    ) -> Floats:
        """What the electron gains and the recoil loses: Δu∥ less the leakage."""
        columns = pt, u_parallel, sinh_eta, ABSENT if luminosity is None else luminosity
        return net_gain(self.terms(), *map(column, columns))

    def averaged(self, luminosity: Floats, weight: Floats) -> Window:
        """The window for a recoil model that gives no luminosity, as a library does not."""
        if self.luminosity is None:
            return self
        mean = np.average(self.luminosity(luminosity), weights=weight)
        energy = self.energy or Table(points=(0,), values=(0,))
        return self.replace(energy=energy.with_values(np.add(energy.values, mean)), luminosity=None)


class Efficiency(Settings):
    """Efficiencies, which multiply. One that is not given is 1.

    ``pt``, ``eta`` (detector η) and ``u_parallel`` (the measured recoil along the lepton) are for
    each lepton. ``vertex_z`` is for the event. ``sum_et`` is for a W event, and ``sum_et_z`` for a
    Z event; without the latter, a Z event has the square of the former. ``photons`` is for each
    lepton's isolation: its variable is the pT that the FSR photons between the detector's
    ``merge_radius`` and ``isolation_radius`` would add to the lepton, as a fraction of its own.
    """

    pt: Table | None = None
    eta: Table | None = None
    u_parallel: Table | None = None
    sum_et: Table | None = None
    sum_et_z: Table | None = None
    vertex_z: Table | None = None
    photons: Table | None = None

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        for name, table in self:
            if table is not None and not 0 <= min(table.values) <= max(table.values) <= 1:
                raise ValueError(
                    f"the {name} efficiency runs from {min(table.values):g} to "
                    f"{max(table.values):g}, but must lie between 0 and 1"
                )
        return self

    @property
    def needs_sum_et(self) -> bool:
        return self.sum_et is not None or self.sum_et_z is not None

    def terms(self, n_leptons: int) -> ActivityTerms:
        if n_leptons == 2 and self.sum_et_z is not None:
            return ActivityTerms(segments(self.u_parallel), segments(self.sum_et_z), 1)
        return ActivityTerms(segments(self.u_parallel), segments(self.sum_et), n_leptons)

    def of_activity(self, u_parallel: list[Floats], sum_et: Floats | None) -> Floats:
        """ε_u∥ · ε_SET of events with one or two leptons, given u∥ along each."""
        terms, known = self.terms(len(u_parallel)), ABSENT if sum_et is None else column(sum_et)
        return activity_efficiency(terms, np.array(u_parallel, dtype=float), known)


class Uncertainty(Settings):
    """Relative uncertainties of the lepton model. One that is not given is not evaluated.

    ``efficiency`` is relative to the loss 1 - ε in u∥ and in SET, and ``window`` to Δu∥ and to
    the leakage.
    """

    scale: Annotated[float, Field(gt=0, lt=0.1)] | None = None
    resolution: Annotated[float, Field(gt=0, lt=1)] | None = None
    efficiency: Annotated[float, Field(gt=0, le=1)] | None = None
    window: Annotated[float, Field(gt=0, le=1)] | None = None


class Detector(Settings):
    """How charged leptons are measured: a preset, and what differs from it.

    A ``resolution`` replaces the preset's whole. ``window``, ``efficiency`` and ``uncertainty``
    replace it key by key when given as dicts, and whole when given as objects.

    Parameters
    ----------
    preset
        ``"d0"``, a D0-like central calorimeter, or ``"ideal"``, which measures exactly.
    scale, offset
        The mean measured energy is ``scale · E + offset``, in GeV.
    eta_resolution, phi_resolution
        Gaussian errors of the direction.
    vertex_spread, radius
        The Gaussian spread of the vertex in z and the calorimeter's radius, in cm. Without a
        radius, detector η is plain η.
    merge_radius
        FSR photons within this ΔR join the lepton. The default is 0.2 where ``lepton`` is
        ``"electron"``, and 0 where it is ``"muon"``.
    photon_eta
        The other photons join the recoil if their abs(η) is below this.
    photon_loss
        There each is seen with ET² / (ET + photon_loss), in GeV.
    isolation_radius
        The ΔR up to which they count for the efficiency ``photons``.
    """

    preset: Literal["d0", "ideal"] = "d0"
    lepton: Literal["electron", "muon"] = "electron"
    scale: Annotated[float, Field(gt=0.5, lt=2)] = 1.0
    offset: float = 0.0
    resolution: Resolution = Resolution()
    eta_resolution: Annotated[float, Field(ge=0, le=0.1)] = 0.0
    phi_resolution: Annotated[float, Field(ge=0, le=0.1)] = 0.0
    vertex_spread: NonNegative = 0.0
    radius: Positive | None = None
    merge_radius: Annotated[float, Field(ge=0, le=20)] | None = None
    photon_eta: Annotated[float, Field(ge=0, le=20)] = 0.0
    photon_loss: NonNegative = 0.0
    isolation_radius: Annotated[float, Field(ge=0, le=20)] = 0.4
    window: Window = Window()
    efficiency: Efficiency = Efficiency()
    uncertainty: Uncertainty = Uncertainty()

    @model_validator(mode="before")
    @classmethod
    def _start_from_preset(cls, data: Any) -> Any:
        if not isinstance(data, Mapping) or data.get("preset", "d0") not in ("d0", "ideal"):
            return data
        preset = _preset(data.get("preset", "d0"))
        merged = {**preset, **data}
        for name in _MERGED_WITH_PRESET:
            if isinstance(given := data.get(name), Mapping):
                inherited = dict(preset.get(name, {}))
                if "sum_et" in given:  # the preset's curve for Z events would not match it
                    inherited.pop("sum_et_z", None)
                merged[name] = {**inherited, **given}
        return merged

    @property
    def cone(self) -> float:
        """``merge_radius``, or its default for this lepton."""
        if self.merge_radius is not None:
            return self.merge_radius
        return 0.2 if self.lepton == "electron" else 0.0

    def slope_from_centre(self, sinh_eta: Floats, vertex_z: Floats | None) -> Floats:
        """sinh of detector η."""
        if self.radius is None or vertex_z is None:
            return sinh_eta
        return sinh_eta + vertex_z * (1 / self.radius)


@cache
def _preset(name: str) -> dict[str, Any]:
    text = (resources.files(__package__) / "presets" / f"{name}.toml").read_text("utf-8")
    return tomllib.loads(text)
