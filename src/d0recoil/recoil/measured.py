"""The corrected Z events, binned on measured pT: what a library is unfolded from."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import awkward as ak
import numpy as np
from hist import Hist

from d0recoil._typing import Floats, Integers, Seed
from d0recoil.errors import InputError, warn
from d0recoil.events.records import weights
from d0recoil.kinematics import column, components, magnitude, opening_angle
from d0recoil.recoil.binning import Axes, LibraryBinning, parents
from d0recoil.recoil.cancel import cancel_in_rings
from d0recoil.recoil.cells import Cells, exact_sum
from d0recoil.recoil.conditions import Conditions
from d0recoil.recoil.corrections import require_corrected
from d0recoil.recoil.kept import MAX_EVENTS, WEIGHT, KeptEvents
from d0recoil.recoil.luminosity import LuminosityProfile, match_luminosity

COUNTS = ("events", "negative_weight", "efficiency_floored", "beyond_axes", "unusable")
SUM_ET_COUNTS = ("without_sum_et", "sum_et_clamped")
_UNMATCHED = 0.05  # of a condition's standard deviation


@dataclass(frozen=True, eq=False)
class LibraryInput:
    """Binned Z events. Inputs merge by ``+`` in any order, and stay small however many they hold.

    Make one with `from_events`.

    Attributes
    ----------
    binning
        The bins.
    recoils, sum_et, sum_et_angles, kept
        Internal. The filled cells of the histograms, and with conditions the events themselves.
    counts
        The number of ``events`` in it; how many of them have a ``negative_weight``, had their
        ``efficiency_floored``, came ``without_sum_et`` or had their ``sum_et_clamped`` to its axis;
        and how many were left out as ``beyond_axes`` or ``unusable``. With conditions, it also has
        how many were left out as ``without_conditions``, and how many lay ``below_categories``.
    selected_weight
        The sum of the events' weights, before those for the efficiency.
    subtracted
        The fraction of each background that `subtract` took out, by name.
    matched
        The mean of each condition after `match`, by name.
    """

    binning: LibraryBinning
    recoils: Cells
    sum_et: Cells
    counts: Mapping[str, int]
    sum_et_angles: Cells | None = None  # a library of format 1 has none
    kept: KeptEvents | None = None  # only with conditions
    selected_weight: float | None = None  # before the weights for the efficiency
    subtracted: Mapping[str, float] = field(default_factory=dict)  # each background's fraction
    matched: Mapping[str, float] = field(default_factory=dict)  # each condition's mean afterwards

    @classmethod
    def from_events(
        cls,
        corrected: ak.Array,
        binning: LibraryBinning | None = None,
        *,
        conditions: Conditions | Mapping[str, Any] | None = None,
        max_events: int = MAX_EVENTS,
    ) -> LibraryInput:
        """Bin the output of `correct_z`, which may be empty.

        Parameters
        ----------
        corrected
            The Z events.
        binning
            The bins of the library.
        conditions
            The columns that the recoil is to depend on, as `Conditions` or as its arguments.
        max_events
            With conditions, the library draws from the events themselves, at about 40 bytes each.
            Of more than this many it keeps a random choice, which is the same for any chunking.

        Returns
        -------
        LibraryInput
            The binned events, to add to those of other chunks and to give to `build_library`.
        """
        require_corrected(corrected)
        binning = binning or LibraryBinning()
        axes, (_, wide_u, sum_et_axis) = binning.axes(), binning.sum_et_axes()
        boson, recoil, weight = corrected["measured_boson"], corrected["recoil"], weights(corrected)
        pt, u = magnitude(*components(boson)), magnitude(*components(recoil))
        usable = np.isfinite(pt + u + weight)
        held = inside = usable & (pt < axes.pt.edges[-1]) & (u < axes.u.edges[-1])
        selected = weight
        if "activity_efficiency" in corrected.fields:
            selected = weight * column(corrected["activity_efficiency"])
        named = Conditions.of(conditions)
        values = named.of_events(corrected)
        held = inside & np.isfinite(values).all(axis=0)
        with np.errstate(invalid="ignore"):
            psi = opening_angle(recoil, boson)[held]
        rows, u, weight = axes.pt.index(pt[held]), u[held], weight[held]

        fields = corrected.fields
        sum_et = (
            column(corrected["sum_et"])[held] if "sum_et" in fields else np.full(len(u), np.nan)
        )
        known = np.isfinite(sum_et)
        found = sum_et_axis.index(sum_et[known])
        clamped = np.clip(found, 0, sum_et_axis.size - 1)
        floored = column(corrected["floored"])[held] if "floored" in fields else ()
        marked = held, weight < 0, floored, usable & ~inside, ~usable, ~known, found != clamped
        counts = {
            name: int(np.count_nonzero(mask))
            for name, mask in zip(COUNTS + SUM_ET_COUNTS, marked, strict=True)
        }
        kept = None
        if named.names:
            vectors = (each[held] for each in (*components(boson), *components(recoil)))
            columns = np.vstack([*vectors, weight, sum_et, values[:, held]])
            kept = KeptEvents.of(named, columns[:, weight != 0], max_events)
            counts["without_conditions"] = int(np.count_nonzero(inside & ~held))
            counts["below_categories"] = named.count_below(values[:, held])
        coarse = binning.measured_angle_axes()
        in_angle_map = pt[held][known], psi[known], u[known], sum_et_axis.centers[clamped]
        return cls(
            binning,
            Cells.fill(axes.shape, (rows, axes.psi.index(psi), axes.u.index(u)), weight),
            Cells.fill(
                (axes.pt.size, wide_u.size, sum_et_axis.size),
                (rows[known], wide_u.index(u[known]), clamped),
                weight[known],
            ),
            counts,
            Cells.fill(
                tuple(axis.size for axis in coarse),
                [axis.index(each) for axis, each in zip(coarse, in_angle_map, strict=True)],
                weight[known],
            ),
            kept,
            exact_sum(selected[usable]),
        )

    @property
    def conditions(self) -> Conditions:
        """The columns that the recoil depends on."""
        return Conditions() if self.kept is None else self.kept.conditions

    def _require_like(self, other: LibraryInput) -> None:
        if self.binning.model_dump() != other.binning.model_dump():
            raise InputError(f"Inputs binned as {self.binning} and {other.binning} cannot merge.")
        mine, theirs = self.conditions, other.conditions
        if (mine.names, mine.categories) != (theirs.names, theirs.categories):
            raise InputError(f"Inputs with {mine!r} and {theirs!r} cannot merge.")

    def __add__(self, other: LibraryInput) -> LibraryInput:
        self._require_like(other)
        if self.subtracted or other.subtracted or self.matched or other.matched:
            raise InputError("Add up all chunks first, and then subtract or reweight their sum.")
        mine, theirs = self.selected_weight, other.selected_weight
        counts = Counter(self.counts)
        counts.update(other.counts)
        return LibraryInput(
            self.binning,
            self.recoils + other.recoils,
            self.sum_et + other.sum_et,
            dict(counts),
            self.sum_et_angles and other.sum_et_angles and self.sum_et_angles + other.sum_et_angles,
            None if self.kept is None or other.kept is None else self.kept + other.kept,
            None if mine is None or theirs is None else mine + theirs,
        )

    def subtract(
        self, background: LibraryInput, fraction: float, *, name: str = "background"
    ) -> LibraryInput:
        """Subtract a simulated background from these events.

        Parameters
        ----------
        background
            Its events, selected, corrected and binned as the data are, with weights on any scale.
        fraction
            Its share of the Z data that pass the selection, before the weights for the efficiency.
            That is of all the data, also if other backgrounds were subtracted before.
        name
            The background's name in the library's summary.

        Returns
        -------
        LibraryInput
            The difference. Its replicas vary the background's simulated events too.
        """
        self._require_like(background)
        if name in self.subtracted:
            raise InputError(f"A background named {name!r} is subtracted already.")
        if self.matched or background.matched or background.subtracted:
            raise InputError("Subtract each background as it was binned, and before any `match`.")
        if not 0 <= fraction < 1 - sum(self.subtracted.values()):
            raise InputError(
                f"The fraction of {name!r} is {fraction:g}, but must be 0 or more, and all must "
                "add up to less than 1. For 0.5%, give 0.005."
            )
        if self.selected_weight is None or background.selected_weight is None:
            raise InputError("These events were saved without their sum of weights: bin them anew.")
        if background.selected_weight <= 0 or background.effective_events <= 0:
            raise InputError(
                f"No event of the background {name!r} passes the selection, or their weights add "
                "up to nothing. Check its files and cuts."
            )
        scale = -fraction * self.selected_weight / background.selected_weight
        angles, kept = self.sum_et_angles, self.kept
        if angles and background.sum_et_angles:
            angles += background.sum_et_angles.scaled(scale)
        if self.sum_et.weight.any() and not background.sum_et.weight.any():
            warn(f"The background {name!r} has no SET, so it stays in the ΣE_T histograms.")
        if kept is not None and background.kept is not None and scale:
            kept = kept.joined(background.kept.reweighted(scale))
        return replace(
            self,
            recoils=self.recoils + background.recoils.scaled(scale),
            sum_et=self.sum_et + background.sum_et.scaled(scale * self.sum_et.weight.any()),
            sum_et_angles=angles,
            kept=kept,
            subtracted={**self.subtracted, name: fraction},
        )

    def match(
        self, name: str, profile: LuminosityProfile, *, max_recoil: float = np.inf
    ) -> LibraryInput:
        """These events, reweighted to another distribution of a condition, such as the W data's.

        Draws that leave the condition out are then averaged over that distribution.

        Parameters
        ----------
        name
            One of the conditions or categories.
        profile
            From ``LuminosityProfile.of(values, weights)``, summed over chunks.
        max_recoil
            In GeV: the cut on the recoil that the events of the profile have passed. It prefers low
            pile-up, so the Z events are compared under the same cut.

        Returns
        -------
        LibraryInput
            A reweighted copy.
        """
        self.conditions.read({name: 0.0}, 1, partial=True)  # refuses an unknown name
        assert self.kept is not None
        values = self.kept.values[self.conditions.names.index(name)]
        if edges := self.conditions.categories.get(name):
            found = np.maximum(np.searchsorted(edges, profile.values, side="right") - 1, 0)
            profile = replace(profile, values=np.take(edges, found))
        passed = magnitude(*self.kept.recoil) < max_recoil
        own, weight = values[passed], self.kept.weight[passed]
        found_match = match_luminosity(LuminosityProfile.of(own, weight), profile)
        reached, wanted = found_match.reweighted_mean, found_match.w_mean
        if abs(reached - wanted) > _UNMATCHED * own.std() + 1e-3 * abs(wanted):
            warn(
                f"The Z events can be reweighted to a mean {name} of {reached:.4g} only, where "
                f"{wanted:.4g} is wanted. Pass {name} to each draw, or add Z events like those."
            )
        kept = self.kept.reweighted(found_match.weights(values))
        binned = LibraryInput.from_events(kept.records(), self.binning)
        maps = {k: getattr(binned, k) for k in ("recoils", "sum_et", "sum_et_angles")}
        return replace(self, kept=kept, matched={**self.matched, name: reached}, **maps)

    @property
    def effective_events(self) -> float:
        """(Σw)² / Σw², the number of unweighted events with the same statistical power."""
        total = self.recoils.weight.sum()
        return float(total**2 / self.recoils.weight_squared.sum()) if total > 0 else 0.0

    @property
    def hist(self) -> Hist:
        """The histogram of (measured pT, ψ, abs(u)), after negative weights have cancelled."""
        return self.on(self.binning.axes())

    def on(self, axes: Axes, *, mirrored: bool = False) -> Hist:
        """The map on the same or wider axes, if ``mirrored`` with half of each event at -ψ."""
        return Hist(*axes, data=self._values_on(axes, mirrored=mirrored))

    def _values_on(self, axes: Axes, *, mirrored: bool) -> Floats:
        maps = [parents(*pair) for pair in zip(self.binning.axes(), axes, strict=True)]
        values = self._net_recoils.dense(maps)
        return 0.5 * (values + values[:, ::-1]) if mirrored else values

    @cached_property
    def _net_recoils(self) -> Cells:
        if not any(self.subtracted.values()):
            return self.recoils
        axes = zip(self.binning.axes(), self.recoils.indices, strict=True)
        pt, psi, u = (axis.centers[index] for axis, index in axes)
        weight = cancel_in_rings(pt, u * np.cos(psi), u * np.sin(psi), self.recoils.weight)
        return replace(self.recoils, weight=weight)

    @cached_property
    def _kept_cells(self) -> tuple[Integers, Integers]:
        """The codes of the cells that the kept events fill, and each event's place among them."""
        assert self.kept is not None
        axes, events = self.binning.axes(), self.kept.records()
        found = (
            magnitude(*self.kept.boson),
            opening_angle(events["recoil"], events["measured_boson"]),
            magnitude(*self.kept.recoil),
        )
        indices = [np.minimum(a.index(x), a.size - 1) for a, x in zip(axes, found, strict=True)]
        codes = 2 * np.ravel_multi_index(indices, axes.shape) + (self.kept.table[WEIGHT] < 0)
        return np.unique(codes, return_inverse=True)

    def _resampled(self, rng: np.random.Generator) -> LibraryInput:
        if self.kept is None or not len(self.kept):
            return replace(self, recoils=self.recoils.resampled(rng))
        # The maps follow the events, so that a replica's map describes its draws.
        times, (codes, place) = rng.poisson(1.0, len(self.kept)), self._kept_cells
        sums = [np.bincount(place, times * self.kept.weight**n).astype(float) for n in (1, 2)]
        used = sums[0] != 0
        recoils = Cells(self.recoils.shape, codes[used], sums[0][used], sums[1][used])
        return replace(self, recoils=recoils, kept=self.kept.repeated(times))

    def resampled(self, rng: Seed) -> LibraryInput:
        """A bootstrap replica of the recoils. The ΣE_T histograms are kept as they are.

        Parameters
        ----------
        rng
            A seed or a NumPy random generator.

        Returns
        -------
        LibraryInput
            The replica.
        """
        rng = np.random.default_rng(rng)
        while True:  # of a handful of events, a replica can come out empty
            replica = self._resampled(rng)
            if replica.effective_events > 0 or self.effective_events <= 0:
                return replica

    def __repr__(self) -> str:
        return f"<LibraryInput of {self.counts['events']:,} Z events>"
