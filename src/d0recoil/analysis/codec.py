"""Intermediate results as plain data: to save them with no pickle, and to tell if they changed."""

from __future__ import annotations

import dataclasses
import hashlib
import importlib
import json
import os
from collections.abc import Mapping
from typing import Any

import hist
import numpy as np
from pydantic import BaseModel

from d0recoil.errors import InputError
from d0recoil.storage import atomic_path, check_sizes

_CONTAINERS = {"tuple": tuple, "list": list, "frozenset": frozenset}


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    """A tree for JSON, whose arrays are put aside. Each branch is [its type, its content]."""
    kind, content = type(value), None
    if value is None or kind in (bool, int, float, str):
        return value
    if isinstance(value, np.ndarray | np.generic):
        arrays[name := str(len(arrays))] = value
        return ["array" if isinstance(value, np.ndarray) else "scalar", name]
    if isinstance(value, hist.Hist):
        parts = value._to_uhi_()
        parts.setdefault("metadata", {})["_variance_known"] = value.variances() is not None
        return ["hist", _encode(parts, arrays)]
    if isinstance(value, hist.axis.AxesMixin):
        return ["axis", _encode(hist.Hist(value), arrays)]
    if isinstance(value, Mapping):
        return ["dict", [[key, _encode(each, arrays)] for key, each in value.items()]]
    if kind in _CONTAINERS.values():
        items = sorted(value) if kind is frozenset else value
        return [kind.__name__, [_encode(each, arrays) for each in items]]
    if isinstance(value, BaseModel):
        content = dict(value)
    elif dataclasses.is_dataclass(value):
        content = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
    else:
        content = value._asdict()
    return [f"{kind.__module__}:{kind.__name__}", _encode(content, arrays)]


def _decode(tree: Any, arrays: Mapping[str, Any]) -> Any:
    if not isinstance(tree, list):
        return tree
    kind, content = tree
    if kind in ("array", "scalar"):
        return arrays[content] if kind == "array" else arrays[content][()]
    if kind == "dict":
        return {key: _decode(each, arrays) for key, each in content}
    if kind in _CONTAINERS:
        return _CONTAINERS[kind](_decode(each, arrays) for each in content)
    parts = _decode(content, arrays)
    if kind in ("hist", "axis"):
        return hist.Hist(parts) if kind == "hist" else parts.axes[0]
    module, name = kind.split(":")
    made: Any = module.startswith("d0recoil.") and getattr(importlib.import_module(module), name)
    # Only our own records, whose making runs nothing else.
    is_record = dataclasses.is_dataclass(made) or issubclass(made, BaseModel | tuple)
    if not (is_record and made.__module__ == module):
        raise TypeError(f"{kind} is no record")
    return made(**parts)


def digest(value: Any) -> str:
    arrays: dict[str, Any] = {}
    total = hashlib.sha256(json.dumps(_encode(value, arrays)).encode())
    for each in arrays.values():
        total.update(f"{each.dtype}{each.shape}".encode() + each.tobytes())
    return total.hexdigest()[:24]


def save(path: str | os.PathLike[str], value: Any) -> None:
    arrays: dict[str, Any] = {}
    tree = np.frombuffer(json.dumps(_encode(value, arrays)).encode(), np.uint8)
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        np.savez(file, allow_pickle=False, tree=tree, **arrays)


def load(path: str | os.PathLike[str]) -> Any:
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as arrays:  # noqa: PTH123
            check_sizes(arrays.zip)
            return _decode(json.loads(arrays["tree"].tobytes()), arrays)
    except Exception as error:  # damaged bytes make the readers raise almost anything
        raise InputError(f"{path} cannot be read ({type(error).__name__}: {error})") from error
