"""Remove from Z events what their two leptons did to the recoil."""

from __future__ import annotations

import awkward as ak
import numpy as np

from d0recoil._typing import Floats
from d0recoil.detector import Detector
from d0recoil.errors import InputError
from d0recoil.events.records import leptons, named_columns, recoil, record, weights
from d0recoil.kinematics import column, components, direction, magnitude, momenta

MIN_EFFICIENCY = 0.05
_INVERSION_STEPS = 2  # each gains two digits, since Δu∥ changes by about 1% of u∥


def correct_z(events: ak.Array, detector: Detector | None = None) -> ak.Array:
    """Correct selected Z events for their electrons' windows and efficiencies.

    For both leptons, Δu∥ goes back into the recoil and the leakage comes out of it; the measured
    boson changes by the opposite. Each weight is divided by ε_u∥ · ε_SET, but by no less than 0.05.

    Parameters
    ----------
    events
        Z records that passed `d0recoil.events.select_library_z`.
    detector
        The lepton model, whose windows and efficiencies are undone. The default is the D0-like
        ``Detector()``.

    Returns
    -------
    awkward.Array
        Records of the ``measured_boson``, the ``recoil``, the ``weight``, the
        ``activity_efficiency`` that it was divided by, and whether that was ``floored``; also
        ``sum_et``, ``luminosity``, and the true ``boson`` and ``fsr``, where the events have them,
        and any further columns.

    Examples
    --------
    This continues the example of `~d0recoil.simulation.simulate_z`.

    >>> from d0recoil.events import select_library_z
    >>> selected = select_library_z(z, radius=detector.radius).events
    >>> corrected = correct_z(selected, detector)
    >>> corrected.fields[:3]
    ['measured_boson', 'recoil', 'weight']
    >>> bool(np.mean(corrected.weight) > 1)  # it makes up for the events that were lost
    True
    """
    detector = detector or Detector()
    pair = leptons(events)
    if len(pair) != 2:
        raise InputError("A library is made of Z events, but these have one lepton each.")
    optional = {
        name: column(events[name]) if name in events.fields else None
        for name in ("sum_et", "luminosity", "vertex_z")
    }
    seen = np.array(components(recoil(events)))
    momentum = np.array([components(lepton) for lepton in pair])
    unit = np.array([direction(lepton) for lepton in pair])
    pt = [magnitude(x, y) for x, y in momentum]
    slopes = [
        detector.slope_from_centre(column(lepton["pz"]) / size, optional["vertex_z"])
        for lepton, size in zip(pair, pt, strict=True)
    ]

    def along(u: Floats) -> list[Floats]:
        return list(np.einsum("lxe,xe->le", unit, u, order="C"))

    # The window's content depends on the whole recoil, which includes it.
    restored = np.zeros_like(seen)
    for _ in range(_INVERSION_STEPS):
        gains = [
            detector.window.net_gain(*each, optional["luminosity"])
            for each in zip(pt, along(seen + restored), slopes, strict=True)
        ]
        restored = gains[0] * unit[0] + gains[1] * unit[1]

    efficiency = detector.efficiency.of_activity(along(seen), optional["sum_et"], pt)
    (ux, uy), (px, py) = seen + restored, momentum.sum(axis=0) - restored
    return record(
        measured_boson=momenta(px=px, py=py),
        recoil=momenta(px=ux, py=uy),
        weight=weights(events) / np.maximum(efficiency, MIN_EFFICIENCY),
        floored=efficiency < MIN_EFFICIENCY,
        activity_efficiency=np.maximum(efficiency, MIN_EFFICIENCY),
        sum_et=optional["sum_et"],
        luminosity=optional["luminosity"],
        **{name: events[name] for name in ("boson", "fsr") if name in events.fields},
        **named_columns(events),
    )


def require_corrected(events: ak.Array) -> None:
    if not {"measured_boson", "recoil"} <= set(events.fields):
        raise InputError(
            f"Expected corrected Z events, but got the fields {events.fields}. "
            "Pass the selected events through d0recoil.recoil.correct_z first."
        )
