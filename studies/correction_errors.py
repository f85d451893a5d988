"""Whether a correction's errors and its goodness of fit are what they claim, over many experiments.

python studies/correction_errors.py [--experiments 40] [--events 2000]

Data and simulation are independent samples. The errors are judged on the response and the
resolution of a large corrected sample, against the same collisions in the data.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from d0recoil import AnalysisWarning
from d0recoil.correction import CorrectionInput, build_correction

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from skewed_toy import PILE_UP_AND_JETS, SkewedToy, columns, number

TRUTH, TEST_EVENTS = SkewedToy(), 30_000


def moments(events: Any, u: Any) -> Any:
    boson = number(events.boson)
    turned = number(u) * np.conj(boson) / abs(boson)
    scatter = turned - np.polyval(np.polyfit(abs(boson), turned.real, 2), abs(boson))
    return np.array([turned.real.mean(), scatter.std()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--experiments", type=int, default=40)
    parser.add_argument("--events", type=int, default=2000, help="on each side")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", AnalysisWarning)  # of thin categories
    data = TRUTH.z(TEST_EVENTS, 0)
    wanted = moments(data, data.recoil)
    for name, toy in {"mistuned": TRUTH.simulation(), "right": TRUTH}.items():
        test, found = toy.z(TEST_EVENTS, 0), []
        for i in range(1, arguments.experiments + 1):
            sides = TRUTH.z(arguments.events, 2 * i), toy.z(arguments.events, 2 * i + 1)
            made = build_correction(
                *(CorrectionInput.from_events(x, PILE_UP_AND_JETS) for x in sides)
            )
            u = made.apply(test.boson, test.recoil, conditions=columns(test))
            chi2, ndf, _ = made.report.agreement
            found.append(
                [*moments(test, u) / wanted - 1, *made.errors, chi2 / ndf, made.report.p_value]
            )
        off, errors, (ratio, p) = np.split(np.transpose(found), 3)
        print(
            f"{name} simulation, response and resolution in %: "
            f"uncorrected {np.round(100 * (moments(test, test.recoil) / wanted - 1), 2)}, "
            f"corrected RMS {np.round(100 * np.sqrt(np.mean(off**2, axis=1)), 2)}, "
            f"stated errors {np.round(100 * errors.mean(axis=1), 2)}. "
            f"χ²/ndf {ratio.mean():.2f} ± {ratio.std() / np.sqrt(len(ratio) - 1):.2f}, "
            f"p < 0.05 in {np.sum(p < 0.05)} of {len(p)}",
            flush=True,
        )


if __name__ == "__main__":
    main()
