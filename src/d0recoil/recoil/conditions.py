"""What a recoil may depend on besides the boson: pile-up, jets, or any other column.

`Conditions` names the columns and reads them. `condition_fit.fit_trends` fits the recoil's offset,
response and widths as functions of them, and returns a `trends.Trends`, which evaluates those::

    known = Conditions(conditions=("npv",), categories={"njets": (0, 1, 2)})
    values = known.of_events(corrected)                     # (column, event)
    trends = fit_trends(known, (px, py), (ux, uy), values, weight)
    z_along, z_across = trends.residuals((px, py), (ux, uy), values)

    values = known.read({"npv": npv, "njets": njets}, len(pt))
    trends.warn_of(values)                                  # counts what is outside or thin
    offset_x, offset_y, mean, along, across = trends.at(pt, values)
    trends = Trends.from_state(json.loads(json.dumps(trends.state())))

A compiled loop calls `trends.evaluate(trends.tables, pt, values, cells, out)` on blocks of events.
The fit takes the boson as it is given, so a measured boson gives functions of the measured pT.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, Self

import awkward as ak
import numpy as np
from pydantic import Field, ValidationError, model_validator

from d0recoil._settings import Settings, explain, suggest
from d0recoil._typing import Floats, Integers
from d0recoil.errors import InputError
from d0recoil.kinematics import column

MAX_CONDITIONS, MAX_CATEGORIES = 4, 200


class Conditions(Settings):
    """The columns that the recoil depends on.

    Parameters
    ----------
    conditions
        Up to four columns with which the recoil varies smoothly, such as the vertex count.
    categories
        For each further column, such as the jet count, the lower edges of ranges between which the
        recoil varies freely. The last range is open, and the first also takes what lies below it.

    Examples
    --------
    >>> Conditions(conditions=["npv"], categories={"njets": [0, 1, 2]}).names
    ('npv', 'njets')
    """

    conditions: tuple[str, ...] = ()
    categories: dict[str, tuple[float, ...]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_columns(self) -> Self:
        for name in self.names:
            if self.names.count(name) > 1:
                raise ValueError(f"{name!r} is named twice among the conditions and categories")
        for name, edges in self.categories.items():
            if not edges or any(low >= high for low, high in pairwise(edges)):
                raise ValueError(f"the categories of {name!r} need rising lower edges, as [0, 1]")
        if len(self.conditions) > MAX_CONDITIONS:
            raise ValueError(f"there can be {MAX_CONDITIONS} conditions at most")
        if self.size > MAX_CATEGORIES:
            raise ValueError(f"the categories make {self.size} combinations, over {MAX_CATEGORIES}")
        return self

    @classmethod
    def of(cls, given: Any) -> Conditions:
        """Make conditions from any of the forms in which they can be given.

        Parameters
        ----------
        given
            None, a `Conditions`, a mapping of its arguments, or a list of conditions.

        Returns
        -------
        Conditions
            The conditions, checked.
        """
        if isinstance(given, Conditions):  # perhaps a subclass with other settings
            return Conditions(conditions=given.conditions, categories=given.categories)
        try:
            return cls.model_validate(
                {"conditions": given} if isinstance(given, list | tuple) else given or {}
            )
        except ValidationError as error:
            raise InputError(f"The conditions cannot be used: {explain(error)}") from error

    @property
    def names(self) -> tuple[str, ...]:
        """The conditions and then the categories: the order of the rows in an array of values."""
        return (*self.conditions, *self.categories)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of ranges of each category."""
        return tuple(len(edges) for edges in self.categories.values())

    @property
    def size(self) -> int:
        """The number of combinations of categories, which is 1 if there are none."""
        return math.prod(self.shape)

    def of_events(self, events: ak.Array) -> Floats:
        """The values (column, event) in these records, with NaN where one is missing."""
        for name in self.names:
            if name not in events.fields:
                raise InputError(
                    f"The recoil is to depend on {name!r}, but the events have no such column. "
                    f"Name it in the sample's columns. {suggest(name, events.fields)}"
                )
        return self.read({name: events[name] for name in self.names}, len(events))

    def read(self, given: Mapping[str, Any] | None, size: int, *, partial: bool = False) -> Floats:
        """The values (column, event) of ``conditions={...}``, with NaN where one is missing.

        Parameters
        ----------
        given
            For each column, an array with a number for each event, or one number for all.
        size
            The number of events.
        partial
            Whether a column may be left out, which makes its row NaN.
        """
        given = {} if given is None else given
        if not isinstance(given, Mapping):
            raise InputError(
                'conditions must map names to arrays, as in conditions={"npv": npv}, '
                f"but is a {type(given).__name__}."
            )
        for name in given:
            if name not in self.names:
                remedy = suggest(str(name), self.names) if self.names else "It has no conditions."
                raise InputError(f"This recoil does not depend on {name!r}. {remedy}")
        values = np.empty((len(self.names), size))
        for row, name in zip(values, self.names, strict=True):
            if name not in given and not partial:
                raise InputError(f"The recoil depends on {name!r}. Give it in conditions={{...}}.")
            row[:] = _numbers(name, given[name], size) if name in given else np.nan
        return values

    def cells(self, values: Floats) -> Integers:
        """Each event's combination of categories, counted as `numpy.ravel_multi_index` does.

        A value that is NaN counts as the first category.
        """
        cells = np.zeros(values.shape[1], np.uint8)
        rows = values[len(self.conditions) :]
        for row, edges in zip(rows, self.categories.values(), strict=True):
            cells *= np.uint8(len(edges))
            for edge in edges[1:]:  # for a few edges, far faster than a search
                cells += (row >= edge).view(np.uint8)
        return cells

    def count_below(self, values: Floats) -> int:
        """How many events lie below the first edge of a category."""
        first = np.reshape([edges[0] for edges in self.categories.values()], (-1, 1))
        return int(np.count_nonzero((values[len(self.conditions) :] < first).any(axis=0)))

    def state(self) -> dict[str, Any]:
        """Plain values for JSON. The categories are pairs, since their order matters."""
        pairs = [[name, list(edges)] for name, edges in self.categories.items()]
        return {"conditions": list(self.conditions), "categories": pairs}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Conditions:
        """The inverse of `state`."""
        return cls(conditions=state["conditions"], categories=dict(state["categories"]))

    def label(self, cell: int) -> str:
        """A combination of categories in words, such as ``1 ≤ njets < 2``."""
        found = np.unravel_index(cell, self.shape) if self.shape else ()
        return ", ".join(
            range_label(name, edges, int(i))
            for (name, edges), i in zip(self.categories.items(), found, strict=True)
        )


def range_label(name: str, edges: Any, i: int) -> str:
    """The range that starts at the i-th of these lower edges."""
    if i == len(edges) - 1:
        return f"{name} ≥ {edges[i]:g}"
    return f"{edges[i]:g} ≤ {name} < {edges[i + 1]:g}"


def _numbers(name: str, given: Any, size: int) -> Floats:
    try:
        if given is None or isinstance(given, str):
            raise TypeError(f"it is {given!r}")
        values = column(given)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The condition {name!r} must hold one number for each event. For a list in each "
            "event, such as the jets, count or sum it first."
        ) from error
    if values.shape != (size,) and not (values.size == 1 and np.ndim(given) == 0):
        raise InputError(
            f"The condition {name!r} must hold one number for each of {size} events, "
            f"but has the shape {values.shape}."
        )
    return values
