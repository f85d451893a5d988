"""A generator's nominal weight, and sets of alternative weights as ratios to it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Annotated, Any, NamedTuple, Self, TypeAlias

import numpy as np
from pydantic import Field, field_validator, model_validator

from d0recoil._settings import Settings
from d0recoil._typing import Floats
from d0recoil.errors import InputError
from d0recoil.parsing.columns import Column, Lists, Numbers, listing, unlisted
from d0recoil.parsing.convert import one_per_event
from d0recoil.parsing.formula import Formula
from d0recoil.parsing.naming import Names

_FAR = 0.45  # the mean distance from 1 beyond which ratios are no variation of the weight
_NANOAOD_RATIOS = {"LHEPdfWeight", "LHEScaleWeight", "LHEReweightingWeight", "PSWeight"}

Labels: TypeAlias = tuple[str, ...]
"""What one weight is called: its id or name, and in LHE also its description and its group."""


class WeightSet(Settings):
    """Alternative weights, such as those of a PDF set. A name or a list stands for ``column``.

    Parameters
    ----------
    column
        A column with a list for each event, or several with one number each. In LHE and HepMC, the
        weights' ids, names or group. A name may be a pattern such as ``"pdf_*"``.
    nominal
        The column or weight to divide them by, or ``"1"`` if they are ratios already. By default
        LHE's and HepMC's are divided by the event's weight, and a column's values decide.
    """

    column: Annotated[tuple[Annotated[str, Field(min_length=1)], ...], Field(min_length=1)]
    nominal: str | None = None

    @model_validator(mode="wrap")
    @classmethod
    def _short_form(cls, data: Any, handler: Any) -> Any:
        return handler({"column": data} if isinstance(data, str | list | tuple) else data)

    @field_validator("column", mode="before")
    @classmethod
    def _listed(cls, names: Any) -> Any:
        names = [names] if isinstance(names, str | int) else names
        return [str(each) for each in names] if isinstance(names, list | tuple) else names


def find_weights(names: Sequence[str], labels: Sequence[Labels], setting: str) -> list[int]:
    """The positions of the weights that these names mean, exactly or else as patterns."""
    found: list[int] = []
    for name in names:
        exact = [i for i, each in enumerate(labels) if name == each[0]]
        exact = exact or [i for i, each in enumerate(labels) if name in each]
        like = [i for i, each in enumerate(labels) if any(fnmatchcase(x, name) for x in each if x)]
        if not (exact or like):
            groups = dict.fromkeys(each[2] for each in labels if len(each) > 2 and each[2])
            raise InputError(
                f"The setting {setting} names {name!r}, which is not in the file. Found: "
                f"{listing(each[0] for each in labels)}."
                + (f" Their groups: {listing(groups)}." if groups else "")
            )
        found += exact or like
    return list(dict.fromkeys(found))


def ratios(weights: Numbers, nominal: Numbers) -> Floats:
    """An event whose nominal weight is 0 counts for nothing, so its ratios are set to 1."""
    below = np.reshape(nominal, (-1, 1))
    result: Floats = np.divide(weights, below, out=np.ones(weights.shape), where=below != 0)
    return result


class WeightChoice(NamedTuple):
    """Positions among a file's weights: the nominal one, and each set's members and divisor."""

    nominal: int | None
    sets: dict[str, tuple[list[int], int | str | None]]
    wanted: list[int]

    def columns(self, table: Floats, plain: Floats) -> dict[str, Column]:
        """From a table of the ``wanted`` weights, and the weight that has no name."""
        place = {position: column for column, position in enumerate(self.wanted)}
        weight = plain if self.nominal is None else table[:, place[self.nominal]]
        columns: dict[str, Column] = {"weight": weight}
        for name, (members, divisor) in self.sets.items():
            values = table[:, [place[each] for each in members]]
            if not isinstance(divisor, str):
                values = ratios(values, weight if divisor is None else table[:, place[divisor]])
            columns[name] = values
        return columns


@dataclass(frozen=True)
class NamedWeights:
    """The weights that a sample asks of an LHE or HepMC file."""

    nominal: str | None = None
    sets: Mapping[str, WeightSet] = field(default_factory=dict)

    def among(self, labels: Sequence[Labels], default: int | None = None) -> WeightChoice:
        def single(name: str, setting: str) -> int:
            found = find_weights([name], labels, setting)
            if len(found) > 1:
                raise InputError(f"The setting {setting} must name one weight, not {len(found)}.")
            return found[0]

        nominal = default if self.nominal is None else single(self.nominal, "columns.weight")
        sets: dict[str, tuple[list[int], int | str | None]] = {}
        for name, each in self.sets.items():
            divisor: int | str | None = each.nominal
            if each.nominal is not None and each.nominal != "1":
                divisor = single(each.nominal, f"{name}.nominal")
            sets[name] = find_weights(each.column, labels, name), divisor
        used = [nominal, *(each for members, by in sets.values() for each in (*members, by))]
        return WeightChoice(nominal, sets, sorted({n for n in used if isinstance(n, int)}))


class WeightColumns(NamedTuple):
    """A set of weights in a table, and what to divide them by, where None stands for 1.

    Until that is ``known``, ``nominals`` holds every candidate.
    """

    name: str
    members: list[Formula]
    nominals: list[Formula | None]
    known: bool

    @classmethod
    def of(cls, name: str, wanted: WeightSet, names: Names, weights: Iterable[str]) -> Self:
        """``weights`` are the expressions that could be the nominal weight."""
        asked = [names.find(each) or each for each in wanted.column]
        found = [names.all[i] for i in find_weights(asked, [(n,) for n in names.all], name)]
        # uproot writes the length of each list beside it.
        found = [each for each in found if not (each[0] == "n" and each[1:] in found)]
        nominal = wanted.nominal or ("1" if set(found) <= _NANOAOD_RATIOS else None)
        nominals = [
            None if text == "1" else Formula.of(text, names, f"columns of {name}")
            for text in ([nominal] if nominal else ["1", *dict.fromkeys(weights)])
        ]
        return cls(name, [Formula(None, {n: n}) for n in found], nominals, bool(nominal))

    def formulas(self) -> list[Formula]:
        return [*self.members, *filter(None, self.nominals)]

    def _table(self, table: Mapping[str, Any]) -> Numbers:
        parts = []
        for each in (member(table) for member in self.members):
            if not isinstance(each, Lists):
                parts.append(np.reshape(each, (-1, 1)))
                continue
            least, most = (each.counts.min(), each.counts.max()) if len(each) else (0, 0)
            if len(each) and not 0 < least == most:
                raise InputError(
                    f"The weights {self.name!r} must be equally many in every event, but there "
                    f"are {f'{least} to {most}' if most else 'none'}. Choose other weights."
                )
            parts.append(each.values.reshape(len(each), most))
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def settled(self, table: Mapping[str, Any]) -> Self:
        """With the nominal weight that the weights in these rows follow most closely.

        Candidates that are equal in these rows all stay, for other rows to tell apart.
        """
        if self.known or not (values := self._table(table)).size:
            return self
        distances = []
        for nominal in self.nominals:
            below = _nominal(nominal, table) if nominal else np.ones(len(values))
            off = np.abs(ratios(values, below) - 1)[below != 0]
            off = off[np.isfinite(off)]
            distances.append(np.minimum(off, 2).mean() if off.size else np.inf)
        if min(distances) > _FAR:
            raise InputError(
                f"The weights {self.name!r} are close neither to 1, as ratios are, nor to the "
                'event\'s weight. Set nominal to the column that they replace, or to "1".'
            )
        best = [x for x, d in zip(self.nominals, distances, strict=True) if d == min(distances)]
        return self._replace(nominals=best, known=len(best) == 1)

    def __call__(self, table: Mapping[str, Any]) -> Numbers:
        values, nominal = self._table(table), self.settled(table).nominals[0]
        return ratios(values, _nominal(nominal, table)) if nominal else values


def _nominal(formula: Formula, table: Mapping[str, Any]) -> Numbers:
    return one_per_event(listing(formula.inputs), unlisted(formula(table)))
