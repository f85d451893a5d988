"""A cut that only some of a sample's files have, whose edge the other files fill in."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from d0recoil._typing import Floats
from d0recoil.checks.cuts import cut_findings
from d0recoil.checks.edge import Tails, tail_findings
from d0recoil.checks.finding import ALARM, Finding
from d0recoil.checks.needs import Need
from d0recoil.checks.quantities import Role
from d0recoil.checks.spectrum import Grid, Spectrum
from d0recoil.detector import Detector
from d0recoil.parsing.columns import listing

_FILES = 100  # a cut belongs to a whole data set, so it shows in a random choice of files
_BINS = 82  # at each end of a spectrum


def _outer(counts: Floats) -> Floats:
    """The bins and counts at both ends. Those of a sum follow from those of its parts."""
    filled = np.flatnonzero(counts)
    filled = filled[(filled < filled[0] + _BINS) | (filled > filled[-1] - _BINS)]
    return np.array([filled, counts[filled]], dtype=np.float32)


def _dense(outer: Floats, size: int = 0) -> Floats:
    return np.bincount(outer[0].astype(int), outer[1], size).astype(float)


@dataclass(frozen=True, eq=False)
class _Ends:
    """Of one file: the outermost bins of each spectrum, without weights, and its `Tails`."""

    outer: Mapping[str, Floats]
    tails: Tails

    def __add__(self, other: _Ends) -> _Ends:
        both = {
            name: _outer(_dense(np.hstack([each, other.outer[name]])))
            for name, each in self.outer.items()
            if name in other.outer
        }
        return _Ends({**self.outer, **other.outer, **both}, self.tails + other.tails)

    def extremes(self, name: str, grid: Grid) -> tuple[float, float]:
        first, last = self.outer[name][0, [0, -1]].astype(int)
        return float(grid.edges[first]), float(grid.edges[last + 1])

    def test(self, role: Role, need: Need, grid: Grid, detector: Detector) -> Finding:
        """On one end alone. That the rest is missing can only make an edge less significant."""
        outer = self.outer[need.quantity]
        near = np.abs(outer[0] - outer[0, -1 if need.upper else 0]) < _BINS
        counts, ends = _dense(outer[:, near], grid.bins), self.extremes(need.quantity, grid)
        spectrum = Spectrum(grid, counts, counts, counts, counts.clip(0, 1), *ends)
        return cut_findings(role, {need.quantity: spectrum}, [need], detector, abrupt=True)[0]


@dataclass(frozen=True, eq=False)
class FileEnds:
    """Where each file's spectra end, for a bounded number of files. They merge by ``+``."""

    files: Mapping[str, _Ends] = field(default_factory=dict)

    @classmethod
    def of(cls, path: str | None, spectra: Mapping[str, Spectrum], tails: Tails) -> FileEnds:
        outer = {name: _outer(each.counts) for name, each in spectra.items() if each.events}
        return cls({path: _Ends(outer, tails)} if path else {})

    def __add__(self, other: FileEnds) -> FileEnds:
        files = {**self.files, **other.files}
        files |= {k: self.files[k] + other.files[k] for k in self.files.keys() & other.files}
        order = sorted(files, key=lambda path: (zlib.crc32(ascii(path).encode()), path))
        return FileEnds({path: files[path] for path in order[:_FILES]})

    def findings(
        self, role: Role, whole: Mapping[str, Spectrum], needs: list[Need], detector: Detector
    ) -> list[Finding]:
        """One for each end that is tested, from the file in which it is most abrupt."""
        if len(self.files) < 2:
            return []
        tested: dict[tuple[str, str], dict[str, Finding]] = {}
        for path, each in self._tests(role, whole, needs, detector):
            tested.setdefault((each.check, each.quantity), {})[path] = each
        trials = sum(map(len, tested.values()))
        return [_summed_up(each, trials) for each in tested.values()]

    def _tests(
        self, role: Role, whole: Mapping[str, Spectrum], needs: list[Need], detector: Detector
    ) -> Iterator[tuple[str, Finding]]:
        for path, ends in self.files.items():
            for need in (x for x in needs if x.quantity in ends.outer):
                if not _is_alike_in_all_files(role, need):
                    continue
                each = ends.test(role, need, grid := whole[need.quantity].grid, detector)
                if each.passed or not self._goes_on_elsewhere(each, grid):
                    yield path, each
            if role == "Z data":
                yield from ((path, each) for each in tail_findings(ends.tails))

    def _goes_on_elsewhere(self, edge: Finding, grid: Grid) -> bool:
        """Whether another file starts where this one ends, as barrel and endcap may."""
        name, side = edge.quantity, 0 if edge.check == "upper cut" else 1
        starts = (x.extremes(name, grid)[side] for x in self.files.values() if name in x.outer)
        return any(abs(start - edge.value) < (0.15 if "η" in name else 1.0) for start in starts)


def _is_alike_in_all_files(role: Role, need: Need) -> bool:
    """Not what jets shape, since samples come split by jet count, or in slices of the boson."""
    if "η" in need.quantity:
        return True
    if role.endswith("data"):
        return need.quantity != "dilepton pT" and (need.upper or need.quantity != "recoil")
    return not need.upper and need.quantity in ("lepton pT", "neutrino pT", "MET", "MT")


def _summed_up(by_file: Mapping[str, Finding], trials: int) -> Finding:
    chances = {path: min((each.p_value or 0.0) * trials, 1.0) for path, each in by_file.items()}
    worst = by_file[path := min(chances, key=chances.__getitem__)]
    message = f"None of the {len(by_file)} files tested has its own {worst.check} on "
    message += f"{worst.quantity}."
    if cut := sorted(path for path, chance in chances.items() if chance < ALARM):
        message = (
            f"The files differ in their cuts, at least {len(cut)} of the {len(by_file)} tested "
            f"({listing(cut, 3)}). {worst.message}"
        )
    check = f"{worst.check} in single files"
    return Finding(check, worst.quantity, worst.value, chances[path], not cut, message)
