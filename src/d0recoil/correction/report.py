"""What the check of a correction found."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from scipy import special

from d0recoil._html import html_table

SAMPLES = ("data", "simulation", "corrected")
INCLUSIVE = "all events"


class Agreement(NamedTuple):
    """How well the data agree with the simulation, in a `CorrectionReport`.

    Attributes
    ----------
    chi2, ndf
        The χ² of the data against the corrected simulation, and its degrees of freedom.
    chi2_uncorrected
        The χ² against the simulation before the correction.
    """

    chi2: float
    ndf: int
    chi2_uncorrected: float

    @property
    def p_value(self) -> float:
        """The probability of a larger χ²."""
        return float(special.chdtrc(self.ndf, self.chi2))

    def __str__(self) -> str:
        return (
            f"χ²/ndf {self.chi2:.1f}/{self.ndf}, p = {self.p_value:.2g} "
            f"(uncorrected: {self.chi2_uncorrected:,.1f})"
        )


@dataclass(frozen=True)
class Curve:
    """One quantity in bins, in a `Slice`.

    Attributes
    ----------
    edges
        The edges of the bins, in GeV, or in radians for ``met_phi``.
    values, errors
        Each has a list for the ``"data"``, the ``"simulation"`` and the ``"corrected"`` simulation.
        A bin with too few events holds None.
    """

    edges: list[float]
    values: dict[str, list[float | None]]
    errors: dict[str, list[float | None]]


@dataclass(frozen=True)
class Slice:
    """The events in one range of one condition, or all of them.

    Attributes
    ----------
    events
        The data's effective number.
    curves
        ``response`` (-<u∥>/<pT>), ``resolution_parallel`` and ``resolution_perpendicular`` (the RMS
        about the mean, in GeV) against the dilepton's pT. ``met`` and ``met_phi`` as densities.
    agreement
        For ``response``, ``resolution``, ``met``, ``met_phi``, and ``all`` of them together.
    label
        The range, in words.
    """

    label: str
    events: float
    curves: dict[str, Curve]
    agreement: dict[str, Agreement]


@dataclass(frozen=True, repr=False)
class CorrectionReport:
    """Data, simulation and corrected simulation, on events that the map was not fitted to.

    For this check the map is fitted again to half of the events, and tried on the other half. Each
    χ² includes the errors of that fit. The simulation has the data's spectra of pT and conditions.

    Attributes
    ----------
    slices
        All events first. Then thirds of each condition, and each category, that have enough events.
    agreement
        Of all slices together, with their correlations.
    """

    slices: tuple[Slice, ...]
    agreement: Agreement

    @property
    def p_value(self) -> float:
        """How likely a right correction is to agree worse than this one."""
        return self.agreement.p_value

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON."""

        def plain(agreement: Agreement) -> dict[str, Any]:
            return agreement._asdict() | {"p_value": agreement.p_value}

        slices = [
            asdict(each) | {"agreement": {k: plain(v) for k, v in each.agreement.items()}}
            for each in self.slices
        ]
        return {"agreement": plain(self.agreement), "slices": slices}

    @classmethod
    def from_dict(cls, plain: Mapping[str, Any]) -> CorrectionReport:
        """The inverse of `to_dict`."""

        def agreement(entry: Mapping[str, Any]) -> Agreement:
            return Agreement(*(entry[name] for name in Agreement._fields))

        slices = tuple(
            Slice(
                each["label"],
                each["events"],
                {name: Curve(**curve) for name, curve in each["curves"].items()},
                {name: agreement(entry) for name, entry in each["agreement"].items()},
            )
            for each in plain["slices"]
        )
        return cls(slices, agreement(plain["agreement"]))

    def summary(self) -> dict[str, str]:
        """The agreement in each slice, in words."""
        rows = {each.label: str(each.agreement["all"]) for each in self.slices}
        return {"all slices together": str(self.agreement), **rows}

    def __repr__(self) -> str:
        return f"<CorrectionReport: {self.agreement}>"

    def _repr_html_(self) -> str:
        return html_table("Check of the correction on held-out events", self.summary())
