"""The file format of a library."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from hist import Hist

from d0recoil import storage
from d0recoil.errors import InputError
from d0recoil.recoil.binning import LibraryBinning
from d0recoil.recoil.cells import Cells
from d0recoil.recoil.conditions import Conditions
from d0recoil.recoil.kept import KeptEvents
from d0recoil.recoil.measured import LibraryInput
from d0recoil.recoil.prior import SmoothPrior
from d0recoil.recoil.response import BosonResponse
from d0recoil.recoil.trends import Trends
from d0recoil.recoil.unfold import Method
from d0recoil.recoil.unfolded_events import SmoothFits

KIND, FORMAT_VERSION = "library", 3
_PLAIN_VERSION = 2  # of a library with no conditions or backgrounds, which earlier releases open


def write(
    path: str | os.PathLike[str],
    *,
    hist: Hist,
    sum_et_hist: Hist | None,
    measured: LibraryInput,
    response: BosonResponse | None,
    method: Method,
    prior: SmoothPrior | None,
    provenance: Mapping[str, Any],
    sum_et_angles: Hist | None,
    _fits: SmoothFits | None,
) -> None:
    histograms = {
        "recoil": hist,
        "sum_et": sum_et_hist,
        "sum_et_angles": sum_et_angles,
        "response": response and response.hist,
        **measured.recoils.to_histograms("measured_recoil"),
        **measured.sum_et.to_histograms("measured_sum_et"),
    }
    if measured.sum_et_angles is not None:
        histograms |= measured.sum_et_angles.to_histograms("measured_sum_et_angles")
    extra: dict[str, Any] = {}
    if (kept := measured.kept) is not None:
        histograms["measured_events"] = kept.to_histogram()
        sizes = {"size": len(kept), "seen": kept.seen, "limit": kept.limit}
        extra = {"conditions": kept.conditions.state(), "kept": sizes, "matched": measured.matched}
    if _fits is not None:
        extra["trends"] = [each.state() for each in _fits[:3]]
        extra["centred_prior"] = _plain(_fits.prior)
    if measured.subtracted:
        extra["subtracted"] = measured.subtracted
    storage.write_archive(
        path,
        kind=KIND,
        version=FORMAT_VERSION if extra else _PLAIN_VERSION,
        metadata={
            **extra,
            "selected_weight": measured.selected_weight,
            "binning": measured.binning.model_dump(),
            "method": method.model_dump(),
            "counts": dict(measured.counts),
            "response_events": response and response.events,
            "prior": _plain(prior),
            "provenance": dict(provenance),
        },
        histograms={name: each for name, each in histograms.items() if each is not None},
    )


def _plain(prior: SmoothPrior | None) -> dict[str, Any] | None:
    return {k: v.tolist() for k, v in vars(prior).items() if v is not None} if prior else None


def _prior(plain: Mapping[str, Any] | None) -> SmoothPrior | None:
    return SmoothPrior(**{k: np.array(v) for k, v in plain.items()}) if plain else None


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The fields of the library in this file."""
    stored = storage.read_archive(path, kind=KIND, version=FORMAT_VERSION)
    try:
        return _fields(stored.metadata, stored.histograms)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: the library is damaged ({error}). Build it again.") from error


def _fields(metadata: Mapping[str, Any], histograms: Mapping[str, Hist]) -> dict[str, Any]:
    binning = LibraryBinning(**metadata["binning"])
    shapes = {
        "recoil": binning.axes().shape,
        "sum_et": tuple(axis.size for axis in binning.sum_et_axes()),
        "sum_et_angles": tuple(axis.size for axis in binning.angle_map_axes()),
    }
    maps = {name: histograms.get(name) for name in shapes} | {"recoil": histograms["recoil"]}
    for name, each in maps.items():
        # The compiled sampler trusts these shapes and contents.
        if each is not None and not (
            each.shape == shapes[name] and each.values().min() >= 0 and 0 < each.sum() < np.inf
        ):
            raise ValueError(f"its {name} map does not match its settings")

    def cells(name: str, shape: tuple[int, ...]) -> Cells:
        parts = histograms[f"measured_{name}_codes"], histograms[f"measured_{name}_sums"]
        return Cells.from_histograms(shape, *parts)

    recoils, sum_et, angles = *(cells(name, shapes[name]) for name in ("recoil", "sum_et")), None
    if "measured_sum_et_angles_codes" in histograms:  # from format 2 on
        angles = cells("sum_et_angles", tuple(x.size for x in binning.measured_angle_axes()))
    kept = fits = None
    if "conditions" in metadata:  # from format 3 on
        named = Conditions.from_state(metadata["conditions"])
        kept = KeptEvents.from_histogram(named, histograms["measured_events"], **metadata["kept"])
        first, own, given = (Trends.from_state(each) for each in metadata["trends"])
        if any(each.conditions != named for each in (first, own, given)):
            raise ValueError("its smooth functions do not match its conditions")
        fits = SmoothFits(first, own, given, _prior(metadata["centred_prior"]))
    later = {k: metadata[k] for k in ("selected_weight", "subtracted", "matched") if k in metadata}
    events = metadata["response_events"]
    return {
        "hist": maps["recoil"],
        "sum_et_hist": maps["sum_et"],
        "measured": LibraryInput(
            binning, recoils, sum_et, metadata["counts"], angles, kept, **later
        ),
        "response": events and BosonResponse(binning, histograms["response"], events),
        "method": Method(**metadata["method"]),
        "prior": _prior(metadata["prior"]),
        "provenance": metadata["provenance"],
        "sum_et_angles": maps["sum_et_angles"],
        "_fits": fits,
    }
