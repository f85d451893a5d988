"""Templates from generator events: smear, draw the recoil, apply the efficiencies, select, fill."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import awkward as ak
import numpy as np

from d0recoil._jit import kernel
from d0recoil._random import fresh_keys
from d0recoil._typing import Booleans, Floats, Integers, Seed
from d0recoil.detector import Detector
from d0recoil.errors import InputError
from d0recoil.events import Selection
from d0recoil.recoil import RecoilModel
from d0recoil.templates.binning import N_GROUPS, OBSERVABLES, Binning
from d0recoil.templates.candidates import Generated
from d0recoil.templates.line_shape import LineShape
from d0recoil.templates.templates import Templates

_NONE = np.empty(0, bool)


def fill_templates(
    generated: ak.Array | Iterable[ak.Array],
    detector: Detector,
    recoil: RecoilModel,
    *,
    line_shape: LineShape,
    selection: Selection | None = None,
    binning: Binning | None = None,
    uses: int = 1,
    rng: Seed = None,
) -> Templates:
    """Simulate and select generator W events, and histogram them.

    Parameters
    ----------
    generated
        Generator records, or an iterable of chunks of them. Memory holds one chunk at a time.
    detector, recoil
        The lepton model, and a recoil library or any other recoil model.
    line_shape
        The mass and width that the events were generated with.
    uses
        How often each event is simulated, each time with a new smearing and recoil.

    Returns
    -------
    Templates
        Their ``counts`` are the events ``generated``, ``simulated`` (with reuse) and ``selected``,
        and how many of the selected had a ``borrowed`` recoil.
    """
    if uses < 1:
        raise InputError(f"Each event must be used at least once, but uses is {uses}.")
    selection, binning = selection or Selection(), binning or Binning()
    rng = np.random.default_rng(rng)
    templates = Templates.empty(line_shape, binning)
    masses = templates.generated_mass.axes[0]
    # The three observables lie end to end, so that one loop fills all.
    starts = np.cumsum([0, *(templates.hists[name].axes[0].extent for name in OBSERVABLES)])
    by_mass, by_group = np.zeros((masses.extent, starts[-1])), np.zeros((N_GROUPS, starts[-1]))
    sums, spectrum = (by_mass, by_group), np.zeros((masses.extent, 2))
    counts = Counter(dict.fromkeys(("generated", "simulated", "selected", "borrowed"), 0))

    for chunk in [generated] if isinstance(generated, ak.Array) else generated:
        if not len(chunk):
            continue
        events = Generated.of(chunk, detector, masses.edges)
        _count_masses(events.mass_bins, events.weight, spectrum)
        counts.update(generated=len(chunk), simulated=uses * len(chunk))
        # Neighbours share a group, which keeps it in the cache, but each chunk reaches all groups.
        grouping = int(rng.integers(N_GROUPS)), max((len(chunk) // N_GROUPS).bit_length() - 1, 0)
        for _ in range(uses):
            keys = fresh_keys(len(chunk), rng)
            for (block,) in events.candidates(detector, recoil, selection, binning, keys):
                rows, marks = block.measured.rows, block.measured.drawn.get("borrowed", _NONE)
                selected, borrowed = _fill(
                    block.bins, block.weight, rows, marks, events.mass_bins, grouping, starts, sums
                )
                counts["selected"] += selected
                counts["borrowed"] += borrowed

    for name, start, stop in zip(OBSERVABLES, starts, starts[1:], strict=False):
        templates.hists[name].view(flow=True)[...] = by_mass[:, start:stop].T
        templates.groups[name].view(flow=True)[...] = by_group[:, start:stop].T
    templates.generated_mass[...] = spectrum
    return replace(templates, counts=dict(counts))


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
) -> tuple[int, int]:
    """Returns how many events were selected, and how many of those had a borrowed recoil."""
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
    return count, marked
