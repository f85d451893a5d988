"""The settings that say how columns become events, wherever they come from."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from d0recoil._settings import Settings
from d0recoil.events.records import RESERVED
from d0recoil.parsing.cuts import parse_cut
from d0recoil.parsing.layout import KNOWN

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
    ignore
        Optional columns of ours to leave out, such as a ``weight`` that is 0 throughout.
    """

    unit: Literal["GeV", "MeV"] = "GeV"
    angles: Literal["radians", "degrees"] = "radians"
    columns: dict[Name, Name] = Field(default_factory=dict)
    leptons: Name | None = None
    lepton_cut: str | None = None
    cut: str | None = None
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

    @field_validator("cut", "lepton_cut")
    @classmethod
    def _parses(cls, text: str | None) -> str | None:
        if text is None or not text.strip():
            return None
        parse_cut(text)
        return text

    @model_validator(mode="after")
    def _has_collection(self) -> Self:
        if self.lepton_cut and not self.leptons:
            raise ValueError(
                "lepton_cut needs leptons, a jagged collection. For flat columns use cut"
            )
        return self
