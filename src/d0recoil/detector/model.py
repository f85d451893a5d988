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
from d0recoil.detector.activity import ABSENT, WindowTerms, net_gain
from d0recoil.detector.efficiency import TYPICAL_PT, Efficiency
from d0recoil.detector.table import Table, segments
from d0recoil.kinematics import column

_Fraction = Annotated[float, Field(ge=0, lt=1)]
_Skewness = Annotated[float, Field(ge=-100, le=100)]
_MERGED_WITH_PRESET = ("window", "efficiency", "uncertainty")


class Resolution(Settings):
    """σ/E = constant ⊕ S/√E ⊕ noise/E, with E in GeV. Terms that are not given are 0.

    S = sampling · exp(sampling_growth · (cosh η - 1)) + (material + material_slope · abs(η))/√E,
    and keeps its value beyond abs(η) = 1.5.

    Parameters
    ----------
    constant, sampling, noise
        The terms of a calorimeter: a fraction, in √GeV, and in GeV.
    sampling_growth
        The growth of the sampling term with η, a pure number.
    material, material_slope
        The terms for the material in front of the calorimeter, in GeV.
    curvature
        A tracker's σ(1/pT), in 1/GeV.
    skewness
        With 0 the energy's error is Gaussian, and otherwise a shifted log-normal of the same RMS.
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
        """The resolution times ``factor`` at every energy and angle.

        Parameters
        ----------
        factor
            The factor on σ/E and on σ(1/pT).

        Returns
        -------
        Resolution
            A scaled copy with the same skewness.
        """
        terms = self.model_dump(exclude={"sampling_growth", "skewness"})
        return self.replace(**{name: value * factor for name, value in terms.items()})

    def variances(self, pt: float, eta: Floats) -> tuple[Floats, float]:
        """(σ/pT)² from the energy at each η, and from the curvature."""
        energy, inner = pt * np.cosh(eta), np.minimum(np.abs(eta), 1.5)
        stochastic = self.sampling * np.exp(self.sampling_growth * (np.cosh(inner) - 1))
        stochastic = stochastic * np.sqrt(energy) + self.material + self.material_slope * inner
        relative = self.constant**2 + (stochastic**2 + self.noise**2) / energy**2
        return relative, (self.curvature * pt) ** 2


class Window(Settings):
    """The transverse energy that crosses the border of an electron's window, in GeV.

    The recoil's energy under the window is Δu∥ = (energy(u∥) + luminosity(L)) · eta(η) · pt(pT),
    where u∥ is the whole recoil along the electron.

    Parameters
    ----------
    energy
        A `Table` of Δu∥ against u∥, both in GeV.
    luminosity
        A `Table` of the difference from the average Δu∥ in GeV, against the luminosity in the unit
        of the events' column. It is left out for events with no luminosity.
    eta, pt
        Each a `Table` of a factor, against η and against the electron's pT in GeV. An isolation
        that is relative to pT lets harder electrons keep more energy.
    leakage, leakage_fraction
        The electron leaks ``leakage + leakage_fraction · pT`` into the recoil, in GeV. Under zero
        suppression that line has a negative intercept.
    scatter, skewness
        The RMS of Δu∥ about its mean in GeV, and the skewness of its shifted log-normal. Unlike
        the resolution, the scatter moves energy between the electron and the recoil.
    """

    energy: Table | None = None
    luminosity: Table | None = None
    eta: Table | None = None
    pt: Table | None = None
    leakage: float = 0.0
    leakage_fraction: _Fraction = 0.0
    scatter: NonNegative = 0.0
    skewness: _Skewness = 0.0

    @model_validator(mode="after")
    def _check_leakage(self) -> Self:
        if self.leakage + self.leakage_fraction * TYPICAL_PT < 0:
            raise ValueError(
                f"leakage + leakage_fraction · pT is negative at {TYPICAL_PT:g} GeV, but an "
                "electron can only lose energy this way"
            )
        return self

    def terms(self) -> WindowTerms:
        tables = segments(self.energy, 0.0), segments(self.luminosity, 0.0)
        leakage = float(self.leakage), float(self.leakage_fraction)
        return WindowTerms(*tables, segments(self.eta, in_eta=True), segments(self.pt), *leakage)

    def net_gain(
        self, pt: Floats, u_parallel: Floats, sinh_eta: Floats, luminosity: Floats | None
    ) -> Floats:
        """What the electron gains and the recoil loses: Δu∥ minus the leakage."""
        columns = pt, u_parallel, sinh_eta, ABSENT if luminosity is None else luminosity
        return net_gain(self.terms(), *map(column, columns))

    def averaged(self, luminosity: Floats, weight: Floats) -> Window:
        """The window for a recoil model that gives no luminosity, as a library does not."""
        if self.luminosity is None:
            return self
        mean = np.average(self.luminosity(luminosity), weights=weight)
        energy = self.energy or Table(points=(0,), values=(0,))
        return self.replace(energy=energy.with_values(np.add(energy.values, mean)), luminosity=None)


class Tuning(Settings):
    """Adjustments of the lepton's response, such as `calibrate_detector` fits to the Z peak.

    Parameters
    ----------
    scale, resolution
        Factors on the measured pT, and on its random error, by detector η.
    pt_offset
        Added to the pT after that, in GeV.
    """

    scale: Table | None = None
    resolution: Table | None = None
    pt_offset: float = 0.0

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.scale and not 0.5 < min(self.scale.values) <= max(self.scale.values) < 2:
            raise ValueError("the factors on the scale must lie between 0.5 and 2")
        if self.resolution and min(self.resolution.values) < 0:
            raise ValueError("a factor on the resolution is negative")
        return self


class Uncertainty(Settings):
    """Relative uncertainties of the lepton model. One that is not given is not evaluated.

    Parameters
    ----------
    scale, resolution
        Of the lepton's energy scale and of its resolution: 0.001 for 0.1%.
    efficiency
        Of the inefficiency 1 - ε in u∥ and in SET.
    window
        Of Δu∥ and of the leakage.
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
        The Gaussian errors of η, and of φ in radians.
    vertex_spread, radius
        The Gaussian spread of the vertex in z and the calorimeter's radius, in cm. Without a
        radius, detector η is plain η.
    merge_radius
        FSR photons within this ΔR join the lepton. The default is 0.2 where ``lepton`` is
        ``"electron"``, and 0 where it is ``"muon"``.
    photon_eta
        The other photons join the recoil if their abs(η) is below this.
    photon_loss
        In GeV. Each of those photons adds ET² / (ET + photon_loss) to the recoil.
    isolation_radius
        The ΔR up to which they count for the efficiency ``photons``.
    tuning
        Factors on the scale and the resolution by η.
    lepton
        ``"electron"`` or ``"muon"``.
    resolution, window, efficiency, uncertainty
        A `Resolution`, `Window`, `Efficiency` and `Uncertainty`, or dicts of their keys.

    Examples
    --------
    Muons with a resolution of 1.5%, and no other effect of the detector:

    >>> muons = Detector(preset="ideal", lepton="muon", resolution={"constant": 0.015})
    >>> muons.resolution.constant
    0.015
    >>> muons.replace(scale=1.001).scale
    1.001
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
    tuning: Tuning = Tuning()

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

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some settings changed.

        With another ``preset``, only the settings that differ from the present preset are kept.

        Parameters
        ----------
        **changes
            The settings to change, by name, in the units of the class.

        Returns
        -------
        Detector
            The copy. The original stays as it is.
        """
        if changes.get("preset", self.preset) == self.preset:
            return super().replace(**changes)
        start = type(self)(preset=self.preset)
        kept = _differences(self, start)
        for name in kept.keys() & _MERGED_WITH_PRESET:
            kept[name] = _differences(kept[name], getattr(start, name))
        return type(self)(**(kept | changes))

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


def _differences(own: Settings, start: Settings) -> dict[str, Any]:
    values, others = own.model_dump(), start.model_dump()
    return {name: value for name, value in own if values[name] != others[name]}


@cache
def _preset(name: str) -> dict[str, Any]:
    text = (resources.files(__package__) / "presets" / f"{name}.toml").read_text("utf-8")
    return tomllib.loads(text)
