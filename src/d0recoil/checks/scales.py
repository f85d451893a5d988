"""Whether MET, SET and the weights are of the size that the method assumes."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping

import awkward as ak
import numpy as np

from d0recoil._typing import Floats
from d0recoil.checks.edge import shortage
from d0recoil.checks.finding import ALARM, Finding
from d0recoil.checks.spectrum import Spectrum
from d0recoil.detector.table import Table
from d0recoil.events.records import weights
from d0recoil.kinematics import components

_FEWEST = 20
_USUAL_MET = (0.5, 300.0)  # GeV, for the median
_FAR_BELOW, _MOST_TINY = 64, 0.02
_LEAST_OFFSET, _OFFSET_IN_RMS = 0.5, 0.1
_MOST_BEYOND_TABLE, _LOW_END, _MOST_AT_LOW_END = 0.15, 0.1, 0.8
_OUTLIER, _FEW, _FEW_SHARE = 20.0, 5, 0.005
_PARTS, _BINS_IN_PART = 20, 8
_NANOAOD_MET = re.compile(r"(|PF|Puppi|Deep|Calo|Chs|Tk|Trk|Raw|RawPF|RawPuppi)MET\w*_pt")


def met_unit(sizes: Spectrum) -> list[Finding]:
    """From log₂ MET of the events before the selection, since none may pass it."""
    if sizes.events < _FEWEST:
        return []
    median = 2 ** sizes.quantile(0.5) if sizes.counts[0] < sizes.events / 2 else 0.0
    passed = _USUAL_MET[0] < median < _USUAL_MET[1]
    message = f"The median MET is {median:.2g} GeV"
    if not passed:
        small = median <= _USUAL_MET[0]
        message += (
            f", which is far too {'small' if small else 'large'} for any detector. Check that the "
            f"column is the measured MET, and that its unit is the leptons' and not "
            f"{'TeV' if small else 'MeV'}. An expression in columns can rescale it"
        )
    # A detector puts one event in thousands so far below the median, and rounding a few more.
    tiny = sizes.counts[2**sizes.grid.centres < median / _FAR_BELOW].sum()
    if passed and shortage(sizes.events - tiny, sizes.events, 1 - _MOST_TINY) < math.log(ALARM):
        passed = False
        message += (
            f", but {tiny / sizes.events:.1%} of the events have less than "
            f"{median / _FAR_BELOW:.1g} GeV. Check whether some files have MET in another unit, "
            "or 0 for a missing value, and rescale or cut those events"
        )
    return [Finding("unit", "MET", median, None, passed, message + ".")]


def met_moments(events: ak.Array) -> Floats:
    """Σw·(1, x, y, r²) and Σw²·(1, x, y, r²) of MET; for W events, of MET plus the lepton."""
    (x, y), weight = components(events["met"]), weights(events)
    if "lepton" in events.fields:  # an efficiency that varies in φ would shift MET itself
        lx, ly = components(events["lepton"])
        x, y = x + lx, y + ly
    terms = x, y, x * x + y * y
    return np.array(
        [[w.sum(), *(np.einsum("i,i", w, each) for each in terms)] for w in (weight, weight**2)]
    )


def met_offset(moments: Floats) -> list[Finding]:
    """The mean must lie significantly beyond both 0.5 GeV and a tenth of the RMS in x or y."""
    (total, *sums), (squares, *second) = moments
    if total <= 0 or total**2 < _FEWEST * squares:
        return []
    x, y, mean_square = (float(each / total) for each in sums)
    size = math.hypot(x, y)
    harmless = max(_LEAST_OFFSET, _OFFSET_IN_RMS * math.sqrt(max(mean_square - size**2, 0) / 2))
    variance = (second[2] - 2 * (x * second[0] + y * second[1]) + size**2 * squares) / total**2 / 2
    p_value = math.exp(-(max(size - harmless, 0) ** 2) / (2 * max(variance, 1e-12)))
    error = math.sqrt(max(variance, 0))
    message = f"MET is offset by {x:.2f} ± {error:.2f} GeV in x and {y:.2f} ± {error:.2f} GeV in y."
    if p_value < ALARM:
        message += (
            " A library turns each recoil with its boson, so it takes the offset for resolution. "
            "Apply your experiment's x and y correction to MET in all samples, or give conditions "
            "in [library], such as the vertex count, or use a recoil correction."
        )
    return [Finding("offset", "MET", size, p_value, p_value >= ALARM, message)]


def sum_et_scale(sizes: Spectrum, table: Table) -> list[Finding]:
    """From log₂ SET: the events must lie where the efficiency's table has its points."""
    knots, events = table.edges or table.points or (), sizes.events
    if not events or min(table.values) == max(table.values):
        return []
    # The last bin of a histogram often reaches far beyond any event.
    last_change, centres = knots[-2 if table.edges else -1], 2**sizes.grid.centres
    tests = (
        (centres > knots[-1], _MOST_BEYOND_TABLE),
        (centres < max(knots[0], _LOW_END * last_change), _MOST_AT_LOW_END),
    )
    chance = min(shortage(sizes.counts[~odd].sum(), events, 1 - most) for odd, most in tests)
    p_value, median = min(2 * math.exp(chance), 1.0), 2 ** sizes.quantile(0.5)
    message = (
        f"SET has a median of {median:.3g} GeV, and its efficiency is given from {knots[0]:g} to "
        f"{knots[-1]:g} GeV."
    )
    if p_value < ALARM:
        message += (
            " So the table seems to be for another unit, definition or pile-up, which can move the "
            "fits by 100 MeV. Check the column sum_et, or give a table sum_et of your own in "
            "[detector.efficiency]."
        )
    return [Finding("scale", "SET", median, p_value, p_value >= ALARM, message)]


def _dominant(sizes: Spectrum) -> tuple[int, float, str] | None:
    """The few heaviest events, if they outweigh the variance of all others or of a twentieth."""
    counts, squares = sizes.counts.cumsum(), sizes.squares.cumsum()
    largest = sizes.heaviest.max()
    for last in np.flatnonzero(sizes.counts)[:-1]:
        few, heavy = counts[-1] - counts[last], sizes.squares[last + 1 :].sum()
        typical = squares[last] / counts[last]
        if few > max(_FEW, _FEW_SHARE * counts[-1]) or counts[last] < _FEWEST:
            continue
        if heavy / few > _OUTLIER**2 * typical and max(heavy, _PARTS * largest**2) > squares[last]:
            where = "the sample" if heavy > squares[last] else "a part of the sample"
            return int(few), math.sqrt(typical), where
    return None


def _locally_dominant(spectrum: Spectrum, name: str) -> tuple[int, float, str] | None:
    """One event that outweighs the variance of all others within 2 GeV, as it can in a tail."""
    counts, squares, heaviest = (
        each.reshape(-1, _BINS_IN_PART)
        for each in (spectrum.counts, spectrum.squares, spectrum.heaviest)
    )
    top, total = heaviest.max(axis=1) ** 2, spectrum.squares.sum()
    typical = np.maximum(total - top, 0) / max(spectrum.events - 1, 1)
    odd = (2 * top > squares.sum(axis=1)) & (top > (2 * _OUTLIER) ** 2 * typical)
    odd &= counts.sum(axis=1) >= _FEWEST
    if not odd.any():
        return None
    part = int(np.argmax(top * odd))
    place = spectrum.grid.edges[part * _BINS_IN_PART + _BINS_IN_PART // 2]
    return 1, math.sqrt(typical[part]), f"{name} near {place:g} GeV"


def heavy_weights(sizes: Spectrum, name: str, spectrum: Spectrum) -> list[Finding]:
    """From log₂ of the weights, and the ``spectrum`` of the quantity that matters most."""
    if sizes.events < _FEWEST:
        return []
    largest = float(sizes.heaviest.max())
    message = (
        f"The largest weight is {largest:.3g}, and the {sizes.events:,} events count as "
        f"{sizes.effective_events:,.0f} unweighted ones."
    )
    if found := _dominant(sizes) or _locally_dominant(spectrum, name):
        few, typical, where = found
        who = "One event dominates" if few == 1 else f"{few:,} events dominate"
        message = (
            f"{who} {where} by weight, where the others have weights of about {typical:.3g}. "
            f"{message} Single events then move the fits, and the errors cannot be trusted. Check "
            "the weight column, and remove or cap such weights if they are faults."
        )
    return [Finding("dominant weights", "weight", largest, None, not found, message)]


def met_kinds(columns: Mapping[str, Collection[str]]) -> Finding:
    """Whether samples, here with their columns for MET, read one of NanoAOD's kinds of it."""
    kinds = {
        (match[1].removeprefix("PF"), f"{name} in {sample}")
        for sample, names in columns.items()
        for name in names
        if (match := _NANOAOD_MET.fullmatch(name))
    }
    count, message = len({kind for kind, _ in kinds}), "No two samples name different kinds of MET."
    if count > 1:
        message = (
            f"The samples have different kinds of MET: {', '.join(sorted(x for _, x in kinds))}. "
            "The recoil of one does not describe that of another. Name the same kind for all, as "
            'in columns = { met_pt = "PuppiMET_pt" }.'
        )
    return Finding("kind", "MET", count, None, count < 2, message)
