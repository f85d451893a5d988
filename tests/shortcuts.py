"""Ways to leave out work that a test does not look at, in a ``with`` block or as a decorator.

Nothing that other files share, such as the libraries of `experiment`, may be made under
`rough_fits`. Another process needs `for_good`.
"""

import math
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest.mock import patch

_FOR_GOOD = ExitStack()


def for_good(*shortcuts):
    """For the rest of this process's life, which is for a notebook's kernel or a Dask worker."""
    for each in shortcuts:
        _FOR_GOOD.enter_context(each())


@contextmanager
def _replacing(values):
    with ExitStack() as stack:
        for name, value in values.items():
            stack.enter_context(patch(f"d0recoil.{name}", value))
        yield


def rough_correction():
    """The fit of a recoil correction ends after its first step with all terms."""
    return _replacing({"correction.fit._TOLERANCE": math.inf})


def unsmoothed():
    """Small templates are fitted as they are."""
    return _replacing({"fitting.binned.is_rough": lambda *_: False})


def no_joint_fit():
    return _replacing({"analysis.fit_stage._joint": lambda *_: None})


@contextmanager
def rough_fits():
    """Every stage runs, but its fits take few steps. For tests that judge no physics."""
    few = {
        "recoil.prior._TOLERANCE": math.inf,
        "recoil.prior._STEPS": 2,
        "recoil.prior._STEPS_IN_OWN_BASIS": 1,
        "checks.split._REPLICAS": 4,
    }
    with _replacing(few), rough_correction(), unsmoothed():
        yield


def empty_pictures():
    """Figures are put together, but their files stay empty."""
    return patch("matplotlib.figure.Figure.savefig", lambda _, path, **__: Path(path).touch())


def no_minor_ticks():
    """They take nearly half of the time to draw a figure."""
    off = {"xtick.minor.visible": False, "ytick.minor.visible": False}
    return patch.dict("d0recoil.plotting.style._ADJUSTMENTS", off)
