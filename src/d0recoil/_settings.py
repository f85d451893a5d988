"""The base of every group of settings: frozen, validated, and strict about unknown keys."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]


def _rising(limits: tuple[float, float]) -> tuple[float, float]:
    if limits[0] >= limits[1]:
        raise ValueError(f"the lower limit {limits[0]:g} must be below the upper, {limits[1]:g}")
    return limits


Range = Annotated[tuple[NonNegative, NonNegative], AfterValidator(_rising)]


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else all of them."""
    names = sorted(known)
    nearest = difflib.get_close_matches(name, names, n=1, cutoff=0.5)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Known: {', '.join(names)}."


def explain(error: ValidationError, section: str = "") -> str:
    """pydantic's findings as sentences that name the setting."""
    sentences = []
    for found in error.errors():
        place = ".".join(str(each) for each in (section, *found["loc"]) if each != "")
        cause = found.get("ctx", {}).get("error")
        if isinstance(cause, ValidationError):
            sentences.append(explain(cause, place))
        elif found["type"] == "missing" and isinstance(found["loc"][-1], str):
            sentences.append(f"{place} is missing. Add it.")
        else:
            message = (
                found["msg"].removeprefix("Value error, ").replace("Input should", "it should")
            )
            if found["type"] == "model_type":
                message = "it should be a table of keys"
            end = "" if message.endswith((".", "?")) else "."
            sentences.append(f"{place}{': ' * bool(place)}{message}{end}")
    return " ".join(dict.fromkeys(sentences))


class Settings(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, hide_input_in_errors=True
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        if isinstance(data, Mapping):
            for key in data:
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key {key!r}. {suggest(str(key), cls.model_fields)}")
        return data

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some settings changed.

        Parameters
        ----------
        **changes
            The settings to change, by name, in the units of the class.

        Returns
        -------
        Self
            The copy. The original stays as it is.
        """
        given = {name: getattr(self, name) for name in self.model_fields_set}
        return type(self)(**(given | changes))
