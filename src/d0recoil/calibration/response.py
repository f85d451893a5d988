"""What the Z peak cannot tell, from a simulation's truth."""

from __future__ import annotations

import awkward as ak
import numpy as np
from iminuit import Minuit

from d0recoil._typing import Booleans, Floats
from d0recoil.calibration._fields import identified, present, require
from d0recoil.calibration._tables import Term, fit_tables
from d0recoil.calibration.window import measure_leakage
from d0recoil.detector import Detector, Efficiency, Resolution, Table, Window
from d0recoil.detector.photons import dress
from d0recoil.errors import InputError
from d0recoil.events import Selection, select_w
from d0recoil.events.records import recoil, weights
from d0recoil.events.selection import detector_eta
from d0recoil.kinematics import column, components, magnitude, opening_angle, u_parallel

_MIN_EVENTS = 1000
_INNER, _OUTER = 0.1, 0.4  # every photon within the first ΔR merges, and none beyond the second
_SOFT_PHOTON = 0.5
_PT_POINTS, _U_POINTS = (25, 28, 32, 37, 43, 50, 60), (-15, -5, 0, 4, 8, 15)
_EDGE_PT = 39.0


def _dressed_pt(generated: ak.Array, radius: float) -> Floats:
    px, py, _ = dress(generated, 1, Detector(preset="ideal", merge_radius=radius)).leptons[0]
    return magnitude(px, py)


def _merge_radius(generated: ak.Array, pt: Floats, weight: Floats, passed: Booleans) -> float:
    """The cone that loses as much of the photons' energy as identified electrons do, on average.

    It is wider than the window where the isolation rejects electrons with a hard photon nearby.
    """
    radii = np.linspace(_INNER, _OUTER, 13)
    dressed = np.array([_dressed_pt(generated, radius) for radius in radii])
    near = dressed[-1] - dressed[0] > _SOFT_PHOTON
    if not near.any():
        return _INNER  # without photons any radius will do
    kept = weight * passed
    response = (kept * pt)[~near].sum() / (kept * dressed[-1])[~near].sum()
    lost = (dressed[-1] - pt / response)[near] @ kept[near] / kept.sum()
    outside = (dressed[-1] - dressed)[:, near] @ weight[near] / weight.sum()
    return float(np.interp(-lost, -outside, radii))


def _scale_and_offset(true: Floats, pt: Floats, cosh_eta: Floats, weight: Floats) -> Floats:
    """The slope comes from pT at fixed η, since that is how W and Z electrons differ."""
    design = np.column_stack([true, 1 / cosh_eta, np.ones(len(true))])
    weighted = design.T * weight / true
    scale = np.linalg.lstsq(weighted @ design, weighted @ pt)[0][0]
    return np.array([scale, weighted[2] @ (pt - scale * true) / (weighted[2] @ design[:, 1])])


def _resolution(energy: Floats, error: Floats, cosh_eta: Floats, weight: Floats) -> Resolution:
    squares, slant = weight * error**2, cosh_eta - 1

    def cost(constant: float, sampling: float, sampling_growth: float, noise: float) -> float:
        stochastic = sampling**2 * np.exp(2 * sampling_growth * slant) * energy
        variance = (constant * energy) ** 2 + stochastic + noise**2 + 1e-12
        return float(np.sum(squares / variance) + weight @ np.log(variance))

    minuit = Minuit(cost, constant=0.02, sampling=0.15, sampling_growth=0.5, noise=0.3)
    minuit.limits = [(0, 0.5), (0, 5), (0, 3), (0, 20)]
    minuit.migrad()
    return Resolution(**minuit.values.to_dict())


def _pt_efficiency(events: ak.Array, cuts: Selection, radius: float | None) -> Table | None:
    """At a fixed u∥, and without the photons whose loss the merging radius stands for."""
    events = select_w(events, cuts, radius=radius).events
    near = _dressed_pt(events["generated"], _OUTER) - _dressed_pt(events["generated"], _INNER)
    events = events[near < _SOFT_PHOTON]
    if len(events) < _MIN_EVENTS or (passed := identified(events)).all():
        return None
    factors = [
        {"pt": Term(magnitude(*components(events["lepton"])), _PT_POINTS)},
        {"u_parallel": Term(u_parallel(recoil(events), events["lepton"]), _U_POINTS)},
    ]
    fit = fit_tables(factors, 1.0 * passed, weights(events), np.arange(len(events)), "electrons")
    values = np.array(fit.tables["pt"].values)
    return fit.tables["pt"].with_values(values.clip(0) / values.max())


def measure_response(
    events: ak.Array, *, radius: float | None = None, selection: Selection | None = None
) -> Detector:
    """Measure the form of the electron's response against the truth of simulated W events.

    It finds the radius within which photons merge, the scale and offset, the terms of the
    resolution, the errors of the angles, the leakage and the vertex's spread.

    Parameters
    ----------
    events
        W records before any cut, each with its generator record in ``generated``. The lepton has
        the true ``underlying`` ET in its window and the true ``leakage``, in GeV, and optionally
        ``passed``. A wide spectrum of boson masses gives the offset its lever arm.
    radius
        The calorimeter's, in cm.
    selection
        Its lepton cuts are applied, that in pT to the true electron.

    Returns
    -------
    Detector
        With the efficiency in pT if any electron failed. The other efficiencies and the mean Δu∥
        come from data.
    """
    cuts = selection or Selection()
    require(events, ("lepton", "generated"), "each W event", "truth")
    require(events["lepton"], ("underlying", "leakage"), "each lepton", "truth")
    events, vertex_z = ak.to_packed(events), present(events, "vertex_z")
    efficiency = Efficiency(pt=_pt_efficiency(events, cuts, radius))
    central = np.abs(detector_eta(events["lepton"], events, radius)) < cuts.lepton_eta
    events = ak.to_packed(
        events[central & (_dressed_pt(events["generated"], _INNER) > cuts.lepton_pt)]
    )
    passed = identified(events)
    if passed.sum() < _MIN_EVENTS:
        raise InputError(
            f"Only {passed.sum()} identified electrons pass the cuts, and the study needs "
            f"{_MIN_EVENTS:,}. Simulate more events."
        )
    lepton, generated, weight = events["lepton"], events["generated"], weights(events)
    pt = magnitude(*components(lepton))
    # Zero suppression makes the leaking fraction rise with pT. It is taken where the W's mass is
    # measured, and the scale and offset then take up the rise.
    at_edge = np.abs(_dressed_pt(generated, _INNER) - _EDGE_PT) < 5
    leakage = max(measure_leakage(events[at_edge])[0], 0.0)
    own = pt - column(lepton["underlying"]) + leakage * pt
    if not np.isfinite(own + weight).all():
        raise InputError("The simulated electrons' underlying or weight is not finite.")
    merge_radius = _merge_radius(generated, own, weight, passed)
    true, eta = _dressed_pt(generated, merge_radius), detector_eta(lepton, events, None)
    cosh_eta = np.cosh(eta)
    scale, offset = _scale_and_offset(*(each[passed] for each in (true, own, cosh_eta, weight)))

    # A photon near the window's border makes a tail that is no part of the resolution. Nor is
    # the scatter of the window's other energy, which the recoil loses as the electron gains it.
    clean = passed & (
        _dressed_pt(generated, _OUTER) - _dressed_pt(generated, _INNER) < _SOFT_PHOTON
    )
    underlying = column(lepton["underlying"])
    scatter = underlying - np.average(underlying[clean], weights=weight[clean])
    error = (own - scale * true) * cosh_eta - offset
    turn = opening_angle(lepton, generated["l1"])
    angles = eta - detector_eta(generated["l1"], events, None), np.sin(turn)
    bare = true - magnitude(*components(generated["l1"])) < _SOFT_PHOTON / 10
    eta_error, phi_error = (np.average(x[bare] ** 2, weights=weight[bare]) ** 0.5 for x in angles)
    return Detector(
        preset="ideal",
        scale=scale,
        offset=offset,
        resolution=_resolution(*(x[clean] for x in (true * cosh_eta, error, cosh_eta, weight))),
        eta_resolution=eta_error,
        phi_resolution=phi_error,
        vertex_spread=0.0 if vertex_z is None else float(np.nanstd(vertex_z)),
        radius=radius,
        merge_radius=merge_radius,
        efficiency=efficiency,
        photon_eta=Detector().photon_eta,
        window=Window(
            leakage_fraction=leakage,
            scatter=np.average(scatter[clean] ** 2, weights=weight[clean]) ** 0.5,
        ),
    )
