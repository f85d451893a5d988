"""The sections of analysis.toml that name simulated events."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_serializer, field_validator, model_validator

from d0recoil._settings import Positive, Settings
from d0recoil.fitting import (
    LineShape,
    WeightVariation,
)
from d0recoil.io import Sample
from d0recoil.parsing.reader import Name, Reader
from d0recoil.parsing.weights import WeightSet
from d0recoil.simulation import Generator
from d0recoil.simulation.spectra import Z_MASS, Z_WIDTH, ColliderName, Lepton
from d0recoil.uncertainties.budget import OTHER_SOURCES, RECOIL_SOURCES

_Fraction = Annotated[float, Field(ge=0, lt=0.5)]
_LATER_SOURCES = ("z_backgrounds", "w_z_difference", "boson_pt_statistics", "boson_pt_transfer")


def part_of(settings: Settings, base: type[Settings]) -> dict[str, Any]:
    return {name: getattr(settings, name) for name in base.model_fields}


class VariationSettings(WeightSet):
    """Alternative weights of simulated W events: one of the ``variations`` of their section.

    Parameters
    ----------
    kind
        ``"hessian"``, ``"replicas"`` or ``"envelope"``, as in `~d0recoil.fitting.WeightVariation`.
    profile
        Whether the fits profile them as nuisance parameters.
    column, nominal
        As in `~d0recoil.io.WeightSet`.
    """

    kind: Literal["hessian", "replicas", "envelope"] = "hessian"
    profile: bool = False


class _Varied(Settings):
    variations: dict[Name, VariationSettings] = Field(default_factory=dict)

    @field_validator("variations")
    @classmethod
    def _own_names(cls, variations: dict[str, VariationSettings]) -> dict[str, VariationSettings]:
        if taken := variations.keys() & {*RECOIL_SOURCES, *OTHER_SOURCES, *_LATER_SOURCES, "stat"}:
            raise ValueError(f"{min(taken)!r} is a row of the budget already. Choose another name")
        return variations

    @property
    def weight_variations(self) -> dict[str, WeightVariation]:
        """For the templates. Each one's factors are in a field of the events."""
        named = self.variations.items()
        return {k: WeightVariation(column=f"{k} weights", kind=each.kind) for k, each in named}

    def _sample(self, **changes: Any) -> Sample:
        sets = {
            f"{k} weights": WeightSet(**part_of(x, WeightSet)) for k, x in self.variations.items()
        }
        keys = part_of(self, Sample) | changes
        return Sample(**keys | {"weight_sets": keys["weight_sets"] | sets})


class GeneratorSettings(Reader, _Varied):
    """``[generator]``: W events before the detector, from files or from the built-in generator.

    The keys of a `~d0recoil.io.Sample` say how the files are read.

    Parameters
    ----------
    collider, lepton, fsr
        These set the built-in generator, which also makes the Z events of the response matrix.
    mass, width, line_shape
        What the events were made with: M and Γ in GeV, and a ``"running"`` or ``"fixed"`` width.
    files, tree
        Where the events are. Without files, the built-in generator makes them.
    variations
        Alternative weights by name, each as `VariationSettings`.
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
            for name in (*Sample.model_fields, "line_shape", "variations"):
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
        return self._sample()

    @property
    def without_files(self) -> GeneratorSettings:
        return GeneratorSettings(**self.built_in.model_dump())

    @field_serializer("files")
    def _listed_files(self, _: Any) -> list[str] | None:
        return list(self.sample.files) if self.sample else None

    @property
    def built_in(self) -> Generator:
        return Generator(**self.model_dump(include=set(Generator.model_fields), exclude_none=True))

    @property
    def shape(self) -> LineShape:
        return LineShape(mass=self.built_in.mass, width=self.built_in.width, kind=self.line_shape)


class ZBackground(Sample):
    """``[[z_backgrounds]]``: simulated events to subtract from the Z data.

    The other keys are those of a `~d0recoil.io.Sample`.

    Parameters
    ----------
    name
        The background's name in results.
    fraction, uncertainty
        Its share of the Z data that a library selects, and the absolute uncertainty of that share.
    """

    name: Name
    fraction: _Fraction
    uncertainty: _Fraction = 0.0

    @property
    def sample(self) -> Sample:
        return Sample(**part_of(self, Sample))


class ZSimulationSettings(Sample):
    """``[z_simulation]``: reconstructed Z events with their true boson.

    The other keys are those of a `~d0recoil.io.Sample`.

    Parameters
    ----------
    mass, width, line_shape
        What the events were made with: M and Γ in GeV, and a ``"running"`` or ``"fixed"`` width.
    """

    mass: Positive = Z_MASS
    width: Positive = Z_WIDTH
    line_shape: Literal["running", "fixed"] = "running"

    @property
    def sample(self) -> Sample:
        return Sample(**part_of(self, Sample) | {"truth": True})

    @property
    def shape(self) -> LineShape:
        return LineShape(mass=self.mass, width=self.width, kind=self.line_shape)


class WSimulationSettings(ZSimulationSettings, _Varied):
    """``[w_simulation]``: reconstructed W events with their true boson and its mass.

    The other keys are those of `ZSimulationSettings`.

    Parameters
    ----------
    mass, width
        M and Γ in GeV that the events were made with. Both are required.
    variations
        Alternative weights by name, each as `VariationSettings`.
    """

    mass: Positive
    width: Positive

    @property
    def sample(self) -> Sample:
        return self._sample(truth=True)
