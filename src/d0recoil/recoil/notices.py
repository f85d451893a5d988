"""What a library tells its user of the Z events that it left out, changed or found too few."""

from __future__ import annotations

import numpy as np

from d0recoil.errors import warn
from d0recoil.recoil.kept import KeptEvents
from d0recoil.recoil.measured import LibraryInput
from d0recoil.recoil.trends import THIN

_NOTICES = {
    "efficiency_floored": "have an efficiency below 0.05 and are weighted as if it were 0.05",
    "beyond_axes": "have a pT above 500 GeV or a recoil above 1000 GeV and are left out",
    "unusable": "have a value that is not finite and are left out",
    "sum_et_clamped": "have a SET outside 0 to 10,000 GeV and are put in the nearest bin",
    "without_conditions": "lack the value of a condition and are left out",
    "below_categories": "lie below the first edge of a category and are put in its first range",
}


def warn_of_input(measured: LibraryInput) -> None:
    for name, notice in _NOTICES.items():
        if count := measured.counts.get(name):
            warn(f"{count:,} Z events {notice}.")
    if 0 < (count := measured.counts["without_sum_et"]) < measured.counts["events"]:
        warn(f"{count:,} Z events have no SET. The ΣE_T histograms are made of the others.")
    if measured.sum_et_angles is None and len(measured.sum_et.codes):
        warn(
            "These Z events were binned for a library of format 1, so SET is drawn without regard "
            "to ψ. With an efficiency in SET that shifts the fits by a few MeV: bin them anew."
        )
    if (kept := measured.kept) is not None and measured.effective_events > 0:
        if kept.seen > len(kept):
            warn(
                f"A library with conditions draws from {len(kept):,} of the {kept.seen:,} Z "
                "events, and has their statistical error. Raise max_events to keep more."
            )
        if thin := _thin_categories(kept):
            warn(
                f"{len(thin)} of {kept.conditions.size} categories have fewer than {THIN} Z "
                f"events, and borrow from others: {'; '.join(thin[:5])}{'; …' * (len(thin) > 5)}."
            )


def describe_input(measured: LibraryInput) -> dict[str, str]:
    """Rows for the summary of a library with conditions or backgrounds."""
    rows = {f"Subtracted, {name}": f"{x:.3%}" for name, x in measured.subtracted.items()}
    rows |= {
        f"Reweighted in {name}": f"to a mean of {x:.4g}" for name, x in measured.matched.items()
    }
    if (kept := measured.kept) is not None:
        rows["Conditions"] = ", ".join(kept.conditions.names)
        if kept.conditions.size > 1:
            rows["Thin categories"] = f"{len(_thin_categories(kept))} of {kept.conditions.size}"
        if len(kept) < 0.99 * measured.counts["events"]:
            rows["Events kept for drawing"] = f"{len(kept):,}"
    return rows


def _thin_categories(kept: KeptEvents) -> list[str]:
    known, weight = kept.conditions, kept.weight
    events = np.bincount(known.cells(kept.values), weight, known.size)
    events *= weight.sum() / np.sum(weight**2)
    return [known.label(i) for i in range(known.size) if events[i] < THIN and known.size > 1]
