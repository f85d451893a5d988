"""The correction of a simulation's recoil to the data's."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import awkward as ak
import numpy as np

from d0recoil._html import html_table
from d0recoil._typing import Booleans, Floats, Seed
from d0recoil.correction import archive
from d0recoil.correction._loops import survey
from d0recoil.correction.arguments import check_arguments, shape
from d0recoil.correction.fit import Fit
from d0recoil.correction.recoil_map import RecoilMap, read_only
from d0recoil.correction.report import CorrectionReport
from d0recoil.correction.terms import Model
from d0recoil.correction.vectors import require_length, summed, transverse
from d0recoil.errors import InputError, warn
from d0recoil.kinematics import momenta
from d0recoil.recoil.conditions import Conditions

_MANY = 0.05  # a sound sample has a few events out of range. This share of them gets a warning


@dataclass(frozen=True, eq=False, repr=False)
class RecoilCorrection:
    """A smooth, monotonic map from a simulation's recoil to the data's, measured on Z events.

    Make one with `d0recoil.correction.build_correction` or `load`. It applies to any simulated
    process with a boson, and draws no random numbers.

    A condition outside the Z events' range is clamped to it. Above the pT ``reach``, the changes of
    the recoil response and resolution level off. A category with too few Z events gets the part of
    the correction that all share. All such events are marked in the field ``extrapolated``.

    Attributes
    ----------
    reach
        The boson pT in GeV above which the data or the simulation had ten Z events.
    errors
        The relative statistical errors of the response and of the resolution.
    counts
        For ``"data"`` and ``"simulation"``: the Z events used, and those that were not, by cause.
    backgrounds
        The fractions of the data that were subtracted, by name.
    report
        The check on held-out events. None if it was not asked for or the events were too few, and
        in replicas and variations.
    provenance
        The package's version, and whatever its maker recorded: files, settings, cut flow.
    model, fit, recoil_map, residuals, scales
        Internal. The fitted map, and what its replicas, variations and exports need.

    Examples
    --------
    This continues the example of `build_correction`.

    >>> correction.save("correction.zip")
    >>> RecoilCorrection.load("correction.zip").reach == correction.reach
    True
    """

    model: Model
    fit: Fit
    recoil_map: RecoilMap
    reach: float
    errors: tuple[float, float]
    residuals: Floats  # of some simulated events, for exports: weight, pT, z∥, z⊥, the columns
    counts: Mapping[str, Mapping[str, int]]
    backgrounds: Mapping[str, float]
    report: CorrectionReport | None
    provenance: Mapping[str, Any]
    scales: tuple[float, float] = (1.0, 1.0)  # of a variation's response and resolution

    @property
    def conditions(self) -> Conditions:
        """The columns that the correction depends on. ``conditions.names`` lists them."""
        return self.model.conditions

    def apply(
        self,
        boson: Any,
        recoil: Any,
        *,
        conditions: Mapping[str, Any] | None = None,
        fsr: Any = None,
    ) -> ak.Array:
        """Correct simulated recoils.

        Parameters
        ----------
        boson
            The true bosons before FSR and with their neutrinos, in GeV: an awkward, NanoEvents or
            NumPy vector array, 2D or more. One with no pT is taken along x.
        recoil
            The simulated recoils -(MET + visible decay products), in the laboratory and in GeV.
        conditions
            For each of ``conditions.names``, a number for each event or one for all.
        fsr
            The true FSR photons that went into the recoil, in any form that `met` takes as
            ``visible``. They are left as they are. Without this argument they are corrected as
            hadrons, which moves a W mass from bare muons by tens of MeV.

        Returns
        -------
        awkward.Array
            Momentum2D in the laboratory, with the field ``extrapolated``. An event with a missing
            or infinite value gets NaN, with a warning.

        Examples
        --------
        This continues the example of `build_correction`, whose simulation has too large a recoil.

        >>> import vector
        >>> boson = vector.zip({"px": [20.0], "py": [0.0]})
        >>> simulated = vector.zip({"px": [-12.0], "py": [0.0]})
        >>> u = correction.apply(boson, simulated)
        >>> round(float(u.px[0]))
        -11
        """
        true, (ux, uy) = transverse(boson), transverse(recoil)
        require_length("recoils", len(ux), len(true[0]))
        if fsr is None:
            ux, uy, marked = self._corrected(true, (ux, uy), conditions)
        else:
            x, y = summed(fsr, len(ux))
            ux, uy, marked = self._corrected(true, (ux - x, uy - y), conditions)
            ux, uy = ux + x, uy + y
        return momenta(px=ux, py=uy, extrapolated=marked)

    def met(
        self, met: Any, boson: Any, visible: Any, *, conditions: Mapping[str, Any] | None = None
    ) -> ak.Array:
        """Correct simulated missing transverse momenta.

        Parameters
        ----------
        met
            In GeV, such as ``events.MET``.
        boson, conditions
            As for `apply`.
        visible
            The boson's visible decay products, as they entered ``met``: one vector for each event,
            a list of them in each event, or a Python list of several such arrays. Include the FSR
            photons that the leptons lost to the recoil, for the reason that `apply` gives.

        Returns
        -------
        awkward.Array
            The corrected MET, in the form that `apply` returns.

        Examples
        --------
        This continues the example of `RecoilCorrection.apply`. MET is -(lepton + recoil).

        >>> lepton = vector.zip({"px": [45.0], "py": [0.0]})
        >>> met = vector.zip({"px": [-33.0], "py": [0.0]})
        >>> round(float(correction.met(met, boson, lepton).px[0]))
        -34
        """
        true, (x, y) = transverse(boson), transverse(met)
        require_length("MET", len(x), len(true[0]))
        seen = summed(visible, len(x))
        ux, uy, marked = self._corrected(true, (-x - seen[0], -y - seen[1]), conditions, seen)
        return momenta(px=-ux - seen[0], py=-uy - seen[1], extrapolated=marked)

    def _corrected(
        self, boson: Any, recoil: Any, given: Mapping[str, Any] | None, seen: Floats | None = None
    ) -> tuple[Floats, Floats, Booleans]:
        size, known = len(boson[0]), self.conditions
        values, limits = known.read(given, size), np.reshape(list(self.ranges.values()), (-1, 2))
        category, (px, py) = known.cells(values), map(read_only, boson)
        new = self.recoil_map(boson, recoil, values, category)
        marked, missing = survey(px, py, values, limits, self.reach, new)
        if len(self.fit.fitted) < known.size:
            marked |= ~np.isin(category, self.fit.fitted) & ~np.isnan(new[0])
        if missing:
            warn(f"{missing:,} of {size:,} events have a missing or infinite value, and get NaN.")
        if (count := np.count_nonzero(marked)) > _MANY * size:
            warn(
                f"{count:,} of {size:,} events lie outside what the Z events cover, so their "
                f"correction is extrapolated. It covers {self._coverage()}. Momenta must be in GeV."
            )
        check_arguments(self.recoil_map.old, self._shape, (boson, recoil, seen), values, category)
        return new[0], new[1], marked

    @cached_property
    def _shape(self) -> Floats:
        return shape(self.residuals[2:4], self.residuals[1], self.residuals[0])

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The lowest and the highest value of each column that the Z events cover."""
        known, warps = self.conditions, self.recoil_map.old.warps
        smooth = {
            k: (float(w[0]), float(w[1])) for k, w in zip(known.conditions, warps, strict=False)
        }
        return smooth | {name: (edges[0], np.inf) for name, edges in known.categories.items()}

    def _coverage(self) -> str:
        parts = [f"pT up to {self.reach:.0f} GeV"] + [
            f"{name} from {low:g}{f' to {high:g}' * (high < np.inf)}"
            for name, (low, high) in self.ranges.items()
        ]
        thin = sorted(set(range(self.conditions.size)) - set(self.fit.fitted))
        return ", ".join(parts) + "".join(f"; not {self.conditions.label(k)}" for k in thin)

    def replicas(self, count: int, *, rng: Seed = None) -> Iterator[RecoilCorrection]:
        """Corrections drawn from the fit's statistical errors, one at a time.

        The spread of a result over them is its error from the sizes of both Z samples.

        Parameters
        ----------
        count
            How many.
        rng
            A seed or generator.

        Yields
        ------
        RecoilCorrection
            One replica.
        """
        if count < 0:
            raise InputError(f"The number of replicas cannot be {count}.")
        for each in self.fit.deviations(self.model, np.random.default_rng(rng).spawn(count), 1):
            yield self._changed(self.fit.parameters + each[..., 0], self.scales, replica=True)

    def variations(
        self, *, response: float | None = None, resolution: float | None = None
    ) -> dict[str, RecoilCorrection]:
        """The correction with its response or its resolution scaled.

        Parameters
        ----------
        response, resolution
            The relative changes of the mean corrected recoil, and of the scatter about it. The
            defaults are their statistical ``errors``.

        Returns
        -------
        dict
            ``response_up``, ``response_down``, ``resolution_up`` and ``resolution_down``.
        """
        varied = {}
        for i, (name, given) in enumerate({"response": response, "resolution": resolution}.items()):
            if not abs(size := self.errors[i] if given is None else given) < 1:
                raise InputError(
                    f"The change of the {name} must be a fraction below 1, not {size}."
                )
            for way, factor in (("up", 1 + size), ("down", 1 - size)):
                scales = self.scales[0] * factor ** (1 - i), self.scales[1] * factor**i
                label = f"{name}_{way}"
                varied[label] = self._changed(self.fit.parameters, scales, variation=label)
        return varied

    def _changed(
        self, parameters: Floats, scales: tuple[float, float], **note: Any
    ) -> RecoilCorrection:
        return replace(
            self,
            fit=self.fit._replace(parameters=parameters),
            recoil_map=self.model.tabulate(parameters).scaled(*scales),
            scales=scales,
            report=None,
            provenance={**self.provenance, **note},
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a zip archive with the map, its errors, the report and the provenance.

        Parameters
        ----------
        path
            The zip file.
        """
        archive.write(path, {each.name: getattr(self, each.name) for each in fields(self)})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> RecoilCorrection:
        """Read what `save` wrote.

        Parameters
        ----------
        path
            The zip file.

        Returns
        -------
        RecoilCorrection
            The correction as it was saved.
        """
        return cls(**archive.read(path))

    def plot(self, **options: Any) -> Any:
        """Draw the report, with `d0recoil.plotting.plot_correction`.

        Parameters
        ----------
        **options
            The keyword arguments of that function.

        Returns
        -------
        dict
            The matplotlib artists by name, and the axes.
        """
        from d0recoil.plotting.correction import plot_correction

        return plot_correction(self, **options)

    def summary(self) -> dict[str, str]:
        """What the correction was made from and how well it does, in words."""
        rows = {
            f"Z events, {side}": f"{counts['events']:,} ({counts['effective']:,} effective)"
            for side, counts in self.counts.items()
        }
        rows |= {f"Background, {name}": f"{share:.3%}" for name, share in self.backgrounds.items()}
        rows |= {
            "Covers": self._coverage(),
            "Error of the response": f"{self.errors[0]:.3%}",
            "Error of the resolution": f"{self.errors[1]:.3%}",
            "Fit converged": "yes" if self.fit.converged else "no",
            "Held-out events": "not checked" if self.report is None else str(self.report.agreement),
        }
        return rows | {
            f"{side.capitalize()}, {name.replace('_', ' ')}": f"{count:,}"
            for side, counts in self.counts.items()
            for name, count in counts.items()
            if count and name not in ("events", "effective")
        }

    def __repr__(self) -> str:
        data, simulation = (self.counts[side]["events"] for side in ("data", "simulation"))
        return (
            f"<RecoilCorrection in {', '.join(('pT', *self.conditions.names))}, "
            f"from {data:,} Z events of data and {simulation:,} simulated>"
        )

    def _repr_html_(self) -> str:
        return html_table("Recoil correction", self.summary())
