"""The outcome of comparing the recoil of the W data with that of the simulated candidates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from d0recoil._html import html_table
from d0recoil.checks.comparison import Comparison
from d0recoil.checks.finding import ALARM, Finding
from d0recoil.checks.spectrum import Spectrum
from d0recoil.fitting.results import chi2_probability, goodness

_RECOIL_ADVICE = (
    "The recoil of the W data differs from that of the simulated candidates, which comes from the "
    "library or the correction ({}). The fits can be wrong by hundreds of MeV or more. Check that "
    "the Z and W files have the same run period, pile-up and kind of MET; then the backgrounds, "
    "and the generator's boson pT."
)
_PHI_ADVICE = (
    "The direction of MET in the W data differs from that of the simulated candidates ({}), as "
    "with an offset of MET or a lepton efficiency that varies in φ. Correct MET in x and y, or "
    "give conditions in [library]."
)
_COLUMN_ADVICE = (
    "The W data and the simulated candidates differ in a column that the recoil may depend on "
    "({}). Check that the samples belong together, and the simulation's pile-up weights."
)
_ADVICE = dict.fromkeys(("u", "u_parallel", "u_perpendicular", "sum_et"), _RECOIL_ADVICE)
_ADVICE["met_phi"] = _PHI_ADVICE


@dataclass(frozen=True, eq=False, repr=False)
class RecoilCheck:
    """The W data against the simulated candidates, from `recoil_check`.

    Attributes
    ----------
    comparisons
        Each `Comparison` by name.
    untested
        The names of those that are shown, but cannot fail.
    data, simulated
        Internal. The two sides' fine histograms, for the plot.
    trend
        By how many standard deviations the data's abs(u) is the larger.
    """

    comparisons: Mapping[str, Comparison]
    trend: float | None
    untested: tuple[str, ...]
    data: Mapping[str, Spectrum]
    simulated: Mapping[str, Spectrum]

    def findings(self) -> list[Finding]:
        """One `Finding` for each test, with χ²/ndf as its value. Like failures share a message."""
        found, failed = [], dict[str, list[str]]()
        for name, label, chi2, ndf in self._tests():
            if name not in self.untested:
                advice, p_value = _ADVICE.get(name, _COLUMN_ADVICE), chi2_probability(chi2, ndf)
                agree = f"The W data agree with the simulated candidates in {label}."
                passed = p_value >= ALARM
                message = agree if passed else advice
                found.append(Finding("W control", label, chi2 / ndf, p_value, passed, message))
                if not passed:
                    failed.setdefault(advice, []).append(f"{label}: χ²/ndf {goodness(chi2, ndf)}")
        return [
            x if x.passed else replace(x, message=x.message.format("; ".join(failed[x.message])))
            for x in found
        ]

    def _tests(self) -> list[tuple[str, str, float, int]]:
        tests = [(name, x.label, x.chi2, x.ndf) for name, x in self.comparisons.items()]
        return tests if self.trend is None else [*tests, ("u", "trend in |u|", self.trend**2, 1)]

    @property
    def failures(self) -> list[str]:
        """What failed and what to look at. A comparison fails below p = 0.0001."""
        return list(dict.fromkeys(each.message for each in self.findings() if not each.passed))

    @property
    def passed(self) -> bool:
        """Whether nothing failed."""
        return not self.failures

    def summary(self) -> dict[str, str]:
        """Each comparison's goodness of fit, in words."""
        return {
            label: goodness(chi2, ndf) + " (not tested)" * (name in self.untested)
            for name, label, chi2, ndf in self._tests()
        }

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON."""
        comparisons = {name: each.to_dict() for name, each in self.comparisons.items()}
        return {
            "passed": self.passed,
            "comparisons": comparisons,
            "trend": self.trend,
            "untested": list(self.untested),
        }

    def plot(self, **options: Any) -> Any:
        """Draw the control plots, with `d0recoil.plotting.plot_recoil_check`.

        Parameters
        ----------
        **options
            The keyword arguments of that function.

        Returns
        -------
        dict
            The matplotlib artists by name, and the axes.
        """
        from d0recoil.plotting.checks import plot_recoil_check

        return plot_recoil_check(self, **options)

    def __repr__(self) -> str:
        return f"<RecoilCheck {'passed' if self.passed else 'FAILED: ' + ' '.join(self.failures)}>"

    def _repr_html_(self) -> str:
        return html_table(f"W recoil: {'passed' if self.passed else 'failed'}", self.summary())
