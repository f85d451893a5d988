"""The first run of an installation, in which numba compiles the loops."""

from __future__ import annotations

import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

NOTICE = "Compiling the numerical loops, which takes half a minute the first time only."


@contextmanager
def watching_compilation(tell: Callable[[str], None], *, ahead: bool) -> Iterator[None]:
    """Tell once that numba compiles. With ``ahead``, another core then takes the later loops.

    numba compiles one function at a time in a process, so threads would gain nothing.
    """
    from numba.core import event

    from d0recoil._threads import available_cores

    class First(event.Listener):  # type: ignore[misc]
        seen = False

        def on_start(self, _: Any) -> None:
            if not self.seen:
                self.seen = True
                tell(NOTICE)
                if ahead and available_cores() > 1:
                    stack.enter_context(_second_process())

        def on_end(self, _: Any) -> None:
            pass

    with ExitStack() as stack, event.install_listener("numba:compile", First()):
        yield


@contextmanager
def _second_process() -> Iterator[None]:
    """It only fills the cache, so its failure costs time and nothing else."""
    child, quiet = None, subprocess.DEVNULL
    with suppress(OSError):
        words = [sys.executable, "-P", "-m", __name__]
        child = subprocess.Popen(words, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet)
    try:
        yield
    finally:
        if child:
            child.kill()
            child.communicate()


def compile_later_loops() -> None:
    """In the order in which a run needs them. It compiles the earliest ones itself."""
    import numpy as np
    import vector

    from d0recoil.detector import Detector
    from d0recoil.events.records import record
    from d0recoil.fitting import LineShape, fill_templates
    from d0recoil.recoil import BosonResponse, LibraryBinning, LibraryInput, NoRecoil, build_library
    from d0recoil.simulation import Generator
    from d0recoil.simulation.reconstruction import Accepted, Truth, lepton_model, with_recoil
    from d0recoil.uncertainties.linear_response import tabulate_draws

    none, rows, keys = (np.empty(0, each) for each in (float, np.uint32, np.uint64))
    truth = Truth(np.empty((1, 3, 0)), np.empty((3, 0)), none, none, none, None)
    found = Accepted(rows, keys, none, np.empty((1, 5, 0)), none, none, slice(0))
    with_recoil(truth, lepton_model(Detector(), 1), NoRecoil(), found)

    rng, bins = np.random.default_rng(0), LibraryBinning(pt_width=5, angles=8, recoil_width=5)
    true, error, noise = rng.normal(size=(3, 2, 3000)) * np.reshape([8, 1, 4], (3, 1, 1))
    fields = {"boson": true, "measured_boson": true + error, "recoil": noise - 0.7 * true}
    events = record(
        **{name: vector.zip({"px": x, "py": y}) for name, (x, y) in fields.items()},
        sum_et=rng.uniform(20, 80, 3000),
    )
    measured = LibraryInput.from_events(events, bins)
    build_library(measured, BosonResponse.from_events(events, bins)).sample(events["boson"], rng=0)

    shape = LineShape(mass=Generator().mass, width=Generator().width)
    fill_templates(Generator().w(10, rng=0), Detector(), NoRecoil(), line_shape=shape, rng=0)
    tabulate_draws(NoRecoil(), np.ones(1), bins.coarse_axes(), rng=0)


def _end_with_the_parent() -> None:
    sys.stdin.read()
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=_end_with_the_parent, daemon=True).start()
    compile_later_loops()
    os._exit(0)  # Python's own shutdown would wait for the lock on stdin
