"""The variations of templates as independent changes of one standard deviation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from d0recoil._settings import suggest
from d0recoil._typing import Floats
from d0recoil.errors import InputError
from d0recoil.templates.binning import OBSERVABLES
from d0recoil.templates.channels import stacked
from d0recoil.templates.templates import Templates

_MANY = 10


class Changes(NamedTuple):
    """What each parameter adds to the bins at the generated line shape, and the source it is of."""

    sources: dict[str, str]
    values: Floats  # (bin, parameter)


def _members(templates: Templates, observable: str, name: str) -> tuple[list[str], Floats]:
    known = list(templates.variations)
    if name not in known:
        raise InputError(f"The templates have no variation {name!r}. {suggest(name, known)}")
    starts = np.cumsum([0, *(size for _, size in templates.variations.values())])
    own, varied = slice(*starts[known.index(name) :][:2]), templates.varied[observable]
    return list(varied.axes["variation"])[own], stacked(varied)[:, own]


def _distances(templates: Templates, name: str, first: bool) -> Floats:
    """The χ² between each member's shapes and the nominal ones, or the first member's."""
    total = np.zeros(1)
    for observable in OBSERVABLES:
        members, nominal = _members(templates, observable, name)[1], templates.matrix(observable)
        centre = members[:, 0] if first else nominal.sum(axis=1)
        shapes, shape = (
            (members / members.sum(axis=0))[centre > 0],
            centre[centre > 0] / centre.sum(),
        )
        total = total + (1 / shape) @ (shapes - shape[:, None]) ** 2
    return total


def deviations(templates: Templates, observable: str, name: str) -> dict[str, Floats]:
    """What each member adds to the bins, scaled so that all but an envelope's add in quadrature."""
    (labels, members), (kind, size) = (
        _members(templates, observable, name),
        templates.variations[name],
    )
    centre = templates.matrix(observable).sum(axis=1)
    if kind == "replicas":
        if size < 2:
            raise InputError(f"The variation {name!r} has one member, and replicas need several.")
        centre = members.mean(axis=1)
    elif kind == "hessian" and size > _MANY:
        # A set other than the one that the events were made with starts with its own centre.
        about_first, about_nominal = (_distances(templates, name, x).sum() for x in (True, False))
        centre = members[:, 0] if about_first < about_nominal else centre
    scale = np.sqrt(size - 1) if kind == "replicas" else 1.0
    return dict(zip(labels, (members.T - centre) / scale, strict=True))


def changes(templates: Templates, observable: str, names: Sequence[str]) -> Changes:
    """An envelope is one parameter, towards the member that changes the shapes most."""
    sources, columns = dict[str, str](), list[Floats]()
    for name in dict.fromkeys(names):
        found = deviations(templates, observable, name)
        if templates.variations[name][0] == "envelope":
            found = {name: list(found.values())[_distances(templates, name, False).argmax()]}
        sources |= dict.fromkeys(found, name)
        columns += found.values()
    return Changes(sources, np.reshape(columns, (-1, len(templates.matrix(observable)))).T)
