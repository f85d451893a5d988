"""What the Z peak cannot tell, from a simulation's truth."""

from __future__ import annotations

import awkward as ak
import numpy as np
from iminuit import Minuit

from d0recoil._typing import Floats
from d0recoil.calibration._fields import identified, present, require
from d0recoil.calibration._tables import Term, fit_tables, rms_and_skewness
from d0recoil.calibration.photons import (
    INNER,
    OUTER,
    SOFT_PHOTON,
    dressed_pt,
    isolation_efficiency,
    merge_radius,
    near_photon_pt,
    photon_loss,
)
from d0recoil.detector import Detector, Efficiency, Resolution, Table, Window
from d0recoil.errors import InputError
from d0recoil.events import Selection, select_w
from d0recoil.events.records import recoil, weights
from d0recoil.events.selection import detector_eta
from d0recoil.kinematics import column, components, magnitude, momenta, opening_angle, u_parallel

_MIN_EVENTS = 1000
_PT_POINTS, _U_POINTS = (25, 28, 32, 37, 43, 50, 60, 75), (-15, -5, 0, 4, 8, 15)


def _scale_and_offset(true: Floats, pt: Floats, cosh_eta: Floats, weight: Floats) -> Floats:
    """The slope comes from pT at fixed η, since that is how W and Z electrons differ."""
    design = np.column_stack([true, 1 / cosh_eta, np.ones(len(true))])
    weighted = design.T * weight / true
    scale = np.linalg.lstsq(weighted @ design, weighted @ pt)[0][0]
    return np.array([scale, weighted[2] @ (pt - scale * true) / (weighted[2] @ design[:, 1])])


def _resolution(energy: Floats, error: Floats, cosh_eta: Floats, weight: Floats) -> Resolution:
    squares, slant = weight * error**2, cosh_eta - 1

    def variance(constant: float, sampling: float, sampling_growth: float, noise: float) -> Floats:
        stochastic = sampling**2 * np.exp(2 * sampling_growth * slant) * energy
        return np.asarray((constant * energy) ** 2 + stochastic + noise**2 + 1e-12)

    def cost(constant: float, sampling: float, sampling_growth: float, noise: float) -> float:
        expected = variance(constant, sampling, sampling_growth, noise)
        return float(np.sum(squares / expected) + weight @ np.log(expected))

    minuit = Minuit(cost, constant=0.02, sampling=0.15, sampling_growth=0.5, noise=0.3)
    minuit.limits = [(0, 0.5), (0, 5), (0, 3), (0, 20)]
    terms = minuit.migrad().values.to_dict()
    pulls = error / np.sqrt(variance(**terms))
    _, skewness = rms_and_skewness(pulls - np.average(pulls, weights=weight), weight)
    return Resolution(**terms, skewness=skewness)


def _leakage(true: Floats, leaked: Floats, weight: Floats) -> Window:
    """A straight line in pT. Zero suppression hides the first of it, so it starts below 0."""
    mean_pt, mean = (float(np.average(each, weights=weight)) for each in (true, leaked))
    slope = max(float((weight * (true - mean_pt)) @ leaked / (weight @ (true - mean_pt) ** 2)), 0)
    return Window(leakage=max(mean - slope * mean_pt, -slope * true.min()), leakage_fraction=slope)


def _with_usual_windows(events: ak.Array, cuts: Selection, radius: float | None) -> ak.Array:
    """Each electron with the mean underlying ET of the identified candidates. MET stays."""
    candidates = select_w(events[identified(events)], cuts, radius=radius).events
    if not len(candidates):
        return events
    usual = np.average(column(candidates["lepton"]["underlying"]), weights=weights(candidates))
    lepton = events["lepton"]
    pt, excess = magnitude(*components(lepton)), column(lepton["underlying"]) - usual
    factor = np.divide(pt - excess, pt, out=np.zeros_like(pt), where=pt > np.maximum(excess, 0))
    scaled = {name: factor * column(lepton[name]) for name in ("px", "py", "pz", "E")}
    return ak.with_field(events, momenta(**scaled, passed=identified(events)), "lepton")


def _pt_efficiency(events: ak.Array, cuts: Selection, radius: float | None) -> Table | None:
    """At a fixed u∥, and without the photons that have an efficiency of their own."""
    events = select_w(events, cuts, radius=radius).events
    events = events[near_photon_pt(events["generated"]) < SOFT_PHOTON]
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
    events: ak.Array,
    *,
    radius: float | None = None,
    selection: Selection | None = None,
    joint: bool = False,
) -> Detector:
    """Measure the form of the electron's energy response against the truth of simulated W events.

    It finds what becomes of FSR photons, the scale and offset, the terms and the skewness of the
    resolution, the errors of the angles, the leakage and the vertex's spread.

    Parameters
    ----------
    events
        W records before any cut, each with its generator record in ``generated``. The lepton has
        the true ``underlying`` ET in its window and the true ``leakage``, in GeV, and optionally
        ``passed``. With the vector sum of the ``hadrons`` alone, ``photon_loss`` is measured too,
        and else it is 0. A wide spectrum of boson masses gives the offset its lever arm.
    radius
        The calorimeter's, in cm.
    selection
        Its lepton cuts are applied, that in pT to the true electron.
    joint
        For ``joint_efficiency`` of `measure_detector`: measure the efficiency in pT with the usual
        energy in each electron's window. The excess of those that fail would distort it.

    Returns
    -------
    Detector
        With the efficiencies in pT and for photons if any electron failed. The others and the
        mean Δu∥ come from data.
    """
    cuts = selection or Selection()
    require(events, ("lepton", "generated"), "each W event", "truth")
    require(events["lepton"], ("underlying", "leakage"), "each lepton", "truth")
    events, vertex_z = ak.to_packed(events), present(events, "vertex_z")
    probed = _with_usual_windows(events, cuts, radius) if joint else events
    by_pt = _pt_efficiency(probed, cuts, radius)
    central = np.abs(detector_eta(events["lepton"], events, radius)) < cuts.lepton_eta
    events = ak.to_packed(
        events[central & (dressed_pt(events["generated"], INNER) > cuts.lepton_pt)]
    )
    passed = identified(events)
    if passed.sum() < _MIN_EVENTS:
        raise InputError(
            f"Only {passed.sum()} identified electrons pass the cuts, and the study needs "
            f"{_MIN_EVENTS:,}. Simulate more events."
        )
    lepton, generated, weight = events["lepton"], events["generated"], weights(events)
    pt = magnitude(*components(lepton))
    underlying, leaked = column(lepton["underlying"]), column(lepton["leakage"])
    if not np.isfinite(underlying + leaked + weight).all():
        raise InputError("The simulated electrons' underlying, leakage or weight is not finite.")
    window = _leakage(*(x[passed] for x in (dressed_pt(generated, INNER), leaked, weight)))
    own = (pt - underlying + window.leakage) / (1 - window.leakage_fraction)
    cone = merge_radius(events, own)
    optics = Detector(preset="ideal", merge_radius=cone, photon_eta=Detector().photon_eta)
    true, eta = dressed_pt(generated, cone), detector_eta(lepton, events, None)
    cosh_eta = np.cosh(eta)
    # A photon near the window's border makes a tail that is no part of the resolution. Nor is
    # the scatter of the window's other energy, which the recoil loses as the electron gains it.
    clean = passed & (near_photon_pt(generated) < SOFT_PHOTON)
    scale, offset = _scale_and_offset(*(each[clean] for each in (true, own, cosh_eta, weight)))
    gained = underlying[clean] - np.average(underlying[clean], weights=weight[clean])
    scatter, skewness = rms_and_skewness(gained, weight[clean])
    error = (own - scale * true) * cosh_eta - offset
    turn = opening_angle(lepton, generated["l1"])
    angles = eta - detector_eta(generated["l1"], events, None), np.sin(turn)
    # A photon that merges turns the electron, and the fitted cone may miss one that does.
    bare = dressed_pt(generated, OUTER) - magnitude(*components(generated["l1"])) < SOFT_PHOTON / 10
    eta_error, phi_error = (np.average(x[bare] ** 2, weights=weight[bare]) ** 0.5 for x in angles)
    return optics.replace(
        scale=scale,
        offset=offset,
        resolution=_resolution(*(x[clean] for x in (true * cosh_eta, error, cosh_eta, weight))),
        eta_resolution=eta_error,
        phi_resolution=phi_error,
        vertex_spread=0.0 if vertex_z is None else float(np.nanstd(vertex_z)),
        radius=radius,
        photon_loss=photon_loss(events, optics),
        efficiency=Efficiency(pt=by_pt, photons=isolation_efficiency(events, optics)),
        window=window.replace(scatter=scatter, skewness=skewness),
    )
