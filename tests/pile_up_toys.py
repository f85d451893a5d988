"""Two recoils with pile-up, jets and heavy tails, in plain NumPy and unlike the fitted form."""

from functools import cache

import numpy as np

from d0recoil.events.records import record
from d0recoil.kinematics import momenta
from d0recoil.recoil import BosonResponse, Conditions, LibraryBinning, LibraryInput, build_library

KNOWN = Conditions(conditions=("npv",), categories={"njets": (0, 1, 2)})


def collisions(size, rng, pile_up=25):
    """The true boson, the vertex count, and a jet count that follows the boson's pT."""
    pt = 9 * (rng.random(size) / rng.random(size)) ** 0.45 * rng.gamma(4, 0.3, size)
    pt, phi = np.minimum(pt, 400), rng.uniform(-np.pi, np.pi, size)
    npv = 1.0 + rng.poisson(rng.gamma(12, (pile_up - 1) / 12, size))
    first = rng.random(size) < 0.02 + 0.96 / (1 + np.exp(-(pt - 32) / 7))
    second = first & (rng.random(size) < 0.15 + 0.4 * pt / (pt + 80))
    njets = 1.0 * first + second + second * rng.poisson(0.3, size)
    return {"px": pt * np.cos(phi), "py": pt * np.sin(phi), "npv": npv, "njets": njets}


def student(events, rng):
    """Variances that add, tails of a Student t, and an offset that bends with the pile-up."""
    pt, npv, jets = np.hypot(events["px"], events["py"]), events["npv"], events["njets"].clip(0, 2)
    response = (0.92 - 0.35 * np.exp(-pt / 14)) * (1 - 0.002 * (npv - 25))
    response += np.where(jets == 0, -0.2 * pt / (pt + 40), 0.5 * np.exp(-pt / 20))
    variance = 25 + 7 * npv + 55 * jets
    scale = np.sqrt(4 / rng.chisquare(6, len(pt)))
    along = -response * pt + np.sqrt(variance + 1.2 * pt) * scale * rng.normal(size=len(pt))
    across = np.sqrt(variance + 0.3 * pt) * scale * rng.normal(size=len(pt))
    return _in_lab(events, along, across, 0.2 * npv + 0.003 * npv**2, 1 - 0.15 * npv)


def lumpy(events, rng):
    """Saturating noise, a skewed loss, and rare mismeasured jets whose share depends on both."""
    pt, npv, jets = np.hypot(events["px"], events["py"]), events["npv"], events["njets"].clip(0, 2)
    size = len(pt)
    noise = (6 + 14 * np.tanh(npv / 35)) * (1 + 0.12 * jets)
    wild = rng.random(size) < 0.02 + 0.03 * jets
    noise = np.hypot(noise, wild * 28)
    seen = (0.6 + 0.3 * np.tanh(pt / 25) + 0.05 * jets) * pt
    along = -seen + 0.9 * np.sqrt(pt) * (rng.exponential(size=size) - 1)
    along += noise * rng.normal(size=size)
    offset = 6 * np.sin(npv / 18) + 0.7 * jets, -1.4 * np.sqrt(npv)
    return _in_lab(events, along, noise * rng.normal(size=size), *offset)


TOYS = {"student": student, "lumpy": lumpy}


def quieter(toy, scale):
    """The toy with its noise and offset scaled, as at low pile-up."""

    def scaled(events, rng):
        pairs = zip(toy(events, rng), (events["px"], events["py"]), strict=True)
        return tuple(scale * (u + 0.8 * q) - 0.8 * q for u, q in pairs)

    return scaled


def _in_lab(events, along, across, offset_x, offset_y):
    phi = np.arctan2(events["py"], events["px"])
    cos, sin = np.cos(phi), np.sin(phi)
    return along * cos - across * sin + offset_x, along * sin + across * cos + offset_y


def corrected(events, recoil, rng, smearing=2.0, **columns):
    """Records as `correct_z` gives them, with the boson smeared by this much in x and in y."""
    x, y = (events[k] + smearing * rng.normal(size=len(recoil[0])) for k in ("px", "py"))
    return record(
        measured_boson=momenta(px=x, py=y),
        boson=momenta(px=events["px"], py=events["py"]),
        recoil=momenta(px=recoil[0], py=recoil[1]),
        npv=events["npv"],
        njets=events["njets"],
        **columns,
    )


def top_like(size, rng):
    """Two leptons of high pT with real MET, which is taken for recoil."""
    events = collisions(size, rng)
    pt, phi = rng.gamma(3, 22, size), rng.uniform(-np.pi, np.pi, size)
    events |= {"px": pt * np.cos(phi), "py": pt * np.sin(phi), "njets": np.full(size, 2.0)}
    return events, tuple(-0.7 * events[k] + 55 * rng.normal(size=size) for k in ("px", "py"))


def moments(events, recoil, chosen):
    """Mean u∥, offset in x and y, and the RMS of u∥ + 0.8 pT and of u⊥, in these events."""
    px, py, ux, uy = (each[chosen] for each in (events["px"], events["py"], *recoil))
    pt = np.hypot(px, py)
    along, across = (ux * px + uy * py) / pt + 0.8 * pt, (uy * px - ux * py) / pt
    means = along.mean(), (ux + 0.8 * px).mean(), (uy + 0.8 * py).mean()
    return np.array([*means, along.std(), across.std()])


@cache
def z_records(size, quiet=1.0):
    rng = np.random.default_rng(size)
    events = collisions(size, rng)
    return corrected(events, quieter(student, quiet)(events, rng), rng)


@cache
def library(quiet=1.0):
    """Unfolded from 40,000 events, on wide bins."""
    binning = LibraryBinning(pt_width=1, angles=32, recoil_width=1)
    measured = LibraryInput.from_events(z_records(40_000, quiet), binning, conditions=KNOWN)
    return build_library(measured, BosonResponse.from_events(z_records(60_000), binning))
