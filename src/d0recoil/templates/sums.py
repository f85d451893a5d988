"""The sums behind templates, filled from candidates of any source."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import awkward as ak
import numpy as np

from d0recoil._jit import kernel
from d0recoil._settings import Settings
from d0recoil._typing import Booleans, Floats, Integers
from d0recoil.errors import InputError
from d0recoil.templates.binning import N_GROUPS, OBSERVABLES
from d0recoil.templates.channels import with_rows
from d0recoil.templates.templates import Templates

UNMARKED = np.empty(0, bool)


class WeightVariation(Settings):
    """Alternative weights of simulated events, such as those of a PDF set.

    Attributes
    ----------
    column
        Holds for each event one factor on its weight, or a list with one for each member.
    kind
        ``"hessian"``: each member is an independent change by one standard deviation.
        ``"replicas"``: their spread is the uncertainty. ``"envelope"``: the largest shift is.
    """

    column: str
    kind: Literal["hessian", "replicas", "envelope"] = "hessian"


class Sums:
    """For each chunk, call `begin` with all its events and then `add` with its candidates."""

    def __init__(self, empty: Templates, variations: Mapping[str, WeightVariation]) -> None:
        self._empty, self._variations = empty, variations
        # The three observables lie end to end, so that one loop fills all.
        self._starts = np.cumsum([0, *(len(empty.matrix(name)) for name in OBSERVABLES)])
        masses, rows = empty.generated_mass.size, self._starts[-1]
        self._sums = np.zeros((masses, rows)), np.zeros((N_GROUPS, rows))
        self._spectrum, self._varied = np.zeros((masses, 2)), dict[str, Floats]()
        self._counts = Counter(dict.fromkeys(("generated", "simulated", "selected", "borrowed"), 0))

    def begin(
        self, events: ak.Array, mass_bins: Integers, weight: Floats, group: int, uses: int = 1
    ) -> None:
        _count_masses(mass_bins, weight, self._spectrum)
        self._counts.update(generated=len(events), simulated=uses * len(events))
        # Neighbours share a group, which keeps it in the cache, but each chunk reaches all groups.
        self._grouping = group, max((len(events) // N_GROUPS).bit_length() - 1, 0)
        self._mass_bins = mass_bins
        self._factors = {name: self._read(events, name) for name in self._variations}

    def _read(self, events: ak.Array, name: str) -> Floats:
        column = self._variations[name].column
        try:
            factors = ak.to_numpy(events[column], allow_missing=False).reshape(len(events), -1)
            sums = self._varied.setdefault(name, np.zeros((self._starts[-1], factors.shape[1])))
            if 0 < factors.shape[1] == sums.shape[1]:
                return np.ascontiguousarray(factors, np.result_type(factors, np.float32))
        except (IndexError, ValueError):
            pass
        raise InputError(
            f"The variation {name!r} needs a column {column!r} with equally many weights for every "
            f"event. The events have the columns {events.fields}."
        )

    def add(self, bins: Integers, weight: Floats, rows: Integers, borrowed: Booleans) -> None:
        """``rows`` are the candidates' places in the chunk. A weight of 0 leaves one out."""
        passed, marked = _fill(
            bins, weight, rows, borrowed, self._mass_bins, self._grouping, self._starts, self._sums
        )
        self._counts["selected"] += len(passed)
        self._counts["borrowed"] += marked
        for name, factors in self._factors.items():
            _fill_varied(passed, bins, weight, rows, factors, self._starts, self._varied[name])

    def templates(self) -> Templates:
        templates, starts = replace(self._empty, counts=dict(self._counts)), self._starts[1:-1]
        for hists, sums in zip((templates.hists, templates.groups), self._sums, strict=True):
            for name, rows in zip(OBSERVABLES, np.split(sums.T, starts), strict=True):
                with_rows(hists[name], rows)
        templates.generated_mass[...] = self._spectrum
        for name, sums in self._varied.items():
            if not np.isfinite(sums).all():
                raise InputError(f"The variation {name!r} has weights that are not finite.")
            members = dict(zip(OBSERVABLES, np.split(sums, starts), strict=True))
            templates = templates._with_variation(name, self._variations[name].kind, members)
        return templates


@kernel
def _count_masses(mass_bins: Integers, weight: Floats, spectrum: Floats) -> None:
    for i in range(len(weight)):
        spectrum[mass_bins[i], 0] += weight[i]
        spectrum[mass_bins[i], 1] += weight[i] * weight[i]


@kernel
def _fill(
    bins: Integers,
    weight: Floats,
    rows: Integers,
    borrowed: Booleans,
    mass_bins: Integers,
    grouping: tuple[int, int],
    starts: Integers,
    sums: tuple[Floats, Floats],
) -> tuple[Integers, int]:
    """Returns the events that were selected, and how many of those had a borrowed recoil."""
    (first_group, run_bits), (by_mass, by_group) = grouping, sums
    passed, count = np.empty(len(weight), np.uint32), 0
    for i in range(len(weight)):
        passed[np.uint64(count)] = i
        count += weight[i] != 0
    for i in passed[:count]:
        mass = mass_bins[rows[i]]
        group = np.uint64((rows[i] >> run_bits) + first_group) % np.uint64(N_GROUPS)
        for k in range(3):
            found = np.uint64(starts[k] + bins[k, i])
            by_mass[mass, found] += weight[i]
            by_group[group, found] += weight[i]
    marked = 0
    for i in range(len(borrowed)):
        marked += borrowed[i] & (weight[i] != 0)
    return passed[:count], marked


@kernel
def _fill_varied(
    passed: Integers,
    bins: Integers,
    weight: Floats,
    rows: Integers,
    factors: Floats,
    starts: Integers,
    sums: Floats,
) -> None:
    for i in passed:
        own, nominal = factors[rows[i]], weight[i]
        mt, pt, met = sums[bins[0, i]], sums[starts[1] + bins[1, i]], sums[starts[2] + bins[2, i]]
        for member in range(len(own)):
            varied = nominal * own[member]
            mt[member] += varied
            pt[member] += varied
            met[member] += varied
