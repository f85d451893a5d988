"""The boson's line shape: the one that events were generated with, and reweighting to another."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from iminuit import Minuit

from d0recoil._settings import Positive, Settings
from d0recoil._typing import Floats

if TYPE_CHECKING:
    from d0recoil.templates.templates import Templates

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(3)

# The check looks this far from the declared mass, in GeV.
_PEAK_WINDOW = 4.0
# A falling parton luminosity is not quite an exponential, which moves the fitted peak by a few MeV.
_TOLERANCE = 0.010
# Five standard deviations for two parameters.
_CLEAR_CHI2 = 29.0


class LineShape(Settings):
    """The Breit-Wigner that generator events were made with.

    Attributes
    ----------
    mass, width
        M and Γ in GeV.
    kind
        The denominator is (m² - M²)² + m⁴Γ²/M² for ``"running"``, and (m² - M²)² + M²Γ² for
        ``"fixed"``. Templates are reweighted to the running width in either case.
    """

    mass: Positive
    width: Positive
    kind: Literal["running", "fixed"] = "running"


class BinnedShape:
    """Integrals of Breit-Wigners over the bins of a mass axis."""

    def __init__(self, edges: Floats) -> None:
        half = np.diff(edges)[:, None] / 2
        masses = edges[:-1, None] + half * (1 + _NODES)
        self._squares = masses**2
        self._measure = 2 / np.pi * masses * half * _NODE_WEIGHTS

    def __call__(self, mass: float, width: float, kind: str = "running") -> Floats:
        damping = self._squares * (width / mass) if kind == "running" else mass * width
        terms = self._measure / ((self._squares - mass**2) ** 2 + damping**2)
        integrals: Floats = terms @ np.full(len(_NODES), mass * width)
        return integrals


class Reweighting:
    """The weight of each bin of generated mass, flow bins included, for a new mass and width."""

    def __init__(self, edges: Floats, generated: LineShape) -> None:
        # Far from the peak the ratio is almost flat, so any nearby interval serves for a flow bin.
        self._shape = BinnedShape(np.concatenate([[edges[0] / 2], edges, [edges[-1] * 1.5]]))
        self.generated = self._shape(generated.mass, generated.width, generated.kind)

    def __call__(self, mass: float, width: float) -> Floats:
        return self._shape(mass, width) / self.generated


def check_line_shape(templates: Templates) -> str | None:
    """Compare the generated masses with the line shape that was declared for them.

    The masses within 4 GeV of the declared one are fitted with a Breit-Wigner times a free
    exponential, which stands for the parton luminosity.

    Parameters
    ----------
    templates
        The templates, from `fill_templates` or `fill_templates_from_w`.

    Returns
    -------
    str or None
        A message if the mass or width is off by over 10 MeV, by five standard deviations.
    """
    return check_masses(templates.generated_mass, templates.line_shape)


def check_masses(histogram: Any, declared: LineShape) -> str | None:
    """`check_line_shape` for a weighted histogram on the `mass_axis`."""
    values, variances = histogram.values(flow=True), np.asarray(histogram.variances(flow=True))
    if values.sum() <= 0 or values.sum() ** 2 < 50 * variances.sum():
        return None
    all_edges = histogram.axes[0].edges
    near = np.flatnonzero(np.abs(all_edges - declared.mass) < _PEAK_WINDOW + 1e-6)
    edges, counts, variances = all_edges[near], values[near[1:]], variances[near[1:]]
    claim = (
        f"The generator events are declared to have mass {declared.mass:g} GeV and a "
        f"{declared.kind} width of {declared.width:g} GeV, but "
    )
    remedy = (
        " Every fitted value depends on this: set the generator's mass, width and kind of width "
        "to those that the events were made with, and give the boson before FSR."
    )
    shape = BinnedShape(edges)
    share = counts.sum() / values.sum()
    if share < 0.25 * shape(declared.mass, declared.width, declared.kind).sum():
        return f"{claim}only {share:.1%} of them lie within {_PEAK_WINDOW:g} GeV of it.{remedy}"

    # Weights may depend on the mass: the heaviest stretch of the window sets the precision.
    stretches = zip(np.array_split(counts, 4), np.array_split(variances, 4), strict=True)
    scale = min(n.sum() / variance.sum() for n, variance in stretches if n.sum() > 0)
    offsets = (edges[1:] + edges[:-1]) / 2 - declared.mass
    observed = np.where(counts > 0, counts, 1.0)

    def chi2(mass: float, width: float, slope: float) -> float:
        expected = shape(mass, width, declared.kind) * np.exp(slope * offsets)
        return float(
            -2 * scale * counts @ np.log(expected / expected.sum() * counts.sum() / observed)
        )

    def fit(mass_limit: float, width_limits: tuple[float, float]) -> Minuit:
        minuit = Minuit(chi2, mass=declared.mass, width=declared.width, slope=0.0)
        minuit.errors = (0.003, 0.003, 0.003)
        minuit.limits = [
            (declared.mass - mass_limit, declared.mass + mass_limit), width_limits, (-1, 1)
        ]  # fmt: skip
        return minuit.migrad()

    free = fit(2 * _PEAK_WINDOW, (declared.width / 50, declared.width * 10))
    margin = min(_TOLERANCE, declared.width / 2)
    tolerated = fit(_TOLERANCE, (declared.width - margin, declared.width + margin))
    if chi2(*tolerated.values) - chi2(*free.values) < _CLEAR_CHI2:
        return None
    return (
        f"{claim}their peak has mass {free.values[0]:.3f} ± {free.errors[0]:.3f} GeV and width "
        f"{free.values[1]:.3f} ± {free.errors[1]:.3f} GeV.{remedy}"
    )
