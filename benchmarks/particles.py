"""Events a second from lists of particles to generator records.

Run as ``python benchmarks/particles.py``. Times are CPU seconds, the best of three runs.
"""

from __future__ import annotations

import tempfile
import time
from pathlib import Path

import awkward as ak
import numpy as np
import uproot

from d0recoil.io import Sample, read_generator

EVENTS = 20_000
# pdg, status, mother, px, py, pz, E
HARD = [
    (2, -1, -1, 0.0, 0.0, 60.0, 60.0),
    (-1, -1, -1, 0.0, 0.0, -30.0, 30.0),
    (24, 2, 0, 5.0, 0.0, 15.0, 82.0),
    (-13, 1, 2, 40.0, 0.0, 9.0, 41.0),
    (14, 1, 2, -35.0, 0.0, 6.0, 35.51),
    (21, 1, 0, -5.0, 0.0, 15.0, 15.81),
]


def _lhe(path: Path, weights: int) -> Path:
    event = f"<event>\n{len(HARD)} 1 1.5 80.0 0.0078 0.12\n"
    for pdg, status, mother, *momentum in HARD:
        numbers = " ".join(f"{each:+.10e}" for each in (*momentum, 0))
        event += f"{pdg} {status} {mother + 1} 0 0 0 {numbers} 0. 9.\n"
    tags = "".join(f"<wgt id='{number}'> +1.5123456e+00 </wgt>\n" for number in range(weights))
    event += f"<rwgt>\n{tags}</rwgt>\n</event>\n"
    start = '<LesHouchesEvents version="3.0">\n<init>\n2212 2212 6500 6500 0 0 0 0 -4 1\n1 0 1 1\n'
    path.write_text(f"{start}</init>\n{event * EVENTS}</LesHouchesEvents>\n")
    return path


def _nanoaod(path: Path) -> Path:
    """The hard process and hadrons, 40 particles in all."""
    rows = np.array(HARD + [(211, 1, 5, 1.0, 1.0, 1.0, 1.8)] * 34)
    pdg, status, mother = np.tile(rows[:, :3].T, EVENTS).astype(np.int32)
    noise = np.random.default_rng(0).uniform(1, 3, (4, len(pdg))).astype(np.float32)
    parts = dict(zip(("pt", "eta", "phi", "mass"), noise, strict=True))
    parts |= {"pdgId": pdg, "status": status, "genPartIdxMother": mother}
    with uproot.recreate(path) as file:
        file.mktree("Events", {"GenPart": ak.unflatten(ak.zip(parts), [len(rows)] * EVENTS)})
    return path


def rate(sample: Sample) -> float:
    times = []
    for _ in range(3):
        start = time.process_time()
        events = sum(len(chunk.events) for chunk in read_generator(sample))
        times.append(time.process_time() - start)
    return events / min(times)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        print(f"NanoAOD: {rate(Sample(files=_nanoaod(folder / 'a.root'))):,.0f}")
        print(f"LHE: {rate(Sample(files=_lhe(folder / 'a.lhe', 0))):,.0f}")
        weighted = Sample(files=_lhe(folder / "b.lhe", 100))
        print(f"LHE with 100 weights: {rate(weighted):,.0f}")
        print(f"LHE, reading one: {rate(weighted.replace(weight_sets={'pdf': '7'})):,.0f}")
        print(f"LHE, reading those: {rate(weighted.replace(weight_sets={'pdf': '*'})):,.0f}")


if __name__ == "__main__":
    main()
