"""Recoil, MET and MT as new columns of generator-level events."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import awkward as ak
import numpy as np

from d0recoil._random import keys_from_numbers
from d0recoil._settings import suggest
from d0recoil.detector import Detector
from d0recoil.errors import InputError, warn
from d0recoil.io import GeneratorChunk, Sample, read_generator_with_columns
from d0recoil.kinematics import magnitude, momenta, transverse_mass
from d0recoil.recoil import RecoilLibrary, RecoilModel
from d0recoil.recoil.model import follows_keys
from d0recoil.simulation.reconstruction import Truth, lepton_model, reconstruct

_NOT_ENERGIES = ("phi", "eta", "efficiency", "borrowed")


def exact_detector(library: RecoilLibrary) -> Detector:
    """No smearing and no windows, but FSR photons are shared out as for the library's Z events."""
    settings = library.provenance.get("settings", {})
    given = settings.get("detector", {})
    kept = {
        name: given[name] for name in ("merge_radius", "photon_eta", "photon_loss") if name in given
    }
    lepton = settings.get("generator", {}).get("lepton", "electron")
    return Detector(preset="ideal", lepton=lepton, **kept)


def warn_unless_keyed(recoil: RecoilModel) -> None:
    if not follows_keys(recoil):
        warn(
            "The recoil model ignores the keys that its sample method is given, so an event's "
            "recoil depends on the chunks. Take each event's random numbers from its key."
        )


def new_columns(
    generated: ak.Array, is_z: bool, detector: Detector, recoil: RecoilModel, keys: Any
) -> dict[str, Any]:
    names = ("l1", "l2") if is_z else ("l",)
    truth = Truth.of(generated, len(names), detector)
    measured = reconstruct(truth, lepton_model(detector, len(names)), recoil, keys)
    ux, uy = measured.ux, measured.uy
    lx = sum(lepton.pt * lepton.cos_phi for lepton in measured.leptons)
    ly = sum(lepton.pt * lepton.sin_phi for lepton in measured.leptons)
    met_x, met_y = -ux - lx, -uy - ly
    columns = {
        "recoil_px": ux,
        "recoil_py": uy,
        "recoil_pt": magnitude(ux, uy),
        "recoil_phi": np.arctan2(uy, ux),
        "met_pt": magnitude(met_x, met_y),
        "met_phi": np.arctan2(met_y, met_x),
        "mt": None if is_z else transverse_mass(momenta(px=lx, py=ly), momenta(px=met_x, py=met_y)),
        "sum_et": measured.sum_et,
        "recoil_borrowed": measured.drawn.get("borrowed"),
        "efficiency": measured.efficiency,
    }
    for name, lepton in zip(names, measured.leptons, strict=True):
        columns[f"measured_{name}_pt"] = lepton.pt
        columns[f"measured_{name}_eta"] = np.arcsinh(lepton.sinh_eta)
        columns[f"measured_{name}_phi"] = np.arctan2(lepton.sin_phi, lepton.cos_phi)
    return {name: values for name, values in columns.items() if values is not None}


def _numbers(chunk: GeneratorChunk, key: str | None, first: int, where: str) -> Any:
    if key is None:
        return np.arange(first, first + len(chunk.usable), dtype=np.uint64)
    if key not in chunk.columns:
        raise InputError(f"{where}: there is no column {key!r}. {suggest(key, chunk.columns)}")
    values = chunk.columns[key]
    numbers = None if ak.Array(values).ndim != 1 else ak.to_numpy(values)
    if numbers is None or numbers.dtype.kind not in "iu" or np.ma.is_masked(numbers):
        raise InputError(f"{where}: the key {key!r} must be a column with an integer in every row.")
    return np.asarray(numbers).astype(np.uint64)


def overlay_chunks(
    sample: Sample,
    recoil: RecoilModel,
    detector: Detector,
    *,
    key: str | None = None,
    prefix: str = "",
    seed: int = 0,
) -> Iterator[dict[str, Any]]:
    """Each chunk's own columns and the new ones, in its unit. Unusable rows get NaN."""
    first, where = 0, sample.files[0]
    for chunk in read_generator_with_columns(sample):
        keys = keys_from_numbers(_numbers(chunk, key, first, where)[chunk.usable], seed)
        first += len(chunk.usable)
        columns = dict(chunk.columns)
        for name, values in new_columns(
            chunk.events, chunk.boson == "Z", detector, recoil, keys
        ).items():
            if prefix + name in columns:
                raise InputError(
                    f"{where}: it already has a column {prefix + name}, which would be lost. "
                    "Give the new columns a prefix, with --prefix."
                )
            factor: float = 1
            if sample.unit == "MeV" and not name.endswith(_NOT_ENERGIES):
                factor = 1000
            elif sample.angles == "degrees" and name.endswith("phi"):
                factor = 180 / np.pi
            full = np.full(len(chunk.usable), False if values.dtype == bool else np.nan)
            full[chunk.usable] = values * factor
            columns[prefix + name] = full
        yield columns
    if not first:
        raise InputError(f"{where}: there are no events. Check the file and the tree.")
