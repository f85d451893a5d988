"""Whether the recoil of the W data is that of the simulated candidates."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import awkward as ak
import numpy as np

from d0recoil._typing import Floats, Integers
from d0recoil.checks.comparison import binned_covariance, choose_edges, compare
from d0recoil.checks.control_result import RecoilCheck
from d0recoil.checks.spectrum import Grid, Spectrum, coarse_asinh, merged
from d0recoil.errors import InputError
from d0recoil.events import Selection
from d0recoil.events.records import require_kind, weights
from d0recoil.kinematics import column, components, magnitude

# In asinh of the value, which suits any column: bins of 1/64 near 0, and of 1.6% far from it.
_GRID = Grid(-16.0, 1 / 64, 2048)
_RECOIL = ("u", "u_parallel", "u_perpendicular")
_LABELS = {"u": "|u|", "u_parallel": "u∥", "u_perpendicular": "u⊥"}
_LABELS |= {"sum_et": "SET", "met_phi": "MET φ"}
_FEWEST, _FOUR_BINS = 50, 100  # effective events
_UNEVEN_RINGS = 0.1  # the boson's pT and the cuts tie the lepton's direction to the recoil's
_MASS_SHIFT = 0.02
# The relative difference in each bin that counts as one standard deviation, however many events.
_HARMLESS = dict.fromkeys(_RECOIL, 0.01) | {"met_phi": 0.03}
_HARMLESS_ELSEWHERE = 0.1


@dataclass(frozen=True, eq=False)
class RecoilControl:
    """Control histograms of W candidates: make them with `of`, and merge them by ``+``.

    Attributes
    ----------
    selection
        The cuts that the candidates passed.
    spectra, marginal
        Internal. The histograms of all candidates, and of those that a lighter W would lose.
    """

    selection: Selection
    spectra: Mapping[str, Spectrum]
    marginal: Mapping[str, Spectrum]  # of the candidates that a lighter W would lose

    @classmethod
    def of(
        cls, selected: ak.Array, selection: Selection, *, columns: Collection[str] = ()
    ) -> RecoilControl:
        """Of one chunk, of data or of simulation.

        Parameters
        ----------
        selected
            W records that passed `select_w`.
        selection
            The cuts that they passed.
        columns
            Further columns to compare, such as "npv". One that the records lack is not compared.

        Returns
        -------
        RecoilControl
            The histograms, to add to those of other chunks and to give to `recoil_check`.
        """
        require_kind(selected, "W")
        (lx, ly), (mx, my) = components(selected["lepton"]), components(selected["met"])
        ux, uy, pt, met = -lx - mx, -ly - my, magnitude(lx, ly), magnitude(mx, my)
        values = {
            "u": (u := magnitude(ux, uy)),
            "u_parallel": (ux * lx + uy * ly) / pt,
            "u_perpendicular": (uy * lx - ux * ly) / pt,
            "met_phi": np.arctan2(my.astype(np.float32), mx.astype(np.float32)),
        }
        values |= {n: column(selected[n]) for n in ("sum_et", *columns) if n in selected.fields}
        raised, weight = 1 + _MASS_SHIFT, weights(selected)
        near = (pt < raised * selection.lepton_pt) | (met < raised * selection.min_met)
        rows = np.flatnonzero(near | ((pt + met) ** 2 - u * u < (raised * selection.mt[0]) ** 2))
        spectra, marginal = {}, {}
        for name, each in values.items():
            scaled = coarse_asinh(each)
            spectra[name] = Spectrum.of(_GRID, scaled, weight)
            marginal[name] = Spectrum.of(_GRID, scaled[rows], weight[rows])
        return cls(selection, spectra, marginal)

    def __add__(self, other: RecoilControl) -> RecoilControl:
        _require_alike(self, other)
        spectra = merged(self.spectra, other.spectra)
        return replace(self, spectra=spectra, marginal=merged(self.marginal, other.marginal))


def _require_alike(first: RecoilControl, second: RecoilControl) -> None:
    if first.selection != second.selection:
        raise InputError("The control histograms have different selections. Use one for all.")


def recoil_check(
    data: RecoilControl,
    simulated: RecoilControl,
    *,
    z_events: float,
    background: float = 0.0,
    untested: Collection[str] = (),
) -> RecoilCheck:
    """Compare the shapes of the W data's control histograms with those of simulated candidates.

    Parameters
    ----------
    data, simulated
        The control histograms. What only one has, or has for under 50 events, is not compared.
    z_events
        The effective number of Z events behind the library or correction, with any recoil.
    background
        The share of the data that is known to be background, which widens the tolerance.
    untested
        Names to show but not to test, such as "met_phi" where MET is known to have an offset.

    Returns
    -------
    RecoilCheck
        The comparisons, and whether they ``passed``.
    """
    _require_alike(data, simulated)
    if not (z_events > 0 and 0 <= background < 1):
        raise InputError(
            f"z_events must be above 0 and background from 0 to 1, not {z_events} and {background}."
        )
    comparisons, trend = {}, None
    useful = z_events * _passing(simulated.spectra["u"], simulated.selection.max_recoil)
    for name in [*_LABELS, *sorted(set(data.spectra) - set(_LABELS))]:
        seen, predicted = data.spectra.get(name), simulated.spectra.get(name)
        if not seen or not predicted:
            continue
        events = min(seen.effective_events, predicted.effective_events)
        noise = 1 / useful if name in (*_RECOIL, "sum_et") else 0.0
        if events < _FEWEST:
            continue
        events = 1 / (1 / events + noise * (0.5 if name in _RECOIL[1:] else 1))
        # A library's own bins of SET are wide, and would show in narrow ones.
        starts = _bins(predicted, min(events, _FOUR_BINS) if name == "sum_et" else events)
        if not len(starts):
            continue
        rings = _rings(simulated.spectra["u"], starts) if name in _RECOIL[1:] else None
        harmless = np.hypot(_HARMLESS.get(name, _HARMLESS_ELSEWHERE), 2 * background)
        sides = seen, predicted, simulated.marginal[name]
        shares = _shares(sides, starts, noise, harmless, rings)
        comparisons[name] = compare(_LABELS.get(name, name), np.sinh(_GRID.edges[starts]), *shares)
        trend = _trend(*shares, harmless) if name == "u" else trend
    shown = [{name: each.spectra[name] for name in comparisons} for each in (data, simulated)]
    return RecoilCheck(comparisons, trend, tuple(n for n in comparisons if n in untested), *shown)


def _passing(u: Spectrum, cut: float) -> float:
    """A low estimate of the share of the Z events below the cut, which alone shape candidates."""
    inner = u.sums[_GRID.centres < np.arcsinh(cut / np.sqrt(2))].sum()
    if inner <= 0:
        return 1.0
    # Exact for a Gaussian recoil. Half of it allows for the tail, and for the unfolding's noise.
    return 0.5 * float(np.clip(1 - (u.sums.sum() / inner - 1) ** 2, 0.05, 1.0))


def _bins(predicted: Spectrum, events: float) -> Integers:
    """The first fine bin of each wide one, after the first."""
    filled = np.flatnonzero(predicted.sums > 0)
    lasts = choose_edges(filled.astype(float), predicted.sums[filled], events).astype(int)
    return np.asarray(lasts[lasts < filled[-1]] + 1)


def _rings(u: Spectrum, starts: Integers) -> Floats:
    """The covariance that one Z event gives the shares of u∥ or u⊥ about the lepton.

    The lepton points anywhere, so the event fills a ring of its own abs(u), not a single bin.
    """
    filled = (u.sums > 0) & (_GRID.centres > 0)
    sizes, weight = np.sinh(_GRID.centres[filled]), u.sums[filled]
    below = np.arcsin(np.clip(np.sinh(_GRID.edges[starts])[:, None] / sizes, -1, 1)) / np.pi
    shares = np.diff(below, axis=0, prepend=-0.5, append=0.5)
    return np.asarray(np.cov(shares, aweights=weight, ddof=0))


def _shares(
    sides: tuple[Spectrum, ...],
    starts: Integers,
    noise: float,
    harmless: float,
    rings: Floats | None,
) -> tuple[Floats, Floats, Floats]:
    """Those of the data and of the simulation, and the covariance of their difference."""
    (data, data_squares), (sums, squares), (marginal, _) = (
        [np.add.reduceat(x, np.append(0, starts)) for x in (each.sums, each.squares)]
        for each in sides
    )
    seen, expected = data / data.sum(), sums / sums.sum()
    # Where the library is the noisier side, the data are the better guess at the true shares.
    trust = 1 / sides[0].effective_events
    shares = np.maximum((noise * seen + trust * expected) / (noise + trust), 0.25 * expected)
    shares = np.abs(shares) / np.abs(shares).sum()
    centring = np.eye(len(shares)) - shares[:, None]
    lighter = (marginal - expected * marginal.sum()) / sums.sum()
    library = (centring * shares) @ centring.T
    if rings is not None:
        library = rings + _UNEVEN_RINGS * library
    covariance = (
        binned_covariance(shares, *_steady(data, data_squares))
        + binned_covariance(shares, *_steady(sums, squares))
        + noise * library
        + (centring * (harmless * shares) ** 2) @ centring.T
        + np.outer(lighter, lighter)
    )
    return seen, expected, covariance


def _trend(seen: Floats, expected: Floats, covariance: Floats, harmless: float) -> float:
    """The pull of the mean rank, which sees another resolution sooner than a χ² of many bins."""
    rank = expected.cumsum() - expected / 2 - 0.5
    floor = harmless**2 * (expected @ rank**2) / 4  # a tilt of half the harmless size, as an RMS
    return float(rank @ (seen - expected) / np.sqrt(rank @ covariance @ rank + floor))


def _steady(sums: Floats, squares: Floats) -> tuple[Floats, Floats]:
    """A bin that happens to lack large or negative weights must not seem the more precise."""
    return sums, np.maximum(squares, sums * squares.sum() / sums.sum())
