"""The sections of analysis.toml."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import Field, SecretStr, field_serializer, model_validator

from d0recoil._settings import Positive, Settings
from d0recoil.detector import Detector
from d0recoil.events import Selection
from d0recoil.fitting import Background, Binning, Blinding, Channels, Fits, LineShape
from d0recoil.fitting.backgrounds import check_backgrounds
from d0recoil.io import Sample
from d0recoil.parsing.reader import Reader
from d0recoil.recoil import LibraryBinning
from d0recoil.recoil.unfold import Method
from d0recoil.simulation import Generator
from d0recoil.simulation.spectra import ColliderName, Lepton


def _part(settings: Settings, base: type[Settings]) -> dict[str, Any]:
    return {name: getattr(settings, name) for name in base.model_fields}


class GeneratorSettings(Reader):
    """W events before the detector: from ``files``, or else from the built-in generator.

    ``collider``, ``lepton`` and ``fsr`` set the built-in generator, which also makes the Z events
    of the response. ``mass``, ``width`` and ``line_shape`` say what the files were made with.
    """

    collider: ColliderName = "tevatron"
    lepton: Lepton = "electron"
    fsr: bool = True
    mass: Positive | None = None
    width: Positive | None = None
    line_shape: Literal["running", "fixed"] = "running"
    files: Any = None
    tree: str | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.leptons is not None:
            raise ValueError("a generator takes no key leptons. Did you mean 'lepton'?")
        if self.sample is None:
            for name in (*Sample.model_fields, "line_shape"):
                if getattr(self, name) != type(self).model_fields[name].get_default(
                    call_default_factory=True
                ):
                    raise ValueError(f"{name} describes generator files, but no files are given")
        elif self.mass is None or self.width is None:
            raise ValueError(
                "give the mass and the width that these files were generated with. The templates "
                "are reweighted from them, so a guess would shift the result"
            )
        _ = self.built_in
        return self

    @property
    def sample(self) -> Sample | None:
        if self.files is None:
            return None
        return Sample(**_part(self, Sample))

    @field_serializer("files")
    def _listed_files(self, _: Any) -> list[str] | None:
        return list(self.sample.files) if self.sample else None

    @property
    def built_in(self) -> Generator:
        return Generator(**self.model_dump(include=set(Generator.model_fields), exclude_none=True))

    @property
    def shape(self) -> LineShape:
        return LineShape(mass=self.built_in.mass, width=self.built_in.width, kind=self.line_shape)


class LibrarySettings(Method, LibraryBinning):
    """The unfolding and the bins of the library, and what goes into it.

    ``response_events`` is the number of selected simulated Z events behind the response.
    """

    response_events: Annotated[int, Field(ge=1000, le=30_000_000)] = 1_000_000
    reweight_luminosity: bool = True

    @property
    def binning(self) -> LibraryBinning:
        return LibraryBinning(**_part(self, LibraryBinning))


class TemplateSettings(Binning):
    """The bins of the templates, and the number of W ``events`` simulated for them, before cuts.

    By default it is enough for 30 times as many candidates as the data have, and 3 million or more.
    """

    events: Annotated[int, Field(ge=1000, le=10**12)] | None = None

    @property
    def binning(self) -> Binning:
        return Binning(**_part(self, Binning))


class UncertaintySettings(Settings):
    """Whether the ``budget`` and the ``split_check`` are made, and from how much simulation.

    ``events`` is the number of simulated W candidates from which shifts are computed.
    """

    budget: bool = True
    split_check: bool = True
    replicas: Annotated[int, Field(ge=10, le=10_000)] = 100
    events: Annotated[int, Field(ge=10_000, le=10**10)] = 3_000_000


class BlindingSettings(Settings):
    """The ``passphrase`` from which the hidden offsets come."""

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
