"""The file format of a correction. Its arrays are stored as UHI histograms on integer axes."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import hist
import numpy as np

from d0recoil import storage
from d0recoil._typing import Floats
from d0recoil.correction.fit import Fit
from d0recoil.correction.recoil_map import RecoilMap
from d0recoil.correction.report import CorrectionReport
from d0recoil.correction.terms import Model
from d0recoil.errors import InputError
from d0recoil.recoil.conditions import Conditions
from d0recoil.recoil.trends import QUANTITIES, STEPS, Tables

KIND, FORMAT_VERSION = "recoil correction", 1
_PLAIN = ("reach", "errors", "counts", "backgrounds", "provenance", "scales")


def _histogram(values: Floats) -> hist.Hist[Any]:
    axes = (hist.axis.Integer(0, size, flow=False) for size in values.shape)
    return hist.Hist(*axes, data=values)


def write(path: str | os.PathLike[str], parts: Mapping[str, Any]) -> None:
    model, fit, report = parts["model"], parts["fit"], parts["report"]
    upper = np.triu_indices(len(model.terms))
    arrays = {
        "trends": model.identity.old.nodes,
        "grids": model.identity.old.warps,
        "residuals": parts["residuals"],
        "parameters": fit.parameters,
        "withheld": fit.withheld,
        "information": fit.information[:, upper[0], upper[1]],
    }
    metadata = {
        "conditions": model.conditions.conditions,
        "categories": list(model.conditions.categories.items()),  # their order matters
        "width": model.width,
        "fit": {name: getattr(fit, name) for name in ("factors", "fitted", "converged")},
        "report": report and report.to_dict(),
        **{name: parts[name] for name in _PLAIN},
    }
    histograms = {name: _histogram(values) for name, values in arrays.items()}
    storage.write_archive(
        path, kind=KIND, version=FORMAT_VERSION, metadata=metadata, histograms=histograms
    )


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The fields of the correction in this file."""
    stored = storage.read_archive(path, kind=KIND, version=FORMAT_VERSION)
    arrays = {name: np.array(each.values(), order="C") for name, each in stored.histograms.items()}
    try:
        return _fields(stored.metadata, arrays)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path}: the correction is damaged ({error}). Build it again.") from error


def _fields(metadata: Mapping[str, Any], arrays: Mapping[str, Floats]) -> dict[str, Any]:
    known = Conditions(conditions=metadata["conditions"], categories=dict(metadata["categories"]))
    trends = Tables(arrays["trends"].astype(np.float32), arrays["grids"])
    model = Model(known, RecoilMap.identity(trends, known), float(metadata["width"]))
    layers, size = max(len(known.conditions), 1), len(model.terms)
    shapes = {
        "trends": (layers, known.size, STEPS + 1, STEPS + 1, QUANTITIES),
        "grids": (layers, 4),
        "residuals": (4 + len(known.names), arrays["residuals"].shape[-1]),
        "parameters": (known.size, size),
        "withheld": (known.size, size),
        "information": (known.size, size * (size + 1) // 2),
    }
    for name, shape in shapes.items():  # the compiled loops trust them
        if arrays[name].shape != shape or not np.isfinite(arrays[name]).all():
            raise ValueError(f"its {name} do not match its conditions")
    information, (rows, columns) = np.empty((known.size, size, size)), np.triu_indices(size)
    information[:, rows, columns] = information[:, columns, rows] = arrays["information"]
    fit = Fit(arrays["parameters"], information, arrays["withheld"], **metadata["fit"])
    plain = {name: metadata[name] for name in _PLAIN}
    return plain | {
        "model": model,
        "residuals": arrays["residuals"],
        "fit": fit._replace(fitted=tuple(fit.fitted)),
        "recoil_map": model.tabulate(fit.parameters).scaled(*plain["scales"]),
        "report": metadata["report"] and CorrectionReport.from_dict(metadata["report"]),
        "errors": tuple(plain["errors"]),
        "scales": tuple(plain["scales"]),
    }
