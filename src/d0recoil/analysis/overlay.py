"""Recoil, MET and MT as new columns of generator-level events."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np

from d0recoil._random import keys_from_numbers
from d0recoil._settings import suggest
from d0recoil._typing import Keys
from d0recoil.analysis.recorded import Recorded
from d0recoil.detector import Detector
from d0recoil.errors import InputError, warn
from d0recoil.io import GeneratorChunk, Sample, read_generator_with_columns
from d0recoil.kinematics import magnitude, momenta, transverse_mass
from d0recoil.parsing.columns import Lists, as_column, unlisted
from d0recoil.parsing.convert import one_per_event
from d0recoil.parsing.naming import Names
from d0recoil.parsing.values import Units, usable
from d0recoil.recoil import RecoilLibrary, RecoilModel
from d0recoil.recoil.conditional import ConditionalSampler
from d0recoil.recoil.keys import fold_keys
from d0recoil.recoil.model import KeyedModel, conditions_in, follows_keys
from d0recoil.simulation.reconstruction import Truth, lepton_model, reconstruct

_NOT_ENERGIES = ("phi", "eta", "efficiency", "borrowed", "extrapolated")
_WITHOUT, _OUTSIDE = "without the condition ", "outside the range of "
_KEPT_KEYS = 200_000  # which count the different ones to 0.2%
_FEW_REPEATS, _SHARE_OF_REPEATS = 10, 0.02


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


@dataclass(frozen=True, eq=False)
class SeenKeys:
    """The lowest of a sample's well-mixed keys, whose spacing tells how many differ in all."""

    lowest: Keys
    events: int

    @classmethod
    def of(cls, keys: Keys) -> SeenKeys:
        return cls(np.unique(keys)[:_KEPT_KEYS], len(keys))

    def __add__(self, other: SeenKeys) -> SeenKeys:
        lowest = np.union1d(self.lowest, other.lowest)[:_KEPT_KEYS]
        return SeenKeys(lowest, self.events + other.events)

    def notices(self) -> list[str]:
        different: float = len(self.lowest)
        if different == _KEPT_KEYS:
            different *= 2.0**64 / float(self.lowest[-1])
        if self.events - different <= max(_FEW_REPEATS, _SHARE_OF_REPEATS * self.events):
            return []
        return [
            (
                f"The keys repeat: about {1 - different / self.events:.0%} of {self.events:,} "
                "events have the key of another, and so its random numbers. Give keys that differ, "
                "such as the run, block and event numbers together, or none."
            )
        ]


def key_numbers(key: Sequence[str], table: Mapping[str, Any], names: Names) -> Keys:
    """One number for each row, from these columns of integers."""
    columns = []
    for name in key:
        if (found := names.find(name)) is None:
            raise InputError(f"there is no column {name!r} for the key. {suggest(name, names.all)}")
        try:
            values = as_column(name, table[found])
        except InputError:  # text, say
            values = None
        if values is None or isinstance(values, Lists) or values.dtype.kind not in "iu":
            raise InputError(f"the key {name!r} must be a column with an integer in every row.")
        columns.append(values)
    return fold_keys(tuple(columns))


def condition_counts(recoil: RecoilModel, generated: ak.Array) -> dict[str, int]:
    """For each condition of the model, the events that lack it and those beyond its range."""
    sampler = recoil.sampler if isinstance(recoil, RecoilLibrary) else recoil
    if not isinstance(sampler, ConditionalSampler):
        return {}
    known = sampler.conditions
    values = known.read(conditions_in(sampler, generated), len(generated), partial=True)
    counts = {_OUTSIDE + name: count for name, count in sampler.trends.outside(values).items()}
    lacking = np.isnan(values).sum(axis=1)
    return counts | {_WITHOUT + k: int(n) for k, n in zip(known.names, lacking, strict=True)}


def condition_notices(counts: Mapping[str, int], events: int) -> list[str]:
    """What `condition_counts` found in a whole sample."""
    texts = {
        _WITHOUT: "have no {}, so the recoil is averaged over it, as the Z events have it",
        _OUTSIDE: "have {} outside the Z events' range, and are taken at the nearest end of it",
    }
    return [
        f"{count:,} of {events:,} events {text.format(name.removeprefix(start))}."
        for start, text in texts.items()
        for name, count in sorted(counts.items())
        if count and name.startswith(start)
    ]


def with_new_columns(
    own: Mapping[str, Any], new: Mapping[str, Any], units: Units, prefix: str
) -> dict[str, Any]:
    """A file's columns, and new ones in GeV and radians after they are put into its units."""
    columns = dict(own)
    for name, values in new.items():
        if prefix + name in columns:
            raise InputError(
                f"it already has a column {prefix + name}, which would be lost. "
                "Give the new columns a prefix, with --prefix."
            )
        factor: float = 1
        if units.unit == "MeV" and not name.endswith(_NOT_ENERGIES):
            factor = 1000
        elif units.angles == "degrees" and name.endswith("phi"):
            factor = 180 / np.pi
        columns[prefix + name] = values if factor == 1 else values * factor
    return columns


def _with_conditions(chunk: GeneratorChunk, recoil: RecoilModel, recorded: Recorded) -> ak.Array:
    wanted, events = recoil.conditions.names if isinstance(recoil, KeyedModel) else (), chunk.events
    recorded.require_known(wanted)
    wanted = tuple(k for k in wanted if k in recorded.given or k not in events.fields)
    for name, formula in recorded.conditions(wanted, Names(chunk.columns)).items():
        values = one_per_event(name, unlisted(formula(chunk.columns)))[chunk.usable]
        events = ak.with_field(events, np.where(usable(name, values), values, np.nan), name)
    return events


def overlay_chunks(
    sample: Sample,
    recoil: RecoilModel,
    detector: Detector,
    recorded: Recorded,
    *,
    key: Sequence[str] = (),
    prefix: str = "",
    seed: int = 0,
) -> Iterator[dict[str, Any]]:
    """Each chunk's own columns and the new ones, in its unit. Unusable rows get NaN."""
    first, where, units = 0, sample.files[0], Units(sample.unit, sample.angles)
    seen, counts = SeenKeys.of(np.empty(0, np.uint64)), Counter[str]()
    for chunk in read_generator_with_columns(sample):
        rows, new = len(chunk.usable), {}
        try:
            numbers = np.arange(first, first + rows, dtype=np.uint64)
            numbers = key_numbers(key, chunk.columns, Names(chunk.columns)) if key else numbers
            keys = keys_from_numbers(numbers[chunk.usable], seed)
            events = _with_conditions(chunk, recoil, recorded)
            for name, values in new_columns(
                events, chunk.boson == "Z", detector, recoil, keys
            ).items():
                new[name] = np.full(rows, False if values.dtype == bool else np.nan)
                new[name][chunk.usable] = values
            columns = with_new_columns(chunk.columns, new, units, prefix)
        except InputError as error:
            raise InputError(f"{where}: {error}") from error
        first += rows
        seen += SeenKeys.of(keys if key else keys[:0])
        counts.update(condition_counts(recoil, events), events=len(events))
        yield columns
    if not first:
        raise InputError(f"{where}: there are no events. Check the file and the tree.")
    warn(*seen.notices(), *condition_notices(counts, counts["events"]))
