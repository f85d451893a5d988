"""The recoil library: the recoils of Z events, as a function of the true boson pT."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, cast

import hist
import numpy as np

from d0recoil._html import html_table
from d0recoil._typing import Floats, Keys, Seed
from d0recoil._version import __version__
from d0recoil.errors import InputError, warn
from d0recoil.recoil import archive
from d0recoil.recoil.conditional import ConditionalSampler
from d0recoil.recoil.conditions import Conditions
from d0recoil.recoil.measured import LibraryInput
from d0recoil.recoil.model import Columns, KeyedModel, RecoilModel
from d0recoil.recoil.notices import describe_input, warn_of_input
from d0recoil.recoil.prior import SmoothPrior
from d0recoil.recoil.profile import Profile, fitted_response, profile
from d0recoil.recoil.response import BosonResponse
from d0recoil.recoil.sampler import Sampler
from d0recoil.recoil.sum_et import unfold_sum_et, unfold_sum_et_angles
from d0recoil.recoil.unfold import Method, unfold_recoils
from d0recoil.recoil.unfolded_events import SmoothFits, unfold_events
from d0recoil.recoil.variations import VariedRecoil, statistical_errors


@dataclass(frozen=True, eq=False, repr=False)
class RecoilLibrary(KeyedModel):
    """Recoils from data, to be drawn for any boson. Make one with `build_library` or `load`.

    A bin of true pT with fewer than 10 events borrows from the nearest bins until it has that
    many, and so does a boson beyond the last bin. Every draw is shifted along the boson by the
    fitted mean response, from its bin's centre to the boson's own pT. `sample` marks borrowed
    draws in the field ``borrowed``.

    With `conditions`, draws also follow those, and keep the recoil's offset in the laboratory. The
    histograms, `profile` and `plot` describe all the Z events together.

    Attributes
    ----------
    hist
        The weighted Z events in (true pT, ψ, abs(u)), with the axes ``pt``, ``psi`` and ``u``.
    sum_et_hist
        The same in (true pT, abs(u), SET), or None if the events had no SET.
    measured, response, method
        What it was unfolded from, and how.
    provenance
        The package's version, and whatever its maker recorded: files, settings, cut flow.
    sum_et_angles
        The same events in wide bins of (true pT, ψ folded onto 0 to π, abs(u), SET), which share
        ``sum_et_hist`` out over ψ. None with the paper's unfolding, and in files of format 1.
    prior
        Internal. The smooth prior of the unfolding, from which the replicas' fits start.

    Examples
    --------
    This continues the example of `build_library`. Draw recoils for bosons of 20 GeV along x:

    >>> import vector
    >>> boson = vector.zip({"px": np.full(1000, 20.0), "py": np.zeros(1000)})
    >>> u = library.sample(boson, rng=1)
    >>> bool(-13 < np.mean(u.px) < -9)  # against the boson, with a recoil response near 0.55
    True
    >>> library.save("library.zip")
    >>> RecoilLibrary.load("library.zip").events == library.events
    True
    """

    hist: hist.Hist
    sum_et_hist: hist.Hist | None
    measured: LibraryInput
    response: BosonResponse | None
    method: Method
    prior: SmoothPrior | None = None
    provenance: Mapping[str, Any] = field(default_factory=dict)
    sum_et_angles: hist.Hist | None = None
    _fits: SmoothFits | None = None  # as they were saved

    @property
    def events(self) -> int:
        """The number of Z events in the library."""
        return self.measured.counts["events"]

    @property
    def reach(self) -> float:
        return float(self.hist.axes[0].edges[-1])

    @property
    def conditions(self) -> Conditions:
        """The columns that `sample` takes in its argument ``conditions``."""
        return self.measured.conditions

    @cached_property
    def sampler(self) -> Sampler | ConditionalSampler:
        """A recoil model that draws as the library does, and is far smaller to send to workers."""
        if self.measured.kept is not None:
            parts = self.measured, self.response, self.method, self.prior, self._fits
            return ConditionalSampler(unfold_events(*parts), self.measured.binning.axes())
        events = self.measured.effective_events
        return Sampler(self.hist, self.sum_et_hist, events, self.sum_et_angles)

    def draw(self, px: Floats, py: Floats, keys: Keys) -> Columns:
        """Recoils on plain arrays. `sample` is the way for users."""
        return self.sampler.draw(px, py, keys)

    def draw_given(self, px: Floats, py: Floats, keys: Keys, values: Floats | None) -> Columns:
        """The same for the ``values`` (column, event) of the conditions. NaN is averaged over."""
        return self.sampler.draw_given(px, py, keys, values)

    def warn_of(self, values: Floats) -> None:
        """Say how many of these values lie outside the Z events' range, or in thin categories."""
        self.sampler.warn_of(values)

    def profile(self, edges: Any = None, *, unfolded: bool = True) -> Profile:
        """The recoil's mean and spread in bins of the boson's pT.

        Parameters
        ----------
        edges
            The edges of the bins, in GeV. The default is the library's own.
        unfolded
            Whether to use the true pT, or else the measured pT before the unfolding.

        Returns
        -------
        Profile
            The moments in each bin.
        """
        return profile(self.hist if unfolded else self.measured.hist, edges)

    def replicas(self, count: int, *, rng: Seed = None) -> Iterator[RecoilLibrary]:
        """Libraries from bootstrap samples of the Z events, each unfolded anew, one at a time.

        The spread of a result over them is its error from the size of the Z sample. With
        conditions, each replica also fits the smooth functions anew.

        Parameters
        ----------
        count
            The number of replicas.
        rng
            A seed or a NumPy random generator. Without it, each call gives other random numbers.

        Yields
        ------
        RecoilLibrary
            One replica.
        """
        if count < 0:
            raise InputError(f"The number of replicas cannot be {count}.")
        for each in np.random.default_rng(rng).spawn(count):
            yield assemble(
                self.measured.resampled(each),
                self.response,
                self.method,
                self.prior,
                {**self.provenance, "replica": True},
            )

    def variations(
        self, *, response: float | None = None, resolution: float | None = None
    ) -> dict[str, RecoilModel]:
        """Recoil models with the recoil response or the resolution varied up and down.

        With the same ``keys`` or ``rng``, each model varies the very recoils that the library
        draws.

        Parameters
        ----------
        response, resolution
            The relative changes of the mean recoil and of the scatter about it: 0.01 for 1%. The
            defaults are their statistical errors over the whole library.

        Returns
        -------
        dict
            The models ``response_up``, ``response_down``, ``resolution_up`` and
            ``resolution_down``.
        """
        moments, events = self.profile(), self.measured.effective_events
        pt, psi, u = self.hist.axes
        smooth = fitted_response(moments, events, pt.centers)
        across = np.sin(psi.centers)[:, None] * u.centers
        fourth = float(np.average(across**4, weights=self.hist.values().sum(axis=0)))
        errors = statistical_errors(moments, smooth, fourth, events)
        response = errors[0] if response is None else response
        resolution = errors[1] if resolution is None else resolution
        factors = {
            "response_up": (1 + response, 1.0),
            "response_down": (1 - response, 1.0),
            "resolution_up": (1.0, 1 + resolution),
            "resolution_down": (1.0, 1 - resolution),
        }
        if self.measured.kept is not None and isinstance(
            sampler := self.sampler, ConditionalSampler
        ):
            return {name: sampler.varied(*each) for name, each in factors.items()}
        return {name: VariedRecoil(self, pt.centers, smooth, *f) for name, f in factors.items()}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a zip archive of UHI histograms, with the settings and the provenance.

        Parameters
        ----------
        path
            The zip file.
        """
        parts = self.__getstate__()
        if self.measured.kept is not None and self._fits is None:
            parts["_fits"] = cast("ConditionalSampler", self.sampler).fits
        archive.write(path, **parts)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> RecoilLibrary:
        """Read what `save` wrote.

        Parameters
        ----------
        path
            The zip file.

        Returns
        -------
        RecoilLibrary
            The library as it was saved.
        """
        return cls(**archive.read(path))

    def plot(self, **options: Any) -> Any:
        """Draw the recoil response and the resolution, with `d0recoil.plotting.plot_library`.

        Parameters
        ----------
        **options
            The keyword arguments of that function.

        Returns
        -------
        dict
            The matplotlib artists by name, and the axes.
        """
        from d0recoil.plotting.library import plot_library

        return plot_library(self, **options)

    def summary(self) -> dict[str, str]:
        """What the library holds, in words."""
        steps, whole = self.method.steps, self.profile([0, np.inf])
        by_angle = "yes, without ψ" if self.sum_et_angles is None else "yes"
        return (
            {
                "Z events": f"{self.events:,}",
                "Effective events": f"{self.measured.effective_events:,.0f}",
                "Response, -<u∥>/<pT>": f"{-whole.mean_parallel[0] / whole.pt[0]:.3f}",
                "RMS of u⊥": f"{whole.rms_perpendicular[0]:.2f} GeV",
                "Unfolding": f"{self.method.unfolding}, {steps} iteration{'s' * (steps != 1)}",
                "Bins (pT × ψ × |u|)": " × ".join(str(axis.size) for axis in self.hist.axes),
                "SET map": "no" if self.sum_et_hist is None else by_angle,
            }
            | describe_input(self.measured)
            | {
                f"Events, {name.replace('sum_et', 'SET').replace('_', ' ')}": f"{count:,}"
                for name, count in self.measured.counts.items()
                if count
                and name != "events"
                and (self.sum_et_hist is not None or "sum_et" not in name)
            }
        )

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def __repr__(self) -> str:
        return f"<RecoilLibrary of {self.events:,} Z events, unfolding={self.method.unfolding!r}>"

    def _repr_html_(self) -> str:
        return html_table("Recoil library", self.summary())


def build_library(
    measured: LibraryInput,
    response: BosonResponse | None,
    *,
    unfolding: str = "smooth",
    iterations: int | None = None,
    provenance: Mapping[str, Any] | None = None,
) -> RecoilLibrary:
    """Unfold binned Z events into a library.

    Parameters
    ----------
    measured
        From `LibraryInput.from_events`, summed over chunks.
    response
        From `BosonResponse.from_events`. It may be None if ``unfolding`` is ``"none"``.
    unfolding
        ``"smooth"`` takes one D'Agostini iteration from a smooth prior that is fitted to the
        events. ``"paper"`` takes 10 from a flat prior. ``"none"`` takes the measured pT for the
        true one.
    iterations
        Another number of D'Agostini iterations.
    provenance
        Anything that JSON can hold, to be saved with the library.

    Returns
    -------
    RecoilLibrary
        The library, from which `RecoilLibrary.sample` draws recoils.

    Examples
    --------
    This continues the example of `correct_z`, whose events stand for the data. The response
    matrix comes from a larger simulation. Wide bins keep the example quick.

    >>> from d0recoil.recoil import BosonResponse, LibraryBinning, LibraryInput
    >>> bins = LibraryBinning(pt_width=2, angles=16, recoil_width=2)
    >>> more = simulate_z(Generator().z(300_000, rng=3), detector, ParameterizedRecoil(), rng=4)
    >>> simulated = select_library_z(more, radius=detector.radius).events
    >>> response = BosonResponse.from_events(correct_z(simulated, detector), bins)
    >>> library = build_library(LibraryInput.from_events(corrected, bins), response)
    >>> library.events == len(corrected)
    True
    """
    method = Method.model_validate({"unfolding": unfolding, "iterations": iterations})
    warn_of_input(measured)
    return assemble(
        measured, response, method, None, {"version": __version__, **(provenance or {})}
    )


def assemble(
    measured: LibraryInput,
    response: BosonResponse | None,
    method: Method,
    near: SmoothPrior | None = None,
    provenance: Mapping[str, Any] | None = None,
) -> RecoilLibrary:
    if measured.effective_events <= 0:
        raise InputError(
            f"The library would be empty: it has {measured.counts['events']} Z events, with a "
            f"total weight of {measured.recoils.weight.sum():g}. Check the cuts and the weights."
        )
    response = None if method.unfolding == "none" else response
    true = unfold_recoils(measured, response, method, near=near)
    if (lost := true.unexplained / measured.recoils.weight.sum()) > 1e-9:
        warn(f"The response cannot explain {lost:.3%} of the Z events, which are left out.")
    sum_et = unfold_sum_et(measured, response, true.hist)
    angles = None
    if sum_et is not None and method.unfolding != "paper":
        angles = unfold_sum_et_angles(measured, response, true.hist)
    return RecoilLibrary(
        true.hist, sum_et, measured, response, method, true.prior, provenance or {}, angles
    )
