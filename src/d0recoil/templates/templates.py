"""Templates of MT, lepton pT and MET that are continuous in the mass and the width."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import hist
import numpy as np
from pydantic import ValidationError

from d0recoil import storage
from d0recoil._html import html_table
from d0recoil._settings import suggest
from d0recoil._typing import Floats
from d0recoil.errors import InputError, warn
from d0recoil.templates.binning import N_GROUPS, OBSERVABLES, Binning, mass_axis, observable_axis
from d0recoil.templates.channels import Channels, empty_hist, stacked, with_rows
from d0recoil.templates.line_shape import LineShape, Reweighting

FORMAT_VERSION = 2


@dataclass(frozen=True, repr=False)
class Templates:
    """Simulated W candidates, binned so that they can be reweighted to any mass and width.

    Templates merge by ``+``.

    Attributes
    ----------
    hists
        For ``"mt"``, ``"pt"`` and ``"met"``: the observable against the generated mass.
    groups
        The same events against the number of their group. All uses of one generator event share a
        group, so the scatter between groups gives the statistical error even if events are reused.
    generated_mass
        The mass of every generator event, once each and before any cut.
    line_shape
        What the events were generated with.
    counts
        Numbers that add, such as the events generated and selected.
    channels
        If there are any, ``hists``, ``groups`` and ``varied`` end with an axis ``channel``.
    varied, variations
        Each observable against the axis ``variation``, at the generated line shape; and each
        variation's kind and number of members, in the order of that axis.
    selection
        The cuts and the radius that were applied, as far as they are known.
    """

    hists: Mapping[str, hist.Hist[Any]]
    groups: Mapping[str, hist.Hist[Any]]
    generated_mass: hist.Hist[Any]
    line_shape: LineShape
    counts: Mapping[str, float] = field(default_factory=dict)
    channels: Channels = field(default_factory=Channels)
    varied: Mapping[str, hist.Hist[Any]] = field(default_factory=dict)
    variations: Mapping[str, tuple[str, int]] = field(default_factory=dict)
    selection: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def empty(
        cls, line_shape: LineShape, binning: Binning | None = None, channels: Channels | None = None
    ) -> Templates:
        """Templates with no events, whose histograms are ready to be filled.

        Parameters
        ----------
        line_shape
            The mass and width that the events will have been generated with.
        binning, channels
            As for the data.

        Returns
        -------
        Templates
            Empty templates, with which a sum over chunks can start.
        """
        masses, channels = mass_axis(line_shape), channels or Channels()
        axes = {name: observable_axis(name, binning) for name in OBSERVABLES}
        hists, groups = (
            {name: empty_hist(axis, second, channels=channels) for name, axis in axes.items()}
            for second in (masses, hist.axis.Integer(0, N_GROUPS, name="group", flow=False))
        )
        spectrum = hist.Hist(masses, storage=hist.storage.Weight())
        return cls(hists, groups, spectrum, line_shape, channels=channels)

    def _with_variation(self, name: str, kind: str, members: Mapping[str, Floats]) -> Templates:
        variations, varied = {**self.variations, name: (kind, members["mt"].shape[1])}, {}
        labels = [
            f"{each}[{member}]" if size > 1 else each
            for each, (_, size) in variations.items()
            for member in range(size)
        ]
        axis = hist.axis.StrCategory(labels, name="variation", overflow=False)
        for each, rows in members.items():
            earlier = [stacked(self.varied[each])] if self.varied else []
            empty = empty_hist(self.hists[each].axes[0], axis, channels=self.channels)
            varied[each] = with_rows(empty, np.hstack([*earlier, rows]))
        return replace(self, varied=varied, variations=variations)

    def __add__(self, other: Templates) -> Templates:
        if not isinstance(other, Templates):
            return NotImplemented
        if self.line_shape.model_dump() != other.line_shape.model_dump():
            raise InputError(
                f"Templates of different line shapes cannot merge: {self.line_shape} "
                f"and {other.line_shape}."
            )
        if self._axes() != other._axes():
            raise InputError(
                "Templates with different bins cannot merge. Use one Binning and one Channels."
            )
        # Templates without events cannot know how many members a variation has.
        filled = [each for each in (self, other) if each.generated_mass.values(flow=True).any()]
        first, *rest = filled or [self]
        if rest and list(self.variations.items()) != list(other.variations.items()):
            raise InputError(
                f"Templates with the variations {self.variations} and {other.variations} cannot "
                "merge."
            )
        if differences := other_cuts(self.selection, other.selection):
            warn(f"Templates of different selections are merged: {differences}.")
        return replace(
            first,
            hists=_added(self.hists, other.hists),
            groups=_added(self.groups, other.groups),
            generated_mass=self.generated_mass + other.generated_mass,
            counts=_added(self.counts, other.counts),
            varied=_added(self.varied, other.varied) if rest else first.varied,
            selection={**other.selection, **self.selection},
        )

    def _channel(self, name: str) -> Templates:
        hists, groups, varied = (
            {observable: each[..., name] for observable, each in part.items()}
            for part in (self.hists, self.groups, self.varied)
        )
        return replace(self, hists=hists, groups=groups, varied=varied, channels=Channels())

    def _axes(self) -> dict[str, list[Any]]:
        return {name: list(each.axes) for name, each in self.hists.items()}

    @cached_property
    def reweighting(self) -> Reweighting:
        """The function from a mass and a width to the weights of the bins of generated mass."""
        return Reweighting(self.generated_mass.axes[0].edges, self.line_shape)

    def matrix(self, name: str) -> Floats:
        """The contents of ``hists[name]``, flow bins included, with one channel under another."""
        if name not in self.hists:
            raise InputError(f"There is no template of {name!r}. {suggest(name, self.hists)}")
        return stacked(self.hists[name])

    def scatter(self, name: str) -> Floats | None:
        """How each group departs from its share of each bin, or None with fewer than two groups.

        ``scatter @ scatter.T`` estimates the covariance of the bins for a fixed total.
        """
        contents = stacked(self.groups[name])
        sizes = contents.sum(axis=0)
        if np.count_nonzero(sizes) < 2 or sizes.sum() <= 0:
            return None
        shares = sizes / sizes.sum()
        # The mean is taken from the same groups: this is G / (G - 1) for groups of any sizes.
        kept = 1 - np.sum(sizes**2) / np.abs(sizes).sum() ** 2
        departures: Floats = contents - np.outer(contents.sum(axis=1), shares)
        return departures / float(np.sqrt(kept))

    def at(
        self, name: str, mass: float | None = None, width: float | None = None
    ) -> hist.Hist[Any]:
        """The template of one observable for a running-width Breit-Wigner, with its variances.

        Parameters
        ----------
        name
            ``"mt"``, ``"pt"`` or ``"met"``.
        mass, width
            In GeV. The defaults are those of ``line_shape``.

        Returns
        -------
        hist.Hist
            The weighted candidates against the observable in GeV.
        """
        mass = self.line_shape.mass if mass is None else mass
        width = self.line_shape.width if width is None else width
        require_physical(mass=mass, width=width)
        matrix, weights = self.matrix(name), self.reweighting(mass, width)
        axis, variances = (
            self.hists[name].axes[0],
            reweighted_variances(matrix, self.scatter(name), weights),
        )
        empty = empty_hist(axis, channels=self.channels, storage=hist.storage.Weight())
        return with_rows(empty, matrix @ weights, variances)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a zip archive of UHI histograms.

        Parameters
        ----------
        path
            The zip file.
        """
        storage.write_archive(
            path,
            kind="templates",
            version=FORMAT_VERSION,
            metadata={
                "line_shape": self.line_shape.model_dump(),
                "observables": list(self.hists),
                "counts": {name: np.asarray(n).item() for name, n in self.counts.items()},
                "channels": self.channels.model_dump(),
                "variations": self.variations,
                "selection": self.selection,
            },
            histograms={
                "generated_mass": self.generated_mass,
                **self.hists,
                **{f"{name}_groups": each for name, each in self.groups.items()},
                **{f"{name}_varied": each for name, each in self.varied.items()},
            },
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Templates:
        """Read what `save` wrote.

        Parameters
        ----------
        path
            The zip file.

        Returns
        -------
        Templates
            The templates as they were saved.
        """
        archive = storage.read_archive(path, kind="templates", version=FORMAT_VERSION)
        metadata, histograms = archive.metadata, archive.histograms
        try:
            variations = {k: tuple(v) for k, v in metadata.get("variations", {}).items()}
            return cls(
                {name: histograms[name] for name in metadata["observables"]},
                {name: histograms[f"{name}_groups"] for name in metadata["observables"]},
                histograms["generated_mass"],
                LineShape(**metadata["line_shape"]),
                dict(metadata["counts"]),
                Channels(**metadata.get("channels", {})),
                {name: histograms[f"{name}_varied"] for name in OBSERVABLES if variations},
                variations,
                metadata.get("selection", {}),
            )
        except (KeyError, TypeError, ValidationError) as error:
            raise InputError(
                f"{path}: the templates are incomplete ({error}). Build them again."
            ) from error

    def plot(self, name: str = "mt", **options: Any) -> Any:
        """Draw one observable at a few masses, with `d0recoil.plotting.plot_templates`.

        Parameters
        ----------
        name
            ``"mt"``, ``"pt"`` or ``"met"``.
        **options
            The keyword arguments of that function.

        Returns
        -------
        dict
            The matplotlib artists by name, and the axes.
        """
        from d0recoil.plotting.fits import plot_templates

        return plot_templates(self, name, **options)

    def _summary(self) -> dict[str, str]:
        shape = self.line_shape
        listed = {"channels": self.channels.names, "variations": tuple(self.variations)}
        return {
            "generated with": f"mass {shape.mass:g} GeV, {shape.kind} width {shape.width:g} GeV",
            **{
                name: f"{each.axes[0].size} bins to {each.axes[0].edges[-1]:g} GeV"
                for name, each in self.hists.items()
            },
            **{kind: ", ".join(names) for kind, names in listed.items() if names},
            **{name: f"{count:,.12g}" for name, count in self.counts.items()},
        }

    def __repr__(self) -> str:
        return f"<Templates {'; '.join(f'{k}: {v}' for k, v in self._summary().items())}>"

    def _repr_html_(self) -> str:
        return html_table("Templates", self._summary())


def _added(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    return {**first, **second, **{k: first[k] + second[k] for k in first if k in second}}


def other_cuts(first: Mapping[str, Any], second: Mapping[str, Any]) -> str:
    """Where two notes of a selection differ. What only one of them knows is no difference."""
    names = [name for name in first if first[name] != second.get(name, first[name])]
    return ", ".join(f"{name} is {first[name]} against {second[name]}" for name in names)


def reweighted_variances(matrix: Floats, scatter: Floats | None, weights: Floats) -> Floats:
    """The variance of each row's sum: the groups' scatter times the row's mean squared weight."""
    sizes = np.abs(matrix)
    squares: Floats = sizes @ weights**2
    if scatter is None:
        return squares
    totals = sizes.sum(axis=1)
    variances: Floats = np.sum(scatter**2, axis=1) * squares / np.where(totals > 0, totals, 1)
    return variances


def require_physical(**parameters: float) -> None:
    for name, value in parameters.items():
        if not 0 < value < np.inf:
            raise InputError(f"The {name} must be a positive number of GeV, not {value}.")
