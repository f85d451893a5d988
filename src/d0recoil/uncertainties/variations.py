"""The variations of the lepton model that its uncertainties call for."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from d0recoil.detector import Detector, Window

# Steps large enough to stand out from the noise of the simulation, and small enough to be linear.
SCALE_STEP, RESOLUTION_STEP = 0.005, 0.1
_Z_LEPTON_PT = 42.0


class Variation(NamedTuple):
    """Another detector. Its shift times ``factor`` is one standard deviation of ``source``."""

    source: str
    detector: Detector
    factor: float
    response: dict[str, float]  # the arguments of Residuals.varied

    @property
    def changes_recoils(self) -> bool:
        """Whether the Z events are corrected otherwise; if not, it is the response that changes."""
        return not self.response


def detector_variations(detector: Detector) -> dict[str, Variation]:
    """A variation for each part of the model that exists and has an uncertainty."""
    sigma, tables, window = detector.uncertainty, detector.efficiency, detector.window
    found = {}
    if sigma.scale:
        step = 1 + SCALE_STEP
        scaled = detector.replace(scale=detector.scale * step, offset=detector.offset * step)
        found["scale"] = Variation(
            "lepton_scale", scaled, sigma.scale / SCALE_STEP, {"scale": step}
        )
    if sigma.resolution and not detector.resolution.is_exact:
        step = 1 + RESOLUTION_STEP
        wider = detector.replace(resolution=detector.resolution.scaled(step))
        factor = sigma.resolution / RESOLUTION_STEP
        found["resolution"] = Variation("lepton_resolution", wider, factor, {"resolution": step})

    # The corrections are switched off, which is a step of -100%.
    if sigma.efficiency:
        no_u = {"u_parallel": None, "u_parallel_pt": None}
        for name, present, removed in (
            ("u_parallel", (tables.u_parallel or tables.u_parallel_pt) is not None, no_u),
            ("sum_et", tables.needs_sum_et, {"sum_et": None, "sum_et_z": None}),
        ):
            if present:
                without = detector.replace(efficiency=tables.replace(**removed))
                found[name] = Variation("efficiency", without, -sigma.efficiency, {})
    if sigma.window:
        parts: dict[str, dict[str, Any]] = {
            "underlying_energy": {"energy": None, "luminosity": None},
            "leakage": {"leakage": 0.0, "leakage_fraction": 0.0},
        }
        for name, zeroed in parts.items():
            if any(getattr(window, key) for key in zeroed):
                without = _recalibrated(detector, window.replace(**zeroed))
                found[name] = Variation("window", without, -sigma.window, {})
    return found


def _recalibrated(detector: Detector, window: Window) -> Detector:
    """With another window, and the scale that keeps the Z peak in its place, as a fit would."""
    along = np.array([-5.0, 0.0, 5.0])
    typical = np.full(3, _Z_LEPTON_PT), along, np.full(3, 0.5), None
    lost = float(np.mean(detector.window.net_gain(*typical) - window.net_gain(*typical)))
    return detector.replace(window=window, scale=detector.scale + lost / _Z_LEPTON_PT)
