"""A correction from very many Z events: its time, its memory, and how well it closes.

    python studies/correction_size.py [--millions 100]

Data and simulation are independent samples, and a tenth of the simulation's weights are negative.
The closure is that of the response and the resolution, on other collisions that both sides share.
"""

from __future__ import annotations

import argparse
import resource
import sys
import time
from functools import reduce
from operator import add
from pathlib import Path

import numpy as np
from correction_errors import moments

from d0recoil.correction import CorrectionInput, build_correction

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from skewed_toy import PILE_UP_AND_JETS, SkewedToy, columns

MILLION, DATA = 1_000_000, SkewedToy()


def chunk(number: int, *, simulated: bool) -> CorrectionInput:
    events = (DATA.simulation() if simulated else DATA).z(MILLION, 2 * number + 2 + simulated)
    if simulated:
        events["weight"] = np.where(np.arange(MILLION) % 10, 1.0, -1.0)
    return CorrectionInput.from_events(events, PILE_UP_AND_JETS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, default=100, help="of events on each side")
    numbers = range(parser.parse_args().millions)
    sides = [reduce(add, (chunk(n, simulated=x) for n in numbers)) for x in (False, True)]
    filled = time.process_time()
    made = build_correction(*sides)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # in kB, on Linux
    print(f"Making and filling {filled:.0f} s, fit {time.process_time() - filled:.0f} s")
    print(f"{memory:.1f} GB, converged: {made.fit.converged}, {made.report.agreement}")
    off = []
    for seed in range(8):
        data, test = (toy.z(MILLION, MILLION + seed) for toy in (DATA, DATA.simulation()))
        u = made.apply(test.boson, test.recoil, conditions=columns(test))
        off.append(100 * (moments(test, u) / moments(data, data.recoil) - 1))
    mean, error = np.mean(off, axis=0), np.std(off, axis=0, ddof=1) / np.sqrt(len(off))
    print(f"Response and resolution in %: off by {mean.round(3)} ± {error.round(3)}")
    print(f"Stated errors: {np.round(100 * np.array(made.errors), 3)}")


if __name__ == "__main__":
    main()
