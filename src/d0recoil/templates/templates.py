"""Templates of MT, lepton pT and MET that are continuous in the mass and the width."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import hist
import numpy as np
from pydantic import ValidationError

from d0recoil import storage
from d0recoil._html import html_table
from d0recoil._settings import suggest
from d0recoil._typing import Floats
from d0recoil.errors import InputError
from d0recoil.templates.binning import (
    OBSERVABLES,
    Binning,
    group_axis,
    mass_axis,
    observable_axis,
)
from d0recoil.templates.line_shape import LineShape, Reweighting

FORMAT_VERSION = 1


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
    """

    hists: Mapping[str, hist.Hist[Any]]
    groups: Mapping[str, hist.Hist[Any]]
    generated_mass: hist.Hist[Any]
    line_shape: LineShape
    counts: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def empty(cls, line_shape: LineShape, binning: Binning | None = None) -> Templates:
        """Templates with no events, whose histograms are ready to be filled."""
        masses = mass_axis(line_shape)
        axes = {name: observable_axis(name, binning) for name in OBSERVABLES}
        return cls(
            {name: hist.Hist(axis, masses) for name, axis in axes.items()},
            {name: hist.Hist(axis, group_axis()) for name, axis in axes.items()},
            hist.Hist(masses, storage=hist.storage.Weight()),
            line_shape,
        )

    def __add__(self, other: Templates) -> Templates:
        if not isinstance(other, Templates):
            return NotImplemented
        if self.line_shape.model_dump() != other.line_shape.model_dump():
            raise InputError(
                f"Templates of different line shapes cannot merge: {self.line_shape} "
                f"and {other.line_shape}."
            )
        if self._axes() != other._axes():
            raise InputError("Templates with different bins cannot merge. Use one Binning for all.")
        return Templates(
            {name: each + other.hists[name] for name, each in self.hists.items()},
            {name: each + other.groups[name] for name, each in self.groups.items()},
            self.generated_mass + other.generated_mass,
            self.line_shape,
            {
                name: self.counts.get(name, 0) + other.counts.get(name, 0)
                for name in {**self.counts, **other.counts}
            },
        )

    def _axes(self) -> dict[str, list[Any]]:
        return {name: list(each.axes) for name, each in self.hists.items()}

    @cached_property
    def reweighting(self) -> Reweighting:
        """The function from a mass and a width to the weights of the bins of generated mass."""
        return Reweighting(self.generated_mass.axes[0].edges, self.line_shape)

    def matrix(self, name: str) -> Floats:
        """The contents of ``hists[name]``, flow bins included."""
        if name not in self.hists:
            raise InputError(f"There is no template of {name!r}. {suggest(name, self.hists)}")
        return np.asarray(self.hists[name].values(flow=True))

    def scatter(self, name: str) -> Floats | None:
        """How each group departs from its share of each bin, or None with fewer than two groups.

        ``scatter @ scatter.T`` estimates the covariance of the bins for a fixed total.
        """
        contents = np.asarray(self.groups[name].values(flow=True))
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
        """
        mass = self.line_shape.mass if mass is None else mass
        width = self.line_shape.width if width is None else width
        require_physical(mass=mass, width=width)
        matrix, weights = self.matrix(name), self.reweighting(mass, width)
        template = hist.Hist(self.hists[name].axes[0], storage=hist.storage.Weight())
        template[...] = np.column_stack(
            [matrix @ weights, reweighted_variances(matrix, self.scatter(name), weights)]
        )
        return template

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a zip archive of UHI histograms."""
        storage.write_archive(
            path,
            kind="templates",
            version=FORMAT_VERSION,
            metadata={
                "line_shape": self.line_shape.model_dump(),
                "observables": list(self.hists),
                "counts": {name: np.asarray(n).item() for name, n in self.counts.items()},
            },
            histograms={
                "generated_mass": self.generated_mass,
                **self.hists,
                **{f"{name}_groups": each for name, each in self.groups.items()},
            },
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Templates:
        """Read what `save` wrote."""
        archive = storage.read_archive(path, kind="templates", version=FORMAT_VERSION)
        metadata, histograms = archive.metadata, archive.histograms
        try:
            return cls(
                {name: histograms[name] for name in metadata["observables"]},
                {name: histograms[f"{name}_groups"] for name in metadata["observables"]},
                histograms["generated_mass"],
                LineShape(**metadata["line_shape"]),
                dict(metadata["counts"]),
            )
        except (KeyError, TypeError, ValidationError) as error:
            raise InputError(
                f"{path}: the templates are incomplete ({error}). Build them again."
            ) from error

    def plot(self, name: str = "mt", **options: Any) -> Any:
        """Draw one observable at a few masses, with `d0recoil.plotting.plot_templates`."""
        from d0recoil.plotting.fits import plot_templates

        return plot_templates(self, name, **options)

    def _summary(self) -> dict[str, str]:
        shape = self.line_shape
        return {
            "generated with": f"mass {shape.mass:g} GeV, {shape.kind} width {shape.width:g} GeV",
            **{
                name: f"{each.axes[0].size} bins to {each.axes[0].edges[-1]:g} GeV"
                for name, each in self.hists.items()
            },
            **{name: f"{count:,.12g}" for name, count in self.counts.items()},
        }

    def __repr__(self) -> str:
        return f"<Templates {'; '.join(f'{k}: {v}' for k, v in self._summary().items())}>"

    def _repr_html_(self) -> str:
        return html_table("Templates", self._summary())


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
