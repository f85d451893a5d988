"""JSON and ROOT files, each whole or absent."""

from __future__ import annotations

import gzip
import json
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

import hist

from d0recoil.errors import InputError
from d0recoil.fitting import Templates
from d0recoil.recoil import RecoilLibrary
from d0recoil.storage import atomic_path

STEP = 0.1  # GeV


def write_json(path: str | os.PathLike[str], content: Mapping[str, Any]) -> None:
    """Write a correction set or a workspace, compressed if the name ends in ``.gz``.

    Parameters
    ----------
    path
        The file to write.
    content
        Plain values, such as those of `correction_set` or `pyhf_workspace`.
    """
    text = json.dumps(content, separators=(",", ":"), allow_nan=False).encode()
    if os.fspath(path).lower().endswith(".gz"):
        text = gzip.compress(text, compresslevel=6, mtime=0)
    with atomic_path(path) as aside:
        aside.write_bytes(text)


def _histograms(source: RecoilLibrary | Templates) -> Iterator[tuple[str, hist.Hist[Any]]]:
    if isinstance(source, RecoilLibrary):
        yield "library/recoil", source.hist
        yield "library/measured", source.measured.hist
        if source.sum_et_hist is not None:
            yield "library/sum_et", source.sum_et_hist
        return
    yield "templates/generated_mass", source.generated_mass
    yield from ((f"templates/{name}_vs_variation", each) for name, each in source.varied.items())
    for name, by_mass in source.hists.items():
        yield f"templates/{name}", source.at(name)
        yield f"templates/{name}_vs_mass", by_mass
        for parameter in ("mass", "width"):
            for side, step in (("up", STEP), ("down", -STEP)):
                point = {parameter: getattr(source.line_shape, parameter) + step}
                yield f"templates/{name}_{parameter}_{side}", source.at(name, **point)


def _with_root_titles(histogram: hist.Hist[Any]) -> hist.Hist[Any]:
    """A copy whose labels are in ROOT's own dialect of LaTeX, which knows no dollar signs."""

    def translate(formula: re.Match[str]) -> str:
        return re.sub(r"([_^])(\w)", r"\1{\2}", formula[1]).replace("\\", "#")

    histogram = histogram.copy()
    for axis in histogram.axes:
        axis.label = re.sub(r"\$(.*?)\$", translate, axis.label)
    return histogram


def write_root(path: str | os.PathLike[str], *sources: RecoilLibrary | Templates) -> None:
    """Write a library, templates, or one of each as ROOT histograms.

    The folder ``library`` has the TH3 ``recoil`` (true pT, ψ, abs(u)), ``measured`` (the same
    before unfolding) and ``sum_et`` (true pT, abs(u), SET). The folder ``templates`` has, for
    ``mt``, ``pt`` and ``met``: the template at the generated mass and width, with either 0.1 GeV
    up and down (``mt_mass_up``), and against the generated mass (``mt_vs_mass``) and any
    variations (``mt_vs_variation``). Channels are one more axis.

    Parameters
    ----------
    path
        The ROOT file to write.
    *sources
        A `RecoilLibrary`, `Templates`, or one of each.
    """
    import uproot

    kinds = {type(each) for each in sources}
    if not sources or len(kinds) < len(sources) or not kinds <= {RecoilLibrary, Templates}:
        raise InputError(f"{path}: give a RecoilLibrary, Templates, or one of each.")
    # An open stream, since uproot would take a colon in the name for something else.
    with atomic_path(path) as aside, aside.open("w+b") as stream, uproot.recreate(stream) as file:
        for source in sources:
            for name, histogram in _histograms(source):
                file[name] = _with_root_titles(histogram)
