"""The variations of templates as independent changes of one standard deviation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from d0recoil._settings import suggest
from d0recoil._typing import Floats
from d0recoil.errors import InputError
from d0recoil.templates.channels import stacked
from d0recoil.templates.templates import Templates


class Changes(NamedTuple):
    """What each parameter adds to the bins at the generated line shape, and the source it is of."""

    sources: dict[str, str]
    values: Floats  # (bin, parameter)


def changes(templates: Templates, observable: str, names: Sequence[str]) -> Changes:
    nominal = templates.matrix(observable).sum(axis=1, keepdims=True)
    sources, columns, known = dict[str, str](), [nominal[:, :0]], list(templates.variations)
    starts = np.cumsum([0, *(size for _, size in templates.variations.values())])
    for name in dict.fromkeys(names):
        if name not in known:
            raise InputError(f"The templates have no variation {name!r}. {suggest(name, known)}")
        own, varied = slice(*starts[known.index(name) :][:2]), templates.varied[observable]
        members, (kind, size) = stacked(varied)[:, own], templates.variations[name]
        if kind == "envelope" or (kind == "replicas" and size < 2):
            raise InputError(f"The variation {name!r} is no Hessian set nor several replicas.")
        centre = members.mean(axis=1, keepdims=True) if kind == "replicas" else nominal
        columns.append((members - centre) / np.sqrt(size - 1 if kind == "replicas" else 1))
        sources |= dict.fromkeys(list(varied.axes["variation"])[own], name)
    return Changes(sources, np.hstack(columns))
