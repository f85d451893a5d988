"""All the studies in turn, written to a folder."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from d0recoil._settings import suggest
from d0recoil._version import __version__
from d0recoil._writing import staged
from d0recoil.errors import InputError, warn
from d0recoil.paper.closures import closure
from d0recoil.paper.ensembles import ensemble
from d0recoil.paper.photons import fsr, pictures
from d0recoil.paper.running import Run, digest
from d0recoil.paper.size import Size
from d0recoil.paper.study import Study, as_text
from d0recoil.paper.testbed import Setup
from d0recoil.paper.uncertainties import systematics
from d0recoil.paper.unfolding import convergence, imbalance, maps
from d0recoil.plotting import figure_style

# Those that need Pythia come last, so that the others are written even without it.
STUDIES: dict[str, Callable[..., Study]] = {
    each.__name__: each
    for each in (maps, convergence, ensemble, imbalance, systematics, pictures, fsr, closure)
}
_FORMAT = 1


def _earlier(path: Path, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The studies that an earlier run with these very settings left."""
    try:
        content = json.loads(path.read_text("utf-8"))
        if content["settings"]["digest"] == settings["digest"]:
            return {name: content[name] for name in STUDIES if name in content}
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, LookupError, TypeError):
        pass
    warn(f"{path} is from a run with other settings. It is replaced, with that run's files.")
    return {}


def _listed(path: Path) -> dict[str, list[str]]:
    """The files of each study in an earlier paper.json."""
    try:
        files = json.loads(path.read_text("utf-8"))["files"]
        return {study: [Path(name).name for name in names] for study, names in files.items()}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return {}


def _write(study: Study, folder: Path) -> list[str]:
    for name, table in study.tables.items():
        (folder / f"{name}.txt").write_text(as_text(table), "utf-8")
    with figure_style():
        for name, draw in study.figures.items():
            figure = draw()
            figure.savefig(folder / f"{name}.png", dpi=100)
            figure.savefig(folder / f"{name}.pdf")
    return sorted(path.name for path in folder.iterdir())


def reproduce(
    out: str | os.PathLike[str],
    setup: Setup | None = None,
    size: Size | None = None,
    *,
    studies: Sequence[str] | None = None,
    run: Run | None = None,
) -> dict[str, Study]:
    """Run the named ``studies``, or all, and write their figures, tables and ``paper.json``.

    Each study is written once it is done, beside those of an earlier run with the same settings.
    Finished pieces are kept in ``out/pieces``, unless ``run`` names another folder.

    Parameters
    ----------
    out
        The folder to write to.
    setup
        The experiment. The default is the D0-like one.
    size
        The numbers of events. The default is the full size.
    studies
        The names of the studies to run, such as ``["closure"]``. The default is all.
    run
        The seed, the workers, and where finished pieces are kept.

    Returns
    -------
    dict
        Each `Study` by its name.
    """
    setup, size, run, results = setup or Setup(), size or Size(), run or Run(), {}
    for name in studies or ():
        if name not in STUDIES:
            raise InputError(f"There is no study {name!r}. {suggest(name, STUDIES)}")
    path, run = Path(out, "paper.json"), replace(run, folder=run.folder or Path(out, "pieces"))
    settings: dict[str, Any] = {"seed": run.seed, "size": size.model_dump()}
    settings |= {"setup": setup.model_dump(), "digest": digest([run.seed, size, setup])}
    summaries, files = _earlier(path, settings), _listed(path)
    for name in (each for each in STUDIES if not studies or each in studies):
        more = {"systematics": summaries.get("systematics")} if name == "closure" else {}
        results[name] = study = STUDIES[name](setup, size, run=run, **more)
        summaries[name], before = study.summary, files
        with staged(out) as aside:
            files = {each: before.get(each, []) for each in summaries} | {
                name: _write(study, aside)
            }
            content = {"format": _FORMAT, "version": __version__, **summaries}
            content |= {"files": files, "settings": settings}
            (aside / path.name).write_text(json.dumps(content, indent=1, allow_nan=False))
        # A figure or table of other settings would pass for one of this run.
        for stale in set().union(*before.values()).difference(*files.values()):
            if stale.endswith((".png", ".pdf", ".txt")):
                Path(out, stale).unlink(missing_ok=True)
    return results
