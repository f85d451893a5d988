"""A small W toy that shares no code with the package: Breit-Wigner, Jacobian peak, Gaussians."""

from functools import cache

import hist
import numpy as np

from d0recoil.fitting import LineShape, Templates
from d0recoil.templates.binning import N_GROUPS, OBSERVABLES, observable_axis

MASS, WIDTH = 80.4, 2.1


def spectrum(m, mass=MASS, width=WIDTH, kind="running"):
    damping = m**2 * width / mass if kind == "running" else mass * width
    return m * np.exp(-0.0115 * m) / ((m**2 - mass**2) ** 2 + damping**2)


def draw_masses(n, rng, **shape):
    edges = np.linspace(40, 260, 44_001)
    cumulative = np.append(0, np.cumsum(spectrum((edges[1:] + edges[:-1]) / 2, **shape)))
    return rng.permutation(np.interp(np.sort(rng.random(n)), cumulative / cumulative[-1], edges))


def generate(n, rng, **shape):
    """The mass and the decay leptons' pT."""
    m = draw_masses(n, rng, **shape)
    return m, m / 2 * np.sqrt(1 - rng.uniform(0, 0.8, n) ** 2)


def detect(pt, rng):
    boost, lepton_noise, recoil_noise = rng.normal(size=(3, len(pt)))
    lepton = pt * (1 + 0.035 * lepton_noise) + 2 * boost
    met = pt * (1 + 0.035 * lepton_noise) - 2 * boost + 3 * recoil_noise
    lepton, met = np.abs(lepton), np.abs(met)
    return {"mt": 2 * np.sqrt(lepton * met), "pt": lepton, "met": met}


def observe(n, rng, **shape):
    return detect(generate(n, rng, **shape)[1], rng)


def histograms(columns, weight=None):
    return {
        name: hist.Hist(observable_axis(name), storage=hist.storage.Weight()).fill(
            values, weight=weight
        )
        for name, values in columns.items()
    }


def make_templates(n, rng, *, reuse=1, groups=None, kind="running"):
    templates = Templates.empty(LineShape(mass=MASS, width=WIDTH, kind=kind))
    m, pt = generate(n, rng, kind=kind)
    groups = np.arange(n) % N_GROUPS if groups is None else groups
    templates.generated_mass.fill(m)
    for _ in range(reuse):
        for name, values in detect(pt, rng).items():
            templates.hists[name].fill(values, m)
            templates.groups[name].fill(values, groups)
    return templates


@cache
def large_templates():
    return make_templates(3_000_000, np.random.default_rng(1))


def from_values(name, values):
    """A histogram that claims Poisson errors for ``values``, which include the overflow."""
    histogram = hist.Hist(observable_axis(name), storage=hist.storage.Weight())
    histogram[...] = np.column_stack([values, values])
    return histogram


def expected(templates, n, mass=MASS, width=WIDTH, mixed=()):
    """Data without fluctuations. ``mixed`` holds pairs of a background and its true fraction."""
    data = {}
    for name in OBSERVABLES:
        signal = templates.at(name, mass, width).values(flow=True)
        values = signal / signal.sum() * (1 - sum(fraction for _, fraction in mixed))
        for background, fraction in mixed:
            shape = background.hists[name].values(flow=True)
            values = values + fraction * shape / shape.sum()
        data[name] = from_values(name, n * values)
    return data


def falling(slope):
    """Smooth background shapes in a storage that knows no variances."""
    shapes = {}
    for name in OBSERVABLES:
        shapes[name] = hist.Hist(observable_axis(name))
        scale = slope if name == "mt" else slope / 2
        shapes[name][...] = np.exp(-shapes[name].axes[0].centers / scale)
    return shapes
