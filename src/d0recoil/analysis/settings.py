"""The sections of analysis.toml."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Field, SecretStr, field_serializer, model_validator

from d0recoil._settings import Settings
from d0recoil.analysis.sample_settings import (
    GeneratorSettings,
    WSimulationSettings,
    ZBackground,
    ZSimulationSettings,
    part_of,
)
from d0recoil.detector import Detector
from d0recoil.events import Selection
from d0recoil.fitting import (
    Background,
    Binning,
    Blinding,
    Channels,
    Fits,
)
from d0recoil.fitting.backgrounds import check_backgrounds
from d0recoil.io import Sample
from d0recoil.recoil import Conditions, LibraryBinning
from d0recoil.recoil.unfold import Method


class CalibrationSettings(Settings):
    """``[calibration]``: what is fitted to the Z data.

    Parameters
    ----------
    lepton, boson_pt
        Whether the simulation's leptons, and its spectrum of the boson's pT, are fitted.
    offset_uncertainty
        In GeV, as in `~d0recoil.calibration.calibrate_leptons`.
    transfer_uncertainty, mass_scaling
        The arguments ``transfer`` and ``mass_scaling`` of `~d0recoil.calibration.fit_boson_pt`.
    """

    lepton: bool = False
    boson_pt: bool = False
    offset_uncertainty: Annotated[float, Field(ge=0, le=5)] = 0.1
    transfer_uncertainty: Annotated[float, Field(ge=0, le=0.2)] = 0.005
    mass_scaling: Annotated[float, Field(ge=-1, le=2)] = 0.5


class LibrarySettings(Method, LibraryBinning, Conditions):
    """``[library]``: the unfolding and the bins of the library, and what goes into it.

    The other keys are those of `~d0recoil.recoil.Method`, `~d0recoil.recoil.LibraryBinning` and
    `~d0recoil.recoil.Conditions`.

    Parameters
    ----------
    response_events
        The number of selected simulated Z events behind the response matrix.
    reweight_luminosity
        Whether the Z events are reweighted to the luminosity of the W events.
    """

    response_events: Annotated[int, Field(ge=1000, le=30_000_000)] = 1_000_000
    reweight_luminosity: bool = True

    @property
    def binning(self) -> LibraryBinning:
        return LibraryBinning(**part_of(self, LibraryBinning))


class TemplateSettings(Binning):
    """``[templates]``: their size and their bins.

    The other keys are those of `~d0recoil.fitting.Binning`.

    Parameters
    ----------
    events
        The number of W events that are simulated, before cuts. By default it is enough for 30 times
        as many candidates as the data have, and 3 million or more.
    """

    events: Annotated[int, Field(ge=1000, le=10**12)] | None = None

    @property
    def binning(self) -> Binning:
        return Binning(**part_of(self, Binning))


class UncertaintySettings(Settings):
    """``[uncertainties]``: which uncertainties and checks are evaluated, and how precisely.

    Parameters
    ----------
    budget, split_check, w_like
        Whether the budget, the split check and the W-like Z mass are made. ``split_check`` also
        covers the correction's report.
    replicas
        The number of bootstrap replicas behind the error from the size of the Z sample.
    events
        The number of simulated W candidates from which shifts are computed.
    """

    budget: bool = True
    split_check: bool = True
    w_like: bool = False
    replicas: Annotated[int, Field(ge=10, le=10_000)] = 100
    events: Annotated[int, Field(ge=10_000, le=10**10)] = 3_000_000


class BlindingSettings(Settings):
    """``[blinding]``: hidden offsets on every result.

    Parameters
    ----------
    passphrase
        Any text that is not empty. The offsets are computed from it.
    """

    passphrase: SecretStr

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if self.passphrase.get_secret_value() == str(SecretStr("any")):
            raise ValueError("this is the mask of stored settings. Give the passphrase itself")
        _ = self.blinding
        return self

    @property
    def blinding(self) -> Blinding:
        return Blinding(self.passphrase.get_secret_value())


class AnalysisSettings(Settings):
    z: Sample
    w: Sample | None = None
    response: Sample | None = None
    z_backgrounds: tuple[ZBackground, ...] = ()
    z_simulation: ZSimulationSettings | None = None
    w_simulation: WSimulationSettings | None = None
    calibration: CalibrationSettings = CalibrationSettings()
    generator: GeneratorSettings = GeneratorSettings()
    detector: Detector = Field(default_factory=Detector)
    selection: Selection = Selection()
    library: LibrarySettings = LibrarySettings()
    templates: TemplateSettings = TemplateSettings()
    channels: Channels = Channels()
    fits: Fits = Fits()
    backgrounds: tuple[Background, ...] = ()
    uncertainties: UncertaintySettings = UncertaintySettings()
    blinding: BlindingSettings | None = None
    seed: Annotated[int, Field(ge=0)] = 1

    @model_validator(mode="before")
    @classmethod
    def _no_d0_beside_a_simulation(cls, data: Any) -> Any:
        """A full simulation has the user's own detector, so D0's is no sensible default."""
        if isinstance(data, Mapping) and (data.get("z_simulation") or data.get("w_simulation")):
            return {"detector": {"preset": "ideal"}, **data}
        return data

    @model_validator(mode="after")
    def _simulations_agree(self) -> Self:
        if len(self.z_fractions) < len(self.z_backgrounds):
            raise ValueError("each of [[z_backgrounds]] needs a name of its own")
        if sum(each.fraction + each.uncertainty for each in self.z_backgrounds) >= 0.9:
            raise ValueError("the fractions in [[z_backgrounds]] leave no Z events")
        if self.w_simulation and self.generator.files is not None:
            raise ValueError("templates come from [w_simulation] or from generator files, not both")
        needs = {
            "lepton in [calibration]": self.calibration.lepton and self.w_simulation,
            "boson_pt in [calibration]": self.calibration.boson_pt
            and self.uses_z_simulation_for_pt,
            "w_like in [uncertainties]": self.uncertainties.w_like and self.w_simulation,
        }
        if self.z_simulation is None and (keys := [k for k, needed in needs.items() if needed]):
            raise ValueError(
                f"{keys[0]} needs [z_simulation], with Z events simulated as the W events are"
            )
        return self

    @property
    def z_fractions(self) -> dict[str, float]:
        """The fraction of each Z background."""
        return {each.name: each.fraction for each in self.z_backgrounds}

    @property
    def moves_leptons(self) -> bool:
        """Whether a full simulation's leptons are calibrated."""
        return self.calibration.lepton and self.z_simulation is not None

    @property
    def uses_z_simulation_for_pt(self) -> bool:
        """Whether the W events come from files, of whose pT the built-in Z events say nothing."""
        return self.w_simulation is not None or self.generator.files is not None

    @property
    def models_offset(self) -> bool:
        """Whether simulated candidates can have the data's mean MET in x and y."""
        return bool(self.library.names or self.w_simulation)

    @property
    def samples(self) -> list[Sample]:
        """Every sample of events that the settings name."""
        named = (
            self.z,
            self.w,
            self.response,
            self.generator.sample,
            self.z_simulation,
            self.w_simulation,
        )
        return [*filter(None, named), *self.z_backgrounds]

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        check_backgrounds(self.backgrounds)
        if self.detector.lepton == "muon" and self.generator.lepton != "muon":
            raise ValueError('the detector is for muons: set lepton = "muon" in [generator]')
        if self.selection.library_min_mass >= self.selection.z_mass[1]:
            raise ValueError("library_min_mass in [selection] must lie below the end of z_mass")
        edges, reach = self.channels.eta, self.selection.lepton_eta
        if edges and (edges[-1] < reach or -reach < edges[0] != 0):
            raise ValueError(f"eta in [channels] must cover all of lepton_eta, {reach:g}")
        bins = self.templates
        for name, limits in self.fits.ranges.items():
            key = "max_mt" if name.endswith("_mt") else "max_pt"
            if limits[1] > getattr(bins, key):
                raise ValueError(f"{name} in [fits] ends beyond {key} in [templates]: raise that")
            if any(abs(x / bins.bin_width - round(x / bins.bin_width)) > 1e-6 for x in limits):
                raise ValueError(
                    f"{name} in [fits] must start and end on multiples of {bins.bin_width:g} GeV, "
                    "the bin_width in [templates]"
                )
        return self

    @property
    def lepton_model(self) -> Detector:
        """``detector``, for the generator's lepton."""
        return self.detector.replace(lepton=self.generator.lepton)

    @field_serializer("backgrounds")
    def _without_histograms(self, backgrounds: tuple[Background, ...]) -> list[dict[str, Any]]:
        names = ("name", "fraction", "uncertainty")
        return [{name: getattr(each, name) for name in names} for each in backgrounds]
