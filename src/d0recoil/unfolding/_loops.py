"""The passes over cells in a D'Agostini iteration.

Arrays are (circular index, bin, spectator). A ring is the cells that differ only in the first
index. Where contents are mirror symmetric, working arrays hold the first half of each ring.
"""

from __future__ import annotations

import numpy as np

from d0recoil._jit import kernel
from d0recoil._typing import Floats, Integers

# A transform errs by less than this fraction of its ring's total in any cell.
ROUND_OFF = 16 * 2.0**-52
# Values this close, relative to their size, count as mirror images.
SYMMETRY = 1e-11
# A cell whose data/folded exceeds its ring's by this factor would magnify round-off as much.
_FAINT = 1e5
_LARGEST_RATIO = 1e200


@kernel
def survey(cells: Floats) -> tuple[Floats, bool, bool]:
    """Each spectator's magnitude, whether a cell is negative, and whether rings are mirrored."""
    n_shift, n_bins, n_spectator = cells.shape
    totals = np.zeros(n_spectator)
    negative = 0
    unequal = n_shift % 2
    for j in range((n_shift + 1) // 2):
        for i in range(n_bins):
            row, image = cells[j, i], cells[n_shift - 1 - j, i]
            for u in range(n_spectator):
                size = abs(row[u]) + abs(image[u])
                totals[u] += size
                negative += (row[u] < 0) | (image[u] < 0)
                unequal += abs(row[u] - image[u]) > SYMMETRY * size
    return totals, negative > 0, unequal == 0


@kernel
def gather(cells: Floats, columns: Integers, part: Floats) -> None:
    for j in range(part.shape[0]):
        for i in range(part.shape[1]):
            source, target = cells[j, i], part[j, i]
            for u in range(len(columns)):
                target[u] = source[np.uint64(columns[u])]


@kernel
def scatter(part: Floats, columns: Integers, cells: Floats) -> None:
    """The inverse of `gather`, which fills in the mirror image if `part` is a half."""
    for j in range(len(cells)):
        image = j if j < len(part) else len(cells) - 1 - j
        for i in range(part.shape[1]):
            source, target = part[image, i], cells[j, i]
            for u in range(len(columns)):
                target[np.uint64(columns[u])] = source[u]


@kernel
def ring_totals(part: Floats) -> Floats:
    flat = part.reshape(len(part), -1)
    totals = np.zeros(flat.shape[1])
    for j in range(len(flat)):
        for i in range(len(totals)):
            totals[i] += abs(flat[j, i])
    return totals.reshape(part.shape[1:])


@kernel
def clear_round_off(part: Floats, floors: Floats) -> None:
    flat, floor = part.reshape(len(part), -1), floors.reshape(-1)
    for j in range(len(flat)):
        for i in range(len(floor)):
            flat[j, i] = flat[j, i] if abs(flat[j, i]) > floor[i] else 0.0


@kernel
def divide(data: Floats, folded: Floats, ratio: Floats) -> int:
    """Set data/folded where that is accurate and 0 elsewhere; count the filled cells left out."""
    observed, expected = ring_totals(data).reshape(-1), ring_totals(folded).reshape(-1)
    least = np.empty_like(expected)
    for i in range(len(least)):
        ring = expected[i] / (_FAINT * observed[i]) if observed[i] > 0 else 0.0
        least[i] = max(ring, 1 / _LARGEST_RATIO)
    left_out = 0
    for j in range(len(data)):
        top, bottom, out = data[j].reshape(-1), folded[j].reshape(-1), ratio[j].reshape(-1)
        for i in range(len(least)):
            accurate = (bottom[i] > least[i] * top[i]) & (bottom[i] < _LARGEST_RATIO * top[i])
            out[i] = top[i] / bottom[i] if accurate else 0.0
            left_out += (top[i] > 0) & (out[i] == 0)
    return left_out


@kernel
def share_directly(
    response: Floats,
    band: Integers,
    data: Floats,
    ratio: Floats,
    prior: Floats,
    folded: Floats,
    shared: Floats,
) -> float:
    """Apply Bayes' theorem term by term to the cells that `divide` left out.

    Adds their events to `shared`, corrects `folded` there, and returns the unexplained events.
    """
    n_shift, rows = len(response), len(data)
    origins = np.empty(n_shift, np.int64)
    unexplained = 0.0
    for j in range(rows):
        for s in range(n_shift):
            origin = (j - s) % n_shift
            origins[s] = origin if origin < rows else n_shift - 1 - origin
        for m in range(data.shape[1]):
            for u in range(data.shape[2]):
                if data[j, m, u] == 0 or ratio[j, m, u] > 0:
                    continue
                total = 0.0
                for s in range(n_shift):
                    for t in range(band[m, s, 0], band[m, s, 1]):
                        total += response[s, m, t] * prior[origins[s], t, u]
                folded[j, m, u] = total
                if total == 0:
                    unexplained += data[j, m, u]
                    continue
                # The reciprocal of a subnormal total overflows, and the compiler may form it.
                tiny = total < 1 / _LARGEST_RATIO
                scale = 1 / (np.ldexp(total, 600) if tiny else total)
                for s in range(n_shift):
                    for t in range(band[m, s, 0], band[m, s, 1]):
                        term = response[s, m, t] * prior[origins[s], t, u]
                        if tiny:
                            term = np.ldexp(term, 600)
                        shared[origins[s], t, u] += min(term * scale, 1.0) * data[j, m, u]
    return unexplained


@kernel
def compare(before: Floats, after: Floats) -> tuple[float, float]:
    """The total of `after`, and how much of it moved once each spectator is scaled to match."""
    width = before.shape[2]
    old, new = before.reshape(-1, width), after.reshape(-1, width)
    old_totals, new_totals, moved = np.zeros(width), np.zeros(width), np.zeros(width)
    for i in range(len(old)):
        for u in range(width):
            old_totals[u] += old[i, u]
            new_totals[u] += new[i, u]
    per_old = 1 / np.maximum(old_totals, 1e-307)
    for i in range(len(old)):
        for u in range(width):
            moved[u] += abs(new[i, u] - min(old[i, u] * per_old[u], 1.0) * new_totals[u])
    return new_totals.sum(), moved.sum() / 2
