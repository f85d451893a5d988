"""The settings that say how columns become events, wherever they come from."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from d0recoil._settings import Settings
from d0recoil.events.records import RESERVED
from d0recoil.parsing.cuts import parse_cut
from d0recoil.parsing.layout import KNOWN
from d0recoil.parsing.weights import WeightSet

Name = Annotated[str, Field(min_length=1)]
_UNITS = {"gev": "GeV", "mev": "MeV"}
_BY_LETTERS = {name.replace("_", "").lower(): name for name in KNOWN}


class Reader(Settings):
    """How to read events: the keys of ``[z]`` in analysis.toml, less ``files`` and ``tree``.

    Parameters
    ----------
    unit, angles
        "GeV" or "MeV"; "radians" or "degrees".
    columns
        Our name → the file's name, or an expression of the file's columns. Any other name on the
        left becomes a further field of the events, in the file's own unit.
    leptons
        The name of a jagged collection, such as "Muon", to use instead of flat lepton columns.
    lepton_cut, cut
        Conditions on each lepton of the collection, and on each event, in the file's own names
        and unit.
    lepton_veto
        An event is dropped if a lepton of the collection other than the boson's meets this
        condition, however soft it is.
    weight_sets
        Name → alternative weights. The events get a field of that name, with a row of ratios to
        the nominal weight for each.
    truth
        Whether Z and W events must have their true ``boson`` and its ``boson_mass``. What the
        ``boson_*`` columns do not give is taken from the generator's particles. So is ``fsr``,
        the sum of the FSR photons that are not part of a lepton, if there are no ``fsr_*``.
    ignore
        Optional columns of ours to leave out, such as a ``weight`` that is 0 throughout.
    """

    unit: Literal["GeV", "MeV"] = "GeV"
    angles: Literal["radians", "degrees"] = "radians"
    columns: dict[Name, Name] = Field(default_factory=dict)
    leptons: Name | None = None
    lepton_cut: str | None = None
    lepton_veto: str | None = None
    cut: str | None = None
    weight_sets: dict[Name, WeightSet] = Field(default_factory=dict)
    truth: bool = False
    ignore: tuple[Literal["sum_et", "weight", "luminosity", "vertex_z"], ...] = ()

    @field_validator("unit", mode="before")
    @classmethod
    def _any_case(cls, unit: Any) -> Any:
        return _UNITS.get(unit.strip().lower(), unit) if isinstance(unit, str) else unit

    @field_validator("columns")
    @classmethod
    def _can_be_fields(cls, columns: dict[str, str]) -> dict[str, str]:
        for name, theirs in columns.items():
            if name in KNOWN:
                continue
            if ours := _BY_LETTERS.get(name.replace("_", "").lower()):
                raise ValueError(f"{name!r} is not one of our column names. Did you mean {ours!r}?")
            if name.lower() in RESERVED:
                hint = "Our name goes on the left." if theirs in KNOWN else "Choose another name."
                raise ValueError(f"{name!r} is a field of the events already. {hint}")
        return columns

    @field_validator("cut", "lepton_cut", "lepton_veto")
    @classmethod
    def _parses(cls, text: str | None) -> str | None:
        if text is None or not text.strip():
            return None
        parse_cut(text)
        return text

    @model_validator(mode="after")
    def _has_collection(self) -> Self:
        for name in ("lepton_cut", "lepton_veto"):
            if getattr(self, name) and not self.leptons:
                raise ValueError(
                    f"{name} needs leptons, a jagged collection. For flat columns use cut"
                )
        if taken := self.weight_sets.keys() & {*KNOWN, *RESERVED, *self.columns}:
            raise ValueError(f"{min(taken)!r} is a field of the events already. Rename the weights")
        return self
